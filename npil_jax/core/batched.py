"""The schedule for sparse tensors: eq. 11 summed over a batch of entries at a time."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt

from npil_jax.core.controllers import Errors, Memory
from npil_jax.core.damping import RIVALS, damped_rate, refine_and_measure
from npil_jax.core.devices import one_item_at_a_time
from npil_jax.core.entries import Entries, Shape
from npil_jax.core.memory import OwnMemory, split_memory
from npil_jax.core.model import Params, dot, take
from npil_jax.core.packing import Packed, pack, packed_rows, unpack
from npil_jax.core.pytree import pytree, static
from npil_jax.core.schedule import Rule
from npil_jax.errors import InputError

# With fewer batches, the rows that many entries share move too seldom to keep up with `Exact`.
MIN_BATCHES = 128
# A batch is in random order, so this many of its entries tell the mean curvature well enough.
_CURVATURE_SAMPLE = 64
# Batches read rows at random. With more factors than this, several models overflow a CPU's L2 cache.
_CACHED_FACTORS = 40_000


@pytree
class Batches:
    """Training entries by batch.

    Attributes:
        rows: each entry's three rows of the packed model.
        counts: how many entries of the batch use each of those rows. It is 0 for padding.
        values: the readings.
        places: where each entry is in the flattened `values`.
        shape: of the tensor.
    """

    rows: UInt[Array, "batch 3 entry"]
    counts: Float[Array, "batch 3 entry"]
    values: Float[Array, "batch entry"]
    places: UInt[Array, " all_entries"]
    shape: Shape = static()


@pytree
class Batched:
    """Update a batch of shuffled entries at once. Time and memory follow the entries, not the cells.

    Attributes:
        size: the most entries in a batch. There are at least 128 batches in any case.
    """

    size: int = static(default=8192)

    def __post_init__(self) -> None:
        if self.size < 1:
            raise InputError(f"A batch needs at least 1 entry, not {self.size}.")

    def arrange(self, entries: Entries) -> Batches:
        """Deal the entries into batches, once and outside `jit`.

        Args:
            entries: the training entries.

        Returns:
            The layout for `sweep`.
        """
        count = len(entries.values)
        batches = min(count, max(MIN_BATCHES, -(-count // self.size)))
        size = -(-count // batches)
        position, batch = np.divmod(np.random.default_rng(0).permutation(count), batches)
        rows, counts = np.zeros((batches, 3, size), np.uint32), np.zeros((batches, 3, size), np.float32)
        for mode, row in enumerate(packed_rows(entries).T):
            row_in_batch = batch * sum(entries.shape) + row
            _, group, sizes = np.unique(row_in_batch, return_inverse=True, return_counts=True)
            rows[batch, mode, position], counts[batch, mode, position] = row, sizes[group]
        values = np.zeros((batches, size), np.float32)
        values[batch, position] = entries.values
        places = (batch * size + position).astype(np.uint32)
        arrays = jax.device_put({"rows": rows, "counts": counts, "values": values, "places": places})
        return Batches(**arrays, shape=entries.shape)

    def sweep(self, rule: Rule, params: Params, memory: Memory, layout: Batches) -> tuple[Params, Errors]:
        """Apply eq. 10-11 to every entry once.

        Args:
            rule: the controller and the two rates.
            params: the model.
            memory: the controller's, laid out as `layout.values`.
            layout: from `arrange`.

        Returns:
            The updated model, and the error that each entry had at its turn.
        """
        if sum(layout.shape) * params.a.shape[1] > _CACHED_FACTORS:
            return one_item_at_a_time(_visit_batches, rule, params, memory, layout)
        return _visit_batches(rule, params, memory, layout)


def _visit_batches(rule: Rule, params: Params, memory: Memory, layout: Batches) -> tuple[Params, Errors]:
    own, refine = split_memory(rule.controller, memory, layout.values.ndim)
    model = pack(params)
    is_bias = np.arange(model.shape[1]) == model.shape[1] - 1

    def visit(model: Packed, batch: tuple[Array, Array, Array, OwnMemory]) -> tuple[Packed, Errors]:
        rows, counts, values, own = batch
        a, b, c = (take(model, row) for row in rows)
        terms = jnp.where(is_bias, a + b + c, a * b * c)
        errors = values - dot(terms, jnp.ones_like(model[0]))
        real = counts[0] > 0
        refined, gains = refine_and_measure(refine, errors, own, real)

        sample = jnp.stack(_others(*(row[:_CURVATURE_SAMPLE, :-1] for row in (a, b, c))))
        curvature = (sample**2).sum((1, 2))[:, None] / sample.shape[1]
        # A row's only entry takes the single step as printed, and padding takes none.
        further = jnp.maximum(counts - 1, 0)
        factor_rates = real * damped_rate(rule, RIVALS * gains.total, further, further * curvature)
        bias_rates = real * damped_rate(rule, RIVALS * gains.total, further, further)

        for mode, (value, others) in enumerate(zip((a, b, c), _others(a, b, c), strict=True)):
            rate = jnp.where(is_bias, bias_rates[mode, :, None], factor_rates[mode, :, None])
            pull = refined[:, None] * jnp.where(is_bias, 1, others) - rule.regularization * value
            model = model.at[rows[mode]].add(rate * pull, mode="promise_in_bounds")
        return model, errors

    model, errors = jax.lax.scan(visit, model, (layout.rows, layout.counts, layout.values, own))
    return unpack(model, params), errors


def _others(a: Array, b: Array, c: Array) -> tuple[Array, Array, Array]:
    """Return the estimate's gradient for each factor, which is the product of the other two."""
    return b * c, a * c, a * b
