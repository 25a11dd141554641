"""What the user asked of a reading, and what the reading has to tell the user."""

import fnmatch
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, tzinfo
from typing import Any

import numpy as np

from npil_jax.errors import InputError
from npil_jax.meters.blanks import Blanks
from npil_jax.meters.cadence import Cadence
from npil_jax.meters.duplicates import Duplicates
from npil_jax.meters.kinds import Kind

MissingMarks = Sequence[str | float]  # What a file writes for a missing reading.


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of `read`, which describes them."""

    tz: str | tzinfo | None = None
    cadence: Cadence | None = None
    channels: Sequence[str] | None = None
    kinds: Mapping[str, Kind] | Kind | None = None
    missing: MissingMarks | Mapping[str, MissingMarks | str | float] = ()
    start: str | date | None = None
    end: str | date | None = None
    time_column: str | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    table: str | None = None
    duplicates: Duplicates = "auto"
    blanks: Blanks = "auto"


@dataclass
class Log:
    """Remarks on a file. Warnings are guesses and omissions; notes are things done that lose nothing."""

    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)  # The reason for each column or list.

    def warn(self, line: str) -> None:
        """Add a warning, unless it has been given."""
        if line not in self.warnings:
            self.warnings.append(line)

    def note(self, line: str) -> None:
        """Add a note, unless it has been given."""
        if line not in self.notes:
            self.notes.append(line)

    def restore(self, earlier: "Log") -> None:
        """Forget all that was said since `earlier` was copied."""
        self.warnings, self.notes, self.left_out = earlier.warnings, earlier.notes, earlier.left_out


def marks_by_channel(missing: object) -> dict[str, list[Any]]:
    """Return the option `missing` as a list of marks for each name or pattern."""
    given = missing if isinstance(missing, Mapping) else {"*": missing}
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
    return (
        [name for name in names if name == wanted]
        or [name for name in names if name.casefold() == folded]
        or [name for name in names if "*" in folded and fnmatch.fnmatchcase(name.casefold(), folded)]
    )


def select(wanted: Iterable[str], names: Sequence[str], what: str) -> list[str]:
    """Return the names that were asked for, in the order asked. One that matches nothing is an error."""
    chosen = []
    for name in wanted:
        if not (found := matching(name, names)):
            raise InputError(f"There is no {what} {name!r}; there are {listing(names, 20)}.")
        chosen += found
    return list(dict.fromkeys(chosen))
