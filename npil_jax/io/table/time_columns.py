"""Find the column, or the columns, that say when each row was read."""

import re
from collections import Counter
from typing import NamedTuple

from npil_jax.errors import InputError
from npil_jax.io.formats.source import Chunk
from npil_jax.io.options import Options, flag, listing, matching, select
from npil_jax.io.table.cells import count_distinct, mostly
from npil_jax.io.time.stamps import MIDNIGHT, Style, style_of
from npil_jax.io.vocabulary import END, TIME, words

Samples = dict[str, list[str]]

HOUR = re.compile(r"hours?|hr|he|hour (of day|(end|beginn|start)ing)|stunde|uur|heure|hora|ora")
_PERIOD = re.compile(r"(.* )?(period[oe]?|interval|slot|half ?hour|hh|sp)( (no|nr|number|id))?")
_BARE_CLOCK = r"[0-2]?\d\.[0-5]\d(\.[0-5]\d)?|[0-2]?\d?[0-5]?\d|[0-2]\d([0-5]\d){2}"


class TimeColumns(NamedTuple):
    day: list[str]  # Whole stamps, dates, or year, month and day.
    clock: list[str]  # Nothing, a time (and AM or PM), an interval's number, or hour, minute and second.
    style: Style
    end: "TimeColumns | None" = None  # The columns that may say when each interval ended.

    @property
    def names(self) -> list[str]:
        return self.day + self.clock

    @property
    def marks_ends(self) -> bool:
        """Whether each stamp closes its interval."""
        title = words(" ".join(self.names))
        return self.style != "period" and bool(END.search(title)) and not re.search("start|from", title)


def find_styles(samples: Samples, options: Options) -> dict[str, Style]:
    """Return the columns that hold times, and how each spells them."""
    styles: dict[str, Style] = {}
    by_place = []
    for position, (name, cells) in enumerate(samples.items()):
        if len(cells) >= 100 and not any(map(style_of, cells[::10])):
            continue
        found = Counter(map(style_of, cells))
        if found["stamp"]:  # Spreadsheets drop the clock at midnight.
            found["stamp"] += found.pop("date", 0)
        if not found or not (style := found.most_common(1)[0][0]):
            continue
        # A register can reach the size of a date, so a bare number needs its name or place to vouch for it.
        bare = style in ("unix", "serial") or mostly(r"\d+", cells)
        named = TIME.search(words(name)) or matching(options.time_column or "", [name])
        leading = position == 0 or (position == 1 and name.startswith("column_"))
        if not bare or named or (leading and style != "serial" and len(set(cells)) > 1):
            stamps = [cell for cell in cells if style_of(cell) == "stamp"]
            only_days = style == "stamp" and all(re.search(MIDNIGHT, cell) for cell in stamps)
            styles[name] = "date" if only_days else style
            by_place += [name] if bare and not named and not name.startswith("column_") else []
    if any(style in ("stamp", "date", "unix") for name, style in styles.items() if name not in by_place):
        styles = {name: style for name, style in styles.items() if name not in by_place}
    if {*styles.values()} - {"serial", "clock"}:  # Beside real dates, 45000 is a reading.
        chosen = matching(options.time_column or "", styles)
        return {name: style for name, style in styles.items() if style != "serial" or name in chosen}
    return styles


def find_time(chunk: Chunk, samples: Samples, styles: dict[str, Style], options: Options) -> TimeColumns:
    """Choose the columns that tell most rows apart: of equals, starts before ends, and UTC before local."""
    names = list(samples)
    days = [[name] for name, style in styles.items() if style != "clock"]
    days = days or list(filter(None, [_fields(names, "year", "month", "day", least=3)]))
    clocks = _clocks(samples, styles)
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
        coarse = (counts[at] < 0.8 * max(counts), time.style == "date")
        ends = sum(bool(END.search(words(name))) for name in time.names)
        return (*coarse, ends, time.style == "period", not absolute, apart, at)

    start = candidates[min(range(len(candidates)), key=rank)]
    return start._replace(end=_end_of(start, candidates, names))


def _end_of(start: TimeColumns, candidates: list[TimeColumns], names: list[str]) -> TimeColumns | None:
    """Return the columns that are named as the end, or else those that follow the start's directly."""

    def evidence(time: TimeColumns) -> tuple[int, bool, int]:
        distance = names.index(time.names[-1]) - names.index(start.names[-1])
        named = sum(bool(END.search(words(name))) for name in time.names)
        return (
            named,
            0 < distance <= len(start.names),
            -abs(names.index(time.names[-1]) - names.index(time.day[0])),
        )

    others = [time for time in candidates if time.style == start.style and time.names[-1] != start.names[-1]]
    end = max(others, key=evidence, default=None)
    return (
        end if end and any(evidence(end)[:2]) and not start.marks_ends and start.style != "period" else None
    )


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
        elif mostly(r"[0-2]?\d?\d(\.0)?", cells):
            clocks += [([name], "period")] if HOUR.fullmatch(title) or _PERIOD.fullmatch(title) else []
        elif (TIME.search(title) or HOUR.fullmatch(title)) and mostly(_BARE_CLOCK, cells):
            clocks.append(([name], "stamp"))
    return clocks


def _fields(names: list[str], *wanted: str, least: int) -> list[str]:
    """Return the columns that are called `wanted`, provided that the first `least` of them exist."""
    by_word = {words(name): name for name in names}
    return [by_word[word] for word in wanted if word in by_word] if {*wanted[:least]} <= {*by_word} else []
