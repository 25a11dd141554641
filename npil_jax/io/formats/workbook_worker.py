"""A program that turns the workbook on its standard input into JSON, one line for each sheet.

It runs as a process of its own, because calamine aborts when a damaged or crafted workbook asks for too much
memory. It imports nothing of the package, so that it starts at once.
"""

import io
import json
import sys
from collections.abc import Iterator
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from typing import Any

from python_calamine import CalamineWorkbook, PasswordError, SheetTypeEnum, SheetVisibleEnum

# The time 24:00 is stored as day 1, which falls on one of these dates in the 1900 and 1904 date systems.
_DAY_ONE = (date(1899, 12, 31), date(1900, 1, 1), date(1904, 1, 2))
_MAX_CELLS = 50_000_000
# Blank rows above a table are kept up to this many, so that a layout counts rows as a spreadsheet does.
_MOST_BLANK_ROWS = 200


def _text(cell: object) -> str:
    """Write a cell so that the rules for text read it back exactly."""
    if isinstance(cell, float):
        if cell.is_integer() and abs(cell) < 2**63:
            return str(int(cell))
        # Three decimals could be taken for thousands.
        return f"{cell!r}0" if len(repr(cell).partition(".")[2]) == 3 else repr(cell)
    if isinstance(cell, timedelta):
        seconds = round(cell.total_seconds())
        return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    if isinstance(cell, time):
        return _text(datetime.combine(date(2000, 1, 1), cell)).partition(" ")[2]
    if not isinstance(cell, date):
        return str(cell)
    moment = cell if isinstance(cell, datetime) else datetime.combine(cell, time())
    if moment.date() in _DAY_ONE:
        return _text(timedelta(days=1) + (moment - datetime.combine(moment, time())))
    moment += timedelta(milliseconds=5)  # Fractions of a day rarely hit the second.
    return moment.replace(microsecond=moment.microsecond // 10_000 * 10_000).isoformat(" ")


def _sheets(content: bytes) -> Iterator[dict[str, Any]]:
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    for about in (about for about in book.sheets_metadata if about.typ == SheetTypeEnum.WorkSheet):
        sheet = book.get_sheet_by_name(about.name)
        if sheet.height * sheet.width > _MAX_CELLS:
            raise MemoryError
        rows = [[_text(cell) for cell in row] for row in sheet.to_python()]
        blank: list[list[str]] = [[]] * min(sheet.start[0] if sheet.start else 0, _MOST_BLANK_ROWS)
        yield {"name": about.name, "rows": blank + rows, "hidden": about.visible != SheetVisibleEnum.Visible}


def _main(memory: int) -> None:
    with suppress(ImportError, ValueError, OSError):  # Not every system has such limits.
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (memory, memory))
    try:
        for sheet in _sheets(sys.stdin.buffer.read()):
            print(json.dumps(sheet))
    except PasswordError:
        sys.exit("password")


if __name__ == "__main__":
    _main(int(sys.argv[1]))
