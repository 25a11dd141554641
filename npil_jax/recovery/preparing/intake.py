"""Bring a table as its user has it onto a regular grid, apart from the flags that it carries."""

from collections.abc import Hashable, Iterable, Mapping
from numbers import Real

import numpy as np
import pandas as pd

from npil_jax.errors import InputError
from npil_jax.meters.channels import arrays_of
from npil_jax.meters.duplicates import Duplicates
from npil_jax.meters.flags import unpack_estimated
from npil_jax.meters.grid import GridFacts, as_floats, regularize
from npil_jax.meters.kinds import Kind
from npil_jax.meters.limits import Valid, outside, parse_valid
from npil_jax.meters.runs import RowMask
from npil_jax.recovery.preparing.checks import channels_named, check_finite
from npil_jax.recovery.preparing.kinds import Kinds, settle_kinds

# A stamp that is early by up to this share of a step belongs to the row that it only just misses.
EARLY_SHARE = 0.1

Marks = float | Iterable[float]
Missing = Marks | Mapping[Hashable, Marks]


def split_flags(table: pd.DataFrame) -> tuple[pd.DataFrame, dict[Hashable, RowMask]]:
    """Take out each boolean `NAME_estimated` column, and the interval that an earlier run wrote with it.

    Returns:
        The channels, and the flags of those that have some, by name.
    """
    flags: dict[Hashable, RowMask] = {}
    for position, label in enumerate(table.columns):
        if isinstance(label, str) and label.endswith("_estimated"):
            name, column = label.removesuffix("_estimated"), table.iloc[:, position]
            if name in table and pd.api.types.infer_dtype(column, skipna=True) == "boolean":
                flags[name] = column.to_numpy(bool, na_value=False)
    if not flags:
        return table, {}
    added = [f"{name}_{suffix}" for name in flags for suffix in ("estimated", "lower", "upper")]
    return table.drop(columns=added, errors="ignore"), flags


def drop_invalid(table: pd.DataFrame, missing: Missing, valid: Valid | None) -> pd.DataFrame:
    """Return the table with NaN for the marks of a missing reading, and for readings that are not valid."""

    def named(wanted: Hashable, option: str) -> list[Hashable]:
        return list(table.columns) if wanted == "*" else channels_named(wanted, table.columns, option)

    marks: dict[Hashable, list] = {}
    for wanted, given in (missing if isinstance(missing, Mapping) else {"*": missing}).items():
        numbers = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        if not all(isinstance(mark, Real) for mark in numbers):
            raise InputError(f"missing takes numbers, for all channels or by name, not {given!r}.")
        marks |= {name: marks.get(name, []) + numbers for name in named(wanted, "missing") if numbers}
    bounds = {name: each for wanted, each in parse_valid(valid).items() for name in named(wanted, "valid")}
    table = as_floats(table)
    for at, (name, values) in enumerate(zip(table.columns, arrays_of(table), strict=True)):
        if name in marks or name in bounds:
            # A mark such as -99.9 equals a float32 reading only as a float32.
            invalid = np.isin(values, np.array(marks.get(name, []), values.dtype))
            invalid |= outside(values, bounds.get(name, (-np.inf, np.inf)))
            table.isetitem(at, np.where(invalid, np.nan, values))
    return table


def on_grid(
    table: pd.DataFrame,
    flags: Mapping[Hashable, RowMask],
    given: Mapping[Hashable, Kind],
    duplicates: Duplicates,
) -> tuple[pd.DataFrame, dict[int, RowMask], GridFacts, Kinds]:
    """Put a table on its grid. A row that holds any estimated reading is estimated.

    Args:
        table: The channels. `attrs` says what the "stamps" mark, and may hold the rows that were "estimated".
        flags: Further estimated rows, by the channel's name.
        given: The kinds that the caller gave.
        duplicates: What to do with rows that share a time and disagree.

    Returns:
        The table, its estimated rows by the channel's position, what was done to it, and the kinds.
    """
    stated = {**table.attrs.get("kinds", {}), **given}
    ends = table.attrs["stamps"] == "end"
    grid, facts = regularize(table, kinds=stated, ends=ends, duplicates=duplicates)
    check_finite(grid)
    kinds = settle_kinds(grid, given)
    if any(kind != stated.get(name, "level") for name, kind in kinds.used.items()):
        grid, facts = regularize(table, kinds=kinds.used, ends=ends, duplicates=duplicates)
    grid.attrs["kinds"] = kinds.used
    stored, found = table.attrs.get("estimated", {}), {}
    for position, name in enumerate(table.columns):
        if name in stored:
            found[position] = unpack_estimated(stored[name], table.index) | flags.get(name, False)
        elif name in flags:
            found[position] = flags[name]
    if found and not grid.index.equals(table.index):
        found = {position: _binned(rows, table.index, grid.index, ends) for position, rows in found.items()}
    return grid, found, facts, kinds


def _binned(rows: RowMask, index: pd.DatetimeIndex, grid: pd.DatetimeIndex, ends: bool) -> RowMask:
    """Mark the rows of the grid that the marked times went into."""
    # A bin that ends at its stamp is one that starts there, with time running backwards.
    way = -1 if ends else 1
    times, stamps = way * index[rows].dropna().as_unit("ns").asi8, way * grid.as_unit("ns").asi8[::way]
    step = stamps[1] - stamps[0] if len(grid) > 1 else 0
    bins = np.searchsorted(stamps, times[times < stamps[-1] + step] + int(EARLY_SHARE * step), "right") - 1
    marked = np.zeros(len(grid), bool)
    marked[bins[bins >= 0]] = True
    return marked[::way]
