"""Decide what each column of a table is for: time, readings, a label, or nothing."""

import re
from collections.abc import Container, Iterable, Sequence
from itertools import takewhile
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from npil_jax.errors import InputError
from npil_jax.io.formats.source import Chunk
from npil_jax.io.numbers import is_number
from npil_jax.io.options import Log, Options, listing, matching
from npil_jax.io.table.cells import count_distinct, mostly, sample
from npil_jax.io.table.quality import is_estimated_column, is_named_as_flag, recovery_columns
from npil_jax.io.table.time_columns import (
    TimeColumns,
    calendar_fields,
    find_styles,
    find_time,
    names_intervals,
)
from npil_jax.io.table.zone_column import holds_zones
from npil_jax.meters import lexicon
from npil_jax.meters.kinds import names_a_quantity
from npil_jax.meters.lexicon import words
from npil_jax.meters.units import unit_in

_CALENDAR_NUMBER = r"([0-3]?\d?\d|(19|20)\d\d(\d\d){0,2})(\.0+)?"
# Readings this large do not stay the same all through a table, unless they are a register's.
_SERIAL = r"""=?["']?(\d{6,}|0\d{3,}|\d[.,]\d+[eE]\+1\d)"?"""
# A column of codes or states has at most so many different cells.
_MOST_CODES = 10
# A column of labels may have so many different cells, or else each must come three times on average.
_MANY_LABELS = 50
# Fewer cells than this may be equal by chance.
_FEW_CELLS = 10
# The numbers of a meter and of the one that replaced it lie further apart than two readings of a register.
_SERIALS_APART = 1000
# The share of rows that differ, if most repeat another's time and if nearly all are told apart.
_REPEATING, _TOLD_APART = 0.7, 0.98


class NoReadingsError(InputError):
    """A table has times, but no column of numbers."""


class ColumnRoles(NamedTuple):
    """What a table's columns are for. Those that are left out have no role."""

    time: TimeColumns
    values: list[str]
    labels: list[str]  # Text or identifiers, which may tell the sensors of a long table apart.


def find_columns(
    chunk: Chunk, options: Options, markers: Sequence[str], with_unit: Container[str], log: Log
) -> ColumnRoles:
    """Give each column its role, judging by the table's first chunk. `with_unit` have a unit above."""
    samples = {name: sample(cells, markers) for name, cells in chunk.items()}
    styles = find_styles(samples, options)
    time = find_time(chunk, samples, styles, options)
    if time.style == "period" and not (
        names_intervals(time.clock[0]) or lexicon.TIME.search(words(time.clock[0]))
    ):
        log.warn(
            f"{time.clock[0]!r} counts through each day, so it is taken for the number of the interval. If "
            "it numbers meters, call the column 'meter'."
        )
    values, labels, derived = [], [], recovery_columns(samples)
    # On its own, "Tag" or "HR" may be anything.
    fields = calendar_fields(samples)
    calendar = fields.values() if len(fields) > 1 else ()
    coordinates = _coordinates(samples)
    leading = set(takewhile(lambda name: name not in time.names, samples))
    for name, cells in samples.items():
        if name in time.names:
            continue
        numeric = _is_numeric(cells)
        if name in derived:
            log.note("The error bars of an earlier recovery, in NAME_lower and NAME_upper, are left out.")
        elif is_estimated_column(name, samples):
            labels.append(name)
        elif numeric and _is_asked_for(name, options):
            values.append(name)
        elif holds_zones(name, cells):
            labels.append(name)
        elif name in styles or _tells_time(name, cells, name in calendar):
            if not (time.end and name in time.end.names):
                log.left_out[name] = "another time"
        elif lexicon.TALLY.fullmatch(words(name)) or (name in leading and _counts_rows(name, chunk[name])):
            log.left_out[name] = "a count, not a reading"
        elif _is_flag(name, cells):
            labels.append(name)
        elif not cells and _describes_rows(name):
            log.left_out[name] = "empty"
        elif numeric and name not in coordinates and not _is_identifier(name, cells, name in with_unit):
            values.append(name)
        elif count_distinct([chunk[name]]) <= max(_MANY_LABELS, len(chunk[name]) // 3):
            labels.append(name)
        else:
            log.left_out[name] = "an identifier" if numeric else "text"
    serials = [name for name in values if name not in with_unit and _is_serial(name, samples[name], options)]
    if any(samples[name] for name in values if name not in serials):
        values, labels = [name for name in values if name not in serials], labels + serials
    if not values:
        raise NoReadingsError(f"No column holds numeric readings; the columns are {listing(chunk)}.")
    if len(values) > 1 and (key := _numbered_sensors(chunk, time.names + labels, values)):
        values.remove(key)
        labels.append(key)
    return ColumnRoles(time, values, labels)


def _is_asked_for(name: str, options: Options) -> bool:
    """Whether the user named this very column as a channel, and not by a pattern."""
    return any(matching(wanted, [name]) for wanted in options.channels or () if "*" not in wanted)


def _coordinates(names: Iterable[str]) -> set[str]:
    """Return the columns of latitude and longitude. Without its partner, "lat" or "long" may be anything."""
    found = {name: match for name in names if (match := lexicon.COORDINATE.fullmatch(words(name)))}
    is_pair = all(any(match[axis] for match in found.values()) for axis in ("north", "east"))
    return {name for name, match in found.items() if is_pair or match["whole"]}


def _tells_time(name: str, cells: list[str], is_field: bool) -> bool:
    """Whether a column gives a part of the time. "Day" may also hold what was used by day, or today."""
    if (is_field or words(name) in ("day", "week", "month", "year")) and cells and _is_numeric(cells):
        return mostly(_CALENDAR_NUMBER, cells)
    return bool(lexicon.ABOUT_TIME.fullmatch(words(name)))


def _is_flag(name: str, cells: list[str]) -> bool:
    """Whether a column is named for flags or remarks, and holds text or a few codes."""
    if not (is_named_as_flag(name) or lexicon.REMARK.search(words(name))):
        return False
    if _is_numeric(cells) and unit_in(name) and not re.search("status|flag|qualit", words(name)):
        return False  # "Estimated kWh"
    are_codes = len(set(cells)) <= _MOST_CODES and all(re.fullmatch(r"-?\d+(\.0)?", cell) for cell in cells)
    return are_codes or not _is_numeric(cells)


def _counts_rows(name: str, cells: pa.Array) -> bool:
    """Whether a column numbers the rows, under a name in any language."""
    top = cells[:20].cast(pa.string()).to_pylist()
    counts = any(top == [str(first + row) for row in range(20)] for first in (0, 1))
    return counts and not names_a_quantity(name) and not lexicon.ROW_NUMBER.fullmatch(words(name))


def _describes_rows(name: str) -> bool:
    """Whether an empty column was meant for a time or a label, and is no dead channel."""
    is_time = lexicon.TIME.search(words(name)) and not names_a_quantity(name)
    return bool(is_time or re.fullmatch(r"tarie?ff?[ae]?|type?|typ[eo]", words(name)))


def _is_serial(name: str, cells: list[str], options: Options) -> bool:
    """Whether a column is a meter's or an account's number, in any language: long, whole and unchanging."""
    if (
        _is_asked_for(name, options)
        or names_a_quantity(name)
        or len(cells) < _FEW_CELLS
        or not mostly(_SERIAL, cells)
    ):
        return False
    numbers = sorted({int(re.sub(r"\D", "", cell)) for cell in cells if re.fullmatch(_SERIAL, cell)})
    return len(numbers) == 1 or (len(numbers) == 2 and numbers[1] - numbers[0] > _SERIALS_APART)


def _is_numeric(cells: list[str]) -> bool:
    """Whether most cells are numbers, or most different ones: a meter may be "offline" for long."""
    if all(map(is_number, cells[::10])):
        return True
    return any(2 * sum(map(is_number, group)) >= len(group) for group in (cells, set(cells)))


def _is_identifier(name: str, cells: list[str], has_unit: bool) -> bool:
    """Whether a column of numbers names a meter, a row, a tariff or a state, and measures nothing."""
    title, distinct = words(name), len(set(cells))
    if has_unit:
        return False
    if cells and lexicon.IDENTIFIER.fullmatch(title):
        return not (names_a_quantity(name) and distinct > _MOST_CODES)  # "Verbrauch Zählernummer"
    if not mostly(r"""=?["']?\d+"?""", cells):
        return False
    if lexicon.ROW_NUMBER.fullmatch(title) and distinct == len(cells):
        return True
    if lexicon.TARIFF.fullmatch(title):
        return mostly(r"0*\d", cells)
    if lexicon.CODE.fullmatch(title):
        return distinct <= _MOST_CODES
    # No reading has as many digits as a metering point's number.
    return mostly(".{13,}", cells) or (distinct == 1 and bool(lexicon.OWNER.fullmatch(title)))


def _numbered_sensors(chunk: Chunk, keys: list[str], values: list[str]) -> str | None:
    """Return a column of a few numbers without which most rows would repeat another's time and labels."""
    known = [chunk[name] for name in keys]
    if not pa.types.is_string(known[0].type) and pc.all(pc.less(known[0][:-1], known[0][1:])).as_py():
        return None
    rows, distinct = len(known[0]), count_distinct(known)
    if not _FEW_CELLS <= distinct <= _REPEATING * rows:
        return None
    for name in values:
        few = count_distinct([chunk[name]]) <= 2 * rows / distinct
        if few and count_distinct([*known, chunk[name]]) > _TOLD_APART * rows:
            return name
    return None
