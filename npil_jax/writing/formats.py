"""The formats that can be written, and the names that their files take."""

from pathlib import Path
from typing import Literal, get_args

from npil_jax.errors import InputError
from npil_jax.wording import flag

Format = Literal["csv", "csv.gz", "tsv", "xlsx", "parquet", "same", "home-assistant"]
FORMATS: tuple[Format, ...] = get_args(Format)
# Our own layout. Each of these is also the suffix of its files.
TABLE_FORMATS: tuple[Format, ...] = ("csv", "csv.gz", "tsv", "xlsx", "parquet")


def format_of(path: Path) -> Format | None:
    """Return the format that a name asks for, if it is one that can be written."""
    return next((name for name in TABLE_FORMATS if path.name.lower().endswith(f".{name}")), None)


def choose_format(path: Path, wanted: Format | None) -> Format:
    """Return the format to write at `path`, and refuse a name that would mislead whoever opens it."""
    named = format_of(path)
    if wanted is None:
        if named is None:
            suffixes = ", ".join(f".{name}" for name in TABLE_FORMATS)
            raise InputError(f"{path} names no format: end it in one of {suffixes}.")
        return named
    if wanted not in FORMATS:
        raise InputError(f"{wanted!r} is no format: {flag('format')} takes {', '.join(FORMATS)}.")
    # Text that is given back keeps whatever suffix its maker chose, such as .dat.
    fitting = {"same": (None, "csv", "tsv"), "home-assistant": ("csv", "tsv")}.get(wanted, (wanted,))
    if named not in fitting:
        suffixes = " or ".join(f".{name}" for name in fitting if name)
        raise InputError(f"{flag('format', wanted)} contradicts the name {path}: end it in {suffixes}.")
    return wanted
