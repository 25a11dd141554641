"""Mask readings that no meter of a dataset can truly have made, before they set a scale."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from npil_jax.errors import InputError


class Limits(NamedTuple):
    """The lowest and the highest plausible reading of a channel, and their unit."""

    low: float
    high: float
    unit: str


# The powers are the meters' limits in NILMTK's metadata. The voltages are those that iAWE's author keeps.
IAWE_LIMITS = {
    "active_power": Limits(0, 10_000, "W"),
    "apparent_power": Limits(0, 10_000, "VA"),
    "voltage": Limits(160, 260, "V"),
}
# All from NILMTK's metadata.
UKDALE_LIMITS = {
    "active_power": Limits(0, 25_000, "W"),
    "apparent_power": Limits(0, 25_000, "VA"),
    "voltage": Limits(180, 275, "V"),
}


class Screen:
    """Masks implausible readings, and keeps count of them.

    Attributes:
        limits: each channel's.
        masked: how many readings of each channel have been masked so far.
    """

    def __init__(self, limits: Mapping[str, Limits]) -> None:
        self.limits = limits
        self.masked = dict.fromkeys(limits, 0)

    def ranges(self, columns: Sequence[str]) -> dict[str, tuple[float, float]]:
        """Return the limits by `columns`, which are a file's names for the channels."""
        return {name: (low, high) for name, (low, high, _) in zip(columns, self.limits.values(), strict=True)}

    def mask(self, rows: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
        """Return a file's rows with NaN outside the limits. `columns` are its names for the channels."""
        screened = rows.copy(deep=False)
        for channel, name in zip(self.limits, columns, strict=True):
            low, high, unit = self.limits[channel]
            screened[name] = rows[name].where(rows[name].between(low, high))
            if rows[name].count() and not screened[name].count():
                raise InputError(
                    f"No reading of {channel} in these days lies within {low:g} to {high:g} {unit}: choose "
                    "others with config.data.first_day. If this is other data than the dataset's, read it as "
                    "it is with config.data.dataset=table."
                )
            self.masked[channel] += int(rows[name].count() - screened[name].count())
        return screened
