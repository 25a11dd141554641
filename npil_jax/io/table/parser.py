"""Parse one source's chunks into times, readings and labels."""

import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float, Int
from pandas.api.types import union_categoricals

from npil_jax.errors import InputError
from npil_jax.io.formats.source import Chunk, Source
from npil_jax.io.options import Log, Options, matching
from npil_jax.io.table.columns import ColumnRoles, find_columns
from npil_jax.io.table.day_rows import unfold_days
from npil_jax.io.table.number_parser import NumberParser, ParsedNumbers
from npil_jax.io.table.quality import is_named_as_flag
from npil_jax.io.table.side_by_side import split_side_by_side
from npil_jax.io.table.time_columns import TimeColumns
from npil_jax.io.table.time_parser import TimeParser
from npil_jax.io.time.stamps import NO_TIME, Stamps
from npil_jax.meters import lexicon
from npil_jax.meters.grid import check_size
from npil_jax.meters.lexicon import direction_in, words
from npil_jax.meters.units import unit_in

Window = tuple[int, int]  # Microseconds, from the first up to the last.
# Up to this many values, the columns that were not asked for are read too, since they explain blanks.
_MOST_UNASKED = 1_000_000
# Titles and totals have no time. With more such rows than these few and this share, the times are misread.
_FEW_UNDATED, _UNDATED_SHARE = 10, 0.25
# With so many such rows, and more than have a time, the rest of the file is not worth reading.
_HOPELESS = 10_000
_MOST_REMARKS = 20


class ParsedRows(NamedTuple):
    """Rows that have a time, with their readings and labels by column."""

    stamps: Stamps
    values: dict[str, Float[np.ndarray, " row"]]
    labels: dict[str, pd.Categorical]
    lengths: Int[np.ndarray, " row"] | None  # Of each interval, in microseconds, if the table gives ends.
    estimated: dict[str, Bool[np.ndarray, " row"]]  # For the columns in which a number has a flag of its own.


def open_parsers(source: Source, options: Options, log: Log) -> list["TableParser"]:
    """Return a parser for the source's table, or one for each of the tables that stand side by side."""
    first = _first_chunk(source)
    if source.channels or not (parts := split_side_by_side(source, first, options)):
        return [TableParser(source, first, options, log)]
    log.note(f"{len(parts)} table(s) side by side are read, each by its own times.")
    return [TableParser(part, _first_chunk(part), options, log) for part in parts]


class TableParser:
    """A source whose columns have been given their roles.

    Attributes:
        source: The table, with one row for each time.
        order: The names of its columns, as the file has them.
        columns: Their roles.
        times, numbers: The parsers of its times and its readings.
        wanted: The columns of readings that may hold a channel that was asked for.
        remarks: Some of the lines without a time, once the rows have been read.
        may_have_blocks: Whether such a line may start another table, once the rows have been read.
    """

    def __init__(self, source: Source, first: Chunk, options: Options, log: Log) -> None:
        self.source, self.order, self._log = source, list(first), log
        self.numbers = NumberParser(
            options,
            self._value_cells,
            log,
            point_is_usual=source.point_is_usual,
            mark_elsewhere=source.decimal,
        )
        if source.channels:
            self.columns = ColumnRoles(TimeColumns(list(first)[:1], [], "unix"), list(source.channels), [])
        else:
            columns = find_columns(first, options, self.numbers.markers, source.units, log)
            self.source, self.columns = unfold_days(source, columns, self.order, log)
        self.times = TimeParser(self.columns.time, first, self._chunks, options, log)
        values = self.columns.values
        found = [matching(wanted, values) for wanted in options.channels or ()]
        # In a long table the channels are named in the rows, so no column can be spared yet.
        narrow = found and (all(found) or source.channels)
        self.wanted = [name for name in values if not narrow or any(name in names for names in found)]
        may_be_long = not all(map(is_named_as_flag, self.columns.labels))
        is_small = not source.channels and source.rows * len(values) <= _MOST_UNASKED
        self._loaded = values if is_small or may_be_long else self.wanted
        self.remarks: list[str] = []
        self.may_have_blocks = False
        self._has_text_lines = False

    def stream(self, window: Window | None = None) -> Iterator[ParsedRows]:
        """Yield the rows that have a time, within `window` if one is given."""
        dated, undated = 0, 0
        for chunk in self._chunks():
            stamps = self.times.read(chunk)
            keep = stamps.ticks != NO_TIME
            if not keep.all():
                lines, header = _as_lines(chunk, ~keep), words(" ".join(chunk))
                lost = [line for line in lines if words(line) != header]
                self._has_text_lines |= any(re.search(r"[^\W\d]", line) for line in lines)
                self.may_have_blocks |= any(map(self._may_open_block, lost))
                undated, self.remarks = undated + len(lost), (self.remarks + lost)[:_MOST_REMARKS]
            dated += int(keep.sum())
            if undated > max(_HOPELESS, dated):
                break
            if window:
                keep &= (stamps.ticks >= window[0]) & (stamps.ticks < window[1])
            if keep.any():
                yield self._rows(chunk, stamps, keep)
        example = "".join(self.remarks[:1])[:60]
        if not dated or undated > max(_FEW_UNDATED, _UNDATED_SHARE * dated):
            raise InputError(
                f"{undated:,} of {dated + undated:,} rows have no time that can be read: {example!r}."
            )
        if undated:
            self._log.warn(f"Left out {undated:,} row(s) with no readable time, such as {example!r}.")

    def load(self, window: Window | None) -> ParsedRows | None:
        """Return all the rows of `stream` together, or None if there are none."""
        pieces, count = [], 0
        for piece in self.stream(window):
            pieces.append(piece)
            count += len(piece.stamps.ticks)
            check_size(count, len(self.wanted))
        if not pieces:
            return None
        self.numbers.report(self.wanted)
        rows = _concatenate(pieces)
        # Titles, or the same header again, matter only if the times come again too.
        self.may_have_blocks |= self._has_text_lines and not pd.Index(rows.stamps.ticks).is_unique
        return rows

    def _may_open_block(self, line: str) -> bool:
        """Whether a line without a time may be another header, or the title of other readings."""
        own = words(self.columns.time.day[0])
        is_unnamed = (
            own.startswith("column ") and not self.source.channels and not re.search(r"\d[.,]\d", line)
        )
        is_title = bool(direction_in(line) or unit_in(line)) and not re.search(r"\d[.,]\d+(?![.\d])", line)
        return bool(lexicon.TIME.search(words(line))) or own in words(line) or is_unnamed or is_title

    def _rows(self, chunk: Chunk, stamps: Stamps, keep: np.ndarray) -> ParsedRows:
        lengths = self.times.lengths(chunk, stamps)
        if not keep.all():
            chunk = {
                name: chunk[name].filter(pa.array(keep)) for name in [*self._loaded, *self.columns.labels]
            }
            stamps, lengths = stamps.take(keep), None if lengths is None else lengths[keep]
        numbers = {name: self._numbers(name, chunk[name]) for name in self._loaded}
        return ParsedRows(
            stamps,
            {name: column.values for name, column in numbers.items()},
            {name: _categories(chunk[name]) for name in self.columns.labels},
            lengths,
            {name: column.estimated for name, column in numbers.items() if column.estimated is not None},
        )

    def _numbers(self, name: str, cells: pa.Array) -> ParsedNumbers:
        try:
            return self.numbers.parse(name, cells)
        except InputError:
            if name in self.wanted:
                raise
            return ParsedNumbers(np.full(len(cells), np.nan))

    def _chunks(self) -> Iterator[Chunk]:
        return _filled_chunks(self.source)

    def _value_cells(self) -> Iterator[Chunk]:
        return ({name: chunk[name] for name in self.columns.values} for chunk in self._chunks())


def _concatenate(pieces: list[ParsedRows]) -> ParsedRows:
    """Join the pieces. Their readings are taken out column by column, so that none is held twice for long."""

    def join(parts: list[np.ndarray | None], absent: np.generic) -> np.ndarray:
        sizes = (len(piece.stamps.ticks) for piece in pieces)
        return np.concatenate(
            [np.full(size, absent) if part is None else part for part, size in zip(parts, sizes, strict=True)]
        )

    offsets = [piece.stamps.offsets for piece in pieces]
    lengths = [piece.lengths for piece in pieces if piece.lengths is not None]
    flagged = {name for piece in pieces for name in piece.estimated}
    return ParsedRows(
        Stamps(
            np.concatenate([piece.stamps.ticks for piece in pieces]),
            None if all(part is None for part in offsets) else join(offsets, np.float32("nan")),
        ),
        {
            name: np.concatenate([piece.values.pop(name) for piece in pieces])
            for name in list(pieces[0].values)
        },
        {name: union_categoricals([piece.labels[name] for piece in pieces]) for name in pieces[0].labels},
        np.concatenate(lengths) if len(lengths) == len(pieces) else None,
        {name: join([piece.estimated.get(name) for piece in pieces], np.False_) for name in flagged},
    )


def _filled_chunks(source: Source) -> Iterator[Chunk]:
    return (chunk for chunk in source.chunks() if chunk and len(next(iter(chunk.values()))))


def _first_chunk(source: Source) -> Chunk:
    if (first := next(_filled_chunks(source), None)) is None:
        raise InputError("The table has no rows of readings.")
    return first


def _as_lines(chunk: Chunk, rows: np.ndarray) -> list[str]:
    """Return the marked rows as text, except for blank ones."""
    cells = zip(*(column.filter(pa.array(rows)).to_pylist() for column in chunk.values()), strict=True)
    lines = (" ".join(str(cell).strip() for cell in row if cell is not None).strip() for row in cells)
    return list(filter(None, lines))


def _categories(cells: pa.Array) -> pd.Categorical:
    """Return labels, with those that differ only in spacing or Unicode form made one."""
    encoded = pc.fill_null(cells.cast(pa.string()), "").dictionary_encode()
    tidy = [" ".join(unicodedata.normalize("NFC", text).split()) for text in encoded.dictionary.to_pylist()]
    codes, labels = pd.factorize(np.array(tidy, object))
    return pd.Categorical.from_codes(codes[encoded.indices.to_numpy()], pd.Index(labels, object))
