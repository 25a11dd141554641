"""The whole model as one array, for the schedules that read and write it by entry."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt

from npil_jax.core.entries import Entries
from npil_jax.core.model import Params

# A, B and C one below the other. A row is its factors, zeros up to whole SIMD vectors, and its bias.
Packed = Float[Array, "row width"]
_SIMD_WIDTH = 8


def pack(params: Params) -> Packed:
    """Pack a model.

    Args:
        params: the model.

    Returns:
        Its rows in one array.
    """
    padding = -(params.a.shape[1] + 1) % _SIMD_WIDTH
    factors = jnp.pad(jnp.concatenate(params[:3]), ((0, 0), (0, padding)))
    return jnp.concatenate([factors, jnp.concatenate(params[3:])[:, None]], axis=1)


def unpack(packed: Packed, like: Params) -> Params:
    """Unpack a model.

    Args:
        packed: from `pack`.
        like: any model of the same shapes.

    Returns:
        The model that was packed.
    """
    (slots, rank), channels = like.a.shape, len(like.b)
    edges = [slots, slots + channels]
    return Params(*jnp.split(packed[:, :rank], edges), *jnp.split(packed[:, -1], edges))


def packed_rows(entries: Entries) -> UInt[np.ndarray, "entry 3"]:
    """Find entries in a packed model, outside `jit`.

    Args:
        entries: of the model's tensor.

    Returns:
        The rows of each entry's slot, channel and day.
    """
    slots, channels, _ = entries.shape
    indices = np.stack([entries.i, entries.j, entries.k], axis=1)
    return (indices + np.array([0, slots, slots + channels])).astype(np.uint32)
