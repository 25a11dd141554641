"""Bring a table's cells into one row for each time, as its layout says."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import tzinfo
from functools import reduce

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from npil_jax.errors import InputError
from npil_jax.io.formats.header_rows import unique_names
from npil_jax.io.formats.source import Chunk, Source, count_rows
from npil_jax.io.layout.checks import END_ROLES, TIME_ROLES
from npil_jax.io.layout.matching import check_columns, kept_rows
from npil_jax.io.layout.value import Column, Layout
from npil_jax.io.log import MISFIT
from npil_jax.io.options import listing
from npil_jax.io.time.patterns import Spelling
from npil_jax.meters.cadence import DAY, parse_cadence
from npil_jax.meters.periods import in_zone
from npil_jax.meters.runs import RowMask
from npil_jax.meters.units import unit_in

Columns = dict[str, Column]


def is_filled(cells: pa.Array) -> pa.Array:
    """Mark the cells that are neither null nor empty."""
    return pc.fill_null(pc.not_equal(cells.cast(pa.string()), ""), False)


def take_rows(chunk: Chunk, rows: RowMask) -> Chunk:
    """Return the marked rows."""
    mask = pa.array(rows)
    return {name: cells.filter(mask) for name, cells in chunk.items()}


def part_of(source: Source, names: Sequence[str]) -> Source:
    """Return one of the tables that stand side by side, without the blank rows below a shorter one."""
    order = list(source.first)
    # A name that came twice had its position added.
    stems = {name: name.removesuffix(f"_{order.index(name) + 1}") for name in names}
    new = {name: stem if stem in order and stem not in names else name for name, stem in stems.items()}
    new = new if len(set(new.values())) == len(new) else dict(zip(names, names, strict=True))

    def part(chunk: Chunk) -> Chunk:
        keep = reduce(pc.or_, (is_filled(chunk[name]) for name in new))
        return {new[name]: chunk[name].filter(keep) for name in new}

    units = {new[name]: unit for name, unit in source.units.items() if name in new}
    return replace(_mapped(source, part), units=units, blocks=tuple)


def filtered(source: Source, layout: Layout) -> Source:
    """Return the rows that the layout keeps."""

    def kept(chunk: Chunk) -> Chunk:
        return take_rows(chunk, kept_rows(chunk, layout))

    if not (layout.keep or layout.drop):
        return source
    if next(_mapped(source, kept).filled_chunks(), None) is None:
        check_columns(layout, [list(source.first)])
        raise InputError(f"{MISFIT} keep and drop, which leave no row.")
    return _mapped(source, kept)


def filled_down(source: Source, columns: Columns) -> Source:
    """Repeat the cell above in each blank of the columns that ask for it."""
    names = [name for name, column in columns.items() if column.fill_down]

    def chunks() -> Iterator[Chunk]:
        above = {name: pa.nulls(1, source.first[name].type) for name in names}
        for chunk in source.filled_chunks():
            for name in names:
                cells = pc.if_else(is_filled(chunk[name]), chunk[name], None)
                above[name] = pc.fill_null_forward(pa.concat_arrays([above[name][-1:], cells]))
            yield chunk | {name: above[name][1:] for name in names}

    return replace(source, chunks=chunks) if names else source


def with_first_time(
    source: Source, columns: Columns, layout: Layout, zone: tzinfo | None
) -> tuple[Source, Columns]:
    """Give the rows what they lack of a time: the date of the layout's `first_time`, or steps on from it."""
    if layout.first_time is None or Spelling.of(layout.to_dict()).patterns:
        return source, columns
    first, roles = pd.Timestamp(layout.first_time), {column.role for column in columns.values()}
    parts = {role: str(getattr(first, role)) for role in ("year", "month", "day") if role not in roles}
    names = dict(zip(parts, unique_names([*columns, *parts])[len(columns) :], strict=True))
    if "date" in roles:
        return source, columns
    if roles & {*TIME_ROLES, *END_ROLES}:

        def dated(chunk: Chunk) -> Chunk:
            return chunk | {names[role]: pa.repeat(parts[role], count_rows(chunk)) for role in parts}

        return _mapped(source, dated), columns | {names[role]: Column(role) for role in parts}
    if layout.step is None:
        raise InputError("The layout's first_time needs a step, since no column has the role of a time.")
    step, name = pd.Timedelta(parse_cadence(layout.step)), names["day"]
    if not first.tz and step.value % DAY:  # Shorter steps run on through a clock change.
        first = in_zone(first, zone)

    def chunks() -> Iterator[Chunk]:
        time = first
        for chunk in source.filled_chunks():
            times = pd.date_range(time, periods=count_rows(chunk) + 1, freq=step, unit="us")
            time = times[-1]
            yield chunk | {name: pa.array(times[:-1])}

    return replace(source, chunks=chunks), columns | {name: Column("time")}


def unfolded(source: Source, columns: Columns) -> tuple[Source, Columns]:
    """Return a table with a day in each row as one with a row for each reading, and any other as it is."""
    if not (slots := _slots_by_channel(columns)):
        return source, columns
    flags = {column.of[0]: name for name, column in columns.items() if column.role == "status" and column.of}
    beside = {name for names in slots.values() for name in map(flags.get, names) if name}
    kept = {
        name: each
        for name, each in columns.items()
        if not (each.is_slot or name in beside or each.role == "ignored")
    }
    if values := [name for name, column in kept.items() if column.role == "value"]:
        raise InputError(f"The layout's columns mix times of day with the values {listing(values)}.")
    clock, *values = unique_names([*kept, "time of day", *slots])[len(kept) :]
    times = list(next(iter(slots.values())).values())
    is_numbered = ":" not in times[0]
    roles = {
        name: Column("date") if each.role == "time" else each._replace(of=None) for name, each in kept.items()
    }
    roles |= {clock: Column("period" if is_numbered else "time")} | dict.fromkeys(values, Column("value"))
    stacks: dict[str, list[str | None]] = {}
    units = {}
    for value, names in zip(values, slots.values(), strict=True):
        stacks[value], stated = list(names), {unit_in(name) or source.units.get(name, "") for name in names}
        units[value] = stated.pop() if len(stated) == 1 else ""
        if own := [flags[name] for name in names if name in flags]:
            stacks[own[0]], roles[own[0]] = list(map(flags.get, names)), Column("status", (value,))
    # Room for the 25th hour, or a 24th on the short day, is no gap.
    is_spare = np.array([is_numbered or times.count(time) > 1 for time in times])

    def long(chunk: Chunk) -> Chunk:
        days = count_rows(chunk)
        day, slot = np.divmod(np.arange(days * len(times)), len(times))
        rows = {name: chunk[name].take(day) for name in kept} | {clock: pa.array(times).take(slot)}
        rows |= {name: _stacked(chunk, names, days).take(slot * days + day) for name, names in stacks.items()}
        return take_rows(rows, np.any([is_filled(rows[name]) for name in values], axis=0) | ~is_spare[slot])

    known = {value: unit for value, unit in units.items() if unit}
    return replace(_mapped(source, long), rows=source.rows * len(times), units=known), roles


def _slots_by_channel(columns: Columns) -> dict[str, dict[str, str]]:
    """Return each channel's columns, with the time of day or the number of each."""
    channels: dict[str, dict[str, str]] = {}
    for name, column in columns.items():
        if column.is_slot:
            own = channels.setdefault(column.name or "value", {})
            own[name] = str(column.at or len(own) + 1) if column.role == "slot" else column.role
    times = {tuple(own.values()) for own in channels.values()}
    if len(times) > 1 or len({":" in time for own in times for time in own}) > 1:
        raise InputError(
            "The layout's columns must give each channel the same times of day, in the same way."
        )
    return channels


def _stacked(chunk: Mapping[str, pa.Array], names: Sequence[str | None], rows: int) -> pa.Array:
    """Return the columns one below the other, with blanks for those that are None."""
    cells = [pa.repeat("", rows) if name is None else chunk[name] for name in names]
    if len({column.type for column in cells}) > 1:
        cells = [column.cast(pa.string()) for column in cells]
    return pa.concat_arrays(cells)


def _mapped(source: Source, change: Callable[[Chunk], Chunk]) -> Source:
    return replace(source, chunks=lambda: map(change, source.filled_chunks()))
