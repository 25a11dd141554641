"""Fillers from outside the paper, scored on its split. They see the training entries alone."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from jaxtyping import Float

from npil_jax.core import Entries
from npil_jax.data.tensor import DAY
from npil_jax.experiments.dataset import Dataset
from npil_jax.experiments.protocol import Scaling, Split, Tensor
from npil_jax.recovery.api import recover

# From scaled training readings, with NaN in every other cell, to a full tensor.
Filler = Callable[[Tensor, Scaling, pd.Timestamp], Tensor]


def channel_mean(train: Tensor, scaling: Scaling, first_day: pd.Timestamp) -> Tensor:
    """Put each channel's mean everywhere."""
    return np.broadcast_to(np.nanmean(train, axis=(0, 2), keepdims=True, dtype=float), train.shape)


def linear(train: Tensor, scaling: Scaling, first_day: pd.Timestamp) -> Tensor:
    """Draw straight lines through time, also across midnight."""
    filled = np.empty_like(train)
    for channel in range(train.shape[1]):
        series = train[:, channel].T.ravel()
        known = np.flatnonzero(~np.isnan(series))
        line = np.interp(np.arange(len(series)), known, series[known])
        filled[:, channel] = line.reshape(-1, len(train)).T
    return filled


def recovered(train: Tensor, scaling: Scaling, first_day: pd.Timestamp) -> Tensor:
    """Call `recover` with its defaults, on the readings in their own units."""
    slots, channels, days = train.shape
    index = pd.date_range(first_day, periods=days * slots, freq=DAY // slots)
    table = pd.DataFrame(scaling.undo(train).transpose(2, 0, 1).reshape(-1, channels), index)
    return scaling.apply(recover(table).frame.to_numpy().reshape(days, slots, channels).transpose(1, 2, 0))


def score_filler(filler: Filler, split: Split, dataset: Dataset) -> tuple[float, float]:
    """Return the filler's test RMSE and MAE."""
    train = np.full(split.train.shape, np.nan, np.float32)
    train[_cells(split.train)] = split.train.values
    filled = filler(train, split.scaling, dataset.first_day)
    errors: Float[np.ndarray, " entry"] = np.asarray(split.test.values, float) - filled[_cells(split.test)]
    return float(np.sqrt(np.mean(errors**2))), float(np.mean(np.abs(errors)))


def _cells(entries: Entries) -> tuple[np.ndarray, ...]:
    return tuple(np.asarray(index) for index in (entries.i, entries.j, entries.k))
