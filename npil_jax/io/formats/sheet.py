"""Open rows of text cells, such as a worksheet's, as a table."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from npil_jax.io.formats.blocks import find_blocks
from npil_jax.io.formats.column_names import Row
from npil_jax.io.formats.header_rows import HEAD_ROWS, Header, as_columns, find_header
from npil_jax.io.formats.home_assistant import with_stated_kinds
from npil_jax.io.formats.reshape import has_date_lines, row_of_times, turn_upright, with_dates
from npil_jax.io.formats.source import Source
from npil_jax.io.layout.draft import Draft
from npil_jax.io.log import Guess


def settle_shape(rows: Sequence[Row], draft: Draft) -> str:
    """Return the layout's `shape` for a table that starts with these rows."""

    def guess() -> Guess:
        if row_of_times(rows) is not None:
            return Guess("sideways", "The times run across the columns.")
        if has_date_lines(rows[:HEAD_ROWS]):
            return Guess("date lines", "The rows have only a time of day, below a line with a date.")
        return Guess("rows")

    return draft.settle("shape", guess)


def settle_header(rows: Sequence[Row], draft: Draft) -> Header:
    """Return where the table lies that starts with these rows."""
    top, first = draft.stated("header"), draft.stated("first_row")
    header = find_header(rows[: HEAD_ROWS + max(top or 0, first or 0)], top, first)
    has_names = header.first_row > header.header_row
    skipped = f"Skipped {header.header_row} line(s) above the table"
    evidence = "This row names the columns." if has_names else "No row names the columns."
    guess = Guess(has_names * (header.header_row + 1), evidence)
    if header.skipped:
        guess = guess._replace(evidence=f"{skipped}, such as {header.skipped[:60]!r}.", in_doubt=True)
    elif header.header_row:
        draft.note(f"{skipped}.")
    if draft.settle("header", lambda: guess) != header.first_row:
        draft.settle("first_row", lambda: Guess(header.first_row + 1, "The readings begin here."))
    return header


def open_rows(format: str, rows: Sequence[Row], draft: Draft) -> Source:
    """Return the table that `rows` hold, below any title lines. `format` describes the file to the user."""
    if (shape := settle_shape(rows, draft)) == "sideways":
        header, upright = turn_upright(rows, draft)
        return with_stated_kinds(_as_source(format, header, upright), rows[header.header_row])
    rows = with_dates(rows, draft) if shape == "date lines" else rows
    header = settle_header(rows, draft)
    return replace(
        _as_source(format, header, rows[header.first_row :]), blocks=partial(open_blocks, format, rows)
    )


def open_blocks(format: str, rows: Sequence[Row]) -> list[Source]:
    """Return a table for each block of `rows`, or none if they make one table."""
    return [replace(_as_source(format, header, own), title=title) for header, title, own in find_blocks(rows)]


def _as_source(format: str, header: Header, rows: Sequence[Row]) -> Source:
    columns = as_columns(rows, header.names)
    return Source(
        format, lambda: iter([columns]), len(rows), units=header.units, unit=header.unit, titles=header.titles
    )
