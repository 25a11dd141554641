"""Carry an earlier output's intervals from `read` to `recover`, as one text for each channel in `attrs`."""

import base64
import zlib

import numpy as np
import pandas as pd
from jaxtyping import Float

from npil_jax.meters.runs import Positions

Band = Float[np.ndarray, "3 row"]


def pack_intervals(times: pd.DatetimeIndex, band: Band) -> str:
    """Return the text for some estimates, given with their lower and upper bounds."""
    ticks = np.diff(times.as_unit("ns").asi8, prepend=0).astype("<i8")
    return base64.b64encode(zlib.compress(ticks.tobytes() + band.astype("<f8").tobytes(), 1)).decode()


def restore_intervals(text: str, index: pd.DatetimeIndex, flagged: Positions, band: Band) -> None:
    """Give the `flagged` rows their earlier bounds in place, where they still hold the earlier estimate."""
    ticks, *earlier = np.frombuffer(zlib.decompress(base64.b64decode(text)), "<f8").reshape(4, -1)
    at = pd.Index(ticks.view("<i8").cumsum()).get_indexer(index[flagged].as_unit("ns").asi8)
    is_same = (at >= 0) & (earlier[0][at] == band[0, flagged])
    band[1:, flagged[is_same]] = np.array(earlier[1:])[:, at[is_same]]
