"""The paper's protocol: thin the tensor to a density, split it 8:1:1, and scale it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from npil_jax.core import Entries, observe
from npil_jax.core.entries import checked_tensor
from npil_jax.errors import InputError

Tensor = Float[np.ndarray, "slot channel day"]
SCALINGS = ("minmax", "standard", "none")


class Scaling(NamedTuple):
    """scaled = (reading - offset) / span, for each channel."""

    offset: Float[np.ndarray, " channel"]
    span: Float[np.ndarray, " channel"]

    def apply(self, tensor: Tensor) -> Tensor:
        """Scale readings."""
        return (tensor - self.offset[:, None]) / self.span[:, None]

    def undo(self, tensor: Tensor) -> Tensor:
        """Return to the readings' own units."""
        return np.asarray(tensor) * self.span[:, None] + self.offset[:, None]


class Split(NamedTuple):
    """Three disjoint sets of scaled entries, and the scaling that the training set gave."""

    train: Entries
    validation: Entries
    test: Entries
    scaling: Scaling


def split_tensor(tensor: Tensor, *, density: float = 0.15, seed: int = 0, scaling: str = "minmax") -> Split:
    """Draw `density` of all cells from those that hold a reading, and split them 8:1:1 at random."""
    tensor = np.asarray(checked_tensor(tensor))
    known = np.flatnonzero(np.isfinite(tensor))
    if not 0 < density <= len(known) / tensor.size:
        raise InputError(
            f"The density must be above 0 and at most {np.floor(len(known) / tensor.size * 1e3) / 1e3:g}, "
            f"the share of cells that hold a reading, but it is {density:g}."
        )
    count = round(density * tensor.size)
    if count < 10:
        raise InputError(f"A density of {density:g} leaves {count} readings, and an 8:1:1 split needs 10.")
    drawn = np.random.default_rng(seed).choice(known, count, replace=False)
    masks = np.zeros((3, *tensor.shape), bool)
    for mask, cells in zip(
        masks, np.split(drawn, [count - 2 * (count // 10), count - count // 10]), strict=True
    ):
        mask.flat[cells] = True
    fitted = _fit_scaling([tensor[:, j][masks[0, :, j]] for j in range(tensor.shape[1])], scaling)
    scaled = fitted.apply(tensor)
    train, validation, test = (observe(scaled, mask) for mask in masks)
    return Split(train, validation, test, fitted)


def _fit_scaling(channels: list[Float[np.ndarray, " _reading"]], kind: str) -> Scaling:
    if kind not in SCALINGS:
        raise InputError(f"The scaling is one of {', '.join(SCALINGS)}, not {kind!r}.")
    offset, span = np.zeros(len(channels)), np.ones(len(channels))
    for j, readings in enumerate(channels):
        if not len(readings):
            raise InputError(f"Channel {j} (counting from 0) has no training reading: leave it out.")
        if kind == "minmax":
            offset[j], span[j] = readings.min(), np.ptp(readings.astype(float))
        elif kind == "standard":
            offset[j], span[j] = readings.mean(dtype=float), readings.std(dtype=float)
    return Scaling(offset, np.where(span > 0, span, 1))
