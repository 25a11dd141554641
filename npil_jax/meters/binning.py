"""Merge readings that share a bin. All times are in nanoseconds, in rising order."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from npil_jax.meters.kinds import Kind
from npil_jax.meters.paces import Pace, Ticks, Values


class Unbinned(NamedTuple):
    values: Values
    kind: Kind
    pace: Pace  # Of energy only.


class Bins(NamedTuple):
    grid: Int[np.ndarray, " time"]
    columns: list[Float[np.ndarray, " time"]]
    moved: int  # Rows that lay off the grid.
    partial: Int[np.ndarray, " bin"]  # Where energy bins hold only some of their intervals.


def bin_backwards(ticks: Ticks, channels: list[Unbinned], step: int, midnight: int) -> Bins:
    """Bin stamps that close their intervals, so that each bin's stamp closes it too."""
    mirrored = [channel._replace(values=channel.values[::-1]) for channel in channels]
    bins = bin_forwards(-ticks[::-1], mirrored, step, -midnight)
    partial = len(bins.grid) - 1 - bins.partial[::-1]
    return Bins(-bins.grid[::-1], [values[::-1].copy() for values in bins.columns], bins.moved, partial)


def bin_forwards(ticks: Ticks, channels: list[Unbinned], step: int, midnight: int) -> Bins:
    """Average levels, sum energy, and keep a register's nearest reading."""
    origin = _origin(ticks, step, midnight)
    since = ticks - origin
    floors = since // step
    off_grid = floors * step != since
    binned, partial = [], np.zeros(0, np.int64)
    for values, kind, pace in channels:
        present = ~np.isnan(values)
        rows = slice(None) if present.all() else present
        if not (off_grid & present).any():
            binned.append((floors[rows], values[rows]))
            continue
        times, values = since[rows], values[rows]
        slots = (times + step // 2) // step if kind == "register" else _slots(times, step)
        starts = _run_starts(slots)
        sizes = np.diff(starts, append=len(slots))
        if kind == "register":
            merged = values[np.lexsort((np.abs(times - slots * step), slots))[starts]]
        else:
            merged = np.add.reduceat(values, starts, dtype=np.float64) / (sizes if kind == "level" else 1)
        if kind == "energy" and len(times) > 1:
            partial = np.union1d(partial, slots[starts][_is_partial(times, starts, step, pace)])
        binned.append((slots[starts], merged.astype(values.dtype)))

    columns = [channel.values for channel in channels]
    # Rows with no reading still say how far the table reaches.
    ends = [slots[at] for slots, _ in binned if len(slots) for at in (0, -1)]
    ends += [floors[at] for at in (0, -1) if all(np.isnan(values[at]) for values in columns)]
    first, last = min(ends), max(ends)
    spread = [np.full(last - first + 1, np.nan, values.dtype) for values in columns]
    for column, (slots, values) in zip(spread, binned, strict=True):
        column[slots - first] = values
    grid = step * np.arange(first, last + 1)
    grid += origin
    return Bins(grid, spread, int(np.count_nonzero(off_grid)), partial - first)


def _origin(ticks: Ticks, step: int, midnight: int) -> int:
    """Return a time on the grid: the readings' own phase if most share one, or else the clock's."""
    sample = ticks if len(ticks) < 50_000 else np.random.default_rng(0).choice(ticks, 20_000)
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


def _is_partial(times: Ticks, starts: Ticks, step: int, pace: Pace) -> Bool[np.ndarray, " bin"]:
    """Mark the bins whose readings' intervals add up to less than the bin."""
    steps = np.diff(times)
    after = np.append(steps, steps[-1])
    lengths = np.minimum(after, np.append(steps[0], steps))
    longest = pace.longest or pace.finest
    if pace.longest > 1.2 * pace.finest:
        # The first reading at the slower pace covers the time up to the next one.
        slow = np.abs(after - longest) <= 0.15 * longest
        lengths = np.where(slow & np.append(slow[1:], True), after, lengths)
    if np.mean(steps % pace.finest == 0) >= 0.9:
        lengths = np.minimum(lengths, longest)
        return np.add.reduceat(lengths, starts) <= step - np.minimum.reduceat(lengths, starts) // 2
    # Stamps that jitter cannot be counted exactly, but a reading that is absent still leaves a hole.
    lone = (np.diff(starts, append=len(times)) == 1) & (after[starts] >= 0.8 * step)
    partial = (np.add.reduceat(lengths, starts) < 0.8 * step) & ~(
        lone & (np.roll(after, -1)[starts] >= 0.8 * step)
    )
    if step > 1.5 * longest and np.mean(np.abs(steps - longest) < 0.25 * longest) > 0.5:
        holes = np.flatnonzero(steps > 1.75 * longest)
        absent = np.append(times[holes] + 3 * longest // 2, times[holes + 1] - longest // 2)
        partial |= np.isin(times[np.append(starts[1:], len(times)) - 1] // step, absent // step)
    return partial


def _run_starts(sorted_values: Ticks) -> Ticks:
    return np.flatnonzero(np.append(True, sorted_values[1:] != sorted_values[:-1]))
