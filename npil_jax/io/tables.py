"""From cells to each sensor's readings: each stage settles a part of the layout, and applies it."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from npil_jax.errors import InputError
from npil_jax.io.apply.cells import filled_down, filtered, part_of, unfolded, with_first_time
from npil_jax.io.apply.numbers import NumberParser
from npil_jax.io.apply.rows import Rows, Table, Window, having
from npil_jax.io.apply.sensors import split_sensors
from npil_jax.io.apply.times import TimeParser, time_columns
from npil_jax.io.formats.blocks import may_open_block
from npil_jax.io.formats.source import Source
from npil_jax.io.layout.checks import LABEL_ROLES
from npil_jax.io.layout.draft import Draft
from npil_jax.io.layout.matching import check_columns
from npil_jax.io.layout.value import Column
from npil_jax.io.log import MISFIT, Guess
from npil_jax.io.numbers import as_sentinels, shared_mark
from npil_jax.io.options import matching
from npil_jax.io.readings import Readings
from npil_jax.io.sniff.columns import NoReadingsError, settle_columns
from npil_jax.io.sniff.labels import settle_labels
from npil_jax.io.sniff.namesakes import Titled, with_unique_names
from npil_jax.io.sniff.side_by_side import guess_tables
from npil_jax.io.sniff.spelling import settle_marks, settle_spelling
from npil_jax.io.sniff.stamps import settle_midnights
from npil_jax.io.sniff.status import is_named_as_flag, marks_estimate
from npil_jax.io.sniff.units import with_units
from npil_jax.io.sniff.zones import check_local_times, settle_zones
from npil_jax.io.time.patterns import Spelling
from npil_jax.meters.grid import check_size
from npil_jax.meters.lexicon import words

# Up to this many values, the columns that were not asked for are read too, since they explain blanks.
_MOST_UNASKED = 1_000_000


def read_source(source: Source, window: Window | None, draft: Draft) -> list[Readings]:
    """Return the readings of a source as one table, or as blocks if other lines interrupt its rows."""
    stated, before = draft.stated("blocks"), draft.fork()
    if not (blocks := source.blocks() if stated else ()):
        try:
            found, is_interrupted = _read(open_tables([source], draft), window, draft)
            blocks = source.blocks() if is_interrupted and stated is None else ()
        except InputError:
            if stated is not None or not (blocks := source.blocks()):
                raise
    if blocks:
        draft.restore(before)
        evidence = f"The file holds {len(blocks)} kinds of block, each under its own header or title."
        draft.note(evidence)
        draft.settle("blocks", lambda: Guess(True, evidence))
        mark = shared_mark(cells for block in blocks for chunk in block.chunks() for cells in chunk.values())
        blocks = [replace(block, separator=source.separator, decimal=mark) for block in blocks]
        found, _ = _read(open_tables(blocks, draft), window, draft)
    return with_unique_names(found)


def open_tables(sources: Sequence[Source], draft: Draft) -> Iterator[Table]:
    """Yield the table of each source, or those that stand side by side in it, ready to be parsed."""
    # A copy of a source forgets its first rows once it is read, and a house has dozens of sources.
    sources = [replace(source) for source in sources]
    parts = [part for source in sources for part in _side_by_side(filtered(source, draft.given), draft)]
    if not sources[0].channels:
        check_columns(draft.given, [list(each.first) for each in (*sources, *parts)])
    for part in parts:
        draft.next_table()
        try:
            yield _opened(part, draft)
        except NoReadingsError:
            if len(sources) == 1:
                raise
            draft.left_out |= {} if draft.given.blocks else {part.title: "a block without readings"}


def _side_by_side(source: Source, draft: Draft) -> list[Source]:
    if source.channels or not (groups := draft.settle("tables", lambda: guess_tables(source, draft))):
        return [source]
    if absent := [name for group in groups for name in group if name not in source.first] or not all(groups):
        raise InputError(f"{MISFIT} tables: it lacks the columns {absent}.")
    draft.note(f"{len(groups)} table(s) side by side are read, each by its own times.")
    source = replace(source, decimal=source.decimal or shared_mark(source.first.values()))
    return [part_of(source, group) for group in groups]


def _opened(source: Source, draft: Draft) -> Table:
    if source.channels:
        time, *values = source.first
        columns = {time: Column("time")} | dict.fromkeys(values, Column("value"))
    else:
        columns = settle_columns(source, draft)
        source = filled_down(source, columns)
        source, columns = unfolded(*with_first_time(source, columns, draft.given, draft.zone or draft.tz))
    start, end = time_columns(columns)
    spelling = Spelling("unix") if source.channels else settle_spelling(source, start, draft)

    # Text is a gap in any channel. A number that only some channels use is blanked once they are named.
    own = [
        *draft.options.marks.values(),
        *(entry.get("missing", ()) for entry in draft.given.channels.values()),
    ]
    missing = [
        *(draft.given.missing or ()),
        *(mark for marks in own for mark in marks if not as_sentinels([mark])),
    ]
    marks = settle_marks(source, columns, draft)
    numbers = NumberParser(marks, missing, lambda mark: marks_estimate(mark, draft))

    values = having(columns, ["value"])
    found = [matching(wanted, values) for wanted in draft.options.channels or ()]
    # In a long table the channels are named in the rows, so no column can be spared yet.
    is_narrow = found and (all(found) or (source.channels and not draft.given.channels))
    wanted = [name for name in values if not is_narrow or any(name in names for names in found)]
    may_be_long = not all(map(is_named_as_flag, having(columns, ("label", *LABEL_ROLES))))
    is_small = not source.channels and source.rows * len(values) <= _MOST_UNASKED
    loaded = values if is_small or may_be_long else wanted
    return Table(source, columns, TimeParser(start, spelling), end, numbers, wanted, loaded)


def _read(tables: Iterator[Table], window: Window | None, draft: Draft) -> tuple[list[Titled], bool]:
    """Return the tables' sensors, and whether lines among their rows may open other blocks."""
    found, is_interrupted = [], False
    for table in tables:
        if window is None:
            check_size(table.source.rows, len(table.wanted))
        rows, undated = table.load(window), table.undated
        table.numbers.report(table.wanted, draft)
        if lines := undated.lines:
            line = f"Left out {len(lines):,} row(s) with no readable time, such as {lines[0][:60]!r}."
            # Mere text, such as a title for each day, is no time that is spelled otherwise.
            doubtful = undated.like_readings if draft.given.untimed is not None else len(lines)
            if doubtful > (draft.given.untimed or 0):
                setting = "the time_format, or how many rows are untimed,"
                draft.record(("untimed",), len(lines), line, doubt=setting)
            else:
                draft.note(line)
        # Titles, or the same header again, matter only if the times come again too.
        if not table.source.channels:
            is_interrupted |= any(may_open_block(line, table.times.time.day[0]) for line in lines)
        is_interrupted |= undated.has_text and not pd.Index(rows.stamps.ticks).is_unique
        found += [(table.source.title, readings) for readings in _sensors(table, rows, draft)]
    return found, is_interrupted


def _sensors(table: Table, rows: Rows, draft: Draft) -> Iterator[Readings]:
    rows, closing = settle_midnights(table, rows, draft)
    placement = settle_zones(table, rows, draft)
    statuses = settle_labels(table, placement.rows._replace(stamps=placement.stamps_with_offsets()), draft)
    logs_changes = bool(re.search(r"\bchanged\b", words(table.times.time.day[0])))
    for readings in split_sensors(table, placement, statuses, draft):
        check_local_times(readings, draft)
        if table.times.time.counts and draft.given.stamps in ("end", "since previous"):
            # A counted interval covers the same time whichever end it is stamped with.
            readings = replace(
                readings, start=readings.start + np.timedelta64(table.times.spelling.step, "us")
            )
        yield replace(
            with_units(readings, table), closing=closing or table.source.closing, logs_changes=logs_changes
        )
