"""NEM12, the interval format of Australia's National Electricity Market.

A 200 row opens a data stream, each 300 row below it holds one day, and 400 rows give the quality of that
day's intervals. The rules are those of AEMO's Meter Data File Format Specification.
"""

import csv
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import date, timedelta, timezone
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int8

from npil_jax.errors import InputError
from npil_jax.io.formats.source import Decoded
from npil_jax.io.log import Log
from npil_jax.io.numbers import MISSING
from npil_jax.io.readings import About, Quality, Readings

MARKET_TIME = timezone(timedelta(hours=10))  # In every state, all year.
_QUALITIES = {
    "A": Quality.MEASURED,
    "E": Quality.ESTIMATED,
    "F": Quality.ESTIMATED,
    "S": Quality.ESTIMATED,
    "N": Quality.INVALID,
}
_MINUTES_IN_A_DAY = 1440
_VARIABLE = -1  # The quality "V", until a 400 row says more.
_QUALITY_CELL = re.compile(r"(?i)[AEFSNV]\d{0,2}")
_UNIT = re.compile(r"(?i)([km]?)(wh?|varh?|vah?|v|a)")
SCALES = {"": 1.0, "k": 1e3, "M": 1e6}
# As the customer sees it. The market calls E "export", since it leaves the grid.
_DIRECTIONS = {"E": "import", "B": "export"}
# A header row, or else a stream's row above a day's. Spreadsheets change the separator and add quotes.
_START = re.compile(
    r"(?im)^ *(?:100([,;\t]) *NEM1[23]\b|200([,;\t]).*\2 *[a-z]+ *\2 *\d+\b.*\n\s*300\2 *\d{8} *\2)"
)


class Stream(NamedTuple):
    """A 200 row."""

    nmi: str
    suffix: str
    meter: str
    prefix: str  # Of the unit, such as "k".
    unit: str
    minutes: int


@dataclass
class Day:
    """A 300 row, with the qualities of its 400 rows."""

    stream: Stream
    date: date
    values: Float[np.ndarray, " interval"]
    quality: Int8[np.ndarray, " interval"]
    updated: str  # As YYYYMMDDhhmmss, or empty.
    lines: range  # Its place in the file, counted from 0, with its 400 and 500 rows.


def nem_separator(start: str) -> str | None:
    """Return the separator if a text with this `start` is NEM12 or NEM13, and otherwise None."""
    found = _START.search(re.sub(r"\r\n?", "\n", start).replace('"', ""))
    return (found[1] or found[2]) if found else None


def open_nem12(lines: Iterable[str], separator: str, log: Log) -> Decoded:
    """Return a channel for each NMI and suffix, with the latest revision of each day."""
    channels = by_channel(read_days(lines, separator, log))
    if not channels:
        raise InputError("The NEM12 file has no readings (300 rows).")
    readings = [_readings(name, rows, log) for name, rows in channels.items()]
    log.note("NEM12 is in market time (+10:00), and each reading is stamped with its interval's start.")
    return Decoded("NEM12", readings)


def by_channel(days: Iterable[Day]) -> dict[str, list[Day]]:
    """Return the days of each NMI and suffix, under the name of its channel."""
    streams: dict[tuple[str, str, str], list[Day]] = {}
    for day in days:
        streams.setdefault((day.stream.nmi, day.stream.suffix, day.stream.unit), []).append(day)
    with_nmi = len({nmi for nmi, _, _ in streams}) > 1
    return {_name(min(rows, key=lambda day: day.date).stream, with_nmi): rows for rows in streams.values()}


def cells_of(line: str, separator: str) -> list[str]:
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator))]


def read_days(lines: Iterable[str], separator: str, log: Log) -> list[Day]:
    """Return every 300 row, in the file's order."""
    days: list[Day] = []
    stream, day, is_open = None, None, False
    for number, line in enumerate(lines, 1):
        kind, *cells = cells_of(line, separator) or [""]
        try:
            if kind == "250" or (kind == "100" and "".join(cells[:1]).upper() == "NEM13"):
                raise InputError(
                    "It is NEM13, which holds a basic meter's readings, months apart: "
                    "ask for interval data (NEM12)."
                )
            if kind in ("100", "900"):
                is_open = kind == "100"
            elif kind == "200":
                stream, day = _stream(cells), None
            elif kind == "300" and stream:
                days.append(day := _day(stream, cells, range(number - 1, number)))
            elif kind in ("400", "500") and day:
                day.lines = range(day.lines.start, number)
                if kind == "400":
                    _mark(day, cells)
            elif kind in ("300", "400"):
                raise ValueError(f"this {kind} row has no {int(kind) - 100} row above it")
            elif stream and kind != "500" and sum(map(bool, cells)) > 1:
                raise ValueError(f"no row starts with {kind[:20]!r}")
            elif stream and kind not in ("", "500"):
                log.warn("Left out lines of text among the NEM12 rows.")
        except InputError:
            raise
        except ValueError as error:
            raise InputError(f"Line {number} is not valid NEM12 ({error}): fetch the file again.") from None
    if is_open:
        log.warn("The NEM12 file lacks its closing 900 row, so it may be cut short.")
    return days


def _stream(cells: list[str]) -> Stream:
    nmi, _, register, suffix, _, meter, unit, length, *_ = [*cells, *[""] * 8]
    if not length.isdecimal() or not int(length) or _MINUTES_IN_A_DAY % int(length):
        raise ValueError(f"{length[:20]!r} is no interval length in minutes")
    prefix = ""
    if known := _UNIT.fullmatch(unit):
        prefix = known[1].lower().replace("m", "M")
        unit = known[2].upper().replace("H", "h").replace("R", "r")
    return Stream(nmi, suffix or register, meter, prefix, unit, int(length))


def _day(stream: Stream, cells: list[str], lines: range) -> Day:
    count = _MINUTES_IN_A_DAY // stream.minutes
    text, *cells = cells or [""]
    if not re.fullmatch(r"(19|20)\d{6}", text):
        raise ValueError(f"{text[:20]!r} is no date")
    found = next((at for at, cell in enumerate(cells) if _QUALITY_CELL.fullmatch(cell)), None)
    if found is None and len(cells) > count and not cells[count] and not any(cells[count + 1 : count + 3]):
        found = count  # Some portals leave the quality empty.
    if found != count:
        has = "no quality after them" if found is None else found
        raise ValueError(f"a day of {stream.minutes}-minute intervals has {count} values, and this has {has}")
    values = np.array(
        [np.nan if cell.lower() in MISSING else float(cell.replace(",", ".")) for cell in cells[:count]]
    )
    flag, _, _, updated, *_ = [*cells[count:], "", "", ""]
    quality = np.full(count, _QUALITIES.get(flag[:1].upper() or "A", _VARIABLE), np.int8)
    updated = updated.ljust(14, "0") if re.fullmatch(r"\d{8,14}", updated) else ""
    values = np.where(np.isinf(values), np.nan, values)
    return Day(stream, date.fromisoformat(text), values, quality, updated, lines)


def _mark(day: Day, cells: list[str]) -> None:
    first, last, flag, *_ = [*cells, "", "", ""]
    if not (first.isdecimal() and last.isdecimal() and 1 <= int(first) <= int(last) <= len(day.values)):
        raise ValueError(f"the day has no intervals {first[:9]!r} to {last[:9]!r}")
    if flag[:1].upper() not in _QUALITIES:
        raise ValueError(f"{flag[:20]!r} is no quality")
    day.quality[int(first) - 1 : int(last)] = _QUALITIES[flag[0].upper()]


def _reconciled(earlier: Day, later: Day, log: Log) -> Day:
    """Return what holds of a day that comes twice: both meters' parts of it, or else the last revision."""
    if earlier.stream.meter != later.stream.meter:
        minutes = math.lcm(earlier.stream.minutes, later.stream.minutes)
        old, new = (_summed(day, later.stream._replace(minutes=minutes)) for day in (earlier, later))
        used = [(np.nan_to_num(day.values) != 0) & (day.quality != Quality.INVALID) for day in (old, new)]
        # A meter that is replaced stops counting in the interval in which its successor starts.
        is_exchange = (used[0] & used[1]).sum() <= 1
        if is_exchange and not np.array_equal(old.values, new.values, equal_nan=True):
            kept = used[0] | (new.quality == Quality.INVALID) | np.isnan(new.values)
            values = np.where(kept, old.values + np.where(used[1], new.values, 0), new.values)
            return replace(new, values=values, quality=np.where(kept, old.quality, new.quality), updated="")
        if not np.array_equal(old.values, new.values, equal_nan=True):
            log.warn(f"Two meters give {later.stream.suffix} on the same day: the later row is used.")
    log.note("Some days come more than once, and the latest revision of each is used.")
    return later_revision(earlier, later)


def _summed(day: Day, stream: Stream) -> Day:
    """Return a day in the unit and the intervals of a stream, each of which holds whole ones of its own."""
    parts, factor = stream.minutes // day.stream.minutes, SCALES[day.stream.prefix] / SCALES[stream.prefix]
    values, quality = day.values.reshape(-1, parts).sum(axis=1), day.quality.reshape(-1, parts).max(axis=1)
    return replace(day, stream=stream, values=factor * values, quality=quality)


def later_revision(earlier: Day, later: Day) -> Day:
    """Return which of two rows for one day holds. Without times of update, it is the later row."""
    return earlier if later.updated and earlier.updated > later.updated else later


def _name(stream: Stream, with_nmi: bool) -> str:
    unit = stream.prefix + stream.unit
    words = (stream.nmi if with_nmi else "", stream.suffix, _DIRECTIONS.get(stream.suffix[:1].upper(), ""))
    return " ".join(filter(None, (*words, f"({unit})" if unit else ""))) or "value"


def _readings(name: str, rows: list[Day], log: Log) -> Readings:
    by_date: dict[date, Day] = {}
    for day in rows:
        by_date[day.date] = _reconciled(by_date[day.date], day, log) if day.date in by_date else day
    days = sorted(by_date.values(), key=lambda day: day.date)
    first = days[0].stream
    unit = first.prefix + first.unit
    counts = [len(day.values) for day in days]
    lengths = np.repeat(np.array([day.stream.minutes for day in days], "m8[m]"), counts)
    midnights = np.repeat(np.array([day.date for day in days], "M8[us]"), counts)
    start = pd.DatetimeIndex(midnights + lengths * np.concatenate(list(map(np.arange, counts))))
    values = [day.values * (SCALES[day.stream.prefix] / SCALES[first.prefix]) for day in days]
    in_file = sum(np.nansum(day.values) * SCALES[day.stream.prefix] / SCALES[first.prefix] for day in rows)
    revised = round(in_file - sum(map(np.nansum, values)), 6) if len(rows) > len(days) else 0
    left_out = (("earlier revisions", revised),)
    quality = np.concatenate([day.quality for day in days])
    if (unstated := quality == _VARIABLE).any():
        log.warn("Some days are of variable quality, but no 400 row says where: they count as measured.")
        quality[unstated] = Quality.MEASURED
    return Readings(
        start.tz_localize(MARKET_TIME),
        {name: np.concatenate(values)},
        {
            name: About(
                unit,
                kind=("energy" if unit.endswith("h") else "level") if _UNIT.fullmatch(unit) else None,
                left_out=left_out,
            )
        },
        end=(start + lengths).tz_localize(MARKET_TIME),
        quality={name: quality},
    )
