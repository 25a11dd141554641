"""Totals over periods, with their ranges."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from npil_jax.meters.kinds import Kind
from npil_jax.meters.periods import Periods
from npil_jax.recovery.drawing.draws import DrawMaker
from npil_jax.recovery.record import Channel, Table
from npil_jax.recovery.totalling.figures import Measure, RiseMeasure, SumMeasure, untold_rows
from npil_jax.recovery.totalling.ranges import THOROUGH, draw_outcomes


@dataclass(frozen=True, repr=False, eq=False)
class Totals:
    """Each channel's total in each period: the sum of energy, the rise of a register, the mean of a level.

    The tables are indexed by the periods' beginnings. A register rises from its reading at a period's
    beginning to that at its end. A total is NaN if it depends on a gap that was left empty.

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


def total(maker: DrawMaker, periods: Periods) -> Totals:
    """Total a recovery over the periods."""
    record, starts, rows = maker.record, periods.starts, len(maker.record.index)
    sizes = np.diff(starts, append=rows)
    # A register is read at its stamp, so where stamps end their intervals a period opens a row earlier.
    edges = np.append((starts - (record.attrs.get("stamps") == "end")).clip(0), rows - 1)

    def measure(channel: Channel, kind: Kind) -> Measure:
        if kind == "register":
            unknown = np.logical_or.reduceat(untold_rows(channel), starts)
            return RiseMeasure(channel, edges, unknown=unknown)
        return SumMeasure(channel, starts, 1.0 if kind == "energy" else sizes)

    outcomes = draw_outcomes(maker, list(map(measure, record.channels, record.kinds)), THOROUGH)
    shares = [np.add.reduceat(each.estimated_rows(), starts, dtype=int) / sizes for each in record.channels]
    by_period = replace(record, index=periods.labels, attrs={})
    parts = outcomes.estimate, *outcomes.range(record.coverage)
    frame, lower, upper, estimated = map(by_period.table, [*map(list, parts), shares])
    return Totals(frame, lower, upper, estimated, pd.Series(periods.spanned, periods.labels), record.coverage)
