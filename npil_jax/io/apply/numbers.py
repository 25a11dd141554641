"""Turn a table's columns of text into numbers."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float

from npil_jax.errors import InputError
from npil_jax.io.log import Log, to_settle
from npil_jax.io.numbers import (
    EITHER_MARK,
    OTHER_MARK,
    SPACES,
    UNIT,
    WITH_COMMA,
    WITH_POINT,
    as_markers,
    as_sentinels,
    bare,
    evident_mark,
    plain_forms,
    spelled_as,
)
from npil_jax.io.options import listing
from npil_jax.meters.units import conversion

# A number with a flag of its own, as in "0.17*", "~0.17", "0.17 E" or "0.17 (estimated)".
_FLAGGED = re.compile(r"([*~]*) ?([-+]?[\d.,]*\d) ?(\*+|[(\[]?[^\W\d]+\.?[)\]]?|)")
# From here on lie infinity, and what an instrument writes for an overload.
_OVERLOAD = 1e37


class ParsedNumbers(NamedTuple):
    """One column of a chunk."""

    values: Float[np.ndarray, " row"]
    estimated: Bool[np.ndarray, " row"] | None = None  # If any cell flags its own number.


class NumberParser:
    """Turns one table's columns into floats, chunk by chunk, and counts the cells that it cannot read.

    Args:
        marks: Each column's decimal mark, if it is known.
        missing: Further marks for a missing reading.
        is_estimate: Tells whether a flag beside a number, such as "*", marks an estimate.

    Attributes:
        units: The first unit in each column whose cells have units, as in "12 W".
    """

    def __init__(
        self,
        marks: Mapping[str, str | None],
        missing: Sequence[str | float],
        is_estimate: Callable[[str], bool],
    ) -> None:
        self._marks, self._is_estimate = marks, is_estimate
        self._markers, self._sentinels = as_markers(missing), as_sentinels(missing)
        self.units: dict[str, str] = {}
        self._seen_markers: list[str] = []
        self._unreadable: Counter[str] = Counter()
        self._examples: dict[str, str] = {}
        self._converted: set[str] = set()
        self._unitless: set[str] = set()  # The columns with a number other than 0 that has no unit.

    def parse(self, name: str, cells: pa.Array) -> ParsedNumbers:
        """Return a column's numbers, with NaN for the missing and the unreadable."""
        estimated = factors = None
        if pa.types.is_string(cells.type):
            cells, estimated, factors = self._from_text(name, cells)
        floats = cells if pa.types.is_float32(cells.type) else cells.cast(pa.float64(), safe=False)
        values = floats.to_numpy(zero_copy_only=False)
        absent = np.abs(values) >= _OVERLOAD
        self._count(name, int(absent.sum()), "inf")
        for sentinel in self._sentinels:
            absent |= values == sentinel
        if name not in self._unitless:
            unitless = ~absent if factors is None else ~absent & np.isnan(factors)
            if (np.abs(values[unitless]) > 0).any():
                self._unitless.add(name)
        if factors is not None:
            values = values * np.nan_to_num(factors, nan=1)
        if name in self._converted and name in self._unitless:
            raise InputError(
                f"The column {name!r} mixes units, and some numbers have none, so they cannot be compared."
            )
        return ParsedNumbers(np.where(absent, np.nan, values) if absent.any() else values, estimated)

    def report(self, names: Iterable[str], log: Log) -> None:
        """Tell of the cells of these columns that were not plain numbers."""
        for name in names:
            if name in self._converted:
                log.note(f"{name!r} mixes units, and is converted to {self.units[name]}.", is_change=True)
            if count := self._unreadable[name]:
                doubt = (
                    f"{count:,} cell(s) of {name!r} are not numbers (such as {self._examples[name][:40]!r})"
                )
                log.ask(f"{doubt} and count as gaps.", "them as missing", "missing")

    def _from_text(self, name: str, cells: pa.Array) -> tuple[pa.Array, np.ndarray | None, np.ndarray | None]:
        """Return the numbers, which of them are flagged as estimates, and the factors for their units."""
        if self._seen_markers:
            cells = pc.if_else(pc.is_in(cells, pa.array(self._seen_markers)), None, cells)
        elif pc.min(lengths := pc.binary_length(cells)).as_py() == 0:
            cells = pc.if_else(pc.equal(lengths, 0), None, cells)
        if (floats := self._cast_whole(name, cells)) is not None:
            return floats, None, None
        # Meters repeat their values, so the slow rules below see each spelling once.
        encoded = cells.dictionary_encode()
        raw = pc.utf8_trim_whitespace(encoded.dictionary)
        absent = pc.is_in(pc.utf8_lower(raw), pa.array(self._markers))
        if pc.any(absent).as_py():
            self._seen_markers = list(
                {"", *self._seen_markers, *encoded.dictionary.filter(absent).to_pylist()}
            )
        text = plain_forms(pc.if_else(absent, None, raw))
        floats = self._spelled(name, bare(text))
        factors = self._unit_factors(name, text)
        unreadable = pc.and_not(floats.is_null(), absent)
        estimated = None
        if pc.any(unreadable).as_py():
            stripped = pa.array(
                map(self._without_flag, pc.if_else(unreadable, text, "").to_pylist()), pa.string()
            )
            flagged = self._spelled(name, stripped)
            floats, unreadable = pc.coalesce(floats, flagged), pc.and_(unreadable, flagged.is_null())
            if flagged.null_count < len(flagged):
                estimated = flagged.take(encoded.indices).is_valid().to_numpy(zero_copy_only=False)
        if pc.any(unreadable).as_py():
            self._count(
                name, pc.sum(unreadable.take(encoded.indices)).as_py(), raw.filter(unreadable)[0].as_py()
            )
        return (
            floats.take(encoded.indices),
            estimated,
            factors.take(encoded.indices).to_numpy(zero_copy_only=False),
        )

    def _spelled(self, name: str, text: pa.Array) -> pa.Array:
        """Return the numbers in text with any decimal mark and grouping, and null for other text."""
        either = pc.match_substring_regex(text, EITHER_MARK)
        comma = spelled_as(text, WITH_COMMA)
        point = spelled_as(text, rf"\d+|{WITH_POINT}")
        if pc.any(either).as_py():
            example = text.filter(either)[0].as_py()
            comma = pc.if_else(either, self._decimal_mark(name, example, text) == ",", comma)
        as_comma = pc.replace_substring(pc.replace_substring(text, ".", ""), ",", ".")
        plain = pc.if_else(comma, as_comma, pc.replace_substring(text, ",", ""))
        readable = pc.fill_null(pc.or_(pc.or_(comma, point), either), False)
        return pc.if_else(readable, plain, None).cast(pa.float64())

    def _cast_whole(self, name: str, cells: pa.Array) -> pa.Array | None:
        """The fast path, for bare numbers whose decimal mark is in no doubt."""
        if (mark := self._marks.get(name)) == "," and not pc.any(pc.match_substring(cells, ".")).as_py():
            return _cast(pc.replace_substring(cells, ",", "."))
        return _cast(cells) if mark == "." else None

    def _unit_factors(self, name: str, text: pa.Array) -> pa.Array:
        """Return what brings each cell to the column's first unit, and null for a cell without a unit."""
        found = pc.extract_regex(text, rf"^[^a-zA-Z]*\d[{SPACES}*]*(?P<unit>{UNIT})$")
        units, factors = pc.struct_field(found, "unit").dictionary_encode(), []
        for unit in units.dictionary.to_pylist():
            if (factor := conversion(unit, self.units.setdefault(name, unit))) is None:
                raise InputError(
                    f"The column {name!r} mixes {listing([self.units[name], unit])}, which cannot be "
                    "converted."
                )
            if factor != 1:
                self._converted.add(name)
            factors.append(factor)
        return pa.array(factors, pa.float64()).take(units.indices)

    def _decimal_mark(self, name: str, example: str, text: pa.Array) -> str:
        """Return the mark that settles "1,234", unless there is none or the other numbers belie it."""
        mark, shown = self._marks.get(name), evident_mark(text)
        if mark and shown == OTHER_MARK[mark]:
            raise InputError(
                f"The numbers of {name!r} have {shown!r} for decimals, where the layout's decimal is "
                f"{mark!r}."
            )
        if not (mark := mark or shown):
            raise InputError(
                f"{example!r} in the column {name!r} may have decimals or thousands. "
                + to_settle('decimal = "," or "."', "decimal")
            )
        return mark

    def _without_flag(self, cell: str | None) -> str | None:
        """Return the number in a cell that calls it an estimate, and None for any other cell."""
        if not (found := _FLAGGED.fullmatch(cell or "")) or re.fullmatch(r"\d+[eE]", found[0]):
            return None
        flag = found[1] or found[3].strip("()[].")
        return found[2] if flag and self._is_estimate(flag) else None

    def _count(self, name: str, count: int, example: str) -> None:
        if count:
            self._unreadable[name] += count
            self._examples.setdefault(name, example)


def _cast(cells: pa.Array) -> pa.Array | None:
    try:
        # A cast that fails is slow, so a few cells go first.
        cells[:50].cast(pa.float64())
        return cells.cast(pa.float64())
    except pa.ArrowInvalid:
        return None
