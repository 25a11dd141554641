"""Learn from a column's cells how it spells its rows' times, and spell others alike.

A cell is a run of numbers and words. Each is fixed, or is a part of a time that goes with the row's: its
stamp or the other end of its interval, on some clock. Whatever the reader takes can be spelled so, and also
columns that it ignores, such as a weekday.
"""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from datetime import tzinfo
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from npil_jax.io.time.stamps import DAY_US, HOUR_US, SECOND_US
from npil_jax.meters.periods import in_zone

Parts = dict[str, np.ndarray]
Speller = Callable[[pd.DatetimeIndex], list[str]]

_TOKEN = re.compile(r"(\d{1,18}|[^\W\d_]+)")
# A few rows may break a column's rule, as at a clock change.
_MOST = 0.95
_SAMPLE_ROWS, _SAMPLE_MIDNIGHTS = 500, 20
_MINUTE_US = 60 * SECOND_US
_SPREADSHEET_1970, _LATER_1904 = 25_569, 1462
_MONTHS = [
    "January",
    "February",
    "March",
    "April",
    "May",
    "June",
    "July",
    "August",
    "September",
    "October",
    "November",
    "December",
]
_ENGLISH = {
    "half": ["AM", "PM"],
    "month": ["", *_MONTHS],
    "weekday": ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"],
    "offset": [],
}
# The parts that a word may stand for are above. Each part of a time is written once, in one of its forms.
_SAME_PART = {"short year": "year", "hour of 12": "hour"}


class Clock(NamedTuple):
    """A time that goes with a row's.

    Attributes:
        shift: How much later it is, in real time, or else `by_clock`.
        midnight: The hour, 24 or 0, at which a day's last time is written under its own date; or None.
    """

    zone: tzinfo | None
    shift: pd.Timedelta
    by_clock: bool
    midnight: int | None

    def parts(self, times: pd.DatetimeIndex, step: pd.Timedelta) -> Parts:
        """Return every number that may be written of these times, the likeliest first."""
        shifted = (times + self.shift).as_unit("us")
        local = (times if self.by_clock else shifted).tz_convert(self.zone) if times.tz else None
        wall = shifted if local is None else local.tz_localize(None) + self.shift * int(self.by_clock)
        ticks, unix = wall.as_unit("us").asi8, shifted.asi8
        days = (ticks - (self.midnight is not None)) // DAY_US
        since, dates = ticks - days * DAY_US, pd.DatetimeIndex(days.astype("M8[D]"))
        elapsed = unix - in_zone(dates, self.zone).as_unit("us").asi8
        year, month, day = (np.asarray(part, np.int64) for part in (dates.year, dates.month, dates.day))
        hour, minute, second = since // HOUR_US, since // _MINUTE_US % 60, since // SECOND_US % 60
        hour = hour % 24 if self.midnight == 0 else hour
        ahead, date = np.abs(ticks - unix) // _MINUTE_US, (year * 100 + month) * 100 + day
        short_date, clock = date % 1_000_000, hour * 100 + minute
        counts = {
            f"{name} from {first}": micros // max(step.value // 1000, 1) + first
            for name, micros in (("steps", elapsed), ("steps by the clock", since))
            for first in (0, 1)
        }
        return {
            **{"year": year, "month": month, "day": day, "short year": year % 100, "hour": hour},
            **{"hour of 12": (hour + 11) % 12 + 1, "minute": minute, "second": second},
            **{f"fraction {digits}": ticks % 10**6 // 10 ** (6 - digits) for digits in (3, 6, 1, 2)},
            **{"offset": ahead // 60, "whole offset": ahead // 60 * 100 + ahead % 60},
            **{"date": date, "date and hour": date * 100 + hour, "date and clock": date * 10**4 + clock},
            **{"date to the second": (date * 10**4 + clock) * 100 + second, "short date": short_date},
            **{"short date to the second": (short_date * 10**4 + clock) * 100 + second},
            **{"day first": (day * 100 + month) * 10**4 + year, "month first": date % 10**4 * 10**4 + year},
            **{"clock": clock, "clock to the second": clock * 100 + second, **counts},
            **{f"unix {power}": unix // 10**power for power in (6, 3, 0)},
            **{f"local unix {power}": ticks // 10**power for power in (6, 3)},
            **{"minutes": since // _MINUTE_US, "seconds": since // SECOND_US, "half": hour % 24 // 12},
            **{"day of the year": np.asarray(dates.day_of_year), "weekday": np.asarray(dates.day_of_week)},
            **{"weekday from 1": np.asarray(dates.day_of_week) + 1, "serial": days + _SPREADSHEET_1970},
            **{"serial 1904": days + _SPREADSHEET_1970 - _LATER_1904, "ticks": ticks},
        }


class _Token(NamedTuple):
    """How one number or word is made: from a `part` of the time on a `clock`, or as a fixed `text`."""

    clock: Clock
    text: str
    part: str = ""
    width: int = 0
    words: dict[int, str] | None = None

    def spell(self, parts: Parts) -> list[str]:
        if not self.part:
            return [self.text] * len(parts["year"])
        numbers = parts[self.part].tolist()
        if self.words is None:
            return [str(number).zfill(self.width) for number in numbers]
        return [self.words.get(number, "") for number in numbers]


class Timing(NamedTuple):
    """What is known of the times of a file's rows. `closes_days` if 00:00 may stand for 24:00."""

    zones: Sequence[tzinfo | None]
    step: pd.Timedelta
    closes_days: bool

    def clocks(self, *, is_end: bool) -> list[Clock]:
        """Return the times that a column may hold, the likeliest first."""
        start, early = [pd.Timedelta(0)], (pd.Timedelta(0), pd.Timedelta("1s"), pd.Timedelta("1min"))
        ends = [self.step - short for short in early if short < self.step]
        shifts = [*(ends + start if is_end else start + ends), -self.step]
        midnights = (0, None, 24) if self.closes_days else (None, 24, 0)
        ways = (False,) if self.zones[0] is None else (False, True)
        return [
            Clock(*each) for each in product(self.zones, shifts, ways, midnights) if each[1] or not each[2]
        ]


def learn(texts: Sequence[str], times: pd.DatetimeIndex, timing: Timing, *, is_end: bool) -> Speller | None:
    """Return what spells other times as the `texts` spell these, or None if they follow no such rule."""
    rows = [row for row in _sample(times, timing) if texts[row]]
    if not rows:
        return None
    pieces = [_TOKEN.split(texts[row]) for row in rows]
    shapes = [(*each[::2], *map(str.isdecimal, each[1::2])) for each in pieces]
    usual = Counter(shapes).most_common(1)[0][0]
    alike = [at for at, shape in enumerate(shapes) if shape == usual]
    tokens = [np.array(column) for column in zip(*(pieces[at][1::2] for at in alike), strict=True)]
    if serial := _learn_serial([texts[row] for row in rows], times[rows], timing):
        return serial
    if not tokens or 2 * len(alike) < len(rows):
        return None
    plan = _explain(tokens, times[rows][alike], timing, is_end)
    if plan is None:
        return None
    between = pieces[alike[0]][::2]

    def spell(new: pd.DatetimeIndex) -> list[str]:
        parts = {clock: clock.parts(new, timing.step) for clock in {token.clock for token in plan}}
        rows = zip(*(token.spell(parts[token.clock]) for token in plan), strict=True)
        return [between[0] + "".join(map(str.__add__, row, between[1:])) for row in rows]

    return spell


def _sample(times: pd.DatetimeIndex, timing: Timing) -> list[int]:
    """Return some rows from all over the file, and some on either side of midnight."""
    rows = [np.random.default_rng(0).permutation(len(times))[:_SAMPLE_ROWS]]
    for shift in (pd.Timedelta(0), timing.step):
        clock = (times + shift).tz_convert(timing.zones[0]).tz_localize(None) if times.tz else times + shift
        rows.append(np.flatnonzero(clock == clock.normalize())[:_SAMPLE_MIDNIGHTS])
    return np.unique(np.concatenate(rows)).tolist()


def _explain(
    tokens: list[np.ndarray], times: pd.DatetimeIndex, timing: Timing, is_end: bool
) -> list[_Token] | None:
    """Find the clock that fits most cells. In a range such as "07:00-07:15", each end has its own."""
    parts: dict[Clock, Parts] = {}
    fits: dict[Clock, np.ndarray] = {}
    for clock in timing.clocks(is_end=is_end):
        parts[clock] = clock.parts(times, timing.step)
        fits[clock] = np.array([max(_fits(token, parts[clock]).values()) for token in tokens])
        if fits[clock].min() == 1:
            return _assign(tokens, clock, parts[clock])

    def best(span: slice, is_end: bool) -> tuple[float, Clock]:
        clock = max(timing.clocks(is_end=is_end), key=lambda clock: round(fits[clock][span].sum(), 9))
        return (fits[clock][span].sum() if fits[clock][span].min(initial=1) >= _MOST else -np.inf), clock

    cuts = [len(tokens), *sorted(range(1, len(tokens)), key=lambda cut: abs(2 * cut - len(tokens)))]
    halves = {cut: (best(slice(cut), is_end), best(slice(cut, None), True)) for cut in cuts}
    cut = max(cuts, key=lambda cut: round(halves[cut][0][0] + halves[cut][1][0], 9))
    (fit, first), (more, second) = halves[cut]
    if fit + more < 0:
        return None
    return _assign(tokens[:cut], first, parts[first]) + _assign(tokens[cut:], second, parts[second])


def _fits(token: np.ndarray, parts: Parts) -> dict[str, float]:
    """Return the share of a token's texts that each part explains, and under "" whether it is fixed."""
    fits = {"": float((token == token[0]).all())}
    if token[0].isdecimal():
        numbers = token.astype(np.int64)
        return {name: float(np.mean(part == numbers)) for name, part in parts.items()} | fits
    for name in _ENGLISH:
        words = _words(token, parts[name], name)
        # A word is learned from its repeats, unless it is plainly English.
        is_learned = not fits[""] and 2 * len(words) <= len(token)
        if is_learned or len(words) >= len(_ENGLISH[name]) > len(set(parts[name])):
            fits[name] = float(np.mean(token == [words[number] for number in parts[name]]))
    return dict(sorted(fits.items(), key=lambda fit: not fit[0]))


def _words(token: np.ndarray, numbers: np.ndarray, part: str) -> dict[int, str]:
    """Return the word for each number. If those that the file has are English, so are the others."""
    seen = dict(zip(numbers.tolist(), token.tolist(), strict=True))
    for length, case in product((3, None), (str.capitalize, str.upper, str.lower)):
        english = {number: case(name[:length]) for number, name in enumerate(_ENGLISH[part])}
        if seen.items() <= english.items():
            return english
    return seen


def _assign(tokens: list[np.ndarray], clock: Clock, parts: Parts) -> list[_Token]:
    plan, used = [], set()
    has_half = any(token[0].upper() in _ENGLISH["half"] for token in tokens)
    for token in tokens:
        fits = _fits(token, parts)
        taken = {name for name in fits if _SAME_PART.get(name, name) in used} if fits[""] else set()
        part = max(
            (name for name in fits if name not in taken and not (has_half and name == "hour")),
            key=fits.__getitem__,
        )
        part = "hour" if has_half and fits.get("hour", 0) > fits[part] else part
        used |= {_SAME_PART.get(part, part)} - {""}
        words = None if not part or token[0].isdecimal() else _words(token, parts[part], part)
        plan.append(_Token(clock, str(token[0]), part, min(map(len, token)), words))
    # Days from the 10th on do not show whether a 0 would lead, but the month may.
    if any(token.part in ("day", "month") and token.width == 1 for token in plan):
        shown = (token.astype(int).min() < 10 if token[0].isdecimal() else True for token in tokens)
        plan = [
            each._replace(width=1) if each.part in ("day", "month") and not is_shown else each
            for each, is_shown in zip(plan, shown, strict=True)
        ]
    return plan


def _learn_serial(texts: list[str], times: pd.DatetimeIndex, timing: Timing) -> Speller | None:
    """Spell a spreadsheet's count of days, with the time of day as its fraction."""
    found = [re.fullmatch(r"\d{5}(?:([.,])(\d+))?", text) for text in texts]
    if not all(found) or not (fractions := [each for each in found if each and each[1]]):
        return None
    mark, digits = fractions[0][1], max(len(each[2]) for each in fractions)
    numbers = np.array([float(text.replace(",", ".")) for text in texts])

    def days(clock: Clock, times: pd.DatetimeIndex) -> np.ndarray:
        return clock.parts(times, timing.step)["ticks"] / DAY_US

    for clock, zero in product(timing.clocks(is_end=False), (0, _LATER_1904)):
        if np.allclose(days(clock, times) + _SPREADSHEET_1970 - zero, numbers, rtol=0, atol=2e-5):
            return lambda new: [
                f"{day:.{digits}f}".replace(".", mark) for day in days(clock, new) + _SPREADSHEET_1970 - zero
            ]
    return None
