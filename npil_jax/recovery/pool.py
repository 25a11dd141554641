"""For tables with many channels: estimate each channel from all the others at the same time.

The channels are taken as jointly Gaussian. The estimate, called the channel's pool, is one more partner.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from npil_jax.recovery.practice import FOLDS, STRETCHES
from npil_jax.recovery.task import Table

FIT_ROWS = 3000
FIT_ROUNDS = 5
ENTRIES_AT_ONCE = 2**22

Rows = Float[np.ndarray, "row channel"]
Covariance = Float[np.ndarray, "channel channel"]


def pools(standard: Table, day: int) -> Table:
    """A pool has a gap wherever the channels that carry most of it have one."""
    channels, length = standard.shape
    fold = np.arange(length) * STRETCHES // length % FOLDS
    ridge = min(0.5 * channels / max(24 * length / day, 1), 1)
    pooled, explained = np.empty((2, length, channels), np.float32)
    for each in range(FOLDS):
        # Fitted on the other folds, or the pool would look better in practice than it is.
        others, own = np.flatnonzero(fold != each), np.flatnonzero(fold == each)
        covariance = _fit_covariance(standard.T[others[:: 1 + len(others) // FIT_ROWS]], ridge)
        for rows in np.array_split(own, 1 + len(own) * channels**2 // ENTRIES_AT_ONCE):
            pooled[rows], explained[rows] = _from_the_others(standard.T[rows], covariance)
    pooled[explained < 0.4 * np.maximum(np.quantile(explained, 0.75, axis=0), 0) - 1e-6] = np.nan
    return np.ascontiguousarray(pooled.T)


def _precisions(
    known: Bool[np.ndarray, "row channel"], covariance: Covariance
) -> tuple[Float[np.ndarray, "pattern channel channel"], Int[np.ndarray, " row"]]:
    """Invert the covariance of each set of channels that are known together. Also give each row's set."""
    packed = np.ascontiguousarray(np.packbits(known, axis=1))
    _, firsts, pattern = np.unique(packed.view(f"V{packed.shape[1]}")[:, 0], True, True)
    both = known[firsts, :, None] & known[firsts, None, :]
    return np.linalg.inv(np.where(both, covariance, np.eye(len(covariance)))) * both, pattern


def _fit_covariance(rows: Rows, ridge: float) -> Covariance:
    """Run expectation-maximisation, from the covariance of each pair where both are known."""
    known, filled = ~np.isnan(rows), np.nan_to_num(rows).astype(float)
    sizes, axes = np.linalg.eigh(filled.T @ filled / (known.T.astype(float) @ known + 1))
    covariance = (axes * np.maximum(sizes, 0.02)) @ axes.T
    for _ in range(FIT_ROUNDS):
        covariance = _shrink(covariance, ridge)
        precisions, pattern = _precisions(known, covariance)
        pulls = np.einsum("rij,rj->ri", precisions[pattern], filled)
        change = (pulls.T @ pulls - np.tensordot(np.bincount(pattern), precisions, 1)) / len(rows)
        covariance = covariance + covariance @ change @ covariance
    return _shrink(covariance, ridge)


def _shrink(covariance: Covariance, ridge: float) -> Covariance:
    """Add noise in step with what the others leave unexplained, so that a total stays an exact sum."""
    floor = (0.1 * ridge**2 + 1e-6) * np.eye(len(covariance))
    return covariance + floor + np.diag(2 * ridge / np.diag(np.linalg.inv(covariance + floor)))


def _from_the_others(rows: Rows, covariance: Covariance) -> tuple[Rows, Rows]:
    """Return each cell's mean given the row's other readings, and the variance that they explain."""
    known, filled = ~np.isnan(rows), np.nan_to_num(rows).astype(float)
    precisions, pattern = _precisions(known, covariance)
    pulls = np.einsum("rij,rj->ri", precisions[pattern], filled)
    own = np.where(known, np.einsum("pii->pi", precisions)[pattern], 1)
    if_missing = np.einsum("pij,ij->pi", covariance @ precisions, covariance)[pattern]
    return (
        np.where(known, filled - pulls / own, pulls @ covariance),
        np.where(known, np.diag(covariance) - 1 / own, if_missing),
    )
