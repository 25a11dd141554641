"""Propose the stretches that a piece may take."""

from jaxtyping import Float, Int

from npil_jax.imputer.backend import Array, namespace, take
from npil_jax.imputer.draws.arrays import as_int, clip, normal_quantile
from npil_jax.imputer.draws.channel import StudiedChannel
from npil_jax.imputer.draws.context import DrawContext, PerPiece
from npil_jax.imputer.draws.pool import DonorPool

# Donors come from this many of the nearest usable days.
NEAR_DAYS = 40
# A short piece's donors come from this share of the rows, whose values are nearest to those at its edges.
LIKE_VALUES = 0.01
# In a short record they come from at least this many rows for each candidate.
ROWS_PER_CANDIDATE = 4
# No change of the clocks is larger than this.
CLOCK_CHANGE_HOURS = 2


def days_near(
    pool: DonorPool, slots: int, start: PerPiece, count: int, phase: Array | float
) -> Int[Array, "piece count"]:
    """Return `count` rows whole days from each start, spread over the nearest usable days from `phase` on."""
    xp, days = namespace(start), pool.days
    near = xp.minimum(days.count, NEAR_DAYS)
    earliest = clip(take(pool.days_before, start // slots) - near // 2, 0, days.count - near)
    rank = xp.minimum(as_int((xp.arange(count) + phase) * (near / count)), near - 1)
    return take(days.places, earliest + rank) * slots + start % slots


def at_like_times(
    channel: StudiedChannel,
    context: DrawContext,
    start: PerPiece,
    phase: Array,
    uniform: Float[Array, " candidate"],
) -> Int[Array, "piece candidate"]:
    """Return the first rows of donors, at about the piece's time of day by the local clock."""
    xp, slots, slot = namespace(start), context.calendar.slots, context.calendar.slot
    row = days_near(channel.pool, slots, start, len(uniform), phase)
    clock_change = take(slot, start) - take(slot, row)
    clock_change = xp.where(abs(clock_change) <= CLOCK_CHANGE_HOURS * slots // 24, clock_change, 0)
    return row + clock_change + as_int(xp.round(context.shift * normal_quantile(uniform)))


def between_like_edges(
    channel: StudiedChannel,
    context: DrawContext,
    start: PerPiece,
    phase: Array,
    uniform: Float[Array, " candidate"],
) -> Int[Array, "piece candidate"]:
    """Return the first rows of donors with a value like the piece's at their left edge, or at their right."""
    xp, rows = namespace(start), len(channel.rank)
    edge = xp.where(xp.arange(len(uniform)) % 2 == 0, -1, take(channel.pieces.stop, start) - start)
    width = min(max(int(LIKE_VALUES * rows), ROWS_PER_CANDIDATE * len(uniform)), rows)
    lowest = clip(take(channel.rank, start + edge) - width // 2, 0, rows - width)
    return take(channel.by_value, lowest + as_int((uniform + phase) % 1 * width)) - edge
