"""The schedule as printed: eq. 10-11, one entry after another."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt

from npil_jax.core.controllers import Errors, Memory
from npil_jax.core.cpu_loop import as_one_kernel
from npil_jax.core.entries import Entries, Shape
from npil_jax.core.model import Params
from npil_jax.core.pytree import pytree, static
from npil_jax.core.schedule import Rule

# A, B and C one below the other. A row is its factors, zeros up to whole SIMD vectors, and its bias.
Table = Float[Array, "row width"]


@pytree
class Visits:
    """Each entry's value, and the three table rows of the entry after it. The last names the first's."""

    values: Float[Array, " entry"]
    next_rows: UInt[Array, "entry 3"]
    shape: Shape = static()


@pytree
class Exact:
    """Visit the entries one by one, in a shuffled order that is the same in every epoch."""

    def arrange(self, entries: Entries) -> Visits:
        slots, channels, _ = entries.shape
        order = np.random.default_rng(0).permutation(len(entries.values))
        i, j, k = map(np.asarray, (entries.i, entries.j, entries.k))
        rows = np.stack([i, slots + j, slots + channels + k], axis=1)
        return Visits(
            values=jax.device_put(np.asarray(entries.values)[order]),
            next_rows=jax.device_put(rows[np.roll(order, -1)].astype(np.uint32)),
            shape=entries.shape,
        )

    def sweep(self, rule: Rule, params: Params, memory: Memory, layout: Visits) -> tuple[Params, Errors]:
        (slots, channels, _), rank = layout.shape, params.a.shape[1]
        factors = jnp.pad(jnp.concatenate(params[:3]), ((0, 0), (0, -(rank + 1) % 8)))
        table = jnp.concatenate([factors, jnp.concatenate(params[3:])[:, None]], axis=1)
        table, errors = as_one_kernel(visit_entries, rule, table, layout, memory)
        edges = [slots, slots + channels]
        return Params(*jnp.split(table[:, :rank], edges), *jnp.split(table[:, -1], edges)), errors


def visit_entries(rule: Rule, table: Table, visits: Visits, memory: Memory) -> tuple[Table, Errors]:
    """Run eq. 10-11 over the entries. All six updates read the values from before the step."""
    is_bias = np.arange(table.shape[1]) == table.shape[1] - 1
    decay = rule.learning_rate * rule.regularization

    def read(table: Table, rows: UInt[Array, " 3"]) -> tuple:
        return table, rows, [jax.lax.dynamic_index_in_dim(table, row, keepdims=False) for row in rows]

    def visit(carry: tuple, inputs: tuple) -> tuple[tuple, Errors]:
        table, rows, (a, b, c) = carry
        value, next_rows, memory = inputs
        error = value - jnp.where(is_bias, a + b + c, a * b * c).sum()
        step = rule.learning_rate * rule.controller.refine(error, memory)[0]
        for row, own, others in zip(rows, (a, b, c), (b * c, a * c, a * b), strict=True):
            moved = own + (step * jnp.where(is_bias, 1, others) - decay * own)
            table = jax.lax.dynamic_update_index_in_dim(table, moved, row, 0)
        # Reading the next rows after the write lets XLA update in place, not copy the table for each entry.
        # Unrolling the loop brings the copy back.
        return read(table, next_rows), error

    start = read(table, visits.next_rows[-1])
    (table, *_), errors = jax.lax.scan(visit, start, (visits.values, visits.next_rows, memory))
    return table, errors
