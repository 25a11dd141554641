"""Calendar dates in any order of day, month and year."""

import re
import unicodedata
from collections.abc import Sequence
from datetime import date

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


def needs_order(text: str) -> bool:
    """Whether the date is three numbers of which the first is no full year."""
    return bool(re.search(r"(?<![\d/.-])\d{1,2}[-/.] ?\d{1,2}[-/.] ?\d{2,4}$", text))


def parse_date(text: str, order: str) -> date | None:
    """Return the date, or None if there is no such day. `order` matters only where `needs_order`."""
    numbers = re.findall(r"\d+", text)
    if len(numbers) == 1:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    elif len(numbers) == 2:
        word = "".join(re.findall(r"[^\W\d_]{3,}", text)[-1:])
        numbers, order = [numbers[0], str(month_number(word)), numbers[1]], "dmy"
    try:
        fields = dict(zip("ymd" if len(numbers[0]) == 4 else order, numbers, strict=True))
        year = int(fields["y"])
        if len(fields["y"]) <= 2:
            year += 2000 if year < 70 else 1900
        return date(year, int(fields["m"]), int(fields["d"]))
    except (ValueError, IndexError):
        return None


def month_number(text: str, names: Sequence[str] = ()) -> int:
    """Return the month that lower-case text gives, or 0. `names` are how a language's twelve begin."""
    if text.isdecimal():
        return int(text)
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    found = [(len(name), n) for n, name in enumerate(names, 1) if text.startswith(name.lower())]
    found = found or [(0, n) for n, start in enumerate(_MONTHS, 1) if re.match(start, plain)][:1]
    return max(found, default=(0, 0))[1]


def is_swapped(text: str, order: str) -> bool:
    """Whether a date exists only with its day and month the other way round."""
    return not parse_date(text, order) and bool(parse_date(text, "mdy" if order == "dmy" else "dmy"))
