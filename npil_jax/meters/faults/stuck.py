"""Readings that stay exactly the same while the load cannot have."""

import numpy as np

from npil_jax.meters.channels import MIN_READINGS, Column, thin
from npil_jax.meters.runs import RowMask, RowValues, mask_of, rows_of, runs

# A channel that hardly changes in more than this share of its steps may rest for any length of time.
MOST_STILL = 0.6
# A level that is held for long this many times is a setting, like a heater's on a timer.
HABIT = 3
# The quantiles of a channel's readings that bound its idle level, its base load and its full load.
IDLE_LOAD, BASE_LOAD, FULL_LOAD = 0.02, 0.05, 0.99
# The quantile of a channel's changes that is taken for its last digit.
LAST_DIGIT = 0.002
# Readings within this share of a level are near it.
NEAR = 0.1


def stuck_values(
    column: Column, *, hours: float = 6, patient_hours: float = 16, min_rows: int = 6, chance: float = 1e-6
) -> RowMask:
    """Mark the repeats of a reading that stays exactly the same, in a channel that otherwise keeps moving.

    Zero, the channel's idle level and a level that it often holds are not stuck.

    Args:
        column: The channel, which is no register.
        hours: The shortest time that counts.
        patient_hours: The same at its base load or its full load, which may well hold for a night.
        min_rows: The fewest repeats that count.
        chance: How unlikely the run must be, given how often readings of its size repeat.
    """
    values, found = column.values, np.zeros(len(column.values), bool)
    known = ~np.isnan(values)
    readings = values[known]
    repeats = readings[1:] == readings[:-1]
    needed = max(min_rows, hours / 24 * column.per_day)
    if np.count_nonzero(repeats) < needed:
        return found
    starts, stops = runs(repeats)
    long = (stops - starts >= needed) & (readings[starts] != 0)
    starts, stops = starts[long], stops[long]
    if not len(starts):
        return found
    elsewhere = thin(np.flatnonzero(~mask_of(starts, stops, len(repeats))))
    others, changes = readings[elsewhere], np.abs(readings[elsewhere + 1] - readings[elsewhere])
    if np.count_nonzero(changes) < MIN_READINGS:
        return found

    level, rows = readings[starts], stops - starts
    rate = _stillness(others, changes, level)
    _, which, times_held = np.unique(level, return_inverse=True, return_counts=True)
    stuck = (rate < MOST_STILL) & (rate**rows < chance) & (times_held[which] < HABIT)
    if not column.is_state:
        idle, base, full = np.quantile(np.abs(others), [IDLE_LOAD, BASE_LOAD, FULL_LOAD])
        is_between = (np.abs(level) > base) & (np.abs(level) < full)
        stuck &= (np.abs(level) > idle) & (is_between | (rows >= patient_hours / 24 * column.per_day))
    reach = max(MIN_READINGS, int(column.per_day))
    for at in np.flatnonzero(stuck):
        # A meter's resolution and its load's habits change over the years, so the days around count too.
        sides = readings[max(starts[at] - reach, 0) : starts[at] + 1], readings[stops[at] + 1 :][:reach]
        near = np.concatenate([side[:-1] for side in sides])
        near_changes = np.concatenate([np.abs(np.diff(side)) for side in sides])
        if np.count_nonzero(near) >= MIN_READINGS and near_changes.any():
            (rate,) = _stillness(near, near_changes, level[at : at + 1])
            stuck[at] = rate < MOST_STILL and rate ** rows[at] < chance
    found[np.flatnonzero(known)[rows_of(starts[stuck] + 1, stops[stuck] + 1)]] = True
    return found


def _stillness(readings: RowValues, changes: RowValues, levels: RowValues) -> RowValues:
    """Return how often readings near each level hardly change.

    Where there are too few to tell, all the readings that are not 0 stand in for them.
    """
    # A steady load flickers in the last digit, or stays on it, by the luck of rounding.
    is_still = changes < 1.5 * np.quantile(changes[changes > 0], LAST_DIGIT)
    order = np.argsort(readings)
    totals = np.append(0, np.cumsum(is_still[order]))
    low, high = (np.searchsorted(readings[order], levels + side * NEAR * np.abs(levels)) for side in (-1, 1))
    is_familiar = high - low >= MIN_READINGS
    still = np.where(is_familiar, totals[high] - totals[low], np.count_nonzero(is_still[readings != 0]))
    # Laplace's rule of succession, so that no rate is 0 or 1.
    return (still + 1) / (np.where(is_familiar, high - low, np.count_nonzero(readings)) + 2)
