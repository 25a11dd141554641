"""What the user asked of a reading, and how options name channels."""

import fnmatch
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, tzinfo
from typing import TYPE_CHECKING, Any

import numpy as np

from npil_jax.errors import InputError
from npil_jax.files import FilePath
from npil_jax.meters.blanks import Blanks
from npil_jax.meters.cadence import Cadence
from npil_jax.meters.duplicates import Duplicates
from npil_jax.meters.kinds import Kind
from npil_jax.meters.limits import Valid

if TYPE_CHECKING:
    from npil_jax.io.layout.value import Layout

MissingMarks = Sequence[str | float]  # What a file writes for a missing reading.


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of `read`, which describes them."""

    tz: str | tzinfo | None = None
    cadence: Cadence | None = None
    channels: Sequence[str] | None = None
    kinds: Mapping[str, Kind] | Kind | None = None
    missing: MissingMarks | Mapping[str, MissingMarks | str | float] = ()
    valid: Valid | None = None
    start: str | date | None = None
    end: str | date | None = None
    pad: bool = False
    time_column: str | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    table: str | None = None
    duplicates: Duplicates = "auto"
    blanks: Blanks = "auto"
    stamps: str | None = None
    layout: "Layout | Mapping[str, Any] | FilePath | None" = None

    @property
    def kinds_by_name(self) -> dict[str, Kind]:
        """The option `kinds`, by name or pattern."""
        given = self.kinds if isinstance(self.kinds, Mapping) else {"*": self.kinds}
        return {str(name): kind for name, kind in given.items() if self.kinds is not None}  # type: ignore[misc]

    @property
    def marks(self) -> dict[str, list[Any]]:
        """The option `missing`, as a list of marks for each name or pattern."""
        given = self.missing if isinstance(self.missing, Mapping) else {"*": self.missing}
        return {
            str(name): [mark.item() if isinstance(mark, np.generic) else mark for mark in as_list(marks)]
            for name, marks in given.items()
        }


def as_list(value: object) -> list[Any]:
    """Return an option that may be one value, several or None as a list."""
    if isinstance(value, np.ndarray):
        return value.ravel().tolist()
    if isinstance(value, Iterable) and not isinstance(value, str | bytes):
        return list(value)
    return [] if value is None else [value]


def listing(names: Iterable[object], limit: int = 8) -> str:
    """Quote the first few names."""
    quoted = [repr(str(name)[:70]) for name in names]
    return ", ".join(quoted[:limit]) + (f" and {len(quoted) - limit} more" if len(quoted) > limit else "")


def matching(wanted: str, names: Iterable[str]) -> list[str]:
    """Return the names that `wanted` means: itself, or else in any letter case, or else as a * pattern."""
    names, folded = list(names), wanted.strip().casefold()
    found = [name for name in names if name == wanted] or [
        name for name in names if name.casefold() == folded
    ]
    # Headings hold brackets more often than patterns do, as in "* [kWh]".
    for pattern in (re.sub(r"([\[?])", r"[\1]", folded), folded) if "*" in folded else ():
        found = found or [name for name in names if fnmatch.fnmatchcase(name.casefold(), pattern)]
    return found


def select(wanted: Iterable[str], names: Sequence[str], what: str) -> list[str]:
    """Return the names that were asked for, in the order asked. One that matches nothing is an error."""
    chosen = []
    for name in wanted:
        if not (found := matching(name, names)):
            raise InputError(f"There is no {what} {name!r}; there are {listing(names, 20)}.")
        chosen += found
    return list(dict.fromkeys(chosen))
