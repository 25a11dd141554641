"""Totals over periods, with ranges that come from draws."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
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
from npil_jax.recovery.registers import unwind

Values = Float[np.ndarray, "channel value"]
# A draw of one channel costs about as much as this many further rows.
CHANNEL_CELLS = 20_000


class Effort(NamedTuple):
    """How many draws a range rests on: what `cells` cells in all allow, from `fewest` to `most`."""

    cells: float
    fewest: int
    most: int = 100

    def draws(self, rows: int, channels: int) -> int:
        return int(np.clip(self.cells / ((rows + CHANNEL_CELLS) * channels), self.fewest, self.most))


# About ten seconds for totals that were asked for, and one for a summary.
THOROUGH, QUICK = Effort(1e8, 20), Effort(1e7, 5)


@dataclass(frozen=True, repr=False, eq=False)
class Totals:
    """Each channel's total in each period: the sum of energy, the rise of a register, the mean of a level.

    The tables are indexed by the periods' beginnings. A total is NaN if it depends on a gap left empty.

    Attributes:
        frame: the totals of the recovered table.
        lower, upper: the range of each. Both equal it where nothing was estimated.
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

    estimate, drawn = draw_values(drawer, per_period, seed, THOROUGH)
    bands = estimate, *spread(estimate, drawn, coverage)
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
    register = register.astype(float)
    suspect = channel.suspect[~np.isnan(register[channel.suspect])]
    register[suspect] = np.nan
    level = unwind(register)
    if len(suspect) and len(sound := np.flatnonzero(~np.isnan(level))):
        level[suspect] = np.interp(suspect, sound, level[sound])
    return level


def draw_values(
    drawer: Drawer, measure: Callable[[int, Series], Series], seed: int, effort: Effort
) -> tuple[Values, Float[np.ndarray, "draw channel value"]]:
    """Return what `measure` gives for each numbered channel of the estimate, and of several draws."""

    def measure_all(columns: Sequence[Series]) -> Values:
        return np.array([measure(at, values) for at, values in enumerate(columns)])

    estimate = measure_all([channel.band[0] for channel in drawer.channels])
    if not any(each.rules.gaps.filled.any() or len(each.rules.flagged) for each in drawer.channels):
        return estimate, np.stack([estimate, estimate])
    numbers = range(effort.draws(len(drawer.layout.index), len(drawer.channels)))
    return estimate, np.array(list(map(measure_all, drawer.columns(seed, numbers, redraw=True))))


def spread(
    estimate: Float[np.ndarray, "..."], drawn: Float[np.ndarray, "..."], coverage: float
) -> tuple[Float[np.ndarray, "..."], Float[np.ndarray, "..."]]:
    """Return the range that one more draw falls in with the chance `coverage`. It holds the estimate."""
    count, tail, centre = len(drawn), (1 - coverage) / 2, drawn.mean(axis=0)
    lower, upper = np.quantile(drawn, [tail, 1 - tail], axis=0, method="weibull")
    if tail * (count + 1) < 1:
        # Too few draws to reach so far into the tails, so Student's prediction interval extends them.
        reach = (
            scipy.special.stdtrit(count - 1, 1 - tail) * drawn.std(axis=0, ddof=1) * np.sqrt(1 + 1 / count)
        )
        reach = np.where(lower == upper, -np.inf, reach)
        floor = np.where(lower >= 0, 0, -np.inf)
        lower, upper = np.clip(centre - reach, floor, lower), np.maximum(centre + reach, upper)
    return np.minimum(lower, estimate), np.maximum(upper, estimate)
