"""Decide which energy has to be shared over the grid's cells, and how long its intervals are."""

from collections.abc import Iterator, Sequence
from functools import partial
from math import lcm
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from npil_jax.io.apply.clock_changes import halved, lone_repeated_hours
from npil_jax.io.layout.draft import Draft
from npil_jax.io.log import Guess
from npil_jax.io.readings import Nanoseconds, Readings, median_step, nanoseconds
from npil_jax.meters.cadence import DAY, HOUR, MINUTE, ONE_HOUR, describe_step, infer_step, parse_cadence
from npil_jax.meters.paces import SLOWER, Pace, find_paces, interval_lengths, pace_doubts

Counts = Int[np.ndarray, " row"]

# An interval is long from about twice the usual length. An end may be written a minute early.
LONG = 1.8
# Up to this many intervals of another length, or this share, are mishaps. More are a change of pace.
_FEW, _RARE = 3, 0.02
# The share of intervals that have one of the common lengths, in a meter that keeps a pace at all.
_NEARLY_ALL = 0.95
# Ends that are true lie this many steps after their starts, at the median.
_SHORTEST, _LONGEST = 0.5, 1.05
# Halfway, on a log scale, between an hour that is like its neighbours and one that holds two.
_DOUBLED = np.sqrt(2)
# In hours from its first pass: those on either side of the repeated hour, and its own on four other nights.
_COMPARABLE_HOURS = [-1, 2, -48, -24, 25, 49]
_FATES = {
    "summed": "with about the energy of two hours, so each of the two gets half, marked as estimated",
    "once": "and is taken as the earlier of the two, unless the meter's zone has no summer time",
}


class Intervals(NamedTuple):
    """Channels of energy, the time that each row covers, and the length of the cells to share it over."""

    readings: Readings
    starts: Nanoseconds
    stops: Nanoseconds
    step: int


def find_intervals(
    readings: Readings, energy: Sequence[str], stamps: str, draft: Draft
) -> Iterator[Intervals]:
    """Yield the energy whose intervals are not the grid's cells."""
    if not energy or len(readings.start) < 2:
        return
    asked, stated = (parse_cadence(step) if step else 0 for step in (draft.options.cadence, draft.given.step))
    if stamps == "since previous":
        times = nanoseconds(readings.start)
        usual = stated or infer_step(np.diff(times))
        yield Intervals(readings.only(energy), np.append(times[0] - usual, times[:-1]), times, asked or usual)
    elif stamps == "start" and (usual := usual_length(readings)):
        yield from _by_their_ends(readings.only(energy), usual, asked or stated, draft)
    elif asked:
        yield from _by_their_paces(readings.only(energy), stamps, asked, stated, draft)


def _by_their_ends(energy: Readings, usual: int, wanted: int, draft: Draft) -> Iterator[Intervals]:
    """Yield rows that give their own ends, if those differ in length or are longer than `wanted`."""
    times, lengths = nanoseconds(energy.start), _true_lengths(energy, usual)
    common, long = _common_multiple(lengths, usual), lengths >= LONG * usual
    if common and not wanted:
        line = (
            f"The energy comes in intervals of several lengths, so all is summed to {describe_step(common)}."
        )
        draft.note(line, is_change=True)
    elif long.any() and not common:
        draft.doubt(
            f"{long.sum():,} row(s) cover several steps (first at {energy.start[long][0]}), so their "
            "energy is shared evenly over those steps, marked as estimated.",
            "step",
        )
    if common or long.any() or 0 < SLOWER * wanted < usual:
        yield Intervals(energy, times, times + lengths, wanted or common or infer_step(np.diff(times)))


def _by_their_paces(
    energy: Readings, stamps: str, asked: int, stated: int, draft: Draft
) -> Iterator[Intervals]:
    """Yield each channel that comes more slowly than the cadence `asked` for."""

    def doubt(step: int, evidence: str) -> None:
        draft.settle("step", lambda: Guess(describe_step(step), evidence, in_doubt=True))

    times, columns = nanoseconds(energy.start), list(energy.values.values())
    paces = [Pace(stated, stated)] * len(columns) if stated else find_paces(times, columns)
    for evidence in pace_doubts(paces, asked):
        doubt(max(pace.longest for pace in paces), evidence)
    for (name, values), pace in zip(energy.values.items(), paces, strict=True):
        present, own = ~np.isnan(values), max(pace.finest, pace.longest)
        if own <= SLOWER * asked or not present.any():
            continue
        if own > SLOWER * median_step(energy.start):
            slow = f"Energy comes only every {describe_step(own)} among rows that come faster"
            doubt(own, f"{slow}, and is taken for sums over that time.")
        read = times[present]
        if stamps == "start":
            starts, stops = read, read + interval_lengths(read, pace)
        else:
            starts, stops = read - interval_lengths(-read[::-1], pace)[::-1], read
        yield Intervals(energy.only([name]).take(present), starts, stops, asked)


def with_repeated_hours(readings: Readings, energy: Sequence[str], draft: Draft) -> Readings:
    """Where the repeated hour comes once and holds the energy of both, share it between them."""
    for hour in list(lone_repeated_hours(readings)):
        hours_on = np.asarray((readings.start - hour) // ONE_HOUR)
        guess = "summed" if energy and _holds_two_hours(readings, energy, hours_on) else "once"
        evidence = f"The repeated hour of {hour.date()} comes only once, {_FATES[guess]}."
        if draft.settle("repeated_hour", partial(Guess, guess, evidence, True)) == "summed" and energy:
            readings = halved(readings, np.flatnonzero(hours_on == 0), energy)
    return readings


def _holds_two_hours(readings: Readings, energy: Sequence[str], hours_on: np.ndarray) -> bool:
    """Compare the hour with those around it, and with the same hour of the nights around it."""
    sizes = pd.Series(np.abs([readings.values[name] for name in energy]).sum(axis=0))
    means = sizes.groupby(hours_on).mean()
    usual = means.reindex(_COMPARABLE_HOURS).dropna()
    return bool(len(usual) and means[0] >= _DOUBLED * usual.median() > 0)


def _true_lengths(energy: Readings, usual: int) -> Nanoseconds:
    """Return each interval's length, or the usual one if it has none, holds other readings or is absurd."""
    starts, lengths = nanoseconds(energy.start), lengths_of(energy)
    filled = ~np.isnan(list(energy.values.values())).all(axis=0)
    # An end may be written a second or a minute early, so 14:59 and 14 minutes are 15.
    if usual >= 5 * MINUTE:
        minutes = -(-lengths // MINUTE)
        lengths = MINUTE * (minutes + (minutes % 5 == 4))
    is_true = filled & (lengths > 0) & (lengths <= np.ptp(starts))
    is_true &= count_within(starts[filled], starts, lengths, lengths[is_true].min(initial=usual)) == 1
    return np.where(is_true, lengths, np.minimum(usual, np.diff(starts, append=starts[-1] + usual)))


def _common_multiple(lengths: Nanoseconds, usual: int) -> int:
    """Return the shortest step that holds each interval whole, if their length changes; or 0."""
    sizes, counts = np.unique(lengths, return_counts=True)
    # Rare long intervals are shared out instead. Others need not be, so a day of them is enough.
    fills_a_day = (sizes < LONG * usual) & (counts * sizes >= DAY)
    is_common = (counts > _FEW) & ((counts > _RARE * len(lengths)) | fills_a_day)
    if is_common.sum() < 2 or counts[is_common].sum() <= _NEARLY_ALL * len(lengths):
        return 0
    # 10 and 15 minutes meet at 30. Lengths that meet at no part of an hour are jitter.
    step = lcm(*sizes[is_common].tolist())
    return step if step == int(sizes[is_common].max()) or HOUR % step == 0 else 0


def usual_length(readings: Readings) -> int:
    """Return the step if most intervals last that long. Without ends, or if they are the download's, 0."""
    if readings.end is None or not (step := median_step(readings.start)):
        return 0
    return step if _SHORTEST * step <= np.median(lengths_of(readings)) <= _LONGEST * step else 0


def lengths_of(readings: Readings) -> Nanoseconds:
    """Return the length of each interval, or 0 where it has no end."""
    assert readings.end is not None
    return np.where(readings.end.isna(), 0, nanoseconds(readings.end) - nanoseconds(readings.start))


def count_within(times: Nanoseconds, starts: Nanoseconds, lengths: Nanoseconds, step: int) -> Counts:
    """Count the `times` in each interval. One in its last half step opens the next, a little early."""
    first, last = np.searchsorted(np.sort(times), [starts, starts + lengths - step // 2])
    return last - first
