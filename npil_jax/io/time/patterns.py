"""Times in a spelling that the layout gives, such as "%d.%m.%Y %H:%M".

Unlike `strptime`, this reads 24:00 and month names in any language, and takes * for any text.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from npil_jax.io.numbers import plain_forms
from npil_jax.io.options import as_list
from npil_jax.io.time.dates import month_number
from npil_jax.io.time.stamps import NO_TIME, Stamps, convert_each, from_parts, integers

_TWO, _NAME = r"\d{1,2}", r"[\pL\pM]+\.?"
# The part of a time that each letter stands for, and how that is spelled.
DIRECTIVES = {
    **{"Y": ("year", r"\d{4}"), "y": ("year", r"\d\d"), "m": ("month", _TWO), "d": ("day", _TWO)},
    **{"b": ("month", _NAME), "B": ("month", _NAME), "j": ("day", r"\d{1,3}"), "H": ("hour", _TWO)},
    **{"I": ("hour", _TWO), "M": ("minute", _TWO), "S": ("second", _TWO), "f": ("fraction", r"\d{1,9}")},
    **{
        "p": ("half", r"[ap]\.? ?m\.?|\pL+"),
        "z": ("zone", r"z|[-+]\d\d?(?::?\d\d)?"),
        "Z": ("zone", "[a-z]+"),
    },
    **{"a": ("weekday", _NAME), "A": ("weekday", _NAME)},
}
_LONGEST = 200


class Spelling(NamedTuple):
    """The layout's fields that say how times are spelled. The `step` of a count is in microseconds."""

    format: str | Sequence[str] = "plain"
    months: Sequence[str] = ()
    first_time: str | None = None
    first_number: int = 0
    step: int = 0

    @classmethod
    def of(cls, fields: Mapping[str, Any]) -> "Spelling":
        """Return what a layout's fields state of it."""
        return cls(fields.get("time_format") or "plain", fields.get("months", ()), fields.get("first_time"))

    @property
    def patterns(self) -> list["Pattern"]:
        """The patterns, or none if the format is a name such as "unix"."""
        return [Pattern(text) for text in as_list(self.format) if "%" in text]

    @property
    def has_clock(self) -> bool:
        """Whether a pattern spells the time of day too."""
        return any("hour" in pattern.parts for pattern in self.patterns)

    def by_patterns(self, cells: pa.Array) -> Stamps:
        """Return each cell's stamp by the first pattern that fits it."""
        ticks, offsets = np.full(len(cells), NO_TIME), np.full(len(cells), np.nan, np.float32)
        for pattern in reversed(self.patterns):
            stamps = pattern.parse(cells, self.first_time, self.months)
            fits = stamps.ticks != NO_TIME
            ticks[fits] = stamps.ticks[fits]
            offsets[fits] = np.nan if stamps.offsets is None else stamps.offsets[fits]
        return Stamps(ticks, None if np.isnan(offsets).all() else offsets)


class Pattern:
    """One spelling of times. A part that comes twice counts where it comes last.

    Attributes:
        text: The pattern as the layout has it.
        parts: The parts of a time that it holds, such as "hour".

    Raises:
        ValueError: The text is no pattern.
    """

    def __init__(self, text: str) -> None:
        self.text, self.parts = text, dict[str, str]()
        pieces = []
        for at, token in enumerate(re.findall(r"(?s)%-?.?|\s+|.", plain_forms(pa.array([text]))[0].as_py())):
            if token[0] == "%" and token != "%%":
                part, spelling = DIRECTIVES[token[-1]]
                self.parts[part] = f"g{at}"
                pieces.append(f"(?P<g{at}>{spelling})")
            else:
                literal = "".join(rf"\x{{{ord(char):x}}}" for char in token[-1].lower())
                pieces.append(".*?" if token == "*" else r"\s*" if token.isspace() else literal)
        if not self.parts or len(text) > _LONGEST:
            raise ValueError
        self._regex, self._counts_days = rf"^\s*{''.join(pieces)}\s*$", "%j" in text

    def parse(self, cells: pa.Array, first_time: str | None, months: Sequence[str]) -> Stamps:
        """Return the cells' stamps. What the pattern lacks of a date is that of `first_time`."""
        found = pc.extract_regex(pc.utf8_lower(plain_forms(cells)), self._regex)
        parts = {part: pc.fill_null(pc.struct_field(found, group), "") for part, group in self.parts.items()}
        year, month, day = (
            np.full(len(cells), n) for n in pd.Timestamp(first_time or "1970").timetuple()[:3]
        )
        if "year" in parts:
            year = integers(parts["year"])
            year = year + np.select([year < 70, year < 100], [2000, 1900], 0)
        if "month" in parts:
            month = convert_each(parts["month"], lambda name: month_number(name, months)).astype(int)
        if "day" in parts:
            day, month = integers(parts["day"]), np.ones_like(month) if self._counts_days else month
        begun = (12 * (year - 1970) + month - 1).astype("M8[M]")
        days = begun.astype("M8[D]") + (day - 1).astype("m8[D]")
        unit = "M8[Y]" if self._counts_days else "M8[M]"
        exists = (month >= 1) & (month <= 12) & (days.astype(unit) == begun.astype(unit))
        exists &= found.is_valid().to_numpy(zero_copy_only=False)
        return from_parts(np.where(exists, days.astype(np.int64), np.nan), parts)
