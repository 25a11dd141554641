"""Read a meter file as people have it, and return a table on a regular grid."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import date, tzinfo
from pathlib import Path
from typing import Any, get_args

import numpy as np
import pandas as pd

from npil_jax.errors import InputError
from npil_jax.files import FilePath
from npil_jax.io.align import align
from npil_jax.io.channel_kinds import choose_kinds, note_kinds, sum_daily_counters
from npil_jax.io.inspection import Inspection
from npil_jax.io.loading import load_sensors, naming_errors, open_tables
from npil_jax.io.options import Log, Marks, Options, flag, listing, select
from npil_jax.io.table.sensors import zero_idle_registers
from npil_jax.io.time.zones import parse_zone
from npil_jax.meters.blanks import Blanks
from npil_jax.meters.cadence import Cadence, parse_cadence
from npil_jax.meters.duplicates import Duplicates
from npil_jax.meters.kinds import Kind


def read(
    path: FilePath,
    *,
    tz: str | tzinfo | None = None,
    cadence: Cadence | None = None,
    channels: Sequence[str] | None = None,
    kinds: Mapping[str, Kind] | Kind | None = None,
    missing: Marks | Mapping[str, Marks | str | float] = (),
    start: str | date | None = None,
    end: str | date | None = None,
    time_column: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    table: str | None = None,
    duplicates: Duplicates = "auto",
    blanks: Blanks = "auto",
) -> pd.DataFrame:
    """Read a meter file into the table that `recover` takes.

    Args:
        path: Delimited text (also compressed), Parquet, xlsx, NILMTK HDF5, or a UK-DALE house folder.
        tz: The zone, such as "Europe/London". It places local times and converts absolute ones.
        cadence: The grid's step, such as "15min". By default, the file's own.
        channels: The channels to keep, in this order. A name may hold `*`.
        kinds: "level", "energy" or "register", for all channels or by name. By default, inferred.
        missing: Further marks for a missing reading, such as -1.
        start: The first time to keep, such as "2024-03-01". Only the period asked for is held in memory.
        end: The first time not to keep.
        time_column: The column of times, if the wrong one is found.
        dayfirst: Whether 03/04/2024 is in April, if the file does not show it.
        decimal: "." or ",", if the file does not show what 1,234 is.
        encoding: The text's encoding, if names come out wrong.
        table: The sheet of a workbook, member of a zip archive, or building of an HDF5 file.

    Returns:
        One float column per channel on a regular grid, with NaN for gaps. `attrs["kinds"]` holds the kinds.
        Whatever was guessed or left out comes as a warning.

    Raises:
        InputError: The file cannot be read, or is ambiguous. The message names the option that settles it.
    """
    inspection = inspect(**locals())
    for line in inspection.warnings:
        warnings.warn(f"{Path(path).name}: {line}", stacklevel=2)
    return inspection.frame


def inspect(path: FilePath, **options: Any) -> Inspection:
    """Read a file as `read` does, with its options, and return the table with an account of it."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The path must be the name of one file or folder, not a {type(path).__name__}.")
    log = Log()
    settings = checked(Options(**options))
    with naming_errors(path):
        tables = open_tables(Path(path).expanduser(), settings, log)
        frames, units = load_sensors(tables, settings, log)
        names = [name for frame in frames for name in frame]
        stored = tables[0].source.kinds
        kinds, judged = choose_kinds(frames, units, stored, settings)
        rows = {name: len(frame) for frame in frames for name in frame}
        if any(table.columns.labels for table in tables):
            frames = zero_idle_registers(frames, kinds, log)
        if settings.channels:
            names = select(settings.channels, names, "channel")
            frames = [frame[kept] for frame in frames if (kept := [name for name in frame if name in names])]
        frames, kinds = sum_daily_counters(frames, kinds, settings, log)
        time = tables[0].columns.time
        frame, facts = align(frames, settings, kinds, log, ends=time.marks_ends)
    frame = frame if list(frame) == names else frame[names]
    frame = frame.rename_axis("timestamp" if "timestamp" not in names else "time")
    frame.attrs = {"kinds": {name: kinds[name] for name in names}}
    note_kinds(frame, judged, log)
    if "changed" in time.day[0].lower() and (sparse := _patchy_levels(frame)):
        log.warn(
            f"The file seems to log changes only, so a gap in {listing(sparse)} may mean that nothing "
            "changed. Such gaps count as missing."
        )
    if log.left_out:
        reasons = [f"{name[:70]!r} ({reason})" for name, reason in log.left_out.items()]
        more = f" and {len(reasons) - 20} more" if len(reasons) > 20 else ""
        (log.note if settings.channels else log.warn)(f"Left out: {', '.join(reasons[:20])}{more}.")
    return Inspection(
        frame,
        str(path),
        tables[0].source.format,
        replace(facts, rows=sum(rows[frame.columns[0]] for frame in frames)),
        warnings=log.warnings + facts.warnings,
        notes=log.warnings + facts.notes + log.notes,
    )


def checked(options: Options) -> Options:
    """Return the options with lone values made lists. Bad ones fail here, before a long read."""
    if options.cadence is not None:
        parse_cadence(options.cadence)
    given = (
        options.kinds.values()
        if isinstance(options.kinds, Mapping)
        else ["level" if options.kinds is None else options.kinds]
    )
    if wrong := [kind for kind in given if str(kind) not in get_args(Kind)]:
        raise InputError(f"{wrong[0]!r} is no kind: {flag('kinds')} takes {listing(get_args(Kind))}.")
    if options.decimal not in (None, ".", ","):
        raise InputError(f"{flag('decimal')} must be '.' or ',', not {options.decimal!r}.")
    for name in ("time_column", "encoding", "table"):
        if not isinstance(value := getattr(options, name), str | None):
            raise InputError(f"{flag(name)} takes a name, not {value!r}.")
    try:
        "".encode(options.encoding or "utf-8")
    except (LookupError, UnicodeError):
        raise InputError(
            f"{options.encoding!r} is no encoding: {flag('encoding')} takes cp1252 or such."
        ) from None
    missing = [mark.item() if isinstance(mark, np.generic) else mark for mark in _as_list(options.missing)]
    if odd := [mark for mark in missing if not isinstance(mark, str | int | float)]:
        raise InputError(f"{flag('missing')} takes numbers and text, not {odd[0]!r}.")
    return replace(
        options,
        tz=parse_zone(options.tz),
        channels=None if options.channels is None else [str(name) for name in _as_list(options.channels)],
        missing=missing,
        start=parse_time(options.start, flag("start")),
        end=parse_time(options.end, flag("end")),
    )


def parse_time(value: str | date | None, option: str) -> pd.Timestamp | None:
    if value is None:
        return None
    try:
        # Only year-first text is safe from being read with day and month swapped.
        if isinstance(value, date | np.datetime64) or value.strip()[:4].isdigit():
            return pd.Timestamp(value).as_unit("us")
    except (ValueError, AttributeError, OverflowError):
        pass
    raise InputError(f"{option} must be a time such as '2024-03-01' or '2024-03-01 18:00', not {value!r}.")


def _as_list(value: object) -> list[Any]:
    if isinstance(value, np.ndarray):
        return value.ravel().tolist()
    if isinstance(value, Iterable) and not isinstance(value, str | bytes):
        return list(value)
    return [] if value is None else [value]


def _patchy_levels(frame: pd.DataFrame) -> list[str]:
    levels = [name for name, kind in frame.attrs["kinds"].items() if kind == "level"]
    return [name for name in levels if frame[name].isna().mean() > 0.05]
