"""Parse a table's chunks into times, readings and labels."""

import re
import unicodedata
from collections import Counter
from collections.abc import Container, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float, Int
from pandas.api.types import union_categoricals

from npil_jax.errors import InputError
from npil_jax.io.apply.cells import Columns, take_rows
from npil_jax.io.apply.numbers import NumberParser, ParsedNumbers
from npil_jax.io.apply.times import TimeColumns, TimeParser
from npil_jax.io.formats.source import Chunk, Source
from npil_jax.io.layout.checks import LABEL_ROLES, UNUSED_ROLES
from npil_jax.io.log import to_settle
from npil_jax.io.numbers import plain_number
from npil_jax.io.time.stamps import NO_TIME, Stamps
from npil_jax.meters.grid import check_size

Window = tuple[int, int]  # Microseconds, from the first up to the last.
# Titles and totals have no time. With more such rows than these few and this share, the times are misread.
_FEW_UNDATED, _UNDATED_SHARE = 10, 0.25
# With so many such rows, and more than have a time, the rest of the file is not worth reading.
_HOPELESS = 10_000


class Rows(NamedTuple):
    """Rows that have a time, with their readings and labels by column."""

    stamps: Stamps
    values: dict[str, Float[np.ndarray, " row"]]
    labels: dict[str, pd.Categorical]
    estimated: dict[str, Bool[np.ndarray, " row"]]  # For the columns in which a number has a flag of its own.
    lengths: Int[np.ndarray, " row"] | None  # Of each interval, in microseconds, if the table gives ends.
    days: Int[np.ndarray, " row"] | None  # The midnights from which intervals are counted, if they are.


@dataclass
class Undated:
    """The rows of a table that have no time.

    Attributes:
        lines: Their text, apart from blank rows and the header again.
        amounts: The sum of their numbers in each column.
        has_text: Whether any holds a letter, even if it only repeats the header.
        like_readings: How many have digits, or nothing, where their time should be.
    """

    lines: list[str] = field(default_factory=list)
    amounts: Counter[str] = field(default_factory=Counter)
    has_text: bool = False
    like_readings: int = 0


@dataclass
class Table:
    """A source with one row for each time, and all of its layout that parsing needs.

    Attributes:
        source: The cells.
        columns: Their roles. A "label" is text whose role only the parsed rows can show.
        times, end, numbers: How to parse each row's stamp, its end and its readings.
        wanted: The columns of readings that may hold a channel that was asked for.
        loaded: Those, and the ones that may explain their blanks.
        undated: What `stream` has passed over.
    """

    source: Source
    columns: Columns
    times: TimeParser
    end: TimeColumns | None
    numbers: NumberParser
    wanted: list[str]
    loaded: list[str]
    undated: Undated = field(default_factory=Undated)

    def having(self, *roles: str) -> list[str]:
        """Return the columns with any of these roles."""
        return having(self.columns, roles)

    def stream(self, window: Window | None = None) -> Iterator[Rows]:
        """Yield the rows that have a time: all, or those within `window` and each chunk's first and last."""
        dated, lines = 0, self.undated.lines
        for chunk in self.source.filled_chunks():
            stamps = self.times.read(chunk)
            if not (keep := stamps.ticks != NO_TIME).all():
                self._pass_over(take_rows(chunk, ~keep))
            dated += int(keep.sum())
            if len(lines) > max(_HOPELESS, dated):
                break
            if window and keep.any():
                # A file's first and last time show whether stamps close their intervals.
                extremes = np.flatnonzero(keep)[[stamps.ticks[keep].argmin(), stamps.ticks[keep].argmax()]]
                keep &= (stamps.ticks >= window[0]) & (stamps.ticks < window[1])
                keep[extremes] = True
            if keep.any():
                yield self._rows(chunk, stamps, keep)
        if not dated or len(lines) > max(_FEW_UNDATED, _UNDATED_SHARE * dated):
            raise InputError(
                f"{len(lines):,} of {dated + len(lines):,} rows have no time that can be read: "
                f"{''.join(lines[:1])[:60]!r}. {to_settle('the time_format, or the rows to drop,')}"
            )

    def load(self, window: Window | None) -> Rows:
        """Return all the rows of `stream` together."""
        pieces, count = [], 0
        for piece in self.stream(window):
            pieces.append(piece)
            count += len(piece.stamps.ticks)
            check_size(count, len(self.wanted))
        return _concatenate(pieces)

    def _pass_over(self, chunk: Chunk) -> None:
        undated, header = self.undated, re.sub(r"\W|_", "", "".join(chunk)).lower()
        for cells in zip(*(column.cast(pa.string()).to_pylist() for column in chunk.values()), strict=True):
            row = {name: (cell or "").strip() for name, cell in zip(chunk, cells, strict=True)}
            line = " ".join(row.values()).strip()
            undated.has_text |= bool(re.search(r"[^\W\d]", line))
            if re.sub(r"\W|_", "", line).lower() not in ("", header):
                undated.lines.append(line)
                undated.amounts.update({name: plain_number(row[name]) for name in self.loaded})
                undated.like_readings += bool(re.match(r"$|.*\d", row[self.times.time.day[0]]))

    def _rows(self, chunk: Chunk, stamps: Stamps, keep: np.ndarray) -> Rows:
        if not keep.all():
            chunk, stamps = take_rows(chunk, keep), stamps.take(keep)
        numbers = {name: self._numbers(name, chunk[name]) for name in self.loaded}
        return Rows(
            stamps,
            {name: column.values for name, column in numbers.items()},
            {name: _categories(chunk[name]) for name in self.having("label", *UNUSED_ROLES, *LABEL_ROLES)},
            {name: column.estimated for name, column in numbers.items() if column.estimated is not None},
            self.times.lengths(chunk, stamps, self.end),
            self.times.read_uncounted(chunk).ticks if self.times.time.counts else None,
        )

    def _numbers(self, name: str, cells: pa.Array) -> ParsedNumbers:
        try:
            return self.numbers.parse(name, cells)
        except InputError:
            if name in self.wanted:
                raise
            return ParsedNumbers(np.full(len(cells), np.nan))


def having(columns: Columns, roles: Container[str]) -> list[str]:
    """Return the columns with any of these roles."""
    return [name for name, column in columns.items() if column.role in roles]


def _concatenate(pieces: list[Rows]) -> Rows:
    """Join the pieces. Their readings are taken out column by column, so that none is held twice for long."""

    def join(parts: list[np.ndarray | None], absent: np.generic) -> np.ndarray | None:
        sizes = (len(piece.stamps.ticks) for piece in pieces)
        whole = (
            np.full(size, absent) if part is None else part for part, size in zip(parts, sizes, strict=True)
        )
        return None if all(part is None for part in parts) else np.concatenate(list(whole))

    flagged = {name for piece in pieces for name in piece.estimated}
    return Rows(
        Stamps(
            np.concatenate([piece.stamps.ticks for piece in pieces]),
            join([piece.stamps.offsets for piece in pieces], np.float32("nan")),
        ),
        {
            name: np.concatenate([piece.values.pop(name) for piece in pieces])
            for name in list(pieces[0].values)
        },
        {name: union_categoricals([piece.labels[name] for piece in pieces]) for name in pieces[0].labels},
        {
            name: np.asarray(join([piece.estimated.get(name) for piece in pieces], np.False_))
            for name in flagged
        },
        join([piece.lengths for piece in pieces], np.int64(0)),
        join([piece.days for piece in pieces], np.int64(0)),
    )


def _categories(cells: pa.Array) -> pd.Categorical:
    """Return labels, with those that differ only in spacing or Unicode form made one."""
    encoded = pc.fill_null(cells.cast(pa.string()), "").dictionary_encode()
    tidy = [" ".join(unicodedata.normalize("NFC", text).split()) for text in encoded.dictionary.to_pylist()]
    codes, labels = pd.factorize(np.array(tidy, object))
    return pd.Categorical.from_codes(codes[encoded.indices.to_numpy()], pd.Index(labels, object))
