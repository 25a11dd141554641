"""Stage 2: estimate each channel from all the others, through a few factors that they share.

The factors are the principal components of the residuals from the usual day. Each channel is regressed on
them with its own part taken out, and the result is one more covariate for the later stages.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from npil_jax.imputer.backend import Array, decay, divide, namespace, nearest_true, scan, solve, vmap
from npil_jax.imputer.examples import FOLDS, STRETCHES

# The number of factors.
RANK = 16
# Up to this many channels may be the parts of a total. No few factors can express such a sum.
MAX_PARTS = 64
# The weights are fitted on at most this many rows, evenly spread.
MAX_ROWS = 2**13
# A residual fades into a gap within this share of a day.
MEMORY_DAYS = 0.1
# Added to each channel's variance, so that one that always follows its usual day does not swamp the factors.
LEAST_VARIANCE = 0.02
# Coefficients are shrunk by this much for each independent example, of which there is one an hour.
SHRINKAGE, SUM_SHRINKAGE = 15, 0.1
# The others count as reporting where they hold this share of the weight that they hold at a usual reading.
QUORUM = 0.4
# A table is sparse if less than this share of the others' weight is there at a usual reading.
SPARSE = 0.3
# Added to each factor's strength, so that a weak one can still be used.
LEAST_STRENGTH = 0.3
# A plain regression on the readings is noisier, so it must leave less than this share of the factors' error.
SUM_ERROR_SHARE = 0.5
# Round by round the penalty follows what is left unexplained, so that an exact relation stays exact.
PENALTY_ROUNDS = 3

ByChannel = Float[Array, "channel time"]
Mask = Bool[Array, "channel time"]
# For each fold, each channel's weight on each other channel.
Weights = Float[Array, "*fold channel channel"]


class Pooled(NamedTuple):
    """A channel as the others tell it, where enough of them report, and its usual value by them."""

    values: Float[Array, "*channel time"]
    mask: Bool[Array, "*channel time"]
    usual: Float[Array, "*channel time"]


def bridge(residuals: ByChannel, mask: Mask, slots: int) -> ByChannel:
    """Let the residuals at each gap's edges fade into it, so that every channel has a value at every time."""

    def bridge_channel(residuals: Float[Array, " time"], mask: Bool[Array, " time"]) -> Float[Array, " time"]:
        (before, after), times = nearest_true(mask), np.arange(len(mask), dtype=np.int32)
        left, right = ((residuals * mask).take(edge, mode="clip") for edge in (before, after))
        share = divide(times - before, after - before)
        distance = 2 * share * (after - times).astype(np.float32)
        return (left + share * (right - left)) * decay(distance / max(2, MEMORY_DAYS * slots))

    return vmap(bridge_channel, residuals, mask)


def fit_weights(bridged: ByChannel, usual: ByChannel, mask: Mask, slots: int) -> Weights:
    """Fit once for each fold of time, on the other folds."""
    xp, step = namespace(bridged), -(-bridged.shape[1] // MAX_ROWS)
    left_out = _folds(mask)[::step] == xp.arange(FOLDS)[:, None]
    bridged, usual, mask = (table[:, ::step].copy() for table in (bridged, usual, mask))

    def cross_fit(table: ByChannel, by_factors: bool) -> tuple[Weights, Float[Array, " channel"]]:
        def fit_fold(held: Bool[Array, " time"]) -> tuple[Weights, Float[Array, " channel"]]:
            seen = mask & ~held
            if by_factors:
                weights = _regress(table, seen, _loadings(table, seen), SHRINKAGE, slots / step)
            else:
                each_channel = xp.eye(len(table), dtype=np.float32)
                weights = _regress(table, seen, each_channel, SUM_SHRINKAGE, slots / step)
            return weights, (((weights @ table - table) * (mask & held)) ** 2).sum(axis=1)

        # One fold at a time, since a batch of eigenproblems has the fault that `solve` describes.
        _, (weights, errors) = scan(lambda _, held: (None, fit_fold(held)), None, left_out)
        return weights, errors.sum(axis=0)

    weights, errors = cross_fit(bridged, by_factors=True)
    if len(bridged) > MAX_PARTS:
        return weights
    sums, sum_errors = cross_fit(bridged + usual, by_factors=False)
    return xp.where((sum_errors < SUM_ERROR_SHARE * errors)[:, None], sums, weights)


def _folds(mask: Mask) -> Int[Array, " time"]:
    """Deal stretches with equally many live rows to the folds in turn."""
    seen = mask.any(axis=0).cumsum()
    return (seen / (seen[-1] + 1) * STRETCHES).astype(np.int32) % FOLDS


def _loadings(table: ByChannel, mask: Mask) -> Float[Array, "channel factor"]:
    xp, live = namespace(table), mask.any(axis=0)
    covariance = divide((table * live) @ table.T, live.sum())
    size = 1 / xp.sqrt(xp.diag(covariance) + LEAST_VARIANCE)
    strengths, axes = xp.linalg.eigh(covariance * size * size[:, None])
    # Scaling a factor by its strength makes a ridge penalty fall hardest on the weak ones.
    return axes[:, -RANK:] * size[:, None] * (abs(strengths[-RANK:]) + LEAST_STRENGTH)


def _regress(
    table: ByChannel, mask: Mask, loadings: Float[Array, "channel factor"], shrinkage: float, slots: float
) -> Weights:
    """Solve each channel's normal equations over its own readings, with its own part out of the scores."""
    xp, rank = namespace(table), loadings.shape[1]
    scores, readings = table.T @ loadings, table * mask
    total, cross = (readings**2).sum(axis=1), readings @ scores
    moments = cross - total[:, None] * loadings
    products = (scores[:, :, None] * scores[:, None]).reshape(len(scores), -1)
    gram = (mask.astype(np.float32) @ products).reshape(-1, rank, rank)
    gram = gram - cross[:, :, None] * loadings[:, None] - loadings[:, :, None] * moments[:, None]

    hours = 24 * mask.any(axis=0).sum() / slots
    independent = xp.minimum(mask.sum(axis=1), hours).astype(np.float32) + 1
    trace, unexplained = abs(xp.trace(gram, axis1=1, axis2=2)), 1.0
    for _ in range(PENALTY_ROUNDS):
        penalty = trace * (shrinkage * unexplained / independent + 1e-5) + 1e-6
        system = gram + penalty[:, None, None] * xp.eye(rank, dtype=np.float32)
        coefficients = solve(system, moments)
        explained = (coefficients * (moments + penalty[:, None] * coefficients)).sum(axis=1)
        unexplained = (1 - divide(explained, total)).clip(0, 1)
    return coefficients @ loadings.T * ~xp.eye(len(table), dtype=bool)


def from_the_others(
    weights: Weights, bridged: ByChannel, usual: ByChannel, mask: Mask, *, cross_fit: bool
) -> Pooled:
    """Estimate each channel from the others.

    With `cross_fit`, each time takes the fit that never saw it, so that training meets honest estimates.
    """
    mean = weights.mean(axis=0)
    if cross_fit:
        folds = _folds(mask)
        residuals = sum(weights[fold] @ bridged * (folds == fold) for fold in range(FOLDS))
    else:
        residuals = mean @ bridged
    present = mean**2 @ mask.astype(np.float32)
    typical = divide((present * mask).sum(axis=1), mask.sum(axis=1))[:, None]
    # In a table that is sparse throughout there is no quorum to wait for, and any news is welcome.
    is_dense = typical > SPARSE * (mean**2).sum(axis=1, keepdims=True)
    usual = mean @ usual
    return Pooled(usual + residuals, present > QUORUM * typical * is_dense, usual)
