"""Find the table in a sheet of cells: its header, its first row and its width."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import pyarrow as pa

from npil_jax.data.numbers import MISSING, is_number
from npil_jax.data.options import Log
from npil_jax.data.stamps import style_of

Row = Sequence[str]
_UNIT_CELL = re.compile(r"[\[(].*[\])]|[km]?(w|va|var)h?|v|a|hz|s|m3|m³|%|°c|-|utc|units?|", re.IGNORECASE)


class Layout(NamedTuple):
    names: list[str]
    first_row: int
    has_header: bool


def time_positions(row: Row) -> list[int]:
    """Return where a row holds something that can be a date."""
    styles = [style_of(cell.strip()) for cell in row[:12]]
    return [
        at for at, style in enumerate(styles) if style in ("stamp", "date", "unix") or (style and at == 0)
    ]


def find_layout(rows: Sequence[Row], log: Log) -> Layout:
    """Return the layout of a table from its first rows, below any title lines."""
    rows = [[cell.strip() for cell in row] for row in rows]
    positions = [time_positions(row) for row in rows]
    tally = Counter(at for found in positions for at in found)
    time_at = tally.most_common(1)[0][0] if tally else 0
    filled = [n for n, row in enumerate(rows) if any(row)]
    data = [n for n in filled if time_at in positions[n]] or [
        n for n in filled if any(map(is_number, rows[n]))
    ]
    data = data or filled[1:] or [len(rows)]
    width = (
        Counter(len(rows[n]) for n in data if n < len(rows)).most_common(1)[0][0]
        if data[0] < len(rows)
        else 0
    )

    # Title lines may hold dates too, so the header may come after the first few rows that look like data.
    reach = data[min(8, (len(data) - 1) // 2)]
    typical = max((sum(map(bool, rows[n])) for n in data[-20:] if n < len(rows)), default=0)
    above = [
        n for n in filled if n < reach and n not in data and 2 * sum(map(bool, rows[n])) >= min(typical, 6)
    ]
    wordy = [n for n in above if _is_wordy(rows[n]) and (n < data[0] or len(rows[n]) >= max(width, 2))]
    wordy = [n for n in wordy if sum(map(bool, rows[n])) > 1] or wordy
    last_above = [n for n in above if n < data[0] and sum(map(bool, rows[n])) >= min(typical, width - 1, 3)][
        -1:
    ]
    # Meter numbers can be names; a row of readings with a broken time cannot.
    if last_above and not re.search(r"\d", "".join(rows[last_above[0]][time_at : time_at + 1])):
        wordy = (
            wordy if wordy and (wordy[-1] > last_above[0] or len(rows[wordy[-1]]) >= width) else last_above
        )
    if not wordy:
        _note_titles(data[0] and filled.index(data[0]) if data[0] < len(rows) else 0, log)
        return Layout(unique_names([""] * width), data[0], has_header=False)

    last = wordy[-1]
    header, top = list(rows[last]), last
    units = [n for n in filled if n > last and n not in data and n < reach and _is_units(rows[n])][:1]
    if (
        _is_units(header[1:])
        and len(wordy) > 1
        and wordy[-2] == last - 1
        and len(rows[last - 1]) == len(header)
    ):
        header, top, units = list(rows[last - 1]), last - 1, [last]
    for n in units:
        last = n
        for at, unit in enumerate(rows[n][: len(header)]):
            header[at] += f" ({unit.strip('[]()')})" if unit.strip("-") and at != time_at else ""
    header[0] = header[0].removeprefix("#")
    if not header[0] and header[1:] and len(header) == width + 1 and rows[top][0] == "#":
        header.pop(0)
    if len(header) == width - 1:
        first = [*rows[data[-1]], ""]
        if style_of(first[time_at + 1]) == "clock":
            header.insert(time_at + 1, "")  # One name over a date and a time with a space between.
        elif first[width - 1]:
            header.insert(0, "")  # An index without a name.
    _note_titles(filled.index(top), log)
    return Layout(unique_names(header + [""] * (width - len(header))), last + 1, has_header=True)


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
    padding = [""] * len(names)
    padded = [[*row, *padding][: len(names)] for row in rows if any(row)]
    return {name: pa.array([row[at] for row in padded], pa.string()) for at, name in enumerate(names)}


def _is_wordy(row: Row) -> bool:
    return not any(map(is_number, row)) and any(cell.lower() not in MISSING for cell in row)


def _is_units(row: Row) -> bool:
    return any(row) and all(map(_UNIT_CELL.fullmatch, row))


def _note_titles(count: int, log: Log) -> None:
    if count:
        log.note(f"Skipped {count} line(s) above the table.")
