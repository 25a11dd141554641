"""Cut a channel's gaps into pieces, each of which is filled from one stretch of the record."""

from typing import NamedTuple

import numpy as np

from npil_jax.imputer.backend import namespace, nearest_true
from npil_jax.imputer.draws.arrays import Count, Indices, Mask, RowIndex, nonzero

# So few pieces can all be given the care of long ones.
FEW_PIECES = 100


class Pieces(NamedTuple):
    """A channel's pieces. Each is known by its first row.

    Attributes:
        rows: the rows to fill.
        start, stop: for each such row, where its piece starts and stops.
        gap_start, gap_stop: likewise for its gap, which may hold several pieces.
        long, short: the pieces of each size.
    """

    rows: Indices
    start: RowIndex
    stop: RowIndex
    gap_start: RowIndex
    gap_stop: RowIndex
    long: Indices
    short: Indices


def cut(wanted: Mask, longest: Count, shortest_long: int) -> Pieces:
    """Cut each run of `wanted` rows into the fewest pieces of about equal length, at most `longest`."""
    xp = namespace(wanted)
    row = xp.arange(len(wanted), dtype=np.int32)
    before, after = nearest_true(~wanted)
    gap_start, gap_stop = xp.maximum(before + 1, 0), xp.minimum(after, len(wanted))
    length = xp.maximum(gap_stop - gap_start, 1)
    count = -(-length // longest)
    size = -(-length // count)
    start = row - (row - gap_start) % size
    stop = xp.minimum(start + size, gap_stop)
    opens = wanted & (row == start)
    is_long = (stop - start >= shortest_long) | (opens.sum() <= FEW_PIECES)
    return Pieces(
        nonzero(wanted), start, stop, gap_start, gap_stop, nonzero(opens & is_long), nonzero(opens & ~is_long)
    )
