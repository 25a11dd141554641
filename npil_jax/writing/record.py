"""What writers need to know of a table, before its gaps are filled and after."""

import numpy as np
import pandas as pd

from npil_jax.meters.channels import arrays_of
from npil_jax.meters.periods import Stamps, interval_starts
from npil_jax.meters.runs import RowValues
from npil_jax.recovery.record import Table
from npil_jax.recovery.result import Recovery


def table_of(result: Recovery) -> pd.DataFrame:
    """Return the filled table, with the kinds that it was recovered under in its `attrs`."""
    frame = result.frame
    table = frame.to_frame() if isinstance(frame, pd.Series) else frame.copy(deep=False)
    table.attrs = dict(frame.attrs)
    if origin := result._origin:
        # A level may be no more than the default, which a file should not store as a fact.
        table.attrs["kinds"] = {
            name: kind
            for name, kind in zip(table.columns, origin.kinds, strict=True)
            if kind != "level" or name not in origin.unstated
        }
    return table


def columns_of(table: Table) -> list[RowValues]:
    return [table.to_numpy()] if isinstance(table, pd.Series) else list(arrays_of(table))


def filled_columns(result: Recovery, draw: bool) -> list[RowValues]:
    """Return each channel with the estimate in its gaps, or else with the draw of the result's own seed."""
    return columns_of(result.sample(1, result._source.seed)[0] if draw else result.frame)


def readings_at(frame: pd.DataFrame, index: pd.DatetimeIndex) -> dict[str, RowValues]:
    """Return each channel's readings at these times."""
    rows = frame.index.as_unit("ns").get_indexer(index.as_unit("ns"))
    columns = zip(frame.columns, columns_of(frame), strict=True)
    return {name: np.where(rows >= 0, values[rows].astype(float), np.nan) for name, values in columns}


def stamps_of(table: pd.DataFrame) -> Stamps:
    return table.attrs.get("stamps", "start")


def step_of(table: pd.DataFrame) -> pd.Timedelta:
    """Return the usual step. A day at a clock change is longer or shorter than the others."""
    return (table.index[1:6] - table.index[:-1][:5]).median()


def starts_of(table: pd.DataFrame) -> pd.DatetimeIndex:
    """Return when the interval of each row begins."""
    return interval_starts(table.index, step_of(table), stamps_of(table))
