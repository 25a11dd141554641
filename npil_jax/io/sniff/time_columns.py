"""Find the column, or the columns, that say when each row was read."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from npil_jax.errors import InputError
from npil_jax.io.apply.cells import Columns, is_filled
from npil_jax.io.apply.rows import having
from npil_jax.io.apply.times import HOUR_RANGE, as_counts
from npil_jax.io.formats.source import Chunk
from npil_jax.io.layout.checks import END_ROLES, TIME_ROLES
from npil_jax.io.layout.draft import Draft
from npil_jax.io.layout.value import Column
from npil_jax.io.log import to_settle
from npil_jax.io.options import listing, matching, select
from npil_jax.io.sniff.cells import Samples, count_distinct, mostly
from npil_jax.io.time.patterns import Spelling
from npil_jax.io.time.stamps import MIDNIGHT, NO_TIME, Style, style_of
from npil_jax.meters import lexicon
from npil_jax.meters.lexicon import names_a_sensor, words

PER_DAY = (24, 48, 96, 144, 288)
# A column with fewer different hours holds the periods of a tariff.
MANY_HOURS = 12
_BARE_CLOCK = r"[0-2]?\d\.[0-5]\d(\.[0-5]\d)?|[0-2]?\d?[0-5]?\d|[0-2]\d([0-5]\d){2}"
_HYPHENED_CLOCK = r"([01]?\d|2[0-4])-([0-5]\d)(-[0-5]\d)?"
# Columns that tell less than this share of the rows apart, relative to the best, are too coarse.
_FINE = 0.8


class _Time(NamedTuple):
    """Columns that may together give a row's time. A `style` of None is that of counted intervals."""

    day: list[str]
    clock: list[str]
    style: Style | None

    @property
    def names(self) -> list[str]:
        return self.day + self.clock


def guess_time_roles(chunk: Chunk, samples: Samples, stated: Columns, draft: Draft) -> Columns:
    """Return the roles of the columns of each row's time and its end, where the layout leaves any open."""
    roles, chosen = _parts_of_stated_times(samples, stated), having(stated, TIME_ROLES)
    if draft.given.first_time and not draft.spelling.patterns:
        return roles | _beside_first_time(samples, stated, draft)
    # One stated column may be a date, whose clock is still to be found.
    if len(chosen) > 1 or (chosen and draft.spelling.has_clock):
        return roles
    samples = {name: cells for name, cells in samples.items() if name in chosen or name not in stated}
    if option := draft.options.time_column:
        # Beside another table, a column of the same name has lost its number.
        chosen = matching(option, samples) or select([re.sub(r"_\d+$", "", option)], list(samples), "column")
    spelled = _first_spelled(draft.spelling, {name: samples[name] for name in chosen or samples})
    chosen = chosen[:1] or list(spelled)
    try:
        start, end = _find_time(chunk, samples, find_styles(samples, chosen) | spelled, chosen)
    except InputError:
        if having(stated, (*TIME_ROLES, *END_ROLES)):
            return roles
        raise

    for name, role in _roles(start, None if having(stated, END_ROLES) else end).items():
        # Only a day's first row may name it.
        is_sparse = role == "date" and 2 * is_filled(chunk[name]).true_count < len(chunk[name])
        column = Column(role, fill_down=is_sparse and bool(start.clock))
        # Only the general roles are made more exact.
        if name not in stated or (stated[name].role in ("time", "date") and stated[name] != column):
            roles[name] = column
            draft.record_column(name, column, f"Holds times, such as {''.join(samples[name][:1])[:40]!r}.")
    for name in start.clock if start.style is None else ():
        if not (name in stated or _names_intervals(name) or lexicon.TIME.search(words(name))):
            evidence = (
                f"{name!r} counts through each day, so it is taken for the number of the interval, though it "
                "may number meters."
            )
            draft.record_column(name, roles[name], evidence, doubt="its role")
    return roles


def _parts_of_stated_times(samples: Samples, stated: Columns) -> Columns:
    """Tell dates from clocks: users may call any part of a time "time", and any part of an end "end"."""
    clocks = {name for name in having(stated, ("time", "end")) if commonest_style(samples[name]) == "clock"}
    roles = {name: Column("end time") for name in clocks if stated[name].role == "end"}
    times = having(stated, ["time"])
    days = [name for name in times if name not in clocks]
    if days and len(times) == len(having(stated, TIME_ROLES)) > 1:
        roles[days[0]] = stated[days[0]]._replace(role="date")
    return roles


def _beside_first_time(samples: Samples, stated: Columns, draft: Draft) -> Columns:
    """Return the role of a column that needs no date from the layout, or of a lone clock that does."""
    styles, chosen = find_styles(samples), having(stated, (*TIME_ROLES, *END_ROLES))
    if chosen or {*styles.values()} != {"clock"}:
        dated = [name for name in having(stated, ["time"]) if styles.get(name) in ("stamp", "date")]
        return {name: stated[name]._replace(role="date") for name in dated}
    draft.record_column(clock := next(iter(styles)), Column("time"), "Holds times of day.")
    return {clock: Column("time")}


def _first_spelled(spelling: Spelling, samples: Samples) -> dict[str, Style]:
    """Return the first column that is mostly spelled in the layout's patterns, if there is one."""
    for name, cells in samples.items() if spelling.patterns else ():
        if 2 * np.count_nonzero(spelling.by_patterns(pa.array(cells, pa.string())).ticks != NO_TIME) > len(
            cells
        ):
            return {name: "stamp" if spelling.has_clock else "date"}
    return {}


def _roles(start: _Time, end: _Time | None) -> dict[str, str]:
    """Return the layout's word for each column of a start and of its end."""
    is_whole = start.style in ("stamp", "unix", "serial") and not start.clock
    of_day = ("year", "month", "day") if start.day[1:] else ("time" if is_whole else "date",)
    roles = dict(zip(start.day, of_day, strict=True))
    fields = {name: field for field, name in calendar_fields(start.clock).items()}
    for name in start.clock:
        if start.style is None:
            roles[name] = "hour" if fields.get(name) == "hour" else "period"
        else:
            roles[name] = fields[name] if len(fields) == len(start.clock) > 1 else "time"
    if end:
        of_end = dict.fromkeys(end.day, "end date" if end.clock else "end")
        roles = of_end | dict.fromkeys(end.clock, "end time") | roles
    return roles


def find_styles(samples: Samples, chosen: Sequence[str] = ()) -> dict[str, Style]:
    """Return the columns that hold times, and how each spells them. The user vouches for those `chosen`."""
    styles: dict[str, Style] = {}
    by_place, unnamed_dates = [], {}
    for position, (name, cells) in enumerate(samples.items()):
        if _are_hyphened_clocks(name, cells):
            styles[name] = "clock"
            continue
        if not (style := commonest_style(cells)):
            continue
        # A register can reach the size of a date, so a bare number needs its name or place to vouch for it.
        bare = style in ("unix", "serial") or mostly(r"\d+", cells)
        named = lexicon.TIME.search(words(name)) or name in chosen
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
        return {name: style for name, style in styles.items() if style != "serial" or name in chosen}
    return styles


def commonest_style(cells: list[str]) -> Style | None:
    """Return how most of the cells spell a time, or None if most do not."""
    if len(cells) >= 100 and not any(map(style_of, cells[::10])):
        return None  # A glance is enough for a column of readings.
    found = Counter(map(style_of, cells))
    if found["stamp"]:  # Spreadsheets drop the clock at midnight.
        found["stamp"] += found.pop("date", 0)
    return found.most_common(1)[0][0] if found else None


def _find_time(
    chunk: Chunk, samples: Samples, styles: dict[str, Style], chosen: Sequence[str]
) -> tuple[_Time, _Time | None]:
    """Choose the columns that tell most rows apart: of equals, starts before ends, and UTC before local."""
    names = list(samples)
    days = [[name] for name, style in styles.items() if style != "clock"]
    if not days and (fields := _fields(names, "year", "month", "day", least=3)):
        days = [fields]
    clocks = _clocks(samples, styles) or _counted_through_days(chunk, samples, styles)
    all_days, all_clocks = days, clocks
    for name in chosen:
        if [name] in days:
            days = [[name]]
        elif not (clocks := [(clock, style) for clock, style in clocks if clock[0] == name]):
            raise InputError(
                f"The column {name!r} holds no times that can be read: {listing(samples[name][:2])}."
            )

    def combined(days: list[list[str]], clocks: list[tuple[list[str], Style | None]]) -> list[_Time]:
        times = []
        for day in days:
            times.append(_Time(day, [], styles.get(day[0], "date")))
            if times[-1].style == "date" or (styles[day[0]] == "serial" and mostly(r"\d+", samples[day[0]])):
                # A bare number, such as a duration in minutes, is no clock if each day has one row.
                has_repeats = count_distinct([chunk[name] for name in day]) < len(chunk[day[0]])
                times += [
                    _Time(day, *clock) for clock in clocks if has_repeats or clock[0][0] in (*styles, *chosen)
                ]
        return times

    if not (candidates := combined(days, clocks)):
        raise InputError(
            f"No column holds dates and times; the columns are {listing(names)}. "
            + to_settle("the role and the time_format of the one that does", "time_column")
        )
    counts = [count_distinct([chunk[name][:20_000] for name in time.names]) for time in candidates]

    def rank(at: int) -> tuple[int, ...]:
        time = candidates[at]
        absolute = time.style == "unix" or "utc" in words(time.day[0])
        # A date belongs with the clock that follows it.
        apart = abs(2 * (names.index(time.names[-1]) - names.index(time.day[0])) - 1)
        coarse = (counts[at] < _FINE * max(counts), time.style == "date")
        return (*coarse, _count_named_as_end(time), time.style is None, not absolute, apart, at)

    start = candidates[min(range(len(candidates)), key=rank)]
    return start, _end_of(start, combined(all_days, all_clocks), names)


def _end_of(start: _Time, candidates: list[_Time], names: list[str]) -> _Time | None:
    """Return the columns that are named as the end, or else those that follow the start's directly."""
    if start.style is None or is_named_as_end(start.names):
        return None

    def follows(time: _Time) -> bool:
        is_next = 0 < names.index(time.names[-1]) - names.index(start.names[-1]) <= len(start.names)
        # Beside "UTC", "Local" is the same time again.
        return is_next and _remarks(time) == _remarks(start)

    def evidence(time: _Time) -> tuple[int, bool, int]:
        apart = abs(names.index(time.names[-1]) - names.index(time.day[0]))
        return _count_named_as_end(time), follows(time), -apart

    others = [time for time in candidates if time.style == start.style and time.names[-1] != start.names[-1]]
    return max(
        (time for time in others if _count_named_as_end(time) or follows(time)), key=evidence, default=None
    )


def _remarks(time: _Time) -> set[str]:
    return {found[0] for name in time.names for found in lexicon.OTHER_TIME.finditer(words(name))}


def is_named_as_end(names: Sequence[str]) -> bool:
    """Return whether the columns of a time are named as the end of an interval, and not as a whole one."""
    end = lexicon.END.search(title := words(" ".join(names)))
    return bool(end and not (lexicon.START.search(title) or lexicon.FROM.search(title[: end.start()])))


def fills_a_day(count: int) -> bool:
    """Return whether so many intervals make a day, with or without room for a 25th hour."""
    return any(count in (usual, usual + usual // 24) for usual in PER_DAY)


def _count_named_as_end(time: _Time) -> int:
    return sum(bool(lexicon.END.search(words(name))) for name in time.names)


def _clocks(samples: Samples, styles: dict[str, Style]) -> list[tuple[list[str], Style | None]]:
    """Return the ways in which the table may give the time of day."""
    clocks: list[tuple[list[str], Style | None]] = []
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
            if _names_intervals(name):
                clocks.append(([name], None))
        elif (lexicon.TIME.search(title) or lexicon.HOUR.fullmatch(title)) and mostly(_BARE_CLOCK, cells):
            clocks.append(([name], "stamp"))
    return clocks


def _are_hyphened_clocks(name: str, cells: list[str]) -> bool:
    """Return whether cells such as "07-15" are times of day, and not dates, flats or ranges of hours."""
    if not mostly(_HYPHENED_CLOCK, cells):
        return False
    found = [match for cell in set(cells) if (match := re.fullmatch(_HYPHENED_CLOCK, cell))]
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
) -> list[tuple[list[str], Style | None]]:
    """Return the column after the dates if it numbers a day's intervals, under a name in any language."""
    for day, name in pairwise(samples):
        if styles.get(day) != "date" or not mostly(r"\d{1,3}", samples[name]) or names_a_sensor(name):
            continue
        numbers = {*np.nan_to_num(as_counts(chunk[name].unique()), nan=-1).tolist()} - {-1}
        counts_up = any(numbers == {*range(first, first + len(numbers))} for first in (0, 1))
        if (
            counts_up
            and fills_a_day(len(numbers))
            and len(chunk[day]) >= MANY_HOURS * len(chunk[day].unique())
        ):
            return [([name], None)]
    return []


def _names_intervals(name: str) -> bool:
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
