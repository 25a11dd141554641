"""Read each of a meter's files. One that is too short to judge alone learns from the others."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from npil_jax.errors import InputError
from npil_jax.io.formats.source import Source
from npil_jax.io.inspection import Inspection
from npil_jax.io.layout.value import Layout, as_layout, role_of
from npil_jax.io.log import IN_DOUBT, MISFIT, Log
from npil_jax.io.options import listing, matching
from npil_jax.io.probing import first_source
from npil_jax.io.reader import inspect
from npil_jax.io.time.stamps import style_of
from npil_jax.joining.listed import list_path, mark_listed
from npil_jax.meters.cadence import ONE_DAY
from npil_jax.meters.paces import ROWS_FOR_A_PACE
from npil_jax.wording import flag

BOUNDS = ("_lower", "_upper")
# These hold for the joined table.
_AFTER_JOINING = ("start", "end", "pad", "cadence")
# Files that lie further apart do not show by that how their dates are meant.
_NEAR = 3 * ONE_DAY


@dataclass(frozen=True, eq=False)
class File:
    """One file as it was read.

    Attributes:
        options: Those with which it was.
        headings: Its columns, if it is a table.
        is_output: Whether `write` made it.
        stored_kinds: The channels whose kinds the file itself stores.
    """

    path: Path
    options: Mapping[str, Any]
    inspection: Inspection
    headings: tuple[str, ...] = ()
    is_output: bool = False
    stored_kinds: tuple[str, ...] = ()

    @property
    def frame(self) -> pd.DataFrame:
        return self.inspection.frame

    @property
    def names(self) -> list[str]:
        """Its channels."""
        return [name for name in self.frame if not self.is_output or f"{name}_estimated" in self.headings]

    @property
    def is_bare(self) -> bool:
        """Whether it is an output that stores nothing of its units and stamps."""
        return self.is_output and not self.inspection.format.startswith("Parquet")

    @property
    def has_only_registers(self) -> bool:
        return {*self.frame.attrs["kinds"].values()} == {"register"}

    def again(self, **options: Any) -> "File":
        """Read it with further options."""
        options = {**self.options, **options}
        return replace(self, options=options, inspection=inspect_listed(self.path, options))


def inspect_listed(path: Path, options: Mapping[str, Any]) -> Inspection:
    """Read one file, and mark the estimates that are listed beside it."""
    inspection = inspect(path, **options)
    draft, file = inspection.draft, Path(path).expanduser()
    count, absent = mark_listed(inspection.frame, file, is_binned=bool(options.get("cadence")))
    if count:
        draft.note(f"{count:,} reading(s) are listed as estimates beside the file, and are marked.")
    if absent and not options.get("channels"):
        draft.warn(
            f"{list_path(file).name} lists estimates of {listing(absent)}, which the table lacks. If the "
            "layout renames them, they now count as measured."
        )
    is_scaled = any(entry.get("scale", 1) != 1 for entry in draft.given.channels.values())
    if is_scaled and any(name.endswith("_estimated") for name in inspection.layout.columns):
        draft.warn(
            "The file looks like a recovered table, so the layout's scale may be applied a second time."
        )
    return inspection


def read_files(paths: Sequence[Path], options: Mapping[str, Any], log: Log) -> list[File]:
    """Read each file. The options that describe a file are for exports only, since outputs need none."""
    options = {name: value for name, value in options.items() if name not in _AFTER_JOINING}
    layout = as_layout(options.get("layout"))
    sources = [_source(path, options) for path in paths]
    headings = [tuple(source.first) if source else () for source in sources]
    files: dict[int, File] = {}
    failures: dict[int, InputError] = {}
    for at, (path, source) in enumerate(zip(paths, sources, strict=True)):
        if source and (output := _read_output(path, source, options.get("tz") or layout.tz)):
            files[at] = output
            continue
        try:
            files[at] = _read_export(path, options, headings[at])
        except InputError as error:
            failures[at] = error
    fits_layout = any(not file.is_output for file in files.values())
    for at, failure in failures.items():
        path, others = paths[at], list(files.values())
        file = _taught(path, options, headings[at], others) or _by_neighbours(
            path, options, headings[at], others, log
        )
        if file is None and fits_layout and MISFIT in str(failure):
            file = _read_export(path, {**options, "layout": None}, headings[at])
            log.warn(f"{failure} So it is read without the layout.")
        if file is None:
            raise failure
        files[at] = file
    found = [files[at] for at in sorted(files)]
    found = [file if file.is_output else _with_lessons(file, found) for file in found]
    _warn_of_other_labels(found, sources, log)
    return found


def _warn_of_other_labels(files: Sequence[File], sources: Sequence[Source | None], log: Log) -> None:
    """Warn where a label that never changes within a file, such as a meter's number, differs among them."""
    seen: dict[str, tuple[Path, str]] = {}
    for file, source in zip(files, sources, strict=True):
        columns = file.inspection.layout.columns
        unread = [name for name in columns if role_of(columns[name]) in ("constant", "ignored")]
        for name in unread if file.inspection.facts.rows >= ROWS_FOR_A_PACE else ():
            labels = source.first[name].unique().to_pylist() if source and name in source.first else []
            if len(labels) != 1 or not labels[0] or style_of(str(labels[0])) in ("stamp", "date", "clock"):
                continue
            path, label = seen.setdefault(name, (file.path, labels[0]))
            if label != labels[0]:
                log.warn(
                    f"{name!r} is {label!r} in {path} but {labels[0]!r} in {file.path}, and they are "
                    f"joined as one meter. To keep them apart, give it the role meter with {flag('layout')}."
                )


def _source(path: Path, options: Mapping[str, Any]) -> Source | None:
    """Return a file's cells, without the options or else with those that opening it needs."""
    needed = {name: options[name] for name in ("table", "encoding") if options.get(name)}
    for layout in (Layout(), replace(as_layout(options.get("layout")), **needed)):
        with suppress(Exception):  # Reading it will say what is wrong.
            source = first_source(path, layout)
            return source if isinstance(source, Source) and source.first else None
    return None


def _read_output(path: Path, source: Source, tz: Any) -> File | None:
    """Read a table that `write` made, with its intervals as further columns. Return None for any other."""
    time, *others = headings = tuple(source.first)
    if any(f"{name}_estimated_share" in others for name in others):
        raise InputError(
            f"{path} holds totals, which cannot be joined with readings: keep an output that was written "
            f"without {flag('totals')}, and join that."
        )
    names = [name for name in others if f"{name}_estimated" in others]
    bounds = [name + end for name in names for end in BOUNDS if name + end in others]
    flags = {f"{name}_estimated": {"role": "status", "of": [name]} for name in names}
    if not names or set(others) - {*names, *bounds, *flags, "utc_offset"}:
        return None
    columns = {time: "time"} | dict.fromkeys([*names, *bounds], "value") | flags
    layout = {
        "columns": columns | ({"utc_offset": "zone"} if "utc_offset" in others else {}),
        "channels": {name: {} for name in names} | {name: {"kind": "level"} for name in bounds},
        "decimal": ".",
        "totals": False,
        "strays": False,
    }
    options = {"layout": layout, "blanks": "gaps", "tz": tz}
    try:
        inspection = inspect(path, **options)
    except InputError:
        return None  # It only looks like one, as after a spreadsheet saved it in its own way.
    is_ours = inspection.layout.time_format in (None, "plain")
    return File(path, options, inspection, headings, True, tuple(source.kinds)) if is_ours else None


def _read_export(path: Path, options: Mapping[str, Any], headings: tuple[str, ...]) -> File:
    """Read a file, or all its channels if it lacks one that is asked for: it may have another name here."""
    options = {**options, "is_part": True}
    if wanted := options.get("channels"):
        with suppress(InputError):
            inspection = inspect_listed(path, options)
            if all(matching(name, inspection.frame) for name in wanted):
                return File(path, options, inspection, headings)
    options["channels"] = None
    return File(path, options, inspect_listed(path, options), headings)


def _teacher(headings: tuple[str, ...], files: Sequence[File]) -> File | None:
    """Return the longest export with these very columns."""
    alike = [file for file in files if headings and file.headings == headings and not file.is_output]
    return max(alike, key=lambda file: file.inspection.facts.rows, default=None)


def _stating(options: Mapping[str, Any], **fields: Any) -> dict[str, Any]:
    """Return the options with further fields in their layout, where it leaves those open."""
    known = {name: value for name, value in fields.items() if value is not None}
    given = as_layout(options.get("layout")).to_dict()
    tables = {
        name: known[name] | given[name] for name in ("columns", "channels") if name in known and name in given
    }
    return {**options, "layout": as_layout(known | given | tables)}


def _taught(
    path: Path, options: Mapping[str, Any], headings: tuple[str, ...], files: list[File]
) -> File | None:
    """Read a file that cannot be read alone by the layout of a longer one, or at the step of an output."""
    lessons = [_stating(options, step=file.inspection.layout.step) for file in files if file.is_output][:1]
    if teacher := _teacher(headings, files):
        layout = teacher.inspection.layout
        spelling = {"time_format": layout.time_format, "decimal": layout.decimal}
        lessons = [_stating(options, **spelling), _stating(options, **spelling, step=layout.step), *lessons]
        lessons.append({**options, "layout": layout})
    for lesson in lessons:
        with suppress(InputError):
            return _read_export(path, lesson, headings)
    # A register's few readings keep no step of their own. Amounts would need one.
    for other in files[:1]:
        with suppress(InputError):
            file = _read_export(path, {**options, "cadence": other.inspection.facts.cadence}, headings)
            return file if file.has_only_registers else None
    return None


def _by_neighbours(
    path: Path, options: Mapping[str, Any], headings: tuple[str, ...], files: list[File], log: Log
) -> File | None:
    """Read dates in the only order of day and month that puts them next to another file's."""
    near = []
    for dayfirst in (True, False) if options.get("dayfirst") is None else ():
        ordered = {**options, "dayfirst": dayfirst}
        try:
            file: File | None = _read_export(path, ordered, headings)
        except InputError:
            file = _taught(path, ordered, headings, files)
        near += [file] if file and any(_lies_near(file, other) for other in files) else []
    if len(near) != 1:
        return None
    order = near[0].inspection.layout.time_format
    log.note(
        f"{path}: Its dates are read {order}, which puts them next to the other readings.", is_change=True
    )
    return near[0]


def _lies_near(file: File, other: File) -> bool:
    (first, last), (start, end) = (each.frame.index[[0, -1]].tz_localize(None) for each in (file, other))
    return bool(first <= end + _NEAR and start <= last + _NEAR)


def _with_lessons(file: File, files: Sequence[File]) -> File:
    """Read a file again if a longer one settles what it shows too little of."""
    own, facts, lessons = file.inspection.layout, file.inspection.facts, dict[str, Any]()
    teacher = _teacher(file.headings, files)
    if teacher and teacher is not file:
        known = teacher.inspection.layout
        lessons = {
            field: getattr(known, field)
            for field in ("time_format", "decimal")
            if _in_doubt(own, field) and not _in_doubt(known, field)
        }
        blanks = {
            key: {"blanks": entry["blanks"]}
            for key, entry in known.channels.items()
            if entry.get("blanks", "gaps") != "gaps"
            and own.channels.get(key, {}).get("blanks", "gaps") == "gaps"
        }
        # With one meter only, a long table does not show that a column names it.
        keys = {
            name: entry
            for name, entry in known.columns.items()
            if role_of(entry) in ("meter", "direction") and entry != own.columns.get(name)
        }
        lessons |= {name: table for name, table in (("channels", blanks), ("columns", keys)) if table}
    # A few rows with gaps between them look like a longer step.
    pacer = teacher if teacher is not file else next((each for each in files if each.is_output), None)
    if pacer and facts.rows < ROWS_FOR_A_PACE and (step := pacer.inspection.facts.cadence) < facts.cadence:
        is_even = facts.rows > 2 and not file.frame.isna().any(axis=None)
        lessons |= {} if facts.cadence % step or is_even else {"step": pacer.inspection.layout.step}
    with suppress(InputError):
        return file.again(**_stating(file.options, **lessons)) if lessons else file
    return file


def _in_doubt(layout: Layout, field: str) -> bool:
    return layout.evidence.get((field,), "").startswith(IN_DOUBT)
