"""A channel's readings, indexed so that any question about a gap's surroundings takes constant time."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from npil_jax.imputer.backend import Array, divide, namespace, running_max, running_total, take

# Stand-in readings, far beyond both ends, spare every lookup a special case.
PADDING = 3
FAR = 2**28
# A change of this many standard deviations between two readings is an appliance switching.
SWITCH = 0.5
# Added to the spread, so that hours that are always the same do not divide by zero.
LEAST_SPREAD = 0.15
# A surprise levels off at this many times the mean size of a residual, so that no spike rules a mean.
SURPRISE_CAP = 1.5
# The axis "side" holds a gap's left, then its right. This is the way out of the gap on each.
OUTWARDS = np.array([[-1], [1]], np.int32)

Sides = Float[Array, "*batch side cell"]
Places = Int[Array, "*batch side cell"]


class Track(NamedTuple):
    """A standardised channel's readings, packed together. A residual is a reading less its usual value.

    Attributes:
        rank: the place of the first reading at or after each time.
        residual_sums: running totals up to and including each reading.
    """

    usual: Float[Array, " time"]
    rank: Int[Array, " time+1"]
    times: Int[Array, " reading"]
    values: Float[Array, " reading"]
    residuals: Float[Array, " reading"]
    residual_sums: Float[Array, " reading"]

    @property
    def count(self) -> Int[Array, ""]:
        return self.rank[-1] - PADDING

    @property
    def real(self) -> Bool[Array, " reading"]:
        """Whether each place holds a reading, and not padding."""
        return abs(self.times) < FAR

    @property
    def changes(self) -> Float[Array, " reading"]:
        """How far each reading lies from the one before."""
        xp, real = namespace(self.values), self.real
        steps = abs(self.values[1:] - self.values[:-1]) * (real[1:] & real[:-1])
        return xp.concatenate([steps[:1], steps])

    def nearest(self, times: Places, way: Int[np.ndarray, "side 1"] = OUTWARDS) -> Places:
        """Return the reading at or before each time where `way` is -1, and at or after it where it is 1."""
        return take(self.rank, times + (way < 0)) - (way < 0).astype(np.intp)

    def window(self, edges: Places, widths: Int[Array, "*batch 1 cell"]) -> tuple[Places, Places]:
        """Return the first and last reading within `widths` steps of each edge, away from its gap."""
        xp = namespace(edges)
        far = self.nearest(take(self.times, edges) + OUTWARDS * (widths - 1), -OUTWARDS)
        return xp.minimum(far, edges), xp.maximum(far, edges)


class Texture(NamedTuple):
    """How a track behaves near each reading.

    Attributes:
        spread: the usual size of a residual at each time, as a multiple of its mean size.
        recent: the part of the usual value that is owed to the nearest days.
        clock: each row's time of day, from 0 to 1.
        surprise_sums: running totals of the residuals over their spread, softly capped.
        change_sums: running totals of the absolute changes.
        run_ends: the first and the last reading that no switch separates from this one.
    """

    spread: Float[Array, " time"]
    recent: Float[Array, " time"]
    clock: Float[Array, " time"]
    surprise_sums: Float[Array, " reading"]
    change_sums: Float[Array, " reading"]
    run_ends: Int[Array, "side reading"]


class Gap(NamedTuple):
    """The readings on either side of some cells: their places, times, distances and shares of a line."""

    edges: Places
    times: Places
    distances: Sides
    shares: Sides

    @property
    def distance(self) -> Float[Array, " cell"]:
        """The harmonic mean, to which a random walk's variance inside the gap is proportional."""
        return 2 * self.distances[0] * self.shares[0]

    def line(self, ends: Sides) -> Float[Array, "*batch cell"]:
        """Interpolate between values at the two edges."""
        return self.shares[0] * ends[..., 0, :] + self.shares[1] * ends[..., 1, :]


def mean_of(sums: Float[Array, " reading"], first: Places, last: Places) -> Sides:
    """Return the mean from the `first` reading to the `last`, given running totals."""
    return divide(take(sums, last) - take(sums, first - 1), last + 1 - first)


def line_shares(distances: Sides) -> Sides:
    """Return each side's weight in a straight line. A reading at the cell itself is both sides."""
    return (distances[..., ::-1, :] + 1e-3) / (distances[..., :1, :] + distances[..., 1:, :] + 2e-3)


def locate(track: Track, times: Int[Array, " cell"], margins: Places | int = 0) -> Gap:
    """Find the gap around each time, overlooking the readings that are fewer than `margins` steps away."""
    edges = track.nearest(times + OUTWARDS * margins)
    edge_times = take(track.times, edges)
    distances = abs(edge_times - times).astype(np.float32)
    return Gap(edges, edge_times, distances, line_shares(distances))


def make_track(
    values: Float[Array, " time"], mask: Bool[Array, " time"], usual: Float[Array, " time"]
) -> Track:
    """Pack a channel's readings at the front of arrays whose shape does not depend on their number."""
    xp = namespace(values)
    rank = xp.cumsum(xp.append(False, mask), dtype=np.int32) + PADDING
    order = xp.argsort(~mask, stable=True)
    real = xp.arange(len(mask), dtype=np.int32) < rank[-1] - PADDING
    far, nothing = np.full(PADDING, FAR, np.int32), np.zeros(PADDING, np.float32)
    times = xp.concatenate([-far, xp.where(real, order.astype(np.int32), FAR), far])
    readings, residuals = (
        xp.concatenate([nothing, xp.where(real, each[order], 0), nothing])
        for each in (values, values - usual)
    )
    return Track(usual, rank, times, readings, residuals, running_total(residuals))


def make_texture(
    track: Track, spread: Float[Array, " time"], recent: Float[Array, " time"], clock: Float[Array, " time"]
) -> Texture:
    """Add up what `describe` needs of a track beyond its readings."""
    xp, changes = namespace(spread), track.changes
    size = divide(abs(track.residuals).sum(), track.count) + 1e-6
    expected_size = size * (take(spread, track.times) + LEAST_SPREAD)
    surprises = SURPRISE_CAP * size * xp.tanh(track.residuals / expected_size)
    surprises = track.real * (surprises - divide(surprises.sum(), track.count))
    place, switched = xp.arange(len(changes), dtype=np.int32), changes > SWITCH
    first = running_max(xp.where(switched, place, PADDING))
    last = -running_max(-xp.where(xp.roll(switched, -1), place, track.rank[-1] - 1)[::-1])[::-1]
    return Texture(
        spread, recent, clock, running_total(surprises), running_total(changes), xp.stack([first, last])
    )
