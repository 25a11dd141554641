"""Stage 2: a linear estimate from the gap's edges and the partner channels, refitted at each depth.

Readings deep in a gap share their errors, so a record holds few independent examples of them. Each fit
is therefore shrunk towards a simpler one, the more so the fewer separate stretches of time it has seen.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from npil_jax.recovery.features import DEPTH_BASE, MAX_PARTNERS, Features
from npil_jax.recovery.task import Numbers, Steps

# How far a coefficient is expected to lie from the simpler fit's.
OWN_FREEDOM = 0.15
BORROWED_FREEDOM = 0.3


class Regression(NamedTuple):
    """Coefficients for each set of informed partners, at each whole depth."""

    coefficients: Float[np.ndarray, "informed depth regressor"]

    def predict(self, features: Features) -> Numbers:
        _, depths, regressors = self.coefficients.shape
        below = np.minimum(features.depth.astype(np.intp), depths - 2)
        table = self.coefficients.reshape(-1, regressors)
        rows = features.informed * depths + below
        design = np.concatenate([features.own, features.borrowed])
        shallow, deep = (np.einsum("cr,rc->c", table[rows + step], design) for step in (0, 1))
        return features.anchor + shallow + (features.depth - below).astype(np.float32) * (deep - shallow)


def nearness(depth: Numbers, knot: int) -> Numbers:
    """Weigh cells for the fit at a whole depth, as linear interpolation between depths will use it."""
    return np.maximum(1 - np.abs(depth - knot), 0)


def independent_examples(times: Steps, knot: int) -> int:
    """Count the separate stretches, each as long as the distance at this depth, that sorted `times` touch."""
    return int(np.count_nonzero(np.diff(times // round(DEPTH_BASE**knot), prepend=-1)))


def fit_regression(
    features: Features, times: Steps, truth: Numbers, weights: Numbers, depths: int
) -> Regression:
    design = np.concatenate([features.own, features.borrowed]).T
    own, target = len(features.own), truth - features.anchor
    coefficients = np.zeros((2**MAX_PARTNERS, depths, design.shape[1]), np.float32)
    freedom = np.where(np.arange(design.shape[1]) < own, OWN_FREEDOM, BORROWED_FREEDOM)
    # From a straight line between the edges, each depth starts from the one before.
    alone = np.eye(own)[0]
    for knot in range(depths):
        weight = weights * nearness(features.depth, knot)
        rows = np.flatnonzero(weight)
        x, y, w, at, informed = (
            design[rows].astype(float),
            target[rows],
            weight[rows],
            times[rows],
            features.informed[rows],
        )
        alone = _ridge(
            x[:, :own], y, w, alone * (0.75 if knot else 1), freedom[:own], independent_examples(at, knot)
        )
        for state in range(2 ** (len(features.borrowed) // 4)):
            chosen = informed == state
            prior = np.pad(alone, (0, design.shape[1] - own))
            if state & (state - 1):
                # Several partners: start from the most alike of them.
                prior = coefficients[state & -state, knot].astype(float)
            examples = independent_examples(at[chosen], knot)
            scale = 1 if state else 0.3
            coefficients[state, knot] = _ridge(
                x[chosen], y[chosen], w[chosen], prior, scale * freedom, examples
            )
    return Regression(coefficients)


def _ridge(
    design: Float[np.ndarray, "cell regressor"],
    target: Numbers,
    weights: Numbers,
    prior: Float[np.ndarray, " regressor"],
    freedom: Float[np.ndarray, " regressor"],
    examples: int,
) -> Float[np.ndarray, " regressor"]:
    """Return the posterior mean under a Gaussian prior, counting the rows as only `examples` independent ones."""
    if examples < 4:
        return prior
    errors = target - design @ prior
    weighted = design.T * (weights / weights.sum())
    gram, moments = weighted @ design, weighted @ errors
    noise = start = np.average(errors**2, weights=weights)
    for _ in range(3):
        step = np.linalg.solve(gram + np.diag((noise / examples + 1e-9) / freedom**2), moments)
        noise = max(start - 2 * step @ moments + step @ gram @ step, 0) + start / examples
    return prior + step
