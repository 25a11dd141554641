"""Make a channel's pasted values agree with its partners: sums, main meters and exclusive pairs."""

from typing import NamedTuple

from jaxtyping import Bool, Float

from npil_jax.imputer.backend import Array, Cells, namespace, take
from npil_jax.imputer.draws.arrays import clip, cond
from npil_jax.imputer.draws.channel import StudiedChannel
from npil_jax.imputer.draws.levels import follow_estimate, level_below, round_to_level
from npil_jax.imputer.draws.partners import Partners, subset_of
from npil_jax.imputer.draws.pasting import CellRows

# Partners that explain this share of an appliance's variance fix its level by themselves.
DECISIVE = 0.9
# Partners that explain this share are tied to a channel by arithmetic, as phases are to their total.
EXACT = 0.999
# Two values within this many standard deviations are one level.
SAME_LEVEL = 0.1


class PartnerValues(NamedTuple):
    """A channel's partners at some of its rows.

    Attributes:
        at_gap: their readings or what was drawn for them, and NaN where they are still to be drawn.
        at_donor: their values in the rows that are being pasted.
    """

    at_gap: Float[Array, "partner cell"]
    at_donor: Float[Array, "partner cell"]
    is_measured: Bool[Array, "partner cell"]


def reference_rows(partners: Partners, at_gap: Float[Array, "partner cell"], source: CellRows) -> CellRows:
    """Return the rows that partners are compared with. An exact relation needs all to be measured."""
    xp = namespace(source)
    is_decisive = partners.explained[subset_of(~xp.isnan(at_gap))] > DECISIVE
    return xp.where(is_decisive, take(partners.complete, source), source)


def is_determined(partners: Partners, at_gap: Float[Array, "partner cell"]) -> Bool[Array, " cell"]:
    """Mark the cells that follow exactly from the partners that are not NaN."""
    return partners.explained[subset_of(~namespace(at_gap).isnan(at_gap))] > EXACT


def zero_exclusive_partners(
    partners: Partners, at_gap: Float[Array, "partner cell"], is_one_way: Bool[Array, " partner"]
) -> Float[Array, "partner cell"]:
    """Put undrawn partners that exclude the channel at 0, where a difference of the two is known.

    Import is the net plus export, and export is 0 whenever there is import. So import is the net, or else 0.
    `is_one_way` says that neither the partner nor the channel is ever negative.
    """
    xp = namespace(at_gap)
    is_exclusive = (partners.excludes & is_one_way)[:, None] & xp.isnan(at_gap)
    subset = subset_of(is_exclusive | ~xp.isnan(at_gap))
    is_fixed = (partners.explained[subset] > EXACT) & ~is_determined(partners, at_gap)
    return xp.where(is_exclusive & is_fixed & (take(partners.slopes, subset).T > 0), 0, at_gap)


def apply_exact_relation(partners: Partners, others: PartnerValues, value: Cells, donor: Cells) -> Cells:
    """Replace values by what an exact relation makes them, where the partners fix them."""
    implied = _exclude(partners, others, donor + _correction(partners, others))
    return namespace(value).where(is_determined(partners, others.at_gap), implied, value)


def raise_mains(
    partners: Partners, others: PartnerValues, value: Cells, margin: Float[Array, "partner 1"]
) -> Array:
    """Return the partners' values, with those drawn for a main meter raised to `margin` above its part."""
    is_short = partners.is_above[:, None] & ~others.is_measured & (others.at_gap < value)
    return namespace(value).where(is_short, value + margin, others.at_gap)


def condition_on_partners(
    channel: StudiedChannel,
    partners: Partners,
    others: PartnerValues,
    value: Cells,
    donor: Cells,
    estimate: Cells,
    uniform: Cells,
) -> Cells:
    """Correct pasted values by what the partners did, and keep the rules that the readings always kept.

    The correction is Matheron's rule: the donor, plus the regression on how the partners differ between
    its rows and these. It keeps any exact linear relation, such as a total of phases.
    """
    xp, levels, stats = namespace(value), channel.levels, channel.stats
    is_known = ~xp.isnan(others.at_gap)
    explained = partners.explained[subset_of(is_known)]
    corrected = value - explained * (value - donor) + _correction(partners, others)
    least = xp.where(is_known & partners.is_below[:, None], others.at_gap, -xp.inf).max(axis=0)
    # An appliance yields only to readings. What was drawn for a main meter makes room for it afterwards.
    is_binding = xp.where(levels.fixed, others.is_measured, is_known) & partners.is_above[:, None]
    most = xp.where(is_binding, others.at_gap, xp.inf).min(axis=0)

    def on_levels() -> Cells:
        # A regression would blur an appliance's levels, whereas the estimate knows when it probably ran.
        is_informed = partners.explained[subset_of(others.is_measured)] > 0
        is_informed |= (others.is_measured & partners.is_above[:, None]).any(axis=0)
        level = xp.where(is_informed, follow_estimate(levels, stats, value, estimate, uniform), value)
        is_overruled = (explained > DECISIVE) & (abs(corrected - level) > SAME_LEVEL * stats.deviation)
        level = xp.where(is_overruled, round_to_level(levels, stats, corrected, 0.5), level)
        return xp.where(level > most, level_below(levels, stats, most), level)

    return _exclude(partners, others, clip(cond(levels.fixed, on_levels, lambda: corrected), least, most))


def _correction(partners: Partners, others: PartnerValues) -> Cells:
    xp = namespace(others.at_gap)
    is_known = ~xp.isnan(others.at_gap)
    difference = xp.where(is_known, others.at_gap - others.at_donor, 0)
    return (take(partners.slopes, subset_of(is_known)).T * difference).sum(axis=0)


def _exclude(partners: Partners, others: PartnerValues, value: Cells) -> Cells:
    xp = namespace(value)
    is_excluded = (partners.excludes[:, None] & (others.at_gap > 0)).any(axis=0)
    return xp.where(is_excluded, xp.minimum(value, 0), value)
