"""A user's function from a gappy table to a filled one, as a method of `recover`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from npil_jax.errors import InputError
from npil_jax.recovery.filling.plain import with_intervals
from npil_jax.recovery.filling.task import ByChannel, Estimator, Task

Fill = Callable[[pd.DataFrame], Any]


@dataclass(frozen=True)
class OwnFunction:
    """Calls `fill` to size the intervals, for the self-test, and for the real gaps.

    Each call shows more readings than the last, so not even a function that remembers has seen its test.
    """

    fill: Fill

    @property
    def name(self) -> str:
        """What the result calls the method."""
        function = self.fill.func if isinstance(self.fill, partial) else self.fill
        return getattr(function, "__name__", type(function).__name__)

    def __call__(self, task: Task) -> Estimator:
        return with_intervals(task, partial(self._checked_fill, task), refit=True)

    def _checked_fill(self, task: Task, values: ByChannel) -> ByChannel:
        who, table = f"The method {self.name!r}", pd.DataFrame(values.T, task.index, task.names)
        filled = np.where(np.isnan(values), aligned_like(table, self.fill(table.copy()), who).T, values)
        if len(left := np.argwhere(~np.isfinite(filled))):
            channel, row = left[0]
            raise InputError(
                f"{who} must fill every gap with a finite number, also at the table's ends. It left "
                f"{len(left):,} cell(s), the first in {task.names[channel]!r} at {task.index[row]}."
            )
        return filled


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
