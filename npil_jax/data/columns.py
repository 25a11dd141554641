"""Decide what each column of a table is for: time, readings, a label, or nothing."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from npil_jax.data.cells import count_distinct, mostly, sample, words
from npil_jax.data.numbers import is_number
from npil_jax.data.options import Log, Options, listing, matching
from npil_jax.data.source import Chunk
from npil_jax.data.time_columns import TimeColumns, find_styles, find_time
from npil_jax.errors import InputError

_CALENDAR = re.compile(
    r"year|month|day|hour|minute|second|week|weekday|day of (week|year)|(utc |time ?zone |tz )offset|"
    r"(duration|interval|interval length)( \(?(s|seconds|min|minutes))?"
)
_IDENTIFIER = re.compile(
    r"(.* )?(id|ean|mpan|mprn|nmi|serial|number|no|nr|code|postcode|status|quality|flag)|#|row|unnamed.*|"
    r"(data|meter|sensor|channel|device|house|household|building|site|customer|account|phase|table)(id)?"
)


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
    for position, (name, cells) in enumerate(samples.items()):
        if name in time.names:
            continue
        numeric = 2 * sum(map(is_number, cells)) >= len(cells)
        if name in derived:
            log.left_out[name] = "from an earlier recovery"
        elif numeric and any(
            matching(wanted, [name]) for wanted in options.channels or () if "*" not in wanted
        ):
            values.append(name)
        elif name in styles or _CALENDAR.fullmatch(words(name)):
            log.left_out[name] = "another time"
        elif numeric and not _is_identifier(name, cells, is_first=position == 0):
            values.append(name)
        elif count_distinct([chunk[name]]) <= max(50, len(chunk[name]) // 3):
            labels.append(name)
        else:
            log.left_out[name] = "an identifier" if numeric else "text"
    if not values:
        raise InputError(f"No column holds numeric readings; the columns are {listing(chunk)}.")
    if len(values) > 1 and (key := _numbered_sensors(chunk, time, labels, {n: samples[n] for n in values})):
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


def _is_identifier(name: str, cells: list[str], *, is_first: bool) -> bool:
    if not mostly(r"""=?["']?\d+"?""", cells):
        return False
    if is_first and name.startswith(("column_", "index")) and len(set(cells)) == len(cells):
        return True  # Row numbers.
    if (
        words(name) in ("meter", "house", "household", "building", "site")
        and len(set(cells)) > len(cells) // 2
    ):
        return False  # What the meter or the house drew.
    return bool(_IDENTIFIER.fullmatch(words(name))) or mostly(".{13,}", cells)


def _numbered_sensors(
    chunk: Chunk, time: TimeColumns, labels: list[str], samples: dict[str, list[str]]
) -> str | None:
    """Return a column of whole numbers without which most rows would repeat another's time and labels."""
    known = [chunk[name] for name in time.names + labels]
    rows = len(known[0])
    whole = [name for name, cells in samples.items() if mostly(r"\d+", cells)]
    if not whole or (distinct := count_distinct(known)) > 0.7 * rows or distinct < 10:
        return None
    for name in whole:
        few = count_distinct([chunk[name]]) <= 2 * rows / distinct
        if few and count_distinct([*known, chunk[name]]) > 0.98 * rows:
            return name
    return None
