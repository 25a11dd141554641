"""Settle, on readings that a model did not train on, how far to trust it and how wide its intervals are."""

import numpy as np
from jaxtyping import Float

from npil_jax.recovery.regression import nearness
from npil_jax.recovery.task import Numbers

# One value for each whole depth.
Curve = Float[np.ndarray, " depth"]


def at_depth(curve: Curve, depth: Numbers) -> Numbers:
    return np.interp(depth, np.arange(len(curve)), curve).astype(np.float32)


def mean_by_depth(values: Numbers, weights: Numbers, depth: Numbers, depths: int) -> Curve:
    """Average near each depth. A depth with no cells takes after its neighbours."""
    local = np.array([weights * nearness(depth, knot) for knot in range(depths)], float)
    totals = local.sum(axis=1)
    seen = np.flatnonzero(totals)
    return np.interp(np.arange(depths), seen, (local @ values)[seen] / totals[seen])


def trust_by_depth(
    correction: Numbers, error: Numbers, weights: Numbers, depth: Numbers, depths: int
) -> Curve:
    """Return the share of a correction, from 0 to 1, that best removes the error."""
    agreement, size = (
        mean_by_depth(correction * other, weights, depth, depths) for other in (error, correction)
    )
    # One noisy network was measured, but their mean is applied, and that deserves a little more trust.
    trust = np.clip(1.15 * agreement / (size + 1e-20), 0, 1)
    return np.convolve(np.pad(trust, 1, "edge"), [0.2, 0.6, 0.2], "valid")


def quantile_by_depth(scores: Numbers, weights: Numbers, depth: Numbers, depths: int, share: float) -> Curve:
    """Return the score that `share` of the cells near each depth stay within."""
    order = np.argsort(scores)
    scores, weights, depth = scores[order], weights[order], depth[order]
    quantiles = np.full(depths, np.nan)
    for knot in range(depths):
        # A trace of weight everywhere gives an empty depth the overall quantile.
        total = np.cumsum(weights * (nearness(depth, knot) + 5 / len(scores)), dtype=float)
        quantiles[knot] = scores[np.searchsorted(total, share * total[-1])]
    return quantiles
