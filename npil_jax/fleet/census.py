"""Count each meter's rows, and from that alone choose the batches and the sample.

Neither depends on the order of the rows, or on how they are divided among files, partitions or workers.
"""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from npil_jax.errors import InputError
from npil_jax.fleet.pieces import Heading, meters_of

# A batch ends at so many meters, or before it passes so many rows, which bound a worker's memory.
BATCH_METERS, BATCH_ROWS = 200, 4_000_000
# The layout is settled on so many meters, or on the fewest if they are too long for a batch.
SAMPLE_METERS, FEWEST_SAMPLED = 9, 3
# A column with no more different cells than this may hold directions, statuses or units.
FEW_WORDS = 30


class Batch(NamedTuple):
    """Meters that are fitted together, and their number of rows."""

    number: int
    meters: tuple[str, ...]
    rows: int


@dataclass
class Census:
    """What one pass over some of a table's rows found.

    Attributes:
        heading: The table's, once a row was seen.
        rows: How many each meter has.
        first_filled: For each column, the first meter by name that has a cell in it.
        first_with: For each column, the first meter that has each of its words, or None if they are many.
    """

    heading: Heading | None = None
    rows: Counter[str] = field(default_factory=Counter)
    first_filled: dict[str, str] = field(default_factory=dict)
    first_with: dict[str, dict[str, str] | None] = field(default_factory=dict)

    def count(self, heading: Heading, rows: pa.Table, by: str) -> None:
        """Add some rows."""
        meters = meters_of(rows, by)
        names, counts = (each.to_pylist() for each in meters.value_counts().flatten())
        part = Census(heading, Counter(dict(zip(names, counts, strict=True))))
        is_named = pc.not_equal(meters, "")
        for name in (name for name in rows.column_names if name != by):
            cells = rows[name].combine_chunks()
            is_text = pa.types.is_string(cells.type)
            is_filled = pc.not_equal(cells, "") if is_text else pc.invert(cells.is_null(nan_is_null=True))
            filled = pa.table({"word": cells, "meter": meters}).filter(pc.and_(is_filled, is_named))
            if not len(filled):
                continue
            part.first_filled[name], part.first_with[name] = pc.min(filled["meter"]).as_py(), None
            if self.first_with.get(name, {}) is not None and len(filled["word"].unique()) <= FEW_WORDS:
                firsts = filled.group_by("word", use_threads=False).aggregate([("meter", "min")])
                words = firsts["word"].cast(pa.string()).to_pylist()
                part.first_with[name] = dict(zip(words, firsts["meter_min"].to_pylist(), strict=True))
        self.add(part)

    def add(self, other: "Census") -> None:
        """Add what was found in other rows."""
        if other.heading:
            self.heading = self.heading.joined(other.heading) if self.heading else other.heading
        self.rows.update(other.rows)
        self.first_filled = _firsts(self.first_filled, other.first_filled)
        for name, theirs in other.first_with.items():
            ours = self.first_with.get(name, {})
            words = None if ours is None or theirs is None else _firsts(ours, theirs)
            self.first_with[name] = words if words and len(words) <= FEW_WORDS else None

    def batches(self) -> list[Batch]:
        """Cut the meters, in the order of their names, into batches."""
        if not self.rows:
            raise InputError("The table has no rows of readings.")
        groups: list[list[str]] = [[]]
        rows = 0
        for meter in sorted(self.rows):
            if groups[-1] and (len(groups[-1]) == BATCH_METERS or rows + self.rows[meter] > BATCH_ROWS):
                groups.append([])
                rows = 0
            groups[-1].append(meter)
            rows += self.rows[meter]
        return [self._batch(number, meters) for number, meters in enumerate(groups)]

    def sample(self) -> Batch:
        """Choose meters that between them show every column and every rare word, and some from all over."""
        if not (names := sorted(self.rows.keys() - {""})):
            raise InputError("No row names a meter.")
        showing = {meter for words in self.first_with.values() for meter in (words or {}).values()}
        spread = np.linspace(0, len(names) - 1, SAMPLE_METERS).astype(int)
        wanted = [*sorted(showing | {*self.first_filled.values()}), *(names[at] for at in spread)]
        wanted = list(dict.fromkeys(wanted))
        affordable = np.searchsorted(np.cumsum([self.rows[meter] for meter in wanted]), BATCH_ROWS, "right")
        return self._batch(-1, sorted(wanted[: max(int(affordable), FEWEST_SAMPLED)]))

    def _batch(self, number: int, meters: list[str]) -> Batch:
        return Batch(number, tuple(meters), sum(self.rows[meter] for meter in meters))


def places_by_batch(meters: pa.Array, firsts: np.ndarray) -> dict[int, np.ndarray]:
    """Return the positions of each batch's rows in order, given each row's meter and the `first_meters`."""
    coded = meters.dictionary_encode()
    numbers = np.searchsorted(firsts, coded.dictionary.to_numpy(zero_copy_only=False), "right") - 1
    batches = numbers[coded.indices.to_numpy()]
    order = np.argsort(batches, kind="stable")
    present, starts = np.unique(batches[order], return_index=True)
    return dict(zip(present.tolist(), np.split(order, starts[1:]), strict=False))


def first_meters(batches: list[Batch]) -> np.ndarray:
    return np.array([batch.meters[0] for batch in batches], object)


def _firsts(ours: dict[str, str], theirs: dict[str, str]) -> dict[str, str]:
    return ours | {key: min(meter, ours.get(key, meter)) for key, meter in theirs.items()}
