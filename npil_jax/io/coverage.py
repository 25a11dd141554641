"""How many readings a file holds on each day, in one pass that keeps none of them."""

from collections.abc import Iterable, Iterator
from datetime import tzinfo
from pathlib import Path

import numpy as np
import pandas as pd

from npil_jax.io.formats.source import Decoded, Source
from npil_jax.io.loading import load_readings, naming_errors, wanted_sources
from npil_jax.io.options import Log, Options
from npil_jax.io.reader import checked
from npil_jax.io.table.parser import open_parsers
from npil_jax.io.time.stamps import HOUR_US
from npil_jax.io.time.zones import as_index

# Zones differ by whole quarters of an hour, so only each quarter has to be placed.
_QUARTER = HOUR_US // 4


def readings_per_day(path: Path, options: Options) -> pd.Series:
    """Return the number of readings on each local day, from the first to the last that has any."""
    with naming_errors(path):
        options = checked(options)
        counts = [part for source in wanted_sources(path, options, Log()) for part in _parts(source, options)]
    per_day = pd.concat(counts).groupby(level=0).sum()
    per_day = per_day[(per_day > 0) & per_day.index.year.isin(range(1700, 2200))]
    return per_day.asfreq("D", fill_value=0)


def _parts(source: Source | Decoded, options: Options) -> Iterator[pd.Series]:
    if isinstance(source, Decoded):
        for readings in load_readings([source], options, Log()):
            yield _count(readings.start.asi8, readings.values.values(), readings.start.tz)
        return
    for parser in open_parsers(source, options, Log()):
        zone = parser.times.zone if parser.times.is_absolute else None
        for rows in parser.stream():
            wanted = (rows.values[name] for name in parser.wanted)
            yield _count(rows.stamps.ticks, wanted, zone if rows.stamps.offsets is None else None)


def _count(ticks: np.ndarray, columns: Iterable[np.ndarray], zone: tzinfo | None) -> pd.Series:
    codes, quarters = pd.factorize(ticks // _QUARTER)
    present = sum((~np.isnan(column) for column in columns), np.zeros(len(ticks)))
    days = as_index(quarters * _QUARTER, zone).tz_localize(None).normalize()
    return pd.Series(np.bincount(codes, present), days)
