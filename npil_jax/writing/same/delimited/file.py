"""Check that delimited text can be given back, fill it, read it back, and only then put it in place."""

import contextlib
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from npil_jax.errors import InputError
from npil_jax.files import atomic_file
from npil_jax.io.formats.archives import is_packed
from npil_jax.io.formats.source import Source
from npil_jax.io.formats.streams import on_disk
from npil_jax.io.layout.matching import stated_columns
from npil_jax.io.layout.value import Column, Layout, as_layout
from npil_jax.io.options import listing
from npil_jax.io.probing import first_source
from npil_jax.io.reader import inspect
from npil_jax.io.time.zones import zone_name
from npil_jax.joining.listed import list_path, listed_text
from npil_jax.meters.cadence import describe_step, parse_cadence
from npil_jax.meters.flags import unpack_estimated
from npil_jax.meters.runs import RowMask, RowValues
from npil_jax.recovery.result import Recovery
from npil_jax.wording import flag
from npil_jax.writing.record import columns_of, filled_columns, readings_at, stamps_of, step_of
from npil_jax.writing.request import Request, Writer
from npil_jax.writing.same.delimited.editing import Change, Edited, edit
from npil_jax.writing.same.delimited.places import Form, Places
from npil_jax.writing.same.delimited.sheet import Sheet

# Every cell is held as a Python string, which takes some 30 times the text's size.
_MOST_BYTES = 128 * 2**20
_SHAPES = {
    "sideways": "its times run across the columns",
    "date lines": "its dates stand on lines of their own",
}
_FLOAT32 = 1e-6


def plan_delimited(source: Path, table: pd.DataFrame, request: Request) -> Writer | None:
    """Return the writer for delimited text in a plain file, or None for any other source."""
    layout = as_layout(request.layout)
    cells = first_source(source, layout)
    if not (isinstance(cells, Source) and cells.separator):
        return None
    if source.is_file() and is_packed(on_disk(source).head()):
        return None
    with _refusing(source):
        if cells.channels:
            raise InputError("it is one meter of a house")
        if source.stat().st_size > _MOST_BYTES:
            raise InputError(f"it is larger than {_MOST_BYTES // 2**20} MB")
        job = _Job.of(source, table, layout)
    return Writer(lambda result: job.write(result, request), rehearse=job.rehearse)


@contextlib.contextmanager
def _refusing(source: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        cause = str(error).removeprefix(f"{source}: ").rstrip(".")
        raise InputError(
            f"{source} cannot be written back: {cause}. Leave out {flag('format', 'same')} to get a table."
        ) from None


@dataclass(frozen=True)
class _Job:
    """A table and its source, which gives the readings `read` in the table's rows, some `flagged`."""

    source: Path
    table: pd.DataFrame
    layout: Layout
    read: dict[str, RowValues]
    flagged: Mapping[str, str]

    @classmethod
    def of(cls, source: Path, table: pd.DataFrame, layout: Layout) -> "_Job":
        # What the table knows of its reading spares a second guess.
        kinds = {name: kind for name, kind in table.attrs.get("kinds", {}).items() if name in table}
        layout = replace(
            layout,
            tz=layout.tz or zone_name(table.index.tz),
            stamps=layout.stamps or table.attrs.get("stamps"),
        )
        inspection = inspect(source, layout=layout, channels=_to_ask(layout, table), kinds=kinds)
        layout, own = inspection.layout, inspection.facts.cadence
        if layout.shape in _SHAPES:
            raise InputError(_SHAPES[layout.shape])
        if layout.blocks or layout.tables:
            raise InputError("it holds several tables")
        if layout.stamps == "since previous":
            raise InputError(
                "each reading covers the time since the row before, so it has no place for a gap"
            )
        if (inspection.frame.index.tz is None) != (table.index.tz is None):
            raise InputError("only one of the table and the file has a time zone")
        if len(table) > 1 and abs(step_of(table) - own) > own / 24:
            raise InputError(
                f"its own step is {describe_step(own.value)}, and the table has another, "
                f"as from {flag('cadence')}"
            )
        flagged = inspection.frame.attrs.get("estimated", {})
        return cls(source, table, layout, readings_at(inspection.frame, table.index), flagged)

    @cached_property
    def places(self) -> Places:
        layout = self.layout
        source = first_source(self.source, layout)
        assert isinstance(source, Source) and layout.encoding and layout.separator and layout.step
        roles = stated_columns(layout.columns, list(source.first))
        columns = {name: roles.get(name, Column("ignored")) for name in source.first}
        stated = replace(layout, columns={name: column.as_entry() for name, column in columns.items()})
        form = Form(source, stated, columns, pd.Timedelta(parse_cadence(layout.step)))
        return Places(Sheet.of(self.source.read_bytes(), layout.encoding, layout.separator), form)

    @cached_property
    def _listed_before(self) -> dict[str, RowMask]:
        """The table's estimates that no status marks, since the list beside the source did."""
        index, found = self.table.index, {}
        for name, packed in self.table.attrs.get("estimated", {}).items():
            rows = unpack_estimated(packed, index)
            found[name] = (
                rows & ~unpack_estimated(self.flagged[name], index) if name in self.flagged else rows
            )
        return {name: rows for name, rows in found.items() if name in self.read and rows.any()}

    def rehearse(self) -> None:
        """Fill the gaps with straight lines and read that back, to refuse what would fail after the fit."""
        readings = [values.astype(float) for values in columns_of(self.table)]
        lines = [pd.Series(values).interpolate(limit_direction="both").to_numpy() for values in readings]
        with _refusing(self.source):
            self._checked(self._changes(lines, list(map(np.isnan, readings))))

    def write(self, result: Recovery, request: Request) -> None:
        were_missing = [each.missing_rows() for each in result._source.channels]
        with _refusing(self.source):
            changes = self._changes(filled_columns(result, request.draw), were_missing)
            edited, content = self._checked(changes)
        listed = list_path(request.path)
        with atomic_file(request.path) as file:
            file.write(content)
            # The list goes first, so that no estimate is ever in place without it. An older one is renewed.
            if not edited.is_exact or listed.exists() or self._listed_before:
                with atomic_file(listed) as beside:
                    beside.write(listed_text(self._estimates(edited, changes)).encode())
        if edited.unknown:
            _warn(
                f"The rows that were put in have nothing under {listing(edited.unknown)}, which is not known."
            )
        if lost := sum(len(self._placeless(edited, name, change)) for name, change in changes.items()):
            _warn(f"{lost:,} estimate(s) for the hour that autumn repeats have no column, and are left out.")

    def _changes(self, filled: list[RowValues], were_missing: list[np.ndarray]) -> dict[str, Change]:
        changes, kinds = {}, self.table.attrs.get("kinds", {})
        for label, values, was_missing in zip(self.table.columns, filled, were_missing, strict=True):
            read, wanted = self.read[str(label)], values.astype(float)
            differs = ~was_missing & (np.abs(wanted - read) > _FLOAT32 * np.abs(read))
            if differs.any() or (np.isnan(read).all() and not was_missing.all()):
                raise InputError(
                    f"the table's {label!r} at {self.table.index[differs.argmax()]} is not the file's: if it "
                    "was read with options, pass what sniff returns for those as layout"
                )
            changes[str(label)] = Change(
                kinds.get(label, "level"), read, wanted, was_missing & ~np.isnan(wanted)
            )
        return changes

    def _checked(self, changes: dict[str, Change]) -> tuple[Edited, bytes]:
        """Return the filled file, once it has read back as the table."""
        index = self.table.index
        edited = edit(self.places, index, changes, stamps_of(self.table) == "end")
        content, frame = self._read_back(edited)
        back = readings_at(frame[list(changes)], index)
        # Blanks that seemed to mean 0 may no longer seem so beside the estimates, so those are spelled out.
        if lost := {
            name: rows for name in back if (rows := np.isnan(back[name]) & changes[name].is_zero).any()
        }:
            for name, rows in lost.items():
                changes[name] = changes[name]._replace(read=np.where(rows, np.nan, changes[name].read))
            return self._checked(changes)
        for name, found in back.items():
            written, wanted = edited.channels[name], changes[name].wanted.copy()
            wanted[self._placeless(edited, name, changes[name])] = np.nan
            slack = _FLOAT32 * np.abs(wanted)
            slack[written.rows] += written.rounding
            is_wrong = (np.isnan(found) != np.isnan(wanted)) | (np.abs(found - wanted) > slack)
            if is_wrong.any():
                at = is_wrong.argmax()
                raise InputError(
                    f"once filled, it would give {found[at]:.7g} and not {wanted[at]:.7g} "
                    f"for {name!r} at {index[at]}"
                )
            packed = frame.attrs.get("estimated", {}).get(name)
            marked = index[written.rows[written.is_marked]]
            if len(marked) and not (packed and unpack_estimated(packed, marked).all()):
                raise InputError(f"once filled, its status would not mark the estimates of {name!r}")
        return edited, content

    def _read_back(self, edited: Edited) -> tuple[bytes, pd.DataFrame]:
        try:
            content = edited.sheet.to_bytes()
        except UnicodeError:
            raise InputError(
                f"a word for its status column cannot be written in {self.layout.encoding}"
            ) from None
        try:
            return content, inspect(
                self.source, text=content, layout=self.layout, channels=_to_ask(self.layout, self.table)
            ).frame
        except InputError as error:
            cause = str(error).removeprefix(f"{self.source}: ")
            raise InputError(f"once filled, it could not be read. {cause}") from None

    def _placeless(self, edited: Edited, name: str, change: Change) -> np.ndarray:
        """Return the estimates for an hour that autumn repeats, where a day's row has no room for them."""
        index = self.table.index
        if not self.places.form.has_slots or index.tz is None:
            return np.zeros(0, int)
        is_repeated = index.tz_convert(self.places.zone or index.tz).tz_localize(None).duplicated()
        return np.setdiff1d(np.flatnonzero(is_repeated & change.is_ours), edited.channels[name].rows)

    def _estimates(self, edited: Edited, changes: dict[str, Change]) -> pd.DataFrame:
        parts = (
            pd.DataFrame(
                {
                    "timestamp": self.table.index[own.rows],
                    "channel": name,
                    "value": own.values,
                    "row": own.lines + 1,
                }
            )[changes[name].is_ours[own.rows]]
            for name, own in edited.channels.items()
        )
        earlier = (
            pd.DataFrame({"timestamp": self.table.index, "channel": name, "value": self.read[name]})[rows]
            for name, rows in self._listed_before.items()
        )
        listed = pd.concat([*earlier, *parts]).astype({"row": "Int64"})
        return listed.sort_values("row", na_position="first", kind="stable")


def _to_ask(layout: Layout, table: pd.DataFrame) -> list[str] | None:
    """Return the table's channels, unless they are the layout's, which may hold an idle one without rows."""
    listed = {entry.get("name", key) for key, entry in layout.channels.items() if not entry.get("ignored")}
    names = list(map(str, table.columns))
    return (
        None
        if listed == set(names) and "idle" in (each.get("blanks") for each in layout.channels.values())
        else names
    )


def _warn(line: str) -> None:
    warnings.warn(line, stacklevel=5)
