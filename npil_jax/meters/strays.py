"""Sort a table's rows by time, and find those whose stamp lies far from all others."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from npil_jax.errors import InputError
from npil_jax.meters.cadence import DAY
from npil_jax.meters.runs import Positions

# A pause of up to a month is an outage, however short the record.
_LONGEST_OUTAGE_DAYS = 30
# A longer pause cuts a few rows off if it is this many times the record, or over a year and over the record.
_DWARFING = 10
# A logger counts from 1970 until its clock is set, so a pause of decades may cut off a third of the rows.
_UNSET_CLOCK_DAYS = 20 * 365


def rows_in_order(index: pd.DatetimeIndex) -> tuple[Positions | slice, Positions]:
    """Return the positions of the rows in time order, and of those whose stamp is absent or stray."""
    steps, per_day = np.diff(index.asi8), DAY / pd.Timedelta(1, index.unit).value
    is_sorted = not index.hasnans and steps.min(initial=0) >= 0
    if is_sorted and steps.max(initial=0) <= _LONGEST_OUTAGE_DAYS * per_day:
        return slice(None), steps[:0]
    order = np.argsort(index.asi8, kind="stable")
    undated = int(index.isna().sum())  # NaT sorts first.
    if undated == len(order):
        raise InputError("No row of the table has a time.")
    first, last = (undated + end for end in _main_stretch(index.asi8[order[undated:]] / per_day))
    return order[first:last], np.concatenate([order[:first], order[last:]])


def _main_stretch(days: Float[np.ndarray, " row"]) -> tuple[int, int]:
    """Return where the record proper starts and stops among sorted times, which are in days."""
    count = len(days)
    if count < 3:
        return 0, count
    # One row in a hundred, or in a short table one in ten, up to five.
    few = max(1, count // 100, min(5, count // 10))
    span, pauses = days[-few - 1] - days[few], np.diff(days)
    too_long = min(max(_DWARFING * span, _LONGEST_OUTAGE_DAYS), max(span, 365), _UNSET_CLOCK_DAYS)
    breaks = np.flatnonzero(pauses > too_long) + 1
    most = np.where(pauses[breaks - 1] > _UNSET_CLOCK_DAYS, count // 3, few if count > 3 else 0)
    return int(breaks[breaks <= most].max(initial=0)), int(breaks[count - breaks <= most].min(initial=count))
