"""The arithmetic of `Tiled`: one epoch over tiles."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from npil_jax.core.controllers import Errors, Memory
from npil_jax.core.damping import RIVALS, Moments, Rows, damped_step, refine_and_measure
from npil_jax.core.memory import OwnMemory, Refine, split_memory
from npil_jax.core.model import PRECISION, dot, take
from npil_jax.core.schedule import Rule
from npil_jax.core.tiled_model import ByColumn, ByRow, TiledModel, by_column, gradients
from npil_jax.core.tiles import Tile, Tiles

# A tile's refined errors, with 0 in its empty cells.
Grid = Float[Array, "column row"]


class TiledErrors(NamedTuple):
    """An epoch's errors, as the tiles met them. A swarm works out `at_turns` for its winner alone.

    Attributes:
        before: each entry's error before its tile's step.
        rises: how far that step raised each slot's estimates, on average.
    """

    before: Float[Array, "tile entry"]
    rises: Float[Array, "tile row"]

    def at_turns(self, layout: Tiles) -> Errors:
        """Estimate the error that each entry would have had at its turn in a run of single steps.

        Args:
            layout: the tiles.

        Returns:
            The errors, laid out as `layout.values`.
        """
        counts, (tiles, rows) = layout.tiles.row_counts, self.rises.shape
        # On average, half of a slot's other entries go first. Without their steps, a controller's memory
        # would lag by half an epoch, and momentum would overshoot.
        gone_first = (counts - 1) / jnp.maximum(2 * counts, 1)
        slots = rows * jnp.arange(tiles, dtype=jnp.uint32)[:, None] + layout.tiles.cells % rows
        return self.before - take((gone_first * self.rises).ravel(), slots)


def sweep_tiles(
    rule: Rule, model: TiledModel, memory: Memory, layout: Tiles
) -> tuple[TiledModel, TiledErrors]:
    """Apply eq. 10-11 to one tile after another.

    Args:
        rule: the controller and the two rates.
        model: before the epoch.
        memory: the controller's, laid out as `layout.values`.
        layout: the tiles.

    Returns:
        The new model, and the errors.
    """
    own, refine = split_memory(rule.controller, memory, layout.values.ndim)
    channels = layout.shape[1]

    # A slot has one turn in an epoch, so the scan only reads the old blocks, and particles share one copy.
    # The columns are carried, because XLA would otherwise work them out anew for each use.
    def visit(carry: tuple[Array, Rows, ByColumn], inputs: tuple) -> tuple[tuple, TiledErrors]:
        (blocks, shared, columns), (turn, *tile) = carry, inputs
        block = jax.lax.dynamic_index_in_dim(model.blocks, turn, 1, keepdims=False)
        block, shared, errors = _update_tile(rule, refine, (block, shared, columns), *tile)
        blocks = jax.lax.dynamic_update_index_in_dim(blocks, block, turn, 1)
        return (blocks, shared, by_column(shared, channels)), errors

    start = jnp.zeros_like(model.blocks), model.shared, by_column(model.shared, channels)
    inputs = jnp.arange(len(layout.values), dtype=jnp.uint32), layout.tiles, layout.values, own
    (blocks, shared, _), errors = jax.lax.scan(visit, start, inputs)
    return replace(model, blocks=blocks, shared=shared), errors


def _update_tile(
    rule: Rule,
    refine: Refine,
    found: tuple[ByRow, Rows, ByColumn],
    tile: Tile,
    values: Errors,
    own: OwnMemory,
) -> tuple[ByRow, Rows, TiledErrors]:
    """Sum eq. 11 over a tile. Return its slots' rows, the shared rows and the errors."""
    (block, shared, columns), (channels, days) = found, tile.column_counts.shape
    is_bias = np.arange(len(shared))[:, None] == len(shared) - 1
    # The block's row of ones is restored after the step, which costs less than keeping it out.
    is_one = np.arange(len(block))[:, None] == len(block) - 1
    b, c = gradients(shared, channels)

    estimates = dot(columns, block).ravel()
    errors = values - estimates.at[tile.cells].get(mode="clip")
    refined, gains = refine_and_measure(refine, errors, own, real=tile.cells < len(estimates))
    grid = jnp.zeros_like(estimates).at[tile.cells].set(refined, mode="drop", unique_indices=True)
    grid = grid.reshape(len(columns), -1)

    slot_pull = dot(columns.T, grid)
    sums = _sums_by_column(grid, block, tile)
    column_pull = jnp.where(is_bias, sums[:, -1], sums[:, :-1].T).reshape(-1, channels, days)
    channel_pull, day_pull = (column_pull * c[:, None]).sum(2), (column_pull * b[:, :, None]).sum(1)
    shared_pull = jnp.concatenate([channel_pull, day_pull], axis=1)

    slot_moments, shared_moments = _moments(block, b, c, tile)
    block, rises = damped_step(rule, gains.slope, block, slot_pull, tile.row_counts, slot_moments)
    shared, _ = damped_step(
        rule, RIVALS * gains.total, shared, shared_pull, tile.shared_counts, shared_moments
    )
    return jnp.where(is_one, 1, block), shared, TiledErrors(errors, rises)


def _sums_by_column(grid: Grid, block: ByRow, tile: Tile) -> Float[Array, "column rank+2"]:
    """Return `grid @ block.T`. In a thin tile, each column meets only the rows where it has entries."""
    if tile.thin is None:
        return dot(grid, block.T)
    refined = take(grid.ravel(), tile.thin.ravel()).reshape(tile.thin.shape)
    rows = take(block.T, tile.thin % block.shape[1])
    # Under `vmap`, `einsum` is slower.
    return jax.lax.dot_general(refined, rows, (((1,), (1,)), ((0,), (0,))), PRECISION)


def _moments(block: ByRow, b: Rows, c: Rows, tile: Tile) -> tuple[Moments, Moments]:
    """Return the slots' and the shared rows' moments, as if the entries were spread evenly over slots."""
    b, c = jnp.stack([b, b**2]), jnp.stack([c, c**2])
    by_channel, by_day = dot(c, tile.column_counts.T), dot(b, tile.column_counts)
    count, is_bias = jnp.maximum(tile.total, 1), np.arange(b.shape[1]) == b.shape[1] - 1
    of_slots = jnp.stack([dot(power, tile.row_counts) for power in (block, block**2)])[:, :-1] / count
    of_others = jnp.concatenate([by_channel, by_day], axis=2) / jnp.maximum(tile.shared_counts, 1)
    # The row of ones has no gradient.
    of_columns = jnp.pad((b * by_channel).sum(2) / count, ((0, 0), (0, 1)))
    return of_columns[..., None], of_others * jnp.where(is_bias, 1, of_slots)[..., None]
