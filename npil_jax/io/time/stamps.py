"""Time stamps in any spelling, as microseconds since 1970."""

import re
from collections.abc import Callable, Iterable, Mapping
from datetime import date
from functools import lru_cache
from typing import Literal, NamedTuple
from unicodedata import normalize

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float, Int

from npil_jax.errors import InputError
from npil_jax.io.numbers import plain_forms
from npil_jax.io.time.dates import DATE, is_swapped, needs_order, parse_date

Style = Literal["stamp", "date", "clock", "unix", "serial"]
NO_TIME = np.iinfo(np.int64).min
SECOND_US = 10**6
HOUR_US, DAY_US = 3600 * SECOND_US, 86400 * SECOND_US
# About 142 years either side of 1970, so that the span between any two times fits in nanoseconds.
FARTHEST_US = 45 * 10**14
# No zone lies further from UTC.
MOST_OFFSET_HOURS = 14

# Hours ahead of UTC. CST is absent, since it may be China's.
_OFFSETS = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "mez": 1, "cest": 2}
_OFFSETS |= {"mesz": 2, "eet": 2, "eest": 3, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13}
_OFFSETS |= {"edt": -4, "est": -5, "cdt": -5, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8}
# The years 1979 to 2099 as a spreadsheet counts days, and its number for the first day of 1970.
_SERIAL_DAYS, _SERIAL_1970 = (29_000, 73_000), 25_569
# The years 1979 to 2103 in Unix seconds.
_UNIX_SECONDS = (3e8, 4.2e9)
# Unix time below each of these is in seconds, milliseconds and microseconds, and beyond them in nanoseconds.
_UNIX_LIMITS = (1e11, 1e14, 1e17)
# A workbook may count its days from 1904, which is so many days later.
_LATER_1904 = 1462
# Before and after noon, where a language has words of its own for them.
_HALVES = {
    "오전": 0,
    "오후": 12,
    "上午": 0,
    "下午": 12,
    "午前": 0,
    "午後": 12,
    "πμ": 0,
    "μμ": 12,
    "a": 0,
    "p": 12,
}

MIDNIGHT = r"[ T]00:00(:00(\.0+)?)?$"
# The patterns are for lower-case text in `plain_forms`, in the syntax that Python and Arrow share.
_O_CLOCK = r"(?: ?(?:uhr|uur|hrs?|hs?|分|秒))?"
_AT = r"(?:at|um|om|à|às|alle|ore|a las|klo|kl|godz)\.? "
_CLOCK = (
    r"(?P<hour>\d{1,2})(?:[:.h時]?(?P<minute>\d\d)(?:[:.分]?(?P<second>\d\d)(?:[.,:](?P<fraction>\d{1,9}))?)?)?"
    rf"時? *(?P<half>[ap]\.? ?m\.?)?{_O_CLOCK}"
)
# "00:00 - 00:15" names an interval by its start; the spaces tell it from an offset.
UNTIL = "(?: +(?:-|to|bis|tot|till?|au?|à|do) +| *[~\u2013\u301c] *)"
_END = rf"{UNTIL}.*\d(?:[:.h]\d\d| ?[ap]m).*|[-/]{DATE}[t ].*|-\d[\d:]* ?[ap]m|/\d\d?:[\d:]+"
_ZONE = r" *(?P<zone>(?:utc|gmt)?[-+]\d{1,2}(?::?\d\d)?|[a-z]{1,5})"
_NAME_BEFORE_OFFSET = r"(:\d\d) ?[a-z]{3,4}([-+]\d\d:?\d\d)$"  # As in "12:00 cest+0200".
_ZONE_NAME = "|".join([r"(?:utc|gmt)[-+]\d\d?(?::?\d\d)?", r"\+\d\d:\d\d", *_OFFSETS, "cst"])
# A zone that does not follow the clock directly: after PM, after an interval's end, or in brackets.
_LATE_ZONE = rf"[\dm](?:[ (\[]+(?P<zone>{_ZONE_NAME})| ?[(\[](?P<behind>-\d\d:\d\d))(?:[ )\]]|$)"
_ESTIMATE = r" ?[(\[][Ee]st[)\]]"  # In brackets, only "EST" is a zone.
_REMARK = r" ?[\[(].*[\])]| [a-z]{3,4}"
_STAMP = rf"^(?P<date>{DATE})(?:(?:[t_, -]|{_AT})+{_CLOCK}(?:{_ZONE})??(?:{_END})?)?(?:{_REMARK})?$"
_CLOCK_ALONE = re.compile(
    rf"({_AT})?\d\d?[ab]?[:h時]\d\d(:\d\d([.,]\d+)?)?\s*([ap]\.? ?m\.?|z)?{_O_CLOCK}"
    rf"(( *[-+/] *|{UNTIL})[\d:h]+ ?([ap]m)?{_O_CLOCK})?( \(?({_ZONE_NAME})\)?)?|\d\d?時|"
    rf"\d\d? ?[ap]m(( *- *|{UNTIL})\d\d? ?[ap]m)?"
)
# Spellings to put in the usual order first: 20240301183000, "fri mar 1 18:30:00 2024" and "18:30 1/3/2024".
_REWRITES = {
    r"^((?:19[789]|20[0-2])\d(?:0[1-9]|1[0-2])[0-3]\d)([0-2]\d(?:[0-5]\d){0,2})$": r"\1 \2",
    r"^(?:[a-z]{3} )?([a-z]{3} +\d\d?) (\d\d:[\d:.]+(?: [-+a-z0-9]{3,5})?) (\d{4})$": r"\1 \3 \2",
    rf"^(\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?),? +({DATE})$": r"\2 \1",
    r"(日|\d) ?\([月火水木金土日]\) ?(\d)|(日)(\d)": r"\1\3 \2\4",
    _NAME_BEFORE_OFFSET: r"\1\2",
    r"^([0-3]\d[01]\d[0-3]\d)(\d{6})[sw]$": r"20\1 \2",  # A P1 telegram's, in summer or winter time.
}
# 02A:00 and 02B:00 are the two passes of the repeated hour, which the order of the rows tells apart too.
_LETTERED_HOUR = r"( 0?[123])[ab](:\d\d)"
_QUOTES = " \t'=\""  # A spreadsheet keeps ="01.03.2024" and '01.03.2024 as text.
_NUMERIC_DATE = r"^\d{1,4}[-/.]\d\d?[-/.]\d{1,4}$"
# .NET writes Unix time so. The offset only says where it was written.
_WRAPPED_UNIX = r"(?i)^\\?/date\((\d+)(?:[-+]\d{4})?\)\\?/$"
# With fewer rows, the fast path's own steps cost more than they save.
_MANY = 2000


class Stamps(NamedTuple):
    """Clock readings (NO_TIME where unreadable) and their hours ahead of UTC, if the text gives any."""

    ticks: Int[np.ndarray, " row"]
    offsets: Float[np.ndarray, " row"] | None = None

    @classmethod
    def from_utc(cls, utc: Int[np.ndarray, " row"], offsets: Float[np.ndarray, " row"]) -> "Stamps":
        """Return what clocks at these offsets read at these moments."""
        return cls(utc + _in_micros(offsets), offsets.astype(np.float32))

    def to_utc(self) -> Int[np.ndarray, " row"]:
        """Return the moments in UTC. A stamp without an offset stays as it is."""
        return self.ticks if self.offsets is None else self.ticks - _in_micros(self.offsets)

    def take(self, rows: np.ndarray | slice) -> "Stamps":
        """Return the stamps of some rows."""
        return Stamps(self.ticks[rows], None if self.offsets is None else self.offsets[rows])


def _in_micros(offsets: Float[np.ndarray, " row"]) -> Int[np.ndarray, " #row"]:
    """Return hours as microseconds, and NaN as 0. If all are equal, one stands for all, to spare memory."""
    offsets = offsets[:1] if (offsets == offsets[:1]).all() else offsets
    return np.rint(np.nan_to_num(offsets) * 60).astype(np.int64) * (HOUR_US // 60)


@lru_cache(4096)
def style_of(cell: str) -> Style | None:
    """Return the way in which one cell could be a time, if any."""
    cell = re.sub(_WRAPPED_UNIX, r"\1", normalize("NFKC", cell).lower().strip(_QUOTES))
    if not (3 <= len(cell) < 120 or cell.endswith("時")) or not re.search(r"\d", cell):
        return None
    is_number = re.fullmatch(r"\d+([.,]\d*)?(e\+?\d\d?)?", cell)
    if not is_number or (len(cell) >= 8 and cell.isdecimal() and cell.startswith(("19", "20"))):
        for pattern, usual in _REWRITES.items():
            cell = re.sub(pattern, usual, cell)
        if found := re.match(_STAMP, re.sub(_LETTERED_HOUR, r"\1\2", cell)):
            return "stamp" if found["hour"] else "date"
    if not is_number:
        return "clock" if _CLOCK_ALONE.fullmatch(cell) else None
    number = float(cell.replace(",", "."))
    if _SERIAL_DAYS[0] < number < _SERIAL_DAYS[1]:
        return "serial"
    is_unix = any(_UNIX_SECONDS[0] <= number / scale < _UNIX_SECONDS[1] for scale in (1, 1e3, 1e6, 1e9))
    return "unix" if is_unix else None


def from_numbers(cells: pa.Array, count: str) -> Stamps:
    """Read Unix time in seconds or any thousandth of them, or a spreadsheet's days, as `count` says."""
    try:
        numbers = cells.cast(pa.float64(), safe=False)
    except pa.ArrowInvalid:
        text = pc.replace_substring(pc.utf8_trim_whitespace(cells), ",", ".")
        text = pc.replace_substring_regex(text, _WRAPPED_UNIX, r"\1")
        numbers = pc.if_else(pc.match_substring_regex(text, r"^\d+\.?\d*([eE]\+?\d+)?$"), text, None)
    values = numbers.cast(pa.float64()).to_numpy(zero_copy_only=False)
    if count == "unix" and values.min() >= 0 and values.max() < _UNIX_LIMITS[0]:
        return Stamps(np.rint(values * SECOND_US).astype(np.int64))
    values = np.where(np.abs(values) < 1e19, values, np.nan)
    if count != "unix":
        micros = np.rint((values - _SERIAL_1970 + _LATER_1904 * count.endswith("1904")) * 86_400) * SECOND_US
    else:
        micros = np.rint(values * np.select([values < limit for limit in _UNIX_LIMITS], [1e6, 1e3, 1], 1e-3))
    # Absurd years are reported later, as long as sums of them cannot overflow.
    return Stamps(np.where(np.abs(micros) < 2e17, micros, NO_TIME).astype(np.int64))


def from_text(cells: pa.Array, order: str) -> Stamps:
    """Return the stamps in text. `order` is that of a date such as 03/04/2024, or "" if there is none."""
    return _from_iso(cells) or _by_day_and_clock(cells, order) or _parse_each(cells, order)


def from_parts(days: Float[np.ndarray, " row"], parts: Mapping[str, pa.Array]) -> Stamps:
    """Return the stamps of days since 1970 (NaN if unreadable) and the text of their clocks' parts."""
    blank = pa.repeat("", len(days))
    hour, minute, second = (integers(parts.get(name, blank)) for name in ("hour", "minute", "second"))
    micros = integers(pc.utf8_slice_codeunits(pc.utf8_rpad(parts.get("fraction", blank), 6, "0"), 0, 6))
    half = convert_each(
        parts.get("half", blank),
        lambda text: _HALVES.get(text, _HALVES.get(text[:1], 99 if text else np.nan)),
    )
    hour = np.where(np.isnan(half) | (hour > 12), hour, hour % 12 + np.nan_to_num(half)).astype(np.int64)
    valid = ~np.isnan(days) & (hour <= 24) & (minute < 60) & (second <= 60)
    seconds = np.nan_to_num(days).astype(np.int64) * 86_400 + hour * 3600 + minute * 60 + second
    zones = parts.get("zone", blank)
    central = central_time(zones.unique().to_pylist())
    offsets = convert_each(zones, lambda zone: central.get(zone, offset_of(zone))).astype(np.float32)
    ticks = np.where(valid, seconds * SECOND_US + micros, NO_TIME)
    return Stamps(ticks, None if np.isnan(offsets).all() else offsets)


def on_days(days: Int[np.ndarray, " row"], clocks: pa.Array) -> Stamps:
    """Return the stamps of midnights and the times of day after them. Each time is parsed once."""
    encoded = pc.fill_null(clocks, "?").dictionary_encode()
    first_day = pc.binary_join_element_wise("1970-01-01", encoded.dictionary, " ")
    ticks, offsets = (_from_iso(first_day) or _parse_each(first_day, "")).take(encoded.indices.to_numpy())
    return Stamps(np.where((days == NO_TIME) | (ticks == NO_TIME), NO_TIME, days + ticks), offsets)


def dates_in_doubt(cells: pa.Array) -> set[str]:
    """Return the dates in text whose order of day, month and year their spelling does not show."""
    if pc.all(pc.utf8_is_digit(pc.utf8_slice_codeunits(cells, 0, 4))).as_py():
        return set()
    found = _split(cells if len(cells) < _MANY else _first_of_each_day(cells))["date"]
    return set(filter(needs_order, found.unique().to_pylist()))


def _by_day_and_clock(cells: pa.Array, order: str) -> Stamps | None:
    """The fast path for a date, a space and a clock: dates repeat, and clocks repeat or are ISO's."""
    if len(cells) < _MANY or cells.null_count or not pc.all(pc.match_substring(cells, " ")).as_py():
        return None
    halves = pc.split_pattern(cells, " ", max_splits=1)
    dates = pc.list_element(halves, 0).dictionary_encode()
    if not pc.all(pc.match_substring_regex(dates.dictionary, _NUMERIC_DATE)).as_py():
        return None
    days = _parse_each(dates.dictionary, order).ticks[dates.indices.to_numpy()]
    return on_days(days, pc.list_element(halves, 1))


def _parse_each(cells: pa.Array, order: str) -> Stamps:
    def day_number(text: str) -> float:
        if needs_order(text) and (not order or is_swapped(text, order)):
            spelling = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}.get(order, "plain")
            raise InputError(f"The date {text!r} is not {spelling}, as the layout's time_format has it.")
        day = parse_date(text, order if needs_order(text) else "ymd")
        return (day - date(1970, 1, 1)).days if day else np.nan

    parts = _split(cells)
    return from_parts(convert_each(parts["date"], day_number), parts)


def _from_iso(cells: pa.Array) -> Stamps | None:
    """The fast path, for a chunk that is ISO 8601 throughout."""
    first = re.fullmatch(r"\d{4}-\d\d-\d\d[T ][\d:.]+(Z|[-+]\d\d:?\d\d|)", cells[0].as_py() or "")
    if not first or cells.null_count:
        return None
    try:
        if not first[1]:
            cells[:50].cast(pa.timestamp("us"))  # A cast that fails is slow, so a few cells go first.
            return Stamps(cells.cast(pa.timestamp("us")).cast(pa.int64()).to_numpy())
        cells[:50].cast(pa.timestamp("us", "UTC"))
        utc = cells.cast(pa.timestamp("us", "UTC")).cast(pa.int64()).to_numpy()
    except pa.ArrowInvalid:
        return None
    if pc.all(pc.ends_with(cells, first[1])).as_py():
        offsets = np.full(len(cells), offset_of(first[1].lower()))
    else:
        offsets = convert_each(
            pc.utf8_slice_codeunits(cells, -len(first[1])), lambda zone: offset_of(zone.lower())
        )
    if np.isnan(offsets).any():
        return None
    return Stamps.from_utc(utc, offsets)


def _first_of_each_day(cells: pa.Array) -> pa.Array:
    """Return the cells that differ from the one before in their first characters, where a date would be."""
    heads = pc.utf8_slice_codeunits(cells, 0, len("31.12.2024"))
    if not re.match(r"\s*\d{1,2}[-/.]", cells[0].as_py() or ""):
        return cells
    is_new = pc.fill_null(pc.not_equal(heads[1:], heads[:-1]), True)
    return pa.concat_arrays([cells[:1], cells[1:].filter(is_new)])


def _split(cells: pa.Array) -> dict[str, pa.Array]:
    if pc.any(pc.match_substring_regex(cells[:1000], _ESTIMATE)).as_py():
        cells = pc.replace_substring_regex(cells, _ESTIMATE, "")
    text = pc.utf8_lower(pc.utf8_trim(plain_forms(cells), _QUOTES))
    text = pc.replace_substring_regex(text, _LETTERED_HOUR, r"\1\2")
    for pattern, usual in _REWRITES.items():
        if pc.any(pc.match_substring_regex(text[:1000], pattern)).as_py():
            text = pc.replace_substring_regex(text, pattern, usual)
    found = pc.extract_regex(text, _STAMP)
    parts = {
        field.name: pc.fill_null(part, "") for field, part in zip(found.type, found.flatten(), strict=True)
    }
    return parts | {"zone": _with_late_zones(text, parts["zone"], pc.not_equal(parts["hour"], ""))}


def _with_late_zones(text: pa.Array, zones: pa.Array, has_clock: pa.Array) -> pa.Array:
    """Return each stamp's zone, wherever it stands. An "(EST)" in some rows only is no zone, but a flag."""
    first = text.filter(has_clock)[:1].to_pylist()
    if not first or not re.search(_LATE_ZONE, first[0]) or pc.any(pc.not_equal(zones, "")).as_py():
        return zones
    late = pc.binary_join_element_wise(*pc.extract_regex(text, _LATE_ZONE).flatten(), "")
    return zones if late.filter(has_clock).null_count else pc.fill_null(late, "")


def convert_each(text: pa.Array, convert: Callable[[str], float]) -> Float[np.ndarray, " row"]:
    """Convert each distinct text once."""
    encoded = text.dictionary_encode()
    return np.array([convert(value) for value in encoded.dictionary.to_pylist()], float)[
        encoded.indices.to_numpy()
    ]


def integers(digits: pa.Array) -> Int[np.ndarray, " row"]:
    """Return digits as numbers, and no digits as 0."""
    return pc.ascii_lpad(digits, 1, "0").cast(pa.int64()).to_numpy()


def offset_of(zone: str) -> float:
    """Return the hours ahead of UTC in lower-case text such as "+01:00" or "cet", or else NaN."""
    if (found := re.fullmatch(r"(?:utc|gmt)?([-+])(\d{1,2}):?(\d\d)?", zone)) and int(
        found[2]
    ) <= MOST_OFFSET_HOURS:
        return (int(found[2]) + int(found[3] or 0) / 60) * (-1 if found[1] == "-" else 1)
    return _OFFSETS.get(zone, np.nan)


def central_time(zones: Iterable[str]) -> dict[str, float]:
    """Return the offset of "cst" if a "cdt" among these zones shows that it is America's."""
    return {"cst": -6.0} if "cdt" in zones else {}
