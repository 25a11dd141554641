"""The columns that a table's file holds, and their names."""

import itertools
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from npil_jax.recovery.result import Recovery
from npil_jax.recovery.summary import as_share
from npil_jax.recovery.totalling.by_period import Totals
from npil_jax.writing.record import columns_of, filled_columns, stamps_of, table_of
from npil_jax.writing.request import Request

BLOCK_ROWS = 1 << 19  # Bounds the memory that a block takes as text.


class Column(NamedTuple):
    name: str
    values: np.ndarray


class Output(NamedTuple):
    """What a file is to hold. Parquet keeps the `facts` too."""

    index: pd.DatetimeIndex
    columns: list[Column]
    facts: dict[str, Any]


def output_of(result: Recovery, request: Request) -> Output:
    """Return the readings with the estimate or a draw in their gaps, or else their totals."""
    table = table_of(result)
    names = distinct(map(_as_name, table.columns))

    def by_name(fact: str) -> dict[str, str]:
        known = table.attrs.get(fact, {})
        return {name: known[label] for name, label in zip(names, table, strict=True) if label in known}

    facts = {
        "method": result.method,
        "coverage": result.coverage,
        "kinds": by_name("kinds"),
        "units": by_name("units"),
        "stamps": stamps_of(table),
    }
    if request.totals is not None:
        return _totals(result.totals(request.totals), names, facts | {"totals": str(request.totals)})
    if request.draw:
        facts["draw"] = result._source.seed
    columns = _named(filled_columns(result, request.draw), names)
    columns += _named(columns_of(result.estimated), names, "_estimated")
    return Output(table.index, columns + (_bounds(result, names) if request.intervals else []), facts)


def count_columns(channels: int, request: Request) -> int:
    """Return how many columns `output_of` gives."""
    return channels * (4 if request.intervals or request.totals is not None else 2)


def distinct(names: Iterable[str]) -> list[str]:
    """Number each name that an earlier one has taken."""
    names = list(names)
    taken, seen, result = set(names), set(), []
    for name in names:
        if name in seen:
            numbered = (f"{name}_{number}" for number in itertools.count(2))
            name = next(new for new in numbered if new not in taken)
            taken.add(name)
        seen.add(name)
        result.append(name)
    return result


def blocks(output: Output, rows: int | None = None) -> Iterator[tuple[pd.DatetimeIndex, list[pa.Array]]]:
    """Yield the times and the columns, some rows at a time. What is left empty is null."""
    rows = rows or BLOCK_ROWS
    for start in range(0, len(output.index), rows):
        part = slice(start, start + rows)
        yield output.index[part], [pa.array(each.values[part], from_pandas=True) for each in output.columns]


def _totals(totals: Totals, names: list[str], facts: dict[str, Any]) -> Output:
    partial = totals.spanned[totals.spanned < 1]
    if not partial.empty:
        periods = ", and from ".join(f"{start} ({as_share(share)})" for start, share in partial.items())
        warnings.warn(f"The record spans only part of the period from {periods}.", stacklevel=1)
    # The rise of a register is energy, and must not be read again as a running total.
    kinds = {name: "energy" if kind == "register" else kind for name, kind in facts["kinds"].items()}
    columns = _named(columns_of(totals.frame), names)
    columns += _named(columns_of(totals.estimated), names, "_estimated_share") + _bounds(totals, names)
    # A period is labelled by its beginning, however its readings were stamped.
    return Output(totals.frame.index, columns, facts | {"kinds": kinds, "stamps": "start"})


def _as_name(label: object) -> str:
    return " ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def _named(arrays: Sequence[np.ndarray], names: list[str], suffix: str = "") -> list[Column]:
    return [Column(f"{name}{suffix}", values) for name, values in zip(names, arrays, strict=True)]


def _bounds(result: Recovery | Totals, names: list[str]) -> list[Column]:
    lower, upper = (_named(columns_of(getattr(result, end)), names, f"_{end}") for end in ("lower", "upper"))
    return [column for pair in zip(lower, upper, strict=True) for column in pair]
