"""Check the options of `recover`, and find the channels that they name."""

from collections.abc import Callable, Hashable, Mapping
from datetime import timedelta
from numbers import Integral, Real
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from npil_jax.errors import InputError
from npil_jax.io.options import listing, matching
from npil_jax.meters.blanks import Blanks
from npil_jax.meters.cadence import parse_cadence
from npil_jax.meters.kinds import Kind
from npil_jax.meters.periods import Stamps
from npil_jax.recovery.preparing.channels import Ends

MethodName = Literal["auto", "npil", "linear"]


def _is_among(value: object, choices: object) -> bool:
    return isinstance(value, str) and value in get_args(choices)


def _is_count(value: Any) -> bool:
    return isinstance(value, Integral) and int(value) >= 0


# What each option must be, in words and as a test.
_RULES: dict[str, tuple[str, Callable[[Any], object]]] = {
    "method": (
        f"The method is a function that fills a table or one of {listing(get_args(MethodName))}",
        lambda method: _is_among(method, MethodName) or (callable(method) and not isinstance(method, type)),
    ),
    "coverage": (
        "The coverage is a share between 0 and 1, such as 0.9",
        lambda share: isinstance(share, Real) and 0 < float(share) < 1,
    ),
    "seed": ("The seed is a whole number from 0 up", _is_count),
    "count": ("The count of draws is a whole number from 0 up", _is_count),
    "ends": (f"ends is one of {listing(get_args(Ends))}", lambda ends: _is_among(ends, Ends)),
    "blanks": (f"blanks is one of {listing(get_args(Blanks))}", lambda blanks: _is_among(blanks, Blanks)),
    "stamps": (f"stamps is one of {listing(get_args(Stamps))}", lambda stamps: _is_among(stamps, Stamps)),
    "repair": ("repair is True or False", lambda repair: isinstance(repair, bool | np.bool_)),
}


def check_options(**options: object) -> None:
    """Refuse the first of the options that no table could be recovered with."""
    for name, value in options.items():
        expected, is_valid = _RULES[name]
        if not is_valid(value):
            raise InputError(f"{expected}, not {value!r}.")


def parse_max_gap(max_gap: str | timedelta | None) -> pd.Timedelta | None:
    try:
        return None if max_gap is None else pd.Timedelta(parse_cadence(max_gap))
    except InputError:
        raise InputError(
            f"max_gap is a positive duration with its unit, such as '6h', not {max_gap!r}."
        ) from None


def channels_named(wanted: Hashable, names: pd.Index, option: str) -> list[Hashable]:
    """Return the channels that a name or a pattern in `option` means. There must be one."""
    if wanted in names and not isinstance(names, pd.MultiIndex):
        return [wanted]
    texts = [name for name in names if isinstance(name, str)]
    meant = matching(wanted, texts) if isinstance(wanted, str) else [each for each in names if each == wanted]
    if not meant:
        raise InputError(f"{option} names {wanted!r}, but the channels are {listing(names, 20)}.")
    return list(meant)


def stated_ties(table: pd.DataFrame, given: Mapping[Hashable, Hashable] | None) -> dict[int, int]:
    """Return the position of each energy channel's register, as `given` or else as in `attrs`."""
    names = table.columns
    if given is None:
        # Channels may have been dropped since the table was read.
        given = {
            name: to for name, to in table.attrs.get("ties", {}).items() if name in names and to in names
        }
    if not isinstance(given, Mapping):
        raise InputError(f"ties maps energy to its register, as in {{'use': 'meter'}}, not {given!r}.")

    def place(wanted: Hashable) -> int:
        meant = channels_named(wanted, names, "ties")
        if len(places := [at for at, name in enumerate(names) if name in meant]) > 1:
            raise InputError(
                f"ties needs one channel for {wanted!r}, but that names {listing(names[places])}."
            )
        return places[0]

    pairs = {place(energy): place(register) for energy, register in given.items()}
    if both := pairs.keys() & pairs.values():
        raise InputError(f"ties names {names[both.pop()]!r} both as interval energy and as a register.")
    return pairs


def given_kinds(
    names: pd.Index, given: Mapping[Hashable, Kind] | Kind | None, ties: Mapping[int, int]
) -> dict[Hashable, Kind]:
    """Return the argument `kinds` by channel. What is tied to as a register is one."""
    if not isinstance(given, str | Mapping | None):
        raise InputError(
            f"kinds is a kind, or maps channel names to kinds, as in {{'total': 'register'}}, not {given!r}."
        )
    kinds = dict.fromkeys(names, given) if isinstance(given, str) else {}
    for wanted, kind in given.items() if isinstance(given, Mapping) else ():
        kinds |= dict.fromkeys(channels_named(wanted, names, "kinds"), kind)
    return kinds | {names[at]: "register" for at in ties.values()}
