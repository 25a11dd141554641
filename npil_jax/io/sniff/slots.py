"""Guess whether a table has one row for each day, and one column for each time of day."""

import re
from collections import Counter
from collections.abc import Container
from itertools import pairwise

import pyarrow as pa

from npil_jax.errors import InputError
from npil_jax.io.apply.cells import Columns
from npil_jax.io.apply.rows import having
from npil_jax.io.apply.times import HOUR_RANGE, TimeColumns, TimeParser, time_columns
from npil_jax.io.layout.draft import Draft
from npil_jax.io.layout.value import Column
from npil_jax.io.log import to_settle
from npil_jax.io.sniff.time_columns import MANY_HOURS, fills_a_day
from npil_jax.io.time.patterns import Spelling
from npil_jax.io.time.stamps import DAY_US, SECOND_US, style_of
from npil_jax.meters import lexicon
from npil_jax.meters.lexicon import words

_UNIT = re.compile(r"(?i)\s*[(\[]?k?wh?[)\]]?$")
_NUMBERED = re.compile(
    rf"(?:{lexicon.HOUR.pattern}|h|hh|p|q|sp|period[oe]?|interval|k?wh)? ?(?P<number>\d{{1,3}})h?"
)
_NAMED_CLOCK = re.compile(r"(?P<channel>\D*?)[\s_]*(?P<clock>\d.*)")
_DIGITS_OF_CLOCK = re.compile(r"([01]\d|2[0-4])(00|15|30|45)")
_LEAST_SLOTS = 24


def guess_slots(columns: Columns, guessed: Container[str], draft: Draft) -> Columns:
    """Return new roles for the `guessed` columns, if a row is a day: its times, their flags and the rest."""
    values = [name for name in having(columns, ["value"]) if name in guessed]
    roles = {name: column for name, column in columns.items() if column.is_slot}
    stated = bool(roles)
    if not stated and having(columns, ["date", "day"]) and not time_columns(columns)[0].clock:
        roles = _by_clock(values) or _by_number(values)
        if not roles and len(values) >= _LEAST_SLOTS:
            _doubt(values, draft)
    if not roles:
        return {}
    draft.note(f"Each row is a day, with {len(roles)} columns for the times of day.")
    # The column after each time of day holds its flag, if all have one and some hold text.
    beside = {name: after for name, after in pairwise(columns) if name in roles and after not in roles}
    flags = {}
    if len(beside) == len(roles) and any(columns[name].role == "label" for name in beside.values()):
        flags = {after: Column("status", (name,)) for name, after in beside.items() if after in guessed}
    rest = {name: Column("ignored") for name in values if name not in roles and name not in flags}
    draft.left_out |= {name: "no time of day" for name in rest if not name.startswith("column_")}
    for found, evidence in (
        ({} if stated else roles, "The headings run through a day."),
        (flags, "A flag follows each time of day."),
        (rest, "Is no time of day."),
    ):
        for name, column in found.items():
            draft.record_column(name, column, evidence)
    return roles | flags | rest


def _doubt(values: list[str], draft: Draft) -> None:
    doubt = f"Each row has a date and {len(values)} columns of numbers"
    setting = 'their role as "slot", if they are the times of a day, or else as "value",'
    if all(name.startswith("column_") for name in values):
        raise InputError(f"{doubt}, and no header says what they are. {to_settle(setting)}")
    if any(map(fills_a_day, Counter(re.sub(r"\d+", "0", name) for name in values).values())):
        draft.ask(f"{doubt}, each of which is taken for a channel.", setting)
        for name in values:
            evidence = f'{doubt}. For the times of a day, write "slot".'
            draft.record(("columns", name), "value", evidence, in_doubt=True)


def _by_number(names: list[str]) -> Columns:
    """Return the columns such as "H1" to "H24", if they fill a day."""
    found = {name: _NUMBERED.fullmatch(words(_UNIT.sub("", name))) for name in names}
    numbers = {name: int(match["number"]) for name, match in found.items() if match}
    if not fills_a_day(len(numbers)):
        return {}
    places = {name: number + (0 in numbers.values()) for name, number in numbers.items()}
    return {
        name: Column("slot", at=None if at == place else at)
        for place, (name, at) in enumerate(places.items(), 1)
    }


def _by_clock(names: list[str]) -> Columns:
    """Return the columns such as "07:30", "7-8" or "Import 0730", if each channel has the same times."""
    channels: dict[str, dict[str, str]] = {}
    known = set(names)
    for name in names:
        stem = re.sub(r"_\d+$", "", name)  # The repeated hour's name comes twice, so it had a number added.
        if found := _NAMED_CLOCK.fullmatch(_UNIT.sub("", stem if stem in known else name)):
            clock = found["clock"]
            if (
                style_of(clock) == "clock"
                or re.fullmatch(HOUR_RANGE, clock)
                or _DIGITS_OF_CLOCK.fullmatch(clock)
            ):
                channels.setdefault(found["channel"], {})[name] = clock
    # Flats may be called 1-1 or 0100 too, but they do not run through a day.
    times = {
        channel: dict(zip(slots, _times_of_day(list(slots.values())), strict=True))
        for channel, slots in channels.items()
        if (len(slots) >= MANY_HOURS and all(":" in name for name in slots))
        or (
            fills_a_day(len(slots))
            and len({re.split(r"\D", clock)[0] for clock in slots.values()}) >= MANY_HOURS
        )
    }
    if len({tuple(slots.values()) for slots in times.values()}) != 1:
        return {}
    return {
        name: Column(time, name=channel)
        for channel, slots in times.items()
        for name, time in slots.items()
        if time
    }


def _times_of_day(clocks: list[str]) -> list[str]:
    """Return clock times in any spelling as "07:30", or else "". A last midnight is 24:00."""
    cells = {"day": pa.repeat("1970-01-01", len(clocks)), "clock": pa.array(clocks)}
    ticks = TimeParser(TimeColumns(["day"], ["clock"]), Spelling()).read(cells).ticks.tolist()
    seconds = [tick // SECOND_US for tick in (*ticks[:-1], ticks[-1] or DAY_US)]
    return [
        f"{n // 3600:02}:{n // 60 % 60:02}:{n % 60:02}".removesuffix(":00") if n >= 0 else "" for n in seconds
    ]
