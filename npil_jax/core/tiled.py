"""The fast schedule: eq. 11 summed over a tile of slots at a time, as three matrix products."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt

from npil_jax.core.controllers import Controller, Errors, Memory
from npil_jax.core.entries import Entries, Shape
from npil_jax.core.model import PRECISION, Params, khatri_rao
from npil_jax.core.pytree import pytree, static
from npil_jax.core.schedule import Rule
from npil_jax.errors import InputError

# With fewer tiles the shared rows move too seldom to keep up with the exact schedule.
MIN_TILES = 64


@pytree
class Tiles:
    """Training entries by tile. Slot i is row i // tiles of tile i % tiles, so a tile spans the whole day.

    A column is one channel on one day. `cells` indexes a flattened (column, row) tile. Tiles are padded to
    equal length with cells past the end.
    """

    cells: UInt[Array, "tile entry"]
    values: Float[Array, "tile entry"]
    row_counts: Float[Array, "tile row"]
    column_counts: Float[Array, "tile channel day"]
    shape: Shape = static()


class _Shared(NamedTuple):
    """The parameters that every tile updates."""

    b: Float[Array, "channel rank"]
    c: Float[Array, "day rank"]
    f: Float[Array, " channel"]
    d: Float[Array, " day"]


@pytree
class Tiled:
    """Update about `cells` cells of the tensor at once. The default keeps a tile in a CPU's L2 cache."""

    cells: int = static(default=80_000)

    def __post_init__(self) -> None:
        if self.cells < 1:
            raise InputError(f"A tile needs at least 1 cell, not {self.cells}.")

    def arrange(self, entries: Entries) -> Tiles:
        slots, channels, days = entries.shape
        columns = channels * days
        rows = max(1, min(self.cells // columns, slots // MIN_TILES))
        if rows > 16:
            rows -= rows % 16  # Whole SIMD vectors.
        tiles = -(-slots // rows)
        row, tile = np.divmod(np.asarray(entries.i), tiles)
        if (turns := _turns(tiles, rows)) is not None:
            tile = turns[tile]
        column = np.asarray(entries.j) * days + np.asarray(entries.k)
        cell = column * rows + row

        order = np.argsort(tile.astype(np.int64) * (columns * rows) + cell)
        counts = np.bincount(tile, minlength=tiles)
        used = np.arange(_round_up(counts.max())) < counts[:, None]
        cells = np.tile(columns * rows + np.arange(used.shape[1], dtype=np.uint32), (tiles, 1))
        values = np.zeros(used.shape, np.float32)
        cells[used], values[used] = cell[order], np.asarray(entries.values)[order]

        def count(index: np.ndarray, size: int) -> np.ndarray:
            return np.bincount(tile * size + index, minlength=tiles * size).astype(np.float32)

        return Tiles(
            cells=jax.device_put(cells),
            values=jax.device_put(values),
            row_counts=jax.device_put(count(row, rows).reshape(tiles, rows)),
            column_counts=jax.device_put(count(column, columns).reshape(tiles, channels, days)),
            shape=entries.shape,
        )

    def sweep(self, rule: Rule, params: Params, memory: Memory, layout: Tiles) -> tuple[Params, Errors]:
        a, b, c, u, f, d = params
        (slots, rank), (tiles, rows) = a.shape, layout.row_counts.shape
        gain = _largest_gain(rule.controller)
        # Each slot's (a, u, 1) meets each column's (b c, 1, f + d), so one product holds the biases too.
        packed = jnp.concatenate([a, u[:, None], jnp.ones((slots, 1), a.dtype)], axis=1)
        packed = jnp.pad(packed, ((0, tiles * rows - slots), (0, 0))).reshape(rows, tiles, rank + 2)

        def visit(shared: _Shared, inputs: tuple) -> tuple[_Shared, tuple]:
            shared, block, errors = _update_tile(rule, gain, shared, *inputs)
            return shared, (block, errors)

        blocks, turns = packed.transpose(1, 2, 0), _turns(tiles, rows)
        blocks = blocks if turns is None else blocks[np.argsort(turns)]
        shared, (blocks, errors) = jax.lax.scan(visit, _Shared(b, c, f, d), (blocks, layout, memory))
        blocks = blocks if turns is None else blocks[turns]
        packed = blocks.transpose(2, 0, 1).reshape(tiles * rows, rank + 2)[:slots]
        return Params(packed[:, :rank], shared.b, shared.c, packed[:, rank], shared.f, shared.d), errors


def _turns(tiles: int, rows: int) -> Int[np.ndarray, " tile"] | None:
    """Give each tile its turn, if tiles are too thin to span the day. In order, the biases would chase it."""
    if rows >= 16:
        return None
    # Steps of the golden ratio keep any run of turns spread evenly over the day.
    return np.argsort(np.arange(tiles) * (5**0.5 - 1) / 2 % 1)


def _round_up(count: int) -> int:
    """Round up by at most 1/16, so that other splits of the same data seldom recompile."""
    step = 1 << max(0, int(count).bit_length() - 5)
    return -(-count // step) * step


def _largest_gain(controller: Controller) -> Float[Array, ""]:
    """Find by how much a controller amplifies a fresh error, over the sizes that scaled errors have."""
    probes = jnp.array([-1.0, -0.1, -1e-3, 1e-3, 0.1, 1.0], jnp.float32)
    refined, _ = controller.refine(probes, controller.init(jnp.zeros_like(probes)))
    return jnp.max(jnp.abs(refined / probes))


def _update_tile(
    rule: Rule,
    gain: Float[Array, ""],
    shared: _Shared,
    block: Float[Array, "rank+2 row"],
    tile: Tiles,
    memory: Memory,
) -> tuple[_Shared, Float[Array, "rank+2 row"], Errors]:
    """Sum eq. 11 over one tile, and shorten each row's step as a run of single steps would shorten it."""
    b, c, f, d = shared
    (channels, rank), days, rows = b.shape, len(c), block.shape[1]
    offsets = (f[:, None] + d).reshape(-1, 1)
    weights = jnp.concatenate([khatri_rao(b, c), jnp.ones_like(offsets), offsets], axis=1)

    estimates = jnp.matmul(weights, block, precision=PRECISION).ravel()
    errors = tile.values - estimates.at[tile.cells].get(mode="clip")
    refined, _ = rule.controller.refine(errors, memory)
    dense = jnp.zeros_like(estimates).at[tile.cells].set(refined, mode="drop", unique_indices=True)
    dense = dense.reshape(-1, rows)
    row_pull = jnp.matmul(weights.T, dense, precision=PRECISION)
    column_pull = jnp.matmul(dense, block.T, precision=PRECISION).reshape(channels, days, rank + 2)

    def moved(value: Array, pull: Array, count: Array, curvature: Array) -> Array:
        # n single steps of size x / n close 1 - exp(-x) of a gap, where their plain sum would close x of it.
        x = jnp.maximum(rule.learning_rate * (gain * curvature + rule.regularization * count), 1e-12)
        return value + rule.learning_rate * -jnp.expm1(-x) / x * (pull - rule.regularization * count * value)

    # Curvature is the trace of a row's Hessian, taking the tile's entries as spread evenly over its slots.
    # The four shared parameters chase the same errors at once, so each may close only a quarter of the gap.
    counts = tile.column_counts
    slot_power = 4 * jnp.mean(block[:rank] ** 2, axis=1)
    channel_counts, day_counts = counts.sum(1), counts.sum(0)
    channel_curvature = (counts * (c**2 * slot_power).sum(1)).sum(1, keepdims=True)
    day_curvature = (counts.T * (b**2 * slot_power).sum(1)).sum(1, keepdims=True)
    factor_pull, bias_pull = column_pull[..., :rank], column_pull[..., -1]
    shared = _Shared(
        moved(b, (factor_pull * c).sum(1), channel_counts[:, None], channel_curvature),
        moved(c, (factor_pull * b[:, None]).sum(0), day_counts[:, None], day_curvature),
        moved(f, bias_pull.sum(1), channel_counts, 4 * channel_counts),
        moved(d, bias_pull.sum(0), day_counts, 4 * day_counts),
    )
    column_power = (counts.ravel() * (weights[:, :-1] ** 2).sum(1)).sum() / jnp.maximum(counts.sum(), 1)
    updated = moved(block, row_pull, tile.row_counts, tile.row_counts * column_power)
    return shared, jnp.where(jnp.arange(rank + 2)[:, None] <= rank, updated, block), errors
