"""A channel's record as a source of stretches to paste."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from npil_jax.imputer.backend import Array, namespace, nearest_true, take
from npil_jax.imputer.draws.arrays import Indices, Mask, Scalar, Series, as_int, nonzero, prefix_sums

# A hole this close to a reading, as a share of a day (ten minutes), repeats that reading.
HOLD = 1 / 144
# A day lends stretches if it has this share of the fullest day's readings.
USABLE_DAY = 0.3


class DonorPool(NamedTuple):
    """What may be pasted, indexed so that any stretch is judged in constant time.

    Attributes:
        patched: the readings, with other real readings in their holes.
        patched_totals, filled_totals: running totals of `patched`, and of the readings with the estimate in
            their gaps. Both are taken about `centre`, which keeps them precise in float32.
        counts: the running count of readings.
        days: the usable days. A day here is `slots` rows, counted from the first row.
        days_before: how many usable days precede each day.
    """

    patched: Series
    centre: Scalar
    patched_totals: Float[Array, " time+1"]
    filled_totals: Float[Array, " time+1"]
    counts: Int[Array, " time+1"]
    days: Indices
    days_before: Int[Array, " day+1"]

    def has_reading(self, row: Array) -> Array:
        return take(self.counts, row + 1) > take(self.counts, row)


def make_pool(values: Series, mask: Mask, estimate: Series, slots: int, is_smooth: Array | bool) -> DonorPool:
    """Index a channel. A smooth one is patched with its estimate, since other days would make it jump."""
    xp = namespace(values)
    row = xp.arange(len(mask), dtype=np.int32)
    step = step_to_nearest(mask)
    # A longer hole takes the same time of the nearest day that has it.
    days_away = step_to_nearest(_by_day(abs(step) <= HOLD * slots, slots))
    patched = take(take(values, row + step), row + slots * days_away.reshape(-1)[: len(mask)])
    filled = xp.where(mask | xp.isnan(estimate), patched, estimate)
    patched = xp.where(is_smooth, filled, patched)
    centre = patched.mean()
    totals = prefix_sums(patched - centre), prefix_sums(filled - centre)
    per_day = _by_day(mask, slots).sum(axis=1)
    usable = per_day >= USABLE_DAY * per_day.max()
    return DonorPool(
        patched, centre, *totals, prefix_sums(as_int(mask)), nonzero(usable), prefix_sums(as_int(usable))
    )


def mean_between(totals: Array, first: Array, length: Array) -> Array:
    """Average what `totals` adds up over `length` rows. Rows beyond the ends count as 0."""
    return (take(totals, first + length) - take(totals, first)) / length


def step_to_nearest(mask: Array) -> Array:
    """Return the step along the first axis to the nearest true place, or 0 if there is none."""
    xp = namespace(mask)
    place = xp.arange(len(mask), dtype=np.int32).reshape(-1, *[1] * (mask.ndim - 1))
    before, after = nearest_true(mask)
    step = xp.where(place - before <= after - place, before, after) - place
    return xp.where(abs(step) < len(mask), step, 0)


def _by_day(series: Array, slots: int) -> Array:
    return namespace(series).pad(series, (0, -len(series) % slots)).reshape(-1, slots)
