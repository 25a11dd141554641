"""The one record that every format yields. Whatever follows it is shared by all formats."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Int8

from npil_jax.meters.kinds import Kind

Nanoseconds = Int[np.ndarray, " row"]


class Quality(IntEnum):
    """What the source says of a reading, from best to worst."""

    MEASURED = 0
    ESTIMATED = 1  # The value is kept, and marked.
    INVALID = 2  # The value is dropped.


class About(NamedTuple):
    """What the file itself says of one channel.

    Attributes:
        unit: Its unit, or "".
        unit_source: Where that stands, such as "its name".
        unit_in_rows: Whether each row gives its unit, so that another can be reached by converting.
        kind: Its kind, if the format states it.
        column: The column that it came from, whose name may tell its kind.
        left_out: The amounts of it that are in the file but not among the readings, by the reason.
    """

    unit: str = ""
    unit_source: str = "the format"
    unit_in_rows: bool = False
    kind: Kind | None = None
    column: str = ""
    left_out: tuple[tuple[str, float], ...] = ()


@dataclass(frozen=True, eq=False)
class Readings:
    """The readings of one or more channels that share their times.

    Attributes:
        start: Each reading's stamp. Times without a zone are local clock times.
        values: Each channel's readings, with NaN where there is none.
        about: What else is known of each channel.
        end: When each interval ended, if the file gives both its ends. NaT where it does not.
        quality: A `Quality` for each reading, for the channels that have flags.
        wall_clock: The times in microseconds as the file wrote them, if it gave local times.
        wall_zone: The zone of `wall_clock`.
        closing: The sign, if the file gives one, that each stamp closes its interval.
        logs_changes: Whether the source writes a row only when the reading changes.
        totals: The rows that only sum up others, by what they are, such as "daily means".
        was_unsorted: Whether the file had the rows in another order.
    """

    start: pd.DatetimeIndex
    values: Mapping[str, Float[np.ndarray, " row"]]
    about: Mapping[str, About]
    end: pd.DatetimeIndex | None = None
    quality: Mapping[str, Int8[np.ndarray, " row"]] = field(default_factory=dict)
    wall_clock: Int[np.ndarray, " row"] | None = None
    wall_zone: tzinfo | None = None
    closing: str = ""
    logs_changes: bool = False
    totals: Mapping[str, Bool[np.ndarray, " row"]] = field(default_factory=dict)
    was_unsorted: bool = False

    def take(self, rows: np.ndarray | slice) -> "Readings":
        """Return the readings that `rows`, a mask or positions, picks."""
        return replace(
            self,
            start=self.start[rows],
            values={name: values[rows] for name, values in self.values.items()},
            end=None if self.end is None else self.end[rows],
            quality={name: flags[rows] for name, flags in self.quality.items()},
            wall_clock=None if self.wall_clock is None else self.wall_clock[rows],
            totals={what: mask[rows] for what, mask in self.totals.items()},
        )

    def in_time_order(self) -> "Readings":
        """Return the readings by rising time. Those of one time keep their order."""
        if self.start.is_monotonic_increasing:
            return self
        return replace(self.take(self.start.argsort(kind="stable")), was_unsorted=True)

    def without_totals(self) -> "Readings":
        """Return the readings that sum up no others."""
        if not self.totals:
            return self
        return replace(self, totals={}).take(~np.logical_or.reduce(list(self.totals.values())))

    def only(self, names: Sequence[str]) -> "Readings":
        """Return the channels `names`."""
        return self.renamed(dict(zip(names, names, strict=True)))

    def renamed(self, names: Mapping[str, str]) -> "Readings":
        """Return the channels that `names` maps, under their new names."""
        changes: dict[str, Any] = {
            part: {new: facts[old] for old, new in names.items() if old in facts}
            for part, facts in (("values", self.values), ("about", self.about), ("quality", self.quality))
        }
        return replace(self, **changes)

    def with_values(self, values: Mapping[str, Float[np.ndarray, " row"]]) -> "Readings":
        """Return the readings with other values in some channels."""
        return replace(self, values={**self.values, **values})

    def blanked(self, masks: Mapping[str, Bool[np.ndarray, " row"]]) -> "Readings":
        """Return the readings with NaN where a channel's mask is true."""
        return self.with_values(
            {name: np.where(mask, np.nan, self.values[name]) for name, mask in masks.items()}
        )

    def series(self, name: str) -> pd.Series:
        """Return one channel, which shares its memory."""
        return pd.Series(self.values[name], self.start, copy=False)


def by_channel(frame: pd.DataFrame) -> dict[str, pd.Series]:
    """Return a table's columns without its `attrs`, which pandas would copy whole for each of them."""
    return dict(pd.DataFrame(frame, copy=False).items())


def concatenate(parts: Sequence[Readings]) -> Readings:
    """Return the rows of several parts with the same channels, described as the first is."""
    first = parts[0]

    def joined(indexes: list[Any]) -> pd.DatetimeIndex:
        indexes = [index if index.tz is None else index.tz_convert(first.start.tz) for index in indexes]
        return indexes[0].append(indexes[1:])

    clocks = [part.wall_clock for part in parts if part.wall_clock is not None]
    return replace(
        first,
        start=joined([part.start for part in parts]),
        values={name: np.concatenate([part.values[name] for part in parts]) for name in first.values},
        end=None if any(part.end is None for part in parts) else joined([part.end for part in parts]),
        quality={
            name: np.concatenate(
                [part.quality.get(name, np.zeros(len(part.start), np.int8)) for part in parts]
            )
            for name in {name for part in parts for name in part.quality}
        },
        wall_clock=np.concatenate(clocks) if len(clocks) == len(parts) else None,
    )


def merged(parts: Sequence[Readings]) -> Readings:
    """Return the rows of several parts in time order."""
    return replace(concatenate(parts).in_time_order(), was_unsorted=parts[0].was_unsorted)


def median_step(index: pd.DatetimeIndex) -> int:
    """Return the median step between different times in nanoseconds, or 0 if there is none."""
    steps = np.diff(np.sort(nanoseconds(index)))
    return int(np.median(steps[steps > 0])) if steps.any() else 0


def nanoseconds(index: pd.DatetimeIndex) -> Nanoseconds:
    """Return times in nanoseconds. An end such as 9999-12-31 is cut to fit."""
    tick = pd.Timedelta(1, index.unit).value
    return np.clip(index.asi8, -(2**62) // tick, 2**62 // tick) * tick
