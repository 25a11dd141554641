"""Round values for an axis, few enough to fit a phone."""

import math

import pandas as pd
from matplotlib.ticker import MaxNLocator

from npil_jax.report.markup import Tick

MAX_TICKS = 5
_DAY = 86_400
# A step's length in seconds, its pandas frequency, and the format of its labels.
_STEPS = [
    *((count, f"{count}s", "%H:%M:%S") for count in (1, 2, 5, 10, 15, 30)),
    *((count * 60, f"{count}min", "%H:%M") for count in (1, 2, 5, 10, 15, 30, 60, 120, 180, 360, 720)),
    *((count * _DAY, f"{count}D", "%d %b") for count in (1, 2, 4, 7, 14)),
    *((count * 30 * _DAY, f"{count}MS", "%b %Y") for count in (1, 2, 3, 6)),
    *((count * 365 * _DAY, f"{count}YS", "%Y") for count in (1, 2, 5, 10, 20, 50, 200)),
]


def round_times(
    first: pd.Timestamp, last: pd.Timestamp, *, dates_only: bool = False
) -> dict[pd.Timestamp, str]:
    """Return round clock times from `first` to `last`, with their labels."""
    shortest = max((last - first).total_seconds() / MAX_TICKS, _DAY * dates_only)
    seconds, frequency, style = next(step for step in _STEPS if step[0] >= shortest)
    if seconds < _DAY:
        start = first.ceil(frequency)
    else:
        start = first.ceil("D") if seconds < 30 * _DAY else first.normalize().replace(month=1, day=1)
    times = [time for time in pd.date_range(start, last, freq=frequency) if time >= first]
    return {time: _label(time, style) for time in times}


def _label(time: pd.Timestamp, style: str) -> str:
    if style == "%d %b" or (style == "%H:%M" and time == time.normalize()):
        return f"{time.day} {time:%b}"
    return time.strftime(style)


def value_ticks(low: float, high: float) -> list[Tick]:
    """Return ticks for an axis with `high` at the top, in as many digits as tell them apart."""
    values = MaxNLocator(MAX_TICKS, steps=[1, 2, 5, 10]).tick_values(low, high)
    decimals = max(0, -math.floor(math.log10(values[1] - values[0]) + 1e-6))
    style = f"z,.{decimals}f" if decimals <= 6 and max(-low, high) < 1e12 else "z.6g"
    return [
        Tick((high - value) / (high - low), format(value, style)) for value in values if low <= value <= high
    ]
