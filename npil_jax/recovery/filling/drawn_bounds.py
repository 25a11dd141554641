"""Calibrate the interval inside a register's gaps, by drawing each gap's load from the record's other days.

Bounds on single steps do not add up to a bound on their sum, because errors in a gap go together. Whole
stretches of the same load show how far the register may have come at each moment.
"""

import numpy as np
from jaxtyping import Float, Int

from npil_jax.imputer.draws.arrays import normal_quantile
from npil_jax.imputer.draws.candidates import days_near
from npil_jax.imputer.draws.pool import DonorPool, make_pool, mean_between
from npil_jax.meters.runs import RowValues
from npil_jax.recovery.record import Between

DRAWS = 48
# With fewer usable draws than this, a row gets no bounds from here.
FEWEST_DRAWS = 12
# A draw's time of day differs from its gap's by about this share of a day, over the number of usable days.
SHIFT = 0.6
# A stretch is usable if it has this share of the readings that the best one has.
USABLE = 0.7
# Rows are handled this many at a time, to bound the memory.
BLOCK = 2**15

Drawn = Float[np.ndarray, "row draw"]
Bounds = Float[np.ndarray, "2 row"]


def drawn_bounds(load: RowValues, slots: int, missing: Between, edges: Bounds, coverage: float) -> Bounds:
    """Return the lowest and highest value of a register at some missing rows, or NaN if too little is known.

    Args:
        load: the energy used in the step that ends at each row, NaN where it is not known.
        slots: the rows in a day.
        missing: the missing rows.
        edges: the readings before and after each. If one is NaN, the load is counted from the other.
        coverage: the share of true values that the bounds should hold.
    """
    rows, starts, stops = missing.rows, missing.left + 1, missing.right
    bounds, known = np.full((2, len(rows)), np.nan), ~np.isnan(load)
    if not known.any():
        return bounds
    pool = make_pool(load, known, load, slots, False)
    totals = np.append(0, np.cumsum(pool.patched))
    for first in range(0, len(rows), BLOCK):
        block = slice(first, first + BLOCK)
        gaps, place, gap = np.unique(starts[block], return_index=True, return_inverse=True)
        steps = np.minimum(stops[block][place] + 1, len(load)) - gaps
        donors, usable = _donors(pool, slots, gaps[:, None], steps[:, None])
        before = totals[donors]
        whole = np.where(usable, totals.take(donors + steps[:, None], mode="clip") - before, np.nan)[gap]
        elapsed = (rows[block] + 1 - starts[block])[:, None]
        since = totals.take(donors[gap] + elapsed, mode="clip") - before[gap]
        bounds[:, block] = _quantiles(_course(since, whole, *edges[:, block, None]), coverage)
    return bounds


def _donors(
    pool: DonorPool, slots: int, starts: Int[np.ndarray, "gap 1"], steps: Int[np.ndarray, "gap 1"]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the first rows of the stretches that stand in for each gap, and which of them are usable."""
    # Steps of the golden ratio pair the days with shifts of every size, and need no seed.
    normals = normal_quantile((np.arange(1, DRAWS + 1) * (1 + 5**0.5) / 2) % 1)
    shifts = np.rint(SHIFT * min(slots, len(pool.patched)) / pool.days.count * normals).astype(int)
    wanted = np.asarray(days_near(pool, slots, starts, DRAWS, 0.5)) + shifts
    donors = np.clip(wanted, 0, len(pool.patched) - steps)
    measured = np.where(donors == wanted, mean_between(pool.counts, donors, steps), 0)
    return donors, (measured > 0) & (measured >= USABLE * measured.max(axis=1, keepdims=True))


def _course(since: Drawn, whole: Drawn, left: Drawn, right: Drawn) -> Drawn:
    """Return the register in each draw, from its load `since` the gap began and over the `whole` gap."""
    # A stretch without any load has no say in when a known rise came: it may be early, or late.
    either = np.broadcast_to(np.arange(DRAWS) % 2.0, whole.shape).copy()
    share = np.divide(since, whole, out=either, where=whole > 0)
    counted = np.where(np.isnan(left), right - (whole - since), left + since)
    between = np.minimum(left + (right - left) * share, right)
    return np.where(np.isnan(whole), np.nan, np.where(np.isnan(left + right), counted, between))


def _quantiles(drawn: Drawn, coverage: float) -> Bounds:
    """Return the range that one more draw falls in with the chance `coverage`. NaN is no draw."""
    count, ordered = np.count_nonzero(~np.isnan(drawn), axis=1), np.sort(drawn, axis=1)
    outside = np.maximum(np.floor((1 - coverage) / 2 * (count + 1)).astype(int) - 1, 0)
    bounds = np.take_along_axis(ordered, np.stack([outside, count - 1 - outside], axis=1), axis=1).T
    return np.where(count >= FEWEST_DRAWS, bounds, np.nan)
