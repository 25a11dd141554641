"""Stage 2: a linear estimate from the gap's edges and the partner channels, refitted at each depth.

Readings deep in a gap share their errors, so a record holds few independent examples of them. Each fit
is therefore shrunk towards a simpler one, the more so the fewer separate stretches of time it has seen.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from npil_jax.recovery.features import DEPTH_BASE, Features
from npil_jax.recovery.practice import FOLDS, Practice
from npil_jax.recovery.task import Numbers

# How far a coefficient is expected to lie from the simpler fit's.
OWN_FREEDOM = 0.15
BORROWED_FREEDOM = 0.3
# Partners that are missing too say little.
UNINFORMED_FREEDOM = 0.3
# Each depth expects this share of the coefficients of the one before.
FADE = 0.75


class Regression(NamedTuple):
    """Coefficients for each set of informed partners, at each whole depth."""

    coefficients: Float[np.ndarray, "informed depth regressor"]

    def predict(self, features: Features, cells: slice | np.ndarray = slice(None)) -> Numbers:
        _, depths, regressors = self.coefficients.shape
        depth, design = features.depth[cells], features.regressors[cells]
        below = np.minimum(depth.astype(np.intp), depths - 2)
        table = self.coefficients.reshape(-1, regressors)
        rows = features.informed[cells] * depths + below
        shallow, deep = (np.einsum("cr,cr->c", table.take(rows + step, 0), design) for step in (0, 1))
        return features.anchor[cells] + shallow + (depth - below).astype(np.float32) * (deep - shallow)


class _Sums(NamedTuple):
    """Weighted products of the regressors and the target, which comes last, and what they rest on."""

    products: Float[np.ndarray, "*group column column"]
    weight: Float[np.ndarray, "*group"]
    stretches: Float[np.ndarray, "*group"]


def nearness(depth: Numbers, knot: int) -> Numbers:
    """Weigh cells for the fit at a whole depth, as linear interpolation between depths will use it."""
    return np.maximum(1 - np.abs(depth - knot), 0)


def fit_regression(features: Features, practice: Practice, depths: int) -> tuple[Regression, Numbers]:
    """Return the fit to all the practice, and each cell's estimate by a fit that left out its fold."""
    sums = _sum_up(features, practice, depths)
    uses = np.vstack([np.ones(FOLDS), 1 - np.eye(FOLDS)])
    whole, *parts = map(Regression, _solve(_Sums(*(np.tensordot(uses, x, 1) for x in sums)), features.own))
    unseen = np.empty_like(practice.truth)
    for fold, part in enumerate(parts):
        cells = np.flatnonzero(practice.fold == fold)
        unseen[cells] = part.predict(features, cells)
    return whole, unseen


def _sum_up(features: Features, practice: Practice, depths: int) -> _Sums:
    """Sum by fold, set of informed partners and depth. A last set pools the others."""
    table = np.column_stack([features.regressors, practice.truth - features.anchor])
    groups = (FOLDS, 2**features.partners + 1, depths)
    sums = _Sums(np.zeros((*groups, table.shape[1], table.shape[1])), np.zeros(groups), np.zeros(groups))
    for knot in range(depths):
        weights = practice.weights * nearness(features.depth, knot)
        near = np.flatnonzero(weights)
        stretch = practice.cells.times[near] // round(DEPTH_BASE**knot)
        group = practice.fold[near] * groups[1] + features.informed[near]
        for code in np.flatnonzero(np.bincount(group)):
            chosen, place = group == code, (*divmod(code, groups[1]), knot)
            rows, weight = table[near[chosen]].astype(float), weights[near[chosen]]
            sums.products[place], sums.weight[place] = (rows.T * weight) @ rows, weight.sum()
            sums.stretches[place] = np.count_nonzero(np.diff(stretch[chosen], prepend=-1))
        firsts = near[np.diff(stretch, prepend=-1) > 0]
        sums.stretches[:, -1, knot] = np.bincount(practice.fold[firsts], minlength=FOLDS)
    sums.products[:, -1], sums.weight[:, -1] = sums.products.sum(axis=1), sums.weight.sum(axis=1)
    return sums


def _solve(sums: _Sums, own: int) -> Float[np.ndarray, "fit informed depth regressor"]:
    fits, states, depths, columns, _ = sums.products.shape
    is_own = np.arange(columns - 1) < own
    freedom = np.where(is_own, OWN_FREEDOM, BORROWED_FREEDOM)
    # The first regressor alone is a straight line between the edges.
    alone = np.zeros((fits, depths, columns - 1))
    prior = np.tile(np.eye(columns - 1)[0], (fits, 1))
    for knot in range(depths):
        alone[:, knot] = _ridge(_Sums(*(x[:, -1, knot] for x in sums)), prior, freedom * is_own)
        prior = FADE * alone[:, knot]
    solved: list[np.ndarray] = []
    for state in range(states - 1):
        # Several partners start from the most alike of them.
        prior = solved[state & -state] if state & (state - 1) else alone
        allowed = freedom if state else UNINFORMED_FREEDOM * freedom
        solved.append(_ridge(_Sums(*(x[:, state] for x in sums)), prior, allowed))
    return np.stack(solved, axis=1).astype(np.float32)


def _ridge(
    sums: _Sums, prior: Float[np.ndarray, "*fit regressor"], freedom: Float[np.ndarray, " regressor"]
) -> Float[np.ndarray, "*fit regressor"]:
    """Return the posterior mean under a Gaussian prior, counting each stretch of time as one example."""
    means = sums.products / np.maximum(sums.weight, 1e-12)[..., None, None]
    examples = np.maximum(sums.stretches, 1)[..., None, None]

    def mean_square(coefficients: np.ndarray) -> np.ndarray:
        error = np.concatenate([coefficients, -np.ones_like(coefficients[..., :1])], axis=-1)[..., None]
        return np.maximum(error.mT @ means @ error, 0)

    gram = means[..., :-1, :-1] * freedom * freedom[:, None]
    pull = freedom[:, None] * (means[..., :-1, -1:] - means[..., :-1, :-1] @ prior[..., None])
    noise = start = mean_square(prior)
    for _ in range(3):
        step = np.linalg.solve(gram + (noise / examples + 1e-9) * np.eye(len(freedom)), pull)
        posterior = prior + freedom * step[..., 0]
        noise = mean_square(posterior) + start / examples
    return np.where(examples[..., 0] < 4, prior, posterior)
