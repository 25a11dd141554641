"""From a source of cells to each sensor's `Readings`, whatever tables the source holds."""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import replace

import numpy as np

from npil_jax.errors import InputError
from npil_jax.io.formats.source import Source
from npil_jax.io.numbers import shared_mark
from npil_jax.io.options import Log, Options
from npil_jax.io.readings import Quality, Readings
from npil_jax.io.table.channel_units import holds_units, with_unit
from npil_jax.io.table.columns import NoReadingsError
from npil_jax.io.table.companions import described_by
from npil_jax.io.table.namesakes import Titled, with_unique_names
from npil_jax.io.table.parser import ParsedRows, TableParser, Window, open_parsers
from npil_jax.io.table.placement import find_placement
from npil_jax.io.table.quality import Flags, read_flags, warn_of_unknown
from npil_jax.io.table.sensors import split_sensors
from npil_jax.meters.grid import check_size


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
    """Read the labels as zones, flags, units and the names of sensors, and yield each sensor's readings."""
    placement, zones = find_placement(parser, rows, log)
    labels = {name: cells for name, cells in rows.labels.items() if name not in zones}
    rows = rows._replace(stamps=placement.stamps, labels=labels)
    flags = {name: found for name, cells in rows.labels.items() if (found := read_flags(name, cells))}
    units = [name for name, cells in rows.labels.items() if holds_units(name, cells)]
    unit_cells = {
        column: rows.labels[name]
        for name, columns in described_by(units, parser.columns.values, parser.order).items()
        for column in columns
    }
    labels = {name: cells for name, cells in rows.labels.items() if name not in flags or flags[name].may_name}
    sensors, keys = split_sensors(rows._replace(labels=labels), units, list(flags), log)
    quality = _quality(parser, rows, {name: found for name, found in flags.items() if name not in keys}, log)
    for sensor in sensors:
        times, own = placement.times_of(sensor.rows, log), sensor.channels.items()
        measured = {
            name: with_unit(name, rows.values[column][sensor.rows], sensor, parser, unit_cells, log)
            for name, column in own
        }
        if measured:
            yield Readings(
                **times._asdict(),
                values={name: values for name, (values, _) in measured.items()},
                units={name: unit for name, (_, unit) in measured.items() if unit},
                quality={name: quality[column][sensor.rows] for name, column in own if column in quality},
                kinds={name: parser.source.kinds[name] for name in measured if name in parser.source.kinds},
                columns=sensor.channels,
                marks_ends=parser.columns.time.marks_ends,
                logs_changes="changed" in parser.columns.time.day[0].lower(),
            )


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
