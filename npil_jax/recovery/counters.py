"""Recognise what a register does besides counting: restarts on a schedule, false readings and leaps."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from npil_jax.meters.tensor import calendar
from npil_jax.recovery.task import Series

# Two rollovers can lie a week apart by chance.
MIN_RESTARTS = 3


class Blips(NamedTuple):
    """Runs of equal readings that a register jumped to and came back from, as places among its readings."""

    first: Int[np.ndarray, " blip"]
    last: Int[np.ndarray, " blip"]


def find_blips(readings: Series) -> Blips:
    changes = np.diff(readings)
    moves = np.flatnonzero(changes)
    there, back = changes[moves[:-1]], changes[moves[1:]]
    is_blip = (there + back >= 0) & ((there < 0) | (back < -0.5 * there))
    # The way back from one blip is not the way into the next.
    is_blip[1:] &= ~is_blip[:-1].copy()
    return Blips(moves[:-1][is_blip] + 1, moves[1:][is_blip])


def without(register: Series, blips: Blips) -> Series:
    """Return a copy in which the blips are missing."""
    times, trusted = np.flatnonzero(~np.isnan(register)), register.copy()
    for first, last in zip(*blips, strict=True):
        trusted[times[first : last + 1]] = np.nan
    return trusted


def find_restarts(register: Series, index: pd.DatetimeIndex) -> Bool[np.ndarray, " time"]:
    """Mark the first row of each period, if the register starts again every day, week or month."""
    times = np.flatnonzero(~np.isnan(register))
    before, after = register[times[:-1]], register[times[1:]]
    telling = (before > 0) & (np.diff(times) <= pd.Timedelta(days=1) / (index[1] - index[0]))
    fell = telling & (after < 0.5 * before)
    if fell.sum() >= MIN_RESTARTS:
        places = calendar(index)
        rows = np.concatenate([np.arange(times[k], times[k + 1]) + 1 for k in np.flatnonzero(fell)])
        # Of times of day that explain as many falls, the earliest wins, which favours midnight.
        slot = np.bincount(places.slot[rows]).argmax()
        late = np.flatnonzero(places.slot >= slot)
        daily = late[np.diff(places.day[late], prepend=-1) > 0]
        daily = daily[(daily > 0) | (places.slot[0] == slot)]
        weekday = np.bincount(index[rows[places.slot[rows] == slot]].day_of_week).argmax()
        for starts in (daily, daily[index[daily].day_of_week == weekday], daily[index[daily].day == 1]):
            pairs = np.searchsorted(times, starts[(starts > times[0]) & (starts <= times[-1])]) - 1
            if fell[pairs].sum() >= max(MIN_RESTARTS, 0.5 * telling[pairs].sum(), 0.5 * fell.sum()):
                return np.isin(np.arange(len(register)), starts)
    return np.zeros(len(register), bool)


def find_leaps(register: Series, load: Series) -> Int[np.ndarray, " leap"]:
    """Return the first row of each gap across which the register rose far faster than it ever does."""
    trusted = without(register, find_blips(register[~np.isnan(register)]))
    times, fastest = np.flatnonzero(~np.isnan(trusted)), np.nanmax(load, initial=0)
    steps = np.diff(times)
    return times[:-1][(steps > 1) & (fastest > 0) & (np.diff(trusted[times]) > 3 * fastest * steps)] + 1
