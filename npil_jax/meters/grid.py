"""Put readings on a regular grid in absolute time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import tzinfo
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from npil_jax.errors import InputError
from npil_jax.meters.binning import Bins, bin_backwards, bin_forwards
from npil_jax.meters.cadence import DAY, Cadence, describe_step, parse_cadence
from npil_jax.meters.channels import arrays_of
from npil_jax.meters.duplicates import Duplicates, Merged, are_hiccups, check_duplicates, merge_duplicates
from npil_jax.meters.kinds import Kind
from npil_jax.meters.paces import (
    Pace,
    Ticks,
    Unbinned,
    Values,
    choose_step,
    even_step,
    find_paces,
    pace_faults,
)
from npil_jax.meters.periods import in_zone
from npil_jax.meters.runs import Positions
from npil_jax.wording import bare_flags, flag

# Three years at 1 Hz x 3 channels, which take about 15 GB to read.
MAX_CELLS = 300_000_000
# The years 1679 to 2260, a little within what 64 bits can hold.
_FARTHEST = 9.2e18
# A pause of up to a month is an outage, however short the record.
_LONGEST_OUTAGE_DAYS = 30
# A longer pause cuts a few rows off if it is this many times the record, or over a year and over the record.
_DWARFING = 10
# A logger counts from 1970 until its clock is set, so a pause of decades may cut off a third of the rows.
_UNSET_CLOCK_DAYS = 20 * 365


@dataclass(frozen=True)
class GridFacts:
    """What `regularize` found and did. Rows are counted once, whatever the number of channels.

    Attributes:
        cadence: The grid's step.
        rows: How many rows were given.
        unsorted: Whether they were out of order.
        duplicates: The rows that repeated an earlier row's time.
        conflicts: Those of them that had other values.
        moved: The rows that lay off the grid.
        partial: The energy bins that hold only some of their intervals. `first_partial` is the first's time.
        strays: The rows that were left out for their time. `first_stray` is one of those times.
        of_pace: A warning for each way in which the readings' pace bears on the grid.
        settled_by: The rule for duplicates.
    """

    cadence: pd.Timedelta
    rows: int = 0
    unsorted: bool = False
    duplicates: int = 0
    conflicts: int = 0
    moved: int = 0
    partial: int = 0
    first_partial: str = ""
    strays: int = 0
    first_stray: str = ""
    of_pace: tuple[str, ...] = ()
    settled_by: Duplicates = "auto"

    @property
    def warnings(self) -> list[str]:
        """One line for each thing that changed or left out a reading."""
        lines = list(self.of_pace)
        if self.strays:
            lines.append(
                f"Left out {self.strays:,} row(s) with no time or one far from all others "
                f"(such as {self.first_stray})."
            )
        if self.conflicts and self.settled_by == "auto":
            lines.append(
                f"{self.conflicts:,} row(s) repeat a time with other values; the mean is used, and "
                f"{flag('duplicates')} chooses otherwise."
            )
        if self.partial:
            lines.append(
                f"{self.partial:,} energy bin(s) hold only some of their intervals, so their sums are too "
                f"low (first at {self.first_partial}). To fill what they lack, recover at the file's own "
                "cadence first, and sum afterwards."
            )
        return lines

    @property
    def notes(self) -> list[str]:
        """The warnings, and one line for each harmless thing that was done."""
        settled = {"auto": 0, "sum": self.duplicates}.get(self.settled_by, self.conflicts)
        copies = self.duplicates - max(settled, self.conflicts)
        lines = self.warnings
        if settled:
            lines.append(f"{settled:,} row(s) repeat a time; the {self.settled_by} is used.")
        if copies:
            lines.append(f"{copies:,} row(s) repeat a time and its values; each counts once.")
        if self.moved:
            lines.append(
                f"{self.moved:,} row(s) lie off the {describe_step(self.cadence.value)} grid and were "
                "binned: levels are averaged, energy is summed, a register keeps its nearest reading."
            )
        return lines


def regularize(
    frame: pd.DataFrame,
    *,
    cadence: Cadence | None = None,
    kinds: Mapping[Any, Kind] | None = None,
    ends: bool = False,
    duplicates: Duplicates = "auto",
) -> tuple[pd.DataFrame, GridFacts]:
    """Put a table on a regular grid. Readings that are on one already keep their stamps, bits and type.

    Args:
        frame: Readings by time, in any order. It is not modified, but the result may share its memory.
        cadence: The grid's step. By default, the readings' own.
        kinds: The channels' kinds, by default `frame.attrs["kinds"]`. A channel without one is a level.
        ends: Whether stamps close their intervals, and so their bins.
        duplicates: Settles rows that share a time. "auto" averages a few and refuses many.

    Returns:
        The table, with NaN in empty bins, and what was done to it.
    """
    check_duplicates(duplicates)
    frame = as_floats(frame)
    kinds = frame.attrs.get("kinds", {}) if kinds is None else kinds
    step = None if cadence is None else parse_cadence(cadence)
    own = 0 if frame.index.hasnans else even_step(frame.index.asi8) * pd.Timedelta(1, frame.index.unit).value
    if 0 < own < 2**62 and step in (None, own):
        check_size(len(frame), frame.shape[1], own)
        return frame, GridFacts(pd.Timedelta(own), len(frame))

    rows, strays = rows_in_order(frame.index)
    stamps = frame.index[rows]
    merged = one_row_a_time(stamps, [values[rows] for values in arrays_of(frame)], duplicates)
    channels = as_channels(merged.ticks, merged.columns, [kinds.get(name, "level") for name in frame.columns])
    step, doubts = choose_step(merged.ticks, channels) if step is None else (step, [])
    index, bins = binned(merged.ticks, channels, step, stamps, ends=ends)
    result = pd.DataFrame(dict(enumerate(bins.columns)), index, copy=False).set_axis(frame.columns, axis=1)
    result.attrs = dict(frame.attrs)
    return result, GridFacts(
        pd.Timedelta(step),
        len(frame),
        unsorted=not isinstance(rows, slice) and bool((rows[1:] < rows[:-1]).any()),
        duplicates=len(stamps) - len(merged.ticks),
        conflicts=merged.conflicts,
        moved=bins.moved,
        partial=len(bins.partial),
        first_partial=str(index[bins.partial[0]]) if len(bins.partial) else "",
        strays=len(strays),
        first_stray=str(frame.index[strays[0]]) if len(strays) else "",
        of_pace=(*doubts, *pace_faults([channel.pace for channel in channels], step)),
        settled_by=duplicates,
    )


def check_size(rows: int, channels: int, step: int | None = None) -> None:
    """Refuse a table past the size limit, before it is allocated."""
    if rows * channels > MAX_CELLS:
        pace = f" at {describe_step(step)}" if step else ""
        coarser = f", a longer cadence ({bare_flags('cadence')})" if step else ""
        raise InputError(
            f"{rows:,} rows{pace} x {channels} channel(s) exceed the limit of {MAX_CELLS:,} values: choose a "
            f"shorter period ({bare_flags('start', 'end')}){coarser} or fewer channels "
            f"({bare_flags('channels')})."
        )


def as_floats(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a table of readings by time with floats in every column, or refuse it."""
    if not isinstance(frame.index, pd.DatetimeIndex):
        raise InputError(f"The table needs a DatetimeIndex, but has a {type(frame.index).__name__}.")
    if frame.empty:
        raise InputError("The table has no rows or no columns.")
    frame = frame.copy(deep=False)
    for position, (name, dtype) in enumerate(frame.dtypes.items()):
        if isinstance(dtype, np.dtype) and dtype.kind == "f":
            continue
        try:
            if dtype.kind in "mMc":
                raise TypeError
            floats = np.float32 if dtype == "Float32" else np.float64
            frame.isetitem(position, frame.iloc[:, position].to_numpy(floats, na_value=np.nan))
        except (TypeError, ValueError):
            raise InputError(f"The column {name!r} does not hold numbers; leave it out.") from None
    return frame


def rows_in_order(index: pd.DatetimeIndex) -> tuple[Positions | slice, Positions]:
    """Return the positions of the rows in time order, and of those whose stamp is absent or stray."""
    steps, per_day = np.diff(index.asi8), DAY / pd.Timedelta(1, index.unit).value
    is_sorted = not index.hasnans and steps.min(initial=0) >= 0
    if is_sorted and steps.max(initial=0) <= _LONGEST_OUTAGE_DAYS * per_day:
        return slice(None), steps[:0]
    order = np.argsort(index.asi8, kind="stable")
    undated = int(index.isna().sum())  # NaT sorts first.
    if undated == len(order):
        raise InputError("No row of the table has a time.")
    first, last = (undated + end for end in _main_stretch(index.asi8[order[undated:]] / per_day))
    return order[first:last], np.concatenate([order[:first], order[last:]])


def _main_stretch(days: Float[np.ndarray, " row"]) -> tuple[int, int]:
    """Return where the record proper starts and stops among sorted times, which are in days."""
    count = len(days)
    if count < 3:
        return 0, count
    # One row in a hundred, or in a short table one in ten, up to five.
    few = max(1, count // 100, min(5, count // 10))
    span, pauses = days[-few - 1] - days[few], np.diff(days)
    too_long = min(max(_DWARFING * span, _LONGEST_OUTAGE_DAYS), max(span, 365), _UNSET_CLOCK_DAYS)
    breaks = np.flatnonzero(pauses > too_long) + 1
    most = np.where(pauses[breaks - 1] > _UNSET_CLOCK_DAYS, count // 3, few if count > 3 else 0)
    return int(breaks[breaks <= most].max(initial=0)), int(breaks[count - breaks <= most].min(initial=count))


def one_row_a_time(stamps: pd.DatetimeIndex, columns: list[Values], duplicates: Duplicates) -> Merged:
    """Merge the rows of each time in a sorted table. "auto" refuses many that disagree."""
    tick = pd.Timedelta(1, stamps.unit).value
    if max(-int(stamps.asi8[0]), int(stamps.asi8[-1])) * tick > _FARTHEST:
        raise InputError("The times lie outside the years 1679 to 2260.")
    merged = merge_duplicates(stamps.asi8 * tick, columns, duplicates)
    if duplicates == "auto" and not are_hiccups(merged):
        raise InputError(
            f"{len(merged.disputed):,} of {len(merged.ticks):,} times have rows that disagree (first "
            f"{as_stamps(merged.disputed[:1], 'ns', stamps.tz)[0]}), as when two meters, two directions or "
            f"totals are mixed. If they are one series, settle it with {flag('duplicates')}: "
            "mean, sum, first or last."
        )
    return merged


def binned(
    ticks: Ticks, channels: list[Unbinned], step: int, like: pd.DatetimeIndex, *, ends: bool
) -> tuple[pd.DatetimeIndex, Bins]:
    """Return the grid, with the zone, name and unit of the sorted stamps `like`, and the readings on it."""
    # Days are 23 to 25 hours long, so daily readings follow the local clock.
    by_wall_clock = like.tz is not None and step % DAY == 0
    clock = as_stamps(ticks, "ns", like.tz).tz_localize(None).asi8 if by_wall_clock else ticks
    midnight = clock[0] // DAY * DAY
    if like.tz is not None and not by_wall_clock:
        midnight -= pd.Timedelta(like[0].utcoffset()).value
    check_size((int(clock[-1]) - int(clock[0])) // step + 1, len(channels), step)
    bins = (bin_backwards if ends else bin_forwards)(clock, channels, step, midnight, moments=ticks)

    grid = bins.grid
    unit = "ns" if (grid[:2] % pd.Timedelta(1, like.unit).value).any() else like.unit
    grid //= pd.Timedelta(1, unit).value  # In place, since a grid may be very long.
    index = as_stamps(grid, unit, None if by_wall_clock else like.tz).rename(like.name)
    return in_zone(index, like.tz) if by_wall_clock else index, bins


def as_channels(ticks: Ticks, columns: Sequence[Values], kinds: Sequence[Kind]) -> list[Unbinned]:
    """Return readings at rising times with their kinds, and the pace of those that are energy."""
    energy = [at for at, kind in enumerate(kinds) if kind == "energy"]
    paces = dict(zip(energy, find_paces(ticks, [columns[at] for at in energy]), strict=True))
    return [Unbinned(columns[at], kind, paces.get(at, Pace())) for at, kind in enumerate(kinds)]


def as_stamps(ticks: Ticks, unit: str, zone: tzinfo | None) -> pd.DatetimeIndex:
    """Return ticks as an index: clock readings without a zone, and UTC shown in it with one."""
    index = pd.DatetimeIndex(ticks.view(f"M8[{unit}]"), copy=False)
    return index if zone is None else index.tz_localize("UTC").tz_convert(zone)
