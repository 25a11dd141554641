"""Tell an appliance with a few levels from a load that takes any value, and round to those levels."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from npil_jax.imputer.backend import Array, namespace, nearest_true, take
from npil_jax.imputer.draws.arrays import TINY, Mask, Series, as_int, clip, group_sums
from npil_jax.imputer.draws.statistics import Statistics

# Heights above the floor are binned by ratios, down to 1/400 of the highest.
BINS, RATIO = 64, 1.1
# A channel has fixed levels if less than this share of its energy is at heights that are as common when
# they are a fifth (two bins) higher.
OVERLAP = 0.4
# Fewer readings than this bunch by chance, so they must show their levels more clearly.
ENOUGH_READINGS = 200
# A bin is a level if it holds this share of the readings or of the energy.
COMMON = 0.03
# Heights below this many standard deviations are standby, which may hold much energy but shows no levels.
STANDBY = 0.25


class Levels(NamedTuple):
    """A histogram of the readings.

    Attributes:
        fixed: whether the channel keeps to a few levels, so that scaling a stretch would make it unreal.
        mean, deviation: of the readings in each bin.
        below, above: the nearest common bin at or below each bin, and at or above it.
    """

    fixed: Bool[Array, ""]
    mean: Float[Array, " bin"]
    deviation: Float[Array, " bin"]
    below: Int[Array, " bin"]
    above: Int[Array, " bin"]


def find_levels(values: Series, mask: Mask, stats: Statistics) -> Levels:
    """Bin a channel's readings, and find the bins that are levels."""
    xp = namespace(values)
    height = xp.where(mask, values - stats.floor, 0)
    place = _bin(height, stats)
    count, energy, squares = group_sums((mask, height, height**2), place, BINS)
    mean = energy / xp.maximum(count, 1)
    deviation = xp.sqrt(xp.maximum(squares / xp.maximum(count, 1) - mean**2, 0))
    working = xp.where(mean > STANDBY * stats.deviation, energy, 0)
    limit = OVERLAP * xp.minimum(count.sum() / ENOUGH_READINGS, 1)
    fixed = xp.minimum(working[2:], working[:-2]).sum() <= limit * working.sum()
    common = (count >= COMMON * count.sum()) | (energy > COMMON * energy.sum())
    below, above = nearest_true(common)
    below, above = xp.where(below < 0, above, below), xp.where(above >= BINS, below, above)
    return Levels(fixed, stats.floor + mean, deviation, below, above)


def around(levels: Levels, stats: Statistics, values: Array) -> tuple[Array, Array]:
    """Return the bins of the levels next below each value and next above it. On a level, both are its own."""
    place = _bin(values - stats.floor, stats)
    return take(levels.below, place), take(levels.above, place)


def round_to_level(levels: Levels, stats: Statistics, values: Array, threshold: Array | float) -> Array:
    """Round up where a value is more than `threshold` of the way to the next level, and down elsewhere."""
    xp = namespace(values)
    below, above = around(levels, stats, values)
    low, high = take(levels.mean, below), take(levels.mean, above)
    level = xp.where(values - low > threshold * (high - low), above, below)
    mean, deviation = take(levels.mean, level), take(levels.deviation, level)
    return clip(values, xp.maximum(mean - deviation, stats.floor), mean + deviation)


def level_below(levels: Levels, stats: Statistics, limit: Array) -> Array:
    """Return the highest level that does not pass `limit`."""
    nearest = round_to_level(levels, stats, limit, 1)
    lower = round_to_level(levels, stats, stats.floor + (limit - stats.floor) / RATIO, 1)
    return namespace(limit).where(nearest <= limit, nearest, lower)


def follow_estimate(
    levels: Levels, stats: Statistics, donor: Array, estimate: Array, uniform: Array
) -> Array:
    """Switch an appliance on as often as the estimate says, and first of all where the donor has it on.

    An estimate that knows no more than the mean thus leaves the donor as it is, and one that is sure
    overrules it. `uniform` is uniform.
    """
    xp = namespace(donor)
    below, above = around(levels, stats, estimate)
    # An estimate on the lowest level still leaves a small chance of the next.
    above = xp.where(above == levels.above[0], take(levels.above, above + 1), above)
    low, high = take(levels.mean, below), take(levels.mean, above)
    step = xp.maximum(high - low, TINY)
    usual, was_on = clip((stats.mean - low) / step, 0, 1), donor > (low + high) / 2
    is_on = (estimate - low) / step > xp.where(was_on, uniform * usual, usual + uniform * (1 - usual))
    agrees = (is_on == was_on) & (is_on | (below == levels.below[0]))
    return xp.where(agrees, donor, xp.where(is_on, high, low))


def _bin(height: Array, stats: Statistics) -> Array:
    xp = namespace(height)
    share = xp.fmax(height / (stats.top - stats.floor + TINY), TINY)
    return as_int(clip(BINS - 1 + xp.ceil(xp.log(share) / float(np.log(RATIO))), 0, BINS - 1))
