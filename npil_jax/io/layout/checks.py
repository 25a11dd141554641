"""What each key of a layout may hold. The checks also bring each value into its immutable form."""

import difflib
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import date
from typing import Any, NoReturn, get_args

import pandas as pd

from npil_jax.errors import InputError
from npil_jax.io.layout.text import Key, spell, spell_key
from npil_jax.io.time.patterns import DIRECTIVES, Pattern, Spelling
from npil_jax.io.time.zones import parse_zone
from npil_jax.meters.blanks import Meaning
from npil_jax.meters.cadence import parse_cadence
from npil_jax.meters.kinds import Kind

VERSION = 1
DATE_ORDERS = {"plain": "", "day first": "dmy", "month first": "mdy", "year first": "ymd"}
COUNTS = ("unix", "spreadsheet", "spreadsheet 1904")
TIME_ROLES = ("time", "date", "year", "month", "day", "hour", "minute", "second", "period")
END_ROLES = ("end", "end date", "end time")
LABEL_ROLES = ("meter", "direction", "status", "unit", "zone")
UNUSED_ROLES = ("constant", "empty")  # Such a column is guessed again once it is no longer so.
TIME_OF_DAY = re.compile(r"([01]?\d|2[0-4]):[0-5]\d(:[0-5]\d)?")


class Frozen(dict):
    """A dict that cannot be changed, and that JSON and pickle take as they take any other."""

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise TypeError("A layout cannot be changed: make another with dataclasses.replace.")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse  # type: ignore[assignment]

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))

    def __reduce__(self) -> tuple:
        return Frozen, (dict(self),)


# Takes a value and its path of keys, and returns the value in its immutable form, or raises.
_Check = Callable[[Any, Key], Any]


def _wrong(key: Key, value: object, wanted: str) -> InputError:
    is_lost = key[0] in ("columns", "status") and misplaced(key[:-1], key[-1])
    hint = f" If it is the layout's own {key[-1]}, put it above the first heading." if is_lost else ""
    return InputError(f"In the layout, {spell_key(key)} must be {wanted}, not {spell(value)[:70]}.{hint}")


def _value(kinds: Any, wanted: str, test: Callable[[Any], object] = lambda _: True) -> _Check:
    """Accept a value of these types if `test` neither raises nor returns False."""

    def check(value: Any, key: Key) -> Any:
        has_type = isinstance(value, kinds) and isinstance(value, bool) == (kinds is bool)
        with suppress(LookupError, ValueError, OverflowError):
            if has_type and test(value) is not False:
                return value
        raise _wrong(key, value, wanted)

    return check


def _one_of(*choices: str, other: str = "", test: Callable[[Any], object] = lambda _: False) -> _Check:
    wanted = "one of " + ", ".join(map(spell, choices)) + (f", or {other}" if other else "")
    return _value(str, wanted, lambda value: value in choices or test(value))


def _count(least: int) -> _Check:
    return _value(int, f"a whole number from {least} up", lambda value: least <= value < 10**6)


def _list(item: _Check, length: int | None = None) -> _Check:
    """Accept a list, or one item for a list of one."""

    def check(value: Any, key: Key) -> tuple:
        items = tuple(item(each, key) for each in (value if isinstance(value, list | tuple) else [value]))
        if length not in (None, len(items)):
            raise _wrong(key, value, f"a list of {length}")
        return items

    return check


def _table(entries: _Check | Mapping[str, _Check], required: str = "") -> _Check:
    """Accept a table of any names whose values pass one check, or of known keys with a check each."""

    def check(value: Any, key: Key) -> Frozen:
        if not isinstance(value, Mapping) or not all(isinstance(name, str) for name in value):
            raise _wrong(key, value, "a table of names")
        if not isinstance(entries, Mapping):
            return Frozen({name: entries(entry, (*key, name)) for name, entry in value.items()})
        for name in (name for name in value if name not in entries):
            near = difflib.get_close_matches(name, list(entries), 1)
            hint = f"is it {near[0]}?" if near else f"there are {', '.join(entries)}."
            if not key and name in _CHANNEL:
                hint = f'it belongs to a channel, as in channels."*".{name}.'
            raise misplaced(key, name) or InputError(
                f"The layout has no key {spell_key((*key, name))}: {hint}"
            )
        if required and required not in value:
            raise InputError(f"In the layout, {spell_key(key)} lacks its {required}.")
        return Frozen({name: entries[name](entry, (*key, name)) for name, entry in value.items()})

    return check


def misplaced(table: Key, name: str) -> InputError | None:
    """In TOML, a key belongs to the last heading above it, which people overlook."""
    if not table or name not in _FIELDS:
        return None
    return InputError(
        f"In the layout, {name} stands under [{spell_key(table)}]: put it above the first heading."
    )


def _either(plain: _Check, types: Any, other: _Check) -> _Check:
    """Check a value of these `types` in the `other` way."""
    return lambda value, key: (other if isinstance(value, types) else plain)(value, key)


def _as_text(check: _Check) -> _Check:
    """Take TOML's own dates and whole numbers for the text that they were."""
    return lambda value, key: check(
        str(value) if type(value) is int or isinstance(value, date) else value, key
    )


_TEXT, _SWITCH = _value(str, "text in quotes"), _value(bool, "true or false")
_NAMES, _MARK = _list(_as_text(_TEXT)), _one_of(".", ",")
_MISSING = _list(_value(str | int | float, "numbers or text"))
_ZONE = "a zone such as Europe/London, UTC or +01:00"
_PATTERN = f"a pattern such as %d.%m.%Y %H:%M, made of {' '.join(f'%{letter}' for letter in DIRECTIVES)}"
_ROLES = (*TIME_ROLES, *END_ROLES, "value", "slot", *LABEL_ROLES, *UNUSED_ROLES, "ignored")
_ROLE = _one_of(
    *_ROLES, other='a time of day such as "07:30"', test=lambda role: bool(TIME_OF_DAY.fullmatch(role))
)
_COLUMN = {
    "role": _ROLE,
    "of": _NAMES,
    "name": _TEXT,
    "at": _count(1),
    "decimal": _MARK,
    "fill_down": _SWITCH,
}
_STATUS = _one_of("measured", "estimated", "missing", "zero")
_CHANNEL = {
    "name": _value(str, "a name", lambda name: bool(name.strip())),
    "kind": _one_of(*get_args(Kind)),
    "unit": _TEXT,
    "scale": _value(int | float, "a number other than 0", lambda scale: 0 < abs(scale) < 1e30),
    "blanks": _one_of(*get_args(Meaning)),
    "missing": _MISSING,
    "register": _TEXT,
    "ignored": _SWITCH,
}
_FIELDS = {
    "version": _value(
        int, f"{VERSION} (a later one needs a later npil_jax)", lambda version: version == VERSION
    ),
    "table": _either(_as_text(_TEXT), list | tuple, _NAMES),
    "encoding": _value(str, "an encoding such as cp1252", "".encode),
    "separator": _value(str, "one character", lambda mark: bool(re.fullmatch("[\t -!#-~]", mark))),
    "decimal": _MARK,
    "shape": _one_of("rows", "sideways", "date lines"),
    "blocks": _SWITCH,
    "tables": _list(_NAMES),
    "header": _count(0),
    "first_row": _count(1),
    "footer": _count(0),
    "untimed": _count(0),
    "time_format": _either(
        _one_of(*DATE_ORDERS, *COUNTS, other=_PATTERN, test=Pattern),
        list | tuple,
        _list(_value(str, _PATTERN, Pattern)),
    ),
    "months": _list(_value(str, "names", lambda name: bool(name.strip())), 12),
    "midnight": _one_of("start", "end"),
    "first_number": _count(0),
    "first_time": _as_text(
        _value(
            str,
            "a time such as 2024-03-01 00:00",
            lambda text: text[:4].isdigit() and 1900 < pd.Timestamp(text).year < 2100,
        )
    ),
    "zone": _one_of("local", other=_ZONE, test=parse_zone),
    "ignore_offsets": _SWITCH,
    "tz": _value(str, _ZONE, parse_zone),
    "stamps": _one_of("start", "end", "since previous"),
    "step": _value(str, "a length of time such as 15min", parse_cadence),
    "repeated_hour": _one_of("summed", "once"),
    "totals": _SWITCH,
    "strays": _SWITCH,
    "duplicates": _one_of("mean", "sum", "first", "last"),
    "missing": _MISSING,
    "columns": _table(_either(_ROLE, Mapping, _table(_COLUMN, "role"))),
    "status": _table(_either(_STATUS, Mapping, _table(_STATUS))),
    "keep": _table(_NAMES),
    "drop": _table(_NAMES),
    "channels": _table(_table(_CHANNEL)),
}


def checked_fields(given: Mapping[str, Any]) -> Frozen:
    """Return a layout's fields in their immutable form, or raise with the key that is wrong."""
    # The version goes first, since a later one may have keys that are unknown here.
    _FIELDS["version"](given.get("version", VERSION), ("version",))
    fields = _table(_FIELDS)(given, ())
    for pattern in Spelling.of(fields).patterns:
        if "first_time" not in fields and not {"year", "day"} <= {*pattern.parts}:
            raise InputError(
                f"The layout's time_format {spell(pattern.text)} lacks part of a date: add a first_time."
            )
    return fields
