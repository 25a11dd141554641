"""Hand arrays back in the form in which the table came."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

Table: TypeAlias = pd.DataFrame | pd.Series


class Labels(NamedTuple):
    """A table without its values. A Series has `is_series` set, and its `name`.

    `index` holds the stamps as written, and `covered` when the time that each row covers begins.
    """

    index: pd.DatetimeIndex
    covered: pd.DatetimeIndex
    columns: pd.Index
    attrs: dict[Hashable, Any]
    is_series: bool
    name: Hashable

    @classmethod
    def of(cls, given: Table, grid: pd.DataFrame, covered: pd.DatetimeIndex) -> "Labels":
        """Keep the `given` table's `attrs`, with the kinds and stamps that its `grid` was found to have."""
        is_series, attrs, kinds = isinstance(given, pd.Series), dict(given.attrs), grid.attrs["kinds"]
        if "kinds" in attrs:
            attrs["kinds"] = {name: kinds.get(name, kind) for name, kind in attrs["kinds"].items()}
        if "stamps" in attrs or grid.attrs["stamps"] == "end":
            attrs["stamps"] = grid.attrs["stamps"]
        return cls(grid.index, covered, grid.columns, attrs, is_series, given.name if is_series else None)

    def table(self, arrays: Sequence[np.ndarray]) -> Table:
        """Return one array for each channel as a table, without copying them."""
        if self.is_series:
            result = pd.Series(arrays[0], self.index, name=self.name, copy=False)
        else:
            result = pd.DataFrame(dict(enumerate(arrays)), self.index, copy=False)
            result.columns = self.columns
        result.attrs = dict(self.attrs)
        return result
