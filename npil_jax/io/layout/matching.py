"""Find the columns and the rows that a layout's keys mean."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from npil_jax.errors import InputError
from npil_jax.io.layout.checks import misplaced
from npil_jax.io.layout.text import Key, spell_key
from npil_jax.io.layout.value import Column, Layout
from npil_jax.io.log import MISFIT
from npil_jax.io.options import listing, matching
from npil_jax.meters.runs import RowMask


def stated_columns(entries: Mapping[str, Any], names: Sequence[str]) -> dict[str, Column]:
    """Return what a layout's `columns` say of a table's. A name outweighs a place, and that a pattern."""
    columns: dict[str, Column] = {}
    for key, found in by_precedence(entries, names):
        column = Column(entry) if isinstance(entry := entries[key], str) else Column(**entry)
        if column.of is not None:
            column = column._replace(of=tuple(name for each in column.of for name in named_by(each, names)))
        columns |= dict.fromkeys(found, column)
    return {name: columns[name] for name in names if name in columns}


def by_precedence(keys: Iterable[str], names: Sequence[str]) -> list[tuple[str, list[str]]]:
    """Return each key with the names that it means, the least specific first."""
    known = set(names)
    ranked = sorted(keys, key=lambda key: (key in known, "*" not in key, len(key) * ("*" in key)))
    return [(key, [key] if key in known else named_by(key, names)) for key in ranked]


def named_by(key: str, names: Sequence[str]) -> list[str]:
    """Return what a key means: a name, a pattern with *, or places such as "#3" and "#3-50"."""
    if key not in names and (places := re.fullmatch(r"#([1-9]\d{0,5})(?:-#?([1-9]\d{0,5}))?", key)):
        return list(names[int(places[1]) - 1 : int(places[2] or places[1])])
    return matching(key, names)


def check_columns(layout: Layout, tables: Sequence[Sequence[str]]) -> None:
    """Refuse a layout that names a column which none of the file's tables has."""
    wanted: dict[Key, str] = {
        (field, key): key for field in ("columns", "keep", "drop") for key in getattr(layout, field)
    }
    wanted |= {("status", key): key for key, entry in layout.status.items() if isinstance(entry, Mapping)}
    for name, entry in layout.columns.items():
        if isinstance(entry, Mapping):
            wanted |= {("columns", name, "of", key): key for key in entry.get("of") or ()}
    known = dict.fromkeys(name for names in tables for name in names)
    for path, key in wanted.items():
        if key not in known and not any(named_by(key, names) for names in tables):
            where = f", under the layout's header in row {layout.header}" if layout.header else ""
            raise misplaced(path[:-1], key) or InputError(
                f"{MISFIT} {spell_key(path[:3])}: it has no column {key[:70]!r}, "
                f"but {listing(known, 20)}{where}."
            )


def kept_rows(columns: Mapping[str, pa.Array], layout: Layout) -> RowMask:
    """Mark the rows that have the cells which the layout keeps, and none that it drops."""
    rows = np.ones(len(next(iter(columns.values()))), bool)
    for rules, wanted in ((layout.keep, True), (layout.drop, False)):
        for name, words in ((name, rules[key]) for key in rules for name in named_by(key, list(columns))):
            cells = pc.utf8_trim_whitespace(pc.fill_null(columns[name].cast(pa.string()), ""))
            distinct = cells.unique().to_pylist()
            found = pa.array([cell for word in words for cell in matching(word, distinct)], pa.string())
            rows &= pc.is_in(cells, found).to_numpy(zero_copy_only=False) == wanted
    return rows
