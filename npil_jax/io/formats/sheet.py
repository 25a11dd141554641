"""Open rows of text cells, such as a worksheet's, as a table."""

from collections.abc import Sequence

from npil_jax.io.formats.layout import Row, as_columns, find_layout
from npil_jax.io.formats.source import Source
from npil_jax.io.options import Log


def open_rows(format: str, rows: Sequence[Row], log: Log) -> Source:
    """Return the table that `rows` hold, below any title lines. `format` describes the file to the user."""
    layout = find_layout(rows[:300], log)
    columns = as_columns(rows[layout.first_row :], layout.names)
    return Source(format, lambda: iter([columns]), rows=len(rows))
