"""The one record that every format yields. Whatever follows it is shared by all formats."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from enum import IntEnum
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Int8

from npil_jax.meters.kinds import Kind


class Quality(IntEnum):
    """What the source says of a reading, from best to worst."""

    MEASURED = 0
    ESTIMATED = 1  # The value is kept, and marked.
    INVALID = 2  # The value is dropped.


@dataclass(frozen=True, eq=False)
class Readings:
    """The readings of one or more channels that share their times, in the file's order.

    Attributes:
        start: When each reading was taken or its interval began. Times without a zone are local clock times.
        values: Each channel's readings, with NaN where there is none.
        end: When each interval ended, if the file says so. NaT where it does not.
        units: The units that are known, such as "kWh".
        quality: A `Quality` for each reading, for the channels that have flags.
        kinds: The kinds that the format states. The others are inferred.
        columns: The column that each channel of a table came from, whose name may tell its kind.
        wall_clock: The times in microseconds as the file wrote them, if it gave local times.
        wall_zone: The zone of `wall_clock`, if `start` is shown in another.
        marks_ends: Whether `start` in fact closes each interval.
        logs_changes: Whether the source writes a row only when the reading changes.
    """

    start: pd.DatetimeIndex
    values: Mapping[str, Float[np.ndarray, " row"]]
    end: pd.DatetimeIndex | None = None
    units: Mapping[str, str] = field(default_factory=dict)
    quality: Mapping[str, Int8[np.ndarray, " row"]] = field(default_factory=dict)
    kinds: Mapping[str, Kind] = field(default_factory=dict)
    columns: Mapping[str, str] = field(default_factory=dict)
    wall_clock: Int[np.ndarray, " row"] | None = None
    wall_zone: tzinfo | None = None
    marks_ends: bool = False
    logs_changes: bool = False

    def take(self, rows: np.ndarray) -> "Readings":
        """Return the readings that `rows`, a mask or positions, picks."""
        return replace(
            self,
            start=self.start[rows],
            values={name: values[rows] for name, values in self.values.items()},
            end=None if self.end is None else self.end[rows],
            quality={name: flags[rows] for name, flags in self.quality.items()},
            wall_clock=None if self.wall_clock is None else self.wall_clock[rows],
        )

    def only(self, names: Sequence[str]) -> "Readings":
        """Return the channels `names`."""
        return self.renamed(dict(zip(names, names, strict=True)))

    def renamed(self, names: Mapping[str, str]) -> "Readings":
        """Return the channels that `names` maps, under their new names."""
        parts = {part: getattr(self, part) for part in ("values", "units", "quality", "kinds", "columns")}
        changes: dict[str, Any] = {
            part: {new: facts[old] for old, new in names.items() if old in facts}
            for part, facts in parts.items()
        }
        return replace(self, **changes)

    def blanked(self, masks: Mapping[str, Bool[np.ndarray, " row"]]) -> "Readings":
        """Return the readings with NaN where a channel's mask is true."""
        blanked = {name: np.where(mask, np.nan, self.values[name]) for name, mask in masks.items()}
        return replace(self, values={**self.values, **blanked})

    def to_frame(self) -> pd.DataFrame:
        """Return the values as a table that shares their memory."""
        return pd.DataFrame(dict(self.values), self.start, copy=False)


def by_channel(frame: pd.DataFrame) -> dict[str, pd.Series]:
    """Return a table's columns without its `attrs`, which pandas would copy whole for each of them."""
    return dict(pd.DataFrame(frame, copy=False).items())


def concatenate(parts: Sequence[Readings]) -> Readings:
    """Return the rows of several parts with the same channels, described as the first is, without ends."""
    first = parts[0]
    starts = [
        part.start if part.start.tz is None else part.start.tz_convert(first.start.tz) for part in parts
    ]
    flagged = {name for part in parts for name in part.quality}
    clocks = [part.wall_clock for part in parts if part.wall_clock is not None]
    return replace(
        first,
        start=starts[0].append(starts[1:]),
        values={name: np.concatenate([part.values[name] for part in parts]) for name in first.values},
        end=None,
        quality={
            name: np.concatenate(
                [part.quality.get(name, np.zeros(len(part.start), np.int8)) for part in parts]
            )
            for name in flagged
        },
        wall_clock=np.concatenate(clocks) if len(clocks) == len(parts) else None,
    )
