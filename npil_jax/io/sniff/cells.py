"""First impressions of a column: a sample of its cells."""

import re
from collections.abc import Sequence
from functools import lru_cache
from itertools import filterfalse, islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

Samples = dict[str, list[str]]

# Enough cells to tell what a column holds.
_SAMPLE_CELLS = 200
# If fewer than this share of them hold something, the column is searched for more.
_FULL = 0.9


def sample(cells: pa.Array, markers: Sequence[str]) -> list[str]:
    """Return some of the cells that are not missing, from all over the chunk, as text."""
    found = _scattered_text(cells.drop_null(), markers)
    if pa.types.is_string(cells.type) and len(found) < _FULL * min(len(cells), _SAMPLE_CELLS):
        # Only the distinct cells are looked up as markers, or only the first where most cells differ.
        distinct = cells.unique() if len(cells[:2000].unique()) < 500 else cells[:20_000]
        absent = pc.is_in(pc.utf8_lower(pc.utf8_trim_whitespace(distinct)), pa.array(markers))
        present = cells.filter(pc.invert(pc.is_in(cells, distinct.filter(absent))))
        return _scattered_text(present.drop_null(), markers)
    return found


def _scattered_text(cells: pa.Array, markers: Sequence[str]) -> list[str]:
    cells, absent = cells.take(_scattered_rows(len(cells))), set(markers)
    if pa.types.is_timestamp(cells.type):
        cells = cells.cast(pa.timestamp(cells.type.unit))
    text = map(str.strip, cells.cast(pa.string()).to_pylist())
    return [cell for cell in text if cell.lower() not in absent]


@lru_cache(256)
def _scattered_rows(rows: int) -> pa.Array:
    # Even spacing would see the same time of day, or the same sensor, again and again.
    return pa.array(np.sort(np.random.default_rng(0).choice(rows, min(rows, _SAMPLE_CELLS), replace=False)))


def count_distinct(columns: Sequence[pa.Array]) -> int:
    """Count the different rows that these columns hold."""
    if len(columns) == 1:  # Grouping would first have to load Arrow's query engine.
        return len(columns[0].unique())
    names = [str(at) for at in range(len(columns))]
    return len(pa.table(list(columns), names).group_by(names, use_threads=False).aggregate([]))


def mostly(pattern: str, cells: Sequence[str]) -> bool:
    """Whether the cells match, but for a totals line or a few slips."""
    allowed = max(1, len(cells) // 20)
    misfits = len(list(islice(filterfalse(re.compile(pattern).fullmatch, cells), allowed + 1)))
    return misfits < len(cells) - misfits and misfits <= allowed
