"""Scale a piece's donor to the estimate."""

from jaxtyping import Array, Float

from npil_jax.imputer.backend import namespace
from npil_jax.imputer.draws.arrays import (
    TINY,
    at,
    clip,
    normal_quantile,
    real,
)
from npil_jax.imputer.draws.channel import Channel
from npil_jax.imputer.draws.setting import Candidates, Each, Setting

# A piece is scaled to the estimate in this many parts.
PARTS = 4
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


def scales(
    channel: Channel,
    setting: Setting,
    start: Each,
    weights: Candidates,
    wanted: Float[Array, "part piece 1"],
    offered: Float[Array, "part piece candidate"],
    joins: Float[Array, "part piece candidate"],
    chance: Float[Array, "piece 1"],
) -> Float[Array, "piece part"]:
    """Return the factors that bring the candidates' weighted mean to the estimate, with some noise.

    `wanted` and `offered` are the mean heights of the estimate and of the candidates. `joins` is what
    joining a candidate to the edges will add to it.
    """
    xp, habits = namespace(start), channel.habits
    damping = SCALE_DAMPING * habits.spread + TINY
    expected = xp.maximum((weights * (offered + joins)).sum(axis=-1).T, 0) + damping
    ratio = clip((wanted[..., 0].T + damping) / expected, 1 / MOST_SCALE, MOST_SCALE)
    heights = xp.maximum(offered.mean(axis=0), 0) + damping
    change = ratio**setting.lean * _random_factor(channel, setting, start, weights, heights, chance) - 1
    change *= xp.where(habits.is_smooth, expected / (habits.spread + TINY), 1)
    return xp.where(channel.levels.fixed, 1, 1 + change)


def _random_factor(
    channel: Channel,
    setting: Setting,
    start: Each,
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
    gap_start, stop = at(pieces.gap_start, start), at(pieces.stop, start)
    is_split = (gap_start < start) | (at(pieces.gap_start, stop) == gap_start) & (stop < len(pieces.stop))
    unseen = UNSEEN_DRIFT / real(channel.archive.days.count)
    drift = is_split * xp.minimum(channel.habits.drift / height + unseen, MOST_DRIFT)
    shock = noise * normal_quantile(chance) + drift * normal_quantile(setting.chance(gap_start, 1))
    return xp.exp(shock - (noise**2 + drift**2) / 2)
