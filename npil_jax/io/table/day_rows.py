"""Tables with one row for each day and one column for each time of day."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from npil_jax.errors import InputError
from npil_jax.io.formats.layout import unique_names
from npil_jax.io.formats.source import Chunk, Source
from npil_jax.io.options import Log
from npil_jax.io.table.columns import Columns
from npil_jax.io.table.time_columns import TimeColumns
from npil_jax.io.time.numbered_intervals import PER_DAY
from npil_jax.io.time.stamps import Style, style_of
from npil_jax.io.vocabulary import words
from npil_jax.meters.units import unit_in

_NUMBERED = re.compile(r"(?:h|he|hh|hr|hour|hora|ora|p|q|sp|period|interval|k?wh)? ?(\d{1,3})h?")


def unfold_days(source: Source, columns: Columns, log: Log) -> tuple[Source, Columns]:
    """Return such a table with one row for each reading, and any other table as it is."""
    if columns.time.style != "date":
        return source, columns
    slots, style = _slots(columns.values)
    if not slots:
        return source, columns
    kept = columns.time.day + columns.labels
    clock, value = unique_names([*kept, "time of day", "value"])[-2:]

    def chunks() -> Iterator[Chunk]:
        for chunk in source.chunks():
            days = len(chunk[kept[0]])
            day, slot = np.divmod(np.arange(days * len(slots)), len(slots))
            cells = [chunk[name] for name in slots]
            if len({column.type for column in cells}) > 1:
                cells = [column.cast(pa.string()) for column in cells]
            long = {name: chunk[name].take(day) for name in kept}
            long[clock] = pa.array(slots.values(), pa.string()).take(slot)
            long[value] = pa.concat_arrays(cells).take(slot * days + day)
            # Room for the 25th hour, or a 24th on the short day, is no gap.
            filled = pc.not_equal(long[value].cast(pa.string()), "")
            yield (
                {name: column.filter(filled) for name, column in long.items()} if style == "period" else long
            )

    log.note(f"Each row is a day, with {len(slots)} columns for the times of day.")
    log.left_out |= {name: "no time of day" for name in columns.values if name not in slots}
    time = TimeColumns(columns.time.day, [clock], style)
    units = {unit_in(name) or source.units.get(name, "") for name in slots}
    unit = {value: units.pop()} if len(units) == 1 else {}
    long = replace(source, chunks=chunks, rows=source.rows * len(slots), units=unit)
    return long, Columns(time, [value], columns.labels)


def _slots(names: list[str]) -> tuple[dict[str, str], Style]:
    """Return the time of day, or the interval's number, that each column stands for."""
    bare = {name: re.sub(r"(?i)\s*[(\[]?k?wh?[)\]]?$", "", name) for name in names}
    clocks = {name: text for name, text in bare.items() if style_of(text) == "clock"}
    if len(clocks) >= 12:
        last = list(clocks)[-1]
        if re.fullmatch(r"(?i)0?0:00(:00)?|12:00(:00)? ?am", clocks[last]):
            clocks[last] = "24:00"
        return clocks, "stamp"
    numbers = {name: found[1] for name, text in bare.items() if (found := _NUMBERED.fullmatch(words(text)))}
    if any(len(numbers) in (count, count + count // 24) for count in PER_DAY):
        return numbers, "period"
    if len(names) >= 24 and all(name.startswith("column_") for name in names):
        raise InputError(
            f"Each row has a date and {len(names)} columns of numbers, and no header says what they are: "
            "add one, with names such as 00:00, 00:30 for times of day."
        )
    return {}, "date"
