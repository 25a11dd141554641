"""Parse one source's chunks into times, readings and labels."""

import re
from collections.abc import Iterator
from datetime import UTC, tzinfo
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float

from npil_jax.data.columns import Columns, find_columns, words
from npil_jax.data.grid import check_size
from npil_jax.data.numbers import NumberParser
from npil_jax.data.options import Log, Options, matching
from npil_jax.data.source import Chunk, Source
from npil_jax.data.stamps import NO_TIME, StampParser, Stamps, from_numbers
from npil_jax.data.zones import parse_zone
from npil_jax.errors import InputError


class Rows(NamedTuple):
    stamps: Stamps
    values: dict[str, Float[np.ndarray, " row"]]
    labels: dict[str, pd.Categorical]


class Table:
    """A source whose columns have been given their roles."""

    def __init__(self, source: Source, options: Options, log: Log) -> None:
        self.source, self._log = source, log
        self.numbers = NumberParser(options, self._value_cells, point_is_usual=source.point_is_usual)
        first = next(self._chunks(), None)
        if first is None:
            raise InputError("The table has no rows of readings.")
        time = next(iter(first))
        if source.channels:
            self.columns = Columns([time], "unix", list(source.channels), [])
        else:
            self.columns = find_columns(first, options, self.numbers.markers, log)
        # In a long table the channels are named in the rows, so no column can be spared yet.
        found = [matching(wanted, self.columns.values) for wanted in options.channels or ()]
        narrow = found and (all(found) or source.channels)
        self.wanted = [
            name for name in self.columns.values if not narrow or any(name in names for names in found)
        ]
        self.zone = self._own_zone(first[self.columns.time[0]])
        self._parser = StampParser(
            lambda: map(self._time_text, self._chunks()), dayfirst=options.dayfirst, log=log
        )

    def stream(self, window: tuple[int, int] | None = None) -> Iterator[Rows]:
        """Yield the rows that have a time, within `window` (in microseconds) if one is given."""
        dated, undated, example = 0, 0, ""
        for chunk in self._chunks():
            ticks, offsets = self._stamps(chunk)
            keep = ticks != NO_TIME
            dated += int(keep.sum())
            if not keep.all():
                lost = self._undated(chunk, ~keep)
                undated, example = undated + len(lost), example or "".join(lost[:1])
            if window:
                keep &= (ticks >= window[0]) & (ticks < window[1])
            if keep.any():
                rows = pa.array(keep)
                values = {name: self.numbers.parse(name, chunk[name].filter(rows)) for name in self.wanted}
                labels = {name: _categories(chunk[name].filter(rows)) for name in self.columns.labels}
                yield Rows(Stamps(ticks[keep], None if offsets is None else offsets[keep]), values, labels)
        if not dated or undated > max(10, dated // 4):
            raise InputError(
                f"{undated:,} of {dated + undated:,} rows have no time that can be read: {example!r}."
            )
        if undated:
            self._log.warn(f"Left out {undated:,} row(s) with no readable time, such as {example!r}.")

    def load(self, window: tuple[int, int] | None) -> Rows | None:
        """Return all the rows of `stream` together, or None if there are none."""
        pieces, count = [], 0
        for piece in self.stream(window):
            pieces.append(piece)
            count += len(piece.stamps.ticks)
            check_size(count, len(self.wanted))
        if not pieces:
            return None
        self.numbers.report(self._log, self.wanted)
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

    def _chunks(self) -> Iterator[Chunk]:
        return (chunk for chunk in self.source.chunks() if chunk and len(next(iter(chunk.values()))))

    def _value_cells(self) -> Iterator[Chunk]:
        return ({name: chunk[name] for name in self.columns.values} for chunk in self._chunks())

    def _own_zone(self, cells: pa.Array) -> tzinfo | None:
        """Return the zone to show if the times are absolute without offsets of their own."""
        if pa.types.is_timestamp(cells.type) and cells.type.tz:
            return parse_zone(cells.type.tz)
        says_utc = re.search(r"(?i)(?<![a-z])(utc|gmt)(?![a-z]| ?[-+] ?\d)", " ".join(self.columns.time))
        return UTC if self.columns.style == "unix" or says_utc else None

    def _stamps(self, chunk: Chunk) -> Stamps:
        cells = chunk[self.columns.time[0]]
        if pa.types.is_timestamp(cells.type) and len(self.columns.time) == 1:
            micros = cells.cast(pa.timestamp("us", cells.type.tz), safe=False).cast(pa.int64())
            return Stamps(pc.fill_null(micros, NO_TIME).to_numpy())
        if self.columns.style in ("unix", "serial"):
            return from_numbers(cells, self.columns.style)
        return self._parser.parse(self._time_text(chunk))

    def _time_text(self, chunk: Chunk) -> pa.Array:
        parts = [chunk[name].cast(pa.string()) for name in self.columns.time]
        if len(parts) == 1:
            return parts[0]
        parts = [pc.utf8_trim_whitespace(part) for part in parts]
        if len(parts) > 2:
            clock = [pc.utf8_lpad(part, 2, "0") for part in parts[3:]] or ["00"]
            parts = [pc.binary_join_element_wise(*parts[:3], "-"), pc.binary_join_element_wise(*clock, ":")]
        day = pc.replace_substring_regex(parts[0], r"[ T]00:00(:00(\.0+)?)?$", "")
        clock = pc.replace_substring_regex(parts[1], r"^([\d:]+)-(\d+:\d\d)$", r"\1")  # An interval.
        return pc.if_else(pc.equal(clock, ""), "?", pc.binary_join_element_wise(day, clock, " "))

    def _undated(self, chunk: Chunk, rows: np.ndarray) -> list[str]:
        """Return the rows without a time as text, except for blank ones and repeats of the header."""
        cells = zip(*(column.filter(pa.array(rows)).to_pylist() for column in chunk.values()), strict=True)
        lines = (" ".join(str(cell).strip() for cell in row if cell is not None).strip() for row in cells)
        return [line[:60] for line in lines if line and words(line) != words(" ".join(chunk))]


def _categories(cells: pa.Array) -> pd.Categorical:
    encoded = pc.utf8_trim_whitespace(pc.fill_null(cells.cast(pa.string()), "")).dictionary_encode()
    return pd.Categorical.from_codes(
        encoded.indices.to_numpy(), pd.Index(encoded.dictionary.to_pylist(), object)
    )
