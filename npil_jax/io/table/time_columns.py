"""Find the column, or the columns, that say when each row was read."""

import re
from collections import Counter
from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

from npil_jax.errors import InputError
from npil_jax.io.formats.source import Chunk
from npil_jax.io.options import Options, listing, matching, select
from npil_jax.io.table.cells import count_distinct, mostly
from npil_jax.io.time.numbered_intervals import fills_a_day, period_numbers
from npil_jax.io.time.stamps import MIDNIGHT, Style, style_of
from npil_jax.meters import lexicon
from npil_jax.meters.lexicon import names_a_sensor, words
from npil_jax.wording import flag

Samples = dict[str, list[str]]

_BARE_CLOCK = r"[0-2]?\d\.[0-5]\d(\.[0-5]\d)?|[0-2]?\d?[0-5]?\d|[0-2]\d([0-5]\d){2}"

# "7-8" or "07.00-07.15". Fewer different ones in a column are the periods of a tariff.
HOUR_RANGE = "([0-2]?\\d(?:\\.\\d\\d)?) ?[-\u2013] ?[0-2]?\\d(?:\\.\\d\\d)? ?h?"
MANY_HOURS = 12
HYPHENED_CLOCK = r"([01]?\d|2[0-4])-([0-5]\d)(-[0-5]\d)?"
# Columns that tell less than this share of the rows apart, relative to the best, are too coarse.
_FINE = 0.8


class TimeColumns(NamedTuple):
    """The columns that together give a row's time, and how they spell it."""

    day: list[str]  # Whole stamps, dates, or year, month and day.
    clock: list[str]  # Nothing, a time (and AM or PM), an interval's number, or hour, minute and second.
    style: Style
    end: "TimeColumns | None" = None  # The columns that may say when each interval ended.

    @property
    def names(self) -> list[str]:
        """All of these columns, the day's first."""
        return self.day + self.clock

    @property
    def marks_ends(self) -> bool:
        """Whether each stamp closes its interval."""
        title = words(" ".join(self.names))
        if self.style == "period" or not (end := lexicon.END.search(title)):
            return False
        return not (re.search("start|from", title) or lexicon.FROM.search(title[: end.start()]))


def find_styles(samples: Samples, options: Options) -> dict[str, Style]:
    """Return the columns that hold times, and how each spells them."""
    styles: dict[str, Style] = {}
    by_place, unnamed_dates = [], {}
    for position, (name, cells) in enumerate(samples.items()):
        if are_hyphened_clocks(name, cells):
            styles[name] = "clock"
            continue
        if not (style := _commonest_style(cells)):
            continue
        # A register can reach the size of a date, so a bare number needs its name or place to vouch for it.
        bare = style in ("unix", "serial") or mostly(r"\d+", cells)
        named = lexicon.TIME.search(words(name)) or matching(options.time_column or "", [name])
        leading = position == 0 or (position == 1 and name.startswith("column_"))
        if not bare or named or (leading and style != "serial" and len(set(cells)) > 1):
            stamps = [cell for cell in cells if style_of(cell) == "stamp"]
            only_days = style == "stamp" and all(re.search(MIDNIGHT, cell) for cell in stamps)
            styles[name] = "date" if only_days else style
            if bare and not named and not name.startswith("column_"):
                by_place.append(name)
        elif style == "date" and all(style_of(cell) == style for cell in cells) and len(set(cells)) > 1:
            unnamed_dates[name] = style
    if not {*styles.values()} - {"serial", "clock"}:  # 20240301 is a date under any name, if nothing else is.
        styles |= unnamed_dates
    if any(style in ("stamp", "date", "unix") for name, style in styles.items() if name not in by_place):
        styles = {name: style for name, style in styles.items() if name not in by_place}
    if {*styles.values()} - {"serial", "clock"}:  # Beside real dates, 45000 is a reading.
        chosen = matching(options.time_column or "", styles)
        return {name: style for name, style in styles.items() if style != "serial" or name in chosen}
    return styles


def _commonest_style(cells: list[str]) -> Style | None:
    if len(cells) >= 100 and not any(map(style_of, cells[::10])):
        return None  # A glance is enough for a column of readings.
    found = Counter(map(style_of, cells))
    if found["stamp"]:  # Spreadsheets drop the clock at midnight.
        found["stamp"] += found.pop("date", 0)
    return found.most_common(1)[0][0] if found else None


def find_time(chunk: Chunk, samples: Samples, styles: dict[str, Style], options: Options) -> TimeColumns:
    """Choose the columns that tell most rows apart: of equals, starts before ends, and UTC before local."""
    names = list(samples)
    days = [[name] for name, style in styles.items() if style != "clock"]
    if not days and (fields := _fields(names, "year", "month", "day", least=3)):
        days = [fields]
    clocks = _clocks(samples, styles) or _counted_through_days(chunk, samples, styles)
    if options.time_column:
        chosen = select([options.time_column], names, "column")[0]
        if [chosen] in days:
            days = [[chosen]]
        elif not (clocks := [(clock, style) for clock, style in clocks if clock[0] == chosen]):
            raise InputError(
                f"The column {chosen!r} holds no times that can be read: {listing(samples[chosen][:2])}."
            )
    candidates = []
    for day in days:
        candidates.append(TimeColumns(day, [], styles.get(day[0], "date")))
        if candidates[-1].style == "date" or (styles[day[0]] == "serial" and mostly(r"\d+", samples[day[0]])):
            candidates += [TimeColumns(day, clock, style) for clock, style in clocks]
    if not candidates:
        raise InputError(
            f"No column holds dates and times; the columns are {listing(names)}. "
            f"If one does, name it with {flag('time_column')}."
        )
    counts = [count_distinct([chunk[name][:20_000] for name in time.names]) for time in candidates]

    def rank(at: int) -> tuple[int, ...]:
        time = candidates[at]
        absolute = time.style == "unix" or "utc" in words(time.day[0])
        # A date belongs with the clock that follows it.
        apart = abs(2 * (names.index(time.names[-1]) - names.index(time.day[0])) - 1)
        coarse = (counts[at] < _FINE * max(counts), time.style == "date")
        return (*coarse, _count_named_as_end(time), time.style == "period", not absolute, apart, at)

    start = candidates[min(range(len(candidates)), key=rank)]
    return start._replace(end=_end_of(start, candidates, names))


def _end_of(start: TimeColumns, candidates: list[TimeColumns], names: list[str]) -> TimeColumns | None:
    """Return the columns that are named as the end, or else those that follow the start's directly."""

    if start.marks_ends or start.style == "period":
        return None

    def follows(time: TimeColumns) -> bool:
        return 0 < names.index(time.names[-1]) - names.index(start.names[-1]) <= len(start.names)

    def evidence(time: TimeColumns) -> tuple[int, bool, int]:
        apart = abs(names.index(time.names[-1]) - names.index(time.day[0]))
        return _count_named_as_end(time), follows(time), -apart

    others = [time for time in candidates if time.style == start.style and time.names[-1] != start.names[-1]]
    return max(
        (time for time in others if _count_named_as_end(time) or follows(time)), key=evidence, default=None
    )


def _count_named_as_end(time: TimeColumns) -> int:
    return sum(bool(lexicon.END.search(words(name))) for name in time.names)


def _clocks(samples: Samples, styles: dict[str, Style]) -> list[tuple[list[str], Style]]:
    """Return the ways in which the table may give the time of day."""
    clocks: list[tuple[list[str], Style]] = []
    if fields := _fields(list(samples), "hour", "minute", "second", least=2):
        clocks.append((fields, "stamp"))
    halves = [name for name, cells in samples.items() if mostly("(?i)[ap]m", cells)][:1]
    for name, cells in samples.items():
        title = words(name)
        if styles.get(name) == "clock":
            clocks.append(([name, *halves], "stamp"))
        elif name in styles or len(set(cells)) < 3:
            continue
        elif mostly(HOUR_RANGE, cells) and _follow_one_another(cells):
            clocks.append(([name], "stamp"))
        elif mostly(r"[0-2]?\d?\d(\.0)?", cells):
            if names_intervals(name):
                clocks.append(([name], "period"))
        elif (lexicon.TIME.search(title) or lexicon.HOUR.fullmatch(title)) and mostly(_BARE_CLOCK, cells):
            clocks.append(([name], "stamp"))
    return clocks


def are_hyphened_clocks(name: str, cells: list[str]) -> bool:
    """Return whether cells such as "07-15" are times of day, and not dates, flats or ranges of hours."""
    if not mostly(HYPHENED_CLOCK, cells):
        return False
    found = [match for cell in set(cells) if (match := re.fullmatch(HYPHENED_CLOCK, cell))]
    hours, minutes = ({int(match[part]) for match in found} for part in (1, 2))
    if 0 not in hours | minutes:  # Dates and flats count from 1.
        return False
    is_named = bool(lexicon.TIME.search(words(name)) or lexicon.HOUR.fullmatch(words(name)))
    may_be_ranges = max(minutes) <= 24 and len(minutes) > 1 and len(hours) > len(found) / 2
    return not may_be_ranges and (is_named or len(hours) >= MANY_HOURS)


def _follow_one_another(ranges: list[str]) -> bool:
    """Whether cells such as "7-8" are many intervals with a start each, and not flats such as "1-2"."""
    starts = {found[1] for cell in ranges if (found := re.fullmatch(HOUR_RANGE, cell))}
    return len(starts) >= max(MANY_HOURS, 0.9 * len(set(ranges)))


def _counted_through_days(
    chunk: Chunk, samples: Samples, styles: dict[str, Style]
) -> list[tuple[list[str], Style]]:
    """Return the column after the dates if it numbers a day's intervals, under a name in any language."""
    for day, name in pairwise(samples):
        if styles.get(day) != "date" or not mostly(r"\d{1,3}", samples[name]) or names_a_sensor(name):
            continue
        numbers = {*period_numbers(chunk[name].unique()).tolist()} - {-1}
        counts_up = any(numbers == {*range(first, first + len(numbers))} for first in (0, 1))
        if (
            counts_up
            and fills_a_day(len(numbers))
            and len(chunk[day]) >= MANY_HOURS * len(chunk[day].unique())
        ):
            return [([name], "period")]
    return []


def names_intervals(name: str) -> bool:
    """Return whether a column's name says that its numbers are those of a day's intervals."""
    return bool(lexicon.HOUR.fullmatch(words(name)) or lexicon.PERIOD.fullmatch(words(name)))


def calendar_fields(names: Iterable[str]) -> dict[str, str]:
    """Return the columns that are named for a year, month, day, hour, minute or second, by that word."""
    return {
        found.lastgroup or "": name
        for name in names
        if (found := lexicon.CALENDAR_FIELD.fullmatch(words(name)))
    }


def _fields(names: list[str], *wanted: str, least: int) -> list[str]:
    """Return the columns that are called `wanted`, provided that the first `least` of them exist."""
    found = calendar_fields(names)
    return [found[field] for field in wanted if field in found] if {*wanted[:least]} <= {*found} else []
