"""`recover`: check the request, fill the record window by window, and assemble the result."""

import warnings
from collections.abc import Hashable, Mapping
from datetime import timedelta
from numbers import Integral, Real
from typing import Literal, get_args

import numpy as np
import pandas as pd

from npil_jax.data.cadence import parse_cadence
from npil_jax.data.grid import regularize
from npil_jax.data.kinds import Kind
from npil_jax.errors import InputError
from npil_jax.recovery import audit, plain, windows
from npil_jax.recovery.learned import Learned
from npil_jax.recovery.record import fill_record
from npil_jax.recovery.result import Recovery
from npil_jax.recovery.task import Method, SeriesBands, runs

METHODS: dict[str, Method] = {"auto": Learned(), "npil": plain.npil, "linear": plain.linear}


def recover(
    frame: pd.DataFrame | pd.Series,
    *,
    method: Literal["auto", "npil", "linear"] = "auto",
    max_gap: str | timedelta | None = None,
    coverage: float = 0.9,
    kinds: Mapping[Hashable, Kind] | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Recovery:
    """Fill the gaps in a table of meter readings. Measured readings come back unchanged.

    Args:
        frame: readings under a DatetimeIndex. A gap is NaN or absent rows. It is not modified.
        method: "auto" learns from the table itself, "npil" is the paper's method as published, and
            "linear" draws straight lines.
        max_gap: leave longer gaps wholly empty, such as "6h". By default every gap is filled.
        coverage: the share of true values that the intervals should hold.
        kinds: "level", "energy" or "register" by channel name. For a channel not named here, the kind
            that `read` found, or else "level".
        seed: the same seed gives the same result.
        progress: show a progress bar.

    Raises:
        InputError: if the table or an option cannot be used.
    """
    _check_options(frame, method, coverage, seed)
    longest = _parse_max_gap(max_gap)
    table = frame.to_frame() if isinstance(frame, pd.Series) else frame
    kinds = _resolve_kinds(table, frame.attrs.get("kinds", {}), {} if kinds is None else kinds)
    table, facts = regularize(table, kinds=kinds)
    for line in facts.warnings:
        warnings.warn(line, stacklevel=2)
    columns = [table.iloc[:, position].to_numpy() for position in range(table.shape[1])]
    for name, column in zip(table.columns, columns, strict=True):
        if np.isinf(column).any():
            raise InputError(
                f"The channel {name!r} holds an infinite value: replace it with NaN to have it filled."
            )
        if np.isnan(column).all():
            warnings.warn(f"The channel {name!r} has no readings, so it stays empty.", stacklevel=2)

    is_register = [kinds[name] == "register" for name in table.columns]
    job = windows.Job(METHODS[method], facts.cadence, is_register, float(coverage), method == "linear")
    bands, tallies = fill_record(job, columns, table.index, int(seed), progress)
    gaps = _settle_gaps(table, bands, facts.cadence, longest)
    estimated = [np.isnan(column) & ~np.isnan(band[0]) for column, band in zip(columns, bands, strict=True)]

    def like_input(arrays: list[np.ndarray]) -> pd.DataFrame | pd.Series:
        if isinstance(frame, pd.Series):
            result = pd.Series(arrays[0], table.index, name=frame.name, copy=False)
        else:
            result = pd.DataFrame(dict(enumerate(arrays)), table.index, copy=False)
            result.columns = table.columns
        result.attrs = dict(frame.attrs)
        return result

    filled, lower, upper = (like_input([band[row] for band in bands]) for row in range(3))
    errors = audit.error_table(tallies, table.columns, facts.cadence)
    return Recovery(filled, like_input(estimated), lower, upper, errors, gaps, float(coverage), method)


def _check_options(frame: object, method: str, coverage: float, seed: int) -> None:
    if not isinstance(frame, pd.DataFrame | pd.Series):
        raise InputError(
            f"recover takes a DataFrame or a Series, not a {type(frame).__name__}: for a file, call read."
        )
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"The method is one of {', '.join(map(repr, METHODS))}, not {method!r}.")
    if not isinstance(coverage, Real) or not 0 < coverage < 1:
        raise InputError(f"The coverage is a share between 0 and 1, such as 0.9, not {coverage!r}.")
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"The seed is a whole number from 0 up, not {seed!r}.")


def _parse_max_gap(max_gap: str | timedelta | None) -> pd.Timedelta | None:
    try:
        return None if max_gap is None else pd.Timedelta(parse_cadence(max_gap))
    except InputError:
        raise InputError(
            f"max_gap is a positive duration with its unit, such as '6h', not {max_gap!r}."
        ) from None


def _resolve_kinds(
    table: pd.DataFrame, found: Mapping[Hashable, Kind], given: Mapping[Hashable, Kind]
) -> dict[Hashable, Kind]:
    if not isinstance(given, Mapping):
        raise InputError(
            f"kinds maps channel names to kinds, such as {{'total': 'register'}}, not {given!r}."
        )
    for name in given:
        if name not in table.columns:
            raise InputError(
                f"kinds names {name!r}, but the channels are {', '.join(map(repr, table.columns))}."
            )
    kinds = {name: given.get(name, found.get(name, "level")) for name in table.columns}
    for name, kind in kinds.items():
        if kind not in get_args(Kind):
            raise InputError(
                f"The kind of {name!r} is one of {', '.join(map(repr, get_args(Kind)))}, not {kind!r}."
            )
    return kinds


def _settle_gaps(
    table: pd.DataFrame, bands: list[SeriesBands], cadence: pd.Timedelta, longest: pd.Timedelta | None
) -> pd.DataFrame:
    """List the gaps, and empty again those longer than `longest`."""
    found = []
    for position, band in enumerate(bands):
        missing = np.isnan(table.iloc[:, position].to_numpy())
        starts, stops = runs(missing)
        filled = np.full(len(starts), not missing.all())
        if longest is not None:
            filled &= stops - starts <= longest // cadence
            band[:, np.flatnonzero(missing)[np.repeat(~filled, stops - starts)]] = np.nan
        found.append((starts.astype(np.int32), (stops - starts).astype(np.int32), filled))
    # A year of dropouts at 1 Hz is millions of gaps, so nothing here is copied needlessly.
    counts = [len(starts) for starts, _, _ in found]
    starts, lengths, filled = map(np.concatenate, zip(*found, strict=True))
    found.clear()
    columns = {
        "channel": table.columns.to_flat_index().repeat(counts),
        "start": table.index[starts],
        "end": table.index[starts + lengths - 1],
        "length": lengths * cadence.to_timedelta64(),
        "filled": filled,
    }
    return pd.DataFrame(columns, copy=False)
