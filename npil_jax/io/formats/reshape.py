"""Bring sheets whose rows do not each carry a whole time into the usual shape."""

import re
from collections import Counter
from collections.abc import Sequence

import pyarrow as pa

from npil_jax.errors import InputError
from npil_jax.io.formats.column_names import Row, filled_rightwards
from npil_jax.io.formats.header_rows import DATED, TIME_COLUMNS, Header, count_cells, unique_names
from npil_jax.io.layout.draft import Draft
from npil_jax.io.log import MISFIT, Guess
from npil_jax.io.time.dates import DATE, parse_date
from npil_jax.io.time.stamps import MIDNIGHT, NO_TIME, style_of
from npil_jax.meters import lexicon
from npil_jax.meters.lexicon import words
from npil_jax.meters.units import is_unit, stated_unit, unit_in

_DATE_IN_TEXT = re.compile(rf"(?<![\w.:/-])(?:{DATE})(?![\w/-])")
# A row of readings may have a start, an end and a time of issue, but hardly more.
_LEAST_TIMES_ACROSS = 4
# Half a day of clock times under a date, as a merged cell spans them.
_LEAST_CLOCKS_ACROSS = 12
# Enough rows and cells from the top left to tell a sheet's shape. A time of day comes in the first few cells.
_TOP_ROWS, _SAMPLE_ROWS, _LEFT_CELLS, _CLOCK_COLUMNS = 50, 40, 60, 4


def row_of_times(rows: Sequence[Row]) -> int | None:
    """Return the row that gives each column a time, if the table lies on its side."""
    for at, row in enumerate(rows[:_TOP_ROWS]):
        cells = {cell.strip() for cell in row[:_LEFT_CELLS]} - {""}
        times = sum(style_of(cell) in DATED for cell in cells)
        next_row = rows[at + 1][:_LEFT_CELLS] if at + 1 < len(rows) else ()
        clocks = sum(style_of(cell.strip()) == "clock" for cell in next_row)
        # Beside its dates, such a row has at most a label and a total.
        spans_clocks = times > 0 and clocks >= _LEAST_CLOCKS_ACROSS and len(cells) <= times + 2
        if spans_clocks or (times >= _LEAST_TIMES_ACROSS and 2 * times > len(cells)):
            dated = [_is_dated(below[:TIME_COLUMNS]) for below in rows[at + 1 : at + 1 + _SAMPLE_ROWS // 2]]
            return at if 2 * sum(dated) <= len(dated) else None
    return None


def turn_upright(rows: Sequence[Row], draft: Draft) -> tuple[Header, list[Row]]:
    """Return a table with times across its header as one with a row for each time."""
    found = row_of_times(rows)
    guess = Guess(None if found is None else found + 1, "This row holds the times.")
    top, width = (draft.settle("header", lambda: guess) or 1) - 1, max(map(len, rows), default=0)
    times, *body = [[cell.strip() for cell in row] + [""] * (width - len(row)) for row in rows[top:]] or [[]]
    if not any(is_time := _are_times(times, draft)):
        raise InputError(f"{MISFIT} shape or header: no times run across that row.")
    first, body = is_time.index(True), [row for row in body if any(row[is_time.index(True) :])]
    if body and style_of(body[0][first]) == "clock":  # A date spans the clock times below it.
        days, clocks = filled_rightwards(times[first:]), body.pop(0)[first:]
        times[first:] = [f"{day} {clock}" if clock else "" for day, clock in zip(days, clocks, strict=True)]
        is_time = _are_times(times, draft)
    if not draft.given.shape:
        draft.left_out |= {
            times[at]: "no time" for at in range(first, width) if times[at] and not is_time[at]
        }
    draft.note("The times run across the columns, and each row holds a channel or a time of day.")

    labels = [[row[at] for row in body] for at in range(first)]
    named = [cells for cells, name in zip(labels, times, strict=False) if lexicon.UNIT.fullmatch(words(name))]
    named = [cells for cells in named if any(map(is_unit, cells))]
    unnamed = [cells for cells in labels if 2 * sum(map(is_unit, cells)) >= len(cells)]
    stated = [*named, *unnamed, [""] * len(body)][0]
    names = unique_names(["time", *_row_names([cells for cells in labels if cells != stated], stated)])
    units = {name: unit_in(cell) or cell for name, cell in zip(names[1:], stated, strict=True) if cell}
    titles = (*(" ".join(row) for row in rows[:top]), " ".join(times[:first]))
    header = Header(names, top, 0, units, stated_unit(titles), titles)
    return header, [[times[at], *(row[at] for row in body)] for at in range(first, width) if is_time[at]]


def _are_times(cells: Row, draft: Draft) -> list[bool]:
    if draft.spelling.patterns:
        return (draft.spelling.by_patterns(pa.array(cells, pa.string())).ticks != NO_TIME).tolist()
    return [style_of(cell) in DATED for cell in cells]


def has_date_lines(rows: Sequence[Row]) -> bool:
    """Return whether most rows have a time of day and no date, which some other line has."""
    rows = [row for row in rows if any(row)]
    clocked = [row for row in rows[:_SAMPLE_ROWS] if _clock_at(row) is not None]
    if 2 * len(clocked) <= len(rows[:_SAMPLE_ROWS]) or all(map(_has_year, clocked)):
        return False
    dated = [row for row in rows if _date_in(row)]
    # With a column of their own beside the clock, dates are read like any other column.
    return 0 < len(dated) < len(rows) / 2 and all(_clock_at(row) is None for row in dated)


def with_dates(rows: Sequence[Row], draft: Draft) -> list[Row]:
    """Return the rows with each time of day joined to the date above it, and the date lines blank."""
    result: list[Row] = []
    date, days = "", set()
    for row in rows:
        if (at := _clock_at(row)) is not None and date:
            result.append([*row[:at], f"{date} {row[at].strip()}", *row[at + 1 :]])
            days.add(date)
            continue
        found = _date_in(row)
        date = found or date
        stamps = [cell for cell in map(str.strip, row) if style_of(cell) == "stamp"]
        is_reading = any(count_cells(row) > 1 or not re.search(MIDNIGHT, stamp) for stamp in stamps)
        result.append(row if not found or is_reading or not _is_dated(row) else [])
    if len(days) == 1 and not draft.given.shape:
        doubt = f"The rows have only a time of day, so all take the date {date!r} from the line above them."
        draft.ask(doubt, 'the shape, or "rows" and the first_time,')
    else:
        draft.note("Each time of day takes the date of the line above it.")
    return result


def _row_names(labels: list[list[str]], units: list[str]) -> list[str]:
    """Name each row by its first label, and by further ones where that does not tell it from another."""
    names = [""] * len(units)
    for cells in [*labels, units]:
        shared = {name for name, count in Counter(names).items() if not name or count > 1}
        names = [
            f"{name} {cell}".strip() if name in shared else name
            for name, cell in zip(names, cells, strict=True)
        ]
    return names


def _is_dated(row: Row) -> bool:
    return any(style_of(cell.strip()) in DATED for cell in row)


def _clock_at(row: Row) -> int | None:
    return next(
        (at for at, cell in enumerate(row[:_CLOCK_COLUMNS]) if style_of(cell.strip()) == "clock"), None
    )


def _has_year(row: Row) -> bool:
    """Whether the row may have its own date in some other form, such as year, month and day."""
    is_serial = style_of(row[0].strip()) == "serial"
    return is_serial or any(re.fullmatch(r"(19|20)\d\d", cell.strip()) for cell in row)


def _date_in(row: Row) -> str:
    """Return the line's date, unless it has none or several."""
    text = " | ".join(row).lower().replace("t00:", " 00:")
    # The pattern lets any word stand before a date, for the sake of weekdays.
    found = {
        re.sub(r"^[a-z]+\.?,? +(?=\d+[-/. ]+\w+[-/. ,]+\d|[a-z])", "", date)
        for date in _DATE_IN_TEXT.findall(text)
    }
    dates = [date for date in found if parse_date(date, "dmy") or parse_date(date, "mdy")]
    return dates[0] if len(dates) == 1 else ""
