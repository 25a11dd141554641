"""Cut an hourly record into three parts and their windows, hide readings, and score a fill."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from npil_jax.errors import InputError
from npil_jax.experiments.benchmark.patterns import PATTERNS, WINDOW

PARTS = ("training", "validation", "test")
# The calendar months of ETTh1 that have passed when each part ends.
_MONTHS = (14, 19, 24)

Values = Float[np.ndarray, "hour channel"]
Cells = Bool[np.ndarray, "hour channel"]


class Record(NamedTuple):
    """The readings up to the end of the part that is scored.

    Attributes:
        table: the true readings. Hours that fill no whole window are NaN, since TSI-Bench drops them.
        parts: the rows of each part's whole windows. The last part is scored.
        mean, deviation: each channel's, in the training part.
    """

    table: pd.DataFrame
    parts: list[slice]
    mean: Float[np.ndarray, " channel"]
    deviation: Float[np.ndarray, " channel"]


class Trial(NamedTuple):
    """A record that has lost readings.

    Attributes:
        gappy: all that a method may learn from.
        tuning: the readings lost in the part before the scored one, which stop and tune a tensor model.
        scored: the readings lost in the scored part.
    """

    gappy: pd.DataFrame
    tuning: Cells
    scored: Cells


def cut_record(table: pd.DataFrame, scored_part: str) -> Record:
    """Divide a table of hourly readings. What follows the scored part is dropped, so no method sees it."""
    table = table.loc[: table.last_valid_index()]
    edges = [0, *_part_ends(table.index)]
    parts = [slice(start, stop - (stop - start) % WINDOW) for start, stop in pairwise(edges)]
    parts = parts[: PARTS.index(scored_part) + 1]
    kept = pd.DataFrame(np.nan, table.index[: parts[-1].stop], table.columns)
    for name, rows in zip(PARTS, parts, strict=False):
        kept.iloc[rows] = table.iloc[rows]
        if empty := [channel for channel, count in kept.iloc[rows].count().items() if not count]:
            raise InputError(
                f"The benchmark's {name} part has no whole window of {WINDOW} hours with a reading of "
                f"{empty[0]!r}. It needs two weeks or more, and config.data.channels can leave a channel out."
            )
    training = table.iloc[: edges[1]]
    deviation = training.std(ddof=0).where(training.max() > training.min(), 1.0)
    return Record(kept, parts, training.mean().to_numpy(), deviation.to_numpy())


def _part_ends(index: pd.DatetimeIndex) -> list[int]:
    """Return ETTh1's calendar months. A record of another length is divided in the same proportions."""
    month = pd.factorize(index.to_period("M"))[0]
    if month[-1] + 1 == _MONTHS[-1]:
        return np.searchsorted(month, _MONTHS).tolist()
    return [WINDOW * round(len(index) // WINDOW * passed / _MONTHS[-1]) for passed in _MONTHS]


def hide(record: Record, pattern: str, seed: int) -> Trial:
    """Lose readings from every part by one pattern."""
    rng, channels = np.random.default_rng(seed), record.table.shape[1]
    lost = np.zeros((len(record.parts), *record.table.shape), bool)
    for own, rows in zip(lost, record.parts, strict=True):
        own[rows] = PATTERNS[pattern](rng, (rows.stop - rows.start) // WINDOW, channels).reshape(-1, channels)
    lost &= record.table.notna().to_numpy()
    if not lost.any(axis=(1, 2)).all():
        raise InputError(f"The record has too few readings for the pattern {pattern!r} to hide any.")
    return Trial(record.table.mask(lost.any(axis=0)), lost[-2], lost[-1])


def errors(record: Record, trial: Trial, filled: Values) -> dict[str, float]:
    """Score a fill in standard deviations of the training part."""
    misses = ((filled - record.table.to_numpy()) / record.deviation)[trial.scored]
    return {"mae": float(np.mean(np.abs(misses))), "mse": float(np.mean(misses**2))}


def line_within_windows(record: Record, trial: Trial) -> Values:
    """Fill the scored part as TSI-Bench's straight line does, which sees one window at a time."""
    filled, rows = trial.gappy.to_numpy(copy=True), record.parts[-1]
    for start in range(rows.start, rows.stop, WINDOW):
        for series, mean in zip(filled[start : start + WINDOW].T, record.mean, strict=True):
            known = np.flatnonzero(~np.isnan(series))
            series[:] = np.interp(np.arange(WINDOW), known, series[known]) if len(known) else mean
    return filled
