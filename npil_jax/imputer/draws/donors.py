"""Choose each piece's donor: a stretch of the same record, at a like time and in like surroundings."""

from functools import partial
from typing import NamedTuple

from jaxtyping import Array, Float, Int

from npil_jax.imputer.backend import namespace
from npil_jax.imputer.calendar import Calendar
from npil_jax.imputer.draws.archive import Archive, mean_between
from npil_jax.imputer.draws.arrays import (
    TINY,
    Key,
    Rows,
    Scalar,
    at,
    clip,
    in_batches,
    normal_quantile,
    put,
    real,
    uniform,
    whole,
)
from npil_jax.imputer.draws.channel import Channel
from npil_jax.imputer.draws.habits import WEEK

# A piece is scaled to the estimate in this many parts.
PARTS = 4
# Donors come from this many of the nearest usable days.
NEAR_DAYS = 40
# What lowers a donor's log weight: holes (their share), each day between it and the piece, an unlike
# weekday, unlike means on either side, and a mean unlike the estimate's.
# Set on real homes, buildings and panels, where halving or doubling any of them changes little.
HOLE_COST, DAY_COST, WEEKDAY_COST, SIDE_COST, MEAN_COST = 8.0, 0.03, 0.6, 0.4, 0.3
# A short piece's donors come from this share of the rows, whose values are nearest to those at its edges.
LIKE_VALUES = 0.01
# Donors from beyond this many days are all equally remote.
REMOTE_DAYS = 60
# Added, in standard deviations, to both sides of a scale, so that hours of little load give no wild ratio.
SCALE_DAMPING = 0.1
MOST_SCALE = 3.0
# A few dozen days hold fewer extremes than could happen. So a piece's log scale gets noise: this much, and
# this share of the donors' own relative spread.
LEAST_NOISE, NOISE_SHARE = 0.01, 0.25
# The most that the log scale of a long gap varies as a whole.
MOST_DRIFT = 0.5
# A few days cannot show how a load drifts, so this much, over their number, is added to what they show.
UNSEEN_DRIFT = 0.4
# Random numbers that a gap's pieces, or a row's channels, must share are looked up by row in a table.
SHARED_NUMBERS = 1021


# One value for each piece, shaped to meet its candidates.
Each = Int[Array, "piece 1"]
Candidates = Float[Array, "piece candidate"]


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


class Setting(NamedTuple):
    """What all channels of a draw share.

    Attributes:
        shift: the typical rows between a donor's time of day and its piece's.
        lean: from 0 to 1, how far donors are chosen and scaled to agree with the estimate.
        uniforms: random numbers, to be looked up by row.
    """

    calendar: Calendar
    shift: Scalar
    lean: Scalar
    uniforms: Float[Array, " shared"]

    def chance(self, row: Array, purpose: int | Array) -> Array:
        return at(self.uniforms, (row + 331 * purpose) % SHARED_NUMBERS)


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
        propose = _at_like_times if search.is_scaled else _between_like_edges
        first = propose(channel, setting, start[:, None], own[0], common)
        chosen = _choose(channel, setting, donors, search, start[:, None], first, own[1], own[2])
        return Donors(*(put(old, start, new) for old, new in zip(donors, chosen, strict=True)))

    for search, pieces in ((LONG, channel.pieces.long), (SHORT, channel.pieces.short)):
        donors = in_batches(partial(choose, search), donors, pieces, search.batch)
    return donors


def days_near(
    archive: Archive, slots: int, start: Each, count: int, turn: Array | float
) -> Int[Array, "piece count"]:
    """Return `count` rows whole days from each start, spread over the nearest usable days from `turn` on."""
    xp, days = namespace(start), archive.days
    near = xp.minimum(days.count, NEAR_DAYS)
    earliest = clip(at(archive.days_before, start // slots) - near // 2, 0, days.count - near)
    rank = xp.minimum(whole((xp.arange(count) + turn) * (near / count)), near - 1)
    return at(days.places, earliest + rank) * slots + start % slots


def _at_like_times(
    channel: Channel, setting: Setting, start: Each, turn: Array, chance: Float[Array, " candidate"]
) -> Int[Array, "piece candidate"]:
    """Return the first rows of donors, at about the piece's time of day by the local clock."""
    xp, slots, slot = namespace(start), setting.calendar.slots, setting.calendar.slot
    row = days_near(channel.archive, slots, start, len(chance), turn)
    clock_change = at(slot, start) - at(slot, row)
    clock_change = xp.where(abs(clock_change) <= slots // 12, clock_change, 0)
    return row + clock_change + whole(xp.round(setting.shift * normal_quantile(chance)))


def _between_like_edges(
    channel: Channel, setting: Setting, start: Each, turn: Array, chance: Float[Array, " candidate"]
) -> Int[Array, "piece candidate"]:
    """Return the first rows of donors with a value like the piece's at their left edge, or at their right."""
    xp, rows = namespace(start), len(channel.rank)
    edge = xp.where(xp.arange(len(chance)) % 2 == 0, -1, at(channel.pieces.stop, start) - start)
    width = min(max(int(LIKE_VALUES * rows), 4 * len(chance)), rows)
    lowest = clip(at(channel.rank, start + edge) - width // 2, 0, rows - width)
    return at(channel.by_value, lowest + whole((chance + turn) % 1 * width)) - edge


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
        means = offered.mean(axis=0)
        cost += _remoteness(channel, setting.calendar, start + length // 2, first + length // 2)
        unlike += _unlike_sides(channel, start, first, length)
        unlike += setting.lean * MEAN_COST * _unlikeness(means - wanted.mean(axis=0))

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
        joined = offered + pulls[0] * mismatches[0] + pulls[1] * mismatches[1]
        expected = xp.maximum((weights * joined).sum(axis=-1, keepdims=True), 0)
        damping = SCALE_DAMPING * channel.habits.spread + TINY
        ratio = clip((wanted + damping) / (expected + damping), 1 / MOST_SCALE, MOST_SCALE)[..., 0].T
        factor = _random_factor(channel, setting, start, stop, weights, xp.maximum(means, 0) + damping, noise)
        change = ratio**setting.lean * factor - 1
        in_spreads = (expected[..., 0].T + damping) / (channel.habits.spread + TINY)
        scale = xp.where(
            channel.levels.fixed, 1, 1 + change * xp.where(channel.habits.is_smooth, in_spreads, 1)
        )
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


def _random_factor(
    channel: Channel,
    setting: Setting,
    start: Each,
    stop: Each,
    weights: Candidates,
    heights: Candidates,
    chance: Array,
) -> Float[Array, "piece 1"]:
    """Return a log-normal factor of mean 1, which stands for the days that the record happens not to hold."""
    xp, pieces = namespace(start), channel.pieces
    height = (weights * heights).sum(axis=1, keepdims=True)
    noise = LEAST_NOISE + NOISE_SHARE * xp.sqrt(
        (weights * (heights / height - 1) ** 2).sum(axis=1, keepdims=True)
    )
    # The pieces of a gap that lasts for days rise and fall together, as weather and seasons make them.
    gap_start = at(pieces.gap_start, start)
    is_split = (gap_start < start) | (at(pieces.gap_start, stop) == gap_start) & (stop < len(pieces.stop))
    unseen = UNSEEN_DRIFT / real(channel.archive.days.count)
    drift = is_split * xp.minimum(channel.habits.drift / height + unseen, MOST_DRIFT)
    shock = noise * normal_quantile(chance) + drift * normal_quantile(setting.chance(gap_start, 1))
    return xp.exp(shock - (noise**2 + drift**2) / 2)
