"""Runs of rows: the shared vocabulary of the rules about gaps, blanks and suspect readings."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

RowValues = Float[np.ndarray, " time"]
RowMask = Bool[np.ndarray, " time"]
Positions = Int[np.ndarray, " position"]  # Row numbers, or counts of rows.
NO_ROWS = np.zeros(0, int)


class Runs(NamedTuple):
    """Where each run of rows starts, and where it stops (exclusive)."""

    starts: Positions
    stops: Positions

    @property
    def lengths(self) -> Positions:
        return self.stops - self.starts

    def pick(self, chosen: np.ndarray) -> "Runs":
        return Runs(self.starts[chosen], self.stops[chosen])


def runs(mask: RowMask) -> Runs:
    """Return the runs of True."""
    padded = np.zeros(len(mask) + 2, bool)
    padded[1:-1] = mask
    edges = np.flatnonzero(padded[1:] != padded[:-1])
    return Runs(edges[::2], edges[1::2])


def runs_of(rows: Positions) -> Runs:
    """Return the runs of some sorted rows."""
    return Runs(rows[~np.isin(rows - 1, rows)], rows[~np.isin(rows + 1, rows)] + 1)


def rows_of(starts: Positions, stops: Positions) -> Int[np.ndarray, " row"]:
    """Return the rows of each run, one run after the other."""
    lengths = stops - starts
    return np.arange(lengths.sum()) + np.repeat(stops - lengths.cumsum(), lengths)


def mask_of(starts: Positions, stops: Positions, size: int) -> RowMask:
    """Return `size` rows, which are True inside the runs."""
    mask = np.zeros(size, bool)
    mask[rows_of(starts, stops)] = True
    return mask
