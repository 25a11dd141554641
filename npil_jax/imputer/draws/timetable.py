"""What a channel does at each time of the week, such as a tariff that is not in force at weekends."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from npil_jax.imputer.backend import Array, namespace, take
from npil_jax.imputer.calendar import SATURDAY, WEEK, Calendar, weekday_at
from npil_jax.imputer.draws.arrays import (
    HOURS,
    TINY,
    Mask,
    RowIndex,
    as_float,
    as_int,
    group_sums,
    masked_mean,
)

_DAYS = np.arange(WEEK)
# Each weekday on its own, the working days, and the weekend.
KINDS_OF_DAY = np.vstack([np.eye(WEEK), _DAYS < SATURDAY, _DAYS >= SATURDAY]).astype(np.float32)
# A channel that was never on at some time is idle then, if that had less than this chance of being luck.
LUCK = 0.01
# Panels give nothing at night and something in most other rows. A kettle is off at most times by chance.
BUSY_SHARE = 0.5
# Two hours of the week are alike while their usual ranks are within this many standard errors.
STANDARD_ERRORS = 2.0


class Timetable(NamedTuple):
    """A channel's week. A reading's rank runs from 0 at the floor to 1 at the top.

    Attributes:
        idle: the slots of the week in which the channel always reads its floor. A record of under a week
            has one day for all.
        usual, variance: the mean rank in each hour of the week, and the variance of that mean.
    """

    idle: Bool[Array, " week_slot"]
    usual: Float[Array, " week_hour"]
    variance: Float[Array, " week_hour"]

    def is_idle(self, calendar: Calendar, row: Array) -> Array:
        return take(self.idle, _in_week(calendar, row, calendar.slots) % len(self.idle))

    def unlikeness(self, calendar: Calendar, row: Array, other: Array) -> Array:
        """Return how far the usual ranks at two rows' times differ, beyond what chance explains."""
        xp, hours = namespace(row), len(self.usual) // WEEK
        own, theirs = _in_week(calendar, row, hours), _in_week(calendar, other, hours)
        chance = STANDARD_ERRORS * xp.sqrt(take(self.variance, own) + take(self.variance, theirs))
        return xp.maximum(abs(take(self.usual, own) - take(self.usual, theirs)) - chance, 0)


def find_timetable(is_on: Mask, rank: RowIndex, mask: Mask, calendar: Calendar) -> Timetable:
    """Study the readings, given which lie above the floor, and each row's place in the order of values."""
    xp, hours = namespace(mask), min(HOURS, calendar.slots)
    rows = xp.arange(len(mask), dtype=np.int32)
    week_slot, week_hour = (_in_week(calendar, rows, parts) for parts in (calendar.slots, hours))
    # At a fine cadence, a week's slots could far outnumber a short record's rows.
    size = calendar.slots * (WEEK if len(mask) >= WEEK * calendar.slots else 1)
    on, count = (
        each.reshape(-1, calendar.slots) for each in group_sums((is_on, mask), week_slot % size, size)
    )

    share = xp.where(is_on, as_float(rank) / len(mask), 0)
    total, readings = group_sums((share, mask), week_hour, WEEK * hours)
    usual = total / xp.maximum(readings, 1)
    # The readings of one hour tell much the same, so it is the weeks that count.
    weeks = readings * (hours / calendar.slots)
    spare = weeks.sum() - xp.minimum(weeks, 1).sum()
    scatter = masked_mean((share - take(usual, week_hour)) ** 2, mask) * weeks.sum() / (spare + TINY)
    variance = xp.where((spare >= 1) & (weeks > 0), scatter / (weeks + TINY), 1)
    return Timetable(_idle(on, count).reshape(-1), usual, variance)


def _idle(
    on: Float[Array, "weekday slot"], count: Float[Array, "weekday slot"]
) -> Bool[Array, "weekday slot"]:
    """Set each kind of day against the other days at that slot, and all days against the other slots."""
    xp, ever_on, readings = namespace(on), on.sum(axis=0), count.sum(axis=0)

    def is_no_luck(on_share: Array, tries: Array | np.ndarray) -> Array:
        return tries * xp.log1p(-on_share) < np.log(LUCK).item()

    elsewhere = masked_mean(ever_on / xp.maximum(readings, 1), (ever_on > 0) & (readings > 1))
    always = (ever_on == 0) & (readings > 1) & ((elsewhere > BUSY_SHARE) | is_no_luck(elsewhere, readings))
    if len(on) < WEEK:
        return always[None]
    kind_on, kind_count = KINDS_OF_DAY @ on, KINDS_OF_DAY @ count
    by_kind = (kind_on == 0) & is_no_luck(ever_on / (readings - kind_count + 1), kind_count)
    return always | (KINDS_OF_DAY.T @ as_float(by_kind) > 0)


def _in_week(calendar: Calendar, row: Array, parts: int) -> Array:
    """Number the rows' times from midnight on Monday, with each day cut into `parts`."""
    slot, day = as_int(take(calendar.slot, row)), as_int(weekday_at(calendar, row))
    part = slot if parts == calendar.slots else slot * parts // calendar.slots
    return day * parts + part
