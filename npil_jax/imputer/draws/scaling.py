"""Scale a piece's donor to the estimate."""

from jaxtyping import Array, Float

from npil_jax.imputer.backend import namespace, take
from npil_jax.imputer.draws.arrays import TINY, as_float, clip, normal_quantile
from npil_jax.imputer.draws.channel import StudiedChannel
from npil_jax.imputer.draws.context import DrawContext, PerCandidate, PerPiece, Purpose

# A piece is scaled to the estimate in this many parts.
PARTS = 4
# Added, in standard deviations, to both sides of a scale, so that hours of little load give no wild ratio.
SCALE_DAMPING = 0.1
# A donor that would need a larger factor than this, up or down, would no longer look like the record.
MOST_SCALE = 3.0
# A few dozen days hold fewer extremes than could happen. So a piece's log scale gets noise: this much, and
# this share of the donors' own relative spread.
LEAST_NOISE, NOISE_SHARE = 0.01, 0.25
# The most that the log scale of a long gap varies as a whole.
MOST_DRIFT = 0.5
# A few days cannot show how a load drifts, so this much, over their number, is added to what they show.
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
    gap_start, stop = take(pieces.gap_start, start), take(pieces.stop, start)
    has_next = (take(pieces.gap_start, stop) == gap_start) & (stop < len(pieces.stop))
    is_split = (gap_start < start) | has_next
    unseen = UNSEEN_DRIFT / as_float(channel.pool.days.count)
    drift = is_split * xp.minimum(channel.stats.drift / height + unseen, MOST_DRIFT)
    shock = noise * normal_quantile(uniform) + drift * normal_quantile(
        context.uniform(gap_start, Purpose.DRIFT)
    )
    return xp.exp(shock - (noise**2 + drift**2) / 2)
