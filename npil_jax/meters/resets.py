"""Recognise what a register does besides counting: false readings, restarts on a schedule, and leaps."""

import numpy as np
import pandas as pd
from jaxtyping import Int

from npil_jax.meters.cadence import DAY, HOUR
from npil_jax.meters.runs import NO_ROWS, Positions, RowValues, Runs, rows_of

LocalTimes = Int[np.ndarray, " time"]

# A fall to less than this share of the reading before is a fresh start, and no mere correction.
DEEP = 0.5
# Two rollovers can lie a week apart by chance.
MIN_RESTARTS = 3
# A counter may keep summer time while the stamps do not.
GRACE = HOUR
# A rise this many times the fastest that was measured is a new meter, not consumption.
LEAP = 3
# A load also falls by a little, so this share of a daily counter's falls must be deep.
_MOSTLY_DEEP = 0.8


def find_blips(readings: RowValues) -> Runs:
    """Find the runs of equal readings that a register jumps to, and then comes back from. Takes no NaN."""
    if not (readings[1:] < readings[:-1]).any():
        return Runs(NO_ROWS, NO_ROWS)
    moves = np.flatnonzero(readings[1:] != readings[:-1])
    before, during, after = readings[moves[:-1]], readings[moves[1:]], readings[moves[1:] + 1]
    dips, overshoots = during < before, during - after > after - before
    found = np.flatnonzero((after >= before) & (dips | overshoots))
    # The way back from one blip is not the way into the next, so of several in a row every other one counts.
    chain_starts = np.maximum.accumulate(np.where(np.diff(found, prepend=-2) > 1, found, 0))
    found = found[(found - chain_starts) % 2 == 0]
    return Runs(moves[found] + 1, moves[found + 1] + 1)


def without_false_zeros(readings: pd.Series) -> pd.Series:
    """Leave out the blips that read 0. Takes sorted readings without NaN, of what may be no register."""
    values, is_blip = readings.to_numpy(), np.zeros(len(readings), bool)
    if values.all():
        return readings
    # A load that starts from 0 and goes back to it would else be the blip, and its zeros the course.
    first = int((values != 0).argmax())
    is_blip[first + rows_of(*find_blips(values[first:]))] = True
    return readings[~is_blip | (values != 0)]


def _kept_schedules(
    clock: LocalTimes, readings: RowValues, min_restarts: int, min_share: float
) -> dict[str, LocalTimes]:
    """Find whether a counter starts again every "day", "week" or "month".

    Args:
        clock: The readings' times in order, in nanoseconds by the local clock.
        readings: The counter, with NaN for gaps.
        min_restarts: How many restarts must have been seen.
        min_share: The share of the deep falls that the schedule must explain.

    Returns:
        The moments of each schedule that was kept at least half of the times that can be told.
    """
    days, known = np.arange(clock[0] // DAY, clock[-1] // DAY + 1), ~np.isnan(readings)
    clock, readings = clock[known], readings[known]
    # A restart shows only between readings that are close in time, of which the first is above 0.
    telling = (readings[:-1] > 0) & (np.diff(clock) <= DAY)
    falls = np.flatnonzero(telling & (readings[1:] < DEEP * readings[:-1]))
    if len(falls) < min_restarts:
        return {}
    before, after = clock[falls], clock[falls + 1]
    candidates = np.union1d(np.arange(0, DAY, HOUR // 4), after[:100] % DAY)
    time_of_day = _likeliest(before, after, candidates, DAY)
    daily = days * DAY + time_of_day
    time_of_week = _likeliest(before, after, np.arange(7) * DAY + time_of_day, 7 * DAY)
    schedules = {
        "day": daily,
        "week": daily[daily % (7 * DAY) == time_of_week],
        "month": daily[pd.to_datetime(daily).day == 1],
    }
    found = {}
    for cycle, moments in schedules.items():
        inside = moments[(moments > clock[0]) & (moments <= clock[-1])]
        due = np.count_nonzero(telling[np.searchsorted(clock, inside) - 1])
        nearest = np.minimum(np.searchsorted(after, moments - GRACE), len(falls) - 1)
        kept = (before[nearest] - GRACE < moments) & (moments <= after[nearest] + GRACE)
        if len(np.unique(nearest[kept])) >= max(min_restarts, 0.5 * due, min_share * len(falls)):
            seen = np.clip(moments, before[nearest] + 1, after[nearest])
            found[cycle] = np.where(kept, seen, moments)
    return found


def _likeliest(before: LocalTimes, after: LocalTimes, offsets: LocalTimes, period: int) -> int:
    """Return the offset in the period that lies within most falls. The earliest wins a tie."""
    stride = len(before) // 1000 + 1
    before, after = before[::stride], after[::stride]
    is_within = (offsets[:, None] - before - 1) % period < after - before
    return int(offsets[is_within.sum(axis=1).argmax()])


def find_restarts(register: RowValues, index: pd.DatetimeIndex) -> Positions:
    """Return the first row of each period, if the register starts again every day, week or month."""
    if _count_deep_falls(register[~np.isnan(register)]) < MIN_RESTARTS:
        return NO_ROWS
    clock = _local_clock(index)
    moments = next(iter(_kept_schedules(clock, register, MIN_RESTARTS, min_share=0.5).values()), NO_ROWS)
    return np.unique(np.searchsorted(clock, moments[(moments >= clock[0]) & (moments <= clock[-1])]))


def restarts_daily(readings: pd.Series) -> bool:
    """Whether a channel of unknown kind is a counter that restarts every day. Takes sorted readings."""
    readings = without_false_zeros(readings)
    values, clock = readings.to_numpy(), _local_clock(readings.index)
    falls, deep = np.count_nonzero(values[1:] < values[:-1]), _count_deep_falls(values)
    # With under three readings a day, any fall fits a daily schedule.
    if not falls or deep < _MOSTLY_DEEP * falls or np.median(np.diff(clock)) > DAY / 3:
        return False
    return "day" in _kept_schedules(clock, values, min_restarts=1, min_share=0.9)


def _count_deep_falls(readings: RowValues) -> int:
    return int(np.count_nonzero(readings[1:] < DEEP * readings[:-1]))


def _local_clock(index: pd.DatetimeIndex) -> LocalTimes:
    """Return the local times, which stand still through the autumn's repeated hour."""
    return np.maximum.accumulate(index.tz_localize(None).as_unit("ns").asi8)


def as_increments(readings: pd.Series) -> pd.Series:
    """Return what a counter that restarts from 0 has gained at each of its readings."""
    totals = without_false_zeros(readings.dropna().groupby(level=0).mean())
    earlier = totals.shift(fill_value=0)
    return (totals - earlier.where(totals > DEEP * earlier, 0)).reindex(readings.index)
