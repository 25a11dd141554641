"""Draw a filled gap with its band and one draw, between the readings around it."""

from collections.abc import Hashable
from xml.etree.ElementTree import Element

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from npil_jax.meters.runs import RowValues, runs
from npil_jax.recovery.result import Recovery
from npil_jax.report.markup import Tick, axes, tag
from npil_jax.report.ticks import round_times, value_ticks

MAX_FILLS = 8
# One outage often strikes every channel, and should not crowd out the others.
MAX_CHANNELS_PER_OUTAGE = 3
MAX_POINTS = 500  # About one for each pixel of a picture's width.
MIN_CONTEXT = 20  # The steps shown on each side of even the shortest gap.
SIZE = 1000  # The picture's width and height in its own coordinates.
_MARGIN = 0.05  # The share of the values' range that is left free above and below them.

Points = Float[np.ndarray, " point"]


def longest_fills(gaps: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of `Recovery.gaps` to draw, longest first."""
    filled = gaps[gaps["filled"]].sort_values(["length", "start"], ascending=[False, True], kind="stable")
    return filled.groupby(["start", "end"]).head(MAX_CHANNELS_PER_OUTAGE).head(MAX_FILLS)


def plot(
    recovery: Recovery, drawn: pd.DataFrame, channel: Hashable, start: pd.Timestamp, end: pd.Timestamp
) -> Element:
    """Draw a channel's gap from `start` to `end`, with half its length of readings on each side."""
    index = recovery.frame.index
    first, last = index.searchsorted(start), index.searchsorted(end)
    context = max(MIN_CONTEXT, (last - first) // 2)
    rows = slice(max(0, first - context), min(len(index), last + 1 + context))
    values, lower, upper, estimated, drawn_values = (
        table[channel].to_numpy()[rows]
        for table in (recovery.frame, recovery.lower, recovery.upper, recovery.estimated, drawn)
    )
    # Each point stands for the steps from its start to the next, and lies at their middle, from 0 to 1.
    count = len(values)
    starts = np.linspace(0, count, min(count, MAX_POINTS), endpoint=False).astype(int)
    ends = np.append(starts[1:], count) - 1
    middles = (starts + ends) / 2 / (count - 1)

    # Where a point stands for many steps, readings and the draw keep their extremes.
    extremes = _extremes(values, ~estimated, starts)
    # Where every step has its own point, the fill is joined to the readings on either side.
    shown = _with_neighbours(estimated) & ~np.isnan(values) if count == len(starts) else estimated
    line, floor, ceiling = (_means(series, shown, starts) for series in (values, lower, upper))
    drawn_extremes = _extremes(drawn_values, shown, starts)
    low, high = _limits(np.concatenate([extremes, drawn_extremes, floor, ceiling]))

    def path(x: Points, y: Points, stretches: list[np.ndarray], style: str) -> Element:
        across, down = x * SIZE, (high - y) / (high - low) * SIZE
        points = np.array([f"{left:.1f},{top:.0f}" for left, top in zip(across, down, strict=True)])
        # The closing h0 makes a lone point visible.
        return tag("path", d="".join(f"M{' '.join(points[run])}h0" for run in stretches), class_=style)

    # The band's outline runs out along its floor, and back along its ceiling.
    outlines = [np.concatenate([run, run[::-1] + len(starts)]) for run in _runs(line)]
    left, right = (np.array([first - 0.5, last + 0.5]) - rows.start).clip(0, count - 1) / (count - 1) * SIZE
    y_ticks = value_ticks(low, high)
    picture = tag(
        "svg",
        tag("rect", x=f"{left:.1f}", width=f"{right - left:.1f}", height=str(SIZE), class_="gap"),
        tag("path", d="".join(f"M0,{tick.place * SIZE:.0f}H{SIZE}" for tick in y_ticks), class_="grid"),
        path(np.tile(middles, 2), np.concatenate([floor, ceiling]), outlines, "band"),
        path(np.repeat(middles, 2), drawn_extremes, _runs(drawn_extremes), "drawn"),
        path(np.repeat(middles, 2), extremes, _runs(extremes), "measured"),
        path(middles, line, _runs(line), "estimate"),
        viewBox=f"0 0 {SIZE} {SIZE}",
        preserveAspectRatio="none",
        role="img",
        aria_label="The estimate, its interval and one draw, between the measured readings",
    )
    return axes(picture, _time_ticks(index[rows]), y_ticks)


def _with_neighbours(mask: Bool[np.ndarray, " time"]) -> Bool[np.ndarray, " time"]:
    return mask | np.append(mask[1:], False) | np.append(False, mask[:-1])


def _extremes(series: RowValues, shown: Bool[np.ndarray, " time"], starts: np.ndarray) -> Points:
    """Return each point's lowest value and then its highest."""
    series = np.where(shown, series, np.nan)
    return np.column_stack([np.fmin.reduceat(series, starts), np.fmax.reduceat(series, starts)]).ravel()


def _means(series: RowValues, shown: Bool[np.ndarray, " time"], starts: np.ndarray) -> Points:
    counts = np.add.reduceat(shown, starts, dtype=float)
    return np.add.reduceat(np.where(shown, series, 0), starts, dtype=float) / np.where(counts, counts, np.nan)


def _limits(values: Points) -> tuple[float, float]:
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    is_flat = high - low <= 1e-12 * abs(high)
    margin = (_MARGIN * abs(high) or 1) if is_flat else _MARGIN * (high - low)
    return low - margin, high + margin


def _runs(values: Points) -> list[np.ndarray]:
    """Return the positions in each unbroken stretch of values."""
    return [np.arange(start, stop) for start, stop in zip(*runs(~np.isnan(values)), strict=True)]


def _time_ticks(index: pd.DatetimeIndex) -> list[Tick]:
    first, last = index[0], index[-1]
    ticks = []
    for clock, label in round_times(first.tz_localize(None), last.tz_localize(None)).items():
        time = clock.tz_localize(index.tz, ambiguous=True, nonexistent="NaT")
        if first <= time <= last:
            ticks.append(Tick((time - first) / (last - first), label))
    return ticks
