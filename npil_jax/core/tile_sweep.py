"""The arithmetic of `Tiled`: one epoch over tiles, and the model as that epoch leaves it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from npil_jax.core.controllers import Errors, Memory
from npil_jax.core.damping import RIVALS, Gains, Moments, Rows, damped_step, refine_and_measure
from npil_jax.core.entries import Entries
from npil_jax.core.memory import OwnMemory, Refine, split_memory
from npil_jax.core.model import PRECISION, Params, Score, dot, score, score_of, take
from npil_jax.core.schedule import Rule
from npil_jax.core.tiles import Tile, Tiles

# With more entries than this for each slot, scoring is faster after moving the rows out of their tiles.
_MAX_ENTRIES_PER_SLOT = 2


class TiledEpoch(NamedTuple):
    """An epoch's outcome, still in tiles. A swarm scores each particle's, and finishes only the best.

    Attributes:
        blocks: the slots' rows.
        shared: the channels' rows, then the days'.
        errors: each entry's error before its tile's step.
        rises: how far that step raised the mean of each slot's estimates.
    """

    blocks: Float[Array, "rank+1 tile row"]
    shared: Rows
    errors: Float[Array, "tile entry"]
    rises: Float[Array, "tile row"]

    def finish(self, layout: Tiles) -> tuple[Params, Errors]:
        """Take the outcome out of its tiles.

        Args:
            layout: the tiles.

        Returns:
            The model, and the error that each entry would have had at its turn in a run of single steps.
        """
        # On average, half of a slot's other entries go first. Without their steps, a controller's memory
        # would lag by half an epoch, and momentum would overshoot.
        counts = layout.tiles.row_counts
        risen = self.rises * (counts - 1) / jnp.maximum(2 * counts, 1)
        rows = layout.tiles.cells % counts.shape[1]
        return self._params(layout), self.errors - jax.vmap(take)(risen, rows)

    def _params(self, layout: Tiles) -> Params:
        slots, channels, _ = layout.shape
        a = self.blocks[:-1].T.reshape(-1, len(self.blocks) - 1)
        u = self.blocks[-1].T.ravel()
        b, c = jnp.split(self.shared[:-1].T, [channels])
        f, d = jnp.split(self.shared[-1], [channels])
        return Params(a[:slots], b, c, u[:slots], f, d)

    def score(self, layout: Tiles, entries: Entries) -> Score:
        """Measure the model's error, as `core.score` does.

        Args:
            layout: the tiles.
            entries: the readings to compare with.

        Returns:
            The RMSE and the MAE.
        """
        (slots, channels, days), (width, tiles, rows) = layout.shape, self.blocks.shape
        if len(entries.values) > _MAX_ENTRIES_PER_SLOT * slots:
            return score(self._params(layout), entries)
        i, j, k = (index.astype(jnp.uint32) for index in (entries.i, entries.j, entries.k))
        place, column = i % tiles * rows + i // tiles, j * days + k
        weights, offsets = _columns(self.shared, channels)

        # One factor at a time, so that its numbers stay in cache.
        def add_term(estimates: Errors, r: Array) -> tuple[Errors, None]:
            slot_part = take(self.blocks.ravel(), r * (tiles * rows) + place)
            return estimates + slot_part * take(weights.ravel(), r * (channels * days) + column), None

        estimates, _ = jax.lax.scan(add_term, take(offsets[0], column), jnp.arange(width, dtype=jnp.uint32))
        return score_of(entries.values - estimates)


class _Columns(NamedTuple):
    """Each column's (b c, 1), which a slot's (a, u) is multiplied by, and its f + d."""

    weights: Float[Array, "rank+1 column"]
    offsets: Float[Array, "1 column"]


def sweep_tiles(rule: Rule, params: Params, memory: Memory, layout: Tiles) -> TiledEpoch:
    """Apply eq. 10-11 to one tile after another.

    Args:
        rule: the controller and the two rates.
        params: the model.
        memory: the controller's, laid out as `layout.values`.
        layout: the tiles.

    Returns:
        The updated model and the errors, in tiles.
    """
    own, refine = split_memory(rule.controller, memory, layout.values.ndim)
    a, b, c, u, f, d = params
    (slots, rank), (tiles, rows) = a.shape, layout.tiles.row_counts.shape
    # A slot has one turn in an epoch, so the scan only reads this table, and particles share one copy.
    table = jnp.concatenate([a, u[:, None], jnp.ones_like(u[:, None])], axis=1)
    table = jnp.pad(table, ((0, rows * tiles - slots), (0, 0))).reshape(rows, tiles, rank + 2)

    # The columns are carried, because XLA would otherwise work them out anew for each use.
    def visit(carry: tuple[Array, Rows, _Columns], inputs: tuple) -> tuple[tuple, tuple]:
        (blocks, shared, columns), (turn, *tile) = carry, inputs
        block, shared, errors, rises = _update_tile(rule, refine, shared, columns, *tile)
        blocks = jax.lax.dynamic_update_index_in_dim(blocks, block, turn, 1)
        return (blocks, shared, _columns(shared, len(b))), (errors, rises)

    shared = jnp.concatenate([jnp.concatenate([b, c]).T, jnp.concatenate([f, d])[None]])
    start = jnp.zeros((rank + 1, tiles, rows), table.dtype), shared, _columns(shared, len(b))
    inputs = jnp.arange(tiles, dtype=jnp.uint32), table.transpose(1, 2, 0), layout.tiles, layout.values, own
    (blocks, shared, _), (errors, rises) = jax.lax.scan(visit, start, inputs)
    return TiledEpoch(blocks, shared, errors, rises)


def _gradients(shared: Rows, channels: int) -> list[Rows]:
    """Return B and C with 1 for their biases. A row's gradient is the product of the other two such rows."""
    is_bias = np.arange(len(shared))[:, None] == len(shared) - 1
    return jnp.split(jnp.where(is_bias, 1, shared), [channels], axis=1)


def _columns(shared: Rows, channels: int) -> _Columns:
    b, c = _gradients(shared, channels)
    offsets = shared[-1, :channels, None] + shared[-1, channels:]
    return _Columns((b[:, :, None] * c[:, None]).reshape(len(shared), -1), offsets.reshape(1, -1))


def _update_tile(
    rule: Rule,
    refine: Refine,
    shared: Rows,
    columns: _Columns,
    by_row: Float[Array, "rank+2 row"],
    tile: Tile,
    values: Errors,
    own: OwnMemory,
) -> tuple[Rows, Rows, Errors, Float[Array, " row"]]:
    """Sum eq. 11 over a tile, and return its part of each field of `TiledEpoch`."""
    block, counts = by_row[:-1], tile.column_counts
    channels, days = counts.shape
    is_bias = np.arange(len(block))[:, None] == len(block) - 1
    (b, c), (weights, offsets) = _gradients(shared, channels), columns
    # Each slot's (a, u, 1) meets each column's (b c, 1, f + d), so one product holds the biases too.
    by_column = jnp.concatenate([weights, offsets]).T

    errors, gains, refined, column_sums = _errors_and_sums(refine, by_row, by_column, tile, values, own)
    slot_pull = dot(weights, refined)
    column_pull = jnp.where(is_bias, column_sums.T[-1], column_sums.T[:-1]).reshape(-1, channels, days)
    channel_pull, day_pull = (column_pull * c[:, None]).sum(2), (column_pull * b[:, :, None]).sum(1)
    shared_pull = jnp.concatenate([channel_pull, day_pull], axis=1)

    # The gradients' moments take the tile's entries as spread evenly over its slots.
    slot_moments = _moments(weights, counts.reshape(-1, 1))
    shared_moments = jnp.concatenate([_moments(c, counts.T), _moments(b, counts)], axis=2)
    shared_moments *= jnp.where(is_bias, 1, _moments(block, tile.row_counts[:, None]))
    shared_counts = jnp.concatenate([counts.sum(1), counts.sum(0)])
    block, rises = damped_step(rule, gains.slope, block, slot_pull, tile.row_counts, slot_moments)
    shared, _ = damped_step(rule, RIVALS * gains.total, shared, shared_pull, shared_counts, shared_moments)
    return block, shared, errors, rises


def _moments(rows: Rows, counts: Float[Array, "row mean"]) -> Moments:
    """Return means and mean squares of `rows`. Each column of `counts` weighs the rows for one mean."""
    shares = counts / jnp.maximum(counts.sum(0), 1)
    return jnp.stack([dot(power, shares) for power in (rows, rows**2)])


def _errors_and_sums(
    refine: Refine,
    by_row: Float[Array, "rank+2 row"],
    by_column: Float[Array, "column rank+2"],
    tile: Tile,
    values: Errors,
    own: OwnMemory,
) -> tuple[Errors, Gains, Float[Array, "column row"], Float[Array, "column rank+2"]]:
    """Return the errors, the gains, the refined errors as a full tile, and that tile times `by_row`."""
    rows, columns, thin = by_row.shape[1], len(by_column), tile.thin
    if thin is None:
        estimates = dot(by_column, by_row).ravel().at[tile.cells].get(mode="clip")
    else:
        rows_by_column = take(by_row.T, thin.cells % rows)
        estimates = take(_dot_by_column(by_column, rows_by_column, axis=2).ravel(), thin.places)
    errors = values - estimates
    refined, gains = refine_and_measure(refine, errors, own, real=tile.cells < columns * rows)
    full = jnp.zeros(columns * rows, refined.dtype)
    full = full.at[tile.cells].set(refined, mode="drop", unique_indices=True)
    if thin is None:
        sums = dot(full.reshape(columns, rows), by_row.T)
    else:
        refined_by_column = take(full, thin.cells.ravel()).reshape(thin.cells.shape)
        sums = _dot_by_column(refined_by_column, rows_by_column, axis=1)
    return errors, gains, full.reshape(columns, rows), sums


def _dot_by_column(vectors: Float[Array, "column n"], matrices: Array, axis: int) -> Float[Array, "column m"]:
    """Multiply each column's vector into one axis of its matrix. Under `vmap`, `einsum` is slower."""
    return jax.lax.dot_general(vectors, matrices, (((1,), (axis,)), ((0,), (0,))), PRECISION)
