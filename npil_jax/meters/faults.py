"""The checks for readings that a meter did not measure. Each takes one channel and says which rows fail.

A kettle, a car charger, a holiday and an idle appliance are extreme too. So each check asks for something
that no load does, and lets a doubtful reading pass.
"""

import numpy as np

from npil_jax.meters.channels import MIN_READINGS, Column, sample, thin, thinning
from npil_jax.meters.runs import Positions, RowMask, RowValues, Runs, mask_of, rows_of, runs

# No appliance or car charger in a home draws more.
APPLIANCE_KW = 25.0
# A load whose readings stay under this is in kW or kWh, and not in W or Wh.
MOST_IN_KILO = 25.0
# Over a whole hour, no appliance draws this many times the most that its building otherwise does.
MOST_ABOVE_LOAD = 50
# A load varies by this share of its mean. Standby in W is as small as a home in kW, but hardly varies.
LEAST_VARIATION = 0.3
# A small code lies this many of the readings' own steps below them.
APART = 5
# A code is this many times every real reading: a well-known one, and any other, which must also be repeated.
KNOWN_MARGIN, UNKNOWN_MARGIN = 1.5, 100
# So many different codes are looked for at each end of the range.
MOST_CODES = 4
# A spike is this many times every other reading. Beyond three, spikes are at most this share of the readings.
SPIKE_MARGIN, MOST_SPIKES = 8, 0.01
# What lasts longer than so many rows is a load, and so is all of its size.
LONGEST_SPIKE = 3

_LIMITS = [2.0**bits - less for bits in (15, 16, 24, 31, 32, 63, 64) for less in (0, 1, 2)]
_NINES = [10.0**digits - 1 for digits in range(4, 13)]
# The largest numbers that a field can hold, with the decimal point anywhere.
CODES = np.outer(_LIMITS + _NINES, 10.0 ** -np.arange(5)).ravel()
NEGATIVE_CODES = np.append(CODES, [999, 999.9])
# These are ordinary numbers too, so they count only in a channel that is otherwise never negative.
SMALL_NEGATIVE_CODES = np.array([1, 9, 99, 99.9])
# Beyond this lie only the overflows of floats, such as 9.9e37.
OVERFLOW = np.float32(1e18)

# An outage lasts at least so many rows. Its catch-up is within this factor of what the days around used.
SHORTEST_OUTAGE, TOLERANCE = 3, 4
# What a wall socket can supply, as a share of what any appliance can draw.
SOCKET_SHARE = 0.15
# A catch-up is larger than this share of all readings.
STANDS_OUT = 0.9
# The share of its rows in which a load is on, if it is mostly off and if it never stops.
MOSTLY_OFF, NEVER_OFF = 0.25, 0.98
# A catch-up is this many times the mean of a load that never stops, or else the highest other reading.
OVER_MEAN, OVER_HIGHEST = 3, 2
# If more of the readings than this follow an outage, a real peak may well do so by chance.
AFTER_OUTAGE_SHARE = 0.05

# A value is stuck after so many hours, or at the base load or the full load, which may well hold for a night.
STUCK_HOURS, PATIENT_HOURS = 6, 16
# It must repeat so many times, and be this unlikely, given how often readings of its size repeat.
FEWEST_REPEATS, CHANCE = 6, 1e-6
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


def error_codes(column: Column) -> RowMask:
    """Mark the numbers that stand for an error, such as 65535, 4294967.295 or -9999."""
    values = column.values
    codes = (values >= OVERFLOW) | (values <= -OVERFLOW)
    for sign, extreme, known in ((1, np.fmax, CODES), (-1, np.fmin, NEGATIVE_CODES)):
        # Extremes are set aside one by one, since a code may be hardly larger than the next code.
        aside, value = codes, extreme.reduce(values, where=~codes, initial=np.nan)
        for _ in range(MOST_CODES):
            rows, is_known = values == value, _is_among(value, known)
            is_small = sign < 0 and _is_among(value, SMALL_NEGATIVE_CODES)
            if not (sign * value > 0 and (is_known or is_small or np.count_nonzero(rows) > 1)):
                break
            aside = aside | rows
            others, runner_up = sample(values[~aside]), extreme.reduce(values, where=~aside, initial=np.nan)
            if len(others) < MIN_READINGS:
                break
            is_huge = abs(value) > UNKNOWN_MARGIN * max(abs(runner_up), np.abs(others).max()) > 0
            # A register's highest readings are real, however large, unless they are a well-known code.
            if (
                (is_known and abs(value) > KNOWN_MARGIN * sign * runner_up)
                or (is_small and runner_up >= 0 and _stands_apart(value, others))
                or (is_huge and column.kind != "register" and abs(value) > appliance_limit(column, others))
            ):
                codes = aside
            elif not is_known:
                break
            value = runner_up
    return codes


def _is_among(value: float, codes: np.ndarray) -> bool:
    """Whether the size of `value` is one of the codes, as nearly as a float32 can tell."""
    return bool((np.abs(codes - abs(float(value))) <= 1e-7 * codes).any())


def _stands_apart(value: float, others: RowValues) -> bool:
    """Whether `value` lies too far below the `others` to be their noise, like -1 among 0, 1 and 2."""
    lowest = np.unique(others)[:10]
    return len(lowest) > 2 and bool(lowest[0] - value > APART * np.median(np.diff(lowest)))


def appliance_limit(column: Column, usual: RowValues) -> float:
    """Return the highest reading that one appliance could cause, given the channel's `usual` readings."""
    if column.is_state:
        return 0.0
    if column.kilowatts:
        return APPLIANCE_KW / column.kilowatts
    size = np.abs(usual)
    is_load = len(np.unique(size)) >= MIN_READINGS and size.std() > LEAST_VARIATION * size.mean()
    hours = 24 / column.per_day if column.kind == "energy" else 1
    in_watts = 1000 * APPLIANCE_KW * hours
    # In the few Wh of a minute, a kettle would look like a spike in kWh.
    if not is_load or hours < 0.25:
        return in_watts
    if size.max() < MOST_IN_KILO:
        return APPLIANCE_KW * hours
    return min(in_watts, MOST_ABOVE_LOAD * size.max()) if column.per_day <= 24 else in_watts


def spikes(column: Column) -> RowMask:
    """Mark brief readings that dwarf all others, and that no appliance could cause. Takes no register."""
    values, found = column.values, np.zeros(len(column.values), bool)
    usual = np.sort(np.abs(sample(values)))
    if len(usual) < MIN_READINGS:
        return found
    usual = usual[: -max(3, int(MOST_SPIKES * len(usual)))]
    if max(np.nanmax(values), -np.nanmin(values)) <= SPIKE_MARGIN * usual[-1]:
        return found
    rows = np.flatnonzero((values > usual[-1]) | (values < -usual[-1]))
    sizes = np.abs(values[rows])
    # The largest readings in rising order. Spikes are all that lie above a leap from one rung to the next.
    ladder = np.append(usual[-1], np.sort(sizes))
    leaps = ladder[1:] > np.maximum(SPIKE_MARGIN * ladder[:-1], appliance_limit(column, usual))
    for least in ladder[1:][leaps & (ladder[:-1] > 0)]:
        high = rows[sizes >= least]
        lasts = (high[LONGEST_SPIKE:] - high[:-LONGEST_SPIKE] == LONGEST_SPIKE).any()
        if not lasts and not _is_machine(np.abs(values[high]), ladder[ladder < least][-1]):
            found[high] = True
            break
    return found


def _is_machine(sizes: RowValues, highest_other: float, *, uses: int = 4, reach: float = 100) -> bool:
    """Whether spikes come again and again at about one size, within the reach of the rest of the load."""
    return len(np.unique(sizes)) >= uses and bool(sizes.max() < min(2 * sizes.min(), reach * highest_other))


def catch_ups(column: Column, ignored: RowMask, *, blanks: bool = True) -> Runs:
    """Find outages written as zeros or blanks, and then one reading that holds all their energy.

    Args:
        column: The channel, as energy or mean power for each row.
        ignored: Rows that say nothing of what is usual.
        blanks: Whether an outage may be all blanks.

    Returns:
        Where each outage starts, and where it stops, just after its catch-up.
    """
    values = column.values
    # A lump is the reading just after an outage.
    starts, lumps = runs(np.isnan(values) | (values == 0))
    is_long = (lumps - starts >= SHORTEST_OUTAGE) & (lumps < len(values))
    starts, lumps = starts[is_long], lumps[is_long]
    if not len(starts) or len(usual := np.sort(sample(values))) < MIN_READINGS:
        return Runs(starts[:0], lumps[:0])
    blanks_are_rare = np.isnan(values[lumps - 1]).sum() <= AFTER_OUTAGE_SHARE * np.isfinite(values).sum()
    # A load that switches on goes on into the next row, while a catch-up stands alone.
    goes_on = (lumps + 1 < len(values)) & (values.take(lumps + 1, mode="clip") > values[lumps] / 2)
    stands_out = (values[lumps] > usual[int(STANDS_OUT * len(usual))]) & ~goes_on
    starts, lumps = starts[stands_out], lumps[stands_out]
    if not len(starts):
        return Runs(starts, lumps)

    ordinary = ~(np.isnan(values) | ignored)
    ordinary[lumps] = False
    amounts, (mean, busy) = values[lumps], _surroundings(column, ordinary, starts, lumps + 1)
    expected = mean * (lumps + 1 - starts)
    # An appliance that is mostly off has no steady use, but it cannot draw more than its socket supplies.
    fits = np.where(
        busy < MOSTLY_OFF,
        (amounts > SOCKET_SHARE * appliance_limit(column, usual[:-3])) & (amounts < expected * TOLERANCE**2),
        (amounts > expected / TOLERANCE) & (amounts < expected * TOLERANCE),
    )
    ordinary[lumps[~fits]] = ~ignored[lumps[~fits]]
    starts, lumps, amounts, mean, busy = (each[fits] for each in (starts, lumps, amounts, mean, busy))
    if not len(starts):
        return Runs(starts, lumps)

    # Zeros are evidence in themselves where the load never stops. Elsewhere the size must be unheard of.
    zeros = np.add.reduceat(values == 0, np.column_stack([starts, lumps]).ravel(), dtype=np.int32)[::2]
    has_zeros = zeros >= SHORTEST_OUTAGE
    never_stops = has_zeros & (busy > NEVER_OFF) & (amounts > OVER_MEAN * mean)
    others = values[ordinary & (values > 0)]
    is_highest = (amounts > OVER_HIGHEST * others.max(initial=0)) & (len(others) >= MIN_READINGS)
    found = never_stops | ((has_zeros | (blanks and blanks_are_rare)) & is_highest)
    return Runs(starts, lumps + 1).pick(found)


def _surroundings(
    column: Column, ordinary: RowMask, starts: Positions, stops: Positions
) -> tuple[RowValues, RowValues]:
    """Return the mean of the ordinary readings in the days around each run, and their share that is not 0."""
    stride = thinning(len(ordinary))
    rows = np.flatnonzero(ordinary[::stride]) * stride
    readings, reach = column.values[rows], np.maximum(stops - starts, max(2 * column.per_day, MIN_READINGS))
    edges = np.searchsorted(rows, [starts - reach, starts, stops, stops + reach])
    sums = np.cumsum([readings, readings != 0, np.ones(len(rows))], axis=1, dtype=float)
    far_left, left, right, far_right = np.pad(sums, ((0, 0), (1, 0)))[:, edges].swapaxes(0, 1)
    total, busy, count = left - far_left + far_right - right
    count[count < MIN_READINGS / 2] = np.nan
    return total / count, busy / count


def stuck_values(column: Column) -> RowMask:
    """Mark the repeats of a reading that stays exactly the same, in a channel that otherwise keeps moving.

    Zero, the channel's idle level and a level that it often holds are not stuck. Takes no register.
    """
    values, found = column.values, np.zeros(len(column.values), bool)
    known = ~np.isnan(values)
    readings = values[known]
    repeats = readings[1:] == readings[:-1]
    needed = max(FEWEST_REPEATS, STUCK_HOURS / 24 * column.per_day)
    if np.count_nonzero(repeats) < needed:
        return found
    held = runs(repeats)
    starts, stops = held.pick((held.lengths >= needed) & (readings[held.starts] != 0))
    if not len(starts):
        return found
    elsewhere = thin(np.flatnonzero(~mask_of(starts, stops, len(repeats))))
    others, changes = readings[elsewhere], np.abs(readings[elsewhere + 1] - readings[elsewhere])
    if np.count_nonzero(changes) < MIN_READINGS:
        return found

    level, rows = readings[starts], stops - starts
    rate = _stillness(others, changes, level)
    _, which, times_held = np.unique(level, return_inverse=True, return_counts=True)
    stuck = (rate < MOST_STILL) & (rate**rows < CHANCE) & (times_held[which] < HABIT)
    if not column.is_state:
        idle, base, full = np.quantile(np.abs(others), [IDLE_LOAD, BASE_LOAD, FULL_LOAD])
        is_between = (np.abs(level) > base) & (np.abs(level) < full)
        stuck &= (np.abs(level) > idle) & (is_between | (rows >= PATIENT_HOURS / 24 * column.per_day))
    reach = max(MIN_READINGS, int(column.per_day))
    for at in np.flatnonzero(stuck):
        # A meter's resolution and its load's habits change over the years, so the days around count too.
        sides = readings[max(starts[at] - reach, 0) : starts[at] + 1], readings[stops[at] + 1 :][:reach]
        near = np.concatenate([side[:-1] for side in sides])
        near_changes = np.concatenate([np.abs(np.diff(side)) for side in sides])
        if np.count_nonzero(near) >= MIN_READINGS and near_changes.any():
            (rate,) = _stillness(near, near_changes, level[at : at + 1])
            stuck[at] = rate < MOST_STILL and rate ** rows[at] < CHANCE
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
