"""One channel's readings, indexed so that any question about a gap's surroundings takes constant time."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from npil_jax.recovery.task import Numbers, Series, Steps

# Stand-in readings, far beyond both ends, spare every lookup a special case.
PADDING = 3
FAR = 2**28
# A change of this many standard deviations between two readings is an appliance switching.
SWITCH = 0.5
# Added to the spread, so that hours that are always the same do not divide by zero.
LEAST_SPREAD = 0.15


class Track(NamedTuple):
    """A standardised channel. A residual is a reading minus its usual value.

    Attributes:
        spread: the usual size of a residual at each time, as a multiple of its mean size.
        rank: the index of the first reading at or after each time.
        residual_sums, surprise_sums, change_sums: running totals before an index, of the residuals, of the
            surprises and of the absolute changes. A surprise is a residual over its spread, softly capped.
        run_first, run_last: the first and last reading that no switch separates from this one.
    """

    usual: Float[np.ndarray, " time"]
    spread: Float[np.ndarray, " time"]
    rank: Int[np.ndarray, " time+1"]
    times: Int[np.ndarray, " reading"]
    values: Float[np.ndarray, " reading"]
    residuals: Float[np.ndarray, " reading"]
    residual_sums: Float[np.ndarray, " reading+1"]
    surprise_sums: Float[np.ndarray, " reading+1"]
    change_sums: Float[np.ndarray, " reading"]
    run_first: Int[np.ndarray, " reading"]
    run_last: Int[np.ndarray, " reading"]

    def gaps(self) -> Bool[np.ndarray, " time"]:
        return self.rank[1:] == self.rank[:-1]

    def at_or_before(self, times: Steps) -> Steps:
        return self.rank.take(times + 1, mode="clip").astype(np.intp) - 1

    def at_or_after(self, times: Steps) -> Steps:
        return self.rank.take(times, mode="clip").astype(np.intp)

    def mean_residual(self, first: Steps, last: Steps) -> Numbers:
        total = self.residual_sums[last + 1] - self.residual_sums[first]
        return (total / (last + 1 - first)).astype(np.float32)

    def mean_surprise(self, first: Steps, last: Steps) -> Numbers:
        total = self.surprise_sums[last + 1] - self.surprise_sums[first]
        return (total / (last + 1 - first)).astype(np.float32)

    def mean_change(self, first: Steps, last: Steps) -> Numbers:
        total = self.change_sums[last] - self.change_sums[first]
        return (total / np.maximum(last - first, 1)).astype(np.float32)


def make_track(series: Series, usual: Series, spread: Series) -> Track:
    known = ~np.isnan(series)
    times = np.flatnonzero(known).astype(np.int32)
    values = np.pad(series[known], PADDING)
    residuals = series[known] - usual[known]
    size = np.abs(residuals).mean() + 1e-6
    surprises = 1.5 * size * np.tanh(residuals / (size * (spread[known] + LEAST_SPREAD)))
    residuals, surprises = np.pad(residuals, PADDING), np.pad(surprises - surprises.mean(), PADDING)
    changes = np.abs(np.diff(values, prepend=values[0]))
    changes[[PADDING, -PADDING]] = 0
    index = np.arange(len(values), dtype=np.int32)
    switched = changes > SWITCH
    return Track(
        usual=usual,
        spread=spread,
        rank=np.cumsum(np.append(False, known), dtype=np.int32) + PADDING,
        times=np.pad(times, PADDING, constant_values=(-FAR, FAR)),
        values=values,
        residuals=residuals,
        residual_sums=np.append(0, np.cumsum(residuals, dtype=np.float64)),
        surprise_sums=np.append(0, np.cumsum(surprises, dtype=np.float64)),
        change_sums=np.cumsum(changes, dtype=np.float64),
        run_first=np.maximum.accumulate(np.where(switched, index, 1)),
        run_last=np.minimum.accumulate(np.where(np.roll(switched, -1), index, len(index) - 2)[::-1])[
            ::-1
        ].copy(),
    )
