"""Match what a user's function returned to the table that it was given."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from npil_jax.errors import InputError


def aligned_like(table: pd.DataFrame, result: Any, who: str) -> Float[np.ndarray, "time channel"]:
    """Copy the result's numbers in the table's order. Only an axis without labels goes by position."""
    if isinstance(result, pd.Series) and table.shape[1] == 1:
        result = result.to_frame(table.columns[0])
    if isinstance(result, pd.DataFrame):
        rows = _positions(table.index, result.index, who, "row")
        result = result.iloc[rows, _positions(table.columns, result.columns, who, "column")]
    elif not hasattr(result, "__array__") and not isinstance(result, list):
        raise InputError(f"{who} must return the filled table, but it returned {type(result).__name__}.")
    if np.iscomplexobj(result):
        raise InputError(f"{who} must return real numbers, but it returned complex ones.")
    try:
        if isinstance(result, pd.DataFrame):
            result = result.to_numpy(float, na_value=np.nan)
        values: np.ndarray = np.ma.array(result, float, copy=True).filled(np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{who} must return a table of numbers ({error}).") from None
    if values.shape != table.shape:
        raise InputError(f"{who} must return a table of the same shape, {table.shape}, not {values.shape}.")
    return values


def _positions(wanted: pd.Index, found: pd.Index, who: str, axis: str) -> slice | np.ndarray:
    # pandas counts from 0 where it was given no labels, as in DataFrame(array).
    if found.equals(wanted) or (found.equals(pd.RangeIndex(len(found))) and set(found) != set(wanted)):
        return slice(None)
    if found.has_duplicates:
        raise InputError(f"{who} returned the {axis} {found[found.duplicated()][0]} more than once.")
    positions = found.to_flat_index().get_indexer(wanted.to_flat_index())
    if (positions < 0).any():
        raise InputError(
            f"{who} returned no {axis} {wanted[positions.argmin()]}: keep the labels that it is given."
        )
    return positions
