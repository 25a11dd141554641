"""Read the same whole local days from one or more files, in bounded memory."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from npil_jax.datasets.plausible import Screen
from npil_jax.errors import InputError
from npil_jax.io.coverage import readings_per_day
from npil_jax.io.options import Options
from npil_jax.io.reader import inspect, parse_time
from npil_jax.meters.periods import in_zone
from npil_jax.wording import flag

# A day with more readings than this quantile of all days has duplicates, which must not make it look better.
_FULL_DAY_QUANTILE = 0.9
_SHORTEST_DAY = pd.Timedelta(hours=23)


class Request(NamedTuple):
    """A file, and how to read it."""

    path: Path
    options: Options


def load_days(
    requests: Sequence[Request], first_day: str | date | None, days: int, screen: Screen | None = None
) -> list[pd.DataFrame]:
    """Read the same whole days of each file.

    Args:
        requests: the files.
        first_day: without it, the days with the most readings are taken.
        days: how many days to take. A shorter record gives fewer, with a warning.
        screen: masks and counts implausible readings, before they are binned.

    Returns:
        A table for each file, from one local midnight to another.
    """
    if days < 1:
        raise InputError(f"days must be at least 1, not {days}.")
    asked = parse_time(first_day or None, flag("first_day"))
    first = _midnight(_best_first_day(requests, days, screen) if asked is None else asked)
    end = first + pd.Timedelta(days=days)
    frames = []
    for path, options in requests:
        mask = partial(screen.mask, columns=options.channels or ()) if screen else None
        inspection = inspect(path, screen=mask, **vars(replace(options, start=first, end=end)))
        # The days are padded below, and a short record gets a warning of its own.
        for line in (line for line in inspection.warnings if flag("pad", True) not in line):
            warnings.warn(f"{options.table or path.name}: {line}", stacklevel=3)
        if split := [
            name for name, each in inspection.balances.items() if each.estimated and not each.measured
        ]:
            raise InputError(
                f"{path}: {split[0]!r} holds only estimates, as when energy is split into finer steps, and "
                f"an experiment needs measured readings: check {flag('cadence')}."
            )
        # A day's slots are the times that its readings cover.
        ends = inspection.frame.attrs.pop("stamps", None) == "end"
        frames.append(inspection.frame.shift(-1, freq=inspection.facts.cadence) if ends else inspection.frame)

    first = max(first, min(_midnight(frame.index[0]) for frame in frames))
    last = min(end - pd.Timedelta(days=1), max(_midnight(frame.index[-1]) for frame in frames))
    if (found := (last - first).days + 1) < days:
        warnings.warn(
            f"The record has only {found} of the {days} days asked for, from {first.date()}.", stacklevel=3
        )
    return [_whole_days(frame, first, last) for frame in frames]


def _midnight(time: pd.Timestamp) -> pd.Timestamp:
    return time.tz_localize(None).normalize()


def _best_first_day(requests: Sequence[Request], days: int, screen: Screen | None) -> pd.Timestamp:
    """Return the start of the run of days with the most readings. Each day counts by its poorest file."""
    by_file = [
        readings_per_day(path, options, screen.ranges(options.channels or ()) if screen else {})
        for path, options in requests
    ]
    counts = pd.concat(by_file, axis=1, join="inner").min(axis=1)
    if not counts.any():
        raise InputError(f"{requests[0].path}: There is no day with readings of every meter.")
    full_day = counts[counts > 0].quantile(_FULL_DAY_QUANTILE, interpolation="higher")
    totals = np.convolve(counts.clip(upper=full_day), np.ones(min(days, len(counts))), "valid")
    return counts.index[totals.argmax()]


def _whole_days(frame: pd.DataFrame, first: pd.Timestamp, last: pd.Timestamp) -> pd.DataFrame:
    """Pad the frame's grid to the local midnights around its first and last day."""
    index = frame.index
    start, end = (in_zone(day, index.tz) for day in (first, last + pd.Timedelta(days=1)))
    step = index[1] - index[0] if len(index) > 1 else end - start
    if step >= _SHORTEST_DAY:
        return frame
    phase = (index[0] - start) % step
    # Below a second, a logger's phase is an accident, and two meters must share their stamps.
    if step <= pd.Timedelta(seconds=1):
        frame, phase = frame.set_axis(index - phase), pd.Timedelta(0)
    grid = pd.date_range(start + phase, end, freq=step, inclusive="left", name=index.name, unit=index.unit)
    return frame.reindex(grid)
