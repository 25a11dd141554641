"""Lay copies of a record's own gaps over its readings, at the same time of day on other days."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from npil_jax.meters.runs import Places, Rows, rows_of, runs
from npil_jax.meters.tensor import Calendar
from npil_jax.recovery.task import Mask

CLASS_LIMITS = pd.to_timedelta(["10s", "1min", "10min", "1h", "6h", "1D"])
CLASSES = len(CLASS_LIMITS) + 1
# Of a channel's readings: the share to hide in all, and the most that the longest gaps may raise it to.
HIDDEN_SHARE = 0.08
MAX_HIDDEN_SHARE = 0.2
# Of the readings at the hours when gaps fall, the most to hide. The rest must still show those hours' habit.
MAX_CLOCK_SHARE = 0.25
MAX_GAPS = 3000
# Each copy takes the best of this many days, judged by the other channels at this many of its rows.
TRIES, PROBES = 4, 4
# Another channel fails with this one if it is lost this much more often in its gaps than elsewhere.
FAILS_TOGETHER = 0.3


class Clock(NamedTuple):
    """Each row's local time in rows, which never falls, its hour of the day, and the classes of gap length.

    A copy moves by whole multiples of `period`: a day, unless the record is too short for that.
    """

    position: Int[np.ndarray, " time"]
    hour: Int[np.ndarray, " time"]
    period: int
    limits: Int[np.ndarray, " limit"]

    @classmethod
    def of(cls, places: Calendar, cadence: pd.Timedelta) -> "Clock":
        position = np.maximum.accumulate(places.day.astype(np.int64) * places.slots + places.slot)
        period = places.slots if len(position) >= 3 * places.slots else 1
        hour = (places.slot * 24 // places.slots * (period > 1)).astype(np.int8)
        return cls(position - position[0], hour, period, np.asarray(CLASS_LIMITS // cadence))

    def classify(self, lengths: Places) -> Places:
        return np.searchsorted(self.limits, lengths)


class Gaps(NamedTuple):
    """Runs of rows."""

    starts: Places
    stops: Places

    @property
    def lengths(self) -> Places:
        return self.stops - self.starts

    def pick(self, index: np.ndarray) -> "Gaps":
        return Gaps(self.starts[index], self.stops[index])


class Copies(NamedTuple):
    """Copies of gaps, each from one reading to another: the places of those two among the readings."""

    left: Places
    right: Places

    @property
    def readings(self) -> Places:
        return np.maximum(self.right - self.left - 1, 0)

    def pick(self, index: np.ndarray) -> "Copies":
        return Copies(self.left[index], self.right[index])


def gaps_by_class(missing: Rows, clock: Clock) -> dict[int, Gaps]:
    """Group a channel's gaps, the longest class first. None counts as longer than can be spared."""
    starts, stops = runs(missing)
    gaps = Gaps(starts, np.minimum(stops, starts + max(1, len(missing) // 8)))
    classes = clock.classify(gaps.lengths)
    return {kind: gaps.pick(classes == kind) for kind in np.flatnonzero(np.bincount(classes))[::-1]}


def copy(rng: np.random.Generator, gaps: Gaps, times: Places, clock: Clock) -> Copies:
    """Move each gap to a random day, between the readings at `times` that best keep its length.

    A copy that would change its class of length holds no readings.
    """
    phase = clock.position[gaps.starts] % clock.period
    turns = np.maximum((clock.position[-1] - phase - gaps.lengths) // clock.period + 1, 1)
    starts = np.searchsorted(clock.position, phase + clock.period * rng.integers(turns))
    left = np.maximum(np.searchsorted(times, starts) - 1, 0)
    wanted = times[left] + 1 + gaps.lengths
    right = np.minimum(np.searchsorted(times, wanted), len(times) - 1)
    right -= times[right] - wanted > wanted - times[right - 1]
    same = clock.classify(times[right] - times[left] - 1) == clock.classify(gaps.lengths)
    return Copies(left, np.where(same, right, left))


def hide(rng: np.random.Generator, missing: Mask, clock: Clock) -> Mask:
    """Choose readings to hide: copies of each class of gap, with the other channels as they were in it.

    The choice depends on where readings are, never on their values.
    """
    absent = missing.copy()
    for channel in rng.permutation(len(missing)):
        known = ~missing[channel]
        by_class, by_hour = (
            gaps_by_class(missing[channel], clock),
            np.bincount(clock.hour[known], minlength=24),
        )
        for kind, gaps in by_class.items():
            # Copies for other channels may have struck this one too.
            hidden, merged = absent[channel] & known, Gaps(*runs(absent[channel]))
            counts = np.add.reduceat(hidden, merged.starts, dtype=np.intp)
            hours = np.bincount(clock.hour[rows_of(*gaps)], minlength=24) > 0
            budget = min(HIDDEN_SHARE * by_hour.sum() / len(by_class), MAX_CLOCK_SHARE * by_hour[hours].sum())
            done = counts[clock.classify(merged.lengths) == kind].sum()
            room = MAX_HIDDEN_SHARE * by_hour.sum() - counts.sum()
            if done < budget / 2:
                _hide_class(rng, missing, absent, channel, gaps, clock, budget - done, room)
    hidden = absent & ~missing
    # A channel that is far sparser than those it shares gaps with must keep enough to learn from.
    hidden[hidden.sum(axis=1) > 0.5 * (~missing).sum(axis=1)] = False
    return hidden


def _hide_class(
    rng: np.random.Generator,
    missing: Mask,
    absent: Mask,
    channel: int,
    gaps: Gaps,
    clock: Clock,
    budget: float,
    room: float,
) -> None:
    """Mark copies in `absent` until they hold `budget` readings. None may take them past `room`."""
    times = np.flatnonzero(~absent[channel])
    if len(times) < 3:
        return
    held = gaps.lengths.mean() * len(times) / absent.shape[1]
    sources = gaps.pick(rng.integers(len(gaps.starts), size=min(int(2 * budget / held) + 6, MAX_GAPS)))
    count = len(sources.starts)
    tries = copy(rng, sources.pick(np.tile(np.arange(count), TRIES)), times, clock)
    spans = Gaps(times[tries.left] + 1, times[tries.right])

    was_lost, is_lost = _lost_share(missing, sources), _lost_share(absent, spans).reshape(-1, TRIES, count)
    struck = (was_lost == 1) & (
        was_lost.mean(axis=1) > missing[:, :: 1 + len(times) // 500].mean(axis=1) + FAILS_TOGETHER
    )[:, None]
    struck[channel] = True
    mismatch = (abs(is_lost - was_lost[:, None]) * ~struck[:, None]).sum(axis=0)
    best = np.where(tries.readings.reshape(TRIES, count) > 0, mismatch, np.inf).argmin(
        axis=0
    ) * count + np.arange(count)

    copies = tries.pick(best)
    kept = np.flatnonzero(_apart(copies))
    totals = copies.readings[kept].cumsum()
    kept = kept[(totals - copies.readings[kept] < budget) & (totals <= room)]
    spans = spans.pick(best[kept])
    channels, cells = np.nonzero(np.repeat(struck[:, kept], spans.lengths, axis=1))
    absent[channels, rows_of(*spans)[cells]] = True


def _lost_share(lost: Mask, gaps: Gaps) -> Float[np.ndarray, "channel gap"]:
    probes = gaps.starts + gaps.lengths * (2 * np.arange(PROBES)[:, None] + 1) // (2 * PROBES)
    return lost.take(probes, axis=1, mode="clip").sum(axis=1, dtype=np.float32) / PROBES


def _apart(copies: Copies) -> Bool[np.ndarray, " copy"]:
    """Mark the copies that hold readings, and that neither hide nor need a reading of an earlier one."""
    usable = np.flatnonzero(copies.readings)
    lengths = (copies.right - copies.left)[usable]
    steps, owners = rows_of(copies.left[usable], copies.right[usable]), np.repeat(usable, lengths)
    _, firsts, inverse = np.unique(steps, return_index=True, return_inverse=True)
    clashes = np.bincount(owners, owners[firsts][inverse] != owners, len(copies.left))
    return (copies.readings > 0) & (clashes == 0)
