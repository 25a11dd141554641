"""Recognise solar power that is blank at night, and find each day's dawn and dusk from its readings.

Nothing here needs the clock, the place or the season.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from npil_jax.meters import lexicon
from npil_jax.meters.channels import SAMPLE, Column, thin
from npil_jax.meters.runs import Positions, RowMask, RowValues, mask_of, runs

# The day is examined in at most this many parts.
SLOTS = 48
# Dawn and dusk are the median over this many days, which rides out a few outages and follows the season.
SEASON_DAYS = 9
# With fewer rows in a day, or in its daylight, no arch can be seen.
MIN_DAY_ROWS, MIN_LIT_ROWS = 12, 5
# Power below this share of the peak is nothing, and so is a slot that has power this seldom.
NOTHING = 0.05
# The same, where the name says solar and nothing else is asked of the day's shape.
NOTHING_IF_NAMED = 0.03
# A day's course is taken at 13 points from dawn to dusk, of which these lie around midday.
POINTS, MIDDAY = 13, slice(5, 8)
# An arch is above this share of its peak around midday, and below it next to dawn and dusk.
SHOULDER = 0.4
# A clear day climbs like a sine, so by about pi times its peak in a day's length, and at times a bit faster.
STEEPEST = 3.5
# Dawn and dusk have less than this share of the power two points further in.
CLIMBING = 0.7
# A dull day may begin so many hours late and end as early, if with under this share of the midday power.
DULL_HOURS, FAINT = 2, 0.1
# A channel runs every day if, at some hour, it has power in this share of its readings.
EVERY_DAY = 0.9
# This many days make a habit. Where only a dawn or a dusk was seen, daylight may last this share of the day.
HABIT, LONGEST_DAY = 3, 0.75


class LitDays(NamedTuple):
    """The days that have any power: the row at which each begins, and its first and last row with power."""

    midnight: Positions
    first: Positions
    last: Positions


def solar_nights(column: Column) -> RowMask:
    """Mark the blanks between dusk and dawn.

    An outage stays one gap from its first daylight to its last. So does all before the first day with power
    and after the last.
    """
    values, per_day, blank = column.values, column.per_day, ~column.present
    if (night := _middle_of_night(values, per_day, only_blank=False)) is None:
        return np.zeros_like(blank)
    midnights, days = _lit_days(column, night)
    midnights = midnights[(midnights >= days.midnight[0]) & (midnights <= days.midnight[-1])]
    midday = np.fmax.reduceat(values, days.first).mean()
    step, leeway = 1 / np.median(days.last + 1 - days.first), DULL_HOURS / 24 * per_day

    def edge(own: Positions, inwards: int) -> Positions | None:
        # Shade may cut every day short, but a day or two that end in full sun show only an outage.
        limit = 2 * np.median(values[own]) if len(own) >= HABIT else (NOTHING + STEEPEST * step) * midday
        is_faint = values[own] < max(FAINT * midday, limit)
        return _usual_edge(own[is_faint], days.midnight[is_faint], midnights, inwards * leeway)

    dawn, dusk, longest = edge(days.first, 1), edge(days.last, -1), round(LONGEST_DAY * per_day)
    if dawn is None:
        if dusk is None:
            return np.zeros_like(blank)
        dawn = dusk - longest
    dusk = dawn + longest if dusk is None else dusk
    starts = np.append(dusk[0] + 1 - round(per_day), dusk + 1).clip(0, len(values))
    stops = np.append(dawn, dawn[-1] + round(per_day)).clip(starts, len(values))
    # Where the record goes on for a day or more without the channel, its end stays plain to see.
    if days.first[0] >= per_day:
        stops[0] = starts[0]
    if len(values) - days.last[-1] > per_day:
        stops[-1] = starts[-1]
    starts, stops = runs(mask_of(starts, stops, len(values)) & blank)
    around = np.stack(runs(blank))
    before, after = around[:, np.searchsorted(around[0], starts, "right") - 1] - [starts, stops]
    in_outage = (before < 0) & (after > 0) & (after - before > leeway)
    return mask_of(starts[~in_outage], stops[~in_outage], len(values))


def dark_hours(values: RowValues, index: pd.DatetimeIndex, *, days: int = 7, fewest: int = 3) -> Positions:
    """Return the hours deep in the night, if a channel that runs every day has always been 0 then."""
    rows = thin(np.flatnonzero(~np.isnan(values)))
    times = index[rows]
    lit, read = (np.bincount(times.hour, weights, 24) for weights in (values[rows] != 0, None))
    dark = (lit == 0) & (read >= days * max(read.sum() / 24 / times.normalize().nunique(), 1))
    deep = np.flatnonzero(dark & np.roll(dark, 1) & np.roll(dark, -1))
    return deep if len(deep) >= fewest and (lit > EVERY_DAY * read).any() else deep[:0]


def _lit_days(column: Column, night: float) -> tuple[Positions, LitDays]:
    """Return the row amid each night, of which the first lies at `night`, and the days that have power."""
    midnights = np.round(night + column.per_day * np.arange(-1, len(column.values) / column.per_day + 1))
    midnights, lit = midnights.astype(int), np.flatnonzero(column.values > 0)
    edges = np.searchsorted(lit, midnights)
    has_power = np.diff(edges) > 0
    first, last = lit[edges[:-1][has_power]], lit[edges[1:][has_power] - 1]
    return midnights, LitDays(midnights[:-1][has_power], first, last)


def _usual_edge(seen: Positions, days: Positions, midnights: Positions, leeway: float) -> Positions | None:
    """Return the row of dawn or dusk after each of the `midnights`, from those `seen` on some `days`.

    That is the season's usual time, or the day's own if it is up to `leeway` rows later (earlier if < 0).
    """
    if not len(seen):
        return None
    offsets = (seen - days).astype(float)
    usual = pd.Series(offsets).rolling(SEASON_DAYS, center=True, min_periods=1).median()
    edges, at = np.round(np.interp(midnights, days, usual)), np.searchsorted(midnights, days)
    delay = (offsets - edges[at]) / leeway
    is_dull = (delay > 0) & (delay <= 1)
    edges[at[is_dull]] = offsets[is_dull]
    return midnights + edges.astype(int)


def _middle_of_night(values: RowValues, per_day: float, *, only_blank: bool) -> float | None:
    """Return the row, within the first day, amid the hours that never have power, and perhaps no readings."""
    slots = int(np.clip(per_day, 1, SLOTS))
    rows = np.arange(0, len(values), max(1, min(len(values) // SAMPLE, int(per_day / slots))))
    slot, readings = (rows % per_day * slots / per_day).astype(int), values[rows]
    lit, read = (np.bincount(slot[chosen], minlength=slots) for chosen in (readings > 0, ~np.isnan(readings)))
    dark = (lit <= NOTHING * lit.max()) & ((read < 0.5 * read.max()) | (not only_blank))
    if not dark.any() or not lit.any():
        return None
    starts, stops = runs(np.tile(dark, 2))
    longest = (stops - starts).argmax()
    return float((starts[longest] + stops[longest] - 1) / 2 % slots * per_day / slots)


def is_solar(column: Column) -> bool:
    """Whether nights are blank, and days climb from almost nothing and fade to that again."""
    values, per_day = column.values, column.per_day
    if per_day < MIN_DAY_ROWS or (night := _middle_of_night(values, per_day, only_blank=True)) is None:
        return False
    _, days = _lit_days(column, night)
    lengths = days.last + 1 - days.first
    full = (lengths >= max(MIN_LIT_ROWS, per_day / 8)) & (days.first > 0) & (days.last < len(values) - 1)
    if full.sum() < 0.5 * len(lengths):
        return False
    first, lengths = days.first[full], lengths[full]
    course = values[first[:, None] + np.round(np.linspace(0, 1, POINTS) * (lengths[:, None] - 1)).astype(int)]
    if np.isnan(course).all(axis=0).any():
        return False
    mean = np.nanmean(course, axis=0)  # The mean over days smooths out the clouds.
    peak, step = mean.max(), 1 / np.median(lengths)
    ends = np.median(course[:, [0, -1]], axis=0)
    # Clouds and shade can spoil the arch, so where the name says solar, fading at one end is enough.
    if lexicon.SOLAR.search(str(column.name)) and ends.min() < (NOTHING_IF_NAMED + step) * peak:
        return True
    # The first row with power may hold a whole step of the climb. One step further out there must be nothing.
    inner = np.fmax(values[np.column_stack([first + 1, first + lengths - 2])], course[:, [0, -1]])
    beyond = 2 * ends - np.median(inner, axis=0)
    fades = (ends < (NOTHING + STEEPEST * step) * peak).all() and (beyond < (NOTHING + step / 2) * peak).all()
    # A home is busiest in the morning and the evening, and a machine is at full power at once.
    is_arch = mean[MIDDAY].min() > SHOULDER * peak and mean[[1, -2]].mean() < (SHOULDER + 2 * step) * peak
    return bool(fades and is_arch and (ends < CLIMBING * mean[[2, -3]]).all())
