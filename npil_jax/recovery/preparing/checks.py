"""Refuse a request that cannot be met."""

from collections.abc import Collection, Hashable, Mapping
from datetime import timedelta
from numbers import Integral, Real
from typing import get_args

import numpy as np
import pandas as pd

from npil_jax.errors import InputError
from npil_jax.io.options import listing, matching
from npil_jax.meters.blanks import Blanks
from npil_jax.meters.cadence import parse_cadence
from npil_jax.meters.channels import arrays_of
from npil_jax.meters.periods import Stamps
from npil_jax.recovery.preparing.channels import Ends


def check_options(
    frame: object, method: object, methods: Collection[str], coverage: float, seed: int
) -> None:
    if not isinstance(frame, pd.DataFrame | pd.Series):
        raise InputError(
            f"recover takes a DataFrame or a Series, not a {type(frame).__name__}: for a file, call read."
        )
    if isinstance(method, type) or not (callable(method) or (isinstance(method, str) and method in methods)):
        raise InputError(
            f"The method is a function that fills a table or one of {listing(list(methods))}, not {method!r}."
        )
    if not isinstance(coverage, Real) or not 0 < coverage < 1:
        raise InputError(f"The coverage is a share between 0 and 1, such as 0.9, not {coverage!r}.")
    check_seed(seed)


def check_seed(seed: int) -> None:
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"The seed is a whole number from 0 up, not {seed!r}.")


def check_choices(ends: Ends, repair: bool, blanks: Blanks, stamps: Stamps) -> None:
    for name, value, choices in (
        ("ends", ends, Ends),
        ("blanks", blanks, Blanks),
        ("stamps", stamps, Stamps),
    ):
        if not isinstance(value, str) or value not in get_args(choices):
            raise InputError(f"{name} is one of {listing(get_args(choices))}, not {value!r}.")
    if not isinstance(repair, bool | np.bool_):
        raise InputError(f"repair is True or False, not {repair!r}.")


def check_finite(table: pd.DataFrame) -> None:
    for name, readings in zip(table.columns, arrays_of(table), strict=True):
        if np.isinf(readings).any():
            raise InputError(
                f"The channel {name!r} holds an infinite value: to have such rows filled, pass "
                "missing=[np.inf, -np.inf]."
            )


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
