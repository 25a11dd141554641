"""Write a recovery as CSV or Parquet, a block of rows at a time."""

import contextlib
import csv
import gzip
import io
import itertools
import json
import re
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from npil_jax.cli.library_options import Settings
from npil_jax.cli.paths import format_of
from npil_jax.files import atomic_file
from npil_jax.meters.channels import arrays_of
from npil_jax.recovery.result import Recovery
from npil_jax.recovery.summary import as_share
from npil_jax.recovery.totalling.by_period import Totals

# Version 2 added the keys units, draw and totals.
FORMAT_VERSION = 2
BLOCK_ROWS = 1 << 19  # Bounds the memory that a block takes as text.
_GZIP_LEVEL = 1  # The fastest, so that compressing does not outlast recovering.
# Where a spreadsheet would see a formula. In many countries it also starts a new cell at a semicolon.
_FORMULA = re.compile(r'(^|[;\t])(?=[\s"]*[=+\-@])')


class OutputColumn(NamedTuple):
    name: str
    values: np.ndarray


class Output(NamedTuple):
    """What a file is to hold. Parquet keeps the `facts` too."""

    index: pd.DatetimeIndex
    columns: list[OutputColumn]
    facts: dict[str, Any]


def table_of(recovery: Recovery, settings: Settings) -> Output:
    """Return the readings with the estimate or a draw in their gaps, or else their totals."""
    attrs = recovery.frame.attrs
    facts = {
        "version": FORMAT_VERSION,
        "method": recovery.method,
        "coverage": recovery.coverage,
        "kinds": attrs.get("kinds", {}),
        "units": attrs.get("units", {}),
    }
    if settings.totals is not None:
        return _totals(recovery, settings.totals, facts)
    frame = recovery.frame
    if settings.draw:
        facts["draw"] = settings.recovering["seed"]
        (frame,) = recovery.sample(1, facts["draw"])
    columns = _named(frame) + _named(recovery.estimated, "_estimated")
    return Output(frame.index, columns + (_bounds(recovery) if settings.intervals else []), facts)


def write_table(output: Output, path: Path) -> dict[str, str]:
    """Write the times and the columns. Return the columns that had to be renamed."""
    index, columns, facts = output
    file_format = format_of(path)
    # The times come last here, so that a channel called "timestamp" keeps its name.
    wanted = [column.name for column in columns] + [index.name or "timestamp"]
    *names, time_name = _distinct(wanted if file_format == "parquet" else map(_without_formula, wanted))
    blocks = _blocks(index, columns, [time_name, *names], as_text=file_format != "parquet")
    with atomic_file(path) as file:
        if file_format == "parquet":
            _write_parquet(file, blocks, facts)
        else:
            _write_csv(file, blocks, compress=file_format == "csv.gz")
    return {old: new for old, new in zip(wanted, [*names, time_name], strict=True) if old != new}


def _totals(recovery: Recovery, period: str, facts: dict[str, Any]) -> Output:
    totals = recovery.totals(period)
    partial = totals.spanned[totals.spanned < 1]
    if not partial.empty:
        periods = ", and from ".join(f"{start} ({as_share(share)})" for start, share in partial.items())
        warnings.warn(f"The record spans only part of the period from {periods}.", stacklevel=1)
    # The rise of a register is energy, and must not be read again as a running total.
    kinds = {name: "energy" if kind == "register" else kind for name, kind in facts["kinds"].items()}
    columns = _named(totals.frame) + _named(totals.estimated, "_estimated_share") + _bounds(totals)
    return Output(totals.frame.index, columns, facts | {"kinds": kinds, "totals": period})


def _named(table: pd.DataFrame, suffix: str = "") -> list[OutputColumn]:
    return [
        OutputColumn(f"{name}{suffix}", values) for name, values in zip(table, arrays_of(table), strict=True)
    ]


def _bounds(result: Recovery | Totals) -> list[OutputColumn]:
    pairs = zip(_named(result.lower, "_lower"), _named(result.upper, "_upper"), strict=True)
    return [column for pair in pairs for column in pair]


def _without_formula(name: str) -> str:
    return _FORMULA.sub(r"\1'", name)


def _distinct(names: Iterable[str]) -> list[str]:
    """Number each name that an earlier one has taken."""
    names = list(names)
    taken, seen, result = set(names), set(), []
    for name in names:
        if name in seen:
            numbered = (f"{name}_{number}" for number in itertools.count(2))
            name = next(new for new in numbered if new not in taken)
            taken.add(name)
        seen.add(name)
        result.append(name)
    return result


def _blocks(
    index: pd.DatetimeIndex, columns: list[OutputColumn], names: list[str], *, as_text: bool
) -> Iterator[pa.Table]:
    # On a regular grid, the first two times show how many decimals all of them need.
    unit = next(unit for unit in ("s", "ms", "us", "ns") if (index[:2].as_unit(unit) == index[:2]).all())
    for start in range(0, len(index), BLOCK_ROWS):
        rows = slice(start, start + BLOCK_ROWS)
        times = _iso_times(index[rows].as_unit(unit)) if as_text else pa.array(index[rows])
        yield pa.table(
            [times, *(pa.array(column.values[rows], from_pandas=True) for column in columns)], names
        )


def _iso_times(index: pd.DatetimeIndex) -> pa.Array:
    """Return local times with their offsets. strftime would take most of the writing's time."""
    clock = index.tz_localize(None)
    text = pa.array(clock).cast(pa.string())
    if index.tz is None:
        return text
    codes, offsets = pd.factorize(clock - index.tz_convert(None))
    return pc.binary_join_element_wise(text, pa.array(map(_iso_offset, offsets)).take(codes), "")


def _iso_offset(offset: pd.Timedelta) -> str:
    ahead = round(offset.total_seconds() / 60)
    hours, minutes = divmod(abs(ahead), 60)
    return f"{'-' if ahead < 0 else '+'}{hours:02}:{minutes:02}"


def _write_csv(file: IO[bytes], blocks: Iterator[pa.Table], *, compress: bool) -> None:
    options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none", batch_size=8192)
    # Without a name or a time in the header, the same table gives the same bytes.
    opened = gzip.GzipFile("", "wb", _GZIP_LEVEL, file, mtime=0) if compress else contextlib.nullcontext(file)
    with opened as sink:
        for number, block in enumerate(blocks):
            if number == 0:
                sink.write(_header(block.column_names))
            text = pa.BufferOutputStream()
            pyarrow.csv.write_csv(block, text, options)
            sink.write(text.getvalue())


def _header(names: list[str]) -> bytes:
    line = io.StringIO()
    csv.writer(line, lineterminator="\n").writerow(names)
    # Excel takes text without a byte-order mark for a legacy code page.
    return line.getvalue().encode("ascii" if line.getvalue().isascii() else "utf-8-sig", "replace")


def _write_parquet(file: IO[bytes], blocks: Iterator[pa.Table], facts: dict[str, Any]) -> None:
    first = next(blocks)
    with pyarrow.parquet.ParquetWriter(
        file,
        first.schema.with_metadata({"npil_jax": json.dumps(facts)}),
        compression="zstd",
        use_dictionary=False,
        column_encoding={first.column_names[0]: "DELTA_BINARY_PACKED"},
    ) as writer:
        writer.write_table(first)
        for block in blocks:
            writer.write_table(block)
