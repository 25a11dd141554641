"""Spell numbers as a column's other cells do."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from npil_jax.io.numbers import OTHER_MARK, SPACES, UNIT
from npil_jax.meters.runs import RowValues

# More decimals than these are the noise of floating point, unless most numbers have them.
_MEANT_DECIMALS, _MOST_DECIMALS = 9, 12
_GROUPING = f"{SPACES}\xa0\u202f"


class Style(NamedTuple):
    """How a column's numbers look: from `fewest` to `most` decimals, after at least `width` digits."""

    mark: str = "."
    fewest: int = 0
    most: int = 3
    grouping: str = ""
    width: int = 1
    before: str = ""
    after: str = ""

    @classmethod
    def of(cls, texts: Sequence[str], mark: str) -> "Style":
        """Return the style of these cells, whose decimal mark is known."""
        number = re.compile(
            rf'(?P<before>="|\'|)[-+\u2212]?(?P<whole>\d+(?:(?P<grouping>[{OTHER_MARK[mark]}{_GROUPING}])\d+)*)?'
            rf'(?:[{mark}](?P<decimals>\d*))?(?:[eE](?P<exponent>[-+]?\d+))?(?P<after>\s*(?:{UNIT})?"?)'
        )
        found = [each for each in map(number.fullmatch, dict.fromkeys(texts)) if each and each["whole"]]
        found = found or [each for text in texts if (each := number.fullmatch(f"0{text}")) and text]
        if not found:
            return cls(mark)
        counts = np.array([len(each["decimals"] or "") - int(each["exponent"] or 0) for each in found]).clip(
            0
        )
        meant = counts[counts <= _MEANT_DECIMALS]
        most = int(meant.max()) if 2 * len(meant) > len(counts) else _MOST_DECIMALS
        # A bare 0 among numbers such as 0.250 says nothing of the others.
        telling = [count for count, each in zip(counts, found, strict=True) if each[0].strip("0")]
        has_zeros = any((each["decimals"] or "").endswith("0") for each in found)
        dressed = next((each for each in found if each["after"]), found[0])
        widths = {len(each["whole"]) for each in found}
        is_padded = len(widths) == 1 and any(each["whole"][0] == "0" for each in found)
        return cls(
            mark,
            min(int(min(telling, default=most)), most) if has_zeros else 0,
            most,
            next((each["grouping"] for each in found if each["grouping"]), ""),
            min(widths) if is_padded else 1,
            dressed["before"],
            dressed["after"],
        )

    @property
    def unit(self) -> float:
        """The worth of the last digit."""
        return 10.0**-self.most

    def rounded(self, numbers: RowValues, *, keeps_sum: bool) -> RowValues:
        """Round numbers. Rounding their running total keeps their sum, however small each of them is."""
        if keeps_sum and self.most <= _MEANT_DECIMALS:
            numbers = np.diff(np.cumsum(numbers).round(self.most), prepend=0)
        return numbers.round(self.most) + 0.0

    def spell(self, number: float) -> str:
        whole, _, decimals = f"{abs(number):,.{self.most}f}".partition(".")
        decimals = decimals.rstrip("0").ljust(self.fewest, "0")
        digits = whole.replace(",", self.grouping).zfill(self.width) + (decimals and self.mark + decimals)
        return f"{self.before}{'-' * bool(number < 0)}{digits}{self.after}"


def number_in(text: str, mark: str) -> float:
    """Return the number in a cell, without any unit or flag beside it, or NaN."""
    plain = re.sub(f"[{OTHER_MARK[mark]}{_GROUPING}]", "", text).replace(mark, ".").replace("\u2212", "-")
    found = re.match(r"[=\"'*~]*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)", plain)
    return float(found[1]) if found else np.nan
