"""What a filling method is given, and what it hands back."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from npil_jax.meters.runs import Positions, RowValues
from npil_jax.meters.tensor import TensorIndex

ByChannel = Float[np.ndarray, "channel time"]
Mask = Bool[np.ndarray, "channel time"]
# The estimate, its lower bound and its upper bound.
Bands = Float[np.ndarray, "3 channel time"]
Numbers = Float[np.ndarray, " cell"]


class Task(NamedTuple):
    """One stretch of a record to learn from.

    Attributes:
        values: the readings that the method may see, NaN elsewhere. Every channel has some that differ.
        index, names: the rows' times, and the channels' names.
        advance: called with each share of the method's work as it is done.
    """

    values: ByChannel
    index: pd.DatetimeIndex
    names: pd.Index
    calendar: TensorIndex
    coverage: float
    rng: np.random.Generator
    advance: Callable[[float], object]


# Given readings and the cells wanted, return bands that hold at those cells. None means the task's readings.
Estimator = Callable[[ByChannel | None, Mask], Bands]
Method = Callable[[Task], Estimator]


def interpolate(values: RowValues, times: Positions) -> Numbers:
    """Return the straight line between the readings at `times`, held flat beyond the first and the last."""
    known = np.flatnonzero(~np.isnan(values))
    return np.interp(times, known, values[known])
