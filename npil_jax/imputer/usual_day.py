"""Stage 1: what a channel usually does at this time of day, judged from the other days alone.

Because a day never informs its own estimate, later stages can train on any reading without refitting.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from npil_jax.imputer.backend import Array, decay, divide, namespace, segment_sum, solve_nonnegative
from npil_jax.imputer.calendar import SATURDAY, WEEK, Calendar, most_days, weekdays

# Habits are no sharper than five minutes.
MAX_BINS = 288
# The standard deviations of the Gaussians that smooth an average along the clock.
SMOOTHING_MINUTES = (90, 25, 6)
# How quickly another day stops saying anything about this one.
SEASON_DAYS, NEARBY_DAYS = 30, 2
# An average leans on that of the next broader smoothing as if it had been seen on this many days.
BROADER_CLOCK_DAYS = 0.05
# An average over like days leans on that over all days by the first number of days if days repeat exactly,
# and up to the second if they are mostly noise: then one Sunday says little about a Saturday.
LEAST_SHRINKAGE, MOST_SHRINKAGE = 0.05, 3.0
# How noisy the days are is first judged with this value.
TRIAL_SHRINKAGE = 0.3
# A few weeks cannot tell such similar averages apart, so their weights lean towards being equal, as if
# that had been seen for this many hours.
EQUAL_WEIGHTS_HOURS = 3.0
# A day dominates a channel's variation by as much as it holds beyond this many times the other days' mean.
DOMINANT_DAY = 4
# Every time of day counts as having this share of the mean's gaps and readings, so that none has odds of 0.
EXPOSURE_PRIOR = 0.05

Days = Float[Array, "day bin"]
# Weighted sums of readings, and then their counts.
Totals = Float[Array, "2 kernel day bin"]


class Binned(NamedTuple):
    """Counts of readings, and sums of them and of their squares, in units of a bin's usual count."""

    counts: Days
    sums: Days
    squares: Days


class Habit(NamedTuple):
    """What is learned of one channel's days.

    Attributes:
        blend: the weight of each average.
        shrinkage: how many days' weight an average over like days gives to that over all days.
        week: the days, folded into one week from Monday in which the latest count most.
        moments: the mean of all days' readings at each time of day, and of their squares.
    """

    blend: Float[Array, " average"]
    shrinkage: Float[Array, ""]
    week: Binned
    moments: Float[Array, "2 bin"]


class Usual(NamedTuple):
    """Each row's usual value, and the part of it that is owed to the nearest days."""

    values: Float[Array, " time"]
    recent: Days


class Grid(NamedTuple):
    """Days cut into bins. A week comes before the table, to hold what is remembered of earlier days.

    Attributes:
        bin: the bin that each row falls in, counted through all days.
        neighbour, neighbour_weight: the next nearest bin, and its weight when bins are interpolated.
        clock: each row's time of day, from 0 to 1.
        day_kernels: how much each day says about each other day, under four ideas of likeness.
        clock_kernels: how much the bins of three days in a row say about those of the middle one, from the
            broadest smoothing to the sharpest.
    """

    weekday: Int[Array, " day"]
    bin: Int[Array, " time"]
    neighbour: Int[Array, " time"]
    neighbour_weight: Float[Array, " time"]
    clock: Float[Array, " time"]
    day_kernels: Float[Array, "kernel day day"]
    clock_kernels: Float[Array, "width 3*bin bin"]


def make_grid(calendar: Calendar) -> Grid:
    """Work out what all channels of a table share."""
    xp, bins = namespace(calendar), min(calendar.slots, MAX_BINS)
    day = xp.arange(WEEK + most_days(calendar))
    weekday = weekdays(calendar, calendar.day[0] - WEEK, len(day))
    apart, weekend = abs(day[:, None] - day), weekday >= SATURDAY
    season, nearby = (decay(apart / days) * (apart > 0) for days in (SEASON_DAYS, NEARBY_DAYS))
    kernels = [season, season * (weekend[:, None] == weekend), season * (weekday[:, None] == weekday), nearby]

    centre = (np.arange(calendar.slots) + 0.5) * bins / calendar.slots
    own, offset = centre.astype(int), centre % 1 - 0.5
    midnight = (calendar.day - calendar.day[0] + WEEK) * bins
    own, other, neighbour_weight = (
        xp.take(xp.asarray(table), calendar.slot)
        for table in (own, (own + np.sign(offset).astype(int)) % bins, abs(offset).astype(np.float32))
    )
    clock = calendar.slot.astype(np.float32) / calendar.slots
    return Grid(
        weekday,
        midnight + own,
        midnight + other,
        neighbour_weight,
        clock,
        xp.stack(kernels),
        _clock_kernels(bins),
    )


@cache
def _clock_kernels(bins: int) -> Float[np.ndarray, "width 3*bin bin"]:
    minutes = (np.arange(-bins, 2 * bins)[:, None] - np.arange(bins)) * (24 * 60 / bins)
    kernels = decay(0.5 * (minutes / np.reshape(SMOOTHING_MINUTES, (-1, 1, 1))) ** 2)
    return kernels / kernels.sum(axis=1, keepdims=True)


def _three_days(tables: tuple[Days, ...]) -> Float[Array, "table day 3*bin"]:
    """Put each day between its neighbours, so that smoothing goes on through midnight."""
    xp = namespace(tables[0])
    stacked = xp.stack(tables)
    padded = xp.concatenate([stacked[:, :1], stacked, stacked[:, -1:]], axis=1)
    return xp.concatenate([padded[:, :-2], stacked, padded[:, 2:]], axis=2)


def _sum_by_bin(values: Float[Array, " time"], bins: Int[Array, " time"], count: int) -> Float[Array, " bin"]:
    return segment_sum(values, bins, count).astype(np.float32)


def to_bins(values: Float[Array, " time"], mask: Bool[Array, " time"], grid: Grid) -> Binned:
    """Bin values that are 0 outside the mask."""
    shape = len(grid.weekday), grid.clock_kernels.shape[-1]
    totals = [_sum_by_bin(each, grid.bin, shape[0] * shape[1]) for each in (mask, values, values**2)]
    per_reading = divide((totals[0] > 0).sum(), totals[0].sum())
    return Binned(*(per_reading * total.reshape(shape) for total in totals))


def fit_habit(binned: Binned, grid: Grid) -> tuple[Habit, Usual]:
    """Learn which averages best predict a day left out. Also return the usual value of each row."""
    xp, means, others = namespace(binned), divide(binned.sums, binned.counts), _other_days(binned, grid)
    misses = (binned.counts * (_averages(others, TRIAL_SHRINKAGE) - means) ** 2).sum(axis=(1, 2))
    noise = divide(misses.min(), (binned.sums * means).sum()).clip(0, 1)
    shrinkage = LEAST_SHRINKAGE + (MOST_SHRINKAGE - LEAST_SHRINKAGE) * noise**2
    averages = _averages(others, shrinkage)
    blend = _fit_blend(averages, binned)
    age = xp.arange(len(grid.weekday))[::-1]
    folding = (grid.weekday == xp.arange(WEEK)[:, None]) * decay(age / SEASON_DAYS)
    counts, sums, squares = (table.sum(axis=0) for table in binned)
    # A time of day without readings takes after the whole standardised channel.
    moments = xp.stack([sums, squares + BROADER_CLOCK_DAYS]) / (counts + BROADER_CLOCK_DAYS)
    habit = Habit(blend, shrinkage, Binned(*(folding @ table for table in binned)), moments)
    return habit, _apply_blend(blend, averages, grid)


def recall(habit: Habit, binned: Binned, weight: Float[Array, ""], grid: Grid) -> Binned:
    """Put the remembered week before the table."""
    xp, pairs = namespace(binned), zip(habit.week, binned, strict=True)
    return Binned(*(xp.concatenate([weight * old[grid.weekday[:WEEK]], new[WEEK:]]) for old, new in pairs))


def usual_values(habit: Habit, binned: Binned, grid: Grid) -> Usual:
    """Apply a habit to a table's days."""
    return _apply_blend(habit.blend, _averages(_other_days(binned, grid), habit.shrinkage), grid)


def _apply_blend(
    blend: Float[Array, " average"], averages: Float[Array, "average day bin"], grid: Grid
) -> Usual:
    xp, kernels = namespace(averages), len(grid.day_kernels)
    # For each smoothing, the first average is over all days, and the last over the nearest.
    all_days, nearest_days = slice(0, None, kernels), slice(kernels - 1, None, kernels)
    recent = xp.tensordot(blend[nearest_days], averages[nearest_days] - averages[all_days], 1)
    return Usual(to_rows(xp.tensordot(blend, averages, 1), grid), recent)


def spread(binned: Binned, grid: Grid) -> Float[Array, " time"]:
    """Return how much the other days vary at each time, as a multiple of the usual amount."""
    days, clock = grid.day_kernels.sum(axis=0), grid.clock_kernels[1:].mean(axis=0)
    counts, sums, squares = days @ (_three_days(binned) @ clock)
    scatter = abs(squares - sums**2 / (counts + 1e-6))
    # One imagined day of the usual variance steadies the hours that have few readings.
    variance = (scatter / (divide(scatter.sum(), counts.sum()) + 1e-9) + 1) / (counts + 1)
    return to_rows(namespace(binned).sqrt(variance), grid)


def exposure(mask: Bool[Array, " time"], grid: Grid) -> Float[Array, " time"]:
    """Return the missing cells for each reading at each row's time of day, as a multiple of their mean."""
    clock = grid.clock_kernels[1].reshape(3, -1, grid.clock_kernels.shape[-1]).sum(axis=0)
    bins = grid.bin % len(clock)
    lost, read = (_sum_by_bin(each, bins, len(clock)) @ clock for each in (~mask, mask))
    odds = divide(lost + EXPOSURE_PRIOR * lost.mean() + 1e-3, read + EXPOSURE_PRIOR * read.mean())
    return (odds * divide(read.sum(), odds @ read)).take(bins)


def moments_at_rows(moments: Float[Array, "*batch bin"], grid: Grid) -> Float[Array, "*batch time"]:
    """Read a habit's moments at each row's time of day."""
    return namespace(moments, grid).take(moments, grid.bin % moments.shape[-1], axis=-1)


def to_rows(table: Days, grid: Grid) -> Float[Array, " time"]:
    """Interpolate between bins at each row."""
    own = table.take(grid.bin)
    return own + grid.neighbour_weight * (table.take(grid.neighbour) - own)


def _other_days(binned: Binned, grid: Grid) -> list[Totals]:
    """Add up the other days under each day kernel, for each clock kernel."""
    tables = _three_days((binned.sums, binned.counts))
    return [grid.day_kernels @ (tables @ clock)[:, None] for clock in grid.clock_kernels]


def _averages(others: list[Totals], shrinkage: float | Float[Array, ""]) -> Float[Array, "average day bin"]:
    """Average the other days under each pair of kernels."""
    broader, found = 0.0, []
    for sums, counts in others:
        broader = (sums[0] + BROADER_CLOCK_DAYS * broader) / (counts[0] + BROADER_CLOCK_DAYS)
        found.append((sums + shrinkage * broader) / (counts + shrinkage))
    return namespace(others).concatenate(found)


def _fit_blend(averages: Float[Array, "average day bin"], binned: Binned) -> Float[Array, " average"]:
    """Solve a ridge regression of the bins on the averages."""
    xp, (counts, sums, _), size = namespace(binned), binned, len(averages)
    design, by_day = averages.reshape(size, -1), divide(sums**2, counts).sum(axis=1)
    penalty = EQUAL_WEIGHTS_HOURS * sums.shape[1] / 24 * divide(by_day.sum(), counts.sum()) + 1e-6
    # Lean harder if one day holds much of the variation: three uses of a dryer prove little, and one use
    # is no habit at all.
    mean_day = divide(by_day.sum() - by_day.max(), counts.any(axis=1).sum() - 1)
    excess = xp.maximum(by_day.max() - DOMINANT_DAY * mean_day, 0)
    penalty, expected = penalty + 2 * excess, (1 - divide(excess, by_day.sum())) / size
    gram = (design * counts.ravel()) @ design.T / penalty + xp.eye(size, dtype=np.float32)
    return solve_nonnegative(gram, design @ sums.ravel() / penalty + expected)
