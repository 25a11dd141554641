"""Choose each piece's donor: a stretch of the same record, at a like time and in like surroundings."""

from functools import partial
from typing import NamedTuple

from jaxtyping import Array, Float, Int

from npil_jax.imputer.backend import namespace
from npil_jax.imputer.calendar import Calendar
from npil_jax.imputer.draws.archive import mean_between
from npil_jax.imputer.draws.arrays import (
    TINY,
    Key,
    Rows,
    at,
    clip,
    in_batches,
    put,
    uniform,
)
from npil_jax.imputer.draws.candidates import at_like_times, between_like_edges
from npil_jax.imputer.draws.channel import Channel
from npil_jax.imputer.draws.habits import WEEK
from npil_jax.imputer.draws.scaling import PARTS, scales
from npil_jax.imputer.draws.setting import Candidates, Each, Setting

# What lowers a donor's log weight: holes (their share), each day between it and the piece, an unlike
# weekday, unlike means on either side, and a mean unlike the estimate's.
# Set on real homes, buildings and panels, where halving or doubling any of them changes little.
HOLE_COST, DAY_COST, WEEKDAY_COST, SIDE_COST, MEAN_COST = 8.0, 0.03, 0.6, 0.4, 0.3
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
LONG, SHORT = Search(16, 64, True, 0.4), Search(128, 8, False, 2.0)


class Donors(NamedTuple):
    """What is chosen for each piece, at its first row.

    Attributes:
        offset: the rows from the piece to its donor.
        stop: where the piece stops. A later channel with the same piece takes the same donor.
        scale: for each part of the piece, the factor on the donor's height above the floor. A smooth
            channel is lifted instead, by one standard deviation for each unit above 1, and keeps its slopes.
    """

    offset: Rows
    stop: Rows
    scale: Float[Array, "time part"]


def edge_weights(channel: Channel, start: Array, stop: Array, row: Array) -> tuple[Array, Array]:
    """Return how far a row follows the row before its piece and the reading after it, by kriging."""
    xp, correlation = namespace(start), channel.habits.correlation
    has_left = channel.archive.has_reading(start - 1) | (at(channel.pieces.gap_start, start) < start)
    has_right = channel.archive.has_reading(stop)
    left, right = has_left * correlation(row - start + 1), has_right * correlation(stop - row)
    across = (has_left & has_right) * correlation(stop - start + 1)
    left, right = xp.maximum(left - across * right, 0), xp.maximum(right - across * left, 0)
    total = xp.maximum(left + right, 1 - across**2)
    return left / total, right / total


def choose_donors(
    key: Key, number: Int[Array, ""], channel: Channel, setting: Setting, donors: Donors
) -> Donors:
    """Write the choices of the channel with this `number` over those of the channels before it."""

    def choose(search: Search, donors: Donors, start: Int[Array, " piece"]) -> Donors:
        salt = number * len(donors.stop) + start[0] + 1
        chance = uniform(key, salt, 3 * len(start) + search.candidates)
        own, common = chance[: 3 * len(start)].reshape(3, -1, 1), chance[3 * len(start) :]
        propose = at_like_times if search.is_scaled else between_like_edges
        first = propose(channel, setting, start[:, None], own[0], common)
        chosen = _choose(channel, setting, donors, search, start[:, None], first, own[1], own[2])
        return Donors(*(put(old, start, new) for old, new in zip(donors, chosen, strict=True)))

    for search, pieces in ((LONG, channel.pieces.long), (SHORT, channel.pieces.short)):
        donors = in_batches(partial(choose, search), donors, pieces, search.batch)
    return donors


def _choose(
    channel: Channel,
    setting: Setting,
    earlier: Donors,
    search: Search,
    start: Each,
    proposed: Int[Array, "piece candidate"],
    pick: Float[Array, "piece 1"],
    noise: Float[Array, "piece 1"],
) -> Donors:
    """Weigh each piece's candidates, draw one, and scale it so that their weighted mean is the estimate."""
    xp, archive = namespace(start), channel.archive
    stop = at(channel.pieces.stop, start)
    length = xp.maximum(stop - start, 1)
    first = clip(proposed, 0, len(archive.patched) - length)
    cost = HOLE_COST * xp.where(first == proposed, 1 - mean_between(archive.counts, first, length), 1)

    parts = PARTS if search.is_scaled else 1
    part = xp.arange(parts)[:, None, None]
    opens = part * length // parts
    sizes = xp.maximum((part + 1) * length // parts - opens, 1)
    pulls = edge_weights(channel, start, stop, start + opens + (sizes - 1) // 2)
    mismatches = [
        archive.has_reading(start + edge)
        * (at(archive.patched, start + edge) - at(archive.patched, first + edge))
        for edge in (-1, length)
    ]
    unlike = sum(
        search.edge_cost * pull.mean(axis=0) * _unlikeness(each)
        for pull, each in zip(pulls, mismatches, strict=True)
    )
    if search.is_scaled:
        base = archive.centre - channel.habits.floor
        wanted = xp.maximum(base + mean_between(archive.filled_totals, start + opens, sizes), 0)
        offered = base + mean_between(archive.patched_totals, first + opens, sizes)
        cost += _remoteness(channel, setting.calendar, start + length // 2, first + length // 2)
        unlike += _unlike_sides(channel, start, first, length)
        unlike += setting.lean * MEAN_COST * _unlikeness((offered - wanted).mean(axis=0))

    # A piece that takes an earlier channel's donor had no say in it, and is scaled as for a blind choice.
    follows = at(earlier.stop, start) == stop
    cost += xp.where(follows, 0, unlike)
    weights = xp.exp(cost.min(axis=1, keepdims=True) - cost)
    weights /= weights.sum(axis=1, keepdims=True)
    # A Bayesian bootstrap: each draw favours some days throughout, since the record is only a sample of days.
    odds = xp.cumsum(weights * -xp.log(setting.chance(first // setting.calendar.slots, 2)), axis=1)
    drawn = (odds[:, :-1] < pick * odds[:, -1:]).sum(axis=1, keepdims=True)
    offset = xp.where(follows, at(earlier.offset, start), xp.take_along_axis(first, drawn, axis=1) - start)

    scale = xp.ones((len(start), PARTS))
    if search.is_scaled:
        joins = pulls[0] * mismatches[0] + pulls[1] * mismatches[1]
        scale = scales(channel, setting, start, weights, wanted, offered, joins, noise)
    return Donors(offset[:, 0], stop[:, 0], scale)


def _unlikeness(mismatch: Candidates) -> Candidates:
    """The log of a Cauchy kernel as wide as the typical mismatch, so that no one test rules a donor out."""
    return namespace(mismatch).log1p((mismatch / (abs(mismatch).mean(axis=1, keepdims=True) + TINY)) ** 2)


def _remoteness(channel: Channel, calendar: Calendar, row: Each, other: Array) -> Candidates:
    xp, day, other_day = namespace(row), at(calendar.day, row), at(calendar.day, other)
    unlike_weekday = xp.log1p(channel.habits.weekday_distance)[day % WEEK, other_day % WEEK]
    return DAY_COST * xp.minimum(abs(other_day - day), REMOTE_DAYS) + WEEKDAY_COST * unlike_weekday


def _unlike_sides(channel: Channel, start: Each, first: Array, length: Each) -> Candidates:
    """Compare the means before the piece and after it, each over its length, with the donors'."""
    archive, side = channel.archive, namespace(start).maximum(length, 2)

    def compare(edge: Array | int, outer: Array) -> Candidates:
        own, theirs = (mean_between(archive.patched_totals, row + outer, side) for row in (start, first))
        return archive.has_reading(start + edge) * _unlikeness(own - theirs)

    return SIDE_COST * (compare(-1, -side) + compare(length, length))
