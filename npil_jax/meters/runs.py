"""Runs of rows: the shared vocabulary of the rules about gaps, blanks and suspect readings."""

import numpy as np
from jaxtyping import Bool, Float, Int

Series = Float[np.ndarray, " time"]
Rows = Bool[np.ndarray, " time"]
Places = Int[np.ndarray, " run"]


def runs(mask: Rows) -> tuple[Places, Places]:
    """Return where each run of True starts, and where it stops (exclusive)."""
    padded = np.zeros(len(mask) + 2, bool)
    padded[1:-1] = mask
    edges = np.flatnonzero(padded[1:] != padded[:-1])
    return edges[::2], edges[1::2]


def rows_of(starts: Places, stops: Places) -> Int[np.ndarray, " row"]:
    """Return the rows of each run, one run after the other."""
    lengths = stops - starts
    return np.arange(lengths.sum()) + np.repeat(stops - lengths.cumsum(), lengths)


def mask_of(starts: Places, stops: Places, size: int) -> Rows:
    """Return `size` rows, which are True inside the runs."""
    mask = np.zeros(size, bool)
    mask[rows_of(starts, stops)] = True
    return mask
