"""Decide what each column of a table is for: time, readings, a label, or nothing."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from npil_jax.errors import InputError
from npil_jax.io.formats.source import Chunk
from npil_jax.io.numbers import is_number
from npil_jax.io.options import Log, Options, listing, matching
from npil_jax.io.table.cells import count_distinct, mostly, sample, words
from npil_jax.io.table.time_columns import TimeColumns, find_styles, find_time

_CALENDAR = re.compile(
    r"year|month|day|hour|minute|second|week|weekday|day of (week|year)|(utc |time ?zone |tz )offset|"
    r"(duration|interval|interval length)( \(?(s|seconds|min|minutes))?"
)
_IDENTIFIER = re.compile(
    r"(.* )?(id|ean|mpan|mprn|nmi|postcode)( code)?|(.* )?(serial|meter|account) (number|no|nr)|"
    r"(data|meter|sensor|device|house|site|customer)id"
)
_STATE = re.compile(r"(.* )?(serial|number|no|nr|code|status|quality|flag)|table")
# Such a column names a sensor if it never changes, and holds what the sensor measured otherwise.
_SENSOR = re.compile(r"meter|sensor|channel|device|house|household|building|site|customer|account|phase")
_ROW_NUMBER = re.compile(r"column 1|index|#|row|n[or]|unnamed.*")


class Columns(NamedTuple):
    time: TimeColumns
    values: list[str]
    labels: list[str]  # Text or identifiers, which may tell the sensors of a long table apart.


def find_columns(chunk: Chunk, options: Options, markers: Sequence[str], log: Log) -> Columns:
    """Give each column its role, judging by the table's first chunk."""
    samples = {name: sample(cells, markers) for name, cells in chunk.items()}
    styles = find_styles(samples, options)
    time = find_time(chunk, samples, styles, options)
    values, labels, derived = [], [], _from_recovery(samples, log)
    for name, cells in samples.items():
        if name in time.names:
            continue
        numeric = _is_numeric(cells)
        if name in derived:
            log.left_out[name] = "from an earlier recovery"
        elif numeric and any(
            matching(wanted, [name]) for wanted in options.channels or () if "*" not in wanted
        ):
            values.append(name)
        elif name in styles or _CALENDAR.fullmatch(words(name)):
            log.left_out[name] = "another time"
        elif numeric and not _is_identifier(name, cells):
            values.append(name)
        elif count_distinct([chunk[name]]) <= max(50, len(chunk[name]) // 3):
            labels.append(name)
        else:
            log.left_out[name] = "an identifier" if numeric else "text"
    if not values:
        raise InputError(f"No column holds numeric readings; the columns are {listing(chunk)}.")
    if len(values) > 1 and (key := _numbered_sensors(chunk, time.names + labels, values)):
        values.remove(key)
        labels.append(key)
    return Columns(time, values, labels)


def _from_recovery(samples: dict[str, list[str]], log: Log) -> set[str]:
    """Return the flags and intervals that `npil recover` writes beside each channel."""
    flagged = [
        name
        for name in samples
        if {cell.lower() for cell in samples.get(f"{name}_estimated") or ["none"]} <= {"true", "false"}
    ]
    if flagged:
        log.warn(f"{listing(flagged)} went through a recovery before; any estimates now count as readings.")
    return {f"{name}_{suffix}" for name in flagged for suffix in ("estimated", "lower", "upper")}


def _is_numeric(cells: list[str]) -> bool:
    """Whether most cells are numbers, or most different ones: a meter may be "offline" for long."""
    return any(2 * sum(map(is_number, group)) >= len(group) for group in (cells, set(cells)))


def _is_identifier(name: str, cells: list[str]) -> bool:
    title, distinct = words(name), len(set(cells))
    if cells and _IDENTIFIER.fullmatch(title):
        return True
    if not mostly(r"""=?["']?\d+"?""", cells):
        return False
    if _ROW_NUMBER.fullmatch(title):
        return distinct == len(cells)
    if _STATE.fullmatch(title):
        return distinct <= 10
    return mostly(".{13,}", cells) or (distinct == 1 and bool(_SENSOR.fullmatch(title)))


def _numbered_sensors(chunk: Chunk, keys: list[str], values: list[str]) -> str | None:
    """Return a column of a few numbers without which most rows would repeat another's time and labels."""
    known = [chunk[name] for name in keys]
    rows, distinct = len(known[0]), count_distinct(known)
    for name in values if 10 <= distinct <= 0.7 * rows else ():
        few = count_distinct([chunk[name]]) <= 2 * rows / distinct
        if few and count_distinct([*known, chunk[name]]) > 0.98 * rows:
            return name
    return None
