"""Propose the stretches that a piece may take."""

from jaxtyping import Array, Float, Int

from npil_jax.imputer.backend import namespace
from npil_jax.imputer.draws.archive import Archive
from npil_jax.imputer.draws.arrays import (
    at,
    clip,
    normal_quantile,
    whole,
)
from npil_jax.imputer.draws.channel import Channel
from npil_jax.imputer.draws.setting import Each, Setting

# Donors come from this many of the nearest usable days.
NEAR_DAYS = 40
# A short piece's donors come from this share of the rows, whose values are nearest to those at its edges.
LIKE_VALUES = 0.01


def days_near(
    archive: Archive, slots: int, start: Each, count: int, turn: Array | float
) -> Int[Array, "piece count"]:
    """Return `count` rows whole days from each start, spread over the nearest usable days from `turn` on."""
    xp, days = namespace(start), archive.days
    near = xp.minimum(days.count, NEAR_DAYS)
    earliest = clip(at(archive.days_before, start // slots) - near // 2, 0, days.count - near)
    rank = xp.minimum(whole((xp.arange(count) + turn) * (near / count)), near - 1)
    return at(days.places, earliest + rank) * slots + start % slots


def at_like_times(
    channel: Channel, setting: Setting, start: Each, turn: Array, chance: Float[Array, " candidate"]
) -> Int[Array, "piece candidate"]:
    """Return the first rows of donors, at about the piece's time of day by the local clock."""
    xp, slots, slot = namespace(start), setting.calendar.slots, setting.calendar.slot
    row = days_near(channel.archive, slots, start, len(chance), turn)
    clock_change = at(slot, start) - at(slot, row)
    clock_change = xp.where(abs(clock_change) <= slots // 12, clock_change, 0)
    return row + clock_change + whole(xp.round(setting.shift * normal_quantile(chance)))


def between_like_edges(
    channel: Channel, setting: Setting, start: Each, turn: Array, chance: Float[Array, " candidate"]
) -> Int[Array, "piece candidate"]:
    """Return the first rows of donors with a value like the piece's at their left edge, or at their right."""
    xp, rows = namespace(start), len(channel.rank)
    edge = xp.where(xp.arange(len(chance)) % 2 == 0, -1, at(channel.pieces.stop, start) - start)
    width = min(max(int(LIKE_VALUES * rows), 4 * len(chance)), rows)
    lowest = clip(at(channel.rank, start + edge) - width // 2, 0, rows - width)
    return at(channel.by_value, lowest + whole((chance + turn) % 1 * width)) - edge
