"""The whole model as one table, for the schedules that read and write it by entry."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt

from npil_jax.core.entries import Entries
from npil_jax.core.model import Params

# A, B and C one below the other. A row is its factors, zeros up to whole SIMD vectors, and its bias.
Table = Float[Array, "row width"]
_SIMD_WIDTH = 8


def to_table(params: Params) -> Table:
    """Pack a model.

    Args:
        params: the model.

    Returns:
        Its table.
    """
    padding = -(params.a.shape[1] + 1) % _SIMD_WIDTH
    factors = jnp.pad(jnp.concatenate(params[:3]), ((0, 0), (0, padding)))
    return jnp.concatenate([factors, jnp.concatenate(params[3:])[:, None]], axis=1)


def from_table(table: Table, like: Params) -> Params:
    """Unpack a model.

    Args:
        table: from `to_table`.
        like: any model of the same shapes.

    Returns:
        The model in the table.
    """
    (slots, rank), channels = like.a.shape, len(like.b)
    edges = [slots, slots + channels]
    return Params(*jnp.split(table[:, :rank], edges), *jnp.split(table[:, -1], edges))


def table_rows(entries: Entries) -> UInt[np.ndarray, "entry 3"]:
    """Find entries in the table, outside `jit`.

    Args:
        entries: of the model's tensor.

    Returns:
        The rows of each entry's slot, channel and day.
    """
    slots, channels, _ = entries.shape
    indices = np.stack([entries.i, entries.j, entries.k], axis=1)
    return (indices + np.array([0, slots, slots + channels])).astype(np.uint32)
