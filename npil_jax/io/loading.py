"""From a path to each sensor's readings, with their times placed but not yet on a grid."""

import csv
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import tzinfo
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from npil_jax.errors import InputError
from npil_jax.files import FilePath
from npil_jax.io.formats.detect import open_sources
from npil_jax.io.options import Log, Options, flag, select
from npil_jax.io.table.parser import Table, Window
from npil_jax.io.table.sensors import split_sensors
from npil_jax.io.time.stamps import DAY_US, Stamps
from npil_jax.io.time.zones import as_index, place, zone_of_offsets
from npil_jax.meters.grid import check_size

_DAMAGED = (
    EOFError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    csv.Error,
    pa.ArrowException,
    UnicodeError,
)


@contextmanager
def naming_errors(path: FilePath) -> Iterator[None]:
    """Turn whatever a bad file raises into one line that starts with its name."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (*_DAMAGED, OSError, NotImplementedError) as error:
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


def load_sensors(
    tables: list[Table], options: Options, log: Log
) -> tuple[list[pd.DataFrame], dict[str, str]]:
    """Return each sensor's readings in file order, and each channel's unit as far as the file states it."""
    if (window := _window(options)) is None:
        channels = max(1, sum(len(table.wanted) for table in tables))
        check_size(sum(table.source.rows * len(table.wanted) for table in tables) // channels, channels)
    frames, units = [], {}
    for table in tables:
        if (rows := table.load(window)) is None:
            continue
        zone = table.timeline.zone
        if zone is None and rows.stamps.offsets is not None:
            zone = zone_of_offsets(rows.stamps, log)
        for sensor in split_sensors(rows, log):
            stamps = rows.stamps.take(sensor.rows)
            columns = {name: rows.values[column][sensor.rows] for name, column in sensor.channels.items()}
            frame = pd.DataFrame(columns, _index(table, stamps, zone, log), copy=False)
            frames.append(_within(_without_skipped_hour(frame, stamps.ticks), options))
            for name, column in sensor.channels.items():
                # A long table's one column of values may name their unit.
                units[name] = f"{table.numbers.units.get(column, sensor.unit)} {column}"
    frames = [frame for frame in frames if not frame.empty]
    if not any(column.notna().any() for frame in frames for _, column in frame.items()):
        raise InputError(
            "There are no readings in the period asked for."
            if window
            else "No column holds numeric readings."
        )
    names = pd.Index([name for frame in frames for name in frame])
    if names.has_duplicates:
        raise InputError(f"Several channels are called {names[names.duplicated()][0]!r}.")
    return frames, units


def _window(options: Options) -> Window | None:
    """Return the period with a day's margin for any zone; the exact cut follows once the times are placed."""
    if options.start is None and options.end is None:
        return None
    first, last = (
        far if at is None else int(pd.Timestamp(at).as_unit("us").asm8.view("i8"))
        for at, far in ((options.start, -(2**62)), (options.end, 2**62))
    )
    return first - DAY_US, last + DAY_US


def _index(table: Table, stamps: Stamps, zone: tzinfo | None, log: Log) -> pd.DatetimeIndex:
    if table.timeline.is_absolute and stamps.offsets is None:
        return as_index(stamps.ticks, zone)
    return place(stamps, zone, log)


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
