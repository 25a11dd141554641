"""A table's columns as the rules about their meaning see them: arrays, with what is known of each."""

import math
from bisect import bisect_left
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from npil_jax.meters.kinds import Kind, names_a_price, names_a_state
from npil_jax.meters.runs import RowMask, RowValues
from npil_jax.meters.units import in_kilo, unit_in

# Enough readings to judge a channel's habits by.
SAMPLE = 50_000
# With fewer readings than this, nothing is known of what is usual.
MIN_READINGS = 24
# Related channels are sought among this many columns on either side, so that the work grows linearly.
NEIGHBOURS = 8

_STATE_UNITS = ("V", "Hz", "°C", "°F", "%")


class Column(NamedTuple):
    """One channel on a regular grid.

    Attributes:
        name: The channel's name.
        values: Its readings, with NaN for blanks.
        kind: Its kind.
        per_day: The number of rows in a day.
        kilowatts: The mean power that a reading of 1 stands for, if the unit is one of power or energy.
        is_state: Whether it is a voltage, a temperature or such, which never switches off.
        unit: Its unit, or "" if that is unknown.
        is_price: Whether it is a price, which no meter measures.
    """

    name: Hashable
    values: RowValues
    kind: Kind
    per_day: float
    kilowatts: float | None = None
    is_state: bool = False
    unit: str = ""
    is_price: bool = False

    @property
    def is_flow(self) -> bool:
        """Whether it is power or interval energy, which may switch off."""
        return self.kind != "register" and not self.is_state

    @property
    def present(self) -> RowMask:
        return ~np.isnan(self.values)

    def hiding(self, rows: RowMask) -> "Column":
        return self._replace(values=np.where(rows, np.nan, self.values)) if rows.any() else self


def as_columns(frame: pd.DataFrame, kinds: Mapping[Hashable, Kind]) -> list[Column]:
    """Describe each channel of a table.

    Args:
        frame: Float readings on a regular grid. Units come from `attrs["units"]`, or else from the names.
        kinds: The channels' kinds. One without is a level.

    Returns:
        The columns, which share the table's memory.
    """
    index, units = frame.index, frame.attrs.get("units", {})
    per_day = pd.Timedelta(days=1) / (index[1] - index[0]) if len(index) > 1 else 1.0
    columns = []
    for name, values in zip(frame.columns, arrays_of(frame), strict=True):
        unit = units.get(name) or unit_in(str(name))
        flow = in_kilo(unit)
        kilowatts = flow[0] * (per_day / 24 if flow[1].endswith("h") else 1) if flow else None
        kind = kinds.get(name, "level")
        is_state = (unit in _STATE_UNITS or names_a_state(str(name))) and kind == "level" and not flow
        is_price = kind == "level" and names_a_price(f"{name} {unit}")
        columns.append(Column(name, values, kind, per_day, kilowatts, is_state or is_price, unit, is_price))
    return columns


def arrays_of(frame: pd.DataFrame) -> list[RowValues]:
    """Return the columns' arrays, without the copy of all `attrs` that pandas makes for each column."""
    return [column.to_numpy() for _, column in pd.DataFrame(frame, copy=False).items()]


def thinning(rows: int) -> int:
    """Return the stride that leaves at most `SAMPLE` of so many rows."""
    stride = rows // SAMPLE + 1
    # A stride that shares no factor with a day's rows visits every time of day.
    while math.gcd(stride, 30) > 1:
        stride += 1
    return stride


def thin(rows: np.ndarray) -> np.ndarray:
    """Return rows from all over a channel, in time order: all of them, unless they are very many."""
    return rows[:: thinning(len(rows))]


def sample(values: RowValues) -> RowValues:
    """Return the readings among the `thin` rows."""
    values = thin(values)
    return values[~np.isnan(values)]


def nearest(position: int, among: list[int]) -> list[int]:
    """Return the positions in the sorted list `among` that lie nearest to `position`, nearest first."""
    at = bisect_left(among, position)
    near = among[max(at - NEIGHBOURS, 0) : at + NEIGHBOURS + 1]
    return sorted((other for other in near if other != position), key=lambda other: abs(other - position))
