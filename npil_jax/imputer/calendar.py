"""Where each row of a table lies in its day and its week."""

import numpy as np
from jaxtyping import Int

from npil_jax.core.pytree import pytree, static
from npil_jax.imputer.backend import Array


@pytree
class Calendar:
    """The local day and time of day of each row of a regular grid.

    Attributes:
        slot: the row's place in its day, from 0 to `slots - 1`. A clock change may skip or repeat slots.
        day: the row's day, counted from any Monday, so that `day % 7` is 5 on Saturdays.
        slots: the rows in a day of 24 hours. It is static under `jit`.
    """

    slot: Int[Array, " time"]
    day: Int[Array, " time"]
    slots: int = static()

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
        """
        day, slot = divmod(start + np.arange(rows, dtype=np.int32), slots)
        return cls(slot=slot, day=day, slots=slots)


def most_days(calendar: Calendar) -> int:
    """Bound the days that a calendar touches, from its shape alone.

    A cadence that does not divide a day leaves some days a row short, and both ends may be partial days.
    """
    return len(calendar.day) // max(calendar.slots - 1, 1) + 3
