"""Hide readings before anything is fitted, and tell the user how well they came back."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from npil_jax.meters.cadence import describe_step
from npil_jax.recovery.task import Mask, interpolate, runs

CLASS_LIMITS = pd.to_timedelta(["10s", "1min", "10min", "1h", "6h", "1D"])
# Of a channel's readings: the share to hide in all, and the most that the longest gaps may raise it to.
HIDDEN_SHARE = 0.08
MAX_HIDDEN_SHARE = 0.2
MAX_GAPS = 3000
CLASSES = len(CLASS_LIMITS) + 1


class Tally(NamedTuple):
    """Sums over the hidden readings of one channel, for each class of gap length."""

    gaps: Float[np.ndarray, " length"]
    readings: Float[np.ndarray, " length"]
    squares: Float[np.ndarray, " length"]
    linear_squares: Float[np.ndarray, " length"]
    covered: Float[np.ndarray, " length"]


def classify(lengths: Int[np.ndarray, " gap"], cadence: pd.Timedelta) -> Int[np.ndarray, " gap"]:
    return np.searchsorted(np.asarray(CLASS_LIMITS // cadence), lengths)


def hide(rng: np.random.Generator, missing: Mask, cadence: pd.Timedelta) -> Mask:
    """Choose readings to hide: copies of the record's own gaps of each class, in the channels they struck.

    The choice depends on where readings are, never on their values.
    """
    channels, length = missing.shape
    hidden = np.zeros_like(missing)
    for channel in rng.permutation(channels):
        starts, stops = runs(missing[channel])
        known = np.flatnonzero(~missing[channel])
        if not len(starts) or not len(known):
            continue
        classes = classify(stops - starts, cadence)
        present = np.unique(classes)[::-1]
        for kind in present:
            # Gaps copied for other channels may have struck this one too.
            first, last = runs(hidden[channel] | missing[channel])
            counts = np.add.reduceat(hidden[channel], first, dtype=np.intp)
            done = counts[classify(last - first, cadence) == kind]
            room = MAX_HIDDEN_SHARE * len(known) - counts.sum()
            budget = HIDDEN_SHARE * len(known) / len(present) - done.sum()
            copied = int(np.count_nonzero(done))
            if copied and budget < done[done > 0].mean():
                continue
            for gap in rng.choice(np.flatnonzero(classes == kind), max(MAX_GAPS - copied, 0)):
                size = min(stops[gap] - starts[gap], max(1, length // 8))
                start = np.clip(known[rng.integers(len(known))] - rng.integers(size), 0, length - size)
                span = slice(start, start + size)
                cost = size - np.count_nonzero(missing[channel, span])
                if cost > room or budget <= 0:
                    break
                struck = missing[:, starts[gap] : stops[gap]].all(axis=1)
                hidden[struck, span] = ~missing[struck, span]
                budget, room = budget - cost, room - cost
    # A channel that is far sparser than those it shares gaps with must keep enough to learn from.
    hidden[hidden.sum(axis=1) > 0.5 * (~missing).sum(axis=1)] = False
    return hidden


def tally(
    truth: Float[np.ndarray, " time"],
    seen: Float[np.ndarray, " time"],
    bands: Float[np.ndarray, "3 time"],
    cadence: pd.Timedelta,
) -> Tally:
    """Score one channel where `truth` has a reading and `seen` has none."""
    times = np.flatnonzero(np.isnan(seen) & ~np.isnan(truth) & ~np.isnan(bands[0]))
    if not len(times):
        return Tally(*np.zeros((len(Tally._fields), CLASSES)))
    starts, stops = runs(np.isnan(seen))
    gap = np.searchsorted(starts, times, "right") - 1
    classes = classify((stops - starts)[gap], cadence)
    (estimate, lower, upper), actual = bands[:, times], truth[times]
    terms = (
        np.diff(gap, prepend=-1) > 0,
        np.ones(len(times)),
        (estimate - actual) ** 2,
        (interpolate(seen, times) - actual) ** 2,
        (lower <= actual) & (actual <= upper),
    )
    return Tally(*(np.bincount(classes, term, CLASSES) for term in terms))


def error_table(
    tallies: Float[np.ndarray, "channel field length"], names: pd.Index, cadence: pd.Timedelta
) -> pd.DataFrame:
    """Lay out `Recovery.errors`."""
    channel, kind = np.nonzero(tallies[:, Tally._fields.index("readings")])
    sums = Tally(*tallies[channel, :, kind].T)
    return pd.DataFrame(
        {
            "channel": names.to_flat_index()[channel],
            "gap_length": pd.Series([_label(each, cadence) for each in kind.tolist()], dtype=str),
            "gaps": sums.gaps.astype(int),
            "readings": sums.readings.astype(int),
            "rmse": np.sqrt(sums.squares / sums.readings),
            "linear_rmse": np.sqrt(sums.linear_squares / sums.readings),
            "covered": sums.covered / sums.readings,
        }
    )


def _label(kind: int, cadence: pd.Timedelta) -> str:
    limits = [describe_step(limit.value) for limit in CLASS_LIMITS]
    if kind == len(limits):
        return f"over {limits[-1]}"
    if kind == 0 or CLASS_LIMITS[kind - 1] < cadence:
        return f"up to {limits[kind]}"
    return f"{limits[kind - 1]} to {limits[kind]}"
