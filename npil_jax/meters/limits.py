"""Limits that a user states: a range of valid readings, and a whole period."""

from collections.abc import Hashable, Mapping
from datetime import date, tzinfo
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from npil_jax.errors import InputError
from npil_jax.meters.cadence import ONE_DAY
from npil_jax.meters.grid import check_size
from npil_jax.meters.periods import in_zone, interval_starts, steps_from
from npil_jax.meters.runs import RowMask, RowValues
from npil_jax.wording import flag

# "0:25", "0:", (0, 25) or (0, None). Both limits are valid readings themselves.
Range: TypeAlias = str | tuple[float | None, float | None]
Valid: TypeAlias = Range | Mapping[Hashable, Range]
Bounds = tuple[float, float]


def parse_valid(valid: Valid | None) -> dict[Hashable, Bounds]:
    """Return the option `valid` as the lowest and highest reading for each name or pattern."""
    if valid is None:
        return {}
    return {
        name: _bounds(each) for name, each in (valid if isinstance(valid, Mapping) else {"*": valid}).items()
    }


def _bounds(given: Any) -> Bounds:
    limits = [text.strip() or None for text in given.split(":")] if isinstance(given, str) else given
    try:
        low, high = limits
        if all(isinstance(each, Real | str | None) for each in (low, high)):
            bounds = -np.inf if low is None else float(low), np.inf if high is None else float(high)
            if bounds[0] <= bounds[1]:
                return bounds
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"{flag('valid')} takes the lowest and the highest valid reading, such as 0:25, or 0: for no upper "
        f"limit: not {given!r}."
    )


def outside(values: RowValues, bounds: Bounds) -> RowMask:
    """Mark the readings that are not valid."""
    # A limit such as 0.1 equals a float32 reading only as a float32.
    with np.errstate(over="ignore"):
        low, high = np.array(bounds, values.dtype)
    return (values < low) | (values > high)


def bound_in(bound: str | date, zone: tzinfo | None) -> pd.Timestamp:
    """Return a `start` or `end` for times in `zone`. It is a local time, unless both have a zone."""
    time = pd.Timestamp(bound)
    return in_zone(time.tz_localize(None), zone) if time.tz is None or zone is None else time


def rows_lacking(
    frame: pd.DataFrame, cadence: pd.Timedelta, start: pd.Timestamp | None, end: pd.Timestamp | None
) -> tuple[int, int]:
    """Count the rows before and after a table whose time would begin from `start` on, and before `end`.

    These are local times, unless they and the table have a zone. `attrs` says what the "stamps" mark.
    """
    first, last = interval_starts(frame.index, cadence, frame.attrs.get("stamps", "start"))[[0, -1]]

    def between(row: pd.Timestamp, bound: pd.Timestamp) -> pd.Timedelta:
        bound = bound_in(bound, row.tz)
        if row.tz is None or cadence % ONE_DAY:
            return bound - row
        return bound.tz_convert(row.tz).tz_localize(None) - row.tz_localize(None)

    before = 0 if start is None else -between(first, start) // cadence
    after = 0 if end is None else -(-between(last, end) // cadence) - 1
    return max(before, 0), max(after, 0)


def pad(frame: pd.DataFrame, cadence: pd.Timedelta, before: int, after: int) -> pd.DataFrame:
    """Return the table with so many rows of gaps at either end, and say so in its `attrs`."""
    index = frame.index
    check_size(before + len(index) + after, frame.shape[1], cadence.value)
    earlier, later = steps_from(index[0], -cadence, before)[::-1], steps_from(index[-1], cadence, after)
    frame = frame.reindex(earlier.append([index, later]).rename(index.name))
    frame.attrs["padded"] = True
    return frame
