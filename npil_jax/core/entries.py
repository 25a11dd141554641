"""The known entries of an incomplete tensor (the paper's set Lambda)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from npil_jax.core.pytree import pytree, static
from npil_jax.errors import InputError

Shape = tuple[int, int, int]


@pytree
class Entries:
    """`values[n]` is the reading at slot `i[n]` of channel `j[n]` on day `k[n]`. `observe` makes them."""

    i: Int[Array, " entry"]
    j: Int[Array, " entry"]
    k: Int[Array, " entry"]
    values: Float[Array, " entry"]
    shape: Shape = static()


def checked_tensor(tensor: ArrayLike) -> ArrayLike:
    """Refuse a tensor without three axes, and put NaN in a masked array's masked cells."""
    if np.ndim(tensor) != 3:
        raise InputError(f"Expected a (slot, channel, day) tensor, but got shape {np.shape(tensor)}.")
    if isinstance(tensor, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(tensor), np.nan, np.asarray(tensor))
    return tensor


def observe(tensor: ArrayLike, mask: ArrayLike | None = None) -> Entries:
    """List the cells of a (slot, channel, day) tensor that `mask` selects: by default, all that are not NaN.

    Cells outside the mask are never read. The count of entries fixes array shapes, so under `jit` or
    `vmap` the mask must be a concrete array. The tensor may be traced.
    """
    tensor = checked_tensor(tensor)
    slots, channels, days = np.shape(tensor)
    if isinstance(tensor if mask is None else mask, jax.core.Tracer):
        raise InputError("The known cells fix array shapes: call observe outside jit, or pass a NumPy mask.")
    known = ~np.isnan(np.asarray(tensor)) if mask is None else np.asarray(mask, bool)
    if known.shape != (slots, channels, days):
        raise InputError(f"The mask has shape {known.shape}, but the tensor has {np.shape(tensor)}.")
    if not known.any():
        raise InputError("The tensor has no known entry.")
    i, j, k = (index.astype(np.int32) for index in np.nonzero(known))
    values: ArrayLike
    if isinstance(tensor, jax.core.Tracer):
        values = jnp.asarray(tensor, jnp.float32)[i, j, k]
    else:
        values = np.asarray(tensor)[known].astype(np.float32)
        if not np.isfinite(values).all():
            raise InputError("A known entry is NaN or infinite: leave it out of the mask.")
    i_, j_, k_, values_ = jax.device_put((i, j, k, values))
    return Entries(i=i_, j=j_, k=k_, values=values_, shape=(slots, channels, days))
