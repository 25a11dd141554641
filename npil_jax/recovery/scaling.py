"""Bring channels to a common scale for learning."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from npil_jax.recovery.task import Table

# A few wild readings, such as a logger's error code, must not set the scale or the usual day.
WILD_READINGS = 10
WILD_FACTOR = 5

PerChannel = Float[np.ndarray, "channel 1"]


class Scaling(NamedTuple):
    """Readings are held between `low` and `high`, and then standardised."""

    low: PerChannel
    high: PerChannel
    mean: PerChannel
    deviation: PerChannel

    @classmethod
    def fit(cls, values: Table) -> "Scaling":
        """Every channel needs readings that differ."""
        rows = []
        for series in values:
            readings = series[~np.isnan(series)]
            middle = np.median(readings)
            offsets = np.abs(readings[readings != middle] - middle)
            rank = len(offsets) - 1 - min(WILD_READINGS, len(offsets) // 20)
            reach = WILD_FACTOR * np.partition(offsets, rank)[rank]
            # In units of the reach, so that no square overflows or vanishes.
            tamed = np.clip(readings - middle, -reach, reach) / reach
            rows.append([middle - reach, middle + reach, middle + reach * tamed.mean(), reach * tamed.std()])
        return cls(*np.array(rows).T[..., None])

    def apply(self, values: Table) -> Table:
        return ((np.clip(values, self.low, self.high) - self.mean) / self.deviation).astype(np.float32)
