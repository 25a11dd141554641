"""Put readings on a regular grid in absolute time."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from npil_jax.data.cadence import (
    DAY,
    Cadence,
    describe_step,
    infer_step,
    longest_sustained_step,
    parse_cadence,
)
from npil_jax.data.kinds import Kind
from npil_jax.errors import InputError

# Five years at 1 Hz x 3 channels.
MAX_CELLS = 500_000_000

Ticks = Int[np.ndarray, " row"]
Values = Float[np.ndarray, " row"]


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
    strays: int = 0
    first_stray: str = ""

    @property
    def warnings(self) -> list[str]:
        """One line for each thing that changed or left out a reading."""
        lines = {
            f"Left out {self.strays:,} row(s) with no time or one far from all others "
            f"(such as {self.first_stray}).": self.strays,
            f"{self.conflicts:,} row(s) repeat a time with another value; their mean is used.": self.conflicts,
            f"{self.partial:,} energy bin(s) hold only some of their intervals, "
            "so their sums are too low.": self.partial,
        }
        return [line for line, count in lines.items() if count]

    @property
    def notes(self) -> list[str]:
        """The warnings, and one line for each harmless thing that was done."""
        copies = self.duplicates - self.conflicts
        lines = {
            f"{copies:,} row(s) repeat a time and its values; each counts once.": copies,
            f"{self.moved:,} row(s) lie off the {describe_step(self.cadence.value)} grid and were binned: "
            "levels are averaged, energy is summed, a register keeps its nearest reading.": self.moved,
        }
        return self.warnings + [line for line, count in lines.items() if count]


def regularize(
    frame: pd.DataFrame, *, cadence: Cadence | None = None, kinds: Mapping[Hashable, Kind] | None = None
) -> tuple[pd.DataFrame, GridFacts]:
    """Return `frame` on a regular grid, with NaN in empty bins, and what was done to it.

    Readings that are on a grid already keep their stamps, bits and float type. `kinds` defaults to
    `frame.attrs["kinds"]`, and a channel that it does not name is a level. The input is not modified,
    but the result may share its memory.
    """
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
        unsorted=bool((rows[1:] < rows[:-1]).any()),
        strays=len(strays),
        first_stray=str(index[strays[0]]) if len(strays) else "",
    )
    try:
        stamps = index[rows].as_unit("ns")
    except (ValueError, OverflowError):
        raise InputError(f"The times, from {index[rows[0]]}, lie outside the years 1678 to 2261.") from None
    columns = [frame.iloc[:, position].to_numpy()[rows] for position in range(frame.shape[1])]
    ticks, columns, conflicts = _merge_duplicates(stamps.asi8, columns)
    column_kinds = [kinds.get(name, "level") for name in frame.columns]
    step = _choose_step(ticks, columns, column_kinds, step)

    # Days are 23 to 25 hours long, so daily readings follow the local clock.
    by_wall_clock = index.tz is not None and step % DAY == 0
    if by_wall_clock:
        ticks = _stamps(ticks, index).tz_localize(None).asi8
    midnight = ticks[0] // DAY * DAY
    if index.tz is not None and not by_wall_clock:
        midnight -= pd.Timedelta(stamps[0].utcoffset()).value
    check_size((int(ticks[-1]) - int(ticks[0])) // step + 1, len(columns), step)
    grid, columns, moved, partial = _bin(ticks, columns, column_kinds, step, midnight)

    if by_wall_clock:
        summer = np.ones(len(grid), bool)
        new_index = pd.DatetimeIndex(grid.view("M8[ns]"), name=index.name)
        new_index = new_index.tz_localize(index.tz, ambiguous=summer, nonexistent="shift_forward")
    else:
        new_index = _stamps(grid, index)
    if not (grid[:2] % pd.Timedelta(1, index.unit).value).any():
        new_index = new_index.as_unit(index.unit)
    result = pd.DataFrame(dict(enumerate(columns)), index=new_index, copy=False).set_axis(
        frame.columns, axis=1
    )
    result.attrs = dict(frame.attrs)
    facts = replace(facts, cadence=pd.Timedelta(step), duplicates=len(rows) - len(ticks), conflicts=conflicts)
    return result, replace(facts, moved=moved, partial=partial)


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
    steps = np.diff(index.asi8)
    step = int(steps[0]) * pd.Timedelta(1, index.unit).value
    return step if 0 < step < 2**62 and wanted in (None, step) and (steps == steps[0]).all() else None


def _rows_in_order(index: pd.DatetimeIndex) -> tuple[Ticks, Ticks]:
    """Return the positions of the rows in time order, and of those whose stamp is absent or stray."""
    order = np.argsort(index.asi8, kind="stable")
    first, last = int(index.isna().sum()), len(order)  # NaT sorts first.
    if first == last:
        raise InputError("No row of the table has a time.")
    if last - first >= 4:
        # Up to 1% of the rows at either end are stray if a gap that dwarfs the record cuts them off.
        few = max(1, (last - first) // 100, min(5, (last - first) // 10))
        per_day = DAY / pd.Timedelta(1, index.unit).value
        head, tail = (index.asi8[part] / per_day for part in (order[first:][: few + 1], order[-few - 1 :]))
        span = tail[0] - head[-1]
        limit = min(max(10 * span, 30), max(span, 365))
        early, late = np.flatnonzero(np.diff(head) > limit), np.flatnonzero(np.diff(tail) > limit)
        first += early[-1] + 1 if len(early) else 0
        last -= few - late[0] if len(late) else 0
    return order[first:last], np.concatenate([order[:first], order[last:]])


def _merge_duplicates(ticks: Ticks, columns: list[Values]) -> tuple[Ticks, list[Values], int]:
    """Return one row per stamp, and the number of rows that disagreed with another."""
    starts = _run_starts(ticks)
    if len(starts) == len(ticks):
        return ticks, columns, 0
    sizes = np.diff(starts, append=len(ticks))
    merged, disagree = [], np.zeros(len(starts), bool)
    for values in columns:
        low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
        counts = np.add.reduceat(~np.isnan(values), starts, dtype=np.int64)
        sums = np.add.reduceat(np.where(np.isnan(values), 0, values), starts, dtype=np.float64)
        merged.append(np.where(low < high, sums / np.maximum(counts, 1), low).astype(values.dtype))
        disagree |= low < high
    return ticks[starts], merged, int((sizes[disagree] - 1).sum())


def _choose_step(ticks: Ticks, columns: list[Values], kinds: list[Kind], wanted: int | None) -> int:
    energy = [values for values, kind in zip(columns, kinds, strict=True) if kind == "energy"]
    interval = max(
        (longest_sustained_step(np.diff(ticks[~np.isnan(values)])) for values in energy), default=0
    )
    if wanted is not None:
        if interval > 1.2 * wanted:
            raise InputError(
                f"Energy that was summed over {describe_step(interval)} cannot be split into steps of "
                f"{describe_step(wanted)}: choose a longer cadence, or call the channel a level (--kinds)."
            )
        return wanted
    if len(ticks) < 2:
        raise InputError("The table has only one time, so it has no cadence.")
    present = [~np.isnan(values) for values in columns]
    # Sensors that report in turn each keep a pace, which the steps between all rows do not show.
    in_turn = max(mask.sum() for mask in present) < 0.7 * np.logical_or.reduce(present).sum()
    paces = [infer_step(np.diff(ticks[mask])) for mask in present if in_turn and mask.sum() >= 10]
    step = sorted(paces)[(len(paces) - 1) // 2] if paces else infer_step(np.diff(ticks))
    return interval if interval > 1.2 * step else step


def _bin(
    ticks: Ticks, columns: list[Values], kinds: list[Kind], step: int, midnight: int
) -> tuple[Int[np.ndarray, " time"], list[Float[np.ndarray, " time"]], int, int]:
    """Return the grid, the channels on it, and the numbers of off-grid rows and of part-filled energy bins."""
    origin = _origin(ticks, step, midnight)
    since = ticks - origin
    off_grid = since % step != 0
    moved, partial = int(off_grid.sum()), 0
    binned = []
    for values, kind in zip(columns, kinds, strict=True):
        present = ~np.isnan(values)
        times, values = since[present], values[present]
        if not off_grid[present].any():
            binned.append((times // step, values))
            continue
        slots = (times + step // 2) // step if kind == "register" else _slots(times, step)
        starts = _run_starts(slots)
        sizes = np.diff(starts, append=len(slots))
        if kind == "register":
            merged = values[np.lexsort((np.abs(times - slots * step), slots))[starts]]
        else:
            merged = np.add.reduceat(values, starts, dtype=np.float64) / (sizes if kind == "level" else 1)
        if kind == "energy" and len(times) > 1:
            partial += _count_partial(times, starts, step)
        binned.append((slots[starts], merged.astype(values.dtype)))

    # Rows with no reading still say how far the table reaches.
    ends = [slots[at] for slots, _ in binned if len(slots) for at in (0, -1)]
    ends += [since[at] // step for at in (0, -1) if all(np.isnan(values[at]) for values in columns)]
    first, last = min(ends), max(ends)
    spread = [np.full(last - first + 1, np.nan, values.dtype) for values in columns]
    for column, (slots, values) in zip(spread, binned, strict=True):
        column[slots - first] = values
    return origin + step * np.arange(first, last + 1), spread, moved, partial


def _origin(ticks: Ticks, step: int, midnight: int) -> int:
    """Return a time on the grid: the readings' own phase if most share one, or else the clock's."""
    sample = ticks if len(ticks) < 200_000 else np.random.default_rng(0).choice(ticks, 100_000)
    phases, counts = np.unique((sample - midnight) % step, return_counts=True)
    return midnight + (int(phases[counts.argmax()]) if counts.max() > 0.7 * len(sample) else 0)


def _slots(times: Ticks, step: int) -> Ticks:
    """Return each reading's bin. A bin runs from its stamp to the next, unless stamps jitter about a beat."""
    crowded = np.diff(times) < step // 3
    alone = ~(np.append(crowded, False) | np.append(False, crowded))
    if alone.sum() < 0.02 * len(times):
        return times // step
    beat = np.exp(2j * np.pi * (times[alone][:: max(1, len(times) // 100_001)] % step) / step).mean()
    if abs(beat) < 0.4:
        return times // step
    # Edges half a step from the beat keep an early and a late reading out of each other's bins.
    phase = round(((np.angle(beat) / (2 * np.pi) + 0.25) % 1 - 0.25) * step / 100) * 100
    slots = np.where(alone, (times - phase + (step - 1) // 2) // step, times // step)
    return np.maximum.accumulate(slots)


def _count_partial(times: Ticks, starts: Ticks, step: int) -> int:
    """Count the bins whose readings' intervals add up to less than the bin."""
    steps = np.diff(times)
    lengths = np.minimum(np.append(steps, steps[-1]), np.append(steps[0], steps))
    covered = np.add.reduceat(lengths, starts)
    # A lone reading just after a change to a slower pace covers the time up to the next one.
    reach = np.append(steps, steps[-1])
    slower = (np.diff(starts, append=len(times)) == 1) & (reach[starts] >= 0.8 * step)
    return int(((covered < 0.8 * step) & ~(slower & (np.roll(reach, -1)[starts] >= 0.8 * step))).sum())


def _run_starts(sorted_values: Ticks) -> Ticks:
    return np.flatnonzero(np.append(True, sorted_values[1:] != sorted_values[:-1]))


def _stamps(ticks: Ticks, like: pd.DatetimeIndex) -> pd.DatetimeIndex:
    index = pd.DatetimeIndex(ticks.view("M8[ns]"), name=like.name)
    return index if like.tz is None else index.tz_localize("UTC").tz_convert(like.tz)
