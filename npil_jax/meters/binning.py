"""Merge readings that share a bin. All times are in nanoseconds, in rising order."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from npil_jax.meters.paces import SLOWER, Pace, Ticks, Unbinned, is_near

# Readings keep their own phase, such as seven seconds past the minute, if this share of them has it.
_SHARED_PHASE = 0.7
# Stamps have no beat unless this share of them stands alone, a third of a step from any other.
_LEAST_ALONE = 0.02
# Nor have they unless their phases, as unit vectors, have a mean this long. Random phases cancel out.
_LEAST_BEAT = 0.4
# Stamps are exact if this share of their steps are whole multiples of the finest.
_EXACT = 0.9
# Where stamps jitter, a bin is full if its intervals cover this share of it.
_FULL = 0.8


class Bins(NamedTuple):
    """A table on its grid."""

    grid: Int[np.ndarray, " time"]
    columns: list[Float[np.ndarray, " time"]]
    moved: int  # Rows that lay off the grid.
    partial: Int[np.ndarray, " bin"]  # Where energy bins hold only some of their intervals.


def bin_backwards(
    ticks: Ticks, channels: list[Unbinned], step: int, midnight: int, *, moments: Ticks
) -> Bins:
    """Bin stamps that close their intervals, so that each bin's stamp closes it too."""
    mirrored = [channel._replace(values=channel.values[::-1]) for channel in channels]
    bins = bin_forwards(-ticks[::-1], mirrored, step, -midnight, moments=-moments[::-1])
    partial = len(bins.grid) - 1 - bins.partial[::-1]
    return Bins(-bins.grid[::-1], [values[::-1].copy() for values in bins.columns], bins.moved, partial)


def bin_forwards(ticks: Ticks, channels: list[Unbinned], step: int, midnight: int, *, moments: Ticks) -> Bins:
    """Average levels, sum energy, and keep a register's nearest reading.

    Args:
        ticks: The rows' times.
        channels: The readings at those times.
        step: The length of a bin.
        midnight: A time on the grid, unless the readings keep a phase of their own.
        moments: The rows' absolute times, since `ticks` may be by the local clock.
    """
    origin = grid_origin(ticks, step, midnight)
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
        starts = np.flatnonzero(np.append(True, slots[1:] != slots[:-1]))
        sizes = np.diff(starts, append=len(slots))
        if kind == "register":
            merged = values[np.lexsort((np.abs(times - slots * step), slots))[starts]]
        else:
            merged = np.add.reduceat(values, starts, dtype=np.float64) / (sizes if kind == "level" else 1)
        if kind == "energy" and len(times) > 1:
            is_partial = _is_partial(times, moments[rows], starts, step, pace)
            partial = np.union1d(partial, slots[starts][is_partial])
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


def grid_origin(ticks: Ticks, step: int, midnight: int) -> int:
    """Return a time on the grid: the readings' own phase if most share one, or else the clock's."""
    sample = ticks if len(ticks) < 50_000 else np.random.default_rng(0).choice(ticks, 20_000)
    phases, counts = np.unique((sample - midnight) % step, return_counts=True)
    return midnight + (int(phases[counts.argmax()]) if counts.max() > _SHARED_PHASE * len(sample) else 0)


def _slots(times: Ticks, step: int) -> Ticks:
    """Return each reading's bin. A bin runs from its stamp to the next, unless stamps jitter about a beat."""
    crowded = np.diff(times) < step // 3
    alone = ~(np.append(crowded, False) | np.append(False, crowded))
    if alone.sum() < _LEAST_ALONE * len(times):
        return times // step
    sample = times[alone][:: max(1, len(times) // 100_001)]
    beat = np.exp(2j * np.pi * (sample % step) / step).mean()
    if abs(beat) < _LEAST_BEAT:
        return times // step
    # A beat up to a quarter of a step before a stamp belongs to that stamp.
    share_of_step = (np.angle(beat) / (2 * np.pi) + 0.25) % 1 - 0.25
    phase = round(share_of_step * step / 100) * 100  # Coarse enough to round the floats' noise away.
    # Edges half a step from the beat keep an early and a late reading out of each other's bins.
    slots = np.where(alone, (times - phase + (step - 1) // 2) // step, times // step)
    return np.maximum.accumulate(slots)


def _is_partial(
    times: Ticks, moments: Ticks, starts: Ticks, step: int, pace: Pace
) -> Bool[np.ndarray, " bin"]:
    """Mark the bins that their readings' intervals do not fill. Bins begin at the rows `starts`."""
    steps, lasts = np.diff(moments), np.append(starts[1:], len(times)) - 1
    # A day is shorter or longer by as much as the clocks move within it.
    widths = step - (times[lasts] - times[starts]) + (moments[lasts] - moments[starts])
    after = np.append(steps, steps[-1])
    lengths = np.minimum(after, np.append(steps[0], steps))
    longest = pace.longest or pace.finest
    if pace.longest > SLOWER * pace.finest:
        # The first reading at the slower pace covers the time up to the next one.
        slow = is_near(after, longest)
        lengths = np.where(slow & np.append(slow[1:], True), after, lengths)
    if np.mean(steps % pace.finest == 0) >= _EXACT:
        lengths = np.minimum(lengths, longest)
        return np.add.reduceat(lengths, starts) <= widths - np.minimum.reduceat(lengths, starts) // 2

    # One reading fills its bin if the next two are each about a bin away.
    fills_alone = (starts == lasts) & (np.minimum(after, np.roll(after, -1))[starts] >= _FULL * step)
    partial = (np.add.reduceat(lengths, starts) < _FULL * widths) & ~fills_alone
    # Stamps that jitter cannot be counted exactly, but at a steady pace an absent reading leaves a hole.
    is_steady = np.mean(np.abs(steps - longest) < 0.25 * longest) > 0.5
    if is_steady and step > 1.5 * longest:
        holes = np.flatnonzero(steps > 1.75 * longest)
        # The middles of each hole's first and last absent interval.
        absent = np.append(times[holes] + 3 * longest // 2, times[holes + 1] - longest // 2)
        partial |= np.isin(times[lasts] // step, absent // step)
    return partial
