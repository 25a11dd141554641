"""A table on a regular grid as a (slot of the day, channel, day) tensor, and back."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from npil_jax.errors import InputError
from npil_jax.meters.cadence import ONE_DAY


class TensorIndex(NamedTuple):
    """Where each row of a table lies, by the local clock."""

    slot: Int[np.ndarray, " time"]
    day: Int[np.ndarray, " time"]
    slots: int
    days: int


def calendar(index: pd.DatetimeIndex) -> TensorIndex:
    """Place the rows of a regular grid. The two passes of a repeated autumn hour share their slots."""
    if len(index) < 2:
        raise InputError("A table needs at least two rows to have a cadence.")
    cadence = index[1] - index[0]
    local = index.tz_localize(None)
    elapsed = (local - local.min().normalize()).to_numpy()
    day, clock = np.divmod(elapsed, ONE_DAY.to_timedelta64())
    slot = clock // cadence.to_timedelta64()
    return TensorIndex(
        slot.astype(np.int32), day.astype(np.int32), -(-ONE_DAY // cadence), int(day.max()) + 1
    )


def to_tensor(
    table: Float[np.ndarray, "time channel"], places: TensorIndex
) -> Float[np.ndarray, "slot channel day"]:
    """Fold a table into days. A cell without a reading is NaN, and one with two keeps the later."""
    tensor = np.full((places.slots, table.shape[1], places.days), np.nan, np.float32)
    for channel, readings in enumerate(table.T):
        known = ~np.isnan(readings)
        tensor[places.slot[known], channel, places.day[known]] = readings[known]
    return tensor


def to_table(
    tensor: Float[np.ndarray, "slot channel day"], places: TensorIndex
) -> Float[np.ndarray, "time channel"]:
    """Read a tensor at each row's place."""
    return np.asarray(tensor)[places.slot, :, places.day]
