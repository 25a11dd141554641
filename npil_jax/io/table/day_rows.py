"""Tables with one row for each day and one column for each time of day."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pyarrow as pa

from npil_jax.errors import InputError
from npil_jax.io.formats.layout import unique_names
from npil_jax.io.formats.source import Chunk, Source
from npil_jax.io.options import Log
from npil_jax.io.table.cells import is_filled
from npil_jax.io.table.columns import ColumnRoles
from npil_jax.io.table.time_columns import HOUR_RANGE, MANY_HOURS, TimeColumns
from npil_jax.io.time.numbered_intervals import fills_a_day
from npil_jax.io.time.stamps import Style, style_of
from npil_jax.meters import lexicon
from npil_jax.meters.lexicon import words
from npil_jax.meters.units import unit_in

Slots = dict[str, str]  # Each column's time of day, or the number of its interval.

_UNIT = re.compile(r"(?i)\s*[(\[]?k?wh?[)\]]?$")
_NUMBERED = re.compile(
    rf"(?:{lexicon.HOUR.pattern}|h|hh|p|q|sp|period[oe]?|interval|k?wh)? ?(?P<number>\d{{1,3}})h?"
)
_NAMED_CLOCK = re.compile(r"(?P<channel>\D*?)[\s_]*(?P<clock>\d.*)")
_DIGITS_OF_CLOCK = re.compile(r"([01]\d|2[0-4])(00|15|30|45)")


def unfold_days(
    source: Source, columns: ColumnRoles, order: list[str], log: Log
) -> tuple[Source, ColumnRoles]:
    """Return such a table with one row for each reading, and any other table as it is.

    Args:
        source: The table.
        columns: The roles of its columns.
        order: All of its columns.
        log: Takes what was done.
    """
    if columns.time.style != "date":
        return source, columns
    channels, style = _find_slots(columns.values)
    if not channels:
        return source, columns
    slots = next(iter(channels.values()))
    flags = _flags_beside(slots, columns.labels, order)
    labels = [name for name in columns.labels if name not in flags]
    kept = columns.time.day + labels
    clock, *values = unique_names([*kept, "time of day", *channels])[len(kept) :]
    stacked = dict(zip(values, map(list, channels.values()), strict=True))
    used = {*flags, *(name for names in stacked.values() for name in names)}
    units = {value: _shared_unit(names, source) for value, names in stacked.items()}
    if flags:
        stacked[flags[0]] = flags
    # Room for the 25th hour, or a 24th on the short day, is no gap.
    times = list(slots.values())
    is_spare = np.array([style == "period" or times.count(time) > 1 for time in times])

    def chunks() -> Iterator[Chunk]:
        for chunk in source.chunks():
            days = len(chunk[kept[0]])
            day, slot = np.divmod(np.arange(days * len(slots)), len(slots))
            long = {name: chunk[name].take(day) for name in kept} | {clock: pa.array(times).take(slot)}
            long |= {name: _joined(chunk, names).take(slot * days + day) for name, names in stacked.items()}
            filled = [is_filled(long[name]) for name in values]
            keep = pa.array(np.any(filled, axis=0) | ~is_spare[slot])
            yield {name: column.filter(keep) for name, column in long.items()}

    log.note(f"Each row is a day, with {len(slots)} columns for the times of day.")
    others = [name for name in columns.values if name not in used and not name.startswith("column_")]
    log.left_out |= dict.fromkeys(others, "no time of day")
    known = {value: unit for value, unit in units.items() if unit}
    long = replace(source, chunks=chunks, rows=source.rows * len(slots), units=known)
    return long, ColumnRoles(TimeColumns(columns.time.day, [clock], style), values, labels + flags[:1])


def _find_slots(names: list[str]) -> tuple[dict[str, Slots], Style]:
    """Return each channel's columns, if they stand for the times of a day, and how they spell those."""
    if channels := _by_clock(names):
        return channels, "stamp"
    numbered = {name: _NUMBERED.fullmatch(words(_UNIT.sub("", name))) for name in names}
    numbers = {name: found["number"] for name, found in numbered.items() if found}
    if fills_a_day(len(numbers)):
        return {"value": numbers}, "period"
    if len(names) >= 24 and all(name.startswith("column_") for name in names):
        raise InputError(
            f"Each row has a date and {len(names)} columns of numbers, and no header says what they are: "
            "add one, with names such as 00:00, 00:30 for times of day."
        )
    return {}, "date"


def _by_clock(names: list[str]) -> dict[str, Slots]:
    """Group columns such as "07:30", "7-8" or "Import 0730" by channel, if all have the same times."""
    channels: dict[str, Slots] = {}
    known = set(names)
    for name in names:
        stem = re.sub(r"_\d+$", "", name)  # The repeated hour's name comes twice, so it had a number added.
        if found := _NAMED_CLOCK.fullmatch(_UNIT.sub("", stem if stem in known else name)):
            channel, clock = found["channel"] or "value", found["clock"]
            if style_of(clock) == "clock" or re.fullmatch(HOUR_RANGE, clock):
                channels.setdefault(channel, {})[name] = clock
            elif _DIGITS_OF_CLOCK.fullmatch(clock):
                channels.setdefault(channel, {})[name] = f"{clock[:2]}:{clock[2:]}"
    # Flats may be called 1-1 or 0100 too, but they do not run through a day.
    channels = {
        channel: slots
        for channel, slots in channels.items()
        if (len(slots) >= MANY_HOURS and all(":" in name for name in slots)) or _run_through_day(slots)
    }
    for slots in channels.values():
        last = list(slots)[-1]
        if re.fullmatch(r"(?i)0?0:00(:00)?|12:00(:00)? ?am", slots[last]):
            slots[last] = "24:00"
    return channels if len({tuple(slots.values()) for slots in channels.values()}) == 1 else {}


def _run_through_day(slots: Slots) -> bool:
    hours = {re.split(r"\D", clock)[0] for clock in slots.values()}
    return fills_a_day(len(slots)) and len(hours) >= MANY_HOURS


def _flags_beside(slots: Slots, labels: list[str], order: list[str]) -> list[str]:
    """Return the column after each time of day, if those hold a flag for each reading."""
    following = dict(pairwise(order))
    beside = [following[name] for name in slots if name in following and following[name] not in slots]
    return beside if len(beside) == len(slots) and {*beside} & {*labels} else []


def _shared_unit(names: list[str], source: Source) -> str:
    units = {unit_in(name) or source.units.get(name, "") for name in names}
    return units.pop() if len(units) == 1 else ""


def _joined(chunk: Chunk, names: list[str]) -> pa.Array:
    """Return the columns one below the other."""
    cells = [chunk[name] for name in names]
    if len({column.type for column in cells}) > 1:
        cells = [column.cast(pa.string()) for column in cells]
    return pa.concat_arrays(cells)
