"""Lay copies of a record's own gaps over its readings, at the same time of day on other days."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from npil_jax.meters.runs import Positions, RowMask, Runs, rows_of, runs
from npil_jax.meters.tensor import TensorIndex
from npil_jax.recovery.filling.task import Mask

CLASS_LIMITS = pd.to_timedelta(["10s", "1min", "10min", "1h", "6h", "1D"])
CLASSES = len(CLASS_LIMITS) + 1
# Of a channel's readings: the share to hide in all, and the most that the longest gaps may raise it to.
HIDDEN_SHARE = 0.05
MAX_HIDDEN_SHARE = 0.2
# Of the readings at the hours when gaps fall, the most to hide. The rest must still show those hours' habit.
MAX_CLOCK_SHARE = 0.25
# A channel that would lose more than this share to other channels' copies is not tested at all.
MAX_STRUCK_SHARE = 0.5
# A longer gap is copied as if it lasted only this share of the record, which can be spared.
LONGEST_SHARE = 1 / 8
# A record of fewer days than this has no other days to copy to, so its copies move by any number of rows.
FEWEST_DAYS = 3
# A copy needs a reading to hide, and one on each side of it.
FEWEST_READINGS = 3
# Many copies clash or match badly, so this many times the number needed are tried, and a few more.
OVERSUPPLY, SPARE_GAPS, MAX_GAPS = 3, 6, 3000
# A class of gap gets no copies of its own once those for other channels have filled this share of its budget.
ENOUGH_SHARE = 0.5
# Each copy takes the best of this many days, judged by the other channels at this many of its rows.
TRIES, WIDE_TRIES, PROBES = 8, 3, 6
# The better half of the copies is kept, with those that are less than one probe worse.
TIE_MARGIN = 0.5 / PROBES
# No day matches a whole fleet, so only this many channels on each side are compared.
NEIGHBOURS = 8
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
    def of(cls, places: TensorIndex, cadence: pd.Timedelta) -> "Clock":
        position = np.maximum.accumulate(places.day.astype(np.int64) * places.slots + places.slot)
        period = places.slots if len(position) >= FEWEST_DAYS * places.slots else 1
        hour = (places.slot * 24 // places.slots * (period > 1)).astype(np.int8)
        return cls(position - position[0], hour, period, np.asarray(CLASS_LIMITS // cadence))

    def classify(self, lengths: Positions) -> Positions:
        return np.searchsorted(self.limits, lengths)


class Copies(NamedTuple):
    """Copies of gaps, each from one reading to another: the places of those two among the readings."""

    left: Positions
    right: Positions

    @property
    def readings(self) -> Positions:
        return np.maximum(self.right - self.left - 1, 0)

    def pick(self, index: np.ndarray) -> "Copies":
        return Copies(self.left[index], self.right[index])

    def spans(self, times: Positions) -> Runs:
        return Runs(times[self.left] + 1, times[self.right])


def gaps_by_class(missing: RowMask, clock: Clock) -> dict[int, Runs]:
    """Group a channel's gaps, the longest class first. None counts as longer than can be spared."""
    starts, stops = runs(missing)
    gaps = Runs(starts, np.minimum(stops, starts + max(1, int(LONGEST_SHARE * len(missing)))))
    classes = clock.classify(gaps.lengths)
    return {each: gaps.pick(classes == each) for each in np.flatnonzero(np.bincount(classes))[::-1]}


def copy_gaps(rng: np.random.Generator, gaps: Runs, times: Positions, clock: Clock) -> Copies:
    """Move each gap to a random day, between the readings at `times` that best keep its length.

    A copy that would change its class of length holds no readings.
    """
    phase = clock.position[gaps.starts] % clock.period
    turns = np.maximum((clock.position[-1] - phase - gaps.lengths) // clock.period + 1, 1)
    starts = np.searchsorted(clock.position, phase + clock.period * rng.integers(turns))
    left = np.maximum(np.searchsorted(times, starts) - 1, 0)
    wanted = times[left] + 1 + gaps.lengths
    right = np.minimum(np.searchsorted(times, wanted), len(times) - 1)
    is_earlier_nearer = wanted - times[right - 1] < times[right] - wanted
    right -= is_earlier_nearer
    same = clock.classify(times[right] - times[left] - 1) == clock.classify(gaps.lengths)
    return Copies(left, np.where(same, right, left))


class Holdout(NamedTuple):
    """Readings that no fit may see, and those of them that lie in a copy of their own channel's gaps.

    The rest are hidden only so that a copy finds its partners as the real gap did.
    """

    hidden: Mask
    scored: Mask


def hide(rng: np.random.Generator, missing: Mask, clock: Clock, share: float = HIDDEN_SHARE) -> Holdout:
    """Choose readings to hide: copies of each class of gap, with the other channels as they were in it.

    The choice depends on where readings are, never on their values.
    """
    holdout, lost_share = Holdout(np.zeros_like(missing), np.zeros_like(missing)), missing.mean(axis=1)
    for channel in rng.permutation(len(missing)):
        by_class = gaps_by_class(missing[channel], clock)
        by_hour = np.bincount(clock.hour[~missing[channel]], minlength=24)
        for length_class, gaps in by_class.items():
            hours = np.bincount(clock.hour[rows_of(*gaps)], minlength=24) > 0
            budget = min(share * by_hour.sum() / len(by_class), MAX_CLOCK_SHARE * by_hour[hours].sum())
            # Copies for other channels may have struck this one too.
            absent = missing[channel] | holdout.hidden[channel]
            merged = runs(absent)
            counts = np.add.reduceat(holdout.scored[channel], merged.starts, dtype=np.intp)
            done = counts[clock.classify(merged.lengths) == length_class].sum()
            times = np.flatnonzero(~absent)
            if done >= ENOUGH_SHARE * budget or len(times) < FEWEST_READINGS:
                continue
            readings_per_gap = gaps.lengths.mean() * len(times) / len(absent)
            count = min(int(OVERSUPPLY * budget / readings_per_gap) + SPARE_GAPS, MAX_GAPS)
            sources = gaps.pick(np.resize(rng.permutation(len(gaps.starts))[:count], count))
            plan = _place(rng, missing, holdout.hidden, lost_share, channel, sources, times, clock)
            room = MAX_HIDDEN_SHARE * by_hour.sum() - holdout.hidden[channel].sum()
            _mark(holdout, missing, plan, times, budget - done, room)
    # A channel that is far sparser than those it shares gaps with must keep enough to learn from.
    spared = holdout.hidden.sum(axis=1) > MAX_STRUCK_SHARE * (~missing).sum(axis=1)
    holdout.hidden[spared] = holdout.scored[spared] = False
    return holdout


class _Plan(NamedTuple):
    """Copies that could be made, the channels that each strikes, and the channels that it is a test of."""

    sources: Runs
    copies: Copies
    struck: Bool[np.ndarray, "channel copy"]
    tested: Bool[np.ndarray, " channel"]


def _place(
    rng: np.random.Generator,
    missing: Mask,
    hidden: Mask,
    lost_share: Float[np.ndarray, " channel"],
    channel: int,
    sources: Runs,
    times: Positions,
    clock: Clock,
) -> _Plan:
    """Find a day for each gap on which the other channels can be made to look as they did in it."""
    count, was_lost = len(sources.starts), _lost_share(missing, sources)
    tested = was_lost.mean(axis=1) > lost_share + FAILS_TOGETHER
    tested[channel] = True
    # Beside a twin, the few readings that both lost decide the error, so even chance overlaps are copied.
    is_narrow = len(missing) <= NEIGHBOURS
    struck = (was_lost > 0) & (tested | (is_narrow & (lost_share < FAILS_TOGETHER)))[:, None]

    repeated = sources.pick(np.tile(np.arange(count), TRIES if is_narrow else WIDE_TRIES))
    tries = copy_gaps(rng, repeated, times, clock)
    if not tries.readings.any():
        # Where every gap is alike, as when one row in three is read, one reading stands between two.
        left = np.minimum(tries.left, len(times) - FEWEST_READINGS)
        tries = Copies(left, left + 2)
    near, spans = slice(max(channel - NEIGHBOURS, 0), channel + NEIGHBOURS + 1), tries.spans(times)
    is_lost = _lost_share(missing[near], spans) + _lost_share(hidden[near], spans)
    is_lost, should_be_lost = is_lost.reshape(len(is_lost), -1, count), was_lost[near, None]
    # A channel that the copy strikes can be made to lose readings, so it is wrong only by lacking some.
    mismatches = np.where(struck[near, None], is_lost * (1 - should_be_lost), abs(is_lost - should_be_lost))
    mismatch = np.where(tries.readings.reshape(-1, count) > 0, mismatches.sum(axis=0), len(missing))

    copies, best = tries.pick(mismatch.argmin(axis=0) * count + np.arange(count)), mismatch.min(axis=0)
    kept = np.flatnonzero(best <= np.median(best) + TIE_MARGIN)
    kept = kept[_apart(copies.pick(kept))]
    return _Plan(sources.pick(kept), copies.pick(kept), struck[:, kept], tested)


def _mark(holdout: Holdout, missing: Mask, plan: _Plan, times: Positions, budget: float, room: float) -> None:
    """Make the copies until they hold `budget` readings. None may take them past `room`."""
    totals = plan.copies.readings.cumsum()
    made = np.flatnonzero((totals - plan.copies.readings < budget) & (totals <= room))
    spans, sources = plan.copies.pick(made).spans(times), plan.sources.pick(made)
    rows, owner = rows_of(*spans), np.repeat(np.arange(len(made)), spans.lengths)
    # The row of the real gap that each row of its copy stands for.
    offsets = (rows - spans.starts[owner]) * sources.lengths[owner] // spans.lengths[owner]
    origins = sources.starts[owner] + offsets
    for channel in np.flatnonzero(plan.struck[:, made].any(axis=1)):
        lost = rows[plan.struck[channel, made][owner] & missing[channel, origins] & ~missing[channel, rows]]
        holdout.hidden[channel, lost] = True
        holdout.scored[channel, lost] |= plan.tested[channel]


def _lost_share(lost: Mask, gaps: Runs) -> Float[np.ndarray, "channel gap"]:
    """Return the share of each gap that each channel lacks, judged at a few evenly spread rows."""
    probes = gaps.starts + (gaps.lengths - 1) * np.arange(PROBES)[:, None] // (PROBES - 1)
    return lost.take(probes, axis=1, mode="clip").sum(axis=1, dtype=np.float32) / PROBES


def _apart(copies: Copies) -> Bool[np.ndarray, " copy"]:
    """Mark the copies that hold readings, and that neither hide nor need a reading of an earlier one."""
    usable = np.flatnonzero(copies.readings)
    lengths = (copies.right - copies.left)[usable]
    steps, owners = rows_of(copies.left[usable], copies.right[usable]), np.repeat(usable, lengths)
    _, firsts, inverse = np.unique(steps, return_index=True, return_inverse=True)
    clashes = np.bincount(owners, owners[firsts][inverse] != owners, len(copies.left))
    return (copies.readings > 0) & (clashes == 0)
