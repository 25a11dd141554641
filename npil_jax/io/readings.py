"""The one record that every format yields. Whatever follows it is shared by all formats."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum

import numpy as np
import pandas as pd
from jaxtyping import Float, Int8

from npil_jax.meters.kinds import Kind


class Quality(IntEnum):
    """What the source says of a reading, from best to worst."""

    MEASURED = 0
    ESTIMATED = 1  # The value is kept, and marked.
    INVALID = 2  # The value is dropped.


@dataclass(frozen=True, eq=False)
class Readings:
    """The readings of one or more channels that share their times, in the file's order.

    Attributes:
        start: When each reading was taken or its interval began. Times without a zone are local clock times.
        values: Each channel's readings, with NaN where there is none.
        end: When each interval ended, if the file says so. NaT where it does not.
        units: The units that are known, such as "kWh".
        quality: A `Quality` for each reading, for the channels that have flags.
        kinds: The kinds that the format states. The others are inferred.
    """

    start: pd.DatetimeIndex
    values: Mapping[str, Float[np.ndarray, " row"]]
    end: pd.DatetimeIndex | None = None
    units: Mapping[str, str] = field(default_factory=dict)
    quality: Mapping[str, Int8[np.ndarray, " row"]] = field(default_factory=dict)
    kinds: Mapping[str, Kind] = field(default_factory=dict)

    def take(self, rows: np.ndarray) -> "Readings":
        """Return the readings that `rows`, a mask or positions, picks."""
        return replace(
            self,
            start=self.start[rows],
            values={name: values[rows] for name, values in self.values.items()},
            end=None if self.end is None else self.end[rows],
            quality={name: flags[rows] for name, flags in self.quality.items()},
        )
