"""Read a meter file as people have it, and return a table on a regular grid."""

import csv
import lzma
import os
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import date, tzinfo
from pathlib import Path
from typing import Any, get_args

import numpy as np
import pandas as pd
import pyarrow as pa

from npil_jax.data.align import align
from npil_jax.data.cadence import Cadence, parse_cadence
from npil_jax.data.formats import open_sources
from npil_jax.data.grid import check_size
from npil_jax.data.inspection import Inspection
from npil_jax.data.kinds import Kind, infer_kind
from npil_jax.data.options import Log, Options, flag, listing, matching, select
from npil_jax.data.sensors import split_sensors, zero_idle_registers
from npil_jax.data.stamps import DAY_US, Stamps
from npil_jax.data.table import Rows, Table
from npil_jax.data.zones import as_index, parse_zone, place, zone_of_offsets
from npil_jax.errors import InputError

FilePath = str | os.PathLike[str]


def read(
    path: FilePath,
    *,
    tz: str | tzinfo | None = None,
    cadence: Cadence | None = None,
    channels: Sequence[str] | None = None,
    kinds: Mapping[str, Kind] | Kind | None = None,
    missing: Sequence[str | float] = (),
    start: str | date | None = None,
    end: str | date | None = None,
    time_column: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    table: str | None = None,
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
    """Read a file as `read` does, with its options, and return the table with an account instead of warnings."""
    log = Log()
    settings = checked(Options(**options))
    with naming_errors(path):
        tables = open_tables(Path(path).expanduser(), settings, log)
        frames, units = _load(tables, settings, log)
        names = [name for frame in frames for name in frame]
        kinds = _choose_kinds(frames, units, settings)
        rows = {name: len(frame) for frame in frames for name in frame}
        if any(table.columns.labels for table in tables):
            frames = zero_idle_registers(frames, kinds, log)
        if settings.channels:
            names = select(settings.channels, names, "channel")
            frames = [frame[kept] for frame in frames if (kept := [name for name in frame if name in names])]
        frame, facts = align(frames, cadence=settings.cadence, kinds=kinds, log=log)
    frame = frame if list(frame) == names else frame[names]
    frame = frame.rename_axis("timestamp" if "timestamp" not in names else "time")
    frame.attrs = {"kinds": {name: kinds[name] for name in names}}
    _note_kinds(frame, settings, log)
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
    given = options.kinds.values() if isinstance(options.kinds, Mapping) else [options.kinds or "level"]
    if wrong := [kind for kind in given if kind not in get_args(Kind)]:
        raise InputError(f"{wrong[0]!r} is no kind: {flag('kinds')} takes {listing(get_args(Kind))}.")
    channels = [options.channels] if isinstance(options.channels, str) else options.channels
    missing = [options.missing] if isinstance(options.missing, str | int | float) else options.missing
    return replace(
        options,
        tz=parse_zone(options.tz),
        channels=None if channels is None else [str(name) for name in channels],
        missing=() if missing is None else missing,
        start=parse_time(options.start, "start"),
        end=parse_time(options.end, "end"),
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


@contextmanager
def naming_errors(path: FilePath) -> Iterator[None]:
    """Turn whatever a bad file raises into one line that starts with its name."""
    damaged = (
        EOFError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
        csv.Error,
        pa.ArrowException,
        UnicodeError,
    )
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (*damaged, OSError, NotImplementedError) as error:
        cause = getattr(error, "strerror", None) or f"The file is cut short or damaged ({error})"
        raise InputError(f"{path}: {' '.join(cause.split())[:200]}.") from error


def open_tables(path: Path, options: Options, log: Log) -> list[Table]:
    """Open the tables at `path` that hold a wanted channel."""
    sources = open_sources(path, options, log)
    if options.channels and all(source.channels for source in sources):
        wanted = set(
            select(options.channels, [name for source in sources for name in source.channels], "channel")
        )
        sources = [source for source in sources if wanted & set(source.channels)]
    return [Table(source, options, log) for source in sources]


def _load(tables: list[Table], options: Options, log: Log) -> tuple[list[pd.DataFrame], dict[str, str]]:
    """Return each sensor's readings in file order, and each channel's unit as far as the file states it."""
    window = None
    if options.start is None and options.end is None:
        cells = sum(table.source.rows * len(table.wanted) for table in tables)
        channels = max(1, sum(len(table.wanted) for table in tables))
        check_size(cells // channels, channels)
    else:
        # A day's margin covers any zone; the exact cut follows once the times are placed.
        first, last = (
            None if at is None else int(pd.Timestamp(at).asm8.view("i8"))
            for at in (options.start, options.end)
        )
        window = (-(2**62) if first is None else first - DAY_US, 2**62 if last is None else last + DAY_US)
    frames, units = [], {}
    for table in tables:
        if (rows := table.load(window)) is None:
            continue
        zone = parse_zone(options.tz) or table.zone
        if zone is None and rows.stamps.offsets is not None:
            zone = zone_of_offsets(rows.stamps, log)
        for sensor in split_sensors(rows, log):
            columns = {name: rows.values[column][sensor.rows] for name, column in sensor.channels.items()}
            frame = pd.DataFrame(columns, _index(table, rows, sensor.rows, zone, log), copy=False)
            frames.append(_within(_without_skipped_hour(frame, rows.stamps.ticks[sensor.rows]), options))
            units |= {
                name: table.numbers.units.get(column, sensor.unit) for name, column in sensor.channels.items()
            }
            if len(sensor.channels) == 1:  # A long table's one column of values may name their unit.
                units |= {name: f"{units[name]} {column}" for name, column in sensor.channels.items()}
    frames = [frame for frame in frames if not frame.empty]
    if not any(frame.notna().any(axis=None) for frame in frames):
        raise InputError(
            "There are no readings between start and end." if window else "No column holds numeric readings."
        )
    names = pd.Index([name for frame in frames for name in frame])
    if names.has_duplicates:
        raise InputError(f"Several channels are called {names[names.duplicated()][0]!r}.")
    return frames, units


def _index(
    table: Table, rows: Rows, which: np.ndarray | slice, zone: tzinfo | None, log: Log
) -> pd.DatetimeIndex:
    ticks, offsets = rows.stamps
    if table.zone is not None and offsets is None:
        return as_index(ticks[which], zone)
    return place(Stamps(ticks[which], None if offsets is None else offsets[which]), zone, log)


def _without_skipped_hour(frame: pd.DataFrame, wall: np.ndarray) -> pd.DataFrame:
    """Drop the empty rows that some exports keep for the skipped hour. Readings there disprove the zone."""
    if not frame.index.hasnans:
        return frame
    skipped = frame.index.isna()
    if (real := skipped & frame.fillna(0).any(axis=1).to_numpy()).any():
        raise InputError(
            f"There is a reading at {as_index(wall[real])[0]}, which the clocks skipped in {frame.index.tz}: "
            f"leave out {flag('tz')}, or give the meter's fixed offset, such as +01:00."
        )
    return frame[~skipped]


def _within(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    for bound, is_start in ((options.start, True), (options.end, False)):
        if bound is not None:
            time = pd.Timestamp(bound)
            if time.tz is None or frame.index.tz is None:
                time = time.tz_localize(None).tz_localize(
                    frame.index.tz, ambiguous=True, nonexistent="shift_forward"
                )
            frame = frame[(frame.index >= time) == is_start]
    return frame


def _choose_kinds(frames: list[pd.DataFrame], units: dict[str, str], options: Options) -> dict[str, Kind]:
    kinds = {name: infer_kind(frame[name], f"{name} {units[name]}") for frame in frames for name in frame}
    for wanted, kind in _given_kinds(options).items():
        kinds |= dict.fromkeys(select([wanted], list(kinds), "channel"), kind)
    return kinds


def _given_kinds(options: Options) -> Mapping[str, Kind]:
    return {"*": options.kinds} if isinstance(options.kinds, str) else options.kinds or {}


def _note_kinds(frame: pd.DataFrame, options: Options, log: Log) -> None:
    kinds = frame.attrs["kinds"]
    given = {name for wanted in _given_kinds(options) for name in matching(wanted, kinds)}
    meanings = {
        "level": "a level, like W or V",
        "energy": "energy per interval",
        "register": "a running total",
    }
    for kind, meaning in meanings.items():
        if names := [name for name in kinds if kinds[name] == kind and name not in given]:
            log.note(f"Taken as {meaning}: {listing(names)}; {flag('kinds')} overrides.")
    for name in (name for name in kinds if kinds[name] == "register"):
        if falls := int((frame[name].dropna().diff() < 0).sum()):
            log.note(
                f"The register {name!r} falls {falls:,} time(s): a reset, a rollover or a false reading."
            )
