"""Outages that a logger hides, by writing nothing and then all the energy at once."""

import numpy as np

from npil_jax.meters.channels import MIN_READINGS, Column, sample, thinning
from npil_jax.meters.faults.extremes import appliance_limit
from npil_jax.meters.runs import Positions, RowMask, RowValues, runs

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


def catch_ups(
    column: Column, ignored: RowMask, *, blanks: bool = True, min_rows: int = 3, tolerance: float = 4
) -> tuple[Positions, Positions]:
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
    # A lump is the reading just after an outage.
    starts, lumps = runs(np.isnan(values) | (values == 0))
    is_long = (lumps - starts >= min_rows) & (lumps < len(values))
    starts, lumps = starts[is_long], lumps[is_long]
    if not len(starts) or len(usual := np.sort(sample(values))) < MIN_READINGS:
        return starts[:0], lumps[:0]
    blanks_are_rare = np.isnan(values[lumps - 1]).sum() <= AFTER_OUTAGE_SHARE * np.isfinite(values).sum()
    # A load that switches on goes on into the next row, while a catch-up stands alone.
    goes_on = (lumps + 1 < len(values)) & (values.take(lumps + 1, mode="clip") > values[lumps] / 2)
    stands_out = (values[lumps] > usual[int(STANDS_OUT * len(usual))]) & ~goes_on
    starts, lumps = starts[stands_out], lumps[stands_out]
    if not len(starts):
        return starts, lumps

    ordinary = ~(np.isnan(values) | ignored)
    ordinary[lumps] = False
    amounts, (mean, busy) = values[lumps], _surroundings(column, ordinary, starts, lumps + 1)
    expected = mean * (lumps + 1 - starts)
    # An appliance that is mostly off has no steady use, but it cannot draw more than its socket supplies.
    fits = np.where(
        busy < MOSTLY_OFF,
        (amounts > SOCKET_SHARE * appliance_limit(column, usual[:-3])) & (amounts < expected * tolerance**2),
        (amounts > expected / tolerance) & (amounts < expected * tolerance),
    )
    ordinary[lumps[~fits]] = ~ignored[lumps[~fits]]
    starts, lumps, amounts, mean, busy = (each[fits] for each in (starts, lumps, amounts, mean, busy))
    if not len(starts):
        return starts, lumps

    # Zeros are evidence in themselves where the load never stops. Elsewhere the size must be unheard of.
    zeros = np.add.reduceat(values == 0, np.column_stack([starts, lumps]).ravel(), dtype=np.int32)[::2]
    has_zeros = zeros >= min_rows
    never_stops = has_zeros & (busy > NEVER_OFF) & (amounts > OVER_MEAN * mean)
    others = values[ordinary & (values > 0)]
    is_highest = (amounts > OVER_HIGHEST * others.max(initial=0)) & (len(others) >= MIN_READINGS)
    found = never_stops | ((has_zeros | (blanks and blanks_are_rare)) & is_highest)
    return starts[found], lumps[found] + 1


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
