"""Where each row of a table lies in its day and its week."""

from dataclasses import field
from numbers import Integral

import numpy as np
from jaxtyping import Bool, Int

from npil_jax.errors import InputError
from npil_jax.imputer.backend import Array, is_array, is_traced, namespace, segment_sum, take
from npil_jax.imputer.trees import STATIC, record

WEEK, SATURDAY, SUNDAY = 7, 5, 6


@record
class Calendar:
    """The local day and time of day of each row of a regular grid.

    Attributes:
        slot: the row's place in its day, from 0 to `slots - 1`. A clock change may skip or repeat slots.
        day: the row's day, counted from any Monday, so that `day % 7` is 5 on Saturdays.
        slots: the rows in a day of 24 hours. It is static under `jit`.
        holiday: if given, true at the rows of the days that count as Sundays.
    """

    slot: Int[Array, " time"]
    day: Int[Array, " time"]
    slots: int = field(metadata=STATIC)
    holiday: Bool[Array, " time"] | None = None

    @classmethod
    def regular(cls, rows: int, slots: int, *, start: int | Int[Array, ""] = 0) -> "Calendar":
        """Return the calendar of a grid without clock changes.

        Args:
            rows: the table's length.
            slots: the rows in a day, such as 48 for half-hourly readings.
            start: the number of rows from midnight on a Monday to the first row. For days that follow
                those of a fit, count from the same Monday.

        Returns:
            The calendar.

        Raises:
            InputError: if `slots` is not a whole number from 1 up.
        """
        _check_slots(slots)
        day, slot = divmod(start + np.arange(rows, dtype=np.int32), slots)
        return cls(slot=slot, day=day, slots=slots)


def weekdays(calendar: Calendar, first: int | Int[Array, ""], count: int) -> Int[Array, " day"]:
    """Return the weekday, from 0 on Mondays, of `count` days from the `first`. Holidays are Sundays."""
    xp = namespace(calendar)
    weekday = (first + xp.arange(count)) % WEEK
    if calendar.holiday is None:
        return weekday
    rows = segment_sum(calendar.holiday, (calendar.day - first).clip(0, count), count + 1)
    return xp.where(rows[:count] > 0, SUNDAY, weekday)


def weekday_at(calendar: Calendar, rows: Int[Array, "*shape"]) -> Int[Array, "*shape"]:
    """Return the same at some rows."""
    weekday = take(calendar.day, rows) % WEEK
    if calendar.holiday is None:
        return weekday
    return namespace(weekday).where(take(calendar.holiday, rows), SUNDAY, weekday)


def most_days(calendar: Calendar) -> int:
    """Bound the days that a calendar touches, from its shape alone.

    A cadence that does not divide a day leaves some days a row short, and both ends may be partial days.
    """
    return len(calendar.day) // max(calendar.slots - 1, 1) + 3


def check_calendar(calendar: Calendar, rows: int) -> None:
    """Refuse a calendar that would put a table's rows at the wrong times."""
    if not isinstance(calendar, Calendar):
        raise InputError(f"The calendar must be a Calendar, not a {type(calendar).__name__}.")
    _check_slots(calendar.slots)
    for column in (calendar.slot, calendar.day):
        if not is_array(column) or column.ndim != 1 or column.dtype.kind not in "iu":
            raise InputError("The calendar's slot and day must be arrays of integers, with one for each row.")
        if len(column) != rows:
            raise InputError(f"The calendar has {len(column)} rows, but the values have {rows}.")
    if (holiday := calendar.holiday) is not None and not (
        is_array(holiday) and holiday.shape == (rows,) and holiday.dtype == bool
    ):
        raise InputError(
            "The calendar's holiday must be None, or an array of booleans with one for each row."
        )
    if is_traced(calendar.slot, calendar.day):
        return
    slot, day = np.asarray(calendar.slot), np.asarray(calendar.day)
    if slot.min() < 0 or slot.max() >= calendar.slots:
        raise InputError(
            f"The calendar's slots must run from 0 to {calendar.slots - 1}, not {slot.min()} to {slot.max()}."
        )
    # A clock that is put back at midnight returns to the day before.
    if int(day.min()) < int(day[0]) - 1 or int(day.max()) >= int(day[0]) + most_days(calendar):
        raise InputError("The calendar skips days: keep a row, outside the mask, for every missing time.")


def _check_slots(slots: int) -> None:
    if not isinstance(slots, Integral) or slots < 1:
        raise InputError(f"slots is the whole number of rows in a day, such as 48, not {slots!r}.")
