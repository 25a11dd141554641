"""Choose each piece's donor: a stretch of the same record, at a like time and in like surroundings."""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from npil_jax.imputer.backend import Array, namespace, take
from npil_jax.imputer.calendar import Calendar, weekday_at
from npil_jax.imputer.draws.arrays import TINY, Key, RowIndex, clip, draw_uniform, in_batches, put
from npil_jax.imputer.draws.candidates import at_like_times, between_like_edges
from npil_jax.imputer.draws.channel import StudiedChannel
from npil_jax.imputer.draws.context import DrawContext, PerCandidate, PerPiece, Purpose
from npil_jax.imputer.draws.pool import mean_between
from npil_jax.imputer.draws.scaling import PARTS, scales

# What lowers a donor's log weight: holes (their share), each day between it and the piece, an unlike
# weekday, unlike means on either side, and a mean unlike the estimate's.
# Set on real homes, buildings and panels, where halving or doubling any of them changes little.
HOLE_COST, DAY_COST, WEEKDAY_COST, SIDE_COST, MEAN_COST = 8.0, 0.03, 0.6, 0.4, 0.3
# A time of the week at which the channel surely behaves otherwise all but rules a donor out. A piece leaves
# the donor of an earlier channel if that clashes by this much more than its own best.
TIMETABLE_COST, MOST_CLASH = 60.0, 0.06
# Donors from beyond this many days are all equally remote.
REMOTE_DAYS = 60


class Search(NamedTuple):
    """How donors are sought for pieces of one size.

    Attributes:
        batch, candidates: how many pieces are handled at once, and how many donors each considers.
        is_scaled: whether donors come from like times and are scaled, or else are only matched at the edges.
        edge_cost: how much unlike readings at the edges lower a donor's log weight.
    """

    batch: int
    candidates: int
    is_scaled: bool
    edge_cost: float


# Short pieces come by the thousand, and their edges say most of what can be known.
LONG = Search(batch=16, candidates=64, is_scaled=True, edge_cost=0.4)
SHORT = Search(batch=128, candidates=8, is_scaled=False, edge_cost=2.0)


class Donors(NamedTuple):
    """What is chosen for each piece, at its first row.

    Attributes:
        offset: the rows from the piece to its donor.
        stop: where the piece stops. A later channel with the same piece takes the same donor.
        scale: for each part of the piece, the factor on the donor's height above the floor. A smooth
            channel is lifted instead, by one standard deviation for each unit above 1, and keeps its slopes.
    """

    offset: RowIndex
    stop: RowIndex
    scale: Float[Array, "time part"]


def edge_weights(channel: StudiedChannel, start: Array, stop: Array, row: Array) -> tuple[Array, Array]:
    """Return how far a row follows the row before its piece and the reading after it, by kriging."""
    xp, correlation = namespace(start), channel.stats.correlation
    has_left = channel.pool.has_reading(start - 1) | (take(channel.pieces.gap_start, start) < start)
    has_right = channel.pool.has_reading(stop)
    left, right = has_left * correlation(row - start + 1), has_right * correlation(stop - row)
    across = (has_left & has_right) * correlation(stop - start + 1)
    left, right = xp.maximum(left - across * right, 0), xp.maximum(right - across * left, 0)
    total = xp.maximum(left + right, 1 - across**2)
    return left / total, right / total


def choose_donors(
    key: Key, number: Int[Array, ""], channel: StudiedChannel, context: DrawContext, donors: Donors
) -> Donors:
    """Write the choices of the channel with this `number` over those of the channels before it."""

    def choose(search: Search, donors: Donors, start: Int[Array, " piece"]) -> Donors:
        salt = number * len(donors.stop) + start[0] + 1
        uniform = draw_uniform(key, salt, 3 * len(start) + search.candidates)
        # Three numbers for each piece, and one for each candidate, which the pieces of a batch share.
        (phase, pick, noise), common = uniform[: 3 * len(start)].reshape(3, -1, 1), uniform[3 * len(start) :]
        propose = at_like_times if search.is_scaled else between_like_edges
        first = propose(channel, context, start[:, None], phase, common)
        chosen = _choose(channel, context, donors, search, start[:, None], first, pick, noise)
        return Donors(*(put(old, start, new) for old, new in zip(donors, chosen, strict=True)))

    for search, pieces in ((LONG, channel.pieces.long), (SHORT, channel.pieces.short)):
        donors = in_batches(partial(choose, search), donors, pieces, search.batch)
    return donors


def _choose(
    channel: StudiedChannel,
    context: DrawContext,
    earlier: Donors,
    search: Search,
    start: PerPiece,
    proposed: Int[Array, "piece candidate"],
    pick: Float[Array, "piece 1"],
    noise: Float[Array, "piece 1"],
) -> Donors:
    """Weigh each piece's candidates, draw one, and scale it so that their weighted mean is the estimate."""
    xp, pool = namespace(start), channel.pool
    stop = take(channel.pieces.stop, start)
    length = xp.maximum(stop - start, 1)
    first = clip(proposed, 0, len(pool.patched) - length)
    cost = HOLE_COST * xp.where(first == proposed, 1 - mean_between(pool.counts, first, length), 1)

    parts = PARTS if search.is_scaled else 1
    part = xp.arange(parts)[:, None, None]
    part_starts = part * length // parts
    sizes = xp.maximum((part + 1) * length // parts - part_starts, 1)
    edge_shares = edge_weights(channel, start, stop, start + part_starts + (sizes - 1) // 2)
    mismatches = [
        pool.has_reading(start + edge) * (take(pool.patched, start + edge) - take(pool.patched, first + edge))
        for edge in (-1, length)
    ]
    unlike = sum(
        search.edge_cost * share.mean(axis=0) * _unlikeness(each)
        for share, each in zip(edge_shares, mismatches, strict=True)
    )
    # A piece that takes an earlier channel's donor had no say in it, and is scaled as for a blind choice.
    follows, offered = take(earlier.stop, start) == stop, take(earlier.offset, start)
    if search.is_scaled:
        middles, offsets = start + part_starts + sizes // 2, xp.concatenate([first - start, offered], axis=1)
        clashes = channel.timetable.unlikeness(context.calendar, middles, middles + offsets).mean(axis=0)
        cost += TIMETABLE_COST * clashes[:, :-1]
        follows &= clashes[:, -1:] <= clashes.min(axis=1, keepdims=True) + MOST_CLASH
        base = pool.centre - channel.stats.floor
        target_heights = xp.maximum(base + mean_between(pool.filled_totals, start + part_starts, sizes), 0)
        donor_heights = base + mean_between(pool.patched_totals, first + part_starts, sizes)
        cost += _remoteness(channel, context.calendar, start + length // 2, first + length // 2)
        unlike += _unlike_sides(channel, start, first, length)
        unlike += (
            context.estimate_weight * MEAN_COST * _unlikeness((donor_heights - target_heights).mean(axis=0))
        )

    cost += xp.where(follows, 0, unlike)
    weights = xp.exp(cost.min(axis=1, keepdims=True) - cost)
    weights /= weights.sum(axis=1, keepdims=True)
    # A Bayesian bootstrap: each draw favours some days throughout, since the record is only a sample of days.
    day_weights = -xp.log(context.uniform(first // context.calendar.slots, Purpose.BOOTSTRAP))
    odds = xp.cumsum(weights * day_weights, axis=1)
    drawn = (odds[:, :-1] < pick * odds[:, -1:]).sum(axis=1, keepdims=True)
    offset = xp.where(follows, offered, xp.take_along_axis(first, drawn, axis=1) - start)

    scale = xp.ones((len(start), PARTS))
    if search.is_scaled:
        joins = edge_shares[0] * mismatches[0] + edge_shares[1] * mismatches[1]
        scale = scales(channel, context, start, weights, target_heights, donor_heights, joins, noise)
    return Donors(offset[:, 0], stop[:, 0], scale)


def _unlikeness(mismatch: PerCandidate) -> PerCandidate:
    """The log of a Cauchy kernel as wide as the typical mismatch, so that no one test rules a donor out."""
    xp, count = namespace(mismatch), mismatch.shape[1]
    # NumPy is several times as slow at a mean of short rows, and at a logarithm in float64.
    typical = abs(mismatch) @ xp.full((count, 1), 1 / count, mismatch.dtype)
    return xp.log(1 + (mismatch / (typical + TINY)).astype(np.float32) ** 2)


def _remoteness(channel: StudiedChannel, calendar: Calendar, row: PerPiece, other: Array) -> PerCandidate:
    xp, day, other_day = namespace(row), take(calendar.day, row), take(calendar.day, other)
    unlike_weekday = xp.log1p(channel.stats.weekday_distance)[
        weekday_at(calendar, row), weekday_at(calendar, other)
    ]
    return DAY_COST * xp.minimum(abs(other_day - day), REMOTE_DAYS) + WEEKDAY_COST * unlike_weekday


def _unlike_sides(channel: StudiedChannel, start: PerPiece, first: Array, length: PerPiece) -> PerCandidate:
    """Compare the means before the piece and after it, each over its length, with the donors'."""
    pool, side = channel.pool, namespace(start).maximum(length, 2)

    def compare(edge: Array | int, outer: Array) -> PerCandidate:
        own, theirs = (mean_between(pool.patched_totals, row + outer, side) for row in (start, first))
        return pool.has_reading(start + edge) * _unlikeness(own - theirs)

    return SIDE_COST * (compare(-1, -side) + compare(length, length))
