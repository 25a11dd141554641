"""Put readings on a regular grid in absolute time."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import tzinfo
from typing import Any

import numpy as np
import pandas as pd

from npil_jax.errors import InputError
from npil_jax.meters.binning import Unbinned, bin_backwards, bin_forwards
from npil_jax.meters.cadence import DAY, Cadence, describe_step, infer_step, parse_cadence
from npil_jax.meters.duplicates import Duplicates, are_strays, check_duplicates, merge_duplicates
from npil_jax.meters.kinds import Kind
from npil_jax.meters.paces import (
    Pace,
    Ticks,
    Values,
    find_paces,
    pace_warnings,
    slow_level_warning,
    slow_pace,
)

# Three years at 1 Hz x 3 channels, which take about 15 GB to read.
MAX_CELLS = 300_000_000
# If a slower pace holds for this share of the time, a finer grid would be mostly invented.
_PREVAILING = 0.8


@dataclass(frozen=True)
class GridFacts:
    """What `regularize` found and did. Rows are counted once, whatever the number of channels."""

    cadence: pd.Timedelta
    rows: int
    unsorted: bool = False
    duplicates: int = 0
    conflicts: int = 0
    moved: int = 0
    partial: int = 0
    first_partial: str = ""
    strays: int = 0
    first_stray: str = ""
    changes_of_pace: tuple[str, ...] = ()
    settled_by: Duplicates = "auto"

    @property
    def warnings(self) -> list[str]:
        """One line for each thing that changed or left out a reading."""
        lines = {
            f"Left out {self.strays:,} row(s) with no time or one far from all others "
            f"(such as {self.first_stray}).": self.strays,
            f"{self.conflicts:,} row(s) repeat a time with other values; the mean is used, and "
            "--duplicates (duplicates= in Python) chooses otherwise.": self.conflicts
            and self.settled_by == "auto",
            f"{self.partial:,} energy bin(s) hold only some of their intervals, "
            f"so their sums are too low (first at {self.first_partial}). To fill what they lack, "
            "recover at the file's own cadence first, and sum afterwards.": self.partial,
        }
        return [*self.changes_of_pace, *(line for line, count in lines.items() if count)]

    @property
    def notes(self) -> list[str]:
        """The warnings, and one line for each harmless thing that was done."""
        settled = {"auto": 0, "sum": self.duplicates}.get(self.settled_by, self.conflicts)
        copies = self.duplicates - max(settled, self.conflicts)
        lines = {
            f"{settled:,} row(s) repeat a time; the {self.settled_by} is used, as asked.": settled,
            f"{copies:,} row(s) repeat a time and its values; each counts once.": copies,
            f"{self.moved:,} row(s) lie off the {describe_step(self.cadence.value)} grid and were binned: "
            "levels are averaged, energy is summed, a register keeps its nearest reading.": self.moved,
        }
        return self.warnings + [line for line, count in lines.items() if count]


def regularize(
    frame: pd.DataFrame,
    *,
    cadence: Cadence | None = None,
    kinds: Mapping[Any, Kind] | None = None,
    ends: bool = False,
    duplicates: Duplicates = "auto",
) -> tuple[pd.DataFrame, GridFacts]:
    """Return `frame` on a regular grid, with NaN in empty bins, and what was done to it.

    Readings that are on a grid already keep their stamps, bits and float type. `kinds` defaults to
    `frame.attrs["kinds"]`, and a channel that it does not name is a level. With `ends`, stamps close
    their intervals and their bins. `duplicates` settles rows that share a time: "auto" averages a few
    and refuses many. The input is not modified, but the result may share its memory.
    """
    check_duplicates(duplicates)
    frame = _as_floats(frame)
    kinds = frame.attrs.get("kinds", {}) if kinds is None else kinds
    step = None if cadence is None else parse_cadence(cadence)
    if own := _regular_step(frame.index, step):
        check_size(len(frame), frame.shape[1], own)
        return frame, GridFacts(pd.Timedelta(own), len(frame))

    index = frame.index
    rows, strays = _rows_in_order(index)
    facts = GridFacts(
        pd.Timedelta(0),
        len(frame),
        unsorted=not isinstance(rows, slice) and bool((rows[1:] < rows[:-1]).any()),
        strays=len(strays),
        first_stray=str(index[strays[0]]) if len(strays) else "",
        settled_by=duplicates,
    )
    stamps, tick = index[rows], pd.Timedelta(1, index.unit).value
    if max(-int(stamps.asi8[0]), int(stamps.asi8[-1])) * tick > 9.2e18:
        raise InputError("The times lie outside the years 1679 to 2260.")
    columns = [frame.iloc[:, position].to_numpy()[rows] for position in range(frame.shape[1])]
    merged = merge_duplicates(stamps.asi8 * tick, columns, duplicates)
    if duplicates == "auto" and not are_strays(merged):
        raise InputError(
            f"{len(merged.disputed):,} of {len(merged.ticks):,} times have rows that disagree (first "
            f"{_stamps(merged.disputed[:1], 'ns', index.tz)[0]}), as when two meters, two directions or "
            "totals are mixed. Give each its own column, or settle it with --duplicates (duplicates= in "
            "Python): mean, sum, first or last."
        )
    ticks, columns, conflicts, _ = merged
    channels = _as_channels(ticks, columns, [kinds.get(name, "level") for name in frame.columns])
    step, changes_of_pace = _choose_step(ticks, channels, step)

    # Days are 23 to 25 hours long, so daily readings follow the local clock.
    by_wall_clock = index.tz is not None and step % DAY == 0
    if by_wall_clock:
        ticks = _stamps(ticks, "ns", index.tz).tz_localize(None).asi8
    midnight = ticks[0] // DAY * DAY
    if index.tz is not None and not by_wall_clock:
        midnight -= pd.Timedelta(stamps[0].utcoffset()).value
    check_size((int(ticks[-1]) - int(ticks[0])) // step + 1, len(columns), step)
    grid, columns, moved, partial = (bin_backwards if ends else bin_forwards)(ticks, channels, step, midnight)

    unit = "ns" if (grid[:2] % tick).any() else index.unit
    grid //= pd.Timedelta(1, unit).value
    new_index = _stamps(grid, unit, None if by_wall_clock else index.tz).rename(index.name)
    if by_wall_clock:
        summer = np.ones(len(grid), bool)
        new_index = new_index.tz_localize(index.tz, ambiguous=summer, nonexistent="shift_forward")
    result = pd.DataFrame(dict(enumerate(columns)), index=new_index, copy=False).set_axis(
        frame.columns, axis=1
    )
    result.attrs = dict(frame.attrs)
    facts = replace(
        facts,
        cadence=pd.Timedelta(step),
        duplicates=len(stamps) - len(ticks),
        conflicts=conflicts,
        changes_of_pace=tuple(changes_of_pace),
    )
    return result, replace(
        facts, moved=moved, partial=len(partial), first_partial="".join(map(str, new_index[partial[:1]]))
    )


def check_size(rows: int, channels: int, step: int | None = None) -> None:
    """Refuse a table past the size limit, before it is allocated."""
    if rows * channels > MAX_CELLS:
        pace = f" at {describe_step(step)}" if step else ""
        coarser = ", a longer cadence (--cadence)" if step else ""
        raise InputError(
            f"{rows:,} rows{pace} x {channels} channel(s) exceed the limit of {MAX_CELLS:,} values: choose a "
            f"shorter period (--start, --end){coarser} or fewer channels (--channels)."
        )


def _as_floats(frame: pd.DataFrame) -> pd.DataFrame:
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


def _regular_step(index: pd.DatetimeIndex, wanted: int | None) -> int | None:
    if len(index) < 2 or index.hasnans:
        return None
    first, second, last = map(int, index.asi8[[0, 1, -1]])
    step = (second - first) * pd.Timedelta(1, index.unit).value
    plausible = (
        0 < step < 2**62 and wanted in (None, step) and last - first == (len(index) - 1) * (second - first)
    )
    return step if plausible and (np.diff(index.asi8) == second - first).all() else None


def _rows_in_order(index: pd.DatetimeIndex) -> tuple[Ticks | slice, Ticks]:
    """Return the positions of the rows in time order, and of those whose stamp is absent or stray."""
    steps, per_day = np.diff(index.asi8), DAY / pd.Timedelta(1, index.unit).value
    if not index.hasnans and steps.min(initial=0) >= 0 and steps.max(initial=0) <= 30 * per_day:
        return slice(None), steps[:0]
    order = np.argsort(index.asi8, kind="stable")
    first, last = int(index.isna().sum()), len(order)  # NaT sorts first.
    if first == last:
        raise InputError("No row of the table has a time.")
    if (count := last - first) >= 3:
        days = index.asi8[order[first:]] / per_day
        # Up to 1% of the rows at either end are stray if a gap that dwarfs the record cuts them off.
        few = max(1, count // 100, min(5, count // 10))
        span = days[-few - 1] - days[few]
        gaps = np.diff(days)
        # So are a third of them if it lasts decades: a logger counts from 1970 until its clock is set.
        breaks = np.flatnonzero(gaps > min(max(10 * span, 30), max(span, 365), 20 * 365)) + 1
        most = np.where(gaps[breaks - 1] > 20 * 365, count // 3, few if count > 3 else 0)
        last = first + int(breaks[count - breaks <= most].min(initial=count))
        first += int(breaks[breaks <= most].max(initial=0))
    return order[first:last], np.concatenate([order[:first], order[last:]])


def _as_channels(ticks: Ticks, columns: list[Values], kinds: list[Kind]) -> list[Unbinned]:
    energy = [at for at, kind in enumerate(kinds) if kind == "energy"]
    paces = dict(zip(energy, find_paces(ticks, [columns[at] for at in energy]), strict=True))
    return [Unbinned(columns[at], kind, paces.get(at, Pace())) for at, kind in enumerate(kinds)]


def _choose_step(ticks: Ticks, channels: list[Unbinned], wanted: int | None) -> tuple[int, list[str]]:
    """Return the grid's step, and a warning for each change of pace that bears on it."""
    energy = [channel.pace for channel in channels]
    interval = max(pace.longest for pace in energy)
    if wanted is not None:
        if interval > 1.2 * wanted:
            raise InputError(
                f"Energy that was summed over {describe_step(interval)} cannot be split into steps of "
                f"{describe_step(wanted)}: choose a longer cadence, or call the channel a level (--kinds)."
            )
        return wanted, pace_warnings(energy, wanted)
    if len(ticks) < 2:
        raise InputError("The table has only one time, so it has no cadence.")
    present = [~np.isnan(channel.values) for channel in channels]
    # Sensors that report in turn each keep a pace, which the steps between all rows do not show.
    in_turn = max(map(np.count_nonzero, present)) < 0.7 * np.count_nonzero(np.logical_or.reduce(present))
    paces = [infer_step(np.diff(ticks[mask])) for mask in present if in_turn and mask.sum() >= 10]
    step = sorted(paces)[(len(paces) - 1) // 2] if paces else infer_step(np.diff(ticks))
    own = min([step, *(pace.finest for pace in energy if pace.thinned)])
    step = interval if interval > 1.2 * own else own
    if step >= 27 * DAY and (np.diff(ticks) % step).any():
        raise InputError("The readings are a month or more apart, and months make no regular grid.")
    slow = [
        slow_pace(ticks[mask], step)
        for mask, channel in zip(present, channels, strict=True)
        if channel.kind == "level"
    ]
    # The table as a whole must be slow, and not just one of its channels.
    prevailing, share = slow_pace(ticks, step) if any(pace for pace, _ in slow) else (0, 0.0)
    if share >= _PREVAILING:
        return prevailing, [
            *pace_warnings(energy, prevailing),
            slow_level_warning(prevailing, share, prevailing),
        ]
    lines = (
        pace_warnings(energy, step) + [slow_level_warning(*max(slow), step) for pace, _ in slow if pace][:1]
    )
    if step > own and not any(pace.longest == step > 1.2 * pace.finest for pace in energy):
        lines.append(
            f"Rows come every {describe_step(own)}, but some energy only every {describe_step(step)}, so all "
            "is read at the longer step. To keep the shorter, leave that channel out (--channels)."
        )
    return step, lines


def _stamps(ticks: Ticks, unit: str, zone: tzinfo | None) -> pd.DatetimeIndex:
    index = pd.DatetimeIndex(ticks.view(f"M8[{unit}]"), copy=False)
    return index if zone is None else index.tz_localize("UTC").tz_convert(zone)
