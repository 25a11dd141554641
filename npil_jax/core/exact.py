"""The schedule as printed: eq. 10-11, one entry after another."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt

from npil_jax.core.controllers import Errors, Memory
from npil_jax.core.cpu_loop import as_one_kernel
from npil_jax.core.entries import Entries
from npil_jax.core.model import Params
from npil_jax.core.pytree import pytree
from npil_jax.core.schedule import Rule

# A, B and C one below the other, each with its bias as a last column.
Table = Float[Array, "row rank+1"]


@pytree
class Exact:
    """Visit the entries one by one, in a shuffled order that is the same in every epoch."""

    def arrange(self, entries: Entries) -> Entries:
        order = np.random.default_rng(0).permutation(len(entries.values))
        return jax.tree.map(lambda column: jax.device_put(np.asarray(column)[order]), entries)

    def sweep(self, rule: Rule, params: Params, memory: Memory, layout: Entries) -> tuple[Params, Errors]:
        slots, channels, _ = layout.shape
        table = jnp.concatenate([jnp.concatenate(params[:3]), jnp.concatenate(params[3:])[:, None]], axis=1)
        rows = jnp.stack([layout.i, slots + layout.j, slots + channels + layout.k], 1).astype(jnp.uint32)
        table, errors = as_one_kernel(visit_entries, rule, table, rows, layout.values, memory)
        edges = [slots, slots + channels]
        return Params(*jnp.split(table[:, :-1], edges), *jnp.split(table[:, -1], edges)), errors


def visit_entries(
    rule: Rule, table: Table, rows: UInt[Array, "entry 3"], values: Float[Array, " entry"], memory: Memory
) -> tuple[Table, Errors]:
    """Run eq. 10-11 over the entries. All six updates read the values from before the step."""
    is_bias = np.arange(table.shape[1]) == table.shape[1] - 1
    decay = rule.learning_rate * rule.regularization

    def read(table: Table, three: UInt[Array, " 3"]) -> list[Array]:
        return [jax.lax.dynamic_index_in_dim(table, row, keepdims=False) for row in three]

    def visit(carry: tuple, inputs: tuple) -> tuple[tuple, Errors]:
        table, (a, b, c) = carry
        current, following, value, memory = inputs
        error = value - jnp.where(is_bias, a + b + c, a * b * c).sum()
        step = rule.learning_rate * rule.controller.refine(error, memory)[0]
        for row, own, others in zip(current, (a, b, c), (b * c, a * c, a * b), strict=True):
            moved = own + (step * jnp.where(is_bias, 1, others) - decay * own)
            table = jax.lax.dynamic_update_index_in_dim(table, moved, row, 0)
        # Reading the next rows after the write lets XLA update in place, not copy the table for each entry.
        return (table, read(table, following)), error

    (table, _), errors = jax.lax.scan(
        visit, (table, read(table, rows[0])), (rows, jnp.roll(rows, -1, axis=0), values, memory)
    )
    return table, errors
