"""Calendar dates in any order of day, month and year."""

import re
import unicodedata
from collections.abc import Iterable
from datetime import date
from itertools import pairwise

from npil_jax.errors import InputError
from npil_jax.io.options import Log
from npil_jax.wording import flag

_WORD = "[a-zà-ž]{3,12}"
_NTH = r"\d{1,2}(?:st|nd|rd|th)?"
_YEAR = r"(?:\d{4}|\d\d)"
# For lower-case text, in the syntax that Python and Arrow share.
DATE = (
    rf"(?:[a-zà-ž]{{2,12}}(?:-feira)?\.?,? +)?(?:\d{{4}}[-/.年] ?\d{{1,2}}[-/.月] ?\d{{1,2}}[.日]?"
    rf"|\d{{1,2}}[-/.] ?\d{{1,2}}[-/.] ?{_YEAR}|{_NTH}[-/. ]*(?:de )?{_WORD}[-/., ]*(?:de )?{_YEAR}"
    rf"|{_WORD}[-/. ]+{_NTH}[-/, ]+{_YEAR}|\d{{4}}[-/ ]{_WORD}[-/ ]\d{{1,2}}|(?:19|20)\d\d[01]\d[0-3]\d)"
)
# The first letters of each month in the Germanic and Romance languages, and in Polish and Finnish.
_MONTHS = re.findall(
    r"\S+",
    "jan|ene|gen|sty|tammi fe[bv]|lut|helmi mar(?!ras)|mrz|mrt|maa|maer a[pvb]r|kwi|huhti ma[yigj]|mei|touko "
    "jun|juin|giu|cze|kesa jul|juil|lug|lip|heina aug|aou|ago|sie|elo se[pt]|wrz|syys o[ckut]t|paz|loka "
    "nov|lis|marras d[ei]c|de[zs]|gru|joulu",
)
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
# Dates follow one another across a weekend at most. With day and month swapped, they lie a month apart.
_FOLLOWING_DAYS, _MONTH_DAYS = 3, 28


def needs_order(text: str) -> bool:
    """Whether the date is three numbers of which the first is no full year."""
    return bool(re.search(r"(?<![\d/.-])\d{1,2}[-/.] ?\d{1,2}[-/.] ?\d{2,4}$", text))


def parse_date(text: str, order: str) -> date | None:
    """Return the date, or None if there is no such day. `order` matters only where `needs_order`."""
    numbers = re.findall(r"\d+", text)
    if len(numbers) == 1:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    elif len(numbers) == 2:
        word = re.findall("[a-z]{3,}", unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode())
        months = [n for n, start in enumerate(_MONTHS, 1) if word and re.match(start, word[-1])]
        numbers, order = [numbers[0], str(months[0] if months else 0), numbers[1]], "dmy"
    try:
        fields = dict(zip("ymd" if len(numbers[0]) == 4 else order, numbers, strict=True))
        year = int(fields["y"])
        if len(fields["y"]) <= 2:
            year += 2000 if year < 70 else 1900
        return date(year, int(fields["m"]), int(fields["d"]))
    except (ValueError, IndexError):
        return None


def settle_order(dates: set[str], *, dayfirst: bool | None, several_a_day: bool, log: Log) -> str:
    """Choose the order in which a file's dates exist and lie close together, or ask for it."""
    example = min(dates)
    if dayfirst is not None:
        order = "dmy" if dayfirst else "mdy"
        if wrong := _swapped(dates, order):
            raise InputError(f"The date {wrong[0]!r} is not {_ORDERS[order]}: check {flag('dayfirst')}.")
        return order
    orders = list(_ORDERS) if re.search(r"\d\d\D\d\d\D\d\d$", example) else ["dmy", "mdy"]
    readings = {order: [parse_date(text, order) for text in sorted(dates)] for order in orders}
    fewest = min(days.count(None) for days in readings.values())
    fitting = [order for order in orders if readings[order].count(None) == fewest]
    if fewest and "ymd" not in fitting and (mixed := _swapped(dates, fitting[0])):
        raise InputError(f"The dates mix day first and month first (see {mixed[0]!r}): write them one way.")
    if all(readings[order] == readings[fitting[0]] for order in fitting):
        return fitting[0]
    if fitting[-1] == "ymd" and _spread(readings["ymd"]) >= _spread(readings[fitting[0]]):
        fitting.pop()  # A two-digit year comes last unless the dates say otherwise.
    if len(fitting) == 1:
        return fitting[0]
    best, second = sorted(fitting, key=lambda order: _spread(readings[order]))[:2]
    if (
        several_a_day
        and _spread(readings[best]) <= _FOLLOWING_DAYS
        and _spread(readings[second]) >= _MONTH_DAYS
    ):
        reason = "which makes them follow one another"
    elif "." in example and "dmy" in fitting:
        best, reason = "dmy", "as is usual with dots"
    else:
        raise InputError(
            f"Dates such as {example!r} may be day first or month first: say which with "
            f"{flag('dayfirst', True)} or {flag('dayfirst', False)}."
        )
    log.warn(f"Dates such as {example!r} were read {_ORDERS[best]}, {reason}; {flag('dayfirst')} overrides.")
    return best


def _swapped(dates: set[str], order: str) -> list[str]:
    """Return the dates that exist only if day and month are the other way round."""
    other = "mdy" if order == "dmy" else "dmy"
    return [text for text in sorted(dates) if not parse_date(text, order) and parse_date(text, other)]


def _spread(dates: Iterable[date | None]) -> int:
    """Return the typical number of days from one date to the next."""
    days = sorted({day.toordinal() for day in dates if day})
    steps = sorted(later - earlier for earlier, later in pairwise(days))
    return steps[(len(steps) - 1) // 2] if steps else 0
