"""Write a table in the format that was asked for."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import IO

import pandas as pd

from npil_jax.files import atomic_file
from npil_jax.meters.periods import divide, parse_period
from npil_jax.recovery.result import Recovery
from npil_jax.wording import flag
from npil_jax.writing.record import stamps_of, starts_of, step_of
from npil_jax.writing.request import Request, Writer
from npil_jax.writing.tables import parquet, text, workbook
from npil_jax.writing.tables.columns import Output, count_columns, distinct, output_of

_WRITERS: dict[str, Callable[[IO[bytes], Output, list[str]], None]] = {
    "csv": text.write_text,
    "csv.gz": text.write_compressed,
    "tsv": partial(text.write_text, separator="\t"),
    "xlsx": workbook.write_workbook,
    "parquet": parquet.write_parquet,
}
# Parquet has no formulas, and a workbook's cells say that they are text.
_TEXT = ("csv", "csv.gz", "tsv")


def plan_table(table: pd.DataFrame, request: Request) -> Writer:
    """Return the writer of a table, or refuse one that its format cannot hold."""
    if request.format == "xlsx":
        workbook.check_size(_count_rows(table, request), count_columns(table.shape[1], request))
    advice = ""
    if stamps_of(table) == "end" and request.totals is None and request.format != "parquet":
        advice = f"Its times end their intervals, as the input's do: read it with {flag('stamps', 'end')}."
    return Writer(partial(_write, request=request), advice)


def _count_rows(table: pd.DataFrame, request: Request) -> int:
    if request.totals is None or len(table) < 2:
        return len(table)
    return len(divide(starts_of(table), step_of(table), parse_period(request.totals)).labels)


def _write(result: Recovery, request: Request) -> None:
    output = output_of(result, request)
    # The times come last here, so that a channel called "timestamp" keeps its name.
    wanted = [*(column.name for column in output.columns), str(output.index.name or "timestamp")]
    names = distinct(map(text.without_formula, wanted) if request.format in _TEXT else wanted)
    with atomic_file(request.path) as file:
        _WRITERS[request.format](file, output, [names[-1], *names[:-1]])
    for old, new in zip(wanted, names, strict=True):
        if old != new:
            warnings.warn(
                f"A column {old!r} is written as {new!r}, to keep names distinct and free of formulas.",
                stacklevel=3,
            )
