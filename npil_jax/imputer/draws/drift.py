"""Measure how far the mean of a long gap may stray, by foretelling stretches from the days beside them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from npil_jax.imputer.backend import Array, namespace, take
from npil_jax.imputer.draws.arrays import (
    TINY,
    Mask,
    Scalar,
    Series,
    as_float,
    as_int,
    clip,
    group_sums,
    prefix_sums,
)

# A stretch is tested if it has this share of the readings of the fullest one, and its sides this share.
TESTED_SHARE, SIDE_SHARE = 0.7, 0.25
# Few long stretches fit into a record, so the result for half the length counts as this many more.
PRIOR_STRETCHES = 2
# A normal variable's standard deviation over its mean size. Sizes are averaged, since holidays swamp squares.
DEVIATION_PER_SIZE = 1.25
# A short record has met few holidays and spells of weather, which last some days. So what it shows is raised
# by this much over the record's days, times the root of as much of a spell as fits into the gap.
SCARCITY, SPELL_DAYS = 4.0, 5


class Drift(NamedTuple):
    """How a channel's level wanders.

    Attributes:
        errors: the standard deviation of the mean of 1, 2, 4 and more days about that of as many days beside
            them, over the channel's mean height. The rows are for days on both sides, and on one.
        height: that mean height above the floor.
        days: how many days the readings amount to.
    """

    errors: Float[Array, "2 octave"]
    height: Scalar
    days: Scalar

    def of_gap(self, days: Array, height: Array, is_at_end: Array) -> Array:
        """Return the relative error to expect in the mean of a gap, which is about `height`."""
        xp, octaves = namespace(days), self.errors.shape[1]
        octave = clip(xp.log2(days), 0, octaves - 1)
        lower = xp.minimum(as_int(octave), octaves - 2)
        near, far = (take(self.errors.reshape(-1), is_at_end * octaves + lower + step) for step in (0, 1))
        usual = near + (octave - lower) * (far - near)
        usual *= 1 + SCARCITY * xp.sqrt(xp.minimum(days, SPELL_DAYS)) / self.days
        # As with counts, a low season strays by a smaller amount but by a larger share.
        return usual * xp.sqrt(self.height / height)


def find_drift(residual: Series, mask: Mask, slots: int, height: Scalar) -> Drift:
    """Study the readings less the usual week. `height` is their mean above the floor."""
    xp, days = namespace(residual), -(-len(mask) // slots)
    day = xp.arange(len(mask), dtype=np.int32) // slots
    totals, counts = map(prefix_sums, group_sums((xp.where(mask, residual, 0), mask), day, days))
    lengths = 2 ** np.arange(max(days.bit_length() - 1, 2), dtype=np.int32)
    # By length and first day: the stretch before, the stretch itself, and the stretch after.
    edges = (
        xp.arange(days, dtype=np.int32) + np.arange(-1, 3, dtype=np.int32)[:, None, None] * lengths[:, None]
    )
    total, count = (xp.diff(take(each, edges), axis=0) for each in (totals, counts))
    fullest = count[1].max(axis=-1, keepdims=True)

    side_total, side_count = (xp.stack([each[0] + each[2], each[0]]) for each in (total, count))
    is_tested = (count[1] >= TESTED_SHARE * fullest) & (side_count > SIDE_SHARE * fullest)
    misses = abs(total[1] / xp.maximum(count[1], 1) - side_total / xp.maximum(side_count, 1))
    sizes, stretches = (
        as_float(each.sum(axis=-1) / lengths) for each in (xp.where(is_tested, misses, 0), is_tested)
    )
    means = [sizes[:, 0] / xp.maximum(stretches[:, 0], 1)]
    for octave in range(1, len(lengths)):
        means.append(
            (sizes[:, octave] + PRIOR_STRETCHES * means[-1]) / (stretches[:, octave] + PRIOR_STRETCHES)
        )
    errors = DEVIATION_PER_SIZE * xp.stack(means, axis=1) / (height + TINY)
    return Drift(errors, height, xp.maximum(counts[-1] / slots, 1))
