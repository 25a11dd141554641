"""The known entries of an incomplete tensor (the paper's set Lambda)."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from npil_jax.core.pytree import is_traced, pytree, static
from npil_jax.errors import InputError

Shape = tuple[int, int, int]
_AXES = ("slot", "channel", "day")


@pytree
class Entries:
    """The known cells of a tensor. `observe` and `Entries.from_coordinates` make and check them.

    Attributes:
        i: each entry's slot, which is its time of day.
        j: each entry's channel, which the paper calls its parameter.
        k: each entry's day.
        values: each entry's reading.
        shape: the numbers of slots, channels and days.
    """

    i: Int[Array, " entry"]
    j: Int[Array, " entry"]
    k: Int[Array, " entry"]
    values: Float[Array, " entry"]
    shape: Shape = static()

    def __post_init__(self) -> None:
        indices = self.i, self.j, self.k
        if all(isinstance(index, np.ndarray | jax.Array) for index in indices) and not is_traced(indices):
            _check_range(indices, self.shape)

    @classmethod
    def from_coordinates(cls, indices: ArrayLike, values: ArrayLike, shape: Sequence[int]) -> "Entries":
        """List a tensor's known cells without building the tensor.

        Args:
            indices: integers of shape (entries, 3): each entry's slot, channel and day, counting from 0.
            values: one reading for each entry. Under `jit` these may be traced, but `indices` may not.
            shape: the numbers of slots, channels and days.

        Returns:
            The entries, in the given order.

        Raises:
            InputError: if a cell is out of range or repeated, or a reading is not finite.
        """
        shape = _checked_shape(shape)
        if is_traced(indices):
            raise InputError("Traced indices cannot be checked: call from_coordinates outside jit.")
        cells = checked_cells(indices, shape)
        if cells.ndim != 2 or np.shape(values) != (len(cells),):
            raise InputError(
                f"Indices have shape (entries, 3) and values (entries,), not {cells.shape} and "
                f"{np.shape(values)}."
            )
        if not len(cells):
            raise InputError("The tensor has no known entry.")
        ordered = cells[np.lexsort(cells.T)]
        repeated = ordered[1:][(ordered[1:] == ordered[:-1]).all(1)]
        if len(repeated):
            raise InputError(
                f"Cell {tuple(repeated[0].tolist())} is repeated: give each cell one value, such as its mean."
            )
        return _as_entries(cells.T, values, shape)

    @property
    def indices(self) -> Int[Array, "entry 3"]:
        """Each entry's slot, channel and day."""
        return jnp.stack([self.i, self.j, self.k], axis=-1)


def _checked_shape(shape: Any) -> Shape:
    sizes = np.asarray(shape, object)
    if sizes.shape != (3,) or not all(isinstance(n, int | np.integer) and 0 < n < 2**30 for n in sizes):
        raise InputError(f"A shape is three whole numbers from 1 to 2**30 - 1, not {shape!r}.")
    slots, channels, days = map(int, sizes)
    return slots, channels, days


def _as_entries(indices: Any, values: Any, shape: Shape) -> Entries:
    if is_traced(values):
        values = jnp.asarray(values, jnp.float32)
    else:
        try:
            with np.errstate(over="ignore"):
                values = np.ma.filled(np.ma.asarray(values).astype(np.float32), np.nan)
        except (TypeError, ValueError):
            raise InputError("The readings must be numbers.") from None
        if not np.isfinite(values).all():
            raise InputError("A known entry is NaN or infinite: leave it out.")
    i, j, k, values = jax.device_put((*(index.astype(np.int32) for index in indices), values))
    return Entries(i=i, j=j, k=k, values=values, shape=shape)


def checked_cells(indices: Any, shape: Shape) -> Any:
    """Refuse what cannot be coordinates in a tensor.

    Args:
        indices: slots, channels and days along a last axis. If they are traced, their range goes unchecked.
        shape: the tensor's.

    Returns:
        The indices as an array.
    """
    try:
        cells = jnp.asarray(indices) if is_traced(indices) else np.asarray(indices)
    except ValueError:
        raise InputError("Each cell needs three indices: its slot, channel and day.") from None
    if cells.shape[-1:] != (3,):
        raise InputError(
            f"Cells have shape (entries, 3), not {cells.shape}: stack slots, channels and days as columns."
        )
    if not np.issubdtype(cells.dtype, np.integer):
        raise InputError(f"Indices are integers, not {cells.dtype}: convert them with astype(int).")
    if isinstance(cells, np.ndarray):
        _check_range(np.moveaxis(cells, -1, 0), shape)
    return cells


def _check_range(indices: Any, shape: Shape) -> None:
    """Refuse an index that JAX would clamp or wrap without a word."""
    for axis, index, size in zip(_AXES, map(np.asarray, indices), shape, strict=True):
        outside = index[(index < 0) | (index >= size)]
        if outside.size:
            raise InputError(f"The {axis} {outside[0]} is out of range: {axis}s run from 0 to {size - 1}.")


def checked_tensor(tensor: ArrayLike) -> ArrayLike:
    """Refuse a tensor without three axes.

    Args:
        tensor: any array, masked or not.

    Returns:
        The tensor, with NaN in a masked array's masked cells.
    """
    if np.ndim(tensor) != 3:
        raise InputError(f"Expected a (slot, channel, day) tensor, but got shape {np.shape(tensor)}.")
    if isinstance(tensor, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(tensor), np.nan, np.asarray(tensor))
    return tensor


def observe(tensor: ArrayLike, mask: ArrayLike | None = None) -> Entries:
    """List the known cells of a tensor.

    Args:
        tensor: readings by (slot, channel, day). It may be traced.
        mask: True for the known cells; by default, all that are not NaN. Other cells are never read. The
            count of entries fixes array shapes, so under `jit` or `vmap` the mask must be concrete.

    Returns:
        The entries, in the order of the tensor's cells.

    Raises:
        InputError: if no cell is known, or a known cell is not finite.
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
    indices = np.nonzero(known)
    values = (tensor if isinstance(tensor, jax.core.Tracer) else np.asarray(tensor))[indices]
    return _as_entries(indices, values, (slots, channels, days))
