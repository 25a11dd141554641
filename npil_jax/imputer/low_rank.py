"""Stage 2: estimate each channel from all the others, through a few factors that they share.

The factors are the principal components of the residuals from the usual day. Each channel is regressed on
them with its own part taken out, and the result is one more covariate for the later stages.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from npil_jax.imputer.backend import Array, decay, divide, namespace, nearest_true, vmap
from npil_jax.imputer.examples import FOLDS, STRETCHES

RANK = 32
MAX_ROWS = 2**13
# A residual fades into a gap within this share of a day.
MEMORY_DAYS = 0.1
# Added to each channel's variance, so that one that always follows its usual day does not swamp the factors.
LEAST_VARIANCE = 0.02
# Coefficients are shrunk by this much for each independent example, of which there is one an hour.
SHRINKAGE = 15
# The others count as reporting where they hold this share of the weight that they hold at a usual reading.
QUORUM = 0.4

Table = Float[Array, "channel time"]
Mask = Bool[Array, "channel time"]


class Factors(NamedTuple):
    """For each fold, how channels make up the factors, and how each channel follows them."""

    loadings: Float[Array, "*fold channel factor"]
    coefficients: Float[Array, "*fold channel factor"]


class Pooled(NamedTuple):
    """A channel as the others tell it, where enough of them report, and its usual value by them."""

    values: Float[Array, "*channel time"]
    mask: Bool[Array, "*channel time"]
    usual: Float[Array, "*channel time"]


def bridge(residuals: Table, mask: Mask, slots: int) -> Table:
    """Let the residuals at each gap's edges fade into it, so that every channel has a value at every time."""

    def bridge_channel(residuals: Float[Array, " time"], mask: Bool[Array, " time"]) -> Float[Array, " time"]:
        (before, after), times = nearest_true(mask), np.arange(len(mask), dtype=np.int32)
        left, right = ((residuals * mask).take(edge, mode="clip") for edge in (before, after))
        share = divide(times - before, after - before)
        distance = 2 * share * (after - times).astype(np.float32)
        return (left + share * (right - left)) * decay(distance / max(2, MEMORY_DAYS * slots))

    return vmap(bridge_channel, residuals, mask)


def fit_factors(bridged: Table, mask: Mask, slots: int) -> Factors:
    """Fit once for each fold of time, on the other folds."""
    xp, step = namespace(bridged), -(-bridged.shape[1] // MAX_ROWS)
    fold = _folds(mask)[::step]
    bridged, mask = bridged[:, ::step].copy(), mask[:, ::step]
    return vmap(lambda left_out: _fit(bridged, mask & (fold != left_out), slots / step), xp.arange(FOLDS))


def _folds(mask: Mask) -> Int[Array, " time"]:
    seen = mask.any(axis=0).cumsum()
    return (seen / (seen[-1] + 1) * STRETCHES).astype(np.int32) % FOLDS


def _fit(bridged: Table, mask: Mask, slots: float) -> Factors:
    xp, rank, live = namespace(bridged), min(RANK, len(bridged)), mask.any(axis=0)
    covariance = divide((bridged * live) @ bridged.T, live.sum())
    size = 1 / xp.sqrt(xp.diag(covariance) + LEAST_VARIANCE)
    strengths, axes = xp.linalg.eigh(covariance * size * size[:, None])
    # Scaling a factor by its strength makes the penalty below fall hardest on the weak ones.
    loadings = axes[:, -rank:] * size[:, None] * (abs(strengths[-rank:]) + 0.3)

    # Each channel's normal equations, over its own readings, with its own part taken out of the scores.
    scores, readings = bridged.T @ loadings, bridged * mask
    total, cross = (readings**2).sum(axis=1), readings @ scores
    moments = cross - total[:, None] * loadings
    products = (scores[:, :, None] * scores[:, None]).reshape(len(scores), -1)
    gram = (mask.astype(np.float32) @ products).reshape(-1, rank, rank)
    gram = gram - cross[:, :, None] * loadings[:, None] - loadings[:, :, None] * moments[:, None]

    independent = xp.minimum(mask.sum(axis=1), 24 * live.sum() / slots).astype(np.float32) + 1
    trace, unexplained = xp.trace(gram, axis1=1, axis2=2), 1.0
    # The penalty follows what is left unexplained, so that a total stays the exact sum of its parts.
    for _ in range(4):
        penalty = abs(trace) * (SHRINKAGE * unexplained / independent + 1e-5) + 1e-6
        system = gram + penalty[:, None, None] * xp.eye(rank, dtype=np.float32)
        coefficients = xp.linalg.solve(system, moments[..., None])[..., 0]
        explained = (coefficients * (moments + penalty[:, None] * coefficients)).sum(axis=1)
        unexplained = (1 - divide(explained, total)).clip(0, 1)
    return Factors(loadings, coefficients)


def from_the_others(factors: Factors, bridged: Table, usual: Table, mask: Mask, *, cross_fit: bool) -> Pooled:
    """Estimate each channel from the others.

    With `cross_fit`, each time takes the fit that never saw it, so that training meets honest estimates.
    """
    xp = namespace(bridged)
    weights = factors.coefficients @ factors.loadings.mT * ~xp.eye(len(bridged), dtype=bool)
    mean = weights.mean(axis=0)
    if cross_fit:
        folds = _folds(mask)
        residuals = sum(weights[fold] @ bridged * (folds == fold) for fold in range(FOLDS))
    else:
        residuals = mean @ bridged
    present = mean**2 @ mask.astype(np.float32)
    typical = divide((present * mask).sum(axis=1), mask.sum(axis=1))[:, None]
    # In a table that is sparse throughout there is no quorum to wait for, and any news is welcome.
    is_dense = typical > 0.3 * (mean**2).sum(axis=1, keepdims=True)
    usual = mean @ usual
    return Pooled(usual + residuals, present > QUORUM * typical * is_dense, usual)
