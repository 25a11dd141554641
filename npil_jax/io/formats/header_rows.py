"""Find the table in a sheet of cells: its header, its first row and its width."""

import re
from bisect import bisect
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import takewhile
from typing import NamedTuple

import pyarrow as pa

from npil_jax.errors import InputError
from npil_jax.io.formats.column_names import Row, is_unit_row, name_columns, units_above
from npil_jax.io.formats.source import NoRowsError
from npil_jax.io.log import MISFIT
from npil_jax.io.numbers import MISSING, is_number
from npil_jax.io.time.stamps import style_of
from npil_jax.meters import lexicon
from npil_jax.meters.lexicon import words
from npil_jax.meters.units import is_unit, stated_unit

DATED = ("stamp", "date", "unix")  # The styles of cell that say which day it is.
# So many rows are enough to find a table's header below its title lines.
HEAD_ROWS = 300
# Fewer rows under a header are a summary of the download, such as its first and last day.
LEAST_ROWS = 3
# So many title lines may hold a date where the readings have theirs.
_MOST_DATED_TITLES = 8
# The time stands within so many columns from the left, and a header has up to so many rows above its names.
TIME_COLUMNS, _MOST_UPPER_ROWS = 12, 8
# Where under one row in so many has a date, the dates may be those of title lines.
_FEW_DATED = 10
# A header names half of the columns, or of this many. One of meter numbers has at least so many cells.
_WIDE, _LEAST_NUMBERED = 6, 3
_SAMPLE_ROWS = 20
_DIGITS = str.maketrans("123456789", "0" * 9)


class Header(NamedTuple):
    """Where a table lies in its sheet, and what the lines above its readings say."""

    names: list[str]
    header_row: int  # The rows before it are titles.
    first_row: int
    units: dict[str, str]  # By column, from the header rows.
    unit: str  # For the whole table, from the title lines.
    titles: tuple[str, ...]  # The title lines, and the unit row's cell over the times, which may name a zone.
    skipped: str = ""  # A line among the titles that looks like a reading.


def shape_of(row: Row) -> str:
    """Return a row with all digits alike. Rows of one shape play the same part, and shapes are few."""
    return "\t".join(row).translate(_DIGITS)


def time_positions(row: Row) -> list[int]:
    """Return where a row holds something that can be a date."""
    styles = [style_of(cell.strip()) for cell in row[:TIME_COLUMNS]]
    return [at for at, style in enumerate(styles) if style in DATED or (style and at == 0)]


def find_header(rows: Sequence[Row], header: int | None = None, first_row: int | None = None) -> Header:
    """Return where a table lies among its first rows, given any `header` and `first_row` of the layout."""
    filled = {n: [cell.strip() for cell in row] for n, row in enumerate(rows) if "".join(row).strip()}
    if header and (header - 1 not in filled or header >= (first_row or len(rows) + 1)):
        raise InputError(f"{MISFIT} header: row {header} is blank, or not above the readings.")
    floor = max(header or 0, (first_row or 1) - 1)
    data, time_at = _data_rows({n: row for n, row in filled.items() if n >= floor})
    if not data:
        raise NoRowsError
    width = Counter(len(filled[n]) for n in data).most_common(1)[0][0]
    reach = data[0 if floor else min(_MOST_DATED_TITLES, (len(data) - 1) // 2)]
    early = [n for n in data if n < reach and _is_like(filled[n], filled[reach], time_at)]
    above = {n: row for n, row in filled.items() if n < (floor if first_row else reach) and n not in data}
    above = _without_interruptions(above, early, time_at)
    top = _header_row(above, {n: filled[n] for n in data}, time_at, width) if header is None else header - 1
    start = top if top is not None and top >= 0 else floor if first_row else data[0]
    titles = [" ".join(row) for n, row in filled.items() if n < start]
    skipped = " ".join(filled[early[0]]) if early and early[0] < start else ""
    if top != start:
        # A layout gives these columns their roles by place, so longer rows can be read too.
        names = unique_names(
            [""] * (max(len(filled[n]) for n in data) if header == 0 and first_row else width)
        )
        return Header(names, start, start, {}, stated_unit(titles), tuple(titles), skipped)
    if header and _is_reading(filled[top], filled[data[0]], time_at):
        raise InputError(f"{MISFIT} header: row {header} holds readings, not names.")

    body = [filled[n] for n in data if n > top and len(filled[n]) == width] or [[""] * width]
    header_cells = _lined_up(filled[top], body, time_at, is_stated=header is not None)
    # If the header had no cell over the first column, its other rows have none either.
    has_moved = len(header_cells) > len(filled[top]) and filled[top][0] and not header_cells[0]
    lines = {n: _padded(["", *row] if has_moved else row, len(header_cells)) for n, row in filled.items()}
    values = {at for at in range(min(width, len(header_cells))) if at != time_at and _holds_numbers(body, at)}
    below = next((n for n in above if n > top and is_unit_row(above[n], time_at)), None)
    units = [cell if below and at != time_at else "" for at, cell in enumerate(lines[below or top])]
    # The header reaches up to the first blank line.
    upper = [lines[n] for n in takewhile(filled.__contains__, reversed(range(top - _MOST_UPPER_ROWS, top)))]
    if below and not header_cells[time_at] and lexicon.TIME.search(words(lines[below][time_at])):
        header_cells[time_at] = lines[below][time_at]
    named = [row for row in upper if not is_unit_row(row, time_at)]
    names = unique_names(name_columns(header_cells, units, named, values))
    over_times = filter(None, lines[below][time_at : time_at + 1] if below else ())
    by_column = units_above(names, upper, values) | {
        names[at]: units[at].strip("[]()") for at in values if is_unit(units[at])
    }
    start = floor if first_row else (below or top) + 1
    return Header(names, top, start, by_column, stated_unit(titles), (*titles, *over_times), skipped)


def _data_rows(rows: dict[int, list[str]]) -> tuple[list[int], int]:
    """Return the rows with a time in the usual place, and that place. Failing those, rows with numbers."""
    positions = {n: time_positions(row) for n, row in rows.items()}
    tally = Counter(at for found in positions.values() for at in found)
    time_at = tally.most_common(1)[0][0] if tally else 0
    dated = [n for n in rows if time_at in positions[n]]
    if _FEW_DATED * len(dated) >= len(rows):
        return dated, time_at
    # A title may hold the only whole date, where the rows have a year, a month and a day.
    numeric = [n for n in rows if any(map(is_number, rows[n]))]
    if dated and len(numeric) <= _FEW_DATED * len(dated):
        return dated, time_at
    return numeric or list(rows)[1:], 0


def _is_reading(row: Row, reading: Row, time_at: int) -> bool:
    """Whether a row has a date, and numbers in just the places where a `reading` has them."""
    has_same_numbers = [*map(is_number, row)] == [*map(is_number, reading)]
    return has_same_numbers and style_of("".join(row[time_at : time_at + 1])) in ("stamp", "date")


def _is_like(row: Row, reading: Row, time_at: int) -> bool:
    """Whether a row has the width and the kind of time that a `reading` has, and a number."""
    if len(row) != len(reading) or not any(is_number(cell) for at, cell in enumerate(row) if at != time_at):
        return False
    own, usual = row[time_at], reading[time_at]
    return style_of(own) == style_of(usual) and is_number(own) == is_number(usual)


def _without_interruptions(
    lines: dict[int, list[str]], readings: list[int], time_at: int
) -> dict[int, list[str]]:
    """Leave out the lines that only interrupt the first `readings`, such as a remark or a repeated header."""
    if not readings:
        return lines

    def names_time(row: Row) -> bool:
        return bool(lexicon.TIME.search(words(_cell(row, time_at))))

    before = {n: row for n, row in lines.items() if n < readings[0]}
    has_header = any(map(names_time, before.values()))
    after_summary = {
        n: row
        for n, row in lines.items()
        if 0 < bisect(readings, n) < LEAST_ROWS
        and row not in before.values()
        and (names_time(row) or not has_header or n - 1 not in readings)
    }
    return before | after_summary


def _header_row(
    above: dict[int, list[str]], data: dict[int, list[str]], time_at: int, width: int
) -> int | None:
    """Return the last row above the data that can name its columns."""
    first, cells = min(data), max(map(count_cells, list(data.values())[-_SAMPLE_ROWS:]))
    above = {n: row for n, row in above.items() if 2 * count_cells(row) >= min(cells, _WIDE)}
    wordy = [n for n, row in above.items() if is_wordy(row) and (n < first or len(row) >= max(width, 2))]
    wordy = [n for n in wordy if count_cells(above[n]) > 1] or wordy
    if wordy:
        last = wordy[-1]
        if is_unit_row(above[last], time_at) and last - 1 in wordy and len(above[last - 1]) >= width:
            return last - 1
        if len(above[last]) >= width:
            return last
    # Meter numbers can be names; a row of readings with a broken time cannot.
    least = min(cells, width - 1, _LEAST_NUMBERED)
    full = [n for n, row in above.items() if n < first and count_cells(row) >= least]
    numbered = [n for n in full[-1:] if not re.search(r"\d", _cell(above[n], time_at))]
    return max(wordy + numbered, default=None)


def _lined_up(header: list[str], body: list[list[str]], time_at: int, *, is_stated: bool) -> list[str]:
    """Return a name, if only an empty one, for each cell of the rows, which are equally long."""
    width = len(body[0])
    while len(header) > width and not header[-1]:
        header = header[:-1]
    # A separator at the end of each row opens no column.
    used = next((at + 1 for at in reversed(range(width)) if any(row[at] for row in body)), 0)
    row = body[-1][: max(used, len(header))]
    if header[0] == "#" and len(header) == len(row) + 1:
        header = header[1:]
    header = [header[0].removeprefix("#"), *header[1:]]
    beside, name = _cell(row, time_at + 1), _cell(header, time_at + 1)
    is_unnamed_clock = style_of(beside) == "clock" and not (
        lexicon.TIME.search(words(name)) or lexicon.END.search(words(name))
    )
    if len(header) == len(row) - 1 and is_unnamed_clock:
        header.insert(time_at + 1, "")  # One name over a date and a time with a space between.
    elif len(header) < len(row) and row[-1]:
        if time_at == 0 and lexicon.TIME.search(words(header[0])) and len(header) > 1:
            if row[-1].isdecimal() and not is_stated:
                raise InputError(
                    f"The header has {len(header)} names but rows have {len(row)} cells, so a number may "
                    "hold the separator, and cannot be read. If a column only lacks its name, state the "
                    "header in a layout."
                )
        elif len(header) == len(row) - 1:
            header.insert(0, "")  # An index without a name.
    return header + [""] * (width - len(header))


def _holds_numbers(body: list[list[str]], at: int) -> bool:
    cells = [row[at] for row in body[:: len(body) // _SAMPLE_ROWS + 1] if row[at].lower() not in MISSING]
    return 2 * sum(map(is_number, cells)) >= len(cells) and any(row[at] for row in body)


def _cell(row: Row, at: int) -> str:
    return row[at] if at < len(row) else ""


def _padded(row: Row, width: int) -> list[str]:
    return [*row[:width], *[""] * (width - len(row))]


def count_cells(row: Row) -> int:
    """Return how many of a row's cells are filled."""
    return sum(map(bool, row))


def unique_names(names: Iterable[str]) -> list[str]:
    """Return names on one line each, none empty and none twice."""
    result: dict[str, None] = {}
    for number, name in enumerate(names, 1):
        name = re.sub(r"[\s\x00-\x1f\x7f\ufeff]+", " ", name).strip() or f"column_{number}"
        name = re.sub(r"^'(?=[-=+@])", "", name)  # The quote that keeps a spreadsheet from seeing a formula.
        while name in result:
            name = f"{name}_{number}"
        result[name] = None
    return list(result)


def as_columns(rows: Iterable[Row], names: Sequence[str]) -> dict[str, pa.Array]:
    """Return rows as columns of text. Short rows are padded, and blank ones dropped."""
    padded = [_padded(row, len(names)) for row in rows if any(row)]
    return {name: pa.array([row[at] for row in padded], pa.string()) for at, name in enumerate(names)}


def is_wordy(row: Row) -> bool:
    """Return whether a row holds text and no number, as a header does."""
    return not any(map(is_number, row)) and any(cell.lower() not in MISSING for cell in row)
