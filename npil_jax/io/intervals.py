"""What a file's own starts and ends say of its intervals: some ran together, or their length changes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import lcm

import numpy as np
import pandas as pd
from jaxtyping import Int

from npil_jax.io.options import Log
from npil_jax.io.readings import Quality, Readings, concatenate
from npil_jax.meters.cadence import DAY, HOUR, MINUTE
from npil_jax.meters.kinds import Kind

Nanoseconds = Int[np.ndarray, " row"]
Counts = Int[np.ndarray, " row"]

# An interval is long from about twice the usual length. An end may be written a minute early.
LONG = 1.8
# Up to this many intervals of another length, or this share, are mishaps. More are a change of pace.
_FEW, _RARE = 3, 0.02
# The share of intervals that have one of the common lengths, in a meter that keeps a pace at all.
_NEARLY_ALL = 0.95
# Ends that are true lie this many steps after their starts, at the median.
_SHORTEST, _LONGEST = 0.5, 1.05


def with_long_intervals_shared(readings: Readings, kinds: Mapping[str, Kind], log: Log) -> Readings:
    """Share the energy of a rare long interval evenly over its steps, so that they are not filled on top."""
    energy = [name for name in readings.values if kinds[name] == "energy"]
    if not energy or not (step := usual_length(readings)):
        return readings
    starts, lengths = nanoseconds(readings.start), lengths_of(readings)
    filled = ~np.isnan([readings.values[name] for name in energy]).all(axis=0)
    holds_itself_only = count_within(starts[filled], starts, lengths, step) == 1
    rows = np.flatnonzero((lengths >= LONG * step) & filled & holds_itself_only)
    parts = np.rint(lengths[rows] / step).astype(np.int64)
    if not 0 < len(rows) <= max(_FEW, _RARE * len(starts)) or parts.sum() > len(starts):
        return readings
    log.warn(
        f"{len(rows):,} row(s) cover several steps (first at {readings.start[rows].min()}), so their energy "
        "is shared evenly over those steps, marked as estimated."
    )
    return shared_out(readings, rows, parts, pd.Timedelta(step), energy)


def common_multiple(readings: Readings) -> int:
    """Return the shortest step that holds each interval whole, if their length changes; or 0."""
    if not (usual := usual_length(readings)):
        return 0
    # An end may be written a second or a minute early, so 14:59 and 14 minutes both count as 15.
    minutes = np.ceil(lengths_of(readings) / MINUTE).astype(np.int64)
    minutes += minutes % 5 == 4
    lengths, counts = np.unique(minutes[minutes > 0], return_counts=True)
    # Rare long intervals are shared out instead. Others cannot be, so a day of them is enough.
    fills_a_day = (lengths < LONG * usual / MINUTE) & (counts * lengths >= DAY // MINUTE)
    is_common = (counts > _FEW) & ((counts > _RARE * len(minutes)) | fills_a_day)
    if is_common.sum() < 2 or counts[is_common].sum() <= _NEARLY_ALL * len(minutes):
        return 0
    # 10 and 15 minutes meet at 30. Lengths that meet at no part of an hour are jitter.
    step = lcm(*lengths[is_common].tolist()) * MINUTE
    return step if step == int(lengths[is_common].max()) * MINUTE or HOUR % step == 0 else 0


def shared_out(
    readings: Readings, rows: Counts, parts: Counts, apart: pd.Timedelta, energy: Sequence[str]
) -> Readings:
    """Split rows into equal parts, which are marked as estimated.

    Args:
        readings: One sensor's readings.
        rows: The positions of the rows to split.
        parts: How many parts each of them gets.
        apart: The time from one part to the next.
        energy: The channels to share out. The others keep their reading in the first part.

    Returns:
        The readings in time order, without ends.
    """
    copies, divisors = readings.take(np.repeat(rows, parts)), np.repeat(parts, parts)
    place = np.concatenate([np.arange(count) for count in parts])
    values = {
        name: (cells / divisors if name in energy else np.where(place == 0, cells, np.nan))
        for name, cells in copies.values.items()
    }
    copies = replace(
        copies,
        start=copies.start + pd.TimedeltaIndex(place * apart.to_timedelta64()).as_unit(copies.start.unit),
        values={name: cells.astype(copies.values[name].dtype) for name, cells in values.items()},
        quality={**copies.quality, **dict.fromkeys(energy, np.full(len(place), Quality.ESTIMATED, np.int8))},
    )
    whole = concatenate([readings.take(np.delete(np.arange(len(readings.start)), rows)), copies])
    return whole.take(whole.start.argsort(kind="stable"))


def usual_length(readings: Readings) -> int:
    """Return the step if most intervals last that long. Without ends, or if they are the download's, 0."""
    if readings.end is None or not (step := median_step(readings.start)):
        return 0
    return step if _SHORTEST * step <= np.median(lengths_of(readings)) <= _LONGEST * step else 0


def lengths_of(readings: Readings) -> Nanoseconds:
    """Return the length of each interval, or 0 where it has no end."""
    assert readings.end is not None
    return np.where(readings.end.isna(), 0, nanoseconds(readings.end) - nanoseconds(readings.start))


def count_within(times: Nanoseconds, starts: Nanoseconds, lengths: Nanoseconds, step: int) -> Counts:
    """Count the `times` in each interval. One in its last half step opens the next, a little early."""
    first, last = np.searchsorted(np.sort(times), [starts, starts + lengths - step // 2])
    return last - first


def median_step(index: pd.DatetimeIndex) -> int:
    """Return the median step between different times, or 0 if there is none."""
    steps = np.diff(np.sort(nanoseconds(index)))
    return int(np.median(steps[steps > 0])) if steps.any() else 0


def nanoseconds(index: pd.DatetimeIndex) -> Nanoseconds:
    """Return times in nanoseconds. An end such as 9999-12-31 is cut to fit."""
    tick = pd.Timedelta(1, index.unit).value
    return np.clip(index.asi8, -(2**62) // tick, 2**62 // tick) * tick
