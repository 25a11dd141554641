"""The ways in which meters lose readings, for the benchmarks of `recover`."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool

Hidden = Bool[np.ndarray, "time channel"]
# From a generator, the table's shape and its rows in a day, to the cells that are lost.
Pattern = Callable[[np.random.Generator, tuple[int, int], int], Hidden]


def outages(rng: np.random.Generator, rows: int, day: int, share: float) -> Bool[np.ndarray, " time"]:
    """Lose about `share` of the rows, in outages whose lengths are log-uniform from 10 minutes to 6 hours."""
    lengths = np.ceil(day / 144 * 36 ** rng.random(rows // max(day // 144, 1))).astype(int)
    lengths = lengths[: 1 + np.searchsorted(np.cumsum(lengths), share * rows)]
    lost = np.zeros(rows, bool)
    for start, length in zip(rng.integers(rows, size=len(lengths)), lengths, strict=True):
        lost[start : start + length] = True
    return lost


def sparse(rng: np.random.Generator, shape: tuple[int, int], day: int) -> Hidden:
    """One cell in eight is kept: the training share in the paper's densest setting is much the same."""
    return rng.random(shape, np.float32) > 0.125


def dropouts(rng: np.random.Generator, shape: tuple[int, int], day: int) -> Hidden:
    """A fifth of the rows are lost, each on its own."""
    return np.broadcast_to(rng.random((shape[0], 1), np.float32) < 0.2, shape)


def meter_down(rng: np.random.Generator, shape: tuple[int, int], day: int) -> Hidden:
    """All channels are lost together, for an eighth of the time."""
    return np.broadcast_to(outages(rng, shape[0], day, 0.125)[:, None], shape)


def channel_down(rng: np.random.Generator, shape: tuple[int, int], day: int) -> Hidden:
    """Each channel has outages of its own, for an eighth of the time."""
    return np.column_stack([outages(rng, shape[0], day, 0.125) for _ in range(shape[1])])


def whole_days(rng: np.random.Generator, shape: tuple[int, int], day: int) -> Hidden:
    """One day in seven is lost."""
    days = -(-shape[0] // day)
    lost = rng.permutation(days) < max(days // 7, 1)
    return np.broadcast_to(np.repeat(lost, day)[: shape[0], None], shape)


def evenings(rng: np.random.Generator, shape: tuple[int, int], day: int) -> Hidden:
    """18:00 to 22:00 is lost on half the days."""
    days, hour = -(-shape[0] // day), np.arange(day) * 24 // day
    lost = np.outer(rng.permutation(days) < days // 2, (hour >= 18) & (hour < 22))
    return np.broadcast_to(lost.reshape(-1, 1)[: shape[0]], shape)


def all_at_once(rng: np.random.Generator, shape: tuple[int, int], day: int) -> Hidden:
    """A twentieth of the rows each go to dropouts, the meter's outages and each channel's, and one day."""
    rows, channels = shape
    lost = (rng.random(rows, np.float32) < 0.05) | outages(rng, rows, day, 0.05)
    start = day * rng.integers(rows // day)
    lost[start : start + day] = True
    return np.column_stack([lost | outages(rng, rows, day, 0.05) for _ in range(channels)])


PATTERNS: dict[str, Pattern] = {
    "sparse": sparse,
    "dropouts": dropouts,
    "meter down": meter_down,
    "channel down": channel_down,
    "whole days": whole_days,
    "all at once": all_at_once,
}
