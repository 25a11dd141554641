"""The schedule as printed: eq. 10-11, one entry after another."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt

from npil_jax.core.controllers import Errors, Memory
from npil_jax.core.cpu_loop import as_one_kernel
from npil_jax.core.entries import Entries, Shape
from npil_jax.core.memory import split_memory
from npil_jax.core.model import Params
from npil_jax.core.packing import Packed, pack, packed_rows, unpack
from npil_jax.core.pytree import pytree, static
from npil_jax.core.schedule import Rule


@pytree
class Visits:
    """Training entries in the order of their turns.

    Attributes:
        values: the readings.
        next_rows: the three packed rows of the entry after each. The last names the first's.
        places: where each entry is in `values`.
        shape: of the tensor.
    """

    values: Float[Array, " entry"]
    next_rows: UInt[Array, "entry 3"]
    places: UInt[Array, " entry"]
    shape: Shape = static()


@pytree
class Exact:
    """Visit the entries one by one, in a shuffled order that is the same in every epoch."""

    def arrange(self, entries: Entries) -> Visits:
        """Shuffle the entries, once and outside `jit`.

        Args:
            entries: the training entries.

        Returns:
            The layout for `sweep`.
        """
        order = np.random.default_rng(0).permutation(len(entries.values))
        places = np.empty(len(order), np.uint32)
        places[order] = np.arange(len(order))
        return Visits(
            values=jax.device_put(np.asarray(entries.values)[order]),
            next_rows=jax.device_put(packed_rows(entries)[np.roll(order, -1)]),
            places=jax.device_put(places),
            shape=entries.shape,
        )

    def sweep(self, rule: Rule, params: Params, memory: Memory, layout: Visits) -> tuple[Params, Errors]:
        """Apply eq. 10-11 to every entry once.

        Args:
            rule: the controller and the two rates.
            params: the model.
            memory: the controller's, laid out as `layout.values`.
            layout: from `arrange`.

        Returns:
            The updated model, and the error that each entry had at its turn.
        """
        model, errors = as_one_kernel(
            _visit_entries, rule, pack(params), layout.values, layout.next_rows, memory
        )
        return unpack(model, params), errors


def _visit_entries(
    rule: Rule, model: Packed, values: Errors, next_rows: UInt[Array, "entry 3"], memory: Memory
) -> tuple[Packed, Errors]:
    """Run eq. 10-11 over the entries. All six updates read the values from before the step."""
    is_bias = np.arange(model.shape[1]) == model.shape[1] - 1
    own_memory, refine = split_memory(rule.controller, memory, 1)
    decay = rule.learning_rate * rule.regularization

    def read(model: Packed, rows: UInt[Array, " 3"]) -> tuple:
        return model, rows, [jax.lax.dynamic_index_in_dim(model, row, keepdims=False) for row in rows]

    def visit(carry: tuple, inputs: tuple) -> tuple[tuple, Errors]:
        model, rows, (a, b, c) = carry
        value, next_rows, memory = inputs
        error = value - jnp.where(is_bias, a + b + c, a * b * c).sum()
        step = rule.learning_rate * refine(error, memory)
        for row, own, others in zip(rows, (a, b, c), (b * c, a * c, a * b), strict=True):
            moved = own + (step * jnp.where(is_bias, 1, others) - decay * own)
            model = jax.lax.dynamic_update_index_in_dim(model, moved, row, 0)
        # Reading the next rows after the write lets XLA update in place, not copy the model for each entry.
        # Unrolling the loop brings the copy back.
        return read(model, next_rows), error

    start = read(model, next_rows[-1])
    (model, *_), errors = jax.lax.scan(visit, start, (values, next_rows, own_memory))
    return model, errors
