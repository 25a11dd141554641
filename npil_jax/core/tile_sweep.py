"""The arithmetic of `Tiled`: one epoch over tiles, and the model as that epoch leaves it."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from npil_jax.core.controllers import Errors, Memory
from npil_jax.core.damping import RIVALS, Moments, Rows, damped_step, refine_and_measure
from npil_jax.core.entries import Entries
from npil_jax.core.memory import OwnMemory, Refine, split_memory
from npil_jax.core.model import PRECISION, Params, Score, dot, score_of, take
from npil_jax.core.schedule import Rule
from npil_jax.core.tiles import Tile, Tiles

# A matrix product estimates about this many cells in the time that one entry's rows take to gather.
_CELLS_PER_GATHER = 32

# Each slot's (a, u, 1) meets each column's (b c, 1, f + d), so one product holds the biases too.
ByRow = Float[Array, "rank+2 row"]
ByColumn = Float[Array, "rank+2 column"]


class TiledEpoch(NamedTuple):
    """An epoch's outcome, still in tiles. A swarm scores each particle's, and finishes only the best.

    Attributes:
        blocks: the slots' rows.
        shared: the channels' rows, then the days'.
        shared_at_turns: those rows as each tile found them.
    """

    blocks: Float[Array, "rank+1 tile row"]
    shared: Rows
    shared_at_turns: Float[Array, "tile rank+1 row"]

    def finish(self, before: Params, layout: Tiles) -> tuple[Params, Errors]:
        """Take the outcome out of its tiles.

        Args:
            before: the model that the epoch began with.
            layout: the tiles.

        Returns:
            The new model, and the error that each entry would have had at its turn in a run of single steps.
        """

        slots, channels, _ = layout.shape

        def errors_at_turn(inputs: tuple[ByRow, Rows, Rows, Tile, Errors]) -> Errors:
            by_row, block, shared, tile, values = inputs
            # On average, half of a slot's other entries go first. Without their steps, a controller's memory
            # would lag by half an epoch, and momentum would overshoot.
            gone_first = (tile.row_counts - 1) / jnp.maximum(2 * tile.row_counts, 1)
            step = jnp.concatenate([block, by_row[-1:]]) - by_row
            return values - _estimates(by_row + gone_first * step, _by_column(shared, channels), tile)

        inputs = _by_row(before, layout), self.blocks.swapaxes(0, 1), self.shared_at_turns
        errors = jax.lax.map(errors_at_turn, (*inputs, layout.tiles, layout.values))
        a = self.blocks[:-1].T.reshape(-1, len(self.blocks) - 1)
        u = self.blocks[-1].T.ravel()
        b, c = jnp.split(self.shared[:-1].T, [channels])
        f, d = jnp.split(self.shared[-1], [channels])
        return Params(a[:slots], b, c, u[:slots], f, d), errors

    def score(self, layout: Tiles, entries: Entries) -> Score:
        """Measure the model's error, as `core.score` does.

        Args:
            layout: the tiles.
            entries: the readings to compare with.

        Returns:
            The RMSE and the MAE.
        """
        (_, channels, days), (width, tiles, rows) = layout.shape, self.blocks.shape
        i, j, k = (index.astype(jnp.uint32) for index in (entries.i, entries.j, entries.k))
        place, column = i % tiles * rows + i // tiles, j * days + k
        by_column = _by_column(self.shared, channels)
        offsets = take(by_column[-1], column)
        if math.prod(layout.shape) <= _CELLS_PER_GATHER * len(entries.values):
            whole = dot(by_column[:-1].T, self.blocks.reshape(width, -1))
            return score_of(entries.values - offsets - whole.at[column, place].get(mode="promise_in_bounds"))

        # One factor at a time, so that its numbers stay in cache.
        def add_term(estimates: Errors, r: Array) -> tuple[Errors, None]:
            slot_part = take(self.blocks.ravel(), r * (tiles * rows) + place)
            return estimates + slot_part * take(by_column.ravel(), r * (channels * days) + column), None

        estimates, _ = jax.lax.scan(add_term, offsets, jnp.arange(width, dtype=jnp.uint32))
        return score_of(entries.values - estimates)


def sweep_tiles(rule: Rule, params: Params, memory: Memory, layout: Tiles) -> TiledEpoch:
    """Apply eq. 10-11 to one tile after another.

    Args:
        rule: the controller and the two rates.
        params: the model.
        memory: the controller's, laid out as `layout.values`.
        layout: the tiles.

    Returns:
        The outcome, in tiles.
    """
    own, refine = split_memory(rule.controller, memory, layout.values.ndim)
    _, b, c, _, f, d = params
    shared = jnp.concatenate([jnp.concatenate([b, c]).T, jnp.concatenate([f, d])[None]])
    tiles, rows = layout.tiles.row_counts.shape

    # The columns are carried, because XLA would otherwise work them out anew for each use.
    def visit(carry: tuple[Array, Rows, ByColumn], inputs: tuple) -> tuple[tuple, Rows]:
        (blocks, shared, by_column), (turn, *tile) = carry, inputs
        block, moved = _update_tile(rule, refine, shared, by_column, *tile)
        blocks = jax.lax.dynamic_update_index_in_dim(blocks, block, turn, 1)
        return (blocks, moved, _by_column(moved, len(b))), shared

    start = jnp.zeros((len(shared), tiles, rows), shared.dtype), shared, _by_column(shared, len(b))
    # A slot has one turn in an epoch, so the scan only reads the old rows, and particles share one copy.
    inputs = jnp.arange(tiles, dtype=jnp.uint32), _by_row(params, layout), layout.tiles, layout.values, own
    (blocks, shared, _), shared_at_turns = jax.lax.scan(visit, start, inputs)
    return TiledEpoch(blocks, shared, shared_at_turns)


def _by_row(params: Params, layout: Tiles) -> Float[Array, "tile rank+2 row"]:
    tiles, rows = layout.tiles.row_counts.shape
    u = params.u[:, None]
    slots = jnp.concatenate([params.a, u, jnp.ones_like(u)], axis=1)
    return (
        jnp.pad(slots, ((0, rows * tiles - len(slots)), (0, 0))).reshape(rows, tiles, -1).transpose(1, 2, 0)
    )


def _by_column(shared: Rows, channels: int) -> ByColumn:
    b, c = _gradients(shared, channels)
    offsets = shared[-1, :channels, None] + shared[-1, channels:]
    return jnp.concatenate([b[:, :, None] * c[:, None], offsets[None]]).reshape(len(shared) + 1, -1)


def _gradients(shared: Rows, channels: int) -> list[Rows]:
    """Return B and C with 1 for their biases. A row's gradient is the product of the other two such rows."""
    is_bias = np.arange(len(shared))[:, None] == len(shared) - 1
    return jnp.split(jnp.where(is_bias, 1, shared), [channels], axis=1)


def _estimates(by_row: ByRow, by_column: ByColumn, tile: Tile) -> Errors:
    return dot(by_column.T, by_row).ravel().at[tile.cells].get(mode="clip")


def _update_tile(
    rule: Rule,
    refine: Refine,
    shared: Rows,
    by_column: ByColumn,
    by_row: ByRow,
    tile: Tile,
    values: Errors,
    own: OwnMemory,
) -> tuple[Rows, Rows]:
    """Sum eq. 11 over a tile. Return its slots' rows, and the rows of the channels and days."""
    block, weights, counts = by_row[:-1], by_column[:-1], tile.column_counts
    (channels, days), size = counts.shape, counts.size * len(tile.row_counts)
    is_bias = np.arange(len(block))[:, None] == len(block) - 1
    b, c = _gradients(shared, channels)

    errors = values - _estimates(by_row, by_column, tile)
    refined, gains = refine_and_measure(refine, errors, own, real=tile.cells < size)
    full = jnp.zeros(size, refined.dtype).at[tile.cells].set(refined, mode="drop", unique_indices=True)
    full = full.reshape(counts.size, -1)

    slot_pull = dot(weights, full)
    sums = _sums_by_column(full, by_row, tile).T
    column_pull = jnp.where(is_bias, sums[-1], sums[:-1]).reshape(-1, channels, days)
    channel_pull, day_pull = (column_pull * c[:, None]).sum(2), (column_pull * b[:, :, None]).sum(1)
    shared_pull = jnp.concatenate([channel_pull, day_pull], axis=1)

    # The gradients' moments take the tile's entries as spread evenly over its slots.
    slot_moments = _moments(weights, counts.reshape(-1, 1))
    shared_moments = jnp.concatenate([_moments(c, counts.T), _moments(b, counts)], axis=2)
    shared_moments *= jnp.where(is_bias, 1, _moments(block, tile.row_counts[:, None]))
    shared_counts = jnp.concatenate([counts.sum(1), counts.sum(0)])
    return (
        damped_step(rule, gains.slope, block, slot_pull, tile.row_counts, slot_moments),
        damped_step(rule, RIVALS * gains.total, shared, shared_pull, shared_counts, shared_moments),
    )


def _sums_by_column(
    full: Float[Array, "column row"], by_row: ByRow, tile: Tile
) -> Float[Array, "column rank+2"]:
    """Return `full @ by_row.T`. In a thin tile, each column meets only the rows where it has entries."""
    if tile.thin is None:
        return dot(full, by_row.T)
    refined = take(full.ravel(), tile.thin.ravel()).reshape(tile.thin.shape)
    rows = take(by_row.T, tile.thin % by_row.shape[1])
    # Under `vmap`, `einsum` is slower.
    return jax.lax.dot_general(refined, rows, (((1,), (1,)), ((0,), (0,))), PRECISION)


def _moments(rows: Rows, counts: Float[Array, "row mean"]) -> Moments:
    """Return means and mean squares of `rows`. Each column of `counts` weighs the rows for one mean."""
    shares = counts / jnp.maximum(counts.sum(0), 1)
    return jnp.stack([dot(power, shares) for power in (rows, rows**2)])
