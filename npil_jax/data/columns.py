"""Decide what each column of a table is for: time, readings, a label, or nothing."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from npil_jax.data.numbers import is_number
from npil_jax.data.options import Log, Options, flag, listing, matching, select
from npil_jax.data.source import Chunk
from npil_jax.data.stamps import Style, style_of
from npil_jax.errors import InputError

_TIME = re.compile(
    r"time|date|stamp|epoch|unix|zeit|datum|tijd|fecha|\b(ts|t|dt|utc|start|from|created|updated)\b"
)
_END = re.compile(r"\b(end|until|to|stop|bis|tot|fin|ende|eind)\b")
_HOUR = re.compile(r"hours?|hr|he|hour (end|beginn|start)ing|stunde|uur|heure|hora|ora")
_CALENDAR = re.compile(r"year|month|day|hour|minute|second|week|weekday|day of (week|year)")
_IDENTIFIER = re.compile(
    r"(.* )?(id|ean|mpan|mprn|nmi|serial|number|no|nr|code|status|quality|flag)|meter|#|row|unnamed.*"
)


class Columns(NamedTuple):
    time: list[str]  # One column, or a date and a clock, or year, month, day and so on.
    style: Style
    values: list[str]
    labels: list[str]  # Text or identifiers, which may tell the sensors of a long table apart.


def words(name: str) -> str:
    """Return a name as lower-case words, however it joined them."""
    return re.sub(r"[\W_]+", " ", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name)).strip().lower() or name


def find_columns(chunk: Chunk, options: Options, markers: Sequence[str], log: Log) -> Columns:
    """Give each column its role, judging by the table's first chunk."""
    samples = {name: _sample(cells, markers) for name, cells in chunk.items()}
    styles = {name: _style(name, samples[name], at, options) for at, name in enumerate(chunk)}
    time, style = _find_time(samples, {name: style for name, style in styles.items() if style}, options)
    values, labels = [], []
    for name, sample in samples.items():
        numeric = 2 * sum(map(is_number, sample)) >= len(sample)
        asked_for = any(matching(wanted, [name]) and "*" not in wanted for wanted in options.channels or ())
        if name in time:
            continue
        if numeric and asked_for:
            values.append(name)
        elif styles[name] or _CALENDAR.fullmatch(words(name)):
            log.left_out[name] = "another time"
        elif numeric and not _is_identifier(name, sample, is_first=name == next(iter(chunk))):
            values.append(name)
        elif pc.count_distinct(chunk[name]).as_py() <= max(50, len(chunk[name]) // 3):
            labels.append(name)
        else:
            log.left_out[name] = "an identifier" if numeric else "text"
    if not values:
        raise InputError(f"No column holds numeric readings; the columns are {listing(chunk)}.")
    return Columns(time, style, values, labels)


def _sample(cells: pa.Array, markers: Sequence[str]) -> list[str]:
    """Return up to 200 of the cells that are not missing, from all over the chunk, as text."""
    if pa.types.is_string(cells.type):
        distinct = cells.unique() if len(cells[:2000].unique()) < 500 else cells[:20_000]
        absent = pc.is_in(pc.utf8_lower(pc.utf8_trim_whitespace(distinct)), pa.array(markers))
        cells = cells.filter(pc.invert(pc.is_in(cells, distinct.filter(absent))))
    cells = cells.drop_null()
    cells = cells.take(np.linspace(0, len(cells) - 1, min(len(cells), 200), dtype=np.int64))
    if pa.types.is_timestamp(cells.type):
        cells = cells.cast(pa.timestamp(cells.type.unit))
    return [
        cell for cell in map(str.strip, cells.cast(pa.string()).to_pylist()) if cell.lower() not in markers
    ]


def _style(name: str, sample: list[str], position: int, options: Options) -> Style | None:
    found = Counter(map(style_of, sample))
    if found["stamp"]:  # Spreadsheets drop the clock at midnight.
        found["stamp"] += found.pop("date", 0)
    style = found.most_common(1)[0][0] if found else None
    named = bool(_TIME.search(words(name)) or matching(options.time_column or "", [name]))
    # A register can reach the size of a date, so a bare number needs its name or place to vouch for it.
    if all(cell.replace(".", "").replace(",", "").isdigit() for cell in sample[:-1]) or style in (
        "unix",
        "serial",
    ):
        unnamed = position <= 1 and name.startswith("column_")
        return (
            style
            if named or (style != "serial" and (position == 0 or unnamed) and len(set(sample)) > 1)
            else None
        )
    return style


def _find_time(
    samples: dict[str, list[str]], styles: dict[str, Style], options: Options
) -> tuple[list[str], Style]:
    names = list(samples)
    dated = [name for name, style in styles.items() if style != "clock"]
    if options.time_column:
        chosen = select([options.time_column], names, "column")[0]
        if chosen not in styles:
            raise InputError(
                f"The column {chosen!r} holds no times that can be read: {listing(samples[chosen][:2])}."
            )
        if chosen in dated:
            dated = [chosen]
        else:
            styles = {name: style for name, style in styles.items() if style != "clock" or name == chosen}
    clocks = [name for name, style in styles.items() if style == "clock"]
    clocks += [name for name in names if _HOUR.fullmatch(words(name)) and name not in styles]
    clocks += [
        name
        for name in names
        if _TIME.search(words(name)) and samples[name] and name not in styles
        if all(
            re.fullmatch(r"[0-2]?\d\.[0-5]\d(\.[0-5]\d)?|[0-2]\d[0-5]\d([0-5]\d)?", cell)
            for cell in samples[name]
        )
    ]
    candidates = []
    for name in dated:
        midnights = all(re.search(r"[ T]00:00(:00(\.0+)?)?$", cell) for cell in samples[name])
        time = [name]
        if clocks and (styles[name] == "date" or midnights):
            time.append(min(clocks, key=lambda clock: abs(names.index(clock) - names.index(name) - 0.6)))
        coarse = styles[name] == "date" and len(time) == 1
        constant = all(len(set(samples[part])) == 1 for part in time)
        absolute = styles[name] == "unix" or "utc" in words(name)
        rank = (constant, coarse, bool(_END.search(words(name))), not absolute, len(time))
        candidates.append((rank, names.index(name), time))
    if candidates:
        time = min(candidates)[2]
        return time, styles[time[0]] if len(time) == 1 else "stamp"
    by_word = {words(name): name for name in names}
    fields = [
        by_word[word] for word in ("year", "month", "day", "hour", "minute", "second") if word in by_word
    ]
    if {"year", "month", "day"} <= by_word.keys():
        return fields, "stamp"
    raise InputError(
        f"No column holds dates and times; the columns are {listing(names)}. "
        f"If one does, name it with {flag('time_column')}."
    )


def _is_identifier(name: str, sample: list[str], *, is_first: bool) -> bool:
    if not sample or not all(re.fullmatch(r'(=?")?\d+"?', cell) for cell in sample):
        return False
    row_numbers = is_first and name.startswith(("column_", "index")) and len(set(sample)) == len(sample)
    sensors = words(name) in ("sensor", "channel", "device", "house", "household", "phase")
    if words(name) == "meter" and len(set(sample)) > len(sample) // 2:
        return False
    return bool(_IDENTIFIER.fullmatch(words(name))) or row_numbers or sensors or min(map(len, sample)) >= 13
