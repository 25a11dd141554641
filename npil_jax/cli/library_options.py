"""Turn flags into the library's options, and refuse bad ones before any file is read."""

import re
from argparse import Namespace
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

from npil_jax.cli.arguments import KINDS
from npil_jax.errors import InputError
from npil_jax.io.layout.value import Layout
from npil_jax.io.options import Options
from npil_jax.io.reader import checked
from npil_jax.meters.cadence import parse_cadence
from npil_jax.meters.holidays import holiday_dates, holiday_file
from npil_jax.writing.formats import TABLE_FORMATS
from npil_jax.writing.request import ByChannel

# The arguments of `recover` that are flags. Its others repeat those of `read`.
_RECOVERING = ("method", "max_gap", "coverage", "seed", "ends", "repair", "ties", "holidays", "covariates")


class Settings(NamedTuple):
    """Everything besides the input that decides what an output holds.

    Attributes:
        reading: the arguments of `read` that were given.
        recovering: the arguments of `recover`.
        writing: the arguments of `write`. A format that the output's name implies is left out.
    """

    reading: dict[str, Any]
    recovering: dict[str, Any]
    writing: dict[str, Any]

    @property
    def uses_jax(self) -> bool:
        """No other method compiles anything, or imports JAX."""
        return self.recovering["method"] == "npil"

    @property
    def aids(self) -> list[Path]:
        """The files of holidays and covariates, which every record reads."""
        paths = holiday_file(self.recovering["holidays"]), self.recovering["covariates"]
        return [Path(path) for path in paths if path]


def settings_from(arguments: Namespace) -> Settings:
    _check_length("--max-gap", arguments.max_gap)
    reading, recovering = reading_options(arguments), {name: getattr(arguments, name) for name in _RECOVERING}
    if arguments.ties:
        if not all("=" in pair for pair in arguments.ties):
            raise InputError("--ties takes the names of two channels, as ENERGY=REGISTER.")
        recovering["ties"] = dict(pair.split("=", 1) for pair in arguments.ties)
        reading["kinds"] = reading.get("kinds", {}) | dict.fromkeys(recovering["ties"].values(), "register")
    if arguments.holidays is not None:
        holiday_dates(arguments.holidays, range(0))
    if arguments.covariates and not Path(arguments.covariates).is_file():
        raise InputError(f"--covariates {arguments.covariates}: There is no such file.")
    writing = {
        "intervals": arguments.intervals,
        "draw": arguments.draw,
        "totals": arguments.totals,
        "format": None if arguments.format in TABLE_FORMATS else arguments.format,
        "statistic_id": _by_channel("--statistic-id", arguments.statistic_id),
        "statistic_unit": _by_channel("--statistic-unit", arguments.statistic_unit),
    }
    return Settings(reading, recovering, writing)


def reading_options(arguments: Namespace) -> dict[str, Any]:
    """Return the options of `read` that were given."""
    _check_length("--cadence", arguments.cadence)
    given = {field.name: getattr(arguments, field.name, None) for field in fields(Options)}
    options = {name: value for name, value in given.items() if value is not None}
    if "channels" in options:
        options["channels"] = _split(options["channels"])
    if "kinds" in options:
        options["kinds"] = _kinds(_split(options["kinds"]))
    if "missing" in options:
        options["missing"] = _marks(options["missing"])
    if "layout" in options:  # A folder's receipts go by what it says, and not by its name.
        options["layout"] = Layout.load(options["layout"]).to_dict()
    if "valid" in options:
        # The range for all channels goes first, so that those by name override it.
        ranges = sorted(
            (value.rpartition("=") for value in options["valid"]), key=lambda parts: bool(parts[0])
        )
        options["valid"] = {name or "*": limits for name, _, limits in ranges}
    checked(Options(**options))
    return options


def _split(values: list[str]) -> list[str]:
    """Split a,b into two. A comma stays if a space follows it or a backslash precedes it."""
    parts = (part for value in values for part in re.split(r"(?<!\\),(?! )", value))
    return [part.replace("\\,", ",") for part in parts]


def _kinds(values: list[str]) -> dict[str, str]:
    kinds = {}
    for value in values:
        name, _, kind = value.rpartition("=")
        if kind not in KINDS:
            raise InputError(
                f"--kinds takes KIND or NAME=KIND, with a kind of {', '.join(KINDS)}: not {value!r}."
            )
        kinds[name or "*"] = kind
    # The kind for all channels goes first, so that those by name override it.
    return dict(sorted(kinds.items(), key=lambda item: item[0] != "*"))


def _marks(values: list[str]) -> list[str] | dict[str, list[str]]:
    """Return the marks as they are, or by channel if any has the form NAME=MARK."""
    marks: dict[str, list[str]] = {}
    for value in values:
        name, _, mark = value.rpartition("=")
        name, mark = (name, mark) if name and mark else ("*", value)
        marks.setdefault(name, []).append(mark)
    return marks["*"] if list(marks) == ["*"] else marks


def _by_channel(flag: str, values: list[str] | None) -> ByChannel:
    """Return a lone value as it is, and several of the form NAME=VALUE by name."""
    if not values or (len(values) == 1 and "=" not in values[0]):
        return values[0] if values else None
    if not all("=" in value for value in values):
        raise InputError(f"Give {flag} once for all channels, or as NAME=VALUE for each.")
    return {name: text for name, _, text in (value.rpartition("=") for value in values)}


def _check_length(flag: str, length: str | None) -> None:
    try:
        if length is not None:
            parse_cadence(length)
    except InputError:
        raise InputError(
            f"{flag} takes a length of time with its unit, such as 15min or 6h, not {length!r}."
        ) from None
