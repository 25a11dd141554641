"""Excel workbooks."""

import warnings
from collections.abc import Iterator
from datetime import datetime, time, timedelta
from itertools import islice
from pathlib import Path
from typing import Any

from npil_jax.errors import InputError
from npil_jax.io.formats.layout import as_columns, find_layout, time_positions
from npil_jax.io.formats.source import Chunk, Source, import_extra
from npil_jax.io.options import Log, Options, flag, listing, select


def open_excel(path: Path, options: Options, log: Log) -> Source:
    """Open the named sheet, or else the one with the most dated rows at its top."""
    openpyxl = import_extra("openpyxl", "excel")
    # openpyxl warns of styles that it does not know, and raises whatever a damaged part leads to.
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        try:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            for sheet in sheets.values():
                sheet.reset_dimensions()  # Some writers state a wrong size.
            names = select([options.table], list(sheets), "sheet") if options.table else list(sheets)
            name = max(
                names, key=lambda name: sum(map(bool, map(time_positions, islice(_rows(sheets[name]), 60))))
            )
            rows = list(_rows(sheets[name]))
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"The workbook is damaged ({type(error).__name__}).") from error
    if not any(map(any, rows)):
        raise InputError(f"The sheet {name!r} is empty.")
    if len(names) > 1:
        others = listing(other for other in names if other != name)
        log.warn(f"Read the sheet {name!r} and not {others}; {flag('table')} chooses another.")
    layout = find_layout(rows[:300], log)
    columns: Chunk = as_columns(rows[layout.first_row :], layout.names)
    return Source(f"Excel workbook, sheet {name!r}", lambda: iter([columns]), rows=len(rows))


def _rows(sheet: Any) -> Iterator[list[str]]:
    return ([_text(cell) for cell in row] for row in sheet.iter_rows(values_only=True))


def _text(cell: object) -> str:
    """Write a cell so that the rules for text read it back exactly."""
    if isinstance(cell, datetime) and cell.year <= 1900:
        cell = cell - datetime(1899, 12, 31)  # The time 24:00 is stored as day 1.
    if isinstance(cell, timedelta):
        seconds = round(cell.total_seconds())
        return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    if isinstance(cell, datetime):
        # Fractions of a day rarely hit the second.
        cell += timedelta(milliseconds=5)
        return (cell.replace(microsecond=cell.microsecond // 10_000 * 10_000)).isoformat(" ")
    if isinstance(cell, float) and len(repr(cell).partition(".")[2]) == 3:
        return f"{cell!r}0"  # Three decimals could be taken for thousands.
    return "" if cell is None else cell.isoformat() if isinstance(cell, time) else str(cell)
