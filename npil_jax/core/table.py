"""The whole model as one table, for the schedules that read and write it by entry."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt

from npil_jax.core.entries import Entries
from npil_jax.core.model import Params

# A, B and C one below the other. A row is its factors, zeros up to whole SIMD vectors, and its bias.
Table = Float[Array, "row width"]
SIMD_WIDTH = 8


def to_table(params: Params) -> Table:
    """Return the table that holds `params`."""
    padding = -(params.a.shape[1] + 1) % SIMD_WIDTH
    factors = jnp.pad(jnp.concatenate(params[:3]), ((0, 0), (0, padding)))
    return jnp.concatenate([factors, jnp.concatenate(params[3:])[:, None]], axis=1)


def from_table(table: Table, like: Params) -> Params:
    """Return the model in `table`, which has the shapes of `like`."""
    (slots, rank), channels = like.a.shape, len(like.b)
    edges = [slots, slots + channels]
    return Params(*jnp.split(table[:, :rank], edges), *jnp.split(table[:, -1], edges))


def table_rows(entries: Entries) -> UInt[np.ndarray, "entry 3"]:
    """Return the three rows of the table that each of `entries` uses."""
    slots, channels, _ = entries.shape
    indices = np.stack([entries.i, entries.j, entries.k], axis=1)
    return (indices + np.array([0, slots, slots + channels])).astype(np.uint32)


def take(table: Array, rows: UInt[Array, "..."]) -> Array:
    """Return `table[rows]`, without the cost of checking rows that are known to exist."""
    return table.at[rows].get(mode="promise_in_bounds")
