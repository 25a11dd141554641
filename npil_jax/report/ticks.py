"""Round values for an axis, few enough to fit a phone."""

import math
import re
from datetime import UTC

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.ticker import MaxNLocator

from npil_jax.report.markup import Tick

MAX_TICKS = 5
# A tick that is nearer the next than this share of the usual step is dropped.
_LEAST_ROOM = 0.6
# For ticks that differ in their year, month, day, hour, minute or second.
_FORMATS = ["%Y", "%b %Y", "%d %b", "%H:%M", "%H:%M", "%H:%M:%S"]
# The same, for a tick that begins the next larger unit: among hours, midnight shows its date.
_FIRST_FORMATS = ["%Y", "%b %Y", "%d %b", "%d %b", "%H:%M", "%H:%M:%S"]


def round_times(
    first: pd.Timestamp, last: pd.Timestamp, *, dates_only: bool = False
) -> dict[pd.Timestamp, str]:
    """Return round clock times from `first` to `last`, with their labels."""
    locator = dates.AutoDateLocator(UTC, minticks=2, maxticks=MAX_TICKS)
    locator.intervald[dates.MINUTELY] = locator.intervald[dates.SECONDLY] = [1, 2, 5, 10, 15, 30]
    # The locator would divide a span of less than two units into fractions of one.
    end = max(last, first + 2 * pd.Timedelta(1, "D" if dates_only else "s"))
    ticks = np.asarray(locator.tick_values(*(time.tz_localize(UTC).to_pydatetime() for time in (first, end))))
    # Days are counted afresh in each month, so the 31st would crowd the 1st.
    steps = np.diff(ticks, append=np.inf)
    ticks = ticks[steps > _LEAST_ROOM * np.median(steps[:-1])] if len(ticks) > 2 else ticks
    formatter = dates.ConciseDateFormatter(locator, UTC, _FORMATS, zero_formats=_FIRST_FORMATS, usetex=False)
    times = pd.DatetimeIndex(dates.num2date(ticks, UTC)).tz_localize(None).round("s")
    return {
        time: re.sub(r"^0(?=\d )", "", label)
        for time, label in zip(times, formatter.format_ticks(ticks), strict=True)
        if first <= time <= last
    }


def value_ticks(low: float, high: float) -> list[Tick]:
    """Return ticks for an axis with `high` at the top, in as many digits as tell them apart."""
    values = MaxNLocator(MAX_TICKS, steps=[1, 2, 5, 10]).tick_values(low, high)
    magnitude = math.log10(values[1] - values[0]) + 1e-6  # A step of 0.1 may have been rounded down.
    decimals = max(0, -math.floor(magnitude))
    style = f"z,.{decimals}f" if decimals <= 6 and max(-low, high) < 1e12 else "z.6g"
    return [
        Tick((high - value) / (high - low), format(value, style)) for value in values if low <= value <= high
    ]
