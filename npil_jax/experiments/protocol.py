"""The paper's protocol: thin the tensor to a density, split it 8:1:1, and scale it."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from npil_jax.core import Entries, Scaling, fit_scaling, observe
from npil_jax.core.entries import checked_tensor
from npil_jax.errors import InputError

# 8:1:1 makes ten parts, of which validation and test get one each.
_PARTS = 10


class Split(NamedTuple):
    """Three disjoint sets of scaled entries.

    Attributes:
        train: the eight tenths that a model learns from.
        validation: the tenth that stops training and judges hyper-parameters.
        test: the tenth for the final score.
        scaling: the scaling that the training readings gave.
    """

    train: Entries
    validation: Entries
    test: Entries
    scaling: Scaling


def split_tensor(
    tensor: Float[np.ndarray, "slot channel day"],
    *,
    density: float = 0.15,
    seed: int = 0,
    scaling: str = "minmax",
) -> Split:
    """Draw some of a tensor's readings, and split them 8:1:1 at random.

    Args:
        tensor: readings by slot, channel and day, with NaN in a cell that has none.
        density: the share of all cells to draw, from those that hold a reading.
        seed: decides which are drawn.
        scaling: "minmax", "global", "standard" or "none", as in `core.fit_scaling`.

    Returns:
        The three sets, scaled by the training readings alone.

    Raises:
        InputError: if the tensor has too few readings for the density, or the density leaves fewer than ten.
    """
    tensor = np.asarray(checked_tensor(tensor))
    known = np.flatnonzero(np.isfinite(tensor))
    share_known = len(known) / tensor.size
    if not 0 < density <= share_known:
        highest = math.floor(share_known * 1000) / 1000  # Rounded down, so that it can be used as printed.
        raise InputError(
            f"The density must be above 0 and at most {highest:g}, "
            f"the share of cells that hold a reading, but it is {density:g}."
        )
    count = round(density * tensor.size)
    if count < _PARTS:
        raise InputError(f"A density of {density:g} leaves {count} readings, and an 8:1:1 split needs 10.")
    drawn = np.random.default_rng(seed).choice(known, count, replace=False)
    tenth = count // _PARTS
    masks = np.zeros((3, *tensor.shape), bool)
    for mask, cells in zip(masks, np.split(drawn, [count - 2 * tenth, count - tenth]), strict=True):
        mask.flat[cells] = True
    is_train = masks[0]
    fitted = fit_scaling(np.where(is_train, tensor, np.nan), scaling)
    scaled = fitted.apply(tensor)
    train, validation, test = (observe(scaled, mask) for mask in masks)
    return Split(train, validation, test, fitted)
