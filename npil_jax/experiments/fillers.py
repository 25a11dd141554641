"""Methods from outside the paper, scored on its split. They see the training entries alone."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from npil_jax.core import Entries
from npil_jax.errors import InputError
from npil_jax.experiments.dataset import Dataset, as_table
from npil_jax.experiments.protocol import Split
from npil_jax.recovery.api import recover
from npil_jax.recovery.filling.own_function import aligned_like


@dataclass(frozen=True)
class Filler:
    """A row of a study or of the benchmark that is no tensor model.

    Attributes:
        name: the row's label.
        fill: takes a table of the training readings in their own units, with NaN elsewhere, and returns it
            filled. A table is matched to it by its labels, and a bare array by position.
    """

    name: str
    fill: Callable[[pd.DataFrame], pd.DataFrame]


def _recover(table: pd.DataFrame) -> pd.DataFrame:
    # Its warnings would be about gaps that the experiment made, and name flags that the launcher lacks.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return recover(table).frame


FILLERS = {
    "channel_mean": Filler("channel mean", lambda table: table.fillna(table.mean())),
    "linear": Filler("linear interpolation", lambda table: table.interpolate(limit_direction="both")),
    "recover": Filler("recover", _recover),
}


def run_filler(
    filler: Filler, table: pd.DataFrame, needed: Bool[np.ndarray, "time channel"]
) -> Float[np.ndarray, "time channel"]:
    """Return the filler's estimates in the order of the table. They must cover the `needed` cells."""
    who = f"The filler {filler.name!r}"
    filled = aligned_like(table, filler.fill(table.copy()), who)
    if not np.isfinite(filled[needed]).all():
        raise InputError(f"{who} must return a table with no gaps.")
    return filled


def score_filler(filler: Filler, split: Split, dataset: Dataset) -> dict[str, float]:
    """Return the filler's test errors, scaled as a model's are, and its seconds."""
    table = _as_table(split.scaling.undo(split.train), dataset)
    truth = _as_table(split.test, dataset).to_numpy()
    is_test = ~np.isnan(truth)
    start = time.perf_counter()
    filled = run_filler(filler, table, is_test)
    seconds = time.perf_counter() - start

    offset, span = split.scaling
    errors = ((filled - offset) / span - truth)[is_test]
    return {
        "test_rmse": float(np.sqrt(np.mean(errors**2))),
        "test_mae": float(np.mean(np.abs(errors))),
        "seconds": seconds,
    }


def _as_table(entries: Entries, dataset: Dataset) -> pd.DataFrame:
    tensor = np.full(entries.shape, np.nan, np.float32)
    tensor[entries.i, entries.j, entries.k] = entries.values
    return as_table(tensor, dataset)
