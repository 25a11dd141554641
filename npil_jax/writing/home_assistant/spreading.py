"""Spread what Home Assistant stored for an outage over its hours, so that no later sum changes.

Home Assistant keeps a running sum for each hour, and an import replaces some hours and leaves the rest. So
an estimate can give an outage its shape, but its total has to be the one that is stored.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from npil_jax.meters.runs import Positions

Totals = Float[np.ndarray, " outage"]
Hourly = Float[np.ndarray, " hour"]
HourMask = Bool[np.ndarray, " hour"]
Edges = Float[np.ndarray, " edge"]  # A register at the start of each hour, and at the end of the last.

# Home Assistant takes a counter that falls below this share of its last state to have started again from 0.
RESET = 0.9
# If more of a register's moves than this are lesser falls, it runs both ways and has no resets.
BOTH_WAYS = 0.05
# A stored total is odd if it is this many times the expected one or its share, and far from it in hours' use.
ODD_FACTOR, ODD_HOURS = 3, 6
# More outages than this with next to nothing in them are a habit of the meter, and no loss.
MOST_LOSSES = 10


class Outage(NamedTuple):
    """Hours whose stored total is far from what the meter usually counts."""

    first: int
    stored: float
    expected: float


def stored_rises(register: Edges) -> Hourly:
    """Return the rise in each hour. One across a gap belongs to the hour that ends it, as it is stored."""
    known = np.flatnonzero(~np.isnan(register))
    rises = np.full(len(register) - 1, np.nan)
    rises[known[1:] - 1] = np.diff(register[known])
    return rises


def find_resets(register: Edges) -> HourMask:
    """Mark the hours at whose end Home Assistant found that a state had started again from zero."""
    rises, after = stored_rises(register), register[1:]
    is_deep = (rises < 0) & (after >= 0) & (after < RESET * (after - rises))
    runs_both_ways = ((rises < 0) & ~is_deep).sum() > BOTH_WAYS * np.count_nonzero(np.nan_to_num(rises))
    return is_deep & ~runs_both_ways


def spread(stored: Hourly, estimate: Hourly, joins_next: HourMask) -> tuple[Hourly, list[Outage]]:
    """Share each outage's stored total among its hours.

    Args:
        stored: What Home Assistant counted in each hour, and NaN where it has no row.
        estimate: What was probably used in each hour of an outage, and NaN where that is not known.
        joins_next: The hours that are in one outage with the hour after them.

    Returns:
        Each hour's amount, and the outages whose total is odd.
    """
    group = np.cumsum(~np.append(False, joins_next[:-1])) - 1
    in_outage = (np.bincount(group)[group] > 1) | ~np.isnan(estimate)
    usual = _usual_hours(np.where(in_outage, np.nan, stored))

    def total(amounts: Hourly) -> Hourly:
        return np.bincount(group, np.nan_to_num(amounts))[group]

    # An estimate of nothing at all has no shape: the catch-up was counted as the use of its own hour.
    shape = np.where(np.isnan(estimate) | (total(np.abs(estimate)) == 0), usual, estimate)
    whole, expected, size = total(stored), total(shape), np.abs(shape)
    size = np.where(total(size) > 0, size, 1)
    # For a counter that only rises this scales the shape. It also suits one whose hours cancel out.
    shared = shape + (whole - expected) * size / total(size)
    amounts = np.where(in_outage, shared, np.nan_to_num(stored))

    firsts = np.flatnonzero(in_outage & (np.diff(group, prepend=-1) > 0))
    odd = _odd_outages(firsts, whole[firsts], total(usual)[firsts], np.abs(usual).mean())
    return amounts, odd


def _odd_outages(firsts: Positions, stored: Totals, usual: Totals, hourly: float) -> list[Outage]:
    is_far = (np.abs(stored - usual) > ODD_HOURS * hourly) & (hourly > 0)
    is_high = is_far & (np.abs(stored) > ODD_FACTOR * np.abs(usual))
    is_low = is_far & (ODD_FACTOR * np.abs(stored) < np.abs(usual))
    # A log of changes lacks the very hours in which nothing was used.
    is_odd = is_high | (is_low & (is_low.sum() <= MOST_LOSSES))
    return list(map(Outage, firsts[is_odd], stored[is_odd], usual[is_odd]))


def _usual_hours(amounts: Hourly) -> Hourly:
    """Return, for each hour, the mean of the known amounts at its time of day."""
    clock: Int[np.ndarray, " hour"] = np.arange(len(amounts)) % 24
    known = ~np.isnan(amounts)
    counts, sums = (np.bincount(clock[known], weights, 24) for weights in (None, amounts[known]))
    overall = sums.sum() / max(counts.sum(), 1)
    return np.where(counts > 0, sums / np.maximum(counts, 1), overall)[clock]
