"""How many readings a file holds on each day, in one pass that keeps none of them."""

from collections.abc import Iterator, Mapping
from datetime import UTC, tzinfo
from pathlib import Path

import numpy as np
import pandas as pd

from npil_jax.io.formats.source import Decoded, Source
from npil_jax.io.layout.draft import Draft
from npil_jax.io.loading import load, naming_errors, wanted_sources
from npil_jax.io.options import Options
from npil_jax.io.reader import checked
from npil_jax.io.sniff.zones import settle_zones
from npil_jax.io.tables import open_tables
from npil_jax.io.time.stamps import HOUR_US
from npil_jax.io.time.zones import as_index

Ranges = Mapping[str, tuple[float, float]]

# Zones differ by whole quarters of an hour, so only each quarter has to be placed.
_QUARTER = HOUR_US // 4
# Beyond these lie placeholders such as 9999-12-31, and too many days to list.
_YEARS = range(1700, 2200)


def readings_per_day(path: Path, options: Options, ranges: Ranges) -> pd.Series:
    """Count a file's readings.

    Args:
        path: The file.
        options: How to read it.
        ranges: For some channels, the lowest and the highest reading that counts.

    Returns:
        The number of readings on each local day, from the first day to the last that has any.
    """
    with naming_errors(path):
        draft = Draft(checked(options))
        counts = [part for source in wanted_sources(path, draft) for part in _counts(source, draft, ranges)]
    per_day = pd.concat(counts).groupby(level=0).sum()
    per_day = per_day[(per_day > 0) & per_day.index.year.isin(_YEARS)]
    return per_day.asfreq("D", fill_value=0)


def _counts(source: Source | Decoded, draft: Draft, ranges: Ranges) -> Iterator[pd.Series]:
    if isinstance(source, Decoded):
        for readings in load([source], draft).sensors:
            yield _count(readings.start.asi8, readings.start.tz, readings.values, ranges)
        return
    for table in open_tables([source], draft):
        placement = None
        for rows in table.stream():
            placement = placement or settle_zones(table, rows, draft)
            is_utc = placement.written is UTC and rows.stamps.offsets is None
            wanted = {name: rows.values[name] for name in table.wanted}
            yield _count(rows.stamps.ticks, placement.shown if is_utc else None, wanted, ranges)


def _count(
    ticks: np.ndarray, zone: tzinfo | None, channels: Mapping[str, np.ndarray], ranges: Ranges
) -> pd.Series:
    in_row = np.zeros(len(ticks))
    for name, values in channels.items():
        low, high = ranges.get(name, (-np.inf, np.inf))
        in_row += (low <= values) & (values <= high)
    codes, quarters = pd.factorize(ticks // _QUARTER)
    days = as_index(quarters * _QUARTER, zone).tz_localize(None).normalize()
    return pd.Series(np.bincount(codes, in_row), days)
