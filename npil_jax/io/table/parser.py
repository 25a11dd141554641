"""Parse one source's chunks into times, readings and labels."""

import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float

from npil_jax.errors import InputError
from npil_jax.io.formats.source import Chunk, Source
from npil_jax.io.numbers import NumberParser
from npil_jax.io.options import Log, Options, matching
from npil_jax.io.table.cells import words
from npil_jax.io.table.columns import Columns, find_columns
from npil_jax.io.table.day_rows import unfold_days
from npil_jax.io.table.time_columns import TimeColumns
from npil_jax.io.table.time_parser import Timeline
from npil_jax.io.time.stamps import NO_TIME, Stamps
from npil_jax.meters.grid import check_size

Window = tuple[int, int]  # Microseconds, from the first up to the last.


class Rows(NamedTuple):
    stamps: Stamps
    values: dict[str, Float[np.ndarray, " row"]]
    labels: dict[str, pd.Categorical]


class Table:
    """A source whose columns have been given their roles."""

    def __init__(self, source: Source, options: Options, log: Log) -> None:
        self.source, self._log = source, log
        self.numbers = NumberParser(options, self._value_cells, log, point_is_usual=source.point_is_usual)
        first = next(self._chunks(), None)
        if first is None:
            raise InputError("The table has no rows of readings.")
        if source.channels:
            self.columns = Columns(TimeColumns(list(first)[:1], [], "unix"), list(source.channels), [])
        else:
            columns = find_columns(first, options, self.numbers.markers, log)
            self.source, self.columns = unfold_days(source, columns, log)
        self.timeline = Timeline(self.columns.time, first, self._chunks, options, log)
        # In a long table the channels are named in the rows, so no column can be spared yet.
        found = [matching(wanted, self.columns.values) for wanted in options.channels or ()]
        narrow = found and (all(found) or source.channels)
        self.wanted = [
            name for name in self.columns.values if not narrow or any(name in names for names in found)
        ]

    def stream(self, window: Window | None = None) -> Iterator[Rows]:
        """Yield the rows that have a time, within `window` if one is given."""
        dated, undated, example = 0, 0, ""
        for chunk in self._chunks():
            ticks, offsets = self.timeline.read(chunk)
            keep = ticks != NO_TIME
            dated += int(keep.sum())
            if not keep.all():
                lost = _as_lines(chunk, ~keep)
                undated, example = undated + len(lost), example or "".join(lost[:1])
            if undated > max(10_000, dated):
                break
            if window:
                keep &= (ticks >= window[0]) & (ticks < window[1])
            if keep.any():
                yield self._rows(chunk, Stamps(ticks, offsets), keep)
        if not dated or undated > max(10, dated // 4):
            raise InputError(
                f"{undated:,} of {dated + undated:,} rows have no time that can be read: {example!r}."
            )
        if undated:
            self._log.warn(f"Left out {undated:,} row(s) with no readable time, such as {example!r}.")

    def load(self, window: Window | None) -> Rows | None:
        """Return all the rows of `stream` together, or None if there are none."""
        pieces, count = [], 0
        for piece in self.stream(window):
            pieces.append(piece)
            count += len(piece.stamps.ticks)
            check_size(count, len(self.wanted))
        if not pieces:
            return None
        self.numbers.report(self.wanted)
        stamps = [piece.stamps for piece in pieces]
        offsets = None
        if any(part.offsets is not None for part in stamps):
            offsets = np.concatenate(
                [np.full(len(t), np.nan, np.float32) if o is None else o for t, o in stamps]
            )
        return Rows(
            Stamps(np.concatenate([part.ticks for part in stamps]), offsets),
            {name: np.concatenate([piece.values.pop(name) for piece in pieces]) for name in self.wanted},
            {
                name: pd.api.types.union_categoricals([piece.labels[name] for piece in pieces])
                for name in self.columns.labels
            },
        )

    def _rows(self, chunk: Chunk, stamps: Stamps, keep: np.ndarray) -> Rows:
        if not keep.all():
            chunk = {name: chunk[name].filter(pa.array(keep)) for name in self.wanted + self.columns.labels}
            stamps = stamps.take(keep)
        values = {name: self.numbers.parse(name, chunk[name]) for name in self.wanted}
        return Rows(stamps, values, {name: _categories(chunk[name]) for name in self.columns.labels})

    def _chunks(self) -> Iterator[Chunk]:
        return (chunk for chunk in self.source.chunks() if chunk and len(next(iter(chunk.values()))))

    def _value_cells(self) -> Iterator[Chunk]:
        return ({name: chunk[name] for name in self.columns.values} for chunk in self._chunks())


def _as_lines(chunk: Chunk, rows: np.ndarray) -> list[str]:
    """Return the marked rows as text, except for blank ones and repeats of the header."""
    cells = zip(*(column.filter(pa.array(rows)).to_pylist() for column in chunk.values()), strict=True)
    lines = (" ".join(str(cell).strip() for cell in row if cell is not None).strip() for row in cells)
    header = words(" ".join(chunk))
    return [line[:60] for line in lines if line and words(line) != header]


def _categories(cells: pa.Array) -> pd.Categorical:
    """Return labels, with those that differ only in spacing or Unicode form made one."""
    encoded = pc.fill_null(cells.cast(pa.string()), "").dictionary_encode()
    tidy = [" ".join(unicodedata.normalize("NFC", text).split()) for text in encoded.dictionary.to_pylist()]
    codes, labels = pd.factorize(np.array(tidy, object))
    return pd.Categorical.from_codes(codes[encoded.indices.to_numpy()], pd.Index(labels, object))
