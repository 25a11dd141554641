"""A register's false readings, and the stretches in which it only seems to stand still."""

import numpy as np

from npil_jax.meters.channels import Column, sample
from npil_jax.meters.faults.outages import catch_ups
from npil_jax.meters.resets import find_blips
from npil_jax.meters.runs import RowMask, mask_of, rows_of

# The quantile of a register's rises that counts as its fastest, since the very largest may be false.
FASTEST = 0.95
# Zeros at an end of the record have a neighbour on one side only, so their jump must be this much larger.
ONE_SIDED = 20


def false_readings(column: Column, restarts: RowMask, *, margin: float = 5) -> RowMask:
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
    lead, tail = counting[0], counting[-1] + 1
    first, last = (places + lead for places in find_blips(readings[lead:tail]))
    if not len(first) and lead == 0 and tail == len(readings):
        return found
    away = mask_of(first, last + 1, len(readings))
    away[:lead] = away[tail:] = True
    rates = sample(np.diff(readings[~away]) / np.diff(times[~away]))
    fastest = np.quantile(np.abs(rates[rates != 0]), FASTEST) if rates.any() else 0

    periods = np.flatnonzero(restarts)
    before, after = (np.searchsorted(periods, times[at], "right") for at in (first - 1, last + 1))
    jumped = np.abs(readings[first] - readings[first - 1]) > margin * fastest
    false = (before == after) & (jumped | (readings[first] == 0))
    found[times[rows_of(first[false], last[false] + 1)]] = True
    if not len(periods) and fastest > 0:
        if lead and readings[lead] > ONE_SIDED * margin * fastest * (times[lead] - times[lead - 1]):
            found[times[:lead]] = True
        # In a register that has been reset before, closing zeros may be one more reset.
        if readings[tail - 1] > ONE_SIDED * margin * fastest and not (rates < -margin * fastest).any():
            found[times[tail:]] = True
    return found


def stuck_register(column: Column) -> RowMask:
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
