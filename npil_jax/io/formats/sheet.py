"""Open rows of text cells, such as a worksheet's, as a table."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from npil_jax.io.formats.blocks import find_blocks
from npil_jax.io.formats.headers import Row
from npil_jax.io.formats.layout import HEAD_ROWS, TableLayout, as_columns, find_layout
from npil_jax.io.formats.reshape import has_date_lines, row_of_times, turn_upright, with_dates
from npil_jax.io.formats.source import Source
from npil_jax.io.options import Log


def needs_all_rows(head: Sequence[Row]) -> bool:
    """Return whether a table that starts with these rows has to be reshaped as a whole."""
    return row_of_times(head) is not None or has_date_lines(head)


def open_rows(format: str, rows: Sequence[Row], log: Log) -> Source:
    """Return the table that `rows` hold, below any title lines. `format` describes the file to the user."""
    if (top := row_of_times(rows)) is not None:
        return _as_source(format, *turn_upright(rows, top, log))
    if has_date_lines(rows[:HEAD_ROWS]):
        rows = with_dates(rows, log)
    layout = find_layout(rows[:HEAD_ROWS], log)
    source = _as_source(format, layout, rows[layout.first_row :])
    return replace(source, blocks=partial(open_blocks, format, rows))


def open_blocks(format: str, rows: Sequence[Row]) -> list[Source]:
    """Return a table for each block of `rows`, or none if they make one table."""
    return [replace(_as_source(format, layout, own), title=title) for layout, title, own in find_blocks(rows)]


def _as_source(format: str, layout: TableLayout, rows: Sequence[Row]) -> Source:
    columns = as_columns(rows, layout.names)
    return Source(
        format, lambda: iter([columns]), len(rows), units=layout.units, unit=layout.unit, titles=layout.titles
    )
