"""Paste a channel's donors: scale them, and join them to the readings on either side."""

from jaxtyping import Int

from npil_jax.imputer.backend import Array, Cells, namespace, take
from npil_jax.imputer.draws.arrays import as_int, clip
from npil_jax.imputer.draws.channel import StudiedChannel
from npil_jax.imputer.draws.context import DrawContext, Purpose
from npil_jax.imputer.draws.donors import Donors, edge_weights
from npil_jax.imputer.draws.scaling import PARTS

CellRows = Int[Array, " cell"]


def donor_rows(channel: StudiedChannel, donors: Donors, row: CellRows) -> CellRows:
    """Return the row that is pasted into each row."""
    return row + take(donors.offset, take(channel.pieces.start, row))


def paste(channel: StudiedChannel, donors: Donors, context: DrawContext, row: CellRows) -> Cells:
    """Return the donors' values, scaled and joined to what lies on either side of their pieces.

    A donor differs from the reading at an edge. A load that switches keeps that difference for a random
    time and then drops it at once, and a load that drifts loses it gradually. On average both follow the
    channel's own correlation.
    """
    xp, pool, stats, pieces = namespace(row), channel.pool, channel.stats, channel.pieces
    start, stop = take(pieces.start, row), take(pieces.stop, row)
    offset = take(donors.offset, start)
    left, right = edge_weights(channel, start, stop, row)
    after_reading = pool.has_reading(start - 1)

    def scaled(source: CellRows, scale: Cells) -> Cells:
        value = take(pool.patched, source)
        return value + (scale - 1) * xp.where(stats.is_smooth, stats.deviation, value - stats.floor)

    # The scale passes linearly from the middle of each part of the piece to the next.
    place = clip((row - start + 0.5) * PARTS / xp.maximum(stop - start, 1) - 0.5, 0, PARTS - 1)
    scales, part = donors.scale.reshape(-1), xp.minimum(as_int(place), PARTS - 2)
    earlier, later = take(scales, PARTS * start + part), take(scales, PARTS * start + part + 1)
    scale = earlier + (place - part) * (later - earlier)
    # Beside a reading the edge sets the level, and not the estimate.
    freedom = 1 - after_reading * left - right
    value = scaled(row + offset, 1 + freedom * (scale - 1))

    # A piece inside a long gap joins what was drawn for the piece before it.
    previous = take(pieces.start, start - 1)
    drawn_before = scaled(donor_rows(channel, donors, start - 1), take(scales, PARTS * previous + PARTS - 1))
    before = xp.where(after_reading, take(pool.patched, start - 1), drawn_before)
    own_before = scaled(start - 1 + offset, xp.where(after_reading, 1, take(scales, PARTS * start)))
    after, own_after = take(pool.patched, stop), take(pool.patched, stop + offset)

    uniform, ramp = context.uniform(start, Purpose.JOIN), xp.maximum(stats.smoothness, 1e-3)
    keeps_left = clip((left - uniform * (1 - ramp)) / ramp, 0, 1)
    keeps_right = clip((right - (1 - uniform) * (1 - ramp)) / ramp, 0, 1)
    joined = value + keeps_left * (before - own_before) + keeps_right * (after - own_after)
    held = xp.where(left > uniform, before, xp.where(right > 1 - uniform, after, value))
    return xp.where(channel.levels.fixed, held, joined)
