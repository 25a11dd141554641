"""Turn flags into the library's options, and refuse bad ones before any file is read."""

import re
from argparse import Namespace
from dataclasses import fields
from typing import Any, NamedTuple

from npil_jax.cli.arguments import KINDS
from npil_jax.errors import InputError
from npil_jax.io.options import Options
from npil_jax.io.reader import checked
from npil_jax.meters.cadence import parse_cadence


class Settings(NamedTuple):
    """Everything besides the input that decides what an output holds."""

    reading: dict[str, Any]
    recovering: dict[str, Any]
    intervals: bool


def settings_from(arguments: Namespace) -> Settings:
    _check_length("--max-gap", arguments.max_gap)
    recovering = {name: getattr(arguments, name) for name in ("method", "max_gap", "coverage", "seed")}
    return Settings(reading_options(arguments), recovering, arguments.intervals)


def reading_options(arguments: Namespace) -> dict[str, Any]:
    """Return the options of `read` that were given."""
    _check_length("--cadence", arguments.cadence)
    given = {field.name: getattr(arguments, field.name) for field in fields(Options)}
    options = {name: value for name, value in given.items() if value is not None}
    if "channels" in options:
        options["channels"] = _split(options["channels"])
    if "kinds" in options:
        options["kinds"] = _kinds(_split(options["kinds"]))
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


def _check_length(flag: str, length: str | None) -> None:
    try:
        if length is not None:
            parse_cadence(length)
    except InputError:
        raise InputError(
            f"{flag} takes a length of time with its unit, such as 15min or 6h, not {length!r}."
        ) from None
