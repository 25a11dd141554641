"""TSI-Bench's five ways of losing readings from a stack of windows."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from jaxtyping import Bool

WINDOW = 48
_RUN = 36
_SERIES_WITH_A_RUN = 2 / 3
_BLOCK_HOURS = _BLOCK_CHANNELS = 6
_LOST_IN_BLOCKS = 0.5

Lost = Bool[np.ndarray, "window hour channel"]
Pattern = Callable[[np.random.Generator, int, int], Lost]


def _cells(share: float, rng: np.random.Generator, windows: int, channels: int) -> Lost:
    return rng.random((windows, WINDOW, channels)) < share


def _runs(rng: np.random.Generator, windows: int, channels: int) -> Lost:
    series = windows * channels
    has_run = rng.permutation(series) < math.ceil(_SERIES_WITH_A_RUN * series)
    since_start = np.arange(WINDOW)[:, None] - rng.integers(WINDOW - _RUN + 1, size=(windows, 1, channels))
    return has_run.reshape(windows, 1, channels) & (since_start >= 0) & (since_start < _RUN)


def _blocks(rng: np.random.Generator, windows: int, channels: int) -> Lost:
    lost, width = np.zeros((windows, WINDOW, channels), bool), min(_BLOCK_CHANNELS, channels)
    left = _LOST_IN_BLOCKS * lost.size
    while left > 0:
        window, hour, channel = rng.integers([windows, WINDOW - _BLOCK_HOURS + 1, channels - width + 1])
        block = lost[window, hour : hour + _BLOCK_HOURS, channel : channel + width]
        left -= np.count_nonzero(~block)
        block[:] = True
    return lost


PATTERNS: dict[str, Pattern] = {
    "10%": partial(_cells, 0.1),
    "50%": partial(_cells, 0.5),
    "90%": partial(_cells, 0.9),
    "runs": _runs,
    "blocks": _blocks,
}
