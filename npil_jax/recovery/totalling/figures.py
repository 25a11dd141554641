"""The figures that can be taken of one version of a channel: sums of its values, or rises of a register."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from npil_jax.meters.history import History, unwind
from npil_jax.meters.runs import Positions, RowMask, RowValues, mask_of
from npil_jax.recovery.record import Channel
from npil_jax.recovery.self_test.audit import FLOAT_NOISE

Figures = Float[np.ndarray, " figure"]
# How far below and above the estimate's figures the true ones may lie.
Reach = Float[np.ndarray, "2 figure"]


class SumMeasure(NamedTuple):
    """The sum from each of the `starts` to the next, over `divisor`. Only the `counted` rows add to it."""

    channel: Channel
    starts: Positions
    divisor: Figures | float = 1.0
    counted: RowMask | None = None

    def of(self, values: RowValues) -> Figures:
        if self.counted is not None:
            values = np.where(self.counted, values, 0)
        return np.add.reduceat(values, self.starts, dtype=float) / self.divisor

    def least(self) -> Figures:
        """Return what was measured, unless the channel can be negative."""
        estimate = self.channel.band[0]
        if (estimate < 0).any():
            return np.full(len(self.starts), -np.inf)
        return self.of(np.where(self.channel.estimated_rows(), 0, estimate))

    def reach_of_bounds(self) -> Reach:
        """Return how far the figures move if every estimate lies at one end of its interval."""
        estimate, lower, upper = map(self.of, self.channel.band)
        return np.stack([lower, upper]) - estimate


class RiseMeasure(NamedTuple):
    """A register's rise from each of the rows in `edges` to the next, less `offset`.

    The rises that `unknown` marks are NaN.
    """

    channel: Channel
    edges: Positions
    offset: float = 0.0
    unknown: RowMask | bool = False

    def of(self, values: RowValues) -> Figures:
        rises = np.diff(_unwound(self.channel, values)[self.edges]) - self.offset
        return np.where(self.unknown, np.nan, rises)

    def least(self) -> Figures:
        return np.where(self.of(self.channel.band[0]) >= 0, 0, -np.inf)

    def reach_of_bounds(self) -> Reach:
        """Return how far a rise moves if it opens at one end of an interval and closes at the other."""
        band = self.channel.band[:, self.edges].astype(float)
        down, up = np.clip(band[1:] - band[0], *self._room_at_breaks())
        return np.stack([down[1:] - up[:-1], up[1:] - down[:-1]])

    def _room_at_breaks(self) -> Float[np.ndarray, "2 edge"]:
        """Return how far down and up each edge can move, if its gap hides a fall or a jump.

        The interval there spans both counts, but only the gap's own use can pass to another period.
        """
        estimate, (left, right) = self.channel.band[0], _around_gaps(self.channel)
        room = np.tile([[-np.inf], [np.inf]], len(self.edges))
        is_break = (estimate[right] < estimate[left]) | _history(self.channel).jumps.between(left, right)
        left, right = left[is_break], right[is_break]
        gap = np.searchsorted(right, self.edges, "right")
        within = np.searchsorted(left, self.edges) > gap
        level = _unwound(self.channel, estimate)
        moves = level[[left[gap[within]], right[gap[within]]]] - level[self.edges[within]]
        room[:, within] = np.minimum(moves[0], 0), np.maximum(moves[1], 0)
        return room


Measure = SumMeasure | RiseMeasure


def untold_rows(register: Channel) -> RowMask:
    """Mark the gaps that were left empty, and whose rise a restart, a reset or a jump keeps unknown."""
    estimate, (left, right) = register.band[0], _around_gaps(register)
    is_empty = np.isnan(estimate[left + 1])
    if not is_empty.any():
        return np.zeros(len(estimate), bool)
    level = _unwound(register, estimate)
    stays_level = np.abs(level[right] - level[left]) < FLOAT_NOISE * np.abs(estimate[right] - estimate[left])
    untold = is_empty & (stays_level | _history(register).restarts.between(left, right))
    return mask_of(left[untold] + 1, right[untold], len(estimate))


def _history(register: Channel) -> History:
    assert register.history
    return register.history


def _around_gaps(channel: Channel) -> tuple[Positions, Positions]:
    """Return the rows of the readings before and after each gap that has both."""
    starts, stops, _ = channel.gaps
    inside = (starts > 0) & (stops < channel.band.shape[1])
    return starts[inside] - 1, stops[inside]


def _unwound(channel: Channel, register: RowValues) -> RowValues:
    """Return a version of a register as if it had never been reset or replaced, nor shown a false reading."""
    if channel.count_readings() < 2:
        # One reading says nothing of any rise.
        return np.full(len(register), np.nan)
    history, flagged = _history(channel), channel.flagged
    # The source's own estimates may pass gradually from one meter to the next.
    ignored = np.append(channel.suspect, flagged[history.jumps.between(flagged, flagged)])
    ignored = ignored[~np.isnan(register[ignored])]
    level = unwind(register, history, ignored)
    if len(ignored) and len(sound := np.flatnonzero(~np.isnan(level))):
        level[ignored] = np.interp(ignored, sound, level[sound])
    return level
