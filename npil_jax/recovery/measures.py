"""The figures that can be taken of one version of a channel: sums of its values, or rises of a register."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from npil_jax.meters.runs import Places, Rows, Series
from npil_jax.recovery.draws import Recovered
from npil_jax.recovery.registers import unwind

Figures = Float[np.ndarray, " figure"]
# How far below and above the estimate's figures the true ones may lie.
Reach = Float[np.ndarray, "2 figure"]


class SumMeasure(NamedTuple):
    """The sum from each of the `starts` to the next, over `divisor`. Only the `counted` rows add to it."""

    channel: Recovered
    starts: Places
    divisor: Figures | float = 1.0
    counted: Rows | None = None

    def of(self, values: Series) -> Figures:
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
    """A register's rise from each of the rows in `edges` to the next, less `offset`."""

    channel: Recovered
    edges: Places
    offset: float = 0.0

    def of(self, values: Series) -> Figures:
        return np.diff(_unwound(self.channel, values)[self.edges]) - self.offset

    def least(self) -> Figures:
        return np.where(self.of(self.channel.band[0]) >= 0, 0, -np.inf)

    def reach_of_bounds(self) -> Reach:
        """Return how far a rise moves if it opens at one end of an interval and closes at the other."""
        band = self.channel.band[:, self.edges].astype(float)
        down, up = band[1:] - band[0]
        return np.stack([down[1:] - up[:-1], up[1:] - down[:-1]])


Measure = SumMeasure | RiseMeasure


def _unwound(channel: Recovered, register: Series) -> Series:
    """Return a version of a register as if it had never been reset, nor shown a false reading."""
    if channel.count_readings() < 2:
        # One reading says nothing of any rise.
        return np.full(len(register), np.nan)
    register = register.astype(float)
    suspect = channel.suspect[~np.isnan(register[channel.suspect])]
    register[suspect] = np.nan
    level = unwind(register)
    if len(suspect) and len(sound := np.flatnonzero(~np.isnan(level))):
        level[suspect] = np.interp(suspect, sound, level[sound])
    return level
