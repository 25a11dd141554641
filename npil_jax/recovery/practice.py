"""Pretend that known readings lie in gaps shaped like the record's own."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int
from scipy.ndimage import uniform_filter1d

from npil_jax.recovery.task import Numbers, Steps, runs
from npil_jax.recovery.track import FAR, PADDING, Track

FOLDS = 3
# Folds are made of whole stretches of time, because neighbours would give each other away.
STRETCHES = 9 * FOLDS
# This share of the practice has gaps of every length, whatever gaps the record has.
GENERIC_SHARE = 0.15
# Within this many steps of a reading, nearly all the error arises where the load changes.
NEAR = 12


class Cells(NamedTuple):
    """Times to estimate. Each source (the channel, then its partners) ignores the readings that lie
    fewer than `before` steps before the time, or fewer than `after` steps after it."""

    times: Steps
    before: Int[np.ndarray, "source cell"]
    after: Int[np.ndarray, "source cell"]

    @classmethod
    def real(cls, times: Steps, sources: int) -> "Cells":
        nothing = np.zeros((sources, 1), np.intp)
        return cls(times, nothing, nothing)


class Practice(NamedTuple):
    """Known readings in pretended gaps, in time order. The weights undo uneven sampling."""

    cells: Cells
    truth: Numbers
    weights: Numbers
    fold: Steps


def draw_practice(
    rng: np.random.Generator,
    tracks: Sequence[Track],
    missing: Bool[np.ndarray, "source time"],
    count: int,
    day: int,
) -> Practice:
    """Draw `count` readings of the first track, and a gap around each."""
    before, after = _copy_gaps(rng, tracks, missing, count)
    generic = rng.random(count) < (GENERIC_SHARE if missing[0].any() else 1)
    length = np.exp(rng.uniform(0, np.log(max(2, min(day, missing.shape[1] / 8))), count)).astype(np.intp)
    into = rng.integers(length) + 1
    shared = rng.random(before.shape) < 0.3
    shared[0] = True
    shared |= rng.random(count) < 0.5
    before = np.where(generic, into * shared, before)
    after = np.where(generic, (length + 1 - into) * shared, after)

    index, weights = _draw_readings(rng, tracks[0], np.maximum(before[0], after[0]) <= NEAR)
    order = np.argsort(index, kind="stable")
    cells = Cells(tracks[0].times[index[order]].astype(np.intp), before[:, order], after[:, order])
    fold = (index[order] - PADDING) * STRETCHES // (len(tracks[0].times) - 2 * PADDING) % FOLDS
    return Practice(cells, tracks[0].values[index[order]], weights[order], fold)


def _copy_gaps(
    rng: np.random.Generator, tracks: Sequence[Track], missing: Bool[np.ndarray, "source time"], count: int
) -> tuple[Int[np.ndarray, "source cell"], Int[np.ndarray, "source cell"]]:
    """Pick missing cells, and measure each source's gap around them."""
    before, after = np.zeros((2, len(tracks), count), np.intp)
    starts, stops = runs(missing[0])
    if not len(starts):
        return before, after
    # Halfway between counting cells and counting gaps, so that one long outage does not drown the rest.
    lengths = stops - starts
    chosen = rng.choice(len(starts), count, p=0.75 * lengths / lengths.sum() + 0.25 / len(starts))
    times = rng.integers(starts[chosen], stops[chosen])
    for source, absent in enumerate(missing):
        known = np.concatenate([[-FAR], np.flatnonzero(~absent), [FAR]])
        before[source] = times - known[np.searchsorted(known, times, "right") - 1]
        after[source] = known[np.searchsorted(known, times)] - times
    together = (before == before[0]) & (after == after[0])
    # A reading already has the record's everyday dropouts around it. Only what exceeds them is hidden.
    everyday = np.array([[np.quantile(np.diff(track.times)[2:-2], 0.85, method="lower")] for track in tracks])
    everyday = np.minimum(everyday, missing.shape[1])
    hidden = together | (np.maximum(before, after) > 3 * everyday - 3) & (before > 0)
    everyday = np.where(together, everyday[0], everyday)
    return np.maximum(before + 1 - everyday, 1) * hidden, np.maximum(after + 1 - everyday, 1) * hidden


def _draw_readings(
    rng: np.random.Generator, track: Track, short: Bool[np.ndarray, " cell"]
) -> tuple[Steps, Numbers]:
    """Draw readings, for short gaps more often where the load changes, with weights that undo the favour."""
    values = track.values[PADDING:-PADDING]
    activity = np.maximum(uniform_filter1d(np.abs(np.diff(values, prepend=values[0])), 5, output=float), 0)
    activity = activity**1.5 + 1e-12
    chance = 0.5 / len(values) + 0.5 * activity / activity.sum()
    index = np.where(
        short, rng.choice(len(values), len(short), p=chance), rng.integers(len(values), size=len(short))
    )
    return index + PADDING, np.where(short, 1 / (len(values) * chance[index]), 1).astype(np.float32)
