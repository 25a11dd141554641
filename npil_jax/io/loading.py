"""From a path to each sensor's readings, with their times placed but not yet on a grid."""

import csv
import lzma
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from npil_jax.errors import InputError
from npil_jax.files import FilePath
from npil_jax.io.apply.clock_changes import without_skipped_hour
from npil_jax.io.apply.rows import Window
from npil_jax.io.formats.detect import open_sources
from npil_jax.io.formats.source import Decoded, Source
from npil_jax.io.layout.draft import Draft
from npil_jax.io.options import Options, select
from npil_jax.io.readings import Readings
from npil_jax.io.sniff.channels import Channels
from npil_jax.io.sniff.totals import find_totals, may_hold_totals
from npil_jax.io.tables import read_source
from npil_jax.io.time.stamps import DAY_US, FARTHEST_US
from npil_jax.meters.grid import check_size
from npil_jax.meters.limits import bound_in
from npil_jax.meters.runs import RowMask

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


class Loaded(NamedTuple):
    """A file's channels, and each sensor's rows in and around the period asked for."""

    channels: Channels
    sensors: list[Readings]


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


def wanted_sources(path: Path, draft: Draft) -> list[Source | Decoded]:
    """Open the sources at `path`, without those that are known to hold no wanted channel."""
    sources: list[Source | Decoded] = list(open_sources(path, draft))
    # A table's channels are known only once it is parsed, unless its format lists them.
    listed = [source for source in sources if isinstance(source, Source) and source.channels]
    if len(listed) < len(sources) or draft.given.channels:
        return sources
    names, options = [name for source in listed for name in source.channels], draft.options
    wanted = set(select(options.channels, names, "channel") if options.channels else names)
    if options.start is None and options.end is None:
        values = sum(source.rows * len(wanted & set(source.channels)) for source in listed)
        check_size(values // max(1, len(wanted)), len(wanted))
    return [source for source in listed if wanted & set(source.channels)]


def load(sources: Sequence[Source | Decoded], draft: Draft) -> Loaded:
    """Parse the period asked for, with a margin."""
    window = _window(draft.options)
    loaded = _load(sources, window, draft)
    draft.check_obeyed(sources[0].format)
    rows = sum(source.rows for source in sources if isinstance(source, Source))
    is_small = 0 < rows * max(len(readings.values) for readings in loaded.sensors) <= _MOST_VALUES_WHOLE
    if window and is_small and draft.given.totals is not False and any(map(may_hold_totals, loaded.sensors)):
        before = draft.fork()
        with suppress(InputError):  # A fault outside the period must not stop it from being read.
            whole = _load(sources, None, draft)
            if _count_totals(whole, draft.options) > _count_totals(loaded, draft.options):
                return whole
        draft.restore(before)
    return loaded


def within(readings: Readings, options: Options, *, ends: bool = False) -> RowMask:
    """Mark the readings that cover `start` up to `end`, which are local times unless they have a zone."""
    inside, zone = np.ones(len(readings.start), bool), readings.start.tz
    for bound, is_start in ((options.start, True), (options.end, False)):
        if bound is not None:
            time = bound_in(bound, zone)
            inside &= (readings.start > time if ends else readings.start >= time) == is_start
    return inside


def _load(sources: Sequence[Source | Decoded], window: Window | None, draft: Draft) -> Loaded:
    sensors = []
    for source in sources:
        if isinstance(source, Decoded):
            sensors += [_shown(readings, draft) for readings in source.readings]
        else:
            sensors += read_source(source, window, draft)
    if not sensors:
        raise InputError("No column holds numeric readings.")
    channels = Channels(sensors, draft)
    sensors = [
        _without_absurd_times(without_skipped_hour(readings, draft), draft) for readings in channels.sensors
    ]
    channels.sensors = []  # A long record should not be held twice.
    if draft.given.totals is not False:
        sensors = [replace(readings, totals=find_totals(readings)) for readings in sensors]
    return Loaded(channels, sensors)


def _count_totals(loaded: Loaded, options: Options) -> int:
    return sum(
        int(rows[within(one, options)].sum()) for one in loaded.sensors for rows in one.totals.values()
    )


def _window(options: Options) -> Window | None:
    """Return the period with a day's margin for any zone; the exact cut follows once the times are placed."""
    if options.start is None and options.end is None:
        return None
    first, last = (
        limit if time is None else int(pd.Timestamp(time).as_unit("us").asm8.view("i8"))
        for time, limit in ((options.start, -(2**62)), (options.end, 2**62))
    )
    return first - DAY_US, last + DAY_US


def _shown(readings: Readings, draft: Draft) -> Readings:
    """Return a format's readings, whose times are absolute, in the zone asked for."""
    zone = draft.tz or draft.zone or readings.start.tz
    end = None if readings.end is None else readings.end.as_unit("us").tz_convert(zone)
    return replace(readings, start=readings.start.as_unit("us").tz_convert(zone), end=end)


def _without_absurd_times(readings: Readings, draft: Draft) -> Readings:
    """Leave out placeholders such as 9999-12-31, which nanoseconds cannot hold."""
    ticks = readings.start.asi8
    if max(ticks.max(initial=0), -ticks.min(initial=0)) <= FARTHEST_US:
        return readings
    absurd = np.abs(ticks) > FARTHEST_US
    if absurd.all():
        raise InputError("The times lie outside the years 1827 to 2112.")
    draft.warn(f"Left out {absurd.sum():,} row(s) with a time that no meter can have written.")
    about = {
        name: own._replace(
            left_out=(*own.left_out, ("impossible times", float(np.nansum(readings.values[name][absurd]))))
        )
        for name, own in readings.about.items()
    }
    return replace(readings.take(~absurd), about=about)
