"""The checks for readings that a meter did not measure. Each takes one channel and returns a mask of rows.

A kettle, a car charger, a holiday and an idle appliance are extreme too. So each check asks for something
that no load does, and lets a doubtful reading pass.
"""

import numpy as np

from npil_jax.meters.channels import Column, sample, thin, thinning
from npil_jax.meters.resets import find_blips
from npil_jax.meters.runs import Places, Rows, Series, mask_of, rows_of, runs

# With fewer readings than this, nothing is known of what is usual.
MIN_READINGS = 24
# No appliance or car charger in a home draws more.
APPLIANCE_KW = 25.0
# What a wall socket can supply, as a share of that.
SOCKET_SHARE = 0.15
# A load whose readings stay under this is in kW or kWh, and not in W or Wh.
MOST_IN_KILO = 25.0

_LIMITS = [2.0**bits - less for bits in (15, 16, 24, 31, 32, 63, 64) for less in (0, 1, 2)]
_NINES = [10.0**digits - 1 for digits in range(4, 13)]
# The largest numbers that a field can hold, with the decimal point anywhere.
CODES = np.outer(_LIMITS + _NINES, 10.0 ** -np.arange(5)).ravel()
NEGATIVE_CODES = (-1, -9, -99, -999, -99.9, -999.9)
# Beyond this lie only the overflows of floats, such as 9.9e37.
OVERFLOW = 1e18


def error_codes(column: Column, *, margin: float = 1.5, unknown_margin: float = 100, most: int = 4) -> Rows:
    """Mark the numbers that stand for an error, such as 65535, 4294967.295 or -9999.

    Args:
        column: The channel.
        margin: How many times every real reading a well-known code must be.
        unknown_margin: The same for any other number, which must also be repeated exactly.
        most: How many different codes are looked for at each end of the range.
    """
    values = column.values
    codes = np.abs(values) >= OVERFLOW if values.dtype != np.float16 else np.zeros(len(values), bool)
    for sign, extreme in ((1, np.fmax), (-1, np.fmin)):
        peeled = codes
        for _ in range(most):
            value = extreme.reduce(values, where=~peeled, initial=np.nan)
            if not sign * value > 0:
                break
            is_known = bool((np.abs(CODES - abs(float(value))) <= 1e-7 * CODES).any())
            rows = values == value
            if not (is_known or sign < 0 or np.count_nonzero(rows) > 1):
                break
            peeled = peeled | rows
            others = np.sort(sample(values[~peeled]))
            if len(others) < MIN_READINGS:
                break
            runner_up = sign * extreme.reduce(values, where=~peeled, initial=np.nan)
            if is_known:
                is_code = abs(value) > margin * runner_up
            elif sign < 0 and any(abs(value / code - 1) < 1e-6 for code in NEGATIVE_CODES):
                is_code = runner_up <= 0 and _stands_apart(value, others)
            else:
                size = max(runner_up, -others[0], others[-1])
                is_code = abs(value) > max(unknown_margin * size, _appliance(column, others)) and size > 0
                is_code = is_code and column.kind != "register" and np.count_nonzero(rows) > 1
            if is_code:
                codes = peeled
            elif not is_known:
                break
    return codes


def _stands_apart(value: float, others: Series) -> bool:
    """Whether `value` lies too far below the sorted `others` to be their noise, like -1 among 0, 1 and 2."""
    lowest = np.unique(others)[:10]
    return len(lowest) > 2 and bool(lowest[0] - value > 5 * np.median(np.diff(lowest)))


def _appliance(column: Column, usual: Series) -> float:
    """Return the highest reading that one appliance could cause, given the channel's `usual` readings."""
    if column.is_state:
        return 0.0
    if column.kilowatts:
        return APPLIANCE_KW / column.kilowatts
    size = np.abs(usual)
    # Standby in W is as small as a home in kW, but it hardly varies.
    is_load = len(np.unique(size)) >= MIN_READINGS and size.std() > 0.3 * size.mean()
    hours = 24 / column.per_day if column.kind == "energy" else 1
    return APPLIANCE_KW * hours * (1 if is_load and size.max() < MOST_IN_KILO else 1000)


def spikes(column: Column, *, margin: float = 8, longest: int = 3, most: float = 0.01) -> Rows:
    """Mark brief readings that dwarf all others, and that no appliance could cause.

    Args:
        column: The channel, which is no register.
        margin: How many times every other reading a spike must be.
        longest: The most rows that a spike lasts. What lasts longer is a load, and so is all of its size.
        most: The largest share of the readings that may be spikes, if there are more than three.
    """
    values, found = column.values, np.zeros(len(column.values), bool)
    usual = np.sort(np.abs(sample(values)))
    if len(usual) < MIN_READINGS:
        return found
    usual = usual[: -max(3, int(most * len(usual)))]
    if max(np.nanmax(values), -np.nanmin(values)) <= margin * usual[-1]:
        return found
    rows = np.flatnonzero((values > usual[-1]) | (values < -usual[-1]))
    sizes = np.abs(values[rows])
    ladder = np.append(usual[-1], np.sort(sizes))
    leaps = (ladder[1:] > margin * ladder[:-1]) & (ladder[1:] > _appliance(column, usual)) & (ladder[:-1] > 0)
    for least in ladder[1:][leaps]:
        high = rows[sizes >= least]
        if not (high[longest:] - high[:-longest] == longest).any():
            found[high] = True
            break
    return found


def stuck_values(
    column: Column, *, hours: float = 6, patient_hours: float = 16, min_rows: int = 8, chance: float = 1e-6
) -> Rows:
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
    rate, is_familiar = _stillness(others, changes, level)
    _, which, times_held = np.unique(level, return_inverse=True, return_counts=True)
    stuck = (rate < 0.7) & (rate**rows < chance) & (times_held[which] < 3)
    if not column.is_state:
        idle, low, full = np.quantile(np.abs(others), [0.02, 0.2, 0.99])
        is_ordinary = is_familiar & (np.abs(level) > low) & (np.abs(level) < full)
        stuck &= (np.abs(level) > idle) & (is_ordinary | (rows >= patient_hours / 24 * column.per_day))
    reach = max(MIN_READINGS, int(column.per_day))
    for at in np.flatnonzero(stuck):
        # A meter's resolution and its load's habits change over the years, so the days around count too.
        sides = readings[max(starts[at] - reach, 0) : starts[at] + 1], readings[stops[at] + 1 :][:reach]
        near = (
            np.concatenate([side[:-1] for side in sides]),
            np.concatenate([np.abs(np.diff(side)) for side in sides]),
        )
        if np.count_nonzero(near[0]) >= MIN_READINGS and near[1].any():
            (rate,), _ = _stillness(*near, level[at : at + 1])
            stuck[at] = rate < 0.6 and rate ** rows[at] < chance
    found[np.flatnonzero(known)[rows_of(starts[stuck] + 1, stops[stuck] + 1)]] = True
    return found


def _stillness(readings: Series, changes: Series, levels: Series) -> tuple[Series, Rows]:
    """Return how often readings near each level hardly change, and whether there are enough of them to tell.

    Where there are not, all the readings that are not 0 stand in for them.
    """
    # A steady load flickers in the last digit, or stays on it, by the luck of rounding.
    is_still = changes < 1.5 * np.quantile(changes[changes > 0], 0.002)
    order = np.argsort(readings)
    totals = np.append(0, np.cumsum(is_still[order]))
    low, high = (np.searchsorted(readings[order], levels + side * 0.1 * np.abs(levels)) for side in (-1, 1))
    is_familiar = high - low >= MIN_READINGS
    still = np.where(is_familiar, totals[high] - totals[low], np.count_nonzero(is_still[readings != 0]))
    return (still + 1) / (np.where(is_familiar, high - low, np.count_nonzero(readings)) + 2), is_familiar


def catch_ups(
    column: Column, ignored: Rows, *, blanks: bool = True, min_rows: int = 3, tolerance: float = 4
) -> tuple[Places, Places]:
    """Find outages written as zeros or blanks, and then one reading that holds all their energy.

    Args:
        column: The channel, as energy or mean power for each row.
        ignored: Rows that say nothing of what is usual.
        blanks: Whether an outage may be all blanks.
        min_rows: The shortest outage that counts.
        tolerance: The catch-up must be within this factor of what the days around it would have used.

    Returns:
        Where each outage starts, and where it stops, just after its catch-up.
    """
    values = column.values
    starts, lumps = runs(np.isnan(values) | (values == 0))
    is_long = (lumps - starts >= min_rows) & (lumps < len(values))
    starts, lumps = starts[is_long], lumps[is_long]
    if not len(starts) or len(usual := np.sort(sample(values))) < MIN_READINGS:
        return starts[:0], lumps[:0]
    # A load that switches on goes on into the next row, while a catch-up stands alone.
    goes_on = (lumps + 1 < len(values)) & (values.take(lumps + 1, mode="clip") > values[lumps] / 2)
    stands_out = (values[lumps] > usual[int(0.9 * len(usual))]) & ~goes_on
    starts, lumps = starts[stands_out], lumps[stands_out]
    if not len(starts):
        return starts, lumps

    ordinary = ~(np.isnan(values) | ignored)
    ordinary[lumps] = False
    amounts, (mean, busy) = values[lumps], _surroundings(column, ordinary, starts, lumps + 1)
    expected = mean * (lumps + 1 - starts)
    # An appliance that is mostly off has no steady use, but it cannot draw more than its socket supplies.
    fits = np.where(
        busy < 0.25,
        (amounts > SOCKET_SHARE * _appliance(column, usual[:-3])) & (amounts < expected * tolerance**2),
        (amounts > expected / tolerance) & (amounts < expected * tolerance),
    )
    ordinary[lumps[~fits]] = ~ignored[lumps[~fits]]
    starts, lumps, amounts, mean, busy = (each[fits] for each in (starts, lumps, amounts, mean, busy))
    if not len(starts):
        return starts, lumps

    # Zeros are evidence in themselves where the load never stops. Elsewhere the size must be unheard of.
    has_zeros = (
        np.add.reduceat(values == 0, np.column_stack([starts, lumps]).ravel(), dtype=np.int32)[::2]
        >= min_rows
    )
    never_stops = has_zeros & (busy > 0.98) & (amounts > 3 * mean)
    others = values[ordinary & (values > 0)]
    unheard_of = (has_zeros | blanks) & (amounts > 2 * others.max(initial=0)) & (len(others) >= MIN_READINGS)
    return starts[never_stops | unheard_of], lumps[never_stops | unheard_of] + 1


def _surroundings(column: Column, ordinary: Rows, starts: Places, stops: Places) -> tuple[Series, Series]:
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


def false_readings(column: Column, restarts: Rows, *, margin: float = 5) -> Rows:
    """Mark where a register jumps, as to 0, and then carries on from where it was.

    Args:
        column: The register.
        restarts: The first row of each period, if it restarts on a schedule.
        margin: How many times the register's fastest real rise the jump must be.
    """
    values, found = column.values, np.zeros(len(column.values), bool)
    times = np.flatnonzero(~np.isnan(values))
    readings = values[times]
    counting = np.flatnonzero(readings)
    if len(counting) < 3:
        return found
    # Zeros at either end have a neighbour on one side only, which then stands for both.
    lead, tail = counting[0], counting[-1] + 1
    first, last = (places + lead for places in find_blips(readings[lead:tail]))
    if not len(first) and lead == 0 and tail == len(readings):
        return found
    away = mask_of(first, last + 1, len(readings))
    away[:lead] = away[tail:] = True
    rates = sample(np.diff(readings[~away]) / np.diff(times[~away]))
    fastest = np.quantile(np.abs(rates[rates != 0]), 0.95) if rates.any() else 0

    periods = np.flatnonzero(restarts)
    before, after = (np.searchsorted(periods, times[at], "right") for at in (first - 1, last + 1))
    jumped = np.abs(readings[first] - readings[first - 1]) > margin * fastest
    false = (before == after) & (jumped | (readings[first] == 0))
    found[times[rows_of(first[false], last[false] + 1)]] = True
    if not len(periods) and fastest > 0:
        if lead and readings[lead] > 20 * margin * fastest * (times[lead] - times[lead - 1]):
            found[times[:lead]] = True
        if readings[tail - 1] > 20 * margin * fastest and not (rates < -margin * fastest).any():
            found[times[tail:]] = True
    return found


def stuck_register(column: Column) -> Rows:
    """Mark where a register stands still and then jumps by all that was used meanwhile.

    Args:
        column: The register, without its false readings.
    """
    values = column.values
    times = np.flatnonzero(~np.isnan(values))
    rises = np.full(len(values), np.nan, values.dtype)
    rises[times[1:]] = np.diff(values[times])
    if not (rises == 0).any():
        return np.zeros(len(values), bool)
    rises[rises < 0] = np.nan
    # The rise across a gap is large by right.
    after_gap = np.append(False, np.isnan(values[:-1]))
    starts, stops = catch_ups(column._replace(values=rises), after_gap, blanks=False)
    return mask_of(starts, stops - 1, len(values)) & (rises == 0)
