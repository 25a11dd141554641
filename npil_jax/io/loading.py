"""From a path to each sensor's readings, with their times placed but not yet on a grid."""

import csv
import lzma
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from npil_jax.errors import InputError
from npil_jax.files import FilePath
from npil_jax.io.clock_changes import without_skipped_hour
from npil_jax.io.formats.detect import open_sources
from npil_jax.io.formats.source import Decoded, Source
from npil_jax.io.numbers import as_sentinels
from npil_jax.io.options import Log, Options, listing, marks_by_channel, matching, select
from npil_jax.io.readings import Quality, Readings
from npil_jax.io.table.parser import Window
from npil_jax.io.table.records import read_table
from npil_jax.io.time.stamps import DAY_US, FARTHEST_US, Stamps
from npil_jax.io.time.zones import parse_zone, place
from npil_jax.io.totals import may_hold_totals, without_totals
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
# A file of up to so many values may be read whole after all, to recognise a total within a period of it.
_MOST_VALUES_WHOLE = 10_000_000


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


def wanted_sources(path: Path, options: Options, log: Log) -> list[Source | Decoded]:
    """Open the sources at `path`, without those that are known to hold no wanted channel."""
    sources: list[Source | Decoded] = list(open_sources(path, options, log))
    # A table's channels are known only once it is parsed, unless its format lists them.
    listed = [source for source in sources if isinstance(source, Source) and source.channels]
    if len(listed) < len(sources):
        return sources
    names = [name for source in listed for name in source.channels]
    wanted = set(select(options.channels, names, "channel") if options.channels else names)
    if options.start is None and options.end is None:
        values = sum(source.rows * len(wanted & set(source.channels)) for source in listed)
        check_size(values // max(1, len(wanted)), len(wanted))
    return [source for source in listed if wanted & set(source.channels)]


def load_readings(sources: Sequence[Source | Decoded], options: Options, log: Log) -> list[Readings]:
    """Return each sensor's readings in the period asked for, without totals and invalid readings."""
    window = _window(options)
    sensors = _load(sources, options, window, log)
    rows = sum(source.rows for source in sources if isinstance(source, Source))
    is_small = 0 < rows * max(len(readings.values) for readings in sensors) <= _MOST_VALUES_WHOLE
    if window and is_small and any(map(may_hold_totals, sensors)):
        # A fault outside the period must not stop it from being read.
        with suppress(InputError):
            of_whole = _load(sources, options, None, Log())
            if (totals := _count_rows(sensors) - _count_rows(of_whole)) > 0:
                log.warn(f"Left out {totals:,} row(s) that are totals of rows outside the period asked for.")
                return of_whole
    return sensors


def _count_rows(sensors: list[Readings]) -> int:
    return sum(len(readings.start) for readings in sensors)


def _load(
    sources: Sequence[Source | Decoded], options: Options, window: Window | None, log: Log
) -> list[Readings]:
    """Parse the rows within `window`, judge them, and return those in the period asked for."""
    sensors = []
    for source in sources:
        if isinstance(source, Decoded):
            sensors += [_placed(readings, options, log) for readings in source.readings]
        else:
            sensors += read_table(source, options, window, log)
    names = pd.Index([name for readings in sensors for name in readings.values])
    if names.has_duplicates:
        raise InputError(f"Several channels are called {names[names.duplicated()][0]!r}.")
    sensors = [without_skipped_hour(readings, log) for readings in _without_marked(sensors, options)]
    sensors = [_without_absurd_times(readings, log) for readings in sensors]
    sensors = [_within(without_totals(readings, log), options) for readings in sensors if len(readings.start)]
    had_readings = _any_reading(sensors)
    sensors = [_obeying_flags(readings, options, log) for readings in sensors if len(readings.start)]
    if not _any_reading(sensors):
        if had_readings:
            raise InputError("The file's own flags call every reading invalid or missing.")
        raise InputError(
            "There are no readings in the period asked for."
            if window
            else "No column holds numeric readings."
        )
    return sensors


def _any_reading(sensors: list[Readings]) -> bool:
    return any(not np.isnan(values).all() for readings in sensors for values in readings.values.values())


def _window(options: Options) -> Window | None:
    """Return the period with a day's margin for any zone; the exact cut follows once the times are placed."""
    if options.start is None and options.end is None:
        return None
    first = -(2**62) if options.start is None else _microseconds(options.start)
    last = 2**62 if options.end is None else _microseconds(options.end)
    return first - DAY_US, last + DAY_US


def _microseconds(time: str | date) -> int:
    return int(pd.Timestamp(time).as_unit("us").asm8.view("i8"))


def _placed(readings: Readings, options: Options, log: Log) -> Readings:
    """Return a format's readings in the zone asked for."""
    zone, start = parse_zone(options.tz), readings.start.as_unit("us")
    lengths = None if readings.end is None else readings.end - readings.start
    if start.tz is None:
        readings, start = replace(readings, wall_clock=start.asi8), place(Stamps(start.asi8), zone, log)
    elif zone is not None:
        start = start.tz_convert(zone)
    return replace(readings, start=start, end=None if lengths is None else start + lengths)


def _without_marked(sensors: list[Readings], options: Options) -> list[Readings]:
    """Blank the numbers that `missing` names, for all channels or for some."""
    names = [name for readings in sensors for name in readings.values]
    sentinels: dict[str, list[float]] = {}
    for wanted, marks in marks_by_channel(options.missing).items():
        # With `channels`, the others may not have been loaded.
        may_be_absent = options.channels or not names
        for name in matching(wanted, names) if may_be_absent else select([wanted], names, "channel"):
            sentinels.setdefault(name, []).extend(as_sentinels(marks))

    def marked(readings: Readings) -> dict[str, np.ndarray]:
        return {
            name: np.isin(values, np.array(sentinels[name], values.dtype))
            for name, values in readings.values.items()
            if sentinels.get(name)
        }

    return [readings.blanked(marked(readings)) for readings in sensors]


def _without_absurd_times(readings: Readings, log: Log) -> Readings:
    """Leave out placeholders such as 9999-12-31, which nanoseconds cannot hold."""
    ticks = readings.start.asi8
    if max(ticks.max(initial=0), -ticks.min(initial=0)) <= FARTHEST_US:
        return readings
    absurd = np.abs(ticks) > FARTHEST_US
    if absurd.all():
        raise InputError("The times lie outside the years 1827 to 2112.")
    log.warn(f"Left out {absurd.sum():,} row(s) with a time that no meter can have written.")
    return readings.take(~absurd)


def _obeying_flags(readings: Readings, options: Options, log: Log) -> Readings:
    """Blank the invalid readings, and the estimates that a measurement of the same time replaces."""
    invalid, replaced = {}, {}
    for name, quality in readings.quality.items():
        present = ~np.isnan(readings.values[name])
        invalid[name] = present & (quality == Quality.INVALID)
        if options.duplicates == "auto" and not readings.start.is_unique:
            measured = readings.start[present & (quality == Quality.MEASURED)]
            replaced[name] = present & (quality == Quality.ESTIMATED) & readings.start.isin(measured)
    for masks, fate in (
        (invalid, "are flagged as invalid or missing, and count as gaps"),
        (replaced, "are estimates for a time that was also measured, and are left out"),
    ):
        if counts := {name: int(mask.sum()) for name, mask in masks.items() if mask.any()}:
            log.warn(f"{sum(counts.values()):,} reading(s) of {listing(counts)} {fate}.")
            readings = readings.blanked(masks)
    return readings


def _within(readings: Readings, options: Options) -> Readings:
    """Return the readings from `start` up to `end`, which are local times unless they have a zone."""
    for bound, is_start in ((options.start, True), (options.end, False)):
        if bound is not None:
            time, zone = pd.Timestamp(bound), readings.start.tz
            if time.tz is None or zone is None:
                time = time.tz_localize(None).tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
            readings = readings.take((readings.start >= time) == is_start)
    return readings
