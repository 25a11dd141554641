"""Paste a channel's donors: scale them, join them to the edges, and make them agree with other channels."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from npil_jax.imputer.backend import namespace
from npil_jax.imputer.draws.arrays import at, clip, either, whole
from npil_jax.imputer.draws.channel import Channel
from npil_jax.imputer.draws.donors import Donors, edge_weights
from npil_jax.imputer.draws.levels import follow_estimate, level_below, round_to_level
from npil_jax.imputer.draws.partners import Partners, subset_of
from npil_jax.imputer.draws.scaling import PARTS
from npil_jax.imputer.draws.setting import Setting

Cells = Float[Array, " cell"]
Rows = Int[Array, " cell"]
# Partners that explain this share of an appliance's variance fix its level by themselves.
DECISIVE = 0.9
# Partners that explain this share are tied to a channel by arithmetic, as phases are to their total.
EXACT = 0.999
# Two values within this many standard deviations are one level.
SAME_LEVEL = 0.1


class Company(NamedTuple):
    """A channel's partners at some of its rows.

    Attributes:
        now: their readings or what was drawn for them, and NaN where they are still to be drawn.
        then: their values in the rows that are being pasted.
    """

    now: Float[Array, "partner cell"]
    then: Float[Array, "partner cell"]
    is_measured: Bool[Array, "partner cell"]


def donor_rows(channel: Channel, donors: Donors, row: Rows) -> Rows:
    return row + at(donors.offset, at(channel.pieces.start, row))


def paste(channel: Channel, donors: Donors, setting: Setting, row: Rows) -> Cells:
    """Return the donors' values, scaled and joined to what lies on either side of their pieces.

    A donor differs from the reading at an edge. A load that switches keeps that difference for a random
    time and then drops it at once, and a load that drifts loses it gradually. On average both follow the
    channel's own correlation.
    """
    xp, archive, habits, pieces = namespace(row), channel.archive, channel.habits, channel.pieces
    start, stop = at(pieces.start, row), at(pieces.stop, row)
    offset = at(donors.offset, start)
    left, right = edge_weights(channel, start, stop, row)
    after_reading = archive.has_reading(start - 1)

    def scaled(source: Rows, scale: Cells) -> Cells:
        value = at(archive.patched, source)
        return value + (scale - 1) * xp.where(habits.is_smooth, habits.spread, value - habits.floor)

    place = clip((row - start + 0.5) * PARTS / xp.maximum(stop - start, 1) - 0.5, 0, PARTS - 1)
    scales, part = donors.scale.reshape(-1), xp.minimum(whole(place), PARTS - 2)
    earlier, later = at(scales, PARTS * start + part), at(scales, PARTS * start + part + 1)
    scale = earlier + (place - part) * (later - earlier)
    # Beside a reading the edge sets the level, and not the estimate.
    freedom = 1 - after_reading * left - right
    value = scaled(row + offset, 1 + freedom * (scale - 1))

    previous = at(pieces.start, start - 1)
    drawn_before = scaled(donor_rows(channel, donors, start - 1), at(scales, PARTS * previous + PARTS - 1))
    before = xp.where(after_reading, at(archive.patched, start - 1), drawn_before)
    own_before = scaled(start - 1 + offset, xp.where(after_reading, 1, at(scales, PARTS * start)))
    after, own_after = at(archive.patched, stop), at(archive.patched, stop + offset)

    chance, ramp = setting.chance(start, 0), xp.maximum(habits.smoothness, 1e-3)
    keeps_left = clip((left - chance * (1 - ramp)) / ramp, 0, 1)
    keeps_right = clip((right - (1 - chance) * (1 - ramp)) / ramp, 0, 1)
    joined = value + keeps_left * (before - own_before) + keeps_right * (after - own_after)
    held = xp.where(left > chance, before, xp.where(right > 1 - chance, after, value))
    return xp.where(channel.levels.fixed, held, joined)


def reference_rows(partners: Partners, now: Float[Array, "partner cell"], source: Rows) -> Rows:
    """Return the rows that partners are compared with. An exact relation needs all to be measured."""
    xp = namespace(source)
    return xp.where(
        partners.explained[subset_of(~xp.isnan(now))] > DECISIVE, at(partners.complete, source), source
    )


def is_determined(partners: Partners, now: Float[Array, "partner cell"]) -> Bool[Array, " cell"]:
    """Mark the cells that follow exactly from the partners that are not NaN."""
    return partners.explained[subset_of(~namespace(now).isnan(now))] > EXACT


def rest_rivals(
    partners: Partners, now: Float[Array, "partner cell"], is_one_way: Bool[Array, " partner"]
) -> Float[Array, "partner cell"]:
    """Put undrawn partners that exclude the channel at 0, where a difference of the two is known.

    Import is the net plus export, and export is 0 whenever there is import. So import is the net, or else 0.
    `is_one_way` says that neither the partner nor the channel is ever negative.
    """
    xp = namespace(now)
    is_rival = (partners.excludes & is_one_way)[:, None] & xp.isnan(now)
    subset = subset_of(is_rival | ~xp.isnan(now))
    is_fixed = (partners.explained[subset] > EXACT) & ~is_determined(partners, now)
    return xp.where(is_rival & is_fixed & (at(partners.slopes, subset).T > 0), 0, now)


def settle(partners: Partners, company: Company, value: Cells, donor: Cells) -> Cells:
    """Replace values by what an exact relation makes them, where the partners fix them."""
    implied = _exclude(partners, company, donor + _correction(partners, company))
    return namespace(value).where(is_determined(partners, company.now), implied, value)


def make_room(partners: Partners, company: Company, value: Cells, margin: Float[Array, "partner 1"]) -> Array:
    """Return the partners' values, with those drawn for a main meter raised to `margin` above its part."""
    is_short = partners.is_above[:, None] & ~company.is_measured & (company.now < value)
    return namespace(value).where(is_short, value + margin, company.now)


def agree(
    channel: Channel,
    partners: Partners,
    company: Company,
    value: Cells,
    donor: Cells,
    estimate: Cells,
    chance: Cells,
) -> Cells:
    """Correct pasted values by what the partners did, and keep the rules that the readings always kept.

    The correction is Matheron's rule: the donor, plus the regression on how the partners differ between
    its rows and these. It keeps any exact linear relation, such as a total of phases.
    """
    xp, levels, habits = namespace(value), channel.levels, channel.habits
    is_known = ~xp.isnan(company.now)
    explained = partners.explained[subset_of(is_known)]
    corrected = value - explained * (value - donor) + _correction(partners, company)
    least = xp.where(is_known & partners.is_below[:, None], company.now, -xp.inf).max(axis=0)
    # An appliance yields only to readings. What was drawn for a main meter makes room for it afterwards.
    is_binding = xp.where(levels.fixed, company.is_measured, is_known) & partners.is_above[:, None]
    most = xp.where(is_binding, company.now, xp.inf).min(axis=0)

    def on_levels() -> Cells:
        # A regression would blur an appliance's levels, whereas the estimate knows when it probably ran.
        is_informed = partners.explained[subset_of(company.is_measured)] > 0
        is_informed |= (company.is_measured & partners.is_above[:, None]).any(axis=0)
        level = xp.where(is_informed, follow_estimate(levels, habits, value, estimate, chance), value)
        is_overruled = (explained > DECISIVE) & (abs(corrected - level) > SAME_LEVEL * habits.spread)
        level = xp.where(is_overruled, round_to_level(levels, habits, corrected, 0.5), level)
        return xp.where(level > most, level_below(levels, habits, most), level)

    return _exclude(partners, company, clip(either(levels.fixed, on_levels, lambda: corrected), least, most))


def _correction(partners: Partners, company: Company) -> Cells:
    xp = namespace(company.now)
    is_known = ~xp.isnan(company.now)
    difference = xp.where(is_known, company.now - company.then, 0)
    return (at(partners.slopes, subset_of(is_known)).T * difference).sum(axis=0)


def _exclude(partners: Partners, company: Company, value: Cells) -> Cells:
    xp = namespace(value)
    is_excluded = (partners.excludes[:, None] & (company.now > 0)).any(axis=0)
    return xp.where(is_excluded, xp.minimum(value, 0), value)
