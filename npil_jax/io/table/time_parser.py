"""Read a table's time columns as stamps."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from datetime import UTC, tzinfo
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Int

from npil_jax.errors import InputError
from npil_jax.io.formats.source import Chunk
from npil_jax.io.numbers import MISSING, plain_forms
from npil_jax.io.options import Log, Options
from npil_jax.io.table.cells import mostly, sample
from npil_jax.io.table.time_columns import HOUR_RANGE, TimeColumns, are_hyphened_clocks
from npil_jax.io.time.numbered_intervals import Numbering, find_numbering, period_numbers
from npil_jax.io.time.stamps import (
    DAY_US,
    HOUR_US,
    MIDNIGHT,
    NO_TIME,
    SECOND_US,
    UNTIL,
    StampParser,
    Stamps,
    from_numbers,
    style_of,
)
from npil_jax.io.time.zone_names import place_named, says_utc, zone_in_name
from npil_jax.io.time.zones import parse_zone
from npil_jax.meters import lexicon
from npil_jax.meters.lexicon import words

# The end in a cell such as "2024-03-01 00:00 to 2024-03-01 00:15".
_RANGE = rf":\d\d(?:.*{UNTIL}|[^-/]*[-/])(?P<end>.*\d:\d\d.*)$"
# An interval such as "07:00-08:00", or a time with its offset from UTC.
_HYPHENED = r"([ T](\d\d?)(?:[:.](\d\d))?(?::00)?)-(\d\d?)(?:[:.](\d\d))?(?::00)?(?: ?[a-zA-Z]+)?$"
# What may be a zone at the end of a stamp, such as "JST" or "[Europe/Berlin]".
_ZONE_SUFFIX = re.compile(r"[\dM][ (\[]+([A-Z]{1,3}T|[A-Z][A-Za-z]+/[-+/\w]+)[)\]]?$")
# Midnight stands for 24:00 if this share of the midnights looks so, and of the steps is an hour or less.
_MOST = 0.8


class TimeParser:
    """Turns chunks into stamps. `scan` yields every chunk, for what a single one leaves in doubt.

    Attributes:
        is_absolute: Whether stamps without an offset are UTC, and not local time.
        asked: The zone that the user gave.
        stated: The zone that the name of a column of local times gives.
        suffix: What the first stamp ends in, if that may be a zone.
        zone: The zone to show the times in, if the user or the time column gives one.
    """

    def __init__(
        self, time: TimeColumns, first: Chunk, scan: Callable[[], Iterator[Chunk]], options: Options, log: Log
    ) -> None:
        self._time, self._scan, self._log = time, scan, log
        cells, title = first[time.day[0]], " ".join(time.names)
        stored = cells.type.tz if pa.types.is_timestamp(cells.type) and not time.clock else None
        self.is_absolute = bool(stored or says_utc(title) or time.style == "unix")
        self.asked = parse_zone(options.tz)
        self.stated = None if self.is_absolute else zone_in_name(title, self.asked, log)
        own = parse_zone(stored or UTC) if self.is_absolute else self.stated and self.stated.likely
        self.zone = self.asked or own

        is_text = pa.types.is_string(cells.type) and not time.clock
        top = cells[:50].drop_null().to_pylist() if is_text else []
        first_stamp = "".join(top[:1]).replace("\xa0", " ")
        suffix, end = _ZONE_SUFFIX.search(first_stamp), re.search(_RANGE, first_stamp)
        self.suffix = suffix[1] if suffix else ""
        self._has_ranges = bool(end and style_of(end["end"]) == "stamp")
        self._has_hyphened_ranges = _are_ranges(top)
        self._has_hyphened_clocks = any(
            are_hyphened_clocks(name, sample(first[name], MISSING))
            for name in time.clock[:1]
            if name in first
        )
        self._parser = StampParser(lambda: map(self._text, scan()), dayfirst=options.dayfirst, log=log)
        # What the ends would log, the starts have said already.
        self._end_parser = StampParser(lambda: map(self._text, scan()), dayfirst=options.dayfirst, log=Log())
        self._end = time.end and TimeParser(time.end, first, scan, options, Log())

    def lengths(self, chunk: Chunk, starts: Stamps) -> Int[np.ndarray, " row"] | None:
        """Return the microseconds from each row's start to its end, or 0; None if the table has no ends."""
        try:
            if self._has_ranges:
                text = pc.struct_field(pc.extract_regex(plain_forms(self._text(chunk)), _RANGE), "end")
                ends = self._end_parser.parse(pc.fill_null(text, ""))
            elif self._end:
                ends = self._end.read(chunk)
            else:
                return None
        except InputError:  # Whatever that column holds, it is no end.
            return None
        lengths = np.where((ends.ticks == NO_TIME) | (starts.ticks == NO_TIME), 0, ends.ticks - starts.ticks)
        if ends.offsets is not None and starts.offsets is not None:
            lengths -= (np.nan_to_num(ends.offsets - starts.offsets) * 3600).astype(np.int64) * SECOND_US
        if self._time.end and self._time.end.day == self._time.day:
            # An end without its own date passes midnight. Only the change in autumn goes back by less.
            whole_day = (starts.ticks == ends.ticks) & (starts.ticks % DAY_US == 0)
            lengths += DAY_US * ((lengths < -HOUR_US) | whole_day)
        return lengths

    def read(self, chunk: Chunk) -> Stamps:
        """Return each row's stamp."""
        cells = chunk[self._time.day[0]]
        if pa.types.is_timestamp(cells.type) and not self._time.clock:
            micros = cells.cast(pa.timestamp("us", cells.type.tz), safe=False).cast(pa.int64())
            return Stamps(pc.fill_null(micros, NO_TIME).to_numpy())
        if self._time.style in ("unix", "serial"):
            return from_numbers(cells, self._time.style)
        if self._time.style == "period":
            return self._numbering.stamps(*self._periods(chunk))
        return _with_closing_midnights(self._parser.parse(self._text(chunk)), self._log)

    def _periods(self, chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
        return self._parser.parse(self._text(chunk)).ticks, period_numbers(chunk[self._time.clock[0]])

    @cached_property
    def _numbering(self) -> Numbering:
        days, numbers = map(np.concatenate, zip(*map(self._periods, self._scan()), strict=True))
        hourly = bool(lexicon.HOUR.fullmatch(words(self._time.clock[0])))
        zone = (self.stated.seasonal or self.stated.likely) if self.stated else self._site() or self.zone
        return find_numbering(days, numbers, UTC if self.is_absolute else zone, self._log, hourly=hourly)

    def _site(self) -> tzinfo | None:
        """Return the zone that a column such as "Europe/Berlin" gives, if it is the same in every row."""
        for name, cells in next(self._scan()).items():
            if zone := place_named(label := str(cells[0].as_py())):
                is_same = all(chunk[name].unique().to_pylist() == [label] for chunk in self._scan())
                return zone if is_same else None
        return None

    def _text(self, chunk: Chunk) -> pa.Array:
        """Return each row's stamp as one piece of text; with numbered intervals, only its date."""
        if self._has_hyphened_ranges:
            return pc.replace_substring_regex(chunk[self._time.day[0]], _HYPHENED, r"\1")
        if len(self._time.names) == 1:
            return chunk[self._time.day[0]].cast(pa.string())
        days, clocks = (
            [pc.utf8_trim_whitespace(chunk[name].cast(pa.string())) for name in names]
            for names in (self._time.day, self._time.clock)
        )
        if mostly(r"\d{5}", days[0][:200].drop_null().to_pylist()):  # A spreadsheet's count of days.
            ticks = from_numbers(days[0], "serial").ticks
            days = [pa.array(ticks // SECOND_US, pa.timestamp("s"), mask=ticks == NO_TIME).cast(pa.string())]
        day = pc.replace_substring_regex(pc.binary_join_element_wise(*days, "-"), MIDNIGHT, "")
        blank = pc.equal(day, "")
        if 2 * blank.true_count > len(day):
            day = pc.fill_null_forward(pc.if_else(blank, None, day))  # Only a day's first row names it.
        if not clocks or self._time.style == "period":
            return day
        if self._has_hyphened_clocks:
            clocks[0] = pc.replace_substring(clocks[0], "-", ":")
        if len(clocks) > 1:
            clock = pc.binary_join_element_wise(*(pc.utf8_lpad(part, 2, "0") for part in clocks), ":")
            clock = pc.replace_substring_regex(clock, r"(?i):([ap]m)$", r" \1")
        else:
            clock = pc.if_else(pc.utf8_is_digit(clocks[0]), pc.utf8_lpad(clocks[0], 4, "0"), clocks[0])
            clock = pc.replace_substring_regex(
                clock, rf"^{HOUR_RANGE}$|^([\d:h]+) ?[-/] ?\d+[:h]\d\d.*$", r"\1\2"
            )
        return pc.if_else(pc.equal(clock, ""), "?", pc.binary_join_element_wise(day, clock, " "))


def _are_ranges(cells: list[str]) -> bool:
    """Whether what follows the hyphen in "00:00-01:00" moves on with the clock, as no UTC offset does."""
    found = [map(int, match.groups("0")[1:]) for cell in cells if (match := re.search(_HYPHENED, cell))]
    minutes = {
        (60 * hour + minute, 60 * end_hour + end_minute) for hour, minute, end_hour, end_minute in found
    }
    lengths = Counter((end - start) % (24 * 60) for start, end in minutes)
    return len(minutes) > 1 and 2 * max(lengths.values()) > len(minutes)


def _with_closing_midnights(stamps: Stamps, log: Log) -> Stamps:
    """Move 00:00 to the next day where it is written for 24:00: next to the evening of its own date."""
    ticks = stamps.ticks
    if (ticks[1:] > ticks[:-1]).all() or not (midnight := ticks % DAY_US == 0).any():
        return stamps
    times = ticks[np.append(True, ticks[1:] != ticks[:-1])]  # A long table repeats each.
    at = np.flatnonzero(times % DAY_US == 0)
    ahead = times[np.clip([at - 1, at + 1], 0, len(times) - 1)] - times[at]
    closing = ((ahead >= 23 * HOUR_US) & (ahead < DAY_US)).any(axis=0)
    # A midnight with a neighbour within the hour is in its right place.
    closing &= ~((ahead != 0) & (np.abs(ahead) <= HOUR_US)).any(axis=0)
    if closing.mean() < _MOST or np.mean(np.abs(np.diff(times)) <= HOUR_US) < _MOST:
        return stamps
    log.note("00:00 follows the evening of its own date, so it is taken as 24:00.")
    return Stamps(np.where(midnight, ticks + DAY_US, ticks), stamps.offsets)
