"""Masked examples: known readings, in pretended gaps shaped like the record's own."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from npil_jax.imputer.backend import Array, divide, namespace, running_total
from npil_jax.imputer.tracks import PADDING, Track, locate

FOLDS = 3
# Folds are made of whole stretches of time, because neighbours would give each other away.
STRETCHES = 9 * FOLDS
# This share of the examples has gaps of every length, whatever gaps the record has.
GENERIC_SHARE = 0.15
# In gaps up to this long, nearly all the error arises where the load changes.
SHORT_GAP = 20
# So up to this share of the examples is drawn there.
CHANGE_SHARE = 0.7
# The days on which an example looks for a gap at its own time of day.
DAYS_TRIED = 3
# A gap is copied mostly as often as it has cells, but by this share as often as any other gap, so that one
# long outage does not drown the rest.
PER_GAP_SHARE = 0.25
# An invented gap lasts at most a day and this share of the record.
LONGEST_SHARE = 1 / 8
# This share of invented gaps strikes every track. The others strike each covariate with the second chance.
STRIKES_ALL, STRIKES_ONE = 0.5, 0.3
# The load's changes are summed over this many readings, and raised to this power to favour the large ones.
ACTIVITY_SPAN, ACTIVITY_POWER = 5, 1.5
# A track's everyday spacing exceeds 1 row by this many times as much as its geometric mean does. It is
# rounded up from this fraction on.
SPACING_TAIL, SPACING_ROUNDING = 3.0, 0.7
# A gap is an outage if it passes this many times the everyday number of missing rows.
OUTAGE = 3
_PRIMES = np.array([2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47])


class Examples(NamedTuple):
    """Readings to estimate, fold after fold.

    Attributes:
        margins: the channel, then each covariate, overlooks its readings fewer than this many steps away.
        weights: they undo uneven sampling.
    """

    times: Int[Array, " cell"]
    margins: Int[Array, "source side cell"]
    truth: Float[Array, " cell"]
    weights: Float[Array, " cell"]


def evenly_spread(start: Int[Array, ""], count: int, axes: int) -> Float[Array, "axis count"]:
    """Return points that cover the unit cube more evenly than random ones: a Kronecker sequence."""
    strides = (np.sqrt(_PRIMES[:axes, None]) % 1 * 2**32).astype(np.uint32)
    turns = (np.arange(count, dtype=np.uint32) + start.astype(np.uint32)) * strides
    return (turns >> 8).astype(np.float32) / 2**24


def draw_examples(start: Int[Array, ""], tracks: list[Track], count: int, slots: int) -> Examples:
    """Draw `count` readings of the first track, and a gap around each, in it and in the other tracks."""
    xp, track, rows = namespace(tracks[0].times), tracks[0], len(tracks[0].usual)
    # Each example takes four numbers, one for each day that it tries, and the rest to invent a gap.
    points = evenly_spread(start, count, 4 + DAYS_TRIED + 3 + len(tracks))
    which_reading, which_gap, where_in_gap, is_generic = points[:4]
    which_days, rest = xp.split(points[4:], [DAYS_TRIED])
    bounds = track.times.clip(-1, rows)
    lengths = xp.maximum(xp.diff(bounds) - 1, 0).astype(np.float32)
    by_cells, by_gaps = divide(lengths, lengths.sum()), divide(lengths > 0, (lengths > 0).sum())
    chance = (1 - PER_GAP_SHARE) * by_cells + PER_GAP_SHARE * by_gaps
    favour = _favour(track, CHANGE_SHARE * (chance * (lengths <= SHORT_GAP)).sum())
    place, weights = _draw_readings(track, favour, which_reading)
    times = track.times[place].clip(0, rows - 1)

    gap = _pick(chance, which_gap)
    source = bounds[gap] + 1 + (where_in_gap * lengths[gap]).astype(np.int32)
    # A cell that is missing at the same time of day is the better model, since gaps may follow the clock.
    for uniform in which_days:
        other = xp.minimum(times % slots + slots * (uniform * (rows // slots)).astype(np.int32), rows - 1)
        source = xp.where(track.rank[other] == track.rank[other + 1], other, source)
    generic = _invent_gaps(rest, max(2, min(slots, LONGEST_SHARE * rows)))
    margins = xp.where(
        (is_generic < GENERIC_SHARE) | (lengths.sum() == 0), generic, _copy_gaps(tracks, source)
    )
    return Examples(times, margins, track.values[place], weights)


def _draw_readings(
    track: Track, favour: Float[Array, " reading"], uniform: Float[Array, " cell"]
) -> tuple[Int[Array, " cell"], Float[Array, " cell"]]:
    """Draw as many readings from each stretch of time, and deal the stretches to the folds in turn."""
    xp, total, each = namespace(favour), running_total(favour), len(uniform) // STRETCHES
    stretch = np.arange(STRETCHES).reshape(-1, FOLDS).T.reshape(-1, 1)
    low, high = (total[PADDING - 1 + track.count * end // STRETCHES] for end in (stretch, stretch + 1))
    quantiles = low + (high - low) * (np.arange(each, dtype=np.float32) + uniform.reshape(-1, each)) / each
    last = PADDING + xp.maximum(track.count - 1, 0)
    place = xp.searchsorted(total, quantiles, side="right").clip(PADDING, last)
    return place.ravel(), divide(STRETCHES * (high - low), track.count * favour[place]).ravel()


def _pick(chances: Float[Array, " item"], quantiles: Float[Array, " cell"]) -> Int[Array, " cell"]:
    xp, total = namespace(chances), running_total(chances)
    return xp.minimum(xp.searchsorted(total, quantiles * total[-1], side="right"), len(chances) - 1)


def _favour(track: Track, share: Float[Array, ""]) -> Float[Array, " reading"]:
    """Return each reading's chance. The given `share` of it goes to where the load changes."""
    xp = namespace(track.times)
    activity = (track.real * xp.convolve(track.changes, np.ones(ACTIVITY_SPAN, np.float32), "same")).clip(0)
    activity = activity**ACTIVITY_POWER
    return (1 - share) * divide(track.real, track.count) + share * divide(activity, activity.sum())


def _copy_gaps(tracks: list[Track], times: Int[Array, " cell"]) -> Int[Array, "source side cell"]:
    """Measure each track's gap around missing cells of the first."""
    xp = namespace(times)
    around = xp.stack([abs(locate(track, times).times - times) for track in tracks])
    together = (around == around[0]).all(axis=1, keepdims=True)
    # A reading already has the record's everyday dropouts around it. Only what exceeds them is hidden.
    everyday = xp.stack([_everyday_spacing(track) for track in tracks])[:, None, None]
    hidden = together | ((around.max(axis=1, keepdims=True) > OUTAGE * (everyday - 1)) & (around > 0))
    return hidden * xp.maximum(around + 1 - xp.where(together, everyday[0], everyday), 1)


def _everyday_spacing(track: Track) -> Int[Array, ""]:
    """Return about the spacing that most readings stay within, from its geometric mean."""
    xp, real = namespace(track.times), track.real
    steps = xp.where(real[1:] & real[:-1], xp.diff(track.times), 1).astype(np.float32)
    mean = xp.exp(divide(xp.log(steps).sum(), track.count))
    return (2 - SPACING_ROUNDING + SPACING_TAIL * (mean - 1)).astype(np.int32)


def _invent_gaps(uniform: Float[Array, "axis cell"], longest: float) -> Int[Array, "source side cell"]:
    """Make gaps of log-uniform length. Each strikes the first track, and all or some of the others."""
    length, into, strikes_all, *strikes = uniform
    xp, size = namespace(length), (longest**length).astype(np.int32)
    before = (size * into).astype(np.int32) + 1
    struck = (
        (np.arange(len(strikes))[:, None] == 0)
        | (strikes_all < STRIKES_ALL)
        | (xp.stack(strikes) < STRIKES_ONE)
    )
    return struck[:, None] * xp.stack([before, size + 1 - before])
