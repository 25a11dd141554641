"""From a source of cells to each sensor's `Readings`, whatever tables the source holds."""

import re
from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import replace
from datetime import tzinfo

import numpy as np
import pandas as pd

from npil_jax.errors import InputError
from npil_jax.io.formats.source import Source
from npil_jax.io.numbers import shared_mark
from npil_jax.io.options import Log, Options, listing
from npil_jax.io.readings import Quality, Readings
from npil_jax.io.table.columns import NoReadingsError
from npil_jax.io.table.companions import described_by
from npil_jax.io.table.namesakes import Titled, with_unique_names
from npil_jax.io.table.parser import Rows, TableParser, Window, open_parsers
from npil_jax.io.table.quality import Flags, read_flags, warn_of_unknown
from npil_jax.io.table.sensors import Sensor, split_sensors
from npil_jax.io.time.stamps import FARTHEST_US, NO_TIME, Stamps
from npil_jax.io.time.zones import as_index, place, zone_of_offsets
from npil_jax.io.vocabulary import UNIT, words
from npil_jax.meters.grid import check_size
from npil_jax.meters.kinds import may_share_unit
from npil_jax.meters.units import is_unit, stated_unit, unit_in

# Exports use these words for energy too, so a stated unit outweighs them.
_POWER = re.compile(r"power|demand|leistung|vermogen|puissance|poten[cz]|effekt")


def read_table(source: Source, options: Options, window: Window | None, log: Log) -> list[Readings]:
    """Return the readings of a source as one table, or as blocks if other lines interrupt its rows."""
    before = deepcopy(log)
    try:
        parsers = open_parsers(source, options, log)
        found = list(_read_parsers(parsers, window, log))
        blocks = source.blocks() if any(parser.may_have_blocks for parser in parsers) else ()
    except InputError:
        if not (blocks := source.blocks()):
            raise
    if blocks:
        log.restore(before)
        log.note(f"The file holds {len(blocks)} kinds of block, each under its own header or title.")
        found = list(_read_blocks(blocks, source, options, window, log))
    return with_unique_names(found)


def _read_blocks(
    blocks: Sequence[Source], whole: Source, options: Options, window: Window | None, log: Log
) -> Iterator[Titled]:
    mark = shared_mark(cells for block in blocks for chunk in block.chunks() for cells in chunk.values())
    for block in blocks:
        try:
            parsers = open_parsers(
                replace(block, point_is_usual=whole.point_is_usual, decimal=mark), options, log
            )
        except NoReadingsError:
            log.left_out[block.title] = "a block without readings"
        else:
            yield from _read_parsers(parsers, window, log)


def _read_parsers(parsers: list[TableParser], window: Window | None, log: Log) -> Iterator[Titled]:
    for parser in parsers:
        if window is None:
            check_size(parser.source.rows, len(parser.wanted))
        if (rows := parser.load(window)) is not None:
            yield from ((parser.source.title, readings) for readings in _sensors(parser, rows, log))


def _sensors(parser: TableParser, rows: Rows, log: Log) -> Iterator[Readings]:
    zone, source = parser.times.zone, parser.source
    if zone is None and rows.stamps.offsets is not None:
        zone = zone_of_offsets(rows.stamps, log)
    flags = {name: found for name, cells in rows.labels.items() if (found := read_flags(name, cells))}
    units = [name for name, cells in rows.labels.items() if _holds_units(name, cells)]
    unit_cells = {
        column: rows.labels[name]
        for name, columns in described_by(units, parser.columns.values, parser.order).items()
        for column in columns
    }
    labels = {name: cells for name, cells in rows.labels.items() if name not in flags or flags[name].may_name}
    sensors, keys = split_sensors(rows._replace(labels=labels), units, list(flags), log)
    quality = _quality(parser, rows, {name: found for name, found in flags.items() if name not in keys}, log)
    shared = source.unit or stated_unit(parser.remarks)
    by_clock = not parser.times.is_absolute and rows.stamps.offsets is None
    for sensor in sensors:
        stamps = rows.stamps.take(sensor.rows)
        start = _index(parser, stamps, zone, log)
        ends = None if rows.lengths is None else _ends(start, rows.lengths[sensor.rows], by_clock)
        own = sensor.channels.items()
        stated = {name: _unit(parser, sensor, name, unit_cells, shared) for name in sensor.channels}
        readings = Readings(
            start,
            {name: rows.values[column][sensor.rows] for name, column in own},
            ends,
            {name: unit for name, unit in stated.items() if unit},
            {name: quality[column][sensor.rows] for name, column in own if column in quality},
            {name: source.kinds[name] for name in sensor.channels if name in source.kinds},
            columns=sensor.channels,
            wall_clock=stamps.ticks if by_clock or start.hasnans else None,
            marks_ends=parser.columns.time.marks_ends,
            logs_changes="changed" in parser.columns.time.day[0].lower(),
        )
        if sensor.channels:
            yield readings


def _quality(parser: TableParser, rows: Rows, found: dict[str, Flags], log: Log) -> dict[str, np.ndarray]:
    """Return the worst flag of each reading, by column."""
    quality = {column: np.int8(Quality.ESTIMATED) * flagged for column, flagged in rows.estimated.items()}
    for name, columns in described_by(list(found), parser.columns.values, parser.order).items():
        warn_of_unknown(name, found[name], log)
        for column in columns if found[name].quality.any() else ():
            quality[column] = np.maximum(quality.get(column, 0), found[name].quality)
    return quality


def _holds_units(name: str, cells: pd.Categorical) -> bool:
    """Whether a label column gives the unit, by its name or by its cells. "A" and "V" may be anything."""
    texts = [text for text in cells.categories if text.strip("-")]
    if UNIT.fullmatch(words(name)):  # A flat or a heating unit has a number.
        return len(texts) < 2 or any(unit_in(text) for text in texts)
    return all(map(is_unit, texts)) and any(len(text) > 1 for text in texts)


def _unit(
    parser: TableParser, sensor: Sensor, name: str, unit_cells: dict[str, pd.Categorical], shared: str
) -> str:
    """Return a channel's unit from the nearest place that gives one: a cell, a name, a header, a title."""
    column = sensor.channels[name]
    is_alone = len(sensor.channels) == 1
    if column in parser.numbers.units:
        return unit_in(parser.numbers.units[column]) or parser.numbers.units[column]
    if column in unit_cells and (is_alone or may_share_unit(column)):
        texts = [text for text in unit_cells[column][sensor.rows].unique() if text.strip("-")]
        if len(units := {unit_in(text) or text.lower(): text for text in texts}) > 1:
            raise InputError(f"The rows of {name!r} mix the units {listing(units.values())}: use one.")
        if units:
            return unit_in(texts[0]) or texts[0]
    own = unit_in(name) or unit_in(column) or parser.source.units.get(column, "")
    takes_shared = may_share_unit(name) or (is_alone and name == column and bool(_POWER.search(words(name))))
    return own or (shared if takes_shared else "")


def _index(parser: TableParser, stamps: Stamps, zone: tzinfo | None, log: Log) -> pd.DatetimeIndex:
    if parser.times.is_absolute and stamps.offsets is None:
        return as_index(stamps.ticks, zone)
    return place(stamps, zone, log)


def _ends(start: pd.DatetimeIndex, lengths: np.ndarray, by_clock: bool) -> pd.DatetimeIndex:
    is_real = (lengths > 0) & (np.abs(start.asi8) + lengths < FARTHEST_US) & ~start.isna()
    start = start.where(is_real)
    end = start + pd.TimedeltaIndex(np.where(is_real, lengths, NO_TIME).view("m8[us]"))
    if not by_clock or start.tz is None:
        return end
    # By the clock, an interval across the change in spring seems an hour longer than it is.
    skipped = (end.tz_localize(None) - start.tz_localize(None)) - (end - start)
    return end - skipped.where(skipped > pd.Timedelta(0), pd.Timedelta(0))
