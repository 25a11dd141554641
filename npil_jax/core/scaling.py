"""From the readings' own units to the scale that training needs, and back."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from npil_jax.core.entries import Entries, checked_tensor
from npil_jax.core.pytree import is_traced
from npil_jax.errors import InputError

SCALINGS = ("minmax", "global", "standard", "none")

TensorOrEntries = Any


class Scaling(NamedTuple):
    """scaled = (reading - offset) / span, for each channel. `fit_scaling` makes one.

    Attributes:
        offset: the reading that becomes 0.
        span: the change in a reading that becomes 1.
    """

    offset: Float[np.ndarray, " channel"]
    span: Float[np.ndarray, " channel"]

    def apply(self, tensor: TensorOrEntries) -> TensorOrEntries:
        """Scale readings.

        Args:
            tensor: a (slot, channel, day) tensor, or `Entries`, in the readings' own units.

        Returns:
            The same kind of thing, scaled.
        """
        values, offset, span = self._by_channel(tensor)
        return _like(tensor, (values - offset) / span)

    def undo(self, tensor: TensorOrEntries) -> TensorOrEntries:
        """Return to the readings' own units. For a list of estimates, give `predict` the scaling instead.

        Args:
            tensor: a scaled (slot, channel, day) tensor, or scaled `Entries`.

        Returns:
            The same kind of thing, in the readings' own units.
        """
        values, offset, span = self._by_channel(tensor)
        return _like(tensor, values * span + offset)

    def _by_channel(self, readings: TensorOrEntries) -> tuple[Any, Any, Any]:
        """Return the readings' values, and the offset and span that belong to each."""
        shape = readings.shape if isinstance(readings, Entries) else np.shape(readings)
        if len(shape) < 2 or shape[-2] != len(self.span):
            raise InputError(
                f"This scaling takes a (slot, {len(self.span)}, day) tensor or its Entries, but got shape "
                f"{shape}. For estimates in the readings' own units, call predict(params, cells, scaling)."
            )
        if isinstance(readings, Entries):
            as_array: Any = jnp.asarray if is_traced((self, readings)) else np.asarray
            channel = as_array(readings.j)
            return as_array(readings.values), as_array(self.offset)[channel], as_array(self.span)[channel]
        if not isinstance(readings, jax.core.Tracer):
            readings = np.asanyarray(readings)
        return readings, self.offset[:, None], self.span[:, None]


def _like(readings: TensorOrEntries, values: Any) -> TensorOrEntries:
    if isinstance(readings, Entries):
        return dataclasses.replace(readings, values=jax.device_put(values.astype(np.float32)))
    return values


def fit_scaling(train: Entries | ArrayLike, kind: str = "minmax") -> Scaling:
    """Find the scaling of the training readings. Call it outside `jit`.

    Args:
        train: the training entries, or a (slot, channel, day) tensor with NaN in every other cell.
        kind: "minmax" maps each channel to [0, 1]. "global" maps the whole tensor to [0, 1] with one offset
            and span. "standard" gives each channel a mean of 0 and a deviation of 1. "none" changes nothing.

    Returns:
        An offset and a span for each channel. Readings that never vary get a span of 1.

    Raises:
        InputError: if the kind is unknown, or a channel has no reading to be scaled by.
    """
    if kind not in SCALINGS:
        raise InputError(f"The scaling is one of {', '.join(SCALINGS)}, not {kind!r}.")
    if isinstance(train, Entries):
        channels, channel, values = train.shape[1], np.asarray(train.j), np.asarray(train.values, float)
    else:
        tensor = np.asarray(checked_tensor(train))
        known = np.isfinite(tensor)
        channels, channel, values = tensor.shape[1], np.nonzero(known)[1], tensor[known].astype(float)
    counts = np.bincount(channel, minlength=channels)
    if not counts.any() or (kind in ("minmax", "standard") and not counts.all()):
        raise InputError(
            f"Channel {counts.argmin()} (counting from 0) has no training reading: leave it out."
        )

    offset, span = np.zeros(channels), np.ones(channels)
    if kind == "global":
        offset[:], span[:] = values.min(), np.ptp(values)
    elif kind == "minmax":
        offset, highest = np.full(channels, np.inf), np.full(channels, -np.inf)
        np.minimum.at(offset, channel, values)
        np.maximum.at(highest, channel, values)
        span = highest - offset
    elif kind == "standard":
        offset = np.bincount(channel, values) / counts
        span = np.sqrt(np.bincount(channel, (values - offset[channel]) ** 2) / counts)
        # A constant channel's mean can be off by a rounding error, which is no spread.
        span[span <= 1e-9 * np.abs(offset)] = 0
    return Scaling(offset, np.where(span > 0, span, 1))
