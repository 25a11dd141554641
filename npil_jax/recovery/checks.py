"""Refuse a request that cannot be met, and warn of a table that is probably not what its owner thinks."""

from collections.abc import Collection, Hashable, Iterator, Mapping
from datetime import timedelta
from numbers import Integral, Real
from typing import get_args

import numpy as np
import pandas as pd

from npil_jax.errors import InputError
from npil_jax.io.options import listing, matching
from npil_jax.io.time.zones import find_clock_changes
from npil_jax.meters.cadence import parse_cadence
from npil_jax.meters.kinds import Kind, infer_kind
from npil_jax.recovery.counters import find_leaps
from npil_jax.recovery.registers import to_load

# Enough readings to tell a register by.
SAMPLE = 100_000


def check_options(frame: object, method: str, methods: Collection[str], coverage: float, seed: int) -> None:
    if not isinstance(frame, pd.DataFrame | pd.Series):
        raise InputError(
            f"recover takes a DataFrame or a Series, not a {type(frame).__name__}: for a file, call read."
        )
    if not isinstance(method, str) or method not in methods:
        raise InputError(f"The method is one of {', '.join(map(repr, methods))}, not {method!r}.")
    if not isinstance(coverage, Real) or not 0 < coverage < 1:
        raise InputError(f"The coverage is a share between 0 and 1, such as 0.9, not {coverage!r}.")
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"The seed is a whole number from 0 up, not {seed!r}.")


def parse_max_gap(max_gap: str | timedelta | None) -> pd.Timedelta | None:
    try:
        return None if max_gap is None else pd.Timedelta(parse_cadence(max_gap))
    except InputError:
        raise InputError(
            f"max_gap is a positive duration with its unit, such as '6h', not {max_gap!r}."
        ) from None


def resolve_kinds(
    names: pd.Index, found: Mapping[Hashable, Kind], given: Mapping[Hashable, Kind] | Kind | None
) -> dict[Hashable, Kind]:
    """Return the kinds that `read` found, overruled by those given. A channel may have none."""
    if isinstance(given, str):
        given = dict.fromkeys(names, given)
    if not isinstance(given, Mapping | None):
        raise InputError(
            f"kinds is a kind, or maps channel names to kinds, as in {{'total': 'register'}}, not {given!r}."
        )
    kinds = {name: found[name] for name in names if name in found}
    texts = [name for name in names if isinstance(name, str)]
    for wanted, kind in (given or {}).items():
        meant = (
            matching(wanted, texts) if isinstance(wanted, str) else [each for each in names if each == wanted]
        )
        if not meant:
            raise InputError(f"kinds names {wanted!r}, but the channels are {listing(names, 20)}.")
        kinds |= dict.fromkeys(meant, kind)
    for name, kind in kinds.items():
        if kind not in get_args(Kind):
            raise InputError(f"The kind of {name!r} is one of {listing(get_args(Kind))}, not {kind!r}.")
    return kinds


def clock_warnings(index: pd.DatetimeIndex) -> Iterator[str]:
    for change in find_clock_changes(index)[:1]:
        harm = "its two sets of readings are averaged" if change.repeated else "it is filled as a gap"
        yield (
            f"{change}, and {harm}. If these are local times, give the index its zone first, as in "
            f"frame.tz_localize({str(change.zone)!r}, ambiguous='infer')."
        )


def channel_warnings(table: pd.DataFrame, kinds: Mapping[Hashable, Kind]) -> Iterator[str]:
    """Yield a line for each doubtful channel, and refuse an infinite reading."""
    for name, channel in table.items():
        column = channel.to_numpy()
        missing = np.isnan(column)
        if np.isinf(column).any():
            raise InputError(
                f"The channel {name!r} holds an infinite value: replace it with NaN to have it filled."
            )
        if missing.all():
            yield f"The channel {name!r} has no readings, so it stays empty."
        elif not missing.any():
            continue
        elif name not in kinds:
            if infer_kind(channel.iloc[missing.argmin() :][:SAMPLE], str(name)) == "register":
                yield (
                    f"The channel {name!r} looks like a running total, but is filled as a level and may "
                    f"fall: pass kinds={{{name!r}: 'register'}}, or 'level' if it is one."
                )
        elif kinds[name] == "register" and len(leaps := find_leaps(column, to_load(column))):
            yield (
                f"The register {name!r} rises far faster than anywhere else across {len(leaps):,} gap(s), "
                f"first at {table.index[leaps[0]]}. If the meter was replaced, that rise is not consumption."
            )
