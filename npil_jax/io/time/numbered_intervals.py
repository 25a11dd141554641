"""Times given as a date and the number of an interval, such as hour 1 to 24 or half-hour 1 to 48."""

from datetime import tzinfo
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Int

from npil_jax.errors import InputError
from npil_jax.io.options import Log
from npil_jax.io.time.stamps import DAY_US, HOUR_US, NO_TIME, Stamps
from npil_jax.io.time.zones import as_index
from npil_jax.meters.cadence import describe_step
from npil_jax.wording import flag

Integers = Int[np.ndarray, " row"]
PER_DAY = (24, 48, 96, 144, 288)


class Numbering(NamedTuple):
    """How a table numbers each day's intervals."""

    first: int  # The number of the interval that starts at 00:00.
    step: int  # In microseconds.
    # The days of 23 or 25 hours that count straight through the change, and their UTC offset at midnight.
    offsets: dict[int, float]

    def stamps(self, days: Integers, numbers: Integers) -> Stamps:
        """Return the start of each row's interval, given its midnight and its number."""
        ticks = np.where(
            (days == NO_TIME) | (numbers < 0), NO_TIME, days + (numbers - self.first) * self.step
        )
        if not self.offsets:
            return Stamps(ticks)
        return Stamps(ticks, pd.Series(days).map(self.offsets).to_numpy(np.float32))


def fills_a_day(count: int) -> bool:
    """Return whether so many intervals make a day, with or without room for a 25th hour."""
    return any(count in (usual, usual + usual // 24) for usual in PER_DAY)


def period_numbers(cells: pa.Array) -> Integers:
    """Return each cell's number, or -1."""
    text = pc.utf8_trim_whitespace(cells.cast(pa.string()))
    digits = pc.if_else(pc.match_substring_regex(text, r"^\d{1,3}(\.0)?$"), text, None)
    return pc.fill_null(digits.cast(pa.float64()), -1).to_numpy().astype(np.int64)


def find_numbering(
    days: Integers, numbers: Integers, zone: tzinfo | None, log: Log, *, hourly: bool
) -> Numbering:
    """Work out from all of a table's rows where the numbers start and how long an interval is."""
    valid = (days != NO_TIME) & (numbers >= 0)
    if not valid.any():
        return Numbering(0, HOUR_US, {})
    highest = pd.Series(numbers[valid]).groupby(days[valid]).max()
    # Days that are cut short, and the one that is an hour longer, are not the usual day.
    usual = highest.quantile(0.75, interpolation="higher")
    per_day = 24 if hourly else min(PER_DAY, key=lambda count: abs(count - usual))
    first = 0 if (numbers[valid] == 0).any() or (hourly and highest.max() < 24) else 1
    step = DAY_US // per_day
    if not hourly and abs(usual + 1 - first - per_day) > per_day // 24:
        raise InputError(f"A day's intervals are numbered up to {usual}, which does not tell their length.")
    if first:
        log.note(f"Each day's intervals of {describe_step(1000 * step)} count from 1, which starts at 00:00.")

    offsets = {}
    for day, reach in ((highest + 1 - first) * step).items():
        if reach not in (DAY_US - HOUR_US, DAY_US + HOUR_US) and reach <= DAY_US:
            continue
        midnights = as_index(np.array([day, day + DAY_US]))
        start, end = midnights.tz_localize(zone, ambiguous=np.ones(2, bool), nonexistent="shift_forward").asi8
        if reach == end - start:
            offsets[day] = (day - start) / HOUR_US
        elif reach > DAY_US:
            raise InputError(
                f"{midnights[0].date()} has more than 24 hours of intervals: if the clocks went back then, "
                f"give the meter's zone with {flag('tz')}."
            )
    return Numbering(first, step, offsets)
