"""Carry the rows that a source estimated from `read` to `recover`, as one short text for each channel.

pandas deep-copies `attrs` at every step and compares them with ==, which suits text and not arrays.
The text holds spans of time, not row numbers, so it stays right when the table is sliced.
"""

import base64
import zlib

import numpy as np
import pandas as pd

from npil_jax.meters.runs import RowMask, runs


def pack_estimated(index: pd.DatetimeIndex, estimated: RowMask) -> str:
    """Return the text for `attrs["estimated"][channel]`.

    Args:
        index: The times of a regular grid.
        estimated: True at the rows that the source estimated.

    Returns:
        The grid's zone, and the first and last time of each run of estimated rows, compressed.
    """
    starts, stops = runs(estimated)
    edges = index[np.column_stack([starts, stops - 1]).ravel()].as_unit("ns").asi8
    packed = zlib.compress(np.diff(edges, prepend=0).astype("<i8").tobytes(), 1)
    return f"{index.tz or ''} {base64.b64encode(packed).decode()}"


def unpack_estimated(text: str | None, index: pd.DatetimeIndex) -> RowMask:
    """Mark the times that lie in the spans that `pack_estimated` stored.

    Args:
        text: What `pack_estimated` returned, or None for a channel without estimates.
        index: Any times. If they have gained or lost a zone since, they are matched by the clock.

    Returns:
        True at each estimated time.
    """
    if text is None:
        return np.zeros(len(index), bool)
    zone, _, packed = text.rpartition(" ")
    edges = np.frombuffer(zlib.decompress(base64.b64decode(packed)), "<i8").cumsum()
    if not zone:
        index = index.tz_localize(None)
    elif index.tz is None:
        edges = pd.to_datetime(edges, utc=True).tz_convert(zone).tz_localize(None).as_unit("ns").asi8
    times = index.as_unit("ns").asi8
    begun = np.searchsorted(np.sort(edges[::2]), times, side="right")
    return begun > np.searchsorted(np.sort(edges[1::2]), times, side="left")
