"""Divide a grid into hours, days, weeks, months or years of the local clock."""

import re
from datetime import timedelta, tzinfo
from typing import Literal, NamedTuple, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Float

from npil_jax.errors import InputError
from npil_jax.meters.cadence import ONE_DAY, ONE_HOUR, describe_step, parse_cadence
from npil_jax.meters.runs import Positions

# Whether a row's stamp is the start or the end of the time that it covers.
Stamps = Literal["start", "end"]
Period: TypeAlias = str | timedelta | pd.DateOffset | None
Times = TypeVar("Times", pd.Timestamp, pd.DatetimeIndex)
_ROUND_END = pd.Timedelta(minutes=5)
# pandas' names count too. A small m is left to minutes and milliseconds.
_CALENDAR = re.compile(
    r"\s*(?P<count>[1-9]\d{0,2})?\s*(?:(?P<W>[Ww]|(?i:weeks?))|(?P<M>M[SE]?|(?i:months?))"
    r"|(?P<Q>Q[SE]?|QS-JAN|QE-DEC|(?i:quarters?))|(?P<Y>[Yy]|Y[SE]|YS-JAN|YE-DEC|(?i:years?)))\s*"
)
_MONTHS = {"M": 1, "Q": 3, "Y": 12}


class Length(NamedTuple):
    """How long a period is. The first one begins where the `origin` ("D", "W", "M", "Q" or "Y") does."""

    step: pd.Timedelta | pd.DateOffset
    origin: str


class Periods(NamedTuple):
    """The periods that a grid touches.

    Attributes:
        labels: When each begins.
        starts: Its first row.
        spanned: The share of it that lies inside the grid.
    """

    labels: pd.DatetimeIndex
    starts: Positions
    spanned: Float[np.ndarray, " period"]


def parse_period(period: Period) -> Length | None:
    """Return the length of a period such as "1h", "1D", "1W" or "1M", and None for None or "all"."""
    if isinstance(period, pd.DateOffset):
        period = period.freqstr
    if period is None or (isinstance(period, str) and period == "all"):
        return None
    if isinstance(period, str) and (found := _CALENDAR.fullmatch(period)):
        count, unit = int(found["count"] or 1), str(found.lastgroup)
        step = 7 * count * ONE_DAY if unit == "W" else pd.offsets.MonthBegin(count * _MONTHS[unit])
        return Length(step, unit)
    try:
        if not (isinstance(period, str) and re.fullmatch(r"[\d\s.]*m\s*", period)):
            return Length(pd.Timedelta(parse_cadence(period)), "D")
    except InputError:
        pass
    raise InputError(
        "A period is a length of time such as 30min, 1h or 1D, or 1W, 1M, 1Q or 1Y for calendar weeks, "
        f"months, quarters or years, or all for the whole record: not {period!r}."
    )


def in_zone(clock: Times, zone: tzinfo | None, *, is_summer: bool = True) -> Times:
    """Place local clock times in a zone. One that spring skips moves on, and autumn's has two passes."""
    return clock.tz_localize(zone, ambiguous=is_summer, nonexistent="shift_forward")


def interval_starts(index: pd.DatetimeIndex, cadence: pd.Timedelta, stamps: Stamps) -> pd.DatetimeIndex:
    """Return when the time that each row of a grid covers begins."""
    if stamps == "start":
        return index
    starts = steps_from(index[0], -cadence, 1).append(index[:-1]).rename(index.name)
    # An end may be written as the interval's last second or minute, such as 23:59.
    early = pd.Timedelta(-index[0].value % _ROUND_END.value)
    is_early = cadence >= _ROUND_END and early <= pd.Timedelta(minutes=1)
    return (starts + early).as_unit(index.unit) if is_early and early else starts


def steps_from(time: pd.Timestamp, step: pd.Timedelta, count: int) -> pd.DatetimeIndex:
    """Return the next `count` times of a grid, which for steps of whole days follows the local clock."""
    offsets = pd.TimedeltaIndex(np.arange(1, count + 1) * step.to_timedelta64()).as_unit(time.unit)
    return time + offsets if step % ONE_DAY else in_zone(time.tz_localize(None) + offsets, time.tz)


def divide(index: pd.DatetimeIndex, cadence: pd.Timedelta, length: Length | None) -> Periods:
    """Divide a grid's `interval_starts`. Weeks begin on Monday."""
    if length is None:
        return Periods(index[:1], np.zeros(1, int), np.ones(1))
    check_period(length, cadence)
    step, end = length.step, index[-1] + cadence
    first, last = index[0].tz_localize(None), end.tz_localize(None)
    clock = pd.date_range(first.to_period(length.origin).start_time, last + step + ONE_HOUR, freq=step)
    edges = in_zone(clock, index.tz).unique()
    if isinstance(step, pd.Timedelta) and step <= ONE_HOUR:
        # The hour that autumn repeats has short periods of its own.
        edges = edges.append(in_zone(clock, index.tz, is_summer=False)).sort_values().unique()
    edges = edges[edges.searchsorted(index[0], "right") - 1 : edges.searchsorted(index[-1], "right") + 1]
    edges = edges.as_unit(index.unit)
    rows = index.searchsorted(edges)
    spanned = np.diff(rows) / np.maximum(np.floor((edges[1:] - edges[:-1]) / cadence), 1)
    has_rows = np.diff(rows) > 0
    labels = edges[:-1][has_rows].rename(index.name)
    return Periods(labels, rows[:-1][has_rows], np.minimum(spanned, 1)[has_rows])


def check_period(length: Length | None, cadence: pd.Timedelta) -> None:
    """Refuse periods that would hold unequal numbers of rows for no better reason than rounding."""
    if length is None:
        return
    unit = length.step if isinstance(length.step, pd.Timedelta) else ONE_DAY
    # One row more or less among a thousand does no harm.
    if unit % cadence and unit < 1000 * cadence:
        raise InputError(
            f"The readings are {describe_step(cadence.value)} apart, so they cannot be divided into these "
            "periods: choose a whole multiple of that."
        )
