"""Numbers as people write them: decimal commas, thousands separators, units and marks for "missing"."""

import re
from collections.abc import Iterable
from unicodedata import normalize

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

MISSING = (
    *("", "\\n", "?", "-", "--", "---", "\u2013", "\u2014", ".", "nan", "null", "none", "nil", "na", "n/a"),
    *("n.a.", "#n/a", "<na>", "nat", "missing", "no data", "unavailable", "unknown", "undefined"),
)
UNIT = r"[kKMm]?(?:Wh|WH|wh|W|w|VArh|varh|VAh|VAr|VAR|var|VA|V|A)|Hz|m3|%|°C"
SPACES = " '\u2019"
_GROUPED = rf"\d{{1,3}}(?:[{SPACES}]\d{{3}})+(?:[.,]\d*)?"
_SAMPLE_CELLS = 2000
# Each of these can only be read with a decimal point (or only with a decimal comma).
WITH_POINT = r"\d*\.\d+|\d+\.|\d{1,3}(?:,\d{2,3})*,\d{3}\.\d*|\d{1,3}(?:,\d{2,3})+,\d{3}"
WITH_COMMA = r"\d*,\d+|\d+,|\d{1,3}(?:\.\d{3})+,\d*|\d{1,3}(?:\.\d{3}){2,}"
EITHER_MARK = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"  # Such as 1,234 or 1.234.
OTHER_MARK = {".": ",", ",": "."}
_DECIMAL = re.compile(r"-?[0-9]+([.,])[0-9]+")
_NUMBER = re.compile(
    rf"=?[\"']?[-+\u2212(]?(?:\d+|{_GROUPED}|{WITH_POINT}|{WITH_COMMA})(?:[eE][-+]?\d+)?[-)]?[\s*]*(?:{UNIT})?\"?"
)


def is_number(cell: str) -> bool:
    """Return whether a cell holds a number in any spelling."""
    return bool(_NUMBER.fullmatch(cell if cell.isascii() else normalize("NFKC", cell)))


def plain_forms(text: pa.Array) -> pa.Array:
    """Return text with full-width digits, no-break spaces and the like as their plain forms."""
    if pc.all(pc.string_is_ascii(text)).as_py() is not False:
        return text
    encoded = text.dictionary_encode()  # Arrow's own NFKC leaves accents apart from their letters.
    plain = [normalize("NFKC", cell) for cell in encoded.dictionary.to_pylist()]
    return pa.array(plain, pa.string()).take(encoded.indices)


def plain_number(cell: str) -> float:
    """Return the number in a cell, with its last mark taken for the decimal one, or 0 if there is none."""
    found = re.fullmatch(rf"([-+]?\d[\d.,{SPACES}]{{0,30}}?)(?:[.,](\d+))? ?(?:{UNIT})?", cell)
    return float(f"{re.sub(f'[.,{SPACES}]', '', found[1])}.{found[2] or 0}") if found else 0.0


def with_evident_point(number: str) -> str:
    """Return a number that its format stores as such, in a spelling whose point cannot mark thousands."""
    return f"{number}0" if number[-4:-3] == "." and re.match(EITHER_MARK, number) else number


def as_markers(marks: Iterable[str | float]) -> list[str]:
    """Return all texts that stand for a missing reading, in lower case, given the user's `marks`."""
    return [*MISSING, *(str(mark).strip().lower() for mark in marks)]


def as_sentinels(marks: Iterable[str | float]) -> list[float]:
    """Return the marks for a missing reading that are numbers."""
    texts = (str(mark).strip().lower() for mark in marks)
    return [
        float(text.replace(",", ".")) for text in texts if re.fullmatch(r"[-+]?\d+[.,]?\d*(e[-+]?\d+)?", text)
    ]


def shared_mark(columns: Iterable[pa.Array]) -> str | None:
    """Return the decimal mark that these columns show, if they agree on one."""
    marks = {evident_mark(cells[:_SAMPLE_CELLS]) for cells in columns} - {None}
    return marks.pop() if len(marks) == 1 else None


def bare(text: pa.Array) -> pa.Array:
    """Strip units, spreadsheet quoting and spaces between thousands, and put any minus sign in front."""
    text = pc.replace_substring_regex(plain_forms(text), rf"^=?[\"']|\"$|[{SPACES}*]*(?:{UNIT})$", "")
    text = pc.replace_substring_regex(text, "^(?:\u2212(.*)|\\((.*)\\)|(.*\\d)-)$", r"-\1\2\3")
    return pc.if_else(spelled_as(text, _GROUPED), pc.replace_substring_regex(text, f"[{SPACES}]", ""), text)


def spelled_as(text: pa.Array, digits: str) -> pa.Array:
    """Mark the cells that hold the pattern `digits`, with any sign and exponent."""
    return pc.match_substring_regex(text, rf"^[-+]?(?:{digits})(?:[eE][-+]?\d+)?$")


def evident_mark(cells: pa.Array) -> str | None:
    """Return the decimal mark of most cells that can be read in only one way, if there is one."""
    if not pa.types.is_string(cells.type):
        return None
    # A shortcut for plain numbers. Arrow would compile its patterns anew for each column of a fleet.
    for cell in cells[:20].to_pylist():
        if (found := _DECIMAL.fullmatch(cell or "")) and not re.match(EITHER_MARK, cell):
            if pc.any(pc.match_substring(cells, OTHER_MARK[found[1]])).as_py():
                break
            return found[1]
    text = bare(pc.utf8_trim_whitespace(cells.unique()))
    text = text.filter(pc.invert(pc.match_substring_regex(text, EITHER_MARK)))
    points, commas = (pc.sum(spelled_as(text, digits)).as_py() or 0 for digits in (WITH_POINT, WITH_COMMA))
    return None if points == commas else "." if points > commas else ","


def grouping_mark(cells: pa.Array) -> str | None:
    """Return the mark in a column like 987 and 1,353. Decimals would be on every number or vary in length."""
    text = bare(pc.utf8_trim_whitespace(cells.unique()))
    marked = text.filter(pc.match_substring_regex(text, EITHER_MARK)).to_pylist()
    small = text.filter(pc.match_substring_regex(text, r"^-?[1-9]\d\d?\d?$")).cast(pa.float64())
    marks = {cell[-4] for cell in marked}
    if len(marks) != 1 or len(small) < 3 or evident_mark(text):
        return None
    # As decimals, the marked numbers would be the smaller ones, and yet the only ones with a fraction.
    whole_parts = [abs(int(cell[:-4])) for cell in marked]
    return marks.pop() if np.median(whole_parts) < np.median(np.abs(small.to_numpy())) else None
