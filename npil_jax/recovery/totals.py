"""Totals over periods, with ranges that come from draws."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.special
from jaxtyping import Float

from npil_jax.meters.kinds import Kind
from npil_jax.meters.periods import Periods
from npil_jax.meters.runs import Rows, Series, mask_of
from npil_jax.recovery.draws import Drawer, Recovered
from npil_jax.recovery.layout import Table
from npil_jax.recovery.registers import blind_steps, unwind

Values = Float[np.ndarray, "channel value"]
# A draw of one channel costs about as much as this many further rows.
CHANNEL_CELLS = 20_000
# However coarse the cadence, fewer readings than this do not show how a load varies.
FEWEST_READINGS = 12
# A range also holds the middle of the draws as they fell: this share of its coverage. All of it would widen
# every range by the sampler's slight bias.
OWN_SHARE = 0.5


class Effort(NamedTuple):
    """How many draws a range rests on: what `cells` cells in all allow, from `fewest` to `most`."""

    cells: float
    fewest: int
    most: int = 100

    def draws(self, rows: int, channels: int) -> int:
        return int(np.clip(self.cells / ((rows + CHANNEL_CELLS) * channels), self.fewest, self.most))


# About ten seconds for totals that were asked for, and one for a summary.
THOROUGH, QUICK = Effort(1e8, 20), Effort(1e7, 5)


class Outcomes(NamedTuple):
    """Some figures of the estimate, and what is known of their errors.

    Attributes:
        deviations: how each draw's figures differ from the estimate's, once `bias` is taken off.
        least: the least that the figures can be.
        doubt: deviations down and up that a range reaches whatever the draws say. NaN if there is no telling.
    """

    estimate: Values
    deviations: Float[np.ndarray, "draw channel value"]
    least: Values
    bias: Values
    doubt: Float[np.ndarray, "2 channel value"]

    def summed(self, channels: list[int]) -> "Outcomes":
        return Outcomes(*(each[..., channels, :].sum(axis=-2, keepdims=True) for each in self))

    def range(self, coverage: float) -> tuple[Values, Values]:
        """Return the range that one more draw falls in with the chance `coverage`. It holds the estimate."""
        count, tail = len(self.deviations), (1 - coverage) / 2
        down, up = np.quantile(self.deviations, [tail, 1 - tail], axis=0, method="weibull")
        if tail * (count + 1) < 1:
            # Too few draws to reach so far into the tails, so Student's prediction interval extends them.
            centre, spread = self.deviations.mean(axis=0), self.deviations.std(axis=0, ddof=1)
            reach = scipy.special.stdtrit(count - 1, 1 - tail) * spread * np.sqrt(1 + 1 / count)
            down, up = np.minimum(down, centre - reach), np.maximum(up, centre + reach)
        # Where the draws and the estimate disagree, either may be right.
        own_down, own_up = (
            np.quantile(
                self.deviations, [0.5 - OWN_SHARE * coverage / 2, 0.5 + OWN_SHARE * coverage / 2], axis=0
            )
            + self.bias
        )
        down = np.minimum.reduce([down, own_down, self.doubt[0]])
        up = np.maximum.reduce([up, own_up, self.doubt[1]])
        lower = np.minimum(np.maximum(self.estimate + down, self.least), self.estimate)
        return lower, self.estimate + np.maximum(up, 0)


@dataclass(frozen=True, repr=False, eq=False)
class Totals:
    """Each channel's total in each period: the sum of energy, the rise of a register, the mean of a level.

    The tables are indexed by the periods' beginnings. A total is NaN if it depends on a gap left empty.

    Attributes:
        frame: the totals of the recovered table.
        lower, upper: the range of each. Both equal it where nothing was estimated, and are NaN where a
            channel has too few readings to tell.
        estimated: the share of the period's rows that are estimates.
        spanned: the share of each period that the record spans. The first and last may be partial.
        coverage: the share of true totals that the ranges aim to hold.
    """

    frame: Table
    lower: Table
    upper: Table
    estimated: Table
    spanned: pd.Series
    coverage: float

    def __repr__(self) -> str:
        parts = {"total": self.frame, "lower": self.lower, "upper": self.upper, "estimated": self.estimated}
        rows = self.frame.index
        if self.frame.ndim == 2:
            channels = self.frame.columns.to_flat_index()
            rows = pd.MultiIndex.from_product([rows, channels], names=[rows.name, "channel"])
        table = pd.DataFrame({name: part.to_numpy().ravel() for name, part in parts.items()}, rows)
        return f"Totals with {100 * self.coverage:g}% ranges:\n{table!r}"


def total(drawer: Drawer, kinds: Sequence[Kind], periods: Periods, coverage: float, seed: int) -> Totals:
    """Total a recovery over the periods."""
    sizes = np.diff(periods.starts, append=len(drawer.layout.index))

    def per_period(at: int, values: Series) -> Series:
        if kinds[at] == "register":
            level = unwound(drawer.channels[at], values)
            return np.diff(level[periods.starts], append=level[-1])
        sums = np.add.reduceat(values, periods.starts, dtype=float)
        return sums if kinds[at] == "energy" else sums / sizes

    outcomes = draw_outcomes(drawer, per_period, seed, THOROUGH)
    bands = outcomes.estimate, *outcomes.range(coverage)
    for at, channel in enumerate(drawer.channels):
        if channel.rules.is_register and blind_steps(channel.prepared().trusted):
            # Draws lack the shape between seldom readings, so a period's edges bound its rise.
            edges = channel.band[:, np.append(periods.starts, -1)].astype(float)
            down, up = edges[1:] - edges[0]
            bands[1][at] = np.fmin(bands[1][at], np.maximum(bands[0][at] + down[1:] - up[:-1], 0))
            bands[2][at] = np.fmax(bands[2][at], bands[0][at] + up[1:] - down[:-1])
    shares = [
        np.add.reduceat(estimated_rows(each), periods.starts, dtype=int) / sizes for each in drawer.channels
    ]
    layout = drawer.layout._replace(index=periods.labels, attrs={})
    frame, lower, upper, estimated = (layout.table(list(each)) for each in (*bands, shares))
    return Totals(frame, lower, upper, estimated, pd.Series(periods.spanned, periods.labels), coverage)


def estimated_rows(channel: Recovered) -> Rows:
    """Mark the estimates, whether ours or the source's."""
    starts, stops, filled = channel.rules.gaps
    estimated = mask_of(starts[filled], stops[filled], channel.band.shape[1])
    estimated[channel.rules.flagged] = True
    return estimated


def unwound(channel: Recovered, register: Series) -> Series:
    """Return a version of a register as if it had never been reset, nor shown a false reading."""
    starts, stops, _ = channel.rules.gaps
    if len(register) - (stops - starts).sum() < 2:
        # One reading says nothing of any rise.
        return np.full(len(register), np.nan)
    register = register.astype(float)
    suspect = channel.suspect[~np.isnan(register[channel.suspect])]
    register[suspect] = np.nan
    level = unwind(register)
    if len(suspect) and len(sound := np.flatnonzero(~np.isnan(level))):
        level[suspect] = np.interp(suspect, sound, level[sound])
    return level


def draw_outcomes(
    drawer: Drawer, measure: Callable[[int, Series], Series], seed: int, effort: Effort
) -> Outcomes:
    """Apply `measure` to each numbered channel of the estimate, and of several draws."""
    channels = drawer.channels

    def measure_all(columns: Iterable[Series]) -> Values:
        return np.array([measure(at, values) for at, values in enumerate(columns)])

    estimate = measure_all(channel.band[0] for channel in channels)
    if not any(each.rules.gaps.filled.any() or len(each.rules.flagged) for each in channels):
        zeros = np.zeros((2, *estimate.shape))
        return Outcomes(estimate, zeros, estimate, zeros[0], zeros)
    numbers = range(effort.draws(len(drawer.layout.index), len(channels)))
    deviations = np.array(list(map(measure_all, drawer.columns(seed, numbers, redraw=True)))) - estimate
    # Over many gaps chance averages out but the sampler's slight bias does not, and the model's is smaller.
    centred = [drawer.trusts_estimate and not len(each.rules.flagged) for each in channels]
    bias = np.where(np.array(centred)[:, None], deviations.mean(axis=0), 0)

    least = np.where(estimate >= 0, 0, -np.inf)
    for at, channel in enumerate(channels):
        if not channel.rules.is_register:
            values = channel.band[0]
            least[at] = (
                -np.inf if (values < 0).any() else measure(at, np.where(estimated_rows(channel), 0, values))
            )
    doubts = [
        _doubt(channel, partial(measure, at), estimate[at], drawer.slots)
        for at, channel in enumerate(channels)
    ]
    return Outcomes(estimate, deviations - bias, least, bias, np.stack(doubts, axis=1))


def _doubt(
    channel: Recovered, measure: Callable[[Series], Series], estimate: Series, slots: int
) -> Float[np.ndarray, "2 value"]:
    """Return how far down and up a channel's figures may be off, if its draws have too little to go on.

    Across a gap longer than all the readings together, draws only repeat the little that was seen. With under
    a week of readings the bounds then stand in, and with under a day not even they say anything.
    """
    starts, stops, filled = channel.rules.gaps
    lengths, day = stops - starts, max(slots, FEWEST_READINGS)
    readings = channel.band.shape[1] - lengths.sum()
    if readings >= min(lengths[filled].max(initial=0), 7 * day):
        return np.zeros((2, len(estimate)))
    if readings < day:
        is_known = np.isclose(measure(np.where(estimated_rows(channel), np.nan, channel.band[0])), estimate)
        return np.tile(np.where(is_known, 0, np.nan), (2, 1))
    return np.sort([measure(bound) - estimate for bound in channel.band[1:]], axis=0)
