"""Stage 3: a linear estimate from the gap's edges and the covariates, refitted at each depth.

Readings deep in a gap share their errors, so a record holds few independent examples of them. Each fit
is therefore shrunk towards a simpler one: all channels' towards that of the depth before, and each
channel's towards all channels'.
"""

import numpy as np
from jaxtyping import Bool, Float

from npil_jax.imputer.backend import Array, divide, namespace, scan, solve
from npil_jax.imputer.depth import DEPTH_BASE, count_depths, nearness
from npil_jax.imputer.examples import FOLDS
from npil_jax.imputer.features import LONG_MEANS, OWN_REGRESSORS

# How far a coefficient is expected to lie from the simpler fit's.
OWN_FREEDOM, BORROWED_FREEDOM = 0.19, 0.2
# One channel's coefficients get this share of that freedom from all channels'.
CHANNEL_FREEDOM = 0.5
# Each depth expects this share of the weight that the one before gave to the gap's edges, and some more on
# the means over long spans. Loads last a while, so that holds in full only an hour from the readings.
FADE, LONG_MEAN_GAIN = 0.65, 0.05
# The weight expected on a straight line across one missing hour.
LINE_WEIGHT = 0.8
# This many examples count half, since so few do not even show their own noise, and every depth meets them.
FEW_EXAMPLES = 30


def apply_regression(
    coefficients: Float[Array, "*batch depth regressor"],
    regressors: Float[Array, "*batch regressor cell"],
    depth: Float[Array, "*batch cell"],
) -> Float[Array, "*batch cell"]:
    return ((coefficients @ regressors) * nearness(depth, coefficients.shape[-2])).sum(axis=-2)


def fit_regression(
    regressors: Float[Array, "channel fold regressor cell"],
    target: Float[Array, "channel fold cell"],
    depth: Float[Array, "channel fold cell"],
    weights: Float[Array, "channel fold cell"],
    mask: Bool[Array, "channel time"],
    slots: int,
) -> Float[Array, "channel 1+fold depth regressor"]:
    """Return the fit to all the examples, and then each fit that leaves out one fold."""
    xp, (channels, _, size, _) = namespace(target), regressors.shape
    table = xp.concatenate([regressors, target[:, :, None]], axis=2)
    readings, loudness = mask.sum(axis=1).astype(np.float32), (regressors**2).sum(axis=2)
    swing = regressors[:, :, 0] ** 2 + target**2
    uses = np.vstack([np.ones(FOLDS), 1 - np.eye(FOLDS)]).astype(np.float32)
    is_own = np.arange(size) < OWN_REGRESSORS
    freedom = np.where(is_own, OWN_FREEDOM, BORROWED_FREEDOM).astype(np.float32)
    loss, gain = (1 - FADE) * is_own.astype(np.float32), np.zeros(size, np.float32)
    gain[LONG_MEANS] = LONG_MEAN_GAIN

    def fit_depth(priors: tuple[Array, Array], whole: Array) -> tuple[tuple[Array, Array], Array]:
        shared, departure = priors
        near = weights * xp.maximum(1 - abs(depth - whole), 0)
        products = uses @ ((table * near[:, :, None]) @ table.mT).reshape(channels, FOLDS, -1)
        means = divide(products, (near.sum(axis=2) @ uses.T)[..., None]).reshape(
            channels, -1, size + 1, size + 1
        )

        # Examples count once for each separate stretch of time that they are expected to hit.
        stretches = xp.minimum(readings, mask.shape[1] / DEPTH_BASE**whole)[:, None] * uses.mean(axis=1)
        drawn = (near > 0).sum(axis=2).astype(np.float32) @ uses.T
        error = target - ((shared + departure)[:, :1, None] @ regressors)[:, :, 0]
        examples = -stretches * xp.expm1(-divide(drawn, stretches)) / _concentration(loudness, error**2, near)
        # Examples that miss all of a rare appliance's runs know only its standby noise.
        examples *= xp.minimum(2 * divide(_mean(swing, near), _mean(swing, weights)), 1)
        examples = examples**2 / (examples + FEW_EXAMPLES)

        pooled = divide((means * examples[..., None, None]).sum(axis=0), examples.sum(axis=0)[:, None, None])
        shared = _ridge(pooled, examples.sum(axis=0), shared, freedom)
        each = shared + departure
        if channels > 1:
            each = _ridge(means, examples, each, CHANNEL_FREEDOM * freedom)
        lapse = xp.minimum(DEPTH_BASE ** (whole + 1) * (24 / slots), 1)
        return (shared + lapse * (gain - loss * shared), (1 - lapse * loss) * (each - shared)), each

    # The first regressor alone is a straight line between the edges.
    line = xp.eye(size, dtype=np.float32)[0] * (1 - (1 - LINE_WEIGHT) * min(24 / slots, 1))
    start = xp.tile(line, (FOLDS + 1, 1)), xp.zeros((channels, FOLDS + 1, size), np.float32)
    return xp.moveaxis(scan(fit_depth, start, xp.arange(count_depths(slots), dtype=np.float32))[1], 0, 2)


def _mean(
    values: Float[Array, "channel fold cell"], weights: Float[Array, "channel fold cell"]
) -> Float[Array, "channel 1"]:
    return divide((weights * values).sum(axis=(1, 2)), weights.sum(axis=(1, 2)))[:, None]


def _concentration(
    loudness: Float[Array, "channel fold cell"],
    squares: Float[Array, "channel fold cell"],
    weights: Float[Array, "channel fold cell"],
) -> Float[Array, "channel 1"]:
    """Return how far large errors gather where the regressors are large, as they do in a rare appliance.

    The fit then rests on those few events, and is as uncertain as one to this many times fewer examples.
    """
    apart = _mean(loudness, weights) * _mean(squares, weights)
    return namespace(weights).maximum(divide(_mean(loudness * squares, weights), apart), 1)


def _ridge(
    means: Float[Array, "*fit column column"],
    examples: Float[Array, "*fit"],
    prior: Float[Array, "*fit regressor"],
    freedom: Float[Array, " regressor"],
) -> Float[Array, "*fit regressor"]:
    """Return the posterior mean under a Gaussian prior, from mean products that end with the target."""
    xp = namespace(means)
    error = xp.concatenate([-prior, xp.ones_like(prior[..., :1])], axis=-1)
    pull = (means @ error[..., None])[..., 0]
    gram = means[..., :-1, :-1] * (freedom * freedom[:, None])
    noise = abs((pull * error).sum(axis=-1)) / (examples + 1e-3)
    penalty = noise + 1e-6 * xp.trace(gram, axis1=-2, axis2=-1) + 1e-9
    system = gram + penalty[..., None, None] * xp.eye(len(freedom), dtype=np.float32)
    return prior + freedom * solve(system, freedom * pull[..., :-1])
