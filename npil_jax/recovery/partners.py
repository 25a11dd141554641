"""Choose the other channels that a channel borrows from."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from npil_jax.recovery.task import Table

MAX_PARTNERS = 3
# Correlations are measured on at most about this many rows.
MAX_ROWS = 50_000

Correlations = Float[np.ndarray, "channel channel"]


class Partners(NamedTuple):
    """Rows of a table, and the target's correlation with each."""

    rows: list[int]
    slopes: list[float]


def correlate(standard: Table) -> Correlations:
    """Correlate each pair of channels where both have readings, shrunk where they share few."""
    sample = standard[:, :: max(1, standard.shape[1] // MAX_ROWS)]
    known = (~np.isnan(sample)).astype(float)
    filled = np.nan_to_num(sample).astype(float)
    squares = filled**2 @ known.T
    shared = known @ known.T
    return filled @ filled.T / np.sqrt(squares * squares.T + 1e-9) * shared / (shared + 1)


def choose(correlations: Correlations, target: int, others: list[int]) -> Partners:
    """Take the channels that each add most to those before them, as the phases of a total do."""
    chosen: list[int] = []
    left, others = correlations.copy(), others.copy()
    while others and len(chosen) < MAX_PARTNERS:
        # A channel that only repeats an earlier partner still helps when that one is missing.
        gain = left[target] ** 2 / np.maximum(np.diag(left), 0.01) + 0.05 * correlations[target] ** 2
        best = others.pop(int(np.argmax(gain[others])))
        chosen.append(best)
        left = left - np.outer(left[best], left[best]) / max(left[best, best], 0.01)
    return Partners(chosen, correlations[target, chosen].tolist())
