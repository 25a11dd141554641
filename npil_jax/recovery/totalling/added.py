"""How much of each channel was measured, and how much the estimates added."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from npil_jax.meters.kinds import Kind
from npil_jax.meters.runs import Positions, RowMask
from npil_jax.meters.units import in_kilo, period_of_rate, unit_in
from npil_jax.recovery.drawing.draws import DrawMaker
from npil_jax.recovery.record import Channel
from npil_jax.recovery.totalling.figures import Measure, RiseMeasure, SumMeasure
from npil_jax.recovery.totalling.ranges import QUICK, draw_outcomes

# The periods of rates such as "kWh/day". Months and years vary in length, so their rates stay means.
_PERIODS = {"min": "1min", "h": "1h", "day": "1D", "week": "7D"}


class Amount(NamedTuple):
    """One channel's amounts, or those of all channels that share a unit.

    Attributes:
        is_mean: whether they are means of a level, as opposed to sums that can be added up.
        share: the share of the rows that are estimates.
        lower, upper: the range of what was `added`.
    """

    name: str
    unit: str
    is_mean: bool
    share: float
    measured: float
    added: float
    lower: float
    upper: float


class Amounts(NamedTuple):
    """The amounts of each channel, and their sums for each known unit that several channels share."""

    channels: list[Amount]
    sums: list[Amount]


def find_amounts(maker: DrawMaker) -> Amounts:
    """Measure a recovery. Power whose unit is known becomes energy, such as kWh."""
    record, channels, known = maker.record, maker.record.channels, maker.record.attrs.get("units", {})
    units = [
        _unit(known.get(name) or unit_in(str(name)), kind, record.cadence)
        for name, kind in zip(record.columns, record.kinds, strict=True)
    ]
    amounts, measures = zip(*map(_split, channels, (factor for _, factor in units)), strict=True)
    measured, added = np.array(amounts), draw_outcomes(maker, measures, QUICK)
    shares = np.array([channel.estimated_rows().mean() for channel in channels])

    def row(name: str, members: list[int]) -> Amount:
        (unit, factor), summed = units[members[0]], added.summed(members)
        figures = (
            shares[members].mean(),
            measured[members].sum(),
            summed.estimate,
            *summed.range(record.coverage),
        )
        return Amount(name, unit, factor is None, *(each.item() for each in figures))

    by_unit: dict[str, list[int]] = {}
    for at, (unit, factor) in enumerate(units):
        if unit and factor:
            by_unit.setdefault(unit, []).append(at)
    return Amounts(
        [row(str(name), [at]) for at, name in enumerate(record.columns)],
        [row(f"all {len(members):,} in {unit}", members) for unit, members in by_unit.items() if members[1:]],
    )


def _split(channel: Channel, factor: float | None) -> tuple[float, Measure]:
    """Return the amount that was measured, and the measure of what the estimates add to it."""
    values, estimated = channel.band[0], channel.estimated_rows()
    present = ~np.isnan(values)
    is_measured = present & ~estimated
    if channel.history:
        readings = np.where(is_measured, values, np.nan)
        rise = RiseMeasure(channel, _first_and_last(is_measured)).of(readings).item()
        return rise, RiseMeasure(channel, _first_and_last(present), offset=rise)

    def over(rows: RowMask) -> SumMeasure:
        # The mean of no rows is NaN.
        divisor = 1 / factor if factor else int(np.count_nonzero(rows)) or np.nan
        return SumMeasure(channel, np.zeros(1, int), divisor, rows)

    return over(is_measured).of(values).item(), over(estimated)


def _first_and_last(rows: RowMask) -> Positions:
    return np.array([rows.argmax(), len(rows) - 1 - rows[::-1].argmax()])


def _unit(unit: str, kind: Kind, cadence: pd.Timedelta) -> tuple[str, float | None]:
    """Return the unit of a channel's amounts, and the factor on the sum of its readings: None for a mean."""
    amount, _, period = unit.partition("/")
    if kind != "level":
        return amount if period_of_rate(unit) else unit, 1.0
    if period in _PERIODS:
        return amount, cadence / pd.Timedelta(_PERIODS[period])
    if (flow := in_kilo(unit)) and not flow[1].endswith("h"):
        return f"k{flow[1]}h", flow[0] * (cadence / pd.Timedelta(hours=1))
    return unit, None
