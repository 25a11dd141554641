"""Stage 4: on examples that it did not train on, settle how far to trust the network, and size intervals."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from npil_jax.imputer.backend import Array, divide, namespace
from npil_jax.imputer.examples import STRETCHES

# A depth's trust rests on the neighbouring depths by this share too, and on the mean of all channels.
NEIGHBOUR_SHARE = 0.4
# One noisy network is measured, but the mean of the folds' networks is applied, which deserves more trust.
ENSEMBLE_BONUS = 1.25
# A gain that rests on a few stretches of time may be luck, so this many standard errors are taken off.
DOUBT = 0.4
# Every depth also counts this many examples' worth of all depths, so that an empty one has a quantile too.
PRIOR_EXAMPLES = 5

ChannelCells = Float[Array, "*channel cell"]
Curve = Float[Array, "*channel depth"]
# Each example's weight at each whole depth.
Weights = Float[Array, "*channel depth cell"]


class Misses(NamedTuple):
    """How the regression and the network fared on examples that they did not train on.

    Attributes:
        scale: the error that is usual at each example's depth.
        reach: how far its interval goes below and above the estimate, before calibration.
        near: its nearness to each whole depth.
    """

    error: ChannelCells
    scale: ChannelCells
    reach: Float[Array, "*channel side cell"]
    near: Weights

    def scores(self, error: ChannelCells) -> ChannelCells:
        """Return the factor by which each interval would just hold an error."""
        return namespace(error).maximum(-error / self.reach[..., 0, :], error / self.reach[..., 1, :])


def _sum_by_depth(values: ChannelCells, weights: Weights) -> Curve:
    return (weights @ values[..., None])[..., 0]


def typical_error(error: ChannelCells, weights: Weights) -> Curve:
    """Return the RMSE at each depth. One with few examples takes after the whole channel."""
    squares, counts = _sum_by_depth(error**2, weights), weights.sum(axis=-1)
    overall = divide(squares.sum(axis=-1, keepdims=True), counts.sum(axis=-1, keepdims=True))
    return namespace(error).sqrt((squares + overall) / (counts + 1)) + 1e-3


def fit_trust(correction: ChannelCells, error: ChannelCells, weights: Weights) -> Curve:
    """Return the share of a correction, from 0 to 1, that best removes the error."""
    channels, depths, _ = weights.shape
    neighbours = np.eye(depths) + NEIGHBOUR_SHARE * (np.eye(depths, k=1) + np.eye(depths, k=-1))

    def by_stretch(values: ChannelCells) -> Float[Array, "channel depth stretch"]:
        sums = (weights * values[:, None]).reshape(channels, depths, STRETCHES, -1).sum(axis=-1)
        return neighbours.astype(np.float32) @ (sums + sums.mean(axis=0))

    gains, sizes = by_stretch(correction * error), by_stretch(correction**2)
    gain = gains.sum(axis=-1) - DOUBT * gains.std(axis=-1) * STRETCHES**0.5
    return (ENSEMBLE_BONUS * divide(gain, sizes.sum(axis=-1))).clip(0, 1)


def conformal_quantile(
    scores: Float[Array, " cell"], weights: Float[Array, "depth cell"], share: float | Float[Array, ""]
) -> Float[Array, " depth"]:
    """Return the score that `share` of one channel's examples near each depth stay within."""
    xp = namespace(scores)
    order = xp.argsort(scores)
    weights = weights + PRIOR_EXAMPLES / len(scores) * weights.sum(axis=0)
    totals = xp.take(weights, order, axis=1).cumsum(axis=1)
    return scores[order[(totals >= share * totals[:, -1:]).argmax(axis=1)]]
