"""The fast schedule: eq. 11 summed over a tile of slots at a time, as matrix products."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from npil_jax.core.batched import Batched, Batches
from npil_jax.core.controllers import Errors, Memory
from npil_jax.core.damping import MIN_UPDATES, RIVALS, Gains, Moments, Rows, damped_step, refine_and_measure
from npil_jax.core.entries import Entries
from npil_jax.core.memory import OwnMemory, Refine, split_memory
from npil_jax.core.model import PRECISION, Params, khatri_rao
from npil_jax.core.pytree import pytree, static
from npil_jax.core.schedule import Rule
from npil_jax.core.table import take
from npil_jax.core.tiles import Tile, Tiles, into_tiles
from npil_jax.errors import InputError

# With fewer slots in a tile, the shared rows chase those few, and the matrix products are too small to pay.
MIN_ROWS = 32
# A tile pays for each of its cells. Beyond this many for each entry, a batch is cheaper.
MAX_CELLS_PER_ENTRY = 64
_ROW_MULTIPLE = 16  # The widest SIMD vectors.


@pytree
class Tiled:
    """Update a tile of slots at once, or hand over to `Batched` where tiles do not pay.

    Tiles need thousands of slots, at most `cells / 32` channel-days, and an entry in one cell of 64.

    Attributes:
        cells: about how many cells a tile may have. The default keeps a tile in a CPU's L2 cache.
    """

    cells: int = static(default=80_000)

    def __post_init__(self) -> None:
        if self.cells < 1:
            raise InputError(f"A tile needs at least 1 cell, not {self.cells}.")

    def arrange(self, entries: Entries) -> Tiles | Batches:
        """Lay the entries out, once and outside `jit`.

        Args:
            entries: the training entries.

        Returns:
            The layout for `sweep`: tiles, or batches if the tensor is too small, wide or sparse for them.
        """
        slots, channels, days = entries.shape
        rows = min(self.cells // (channels * days), slots // MIN_UPDATES)
        if rows < MIN_ROWS or math.prod(entries.shape) > MAX_CELLS_PER_ENTRY * len(entries.values):
            return Batched().arrange(entries)
        return into_tiles(entries, rows - rows % _ROW_MULTIPLE)

    def sweep(
        self, rule: Rule, params: Params, memory: Memory, layout: Tiles | Batches
    ) -> tuple[Params, Errors]:
        """Apply eq. 10-11 to every entry once.

        Args:
            rule: the controller and the two rates.
            params: the model.
            memory: the controller's, laid out as `layout.values`.
            layout: from `arrange`.

        Returns:
            The updated model, and the error that each entry had at its turn.
        """
        if isinstance(layout, Batches):
            return Batched().sweep(rule, params, memory, layout)
        own, refine = split_memory(rule.controller, memory, layout.values.ndim)
        a, b, c, u, f, d = map(jnp.asarray, params)

        def visit(carry: tuple, inputs: tuple) -> tuple[tuple, Errors]:
            (new_a, new_u, shared), (tile, values, own) = carry, inputs
            # A slot has one turn in an epoch. So it is read from the start, which a swarm's particles share.
            block = _with_bias(a.at[tile.slots].get(mode="clip"), u.at[tile.slots].get(mode="clip"))
            block, shared, errors = _update_tile(rule, refine, block, shared, tile, values, own)
            new_a = new_a.at[tile.slots].set(block[:, :-1], mode="drop", unique_indices=True)
            new_u = new_u.at[tile.slots].set(block[:, -1], mode="drop", unique_indices=True)
            return (new_a, new_u, shared), errors

        start = a, u, _with_bias(jnp.concatenate([b, c]), jnp.concatenate([f, d]))
        (new_a, new_u, shared), errors = jax.lax.scan(visit, start, (layout.tiles, layout.values, own))
        factors, biases = jnp.split(shared[:, :-1], [len(b)]), jnp.split(shared[:, -1], [len(b)])
        return Params(new_a, factors[0], factors[1], new_u, biases[0], biases[1]), errors


def _with_bias(factors: Float[Array, "row rank"], biases: Float[Array, " row"]) -> Rows:
    return jnp.concatenate([factors, biases[:, None]], axis=1)


def _update_tile(
    rule: Rule, refine: Refine, block: Rows, shared: Rows, tile: Tile, values: Errors, own: OwnMemory
) -> tuple[Rows, Rows, Errors]:
    """Sum eq. 11 over a tile, for its slots (`block`) and for the channels above the days (`shared`)."""
    counts = tile.column_counts
    channels, days = counts.shape
    # An estimate's gradient for one of its rows is the product of the other two, with 1 for their biases.
    is_bias = jnp.arange(block.shape[1]) == block.shape[1] - 1
    a, (b, c) = jnp.where(is_bias, 1, block), jnp.split(jnp.where(is_bias, 1, shared), [channels])
    weights = khatri_rao(b, c)
    offsets = (shared[:channels, -1:] + shared[channels:, -1]).reshape(-1, 1)
    errors, gains, row_pull, column_pull = _pulls(refine, block, a, weights, offsets, tile, values, own)
    column_pull = column_pull.reshape(channels, days, -1)
    shared_pull = jnp.concatenate([(column_pull * c).sum(1), (column_pull * b[:, None]).sum(0)])

    # The gradients' moments take the tile's entries as spread evenly over its slots.
    slot_moments = _moments(weights, counts.ravel())
    shared_moments = jnp.concatenate([_moments(c, counts), _moments(b, counts.T)])
    shared_moments *= _moments(a, tile.row_counts)
    shared_counts = jnp.concatenate([counts.sum(1), counts.sum(0)])
    return (
        damped_step(rule, gains.slope, block, row_pull, tile.row_counts, slot_moments),
        damped_step(rule, RIVALS * gains.total, shared, shared_pull, shared_counts, shared_moments),
        errors,
    )


def _moments(rows: Rows, counts: Float[Array, "*mean row"]) -> Moments:
    """Return the mean and the mean square of `rows`, each counted as often as `counts` says."""
    shares = counts / jnp.maximum(counts.sum(-1, keepdims=True), 1)
    return jnp.tensordot(shares, jnp.stack([rows, rows**2], axis=1), 1, precision=PRECISION)


def _pulls(
    refine: Refine,
    block: Rows,
    gradients: Rows,
    weights: Float[Array, "column rank+1"],
    offsets: Float[Array, "column 1"],
    tile: Tile,
    values: Errors,
    own: OwnMemory,
) -> tuple[Errors, Gains, Rows, Float[Array, "column rank+1"]]:
    """Return the errors, the gains, and the sums of refined error times gradient by row and by column."""
    rows, columns, thin = len(block), len(weights), values.ndim == 2
    # Each slot's (a, 1, u) meets each column's (b c, f + d, 1), so one product holds the biases too.
    by_row = jnp.concatenate([gradients, block[:, -1:]], axis=1)
    by_column = jnp.concatenate([weights[:, :-1], offsets, weights[:, -1:]], axis=1)
    if thin:
        met = take(by_row, tile.cells % rows)
        errors = values - jnp.einsum("cer,cr->ce", met, by_column, precision=PRECISION)
    else:
        estimates = jnp.matmul(by_column, by_row.T, precision=PRECISION)
        errors = values - estimates.ravel().at[tile.cells].get(mode="clip")
    refined, gains = refine_and_measure(refine, errors, own, real=tile.cells < columns * rows)
    dense = jnp.zeros(columns * rows, refined.dtype)
    dense = dense.at[tile.cells].set(refined, mode="drop", unique_indices=True).reshape(columns, rows)
    if thin:
        column_pull = jnp.einsum("ce,cer->cr", refined, met, precision=PRECISION)[:, :-1]
    else:
        column_pull = jnp.matmul(dense, gradients, precision=PRECISION)
    return errors, gains, jnp.matmul(weights.T, dense, precision=PRECISION).T, column_pull
