"""What every stage knows of a table: its channels, from their readings to their finished estimates."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from npil_jax.meters.history import History
from npil_jax.meters.holidays import Days
from npil_jax.meters.kinds import Kind
from npil_jax.meters.relations import Tie, Ties
from npil_jax.meters.runs import NO_ROWS, Positions, RowMask, RowValues, mask_of, rows_of, runs
from npil_jax.meters.tensor import calendar

Table: TypeAlias = pd.DataFrame | pd.Series
# The estimate, its lower bound and its upper bound.
SeriesBands = Float[np.ndarray, "3 time"]


class Gaps(NamedTuple):
    """A channel's runs of missing rows, and whether each is to be filled."""

    starts: Positions
    stops: Positions
    filled: Bool[np.ndarray, " run"]

    def rows(self, *, filled: bool) -> Positions:
        """Return the rows that are filled, or those that stay empty."""
        return rows_of(self.starts[self.filled == filled], self.stops[self.filled == filled])


class KnownSums(NamedTuple):
    """Groups of missing rows, each of which must sum to between `low` and `high`."""

    rows: Int[np.ndarray, " row"]
    group: Int[np.ndarray, " row"]
    low: Float[np.ndarray, " group"]
    high: Float[np.ndarray, " group"]


class Between(NamedTuple):
    """Missing rows, and the rows of the readings around each. Where there is none, that lies just outside."""

    rows: Int[np.ndarray, " row"]
    left: Int[np.ndarray, " row"]
    right: Int[np.ndarray, " row"]

    @classmethod
    def readings_of(cls, values: RowValues) -> "Between":
        gaps = runs(np.isnan(values))
        return cls(rows_of(*gaps), (gaps.starts - 1).repeat(gaps.lengths), gaps.stops.repeat(gaps.lengths))

    def sides(self, values: RowValues) -> tuple[RowValues, RowValues]:
        """Return the readings before and after each row, or NaN where there is none."""
        padded = np.pad(values, 1, constant_values=np.nan)
        return padded[self.left + 1], padded[self.right + 1]

    def pick(self, chosen: RowMask) -> "Between":
        return Between(*(each[chosen] for each in self))


class Channel:
    """One channel, with all that is known of it for certain.

    Attributes:
        band: The estimate and its bounds, once it is filled.
        gaps: The gaps in `kept`.
        history: What it did besides counting, if it is a register.
        flagged: The rows of `kept` that the source estimated.
        unseen: The rows of `kept` that are not learned from: the flagged and the suspect ones.
        discarded: The rows whose readings a repair turned into gaps, and those readings.
        held: The rows of short gaps inside a stuck run that is kept, and the value that it is stuck at.
        sums: What is known of the sums of its gaps.
        rises: For a register, the gaps across which it only rose, and which may have to be shaped again.
        tie: For a register, its tie to interval energy, which gives that shape.
        open_ends: For a tied register, the rows at its ends that are counted from that energy, and the row of
            the reading beside each.
    """

    band: SeriesBands
    flagged = unseen = NO_ROWS
    discarded = held = NO_ROWS, np.zeros(0)
    sums: tuple[KnownSums, ...] = ()
    rises = Between(NO_ROWS, NO_ROWS, NO_ROWS)
    tie: Tie | None = None
    open_ends = NO_ROWS, NO_ROWS

    def __init__(self, kept: RowValues, gaps: Gaps, history: History | None) -> None:
        self.kept, self.gaps, self.history = kept, gaps, history

    @cached_property
    def kept(self) -> RowValues:
        """The readings that come back unchanged. NaN marks the gaps, and what was repaired."""
        return np.where(self.missing_rows(), np.nan, self.band[0])

    @cached_property
    def trusted(self) -> RowValues:
        """What the model sees: `kept`, without the `unseen` rows."""
        return without(self.kept, self.unseen)

    def release(self) -> None:
        """Let go of the table that was given. If its readings are needed again, `band` has them."""
        for readings in ("kept", "trusted"):
            vars(self).pop(readings, None)

    @property
    def suspect(self) -> Positions:
        return np.setdiff1d(self.unseen, self.flagged)

    def count_readings(self) -> int:
        return int(self.band.shape[1] - (self.gaps.stops - self.gaps.starts).sum())

    def missing_rows(self) -> RowMask:
        return mask_of(self.gaps.starts, self.gaps.stops, self.band.shape[1])

    def estimated_rows(self) -> RowMask:
        """Mark the estimates, whether ours or the source's."""
        estimated = np.zeros(self.band.shape[1], bool)
        estimated[self.gaps.rows(filled=True)] = estimated[self.flagged] = True
        return estimated

    def given(self) -> RowValues:
        """Return the readings as they were before any repair."""
        readings = self.kept.copy()
        np.put(readings, *self.discarded)
        return readings


@dataclass(eq=False)
class Record:
    """A table on its grid, and what was asked of its recovery.

    Attributes:
        index, covered: The stamps as written, and when the time that each row covers begins.
        attrs: Those of the result.
        series_name: The name of a Series, in a list that is empty for a DataFrame.
        unstated: The channels that came without a kind, and do not look like levels.
        defaulted: The channels that are levels only for want of a unit or a telling name.
        trusts_estimate: Whether the estimate says more of a gap's total than the record's other days do.
    """

    index: pd.DatetimeIndex
    covered: pd.DatetimeIndex
    cadence: pd.Timedelta
    columns: pd.Index
    attrs: dict[Hashable, Any]
    series_name: list[Hashable]
    channels: list[Channel]
    ties: Ties
    kinds: list[Kind]
    unstated: list[Hashable]
    defaulted: list[Hashable]
    holidays: Days | None
    coverage: float
    seed: int
    trusts_estimate: bool

    @property
    def slots(self) -> int:
        """The rows in a day."""
        return calendar(self.covered[:2]).slots if len(self.covered) > 1 else 1

    def table(self, arrays: Sequence[np.ndarray]) -> Table:
        """Return one array for each channel in the form in which the table came, without copying them."""
        if self.series_name:
            result = pd.Series(arrays[0], self.index, name=self.series_name[0], copy=False)
        else:
            result = pd.DataFrame(dict(enumerate(arrays)), self.index, copy=False)
            result.columns = self.columns
        result.attrs = dict(self.attrs)
        return result


def without(readings: RowValues, rows: Positions) -> RowValues:
    """Return the readings with NaN at some rows. They are copied only if there are such rows."""
    if len(rows):
        readings = readings.copy()
        readings[rows] = np.nan
    return readings
