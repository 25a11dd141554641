"""Read a table's time columns as stamps."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float, Int

from npil_jax.errors import InputError
from npil_jax.io.formats.source import Chunk
from npil_jax.io.layout.checks import COUNTS, DATE_ORDERS
from npil_jax.io.layout.value import Column
from npil_jax.io.numbers import plain_forms
from npil_jax.io.options import listing
from npil_jax.io.time.patterns import Spelling
from npil_jax.io.time.stamps import (
    DAY_US,
    HOUR_US,
    NO_TIME,
    SECOND_US,
    UNTIL,
    Stamps,
    from_numbers,
    from_text,
    on_days,
    style_of,
)

# "7-8" or "07.00-07.15".
HOUR_RANGE = "([0-2]?\\d(?:\\.\\d\\d)?) ?[-\u2013] ?[0-2]?\\d(?:\\.\\d\\d)? ?h?"
# The length of what a lone column of each role counts from midnight. A period's is the layout's step.
COUNTED = {"period": 0, "hour": HOUR_US, "minute": 60 * SECOND_US, "second": SECOND_US}
# A date may be written as its midnight, in any zone.
_AS_MIDNIGHT = r"[ T]00:00(:00(\.0+)?)?(Z|[-+]\d\d:?\d\d)?$"
# The end in a cell such as "2024-03-01 00:00 to 2024-03-01 00:15".
_RANGE = rf":\d\d(?:.*{UNTIL}|[^-/]*[-/])(?P<end>.*\d:\d\d.*)$"
# An interval such as "07:00-08:00", a time with its offset from UTC, or a clock such as "07-15".
_HYPHENED = r"((?:^|[ T])(\d\d?)(?:[:.](\d\d))?(?::00)?)-(\d\d?)(?:[:.](\d\d))?(?::00)?(?: ?[a-zA-Z]+)?$"


class TimeColumns(NamedTuple):
    """The columns that together give one time of each row."""

    day: list[str]  # Whole stamps, dates, or year, month and day.
    clock: list[str]  # Nothing, a time (and AM or PM), hour, minute and second, or a count.
    counts: str = ""  # The role of a lone column that counts from midnight.

    @property
    def names(self) -> list[str]:
        """All of these columns, the day's first."""
        return self.day + self.clock


def time_columns(columns: Mapping[str, Column]) -> tuple[TimeColumns, TimeColumns | None]:
    """Return the columns that give each row's stamp, and those of its end if it has a start too."""

    def having(*roles: str) -> list[str]:
        return [name for role in roles for name, column in columns.items() if column.role == role]

    for role in ("date", "end", "end date", "year", "month", "day", *COUNTED):
        if len(having(role)) > 1:
            raise InputError(f"The layout's columns give the role {role!r} to {listing(having(role))}.")
    day, clock = having("date") or having("year", "month", "day"), having("time") or having(*COUNTED)
    day, clock = (day, clock) if day or not having("time") else (clock[:1], clock[1:])
    start = TimeColumns(day, clock, columns[clock[0]].role if len(clock) == 1 and not having("time") else "")
    end = TimeColumns(having("end") or having("end date") or day, having("end time"))
    if not end.day:
        raise InputError("The layout's columns lack a date: give one the role 'time', 'date' or 'end'.")
    if not day or (end.clock and not clock):
        return end, None
    return start, None if end.names == day else end


class TimeParser(NamedTuple):
    """Turns chunks into stamps."""

    time: TimeColumns
    spelling: Spelling

    def read(self, chunk: Chunk) -> Stamps:
        """Return each row's stamp."""
        if not self.time.counts:
            return self.read_uncounted(chunk)
        days, count = self.read_uncounted(chunk).ticks, as_counts(chunk[self.time.clock[0]])
        steps = np.nan_to_num(count - self.spelling.first_number)
        since = np.rint(steps * self.spelling.step).astype(np.int64)
        return Stamps(np.where((days == NO_TIME) | np.isnan(count) | (since < 0), NO_TIME, days + since))

    def read_uncounted(self, chunk: Chunk) -> Stamps:
        """Return each row's stamp, or with a count of intervals, its midnight."""
        cells, format = chunk[self.time.day[0]], self.spelling.format
        if pa.types.is_timestamp(cells.type) and not self.time.clock:
            micros = cells.cast(pa.timestamp("us", cells.type.tz), safe=False).cast(pa.int64())
            return Stamps(pc.fill_null(micros, NO_TIME).to_numpy())
        if format in DATE_ORDERS:
            return from_text(self.text(chunk), DATE_ORDERS[str(format)])
        has_clock = self.spelling.has_clock and not self.time.counts
        if format in COUNTS:
            stamps = from_numbers(cells, str(format))
        else:
            stamps = self.spelling.by_patterns(
                _joined(chunk, self.time.names if has_clock else self.time.day, " ")
            )
        is_whole = has_clock or self.time.counts or not self.time.clock
        return stamps if is_whole else on_days(stamps.ticks, self._clock(chunk))

    def lengths(
        self, chunk: Chunk, starts: Stamps, end: TimeColumns | None
    ) -> Int[np.ndarray, " row"] | None:
        """Return the microseconds from each row's start to its `end`, or 0; None if the table has no ends."""
        ends, first = None, chunk[self.time.day[0]][:50].cast(pa.string()).drop_null().to_pylist()[:1]
        within = re.search(_RANGE, "".join(first).replace("\xa0", " ")) if not self.time.clock else None
        with suppress(InputError):  # Whatever that column holds, it is no end.
            if within and style_of(within["end"]) == "stamp" and self.spelling.format in DATE_ORDERS:
                text = pc.struct_field(pc.extract_regex(plain_forms(self.text(chunk)), _RANGE), "end")
                ends = from_text(pc.fill_null(text, ""), DATE_ORDERS[str(self.spelling.format)])
            elif end:
                ends = self._replace(time=end).read(chunk)
        if ends is None:
            return None
        lengths = np.where((ends.ticks == NO_TIME) | (starts.ticks == NO_TIME), 0, ends.ticks - starts.ticks)
        if ends.offsets is not None and starts.offsets is not None:
            lengths -= (np.nan_to_num(ends.offsets - starts.offsets) * 3600).astype(np.int64) * SECOND_US
        if end and end.day == self.time.day:
            # An end without its own date passes midnight. Only the change in autumn goes back by less.
            whole_day = (starts.ticks == ends.ticks) & (starts.ticks % DAY_US == 0)
            lengths += DAY_US * ((lengths < -HOUR_US) | whole_day)
        return lengths

    def text(self, chunk: Chunk) -> pa.Array:
        """Return each row's stamp as one piece of text; with a count of intervals, only its date."""
        if len(self.time.names) == 1:
            cells = chunk[self.time.day[0]].cast(pa.string())
            return pc.replace_substring_regex(cells, _HYPHENED, r"\1") if _are_ranges(cells) else cells
        day = pc.replace_substring_regex(_joined(chunk, self.time.day, "-"), _AS_MIDNIGHT, "")
        is_whole = self.time.counts or not self.time.clock
        return day if is_whole else pc.binary_join_element_wise(day, self._clock(chunk), " ")

    def _clock(self, chunk: Chunk) -> pa.Array:
        """Return each row's time of day as `from_text` reads it. A blank is no midnight."""
        first, *rest = (_joined(chunk, [name], "") for name in self.time.clock)
        top = first[:200].drop_null().to_pylist()
        if 2 * sum(bool(re.fullmatch(r"\d\d?-\d\d(-\d\d)?", cell)) for cell in top) > len(top):
            first = first if _are_ranges(first) else pc.replace_substring(first, "-", ":")
        if rest:
            clock = pc.binary_join_element_wise(*(pc.utf8_lpad(part, 2, "0") for part in (first, *rest)), ":")
            clock = pc.replace_substring_regex(clock, r"(?i):([ap]m)$", r" \1")
        else:
            clock = pc.if_else(pc.utf8_is_digit(first), pc.utf8_lpad(first, 4, "0"), first)
            clock = pc.replace_substring_regex(
                clock, rf"^{HOUR_RANGE}$|^([\d:h]+) ?[-/] ?\d+[:h]\d\d.*$", r"\1\2"
            )
        return pc.if_else(pc.equal(first, ""), "?", clock)


def as_counts(cells: pa.Array) -> Float[np.ndarray, " row"]:
    """Return each cell's number, or NaN."""
    text = pc.replace_substring(pc.utf8_trim_whitespace(cells.cast(pa.string())), ",", ".")
    text = pc.replace_substring(text, ":00", "")  # Some number a day's hours as 01:00 to 25:00.
    digits = pc.if_else(pc.match_substring_regex(text, r"^\d{1,5}(\.\d+)?$"), text, None)
    return digits.cast(pa.float64()).to_numpy(zero_copy_only=False)


def _joined(chunk: Chunk, names: Sequence[str], mark: str) -> pa.Array:
    cells = [pc.utf8_trim_whitespace(chunk[name].cast(pa.string())) for name in names]
    return cells[0] if len(cells) == 1 else pc.binary_join_element_wise(*cells, mark)


def _are_ranges(cells: pa.Array) -> bool:
    """Whether what follows the hyphen in "00:00-01:00" moves on with the clock, as no offset does."""
    top = cells[:5000].drop_null().unique()[:50].to_pylist()
    found = [map(int, match.groups("0")[1:]) for cell in top if (match := re.search(_HYPHENED, cell))]
    minutes = {
        (60 * hour + minute, 60 * end_hour + end_minute) for hour, minute, end_hour, end_minute in found
    }
    lengths = Counter((end - start) % (24 * 60) for start, end in minutes)
    return len(minutes) > 1 and 2 * max(lengths.values()) > len(minutes)
