"""Guess what each column of text is for, once all rows are parsed: a zone, a status, a unit or a meter."""

import re
from collections.abc import Sequence
from functools import reduce

import numpy as np
import pandas as pd

from npil_jax.io.apply.rows import Rows, Table
from npil_jax.io.apply.sensors import Statuses
from npil_jax.io.layout.checks import UNUSED_ROLES
from npil_jax.io.layout.draft import Draft
from npil_jax.io.layout.value import Column
from npil_jax.io.numbers import MISSING
from npil_jax.io.options import listing
from npil_jax.io.sniff.companions import described_by
from npil_jax.io.sniff.sensors import guess_sensors
from npil_jax.io.sniff.status import is_harmless, read_flags, settle_meanings
from npil_jax.io.time.stamps import style_of
from npil_jax.meters import lexicon
from npil_jax.meters.kinds import may_share_unit, names_a_quantity, states_kind
from npil_jax.meters.lexicon import words
from npil_jax.meters.units import is_unit, unit_in

# Numbers that have so few values in so many rows may be codes, unless they are those of a fleet's meters.
_FEW_CODES, _MANY_ROWS, _FLEET = 3, 10, 50
_SAMPLE_ROWS = 2000


def settle_labels(table: Table, rows: Rows, draft: Draft) -> Statuses:
    """Give the table's labels their roles in place, and return what each word of a status column means."""
    for name in table.having(*UNUSED_ROLES):
        if _unused_role(rows.labels[name]) not in ("empty", table.columns[name].role):
            table.columns[name] = Column("label")
    labels, order = {name: rows.labels[name] for name in table.having("label")}, list(table.columns)
    units = [name for name, cells in labels.items() if _holds_units(name, cells)]
    flags = {name: found for name, cells in labels.items() if (found := read_flags(name, cells, draft))}
    may_name = [name for name in labels if name not in flags or flags[name].may_name]
    guess_sensors(table, rows, may_name, flags, draft)
    _leave_out_empty(table, rows, bool(labels), draft)
    _doubt_codes(table, rows, draft)

    values = table.having("value")

    def settle(name: str, role: str, of: Sequence[str] = ()) -> None:
        """Make a label the status or the unit `of` some columns. One that describes none is ignored."""
        if table.columns[name].role == "label":
            unused = _unused_role(rows.labels[name])
            column = Column(role, None if list(of) == values else tuple(of)) if of else Column(unused)
            table.columns[name] = column
            draft.record_column(name, column, f"Holds {listing(rows.labels[name].categories, 4)}.")

    describing = [name for name in table.having("label") if name in flags and name not in units]
    for name, of in described_by(describing, values, order).items():
        settle(name, "status", of)
    for name, of in described_by(units, values, order).items():
        settle(name, "unit", [column for column in of if len(values) == 1 or may_share_unit(column)])
    for name in table.having("label"):
        settle(name, "ignored")
        draft.left_out[name] = "a label"
    if not (statuses := table.having("status")):
        return {}
    has_numbers = reduce(np.logical_or, (~np.isnan(rows.values[name]) for name in table.loaded))
    return {
        name: settle_meanings(name, rows.labels[name], flags.get(name), has_numbers, draft)
        for name in statuses
    }


def _unused_role(cells: pd.Categorical) -> str:
    """Return the role of labels that are not used. Those that never change may be of use in the next file."""
    if all(label.lower() in MISSING for label in cells.categories):
        return "empty"
    return "constant" if len(cells.categories) == 1 and is_harmless(cells.categories[0]) else "ignored"


def _holds_units(name: str, cells: pd.Categorical) -> bool:
    """Return whether a label column gives the unit, by its name or its cells. "A" and "V" may be anything."""
    texts = [text for text in cells.categories if text.strip("-")]
    if lexicon.UNIT.fullmatch(words(name)):  # A flat or a heating unit has a number.
        return len(texts) < 2 or any(unit_in(text) for text in texts)
    if len(texts) == 1 and re.search(r"[(\[].+[)\]]$", texts[0]):  # "Import (kWh)"
        return bool(unit_in(texts[0]))
    return all(map(is_unit, texts)) and any(len(text) > 1 for text in texts)


def _doubt_codes(table: Table, rows: Rows, draft: Draft) -> None:
    """Warn of columns that name no quantity, and hold a few whole numbers or Unix time."""

    def may_be_code(name: str) -> bool:
        cells = rows.values[name][:: len(rows.values[name]) // _SAMPLE_ROWS + 1]
        numbers = np.unique(cells := cells[~np.isnan(cells)])
        if len(cells) < _MANY_ROWS or (numbers % 1).any() or not numbers.any():
            return False
        return len(numbers) <= _FEW_CODES or style_of(f"{numbers[0]:.0f}") == "unix"

    if len(values := table.having("value")) >= _FLEET or draft.options.channels:
        return
    unnamed = [name for name in values if not (names_a_quantity(name) or name in table.source.units)]
    codes = [name for name in unnamed if draft.is_guessed(name) and may_be_code(name)]
    if 0 < len(codes) < len(values):
        evidence = f"The numbers in {listing(codes)} count as readings, but may be codes or times."
        for name in codes:
            draft.record_column(name, table.columns[name], evidence, doubt="the role of each column")


def _leave_out_empty(table: Table, rows: Rows, has_labels: bool, draft: Draft) -> None:
    """Among labels, an empty column is one that nobody filled in. Elsewhere it is a dead channel."""
    is_long = bool(table.having("meter", "direction"))
    for name in (name for name in table.having("value") if draft.is_guessed(name) and name in rows.values):
        is_unnamed = name.startswith("column_")
        is_unwanted = is_long or is_unnamed or (has_labels and not states_kind(name))
        if is_unwanted and np.isnan(rows.values[name]).all():
            table.columns[name] = Column("ignored")
            draft.record_column(name, Column("empty"), "Holds nothing.")
            draft.left_out |= {} if is_unnamed else {name: "empty"}
