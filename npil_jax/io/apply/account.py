"""Account for a file's amounts: each is in the table, or was left out for a named reason."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from npil_jax.errors import InputError
from npil_jax.io.readings import Readings, by_channel
from npil_jax.meters.runs import RowMask, RowValues

# Rounding may move a total by this share of all its readings' sizes. float32 has seven digits.
_ROUNDING = 1e-6


class Balance(NamedTuple):
    """One channel's amounts. The file's equal the measured, the estimated and those left out together."""

    in_file: float
    measured: float
    estimated: float
    left_out: Mapping[str, float]


class Account:
    """What each channel of a file held at first, and what has been taken from it since."""

    def __init__(self, sensors: Sequence[Readings]) -> None:
        self._in_file, self._left_out = {}, {}
        for readings in sensors:
            for name, values in readings.values.items():
                self._left_out[name] = Counter(dict(readings.about[name].left_out))
                self._in_file[name] = _total(values) + self._left_out[name].total()

    def leave_out(self, amounts: Mapping[str, RowValues], reason: str) -> None:
        """Enter some channels' readings as left out."""
        for name, values in amounts.items():
            self._left_out[name].update({reason: _total(values)})

    def close(
        self, frame: pd.DataFrame, names: Iterable[str], estimated: Mapping[str, RowMask]
    ) -> dict[str, Balance]:
        """Return the balance of the channels `names`, or refuse a table whose amounts are not the file's."""
        balances, columns = {}, by_channel(frame)
        for name in names:
            values = columns[name].to_numpy()
            left_out = {reason: amount for reason, amount in self._left_out[name].items() if amount}
            marked, in_table = _total(values[estimated[name]]) if name in estimated else 0.0, _total(values)
            expected = self._in_file[name] - sum(left_out.values())
            if abs(in_table - expected) > _ROUNDING * (
                _total(np.abs(values)) + sum(map(abs, left_out.values()))
            ):
                raise InputError(
                    f"The table would hold {in_table:.9g} of {name!r}, where the file accounts for "
                    f"{expected:.9g}. That is a fault in npil_jax, so nothing is returned: please report it."
                )
            balances[name] = Balance(self._in_file[name], in_table - marked, marked, left_out)
        return balances


def _total(values: RowValues) -> float:
    total = values.sum(dtype=np.float64)
    return float(values[~np.isnan(values)].sum(dtype=np.float64) if np.isnan(total) else total)
