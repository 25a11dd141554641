"""Stage 2: a linear estimate from the gap's edges and the covariates, refitted at each depth.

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

# The prior standard deviation of a coefficient about the simpler fit's, by where its regressor comes from.
OWN_PRIOR, COVARIATE_PRIOR = 0.19, 0.2
# One channel's coefficients may lie this share of that from all channels'.
CHANNEL_PRIOR_SHARE = 0.5
# Each depth expects this share of the weight that the one before gave to the gap's edges, and some more on
# the means over long spans. Loads last a while, so that holds in full only an hour from the readings.
FADE, LONG_MEAN_GAIN = 0.65, 0.05
# The weight expected on a straight line across one missing hour.
LINE_WEIGHT = 0.8
# This many examples count half, since so few do not even show their own noise, and every depth meets them.
FEW_EXAMPLES = 30
# Examples that miss all of a rare appliance's runs know only its standby noise. So those at one depth count
# in full only if they vary by this share of what all examples do.
ENOUGH_VARIATION = 0.5
# This share of a system's trace, and this much more, keep it solvable in float32.
RELATIVE_JITTER, JITTER = 1e-6, 1e-9


def apply_regression(
    coefficients: Float[Array, "*batch depth regressor"],
    regressors: Float[Array, "*batch regressor cell"],
    depth: Float[Array, "*batch cell"],
) -> Float[Array, "*batch cell"]:
    """Return each cell's estimate less its usual value, by coefficients interpolated to its depth."""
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
    readings, leverage = mask.sum(axis=1).astype(np.float32), (regressors**2).sum(axis=2)
    variation = regressors[:, :, 0] ** 2 + target**2
    folds_used = np.vstack([np.ones(FOLDS), 1 - np.eye(FOLDS)]).astype(np.float32)
    is_own, hours_per_row = np.arange(size) < OWN_REGRESSORS, 24 / slots
    prior_scale = np.where(is_own, OWN_PRIOR, COVARIATE_PRIOR).astype(np.float32)
    loss, gain = (1 - FADE) * is_own.astype(np.float32), np.zeros(size, np.float32)
    gain[LONG_MEANS] = LONG_MEAN_GAIN

    def count_independent(near: Array, error: Array, whole: Array) -> Float[Array, "channel 1+fold"]:
        """Return how many independent examples those `near` a whole depth are worth."""
        # Examples count once for each separate stretch of time that they are expected to hit.
        stretches = xp.minimum(readings, mask.shape[1] / DEPTH_BASE**whole)[:, None] * folds_used.mean(axis=1)
        drawn = (near > 0).sum(axis=2).astype(np.float32) @ folds_used.T
        count = -stretches * xp.expm1(-divide(drawn, stretches)) / _concentration(leverage, error**2, near)
        count *= xp.minimum(divide(_mean(variation, near), _mean(variation, weights)) / ENOUGH_VARIATION, 1)
        return count**2 / (count + FEW_EXAMPLES)

    def fit_depth(priors: tuple[Array, Array], whole: Array) -> tuple[tuple[Array, Array], Array]:
        """Fit all channels together and then each one, and pass the priors on to the next depth."""
        shared, departure = priors
        near = weights * xp.maximum(1 - abs(depth - whole), 0)
        products = folds_used @ ((table * near[:, :, None]) @ table.mT).reshape(channels, FOLDS, -1)
        means = divide(products, (near.sum(axis=2) @ folds_used.T)[..., None])
        means = means.reshape(channels, -1, size + 1, size + 1)
        prior_error = target - ((shared + departure)[:, :1, None] @ regressors)[:, :, 0]
        examples = count_independent(near, prior_error, whole)

        pooled = divide((means * examples[..., None, None]).sum(axis=0), examples.sum(axis=0)[:, None, None])
        shared = _ridge(pooled, examples.sum(axis=0), shared, prior_scale)
        each = shared + departure
        if channels > 1:
            each = _ridge(means, examples, each, CHANNEL_PRIOR_SHARE * prior_scale)
        lapse = xp.minimum(DEPTH_BASE ** (whole + 1) * hours_per_row, 1)
        return (shared + lapse * (gain - loss * shared), (1 - lapse * loss) * (each - shared)), each

    # The first regressor alone is a straight line between the edges.
    line = xp.eye(size, dtype=np.float32)[0] * (1 - (1 - LINE_WEIGHT) * min(hours_per_row, 1))
    start = xp.tile(line, (FOLDS + 1, 1)), xp.zeros((channels, FOLDS + 1, size), np.float32)
    _, by_depth = scan(fit_depth, start, xp.arange(count_depths(slots), dtype=np.float32))
    return xp.moveaxis(by_depth, 0, 2)


def _mean(
    values: Float[Array, "channel fold cell"], weights: Float[Array, "channel fold cell"]
) -> Float[Array, "channel 1"]:
    return divide((weights * values).sum(axis=(1, 2)), weights.sum(axis=(1, 2)))[:, None]


def _concentration(
    leverage: Float[Array, "channel fold cell"],
    squares: Float[Array, "channel fold cell"],
    weights: Float[Array, "channel fold cell"],
) -> Float[Array, "channel 1"]:
    """Return how far large errors gather where the regressors are large, as they do in a rare appliance.

    The fit then rests on those few events, and is as uncertain as one to this many times fewer examples.
    """
    apart = _mean(leverage, weights) * _mean(squares, weights)
    return namespace(weights).maximum(divide(_mean(leverage * squares, weights), apart), 1)


def _ridge(
    means: Float[Array, "*fit column column"],
    examples: Float[Array, "*fit"],
    prior: Float[Array, "*fit regressor"],
    prior_scale: Float[Array, " regressor"],
) -> Float[Array, "*fit regressor"]:
    """Return the posterior mean under a Gaussian prior, from mean products that end with the target."""
    xp = namespace(means)
    error = xp.concatenate([-prior, xp.ones_like(prior[..., :1])], axis=-1)
    moments = (means @ error[..., None])[..., 0]
    gram = means[..., :-1, :-1] * (prior_scale * prior_scale[:, None])
    noise = abs((moments * error).sum(axis=-1)) / (examples + 1e-3)
    penalty = noise + RELATIVE_JITTER * xp.trace(gram, axis1=-2, axis2=-1) + JITTER
    system = gram + penalty[..., None, None] * xp.eye(len(prior_scale), dtype=np.float32)
    return prior + prior_scale * solve(system, prior_scale * moments[..., :-1])
