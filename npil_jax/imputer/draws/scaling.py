"""Scale a piece's donor to the estimate."""

from jaxtyping import Float

from npil_jax.imputer.backend import Array, namespace, take
from npil_jax.imputer.draws.arrays import TINY, as_float, clip, normal_quantile
from npil_jax.imputer.draws.candidates import NEAR_DAYS
from npil_jax.imputer.draws.channel import StudiedChannel
from npil_jax.imputer.draws.context import DrawContext, PerCandidate, PerPiece, Purpose
from npil_jax.imputer.draws.statistics import SCALE_DAMPING

# A piece is scaled to the estimate in this many parts.
PARTS = 4
# A donor that would need a larger factor than this, up or down, would no longer look like the record.
MOST_SCALE = 3.0
# A few dozen days hold fewer extremes than could happen. So a piece's log scale gets noise: this much, and
# this share of the donors' own relative spread.
LEAST_NOISE, NOISE_SHARE = 0.01, 0.25
# The most that the log scale of a long gap varies as a whole.
MOST_DRIFT = 0.5
# A few days cannot show how a load drifts, so it is taken to be at least this much over their number.
UNSEEN_DRIFT = 0.4


def scales(
    channel: StudiedChannel,
    context: DrawContext,
    start: PerPiece,
    weights: PerCandidate,
    target_heights: Float[Array, "part piece 1"],
    donor_heights: Float[Array, "part piece candidate"],
    joins: Float[Array, "part piece candidate"],
    uniform: Float[Array, "piece 1"],
) -> Float[Array, "piece part"]:
    """Return the factors that bring the candidates' weighted mean to the estimate, with some noise.

    `target_heights` and `donor_heights` are the means, above the floor, of the estimate and of the
    candidates. `joins` is what joining a candidate to the edges will add to it.
    """
    xp, stats = namespace(start), channel.stats
    damping = SCALE_DAMPING * stats.deviation + TINY
    expected = xp.maximum((weights * (donor_heights + joins)).sum(axis=-1).T, 0) + damping
    ratio = clip((target_heights[..., 0].T + damping) / expected, 1 / MOST_SCALE, MOST_SCALE)
    heights = xp.maximum(donor_heights.mean(axis=0), 0) + damping
    change = (
        ratio**context.estimate_weight * _random_factor(channel, context, start, weights, heights, uniform)
        - 1
    )
    change *= xp.where(stats.is_smooth, expected / (stats.deviation + TINY), 1)
    return xp.where(channel.levels.fixed, 1, 1 + change)


def _random_factor(
    channel: StudiedChannel,
    context: DrawContext,
    start: PerPiece,
    weights: PerCandidate,
    heights: PerCandidate,
    uniform: Array,
) -> Float[Array, "piece 1"]:
    """Return a log-normal factor of mean 1, which stands for the days that the record happens not to hold."""
    xp, pieces = namespace(start), channel.pieces
    height = (weights * heights).sum(axis=1, keepdims=True)
    relative_variance = (weights * (heights / height - 1) ** 2).sum(axis=1, keepdims=True)
    noise = LEAST_NOISE + NOISE_SHARE * xp.sqrt(relative_variance)
    # The pieces of a gap that lasts for days rise and fall together, as weather and seasons make them.
    gap_start, gap_stop = take(pieces.gap_start, start), take(pieces.gap_stop, start)
    length, lenders = as_float(xp.maximum(gap_stop - gap_start, 1)), as_float(channel.pool.days.count)
    is_at_end = (gap_start == 0) | (gap_stop == len(pieces.stop))
    wanted = channel.stats.drift.of_gap(length / context.calendar.slots, height, is_at_end)
    # Some of that already comes from the choice of each donor, and from the days that a draw favours.
    share = (take(pieces.stop, start) - start) / length
    by_chance = (relative_variance + noise**2) * share + relative_variance / xp.minimum(lenders, NEAR_DAYS)
    drift = xp.sqrt(xp.maximum(wanted**2 - by_chance, (UNSEEN_DRIFT / lenders) ** 2))
    drift = xp.where(share < 1, xp.minimum(drift, MOST_DRIFT), 0)
    shock = noise * normal_quantile(uniform) + drift * normal_quantile(
        context.uniform(gap_start, Purpose.DRIFT)
    )
    return xp.exp(shock - (noise**2 + drift**2) / 2)
