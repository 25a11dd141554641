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
from npil_jax.io.table.parser import ParsedRows, TableParser, Window, open_parsers
from npil_jax.io.table.quality import Flags, read_flags, warn_of_unknown
from npil_jax.io.table.sensors import Sensor, split_sensors
from npil_jax.io.table.zone_column import RowZones, holds_zones, read_zones
from npil_jax.io.time.stamps import FARTHEST_US, NO_TIME, Stamps
from npil_jax.io.time.zones import as_index, place, zone_of_offsets
from npil_jax.io.vocabulary import UNIT, words
from npil_jax.meters.grid import check_size
from npil_jax.meters.kinds import may_share_unit
from npil_jax.meters.units import conversion, is_unit, stated_unit, unit_in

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


def _sensors(parser: TableParser, rows: ParsedRows, log: Log) -> Iterator[Readings]:
    zone, source = parser.times.zone, parser.source
    by_clock = not parser.times.is_absolute and rows.stamps.offsets is None
    rows, zones = _with_zones(parser, rows, log)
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
    for sensor in sensors:
        stamps = rows.stamps.take(sensor.rows)
        written = (zones.zone_of(sensor.rows, stamps) if zones else None) or zone
        start = _index(parser, stamps, written, log)
        ends = None if rows.lengths is None else _ends(start, rows.lengths[sensor.rows], by_clock)
        if zones and written:
            zone = zone or written
            start, ends = start.tz_convert(zone), None if ends is None else ends.tz_convert(zone)
        own = sensor.channels.items()
        stated = {name: _unit(parser, sensor, name, unit_cells, shared) for name in sensor.channels}
        values = {name: rows.values[column][sensor.rows] for name, column in own}
        for name in values:
            if (cells := _unit_cells(parser, sensor, name, unit_cells)) is not None:
                values[name] = _in_one_unit(name, values[name], cells, stated[name], log)
        readings = Readings(
            start,
            values,
            ends,
            {name: unit for name, unit in stated.items() if unit},
            {name: quality[column][sensor.rows] for name, column in own if column in quality},
            {name: source.kinds[name] for name in sensor.channels if name in source.kinds},
            columns=sensor.channels,
            wall_clock=stamps.ticks if (by_clock and stamps.offsets is None) or start.hasnans else None,
            marks_ends=parser.columns.time.marks_ends,
            logs_changes="changed" in parser.columns.time.day[0].lower(),
        )
        if sensor.channels:
            yield readings


def _with_zones(parser: TableParser, rows: ParsedRows, log: Log) -> tuple[ParsedRows, RowZones | None]:
    """Return the rows with a column of offsets moved from their labels to their stamps, and that column."""
    columns = {name: cells for name, cells in rows.labels.items() if holds_zones(name, cells.categories)}
    rows = rows._replace(labels={name: cells for name, cells in rows.labels.items() if name not in columns})
    ticks, own = rows.stamps
    if parser.times.is_absolute or (own is not None and not np.isnan(own).any()):
        log.left_out |= dict.fromkeys(columns, "the times have their own zone")
        return rows, None
    zones = read_zones(columns, rows.stamps, parser.times.zone, log)
    if zones and zones.offsets is not None:
        offsets = zones.offsets if own is None else np.where(np.isnan(own), zones.offsets, own)
        rows = rows._replace(stamps=Stamps(ticks, offsets))
    return rows, zones


def _quality(
    parser: TableParser, rows: ParsedRows, found: dict[str, Flags], log: Log
) -> dict[str, np.ndarray]:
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
    cells = _unit_cells(parser, sensor, name, unit_cells)
    if cells is not None and (texts := [text for text in cells.unique() if text.strip("-")]):
        return unit_in(texts[0]) or texts[0]
    own = unit_in(name) or unit_in(column) or parser.source.units.get(column, "")
    takes_shared = may_share_unit(name) or (is_alone and name == column and bool(_POWER.search(words(name))))
    return own or (shared if takes_shared else "")


def _unit_cells(
    parser: TableParser, sensor: Sensor, name: str, unit_cells: dict[str, pd.Categorical]
) -> pd.Categorical | None:
    """Return each reading's unit, if a column of units speaks of this channel."""
    column = sensor.channels[name]
    applies = column not in parser.numbers.units and (len(sensor.channels) == 1 or may_share_unit(column))
    return unit_cells[column][sensor.rows] if applies and column in unit_cells else None


def _in_one_unit(name: str, values: np.ndarray, cells: pd.Categorical, unit: str, log: Log) -> np.ndarray:
    """Return a channel's readings in `unit`, given the unit of each."""
    texts = [text for text in cells.unique() if text.strip("-")]
    if len({unit_in(text) or text.lower() for text in texts}) < 2:
        return values
    factors = np.array([conversion(text, unit) for text in cells.categories], float)[cells.codes]
    if (np.abs(values[np.isnan(factors)]) > 0).any():
        raise InputError(f"The rows of {name!r} mix the units {listing(cells.unique())}: use one.")
    log.note(f"{name!r} mixes units, and is converted to {unit}.")
    return values * np.nan_to_num(factors, nan=1)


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
