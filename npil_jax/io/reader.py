"""Read a meter file as people have it, and return a table on a regular grid."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import date, tzinfo
from itertools import chain
from pathlib import Path
from typing import Any, get_args

import numpy as np
import pandas as pd

from npil_jax.errors import InputError
from npil_jax.files import FilePath
from npil_jax.io.channel_kinds import choose_kinds, note_kinds, sum_daily_counters, warn_of_unitless
from npil_jax.io.clock_changes import with_repeated_hour
from npil_jax.io.gridding import to_table
from npil_jax.io.inspection import Inspection
from npil_jax.io.intervals import with_long_intervals_shared
from npil_jax.io.loading import load_readings, naming_errors, wanted_sources
from npil_jax.io.options import Log, MissingMarks, Options, as_list, listing, marks_by_channel, select
from npil_jax.io.readings import Readings
from npil_jax.io.summaries import find_summaries
from npil_jax.io.time.zones import parse_zone
from npil_jax.meters.blanks import Blanks
from npil_jax.meters.cadence import Cadence, parse_cadence
from npil_jax.meters.duplicates import Duplicates, check_duplicates
from npil_jax.meters.kinds import Kind
from npil_jax.wording import flag

# In a log of changes, a level with more gaps than this share may just have stood still.
_PATCHY = 0.05
_MOST_NAMED = 20


def read(
    path: FilePath,
    *,
    tz: str | tzinfo | None = None,
    cadence: Cadence | None = None,
    channels: Sequence[str] | None = None,
    kinds: Mapping[str, Kind] | Kind | None = None,
    missing: MissingMarks | Mapping[str, MissingMarks | str | float] = (),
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
        path: Delimited text, a workbook, Parquet, JSON, Green Button XML, NEM12 or NILMTK HDF5, also
            compressed or in an archive; or a UK-DALE house folder.
        tz: The zone, such as "Europe/London". It places local times and converts absolute ones.
        cadence: The grid's step, such as "15min". By default, the file's own.
        channels: The channels to keep, in this order. A name may hold `*`.
        kinds: "level", "energy" or "register", for all channels or by name. By default, inferred.
        missing: Further marks for a missing reading, such as -1, or by channel, such as {"Total": 0}.
        start: The first time to keep, such as "2024-03-01". Only the period asked for is held in memory.
        end: The first time not to keep.
        time_column: The column of times, if the wrong one is found.
        dayfirst: Whether 03/04/2024 is in April, if the file does not show it.
        decimal: "." or ",", if the file does not show what 1,234 is.
        encoding: The text's encoding, if names come out wrong.
        table: Which of the file's tables to read: a sheet, an archive's member or house, a JSON list, a
            Green Button period or an HDF5 building.
        duplicates: "mean", "sum", "first" or "last", for rows that share a time and disagree. By default, a
            few are averaged and many are refused.
        blanks: "gaps" keeps the blanks that seem to mean zero, such as solar power at night, as gaps.

    Returns:
        One float column per channel on a regular grid, with NaN for gaps. `attrs` holds the "kinds", the
        known "units", and the rows that the source "estimated". Whatever was guessed or left out comes as
        a warning.

    Raises:
        InputError: The file cannot be read, or is ambiguous. The message names the option that settles it.
    """
    inspection = inspect(**locals())
    for line in inspection.warnings:
        warnings.warn(f"{Path(path).name}: {line}", stacklevel=2)
    return inspection.frame


def inspect(
    path: FilePath, *, screen: Callable[[pd.DataFrame], pd.DataFrame] | None = None, **options: Any
) -> Inspection:
    """Read a file as `read` does, and return the table with an account of it.

    Args:
        path: The file.
        screen: Returns a sensor's raw rows with NaN for any readings to drop, before they are binned.
        **options: Those of `read`.

    Returns:
        The table, its format, what was done to it, and the warnings.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The path must be the name of one file or folder, not a {type(path).__name__}.")
    log = Log()
    settings = checked(Options(**options))
    with naming_errors(path):
        sources = wanted_sources(Path(path).expanduser(), settings, log)
        sensors = load_readings(sources, settings, log)
        if screen is not None:
            sensors = [_screened(readings, screen) for readings in sensors]
        kinds, judged = choose_kinds(sensors, settings)
        sensors = [with_long_intervals_shared(readings, kinds, log) for readings in sensors]
        sensors = [with_repeated_hour(readings, kinds, log) for readings in sensors]
        names = [name for readings in sensors for name in readings.values]
        if settings.channels:
            names = select(settings.channels, names, "channel")
        else:
            summaries = find_summaries(sensors, kinds, settings, log)
            names = [name for name in names if name not in summaries]
        sensors, kinds = sum_daily_counters(sensors, names, kinds, settings, log)
        frame, facts = to_table(sensors, names, kinds, settings, log)
    frame.index = frame.index.rename("timestamp" if "timestamp" not in names else "time")
    warn_of_unitless(sensors, frame, judged, facts, log)
    note_kinds(frame, judged, log)
    if sensors[0].logs_changes and (sparse := _patchy_levels(frame)):
        log.warn(
            f"The file seems to log changes only, so a gap in {listing(sparse)} may mean that nothing "
            "changed. Such gaps count as missing."
        )
    if log.left_out:
        say = log.note if settings.channels else log.warn
        say(f"Left out: {_with_reasons(log.left_out)}.")
    return Inspection(
        frame,
        str(path),
        sources[0].format,
        facts,
        warnings=log.warnings + facts.warnings,
        notes=log.warnings + facts.notes + log.notes,
    )


def checked(options: Options) -> Options:
    """Return the options with lone values made lists. Bad ones fail here, before a long read."""
    if options.cadence is not None:
        parse_cadence(options.cadence)
    kinds = options.kinds
    given = kinds.values() if isinstance(kinds, Mapping) else [] if kinds is None else [kinds]
    if wrong := [kind for kind in given if str(kind) not in get_args(Kind)]:
        raise InputError(f"{wrong[0]!r} is no kind: {flag('kinds')} takes {listing(get_args(Kind))}.")
    if options.decimal not in (None, ".", ","):
        raise InputError(f"{flag('decimal')} must be '.' or ',', not {options.decimal!r}.")
    if options.dayfirst not in (None, True, False):
        raise InputError(f"{flag('dayfirst')} must be True or False, not {options.dayfirst!r}.")
    for name in ("time_column", "encoding", "table"):
        if not isinstance(value := getattr(options, name), str | None):
            raise InputError(f"{flag(name)} takes a name, not {value!r}.")
    try:
        "".encode(options.encoding or "utf-8")
    except (LookupError, UnicodeError):
        raise InputError(
            f"{options.encoding!r} is no encoding: {flag('encoding')} takes cp1252 or such."
        ) from None
    check_duplicates(options.duplicates)
    if not isinstance(options.blanks, str) or options.blanks not in get_args(Blanks):
        raise InputError(f"{flag('blanks')} takes {listing(get_args(Blanks))}, not {options.blanks!r}.")
    missing = marks_by_channel(options.missing)
    if odd := [mark for mark in chain(*missing.values()) if not isinstance(mark, str | int | float)]:
        raise InputError(f"{flag('missing')} takes numbers and text, not {odd[0]!r}.")
    return replace(
        options,
        tz=parse_zone(options.tz),
        channels=None if options.channels is None else [str(name) for name in as_list(options.channels)],
        missing=missing,
        start=parse_time(options.start, flag("start")),
        end=parse_time(options.end, flag("end")),
    )


def parse_time(value: str | date | None, option: str) -> pd.Timestamp | None:
    """Return the time that the user gave for `option`, which an error names, or None if they gave none."""
    if value is None:
        return None
    try:
        # Only year-first text is safe from being read with day and month swapped.
        if isinstance(value, date | np.datetime64) or value.strip()[:4].isdigit():
            return pd.Timestamp(value).as_unit("us")
    except (ValueError, AttributeError, OverflowError):
        pass
    raise InputError(f"{option} must be a time such as '2024-03-01' or '2024-03-01 18:00', not {value!r}.")


def _screened(readings: Readings, screen: Callable[[pd.DataFrame], pd.DataFrame]) -> Readings:
    frame = screen(readings.to_frame())
    return replace(readings, values={name: frame[name].to_numpy() for name in readings.values})


def _with_reasons(left_out: Mapping[str, str]) -> str:
    reasons = [f"{name[:70]!r} ({reason})" for name, reason in left_out.items()]
    more = f" and {len(reasons) - _MOST_NAMED} more" if len(reasons) > _MOST_NAMED else ""
    return ", ".join(reasons[:_MOST_NAMED]) + more


def _patchy_levels(frame: pd.DataFrame) -> list[str]:
    kinds = frame.attrs["kinds"]
    return [name for name, share in frame.isna().mean().items() if kinds[name] == "level" and share > _PATCHY]
