"""How much of each channel was measured, and how much the estimates added."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from npil_jax.meters.kinds import Kind
from npil_jax.meters.runs import Series
from npil_jax.meters.units import unit_in
from npil_jax.recovery.draws import Drawer
from npil_jax.recovery.totals import QUICK, draw_outcomes, estimated_rows, unwound

_POWER = re.compile(r"([mkMG]?)(W|VA|var)")
_KILO = {"m": 1e-6, "": 1e-3, "k": 1.0, "M": 1e3, "G": 1e6}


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


def find_amounts(
    drawer: Drawer, kinds: Sequence[Kind], cadence: pd.Timedelta, coverage: float, seed: int
) -> Amounts:
    """Measure a recovery. Power whose unit is known becomes energy, such as kWh."""
    layout = drawer.layout
    known = layout.attrs.get("units", {})
    units = [
        _unit(known.get(name) or unit_in(str(name)), kind, cadence)
        for name, kind in zip(layout.columns, kinds, strict=True)
    ]
    estimated = [estimated_rows(channel) for channel in drawer.channels]

    def amount(at: int, values: Series, rows: np.ndarray) -> float:
        factor = units[at][1]
        if kinds[at] == "register":
            level = unwound(drawer.channels[at], np.where(rows, values, np.nan))
            level = level[~np.isnan(level)]
            return level[-1] - level[0] if len(level) else np.nan
        total = values[rows].sum(dtype=float)
        return total * factor if factor else total / np.count_nonzero(rows) if rows.any() else np.nan

    present = [~np.isnan(channel.band[0]) for channel in drawer.channels]
    measured = [
        amount(at, each.band[0], present[at] & ~estimated[at]) for at, each in enumerate(drawer.channels)
    ]

    def added(at: int, values: Series) -> Series:
        if kinds[at] == "register":
            return np.array([amount(at, values, present[at]) - measured[at]])
        return np.array([amount(at, values, estimated[at])])

    outcomes = draw_outcomes(drawer, added, seed, QUICK)
    shares = np.array([rows.mean() for rows in estimated])

    def row(name: str, members: list[int]) -> Amount:
        (unit, factor), summed = units[members[0]], outcomes.summed(members)
        figures = (
            shares[members].mean(),
            np.take(measured, members).sum(),
            summed.estimate,
            *summed.range(coverage),
        )
        return Amount(name, unit, not factor, *(each.item() for each in figures))

    by_unit: dict[str, list[int]] = {}
    for at, (unit, factor) in enumerate(units):
        if unit and factor:
            by_unit.setdefault(unit, []).append(at)
    return Amounts(
        [row(str(name), [at]) for at, name in enumerate(layout.columns)],
        [row(f"all {len(members):,} in {unit}", members) for unit, members in by_unit.items() if members[1:]],
    )


def _unit(unit: str, kind: Kind, cadence: pd.Timedelta) -> tuple[str, float]:
    """Return the unit of a channel's amounts, and the factor on the sum of its readings: 0 for a mean."""
    if kind != "level":
        return unit, 1.0
    if found := _POWER.fullmatch(unit):
        return f"k{found[2]}h", _KILO[found[1]] * (cadence / pd.Timedelta(hours=1))
    return unit, 0.0
