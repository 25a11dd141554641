"""Comma- and tab-separated text."""

import csv
import gzip
import io
import re
from typing import IO

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from npil_jax.writing.tables.columns import Output, blocks

_GZIP_LEVEL = 1  # The fastest, so that compressing does not outlast recovering.
# Where a spreadsheet would see a formula. In many countries it also starts a new cell at a semicolon.
_FORMULA = re.compile(r'(^|[;\t])(?=[\s"]*[=+\-@])')


def write_text(file: IO[bytes], output: Output, names: list[str], separator: str = ",") -> None:
    options = pyarrow.csv.WriteOptions(
        include_header=False, quoting_style="none", batch_size=8192, delimiter=separator
    )
    unit = coarsest_unit(output.index)
    file.write(_header(names, separator))
    for times, columns in blocks(output):
        text = pa.BufferOutputStream()
        pyarrow.csv.write_csv(pa.table([iso_times(times.as_unit(unit)), *columns], names), text, options)
        file.write(text.getvalue())


def write_compressed(file: IO[bytes], output: Output, names: list[str]) -> None:
    # Without a name or a time in the header, the same table gives the same bytes.
    with gzip.GzipFile("", "wb", _GZIP_LEVEL, file, mtime=0) as packed:
        write_text(packed, output, names)  # type: ignore[arg-type]


def without_formula(name: str) -> str:
    return _FORMULA.sub(r"\1'", name)


def coarsest_unit(index: pd.DatetimeIndex) -> str:
    """Return the unit that holds every time. On a regular grid, the first two show it."""
    return next(unit for unit in ("s", "ms", "us", "ns") if (index[:2].as_unit(unit) == index[:2]).all())


def iso_times(index: pd.DatetimeIndex) -> pa.Array:
    """Return local times with their offsets. strftime would take most of the writing's time."""
    text = pa.array(index.tz_localize(None)).cast(pa.string())
    return text if index.tz is None else pc.binary_join_element_wise(text, iso_offsets(index), "")


def iso_offsets(index: pd.DatetimeIndex) -> pa.Array:
    """Return how far each local time is ahead of UTC, such as "+01:00"."""
    codes, offsets = pd.factorize(index.tz_localize(None) - index.tz_convert(None))
    return pa.array(map(_iso_offset, offsets)).take(codes)


def _iso_offset(offset: pd.Timedelta) -> str:
    ahead = round(offset.total_seconds() / 60)
    hours, minutes = divmod(abs(ahead), 60)
    return f"{'-' if ahead < 0 else '+'}{hours:02}:{minutes:02}"


def _header(names: list[str], separator: str) -> bytes:
    line = io.StringIO()
    csv.writer(line, delimiter=separator, lineterminator="\n").writerow(names)
    # Excel takes text without a byte-order mark for a legacy code page.
    return line.getvalue().encode("ascii" if line.getvalue().isascii() else "utf-8-sig", "replace")
