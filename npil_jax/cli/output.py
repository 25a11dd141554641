"""Write a recovery as CSV or Parquet, a block of rows at a time."""

import contextlib
import csv
import gzip
import io
import json
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from npil_jax.cli.plan import format_of
from npil_jax.files import atomic_file
from npil_jax.recovery.result import Recovery

FORMAT_VERSION = 1
BLOCK_ROWS = 1 << 19
# Where a spreadsheet would see a formula. In many countries it also starts a new cell at a semicolon.
_FORMULA = re.compile(r'(^|[;\t])(?=[\s"]*[=+\-@])')


class Column(NamedTuple):
    name: str
    values: np.ndarray


def write_table(recovery: Recovery, path: Path, *, intervals: bool) -> dict[str, str]:
    """Write the times, the channels, their flags and maybe their intervals. Return the renamed columns."""
    file_format, index = format_of(path), recovery.frame.index
    columns = _columns(recovery, intervals)
    wanted = [column.name for column in columns] + [index.name or "timestamp"]
    *names, time_name = _distinct(wanted if file_format == "parquet" else map(_as_text, wanted))
    blocks = _blocks(index, columns, [time_name, *names], as_text=file_format != "parquet")
    with atomic_file(path) as file:
        if file_format == "parquet":
            _write_parquet(file, blocks, recovery)
        else:
            _write_csv(file, blocks, compress=file_format == "csv.gz")
    return {old: new for old, new in zip(wanted, [*names, time_name], strict=True) if old != new}


def _columns(recovery: Recovery, intervals: bool) -> list[Column]:
    channels = list(recovery.frame)
    columns = [Column(name, recovery.frame[name].to_numpy()) for name in channels]
    columns += [Column(f"{name}_estimated", recovery.estimated[name].to_numpy()) for name in channels]
    for name in channels if intervals else ():
        columns.append(Column(f"{name}_lower", recovery.lower[name].to_numpy()))
        columns.append(Column(f"{name}_upper", recovery.upper[name].to_numpy()))
    return columns


def _as_text(name: str) -> str:
    return _FORMULA.sub(r"\1'", name)


def _distinct(names: Iterable[str]) -> list[str]:
    """Number each name that an earlier one has taken."""
    names = list(names)
    taken, result = set(names), []
    for position, name in enumerate(names):
        if name in names[:position]:
            name = next(
                new for number in range(2, len(names) + 2) if (new := f"{name}_{number}") not in taken
            )
            taken.add(name)
        result.append(name)
    return result


def _blocks(
    index: pd.DatetimeIndex, columns: list[Column], names: list[str], *, as_text: bool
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
    codes, ahead = pd.factorize(clock.asi8 - index.asi8)
    minutes = [round(pd.Timedelta(ticks, index.unit).total_seconds() / 60) for ticks in ahead]
    offsets = [f"{'-' if count < 0 else '+'}{abs(count) // 60:02}:{abs(count) % 60:02}" for count in minutes]
    return pc.binary_join_element_wise(text, pa.array(offsets).take(codes), "")


def _write_csv(file: IO[bytes], blocks: Iterator[pa.Table], *, compress: bool) -> None:
    options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none", batch_size=8192)
    # Without a name or a time in the header, the same table gives the same bytes.
    with gzip.GzipFile("", "wb", 1, file, mtime=0) if compress else contextlib.nullcontext(file) as sink:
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


def _write_parquet(file: IO[bytes], blocks: Iterator[pa.Table], recovery: Recovery) -> None:
    first = next(blocks)
    facts = {
        "version": FORMAT_VERSION,
        "method": recovery.method,
        "coverage": recovery.coverage,
        "kinds": recovery.frame.attrs.get("kinds", {}),
    }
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
