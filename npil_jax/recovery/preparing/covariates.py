"""Bring channels that only help, such as the weather, onto the grid of the table that is to be filled."""

import os
from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from npil_jax.errors import InputError
from npil_jax.io.options import listing
from npil_jax.joining.api import read
from npil_jax.meters.channels import as_columns
from npil_jax.meters.faults import error_codes
from npil_jax.meters.grid import regularize
from npil_jax.meters.periods import interval_starts
from npil_jax.meters.runs import RowValues
from npil_jax.recovery.record import Channel
from npil_jax.wording import flag

Covariates: TypeAlias = pd.DataFrame | pd.Series | str | os.PathLike

# A covariate's own gaps are bridged up to this many of its steps.
LONGEST_BRIDGE = 3
# A covariate should have readings in this share of the rows that are to be filled.
ENOUGH = 0.5


def align_covariates(
    table: pd.DataFrame, step: pd.Timedelta, covered: pd.DatetimeIndex, cadence: pd.Timedelta
) -> pd.DataFrame:
    """Return each covariate's mean over the rows that begin at `covered`, or its value amid them.

    Times without a zone are matched by the table's local clock. Rows that a covariate does not reach are NaN.
    """
    starts = interval_starts(table.index, step, table.attrs.get("stamps", "start"))
    if covered.tz is None and starts.tz is not None:
        raise InputError(
            f"The covariates' times have a zone, but the table's have none: give it one with {flag('tz')}, "
            "or with tz_localize."
        )
    rows = covered.tz_localize(None) if starts.tz is None else covered
    middles, begins = _seconds(starts) + step.total_seconds() / 2, _seconds(rows)
    aligned = {}
    for at, column in enumerate(as_columns(table, table.attrs.get("kinds", {}))):
        values = column.hiding(error_codes(column)).values.astype(float)
        if column.kind == "register":
            values = np.diff(values, append=np.nan)
            values[values < 0] = np.nan
        if (known := ~np.isnan(values)).any():
            aligned[at] = _resample(
                middles[known], values[known], step.total_seconds(), begins, cadence.total_seconds()
            )
    found = pd.DataFrame(aligned, covered).dropna(axis=1, how="all")
    if found.empty:
        raise InputError(
            f"The covariates run from {table.index[0]} to {table.index[-1]}, and have no readings between "
            f"{covered[0]} and {covered[-1]}, where the table lies."
        )
    return found.set_axis(table.columns[found.columns], axis=1)


def covariate_warnings(covariates: pd.DataFrame | None, channels: Sequence[Channel]) -> Iterator[str]:
    """Yield a line for the covariates that are absent where they are needed."""
    if covariates is None:
        return
    lost = np.zeros(len(covariates), bool)
    for channel in channels:
        lost[channel.gaps.rows(filled=True)] = True
    if absent := list(covariates.columns[covariates[lost].notna().mean() < ENOUGH]):
        yield f"The covariate(s) {listing(absent)} lack most of the rows to be filled, and help little."


def load_covariates(given: Covariates | None, method: object) -> tuple[pd.DataFrame, pd.Timedelta] | None:
    """Return any covariates on their own grid, and its step. Refuse those that no table could use."""
    if given is None:
        return None
    if method != "auto":
        raise InputError(f"Only {flag('method', 'auto')} can use covariates.")
    if not isinstance(given, pd.DataFrame | pd.Series | str | os.PathLike):
        raise InputError(f"covariates takes a DataFrame, a Series or a file, not a {type(given).__name__}.")
    try:
        table = read(given) if isinstance(given, str | os.PathLike) else given
        table = table.to_frame() if isinstance(table, pd.Series) else table
        table, facts = regularize(table, kinds={}, ends=table.attrs.get("stamps") == "end", duplicates="mean")
    except InputError as error:
        raise InputError(f"The covariates cannot be used. {error}") from None
    return table, facts.cadence


def _resample(
    times: RowValues, values: RowValues, step: float, begins: RowValues, length: float
) -> RowValues:
    """Average readings over the rows that hold some, and interpolate for the other rows."""
    middles, after = begins + length / 2, np.searchsorted(times, begins + length / 2)
    left, right = np.append(-np.inf, times)[after], np.append(times, np.inf)[after]
    is_near = (right - left <= LONGEST_BRIDGE * step) | (
        np.minimum(middles - left, right - middles) <= step / 2
    )
    resampled = np.where(is_near, np.interp(middles, times, values), np.nan)
    if step >= length:
        return resampled
    first, last = np.searchsorted(times, [begins, begins + length])
    sums = np.append(0, np.cumsum(values))
    return np.divide(sums[last] - sums[first], last - first, out=resampled, where=last > first)


def _seconds(index: pd.DatetimeIndex) -> RowValues:
    return index.as_unit("us").asi8 / 1e6
