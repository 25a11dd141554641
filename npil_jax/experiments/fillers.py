"""Methods from outside the paper, scored on its split. They see the training entries alone."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Int

from npil_jax.core import Entries
from npil_jax.errors import InputError
from npil_jax.experiments.dataset import Dataset
from npil_jax.experiments.protocol import Split
from npil_jax.meters.cadence import ONE_DAY
from npil_jax.recovery.api import recover


@dataclass(frozen=True)
class Filler:
    """A row of a study that is no tensor model.

    Attributes:
        name: the row's label.
        fill: takes a table of the training readings in their own units, with NaN elsewhere, and returns it
            filled.
    """

    name: str
    fill: Callable[[pd.DataFrame], pd.DataFrame]


FILLERS = {
    "channel_mean": Filler("channel mean", lambda table: table.fillna(table.mean())),
    "linear": Filler("linear interpolation", lambda table: table.interpolate(limit_direction="both")),
    "recover": Filler("recover", lambda table: recover(table).frame),
}


def score_filler(filler: Filler, split: Split, dataset: Dataset) -> dict[str, float]:
    """Return the filler's test errors, scaled as a model's are, and its seconds."""
    table = _as_table(split.scaling.undo(split.train), dataset)
    shape = table.shape  # The filler may change the table in place.
    start = time.perf_counter()
    filled = np.asarray(filler.fill(table), float)
    seconds = time.perf_counter() - start

    rows, channels = _table_cells(split.test)
    if filled.shape != shape or not np.isfinite(filled[rows, channels]).all():
        raise InputError(f"The filler {filler.name!r} must return a table of the same shape, with no gaps.")
    offset, span = split.scaling
    errors = (filled[rows, channels] - offset[channels]) / span[channels] - np.asarray(split.test.values)
    return {
        "test_rmse": float(np.sqrt(np.mean(errors**2))),
        "test_mae": float(np.mean(np.abs(errors))),
        "seconds": seconds,
    }


def _as_table(entries: Entries, dataset: Dataset) -> pd.DataFrame:
    slots, channels, days = entries.shape
    readings = np.full((days * slots, channels), np.nan)
    readings[_table_cells(entries)] = np.asarray(entries.values)
    index = pd.date_range(dataset.first_day, periods=len(readings), freq=ONE_DAY // slots)
    return pd.DataFrame(readings, index, list(dataset.channels))


def _table_cells(entries: Entries) -> tuple[Int[np.ndarray, " entry"], Int[np.ndarray, " entry"]]:
    """Return each entry's row and column in a table that has the days one after another."""
    slots = entries.shape[0]
    return np.asarray(entries.k, np.int64) * slots + np.asarray(entries.i), np.asarray(entries.j)
