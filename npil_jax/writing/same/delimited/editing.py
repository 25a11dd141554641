"""Write a table's estimates into the cells of its source."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from npil_jax.errors import InputError
from npil_jax.io.numbers import as_sentinels, is_number
from npil_jax.meters.cadence import describe_step
from npil_jax.meters.runs import Positions, RowMask, RowValues
from npil_jax.recovery.preparing.intake import EARLY_SHARE
from npil_jax.writing.same.delimited.numbers import Style, number_in
from npil_jax.writing.same.delimited.places import Cells, Places
from npil_jax.writing.same.delimited.rows import with_absent_rows
from npil_jax.writing.same.delimited.sheet import Sheet
from npil_jax.writing.same.delimited.statuses import Status, find_statuses

# A column is the sum of a row's readings if it is in this share of the rows, as the first so many show.
_MOST, _SAMPLE_ROWS = 0.9, 200


class Change(NamedTuple):
    """One channel: what its source holds, what it is to hold, and which of that we estimated."""

    kind: str
    read: RowValues
    wanted: RowValues
    is_ours: RowMask

    @property
    def rows(self) -> RowMask:
        """Mark the rows whose cells are to be written."""
        return self.is_ours | (np.isnan(self.read) != np.isnan(self.wanted))

    @property
    def is_zero(self) -> RowMask:
        """Mark the zeros that are to stay as the source gives them."""
        return (self.read == 0) & ~self.rows


class Written(NamedTuple):
    """A channel's rows of the table that got a cell, with the sheet's row and the table's value for each."""

    rows: Positions
    lines: Positions
    values: RowValues
    rounding: RowValues
    is_marked: RowMask


class Edited(NamedTuple):
    """A filled sheet. `unknown` are the columns left blank in new rows, and `is_exact` tells of its marks."""

    sheet: Sheet
    channels: dict[str, Written]
    unknown: list[str]
    is_exact: bool


def edit(places: Places, index: pd.DatetimeIndex, changes: Mapping[str, Change], ends: bool) -> Edited:
    """Return the sheet with the changes made to the table's rows `index`, whose stamps may be `ends`."""
    editor = _Editor(places, index, ends)
    lacking = {}
    for name, change in changes.items():
        absent = change.rows & ~np.isnan(change.wanted)
        if absent.any() and not len(places.channels[name].rows if name in places.channels else ()):
            raise InputError(f"it has no row of {name!r} to take as an example")
        absent[editor.cells_to_write(name, change)[1]] = False
        if absent.any():
            lacking[name] = index[absent]
    sheet, unknown = with_absent_rows(places, lacking) if lacking else (places.sheet, [])
    statuses = find_statuses(places)
    if sheet is not places.sheet:
        editor = _Editor(Places(sheet, places.form), index, ends)
    written = {name: editor.write(name, change) for name, change in changes.items()}
    marked, is_exact = editor.mark(statuses)
    sums = editor.renew_sums()
    for name, own in written.items():
        is_marked = [(line, name) in marked for line in own.lines.tolist()]
        written[name] = own._replace(is_marked=np.array(is_marked, bool) & changes[name].is_ours[own.rows])
    return Edited(editor.sheet, written, [name for name in unknown if name not in sums], is_exact)


class _Editor:
    def __init__(self, places: Places, index: pd.DatetimeIndex, ends: bool) -> None:
        self.sheet = places.sheet.copy()
        self._places, self._index, self._ends = places, index, ends
        self._roles, self._coarsest = list(places.form.columns.values()), 0.0
        self._examples: dict[int, str] = {}
        # By the sheet's row: the columns that were written, and the channel of each that got an estimate.
        self._written: dict[int, set[int]] = defaultdict(set)
        self._estimates: dict[int, dict[int, str]] = defaultdict(dict)

    def cells_to_write(self, name: str, change: Change) -> tuple[Positions, Positions]:
        """Return the channel's cells that are to be written, and the table's row of each, in order."""
        if not change.rows.any():
            return np.zeros(0, int), np.zeros(0, int)
        cells = self._places.channels[name]
        rows, distance = self._rows_of(cells.times, change.kind)
        if change.kind == "energy" and distance.any():
            self._check_intervals(name, change, rows)
        own = np.flatnonzero((rows >= 0) & change.rows[rows])
        numbers, read = self._numbers(name, cells, own) * cells.factors[own], change.read[rows[own]]
        # A number that the table never held belongs to something else, such as a day's total.
        is_held = np.isclose(numbers, read, rtol=1e-6)
        is_free = np.isnan(numbers) | (~np.isnan(read) & ~np.isin(rows[own], rows[own][is_held]))
        own = own[is_held | is_free]
        own = own[np.lexsort((distance[own], rows[own]))]
        return own, rows[own]

    def write(self, name: str, change: Change) -> Written:
        """Write each row's value into the first of its cells, and blank any others."""
        own, rows = self.cells_to_write(name, change)
        if not len(own):
            return Written(rows, rows, np.zeros(0), np.zeros(0), np.zeros(0, bool))
        cells = self._places.channels[name]
        gets_value = np.append(True, np.diff(rows) > 0) & ~np.isnan(change.wanted[rows])
        for at in own[~gets_value][~np.isnan(self._numbers(name, cells, own[~gets_value]))]:
            self._put(cells.rows[at], cells.columns[at], "")
        own, rows = own[gets_value], rows[gets_value]
        style, factors = self._style(cells), cells.factors[own]
        keeps_sum = change.kind == "energy" and len(set(factors)) == 1
        numbers = style.rounded(change.wanted[rows] / factors, keeps_sum=keeps_sum)
        numbers[np.isin(numbers, self._marks(name))] += style.unit
        for line, column, number, is_ours in zip(
            cells.rows[own].tolist(), cells.columns[own].tolist(), numbers, change.is_ours[rows], strict=True
        ):
            self._put(line, column, style.spell(number))
            self._written[line].add(column)
            if is_ours:
                self._estimates[line][column] = name
        rounding = 2 * style.unit * np.abs(factors)
        return Written(rows, cells.rows[own], numbers * factors, rounding, np.zeros(len(rows), bool))

    def mark(self, statuses: list[Status]) -> tuple[set[tuple[int, str]], bool]:
        """Set the statuses. Return the rows and channels marked, and whether just the estimates are."""
        marked, is_exact = set(), True
        for line, written in self._written.items():
            unmarked = dict(self._estimates[line])
            for status in (status for status in statuses if status.covers & written):
                meaning = status.meanings.get(" ".join(self.sheet.text(line, status.at).split()))
                columns = [
                    column for column in status.covers & unmarked.keys() if status.estimate is not None
                ]
                if not columns and meaning not in ("missing", "zero"):
                    continue
                # The cells that the old word spoke of keep their meaning without it.
                for column in status.covers - written:
                    if meaning == "missing" and is_number(self.sheet.text(line, column)):
                        self._put(line, column, "")
                    elif meaning == "zero" and not self.sheet.text(line, column):
                        self._put(line, column, "0")
                if not (columns and meaning == "estimated"):
                    self._put(line, status.at, str(status.estimate) if columns else status.neutral)
                marked |= {(line, unmarked.pop(column)) for column in columns}
                others = status.covers - self._estimates[line].keys() if columns else ()
                is_exact &= not any(is_number(self.sheet.text(line, column)) for column in others)
            is_exact &= not unmarked
        return marked, is_exact

    def renew_sums(self) -> list[str]:
        """Add up again the ignored columns that hold the sum of their row, and return their names."""
        form, renewed = self._places.form, []
        if len(form.values) < 2 or not self._written:
            return []
        untouched = [row for row in self._places.body if row not in self._written][:_SAMPLE_ROWS]
        sums, lines = np.nansum(self._table(untouched, form.values), axis=1), list(self._written)
        for at in (at for at, column in enumerate(form.columns.values()) if column.role == "ignored"):
            style = Style.of(self._places.texts(at), self._mark(at))
            rounding = len(form.values) * max(style.unit, self._coarsest) / 2
            fits = np.abs(self._table(untouched, [at])[:, 0] - sums) <= np.minimum(
                rounding, np.abs(sums) / 50
            )
            if sums.any() and fits[sums != 0].mean() >= _MOST:
                for line, total in zip(
                    lines, np.nansum(self._table(lines, form.values), axis=1), strict=True
                ):
                    self._put(line, at, style.spell(round(total, style.most)))
                renewed.append(list(form.columns)[at])
        return renewed

    def _check_intervals(self, name: str, change: Change, rows: Positions) -> None:
        """Refuse to put a step's energy among rows that each hold only a part of one."""
        cells, inside = self._places.channels[name], np.flatnonzero(rows >= 0)
        taken = inside[~np.isnan(self._numbers(name, cells, inside))]
        parts = pd.Series(cells.times.asi8[taken]).groupby(rows[taken]).nunique()
        parts = parts.reindex(range(len(self._index)))
        if (is_among := change.rows & (np.fmin(parts.ffill(), parts.bfill()) > 1).to_numpy()).any():
            raise InputError(
                f"around {self._index[is_among.argmax()]} its rows of {name!r} are shorter than the table's "
                f"steps of {describe_step(self._places.form.step.value)}"
            )

    def _rows_of(self, times: pd.DatetimeIndex, kind: str) -> tuple[Positions, np.ndarray]:
        """Return the table's row for each time, or -1, and how far the time lies from that row's stamp."""
        step, way = self._places.form.step.value, -1 if self._ends else 1
        ticks, stamps = way * times.as_unit("ns").asi8, way * self._index.as_unit("ns").asi8[::way]
        early = step // 2 if kind == "register" else int(EARLY_SHARE * step)
        rows = np.searchsorted(stamps, ticks + early, "right") - 1
        inside = (rows >= 0) & (ticks + early < stamps[-1] + step)
        return np.where(inside, rows if way > 0 else len(stamps) - 1 - rows, -1), np.abs(ticks - stamps[rows])

    def _numbers(self, name: str, cells: Cells, which: Positions) -> RowValues:
        """Return the readings in some of a channel's cells, or NaN."""
        pairs = zip(cells.rows[which].tolist(), cells.columns[which].tolist(), strict=True)
        numbers = np.array([self._number(self._places.sheet, *pair) for pair in pairs], float)
        return np.where(cells.is_invalid[which] | np.isin(numbers, self._marks(name)), np.nan, numbers)

    def _table(self, lines: list[int], columns: list[int]) -> np.ndarray:
        numbers = [self._number(self.sheet, line, column) for line in lines for column in columns]
        return np.array(numbers, float).reshape(len(lines), len(columns))

    def _number(self, sheet: Sheet, line: int, column: int) -> float:
        return number_in(sheet.text(line, column), self._mark(column))

    def _mark(self, column: int) -> str:
        return self._roles[column].decimal or self._places.form.layout.decimal or "."

    def _marks(self, name: str) -> list[float]:
        """Return the numbers that stand for no reading in a channel."""
        layout = self._places.form.layout
        own = (
            entry for key, entry in layout.channels.items() if entry.get("name", key) == name or "*" in key
        )
        return as_sentinels(
            [*(layout.missing or ()), *(mark for each in own for mark in each.get("missing", ()))]
        )

    def _style(self, cells: Cells) -> Style:
        texts = list(map(self._places.sheet.text, cells.rows.tolist(), cells.columns.tolist()))
        style = Style.of(texts, self._mark(cells.columns[0]))
        self._coarsest = max(self._coarsest, style.unit)
        return style

    def _put(self, line: int, column: int, text: str) -> None:
        if column not in self._examples:
            self._examples[column] = next(self._filled(column), self.sheet.raw(line, column))
        self.sheet.put(line, column, self.sheet.dressed(text, self._examples[column]))

    def _filled(self, column: int) -> Iterator[str]:
        sheet = self._places.sheet
        return (sheet.raw(row, column) for row in self._places.body if sheet.text(row, column))
