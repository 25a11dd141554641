"""Turn a running total into the load behind it, and a recovered load back into a running total."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from npil_jax.recovery.task import Numbers, Series, SeriesBands, runs

CellBands = Float[np.ndarray, "3 cell"]


class _Spans(NamedTuple):
    """For each missing cell: the readings around its gap, and the load since the one and until the other.

    The rows of `since` and `until` are for the estimate, the lowest register and the highest.
    `along` is the share of the gap's time that has passed.
    """

    left: Numbers
    right: Numbers
    since: CellBands
    until: CellBands
    along: Numbers


def to_load(register: Series) -> Series:
    """Return the energy used in the step that ends at each time, NaN where the register does not tell.

    A fall is a reset, a rollover or a glitch, and neither it nor the leap back after a glitch is consumption.
    If few readings are adjacent, the mean load between two that are fairly close stands in for one reading
    halfway between them.
    """
    times = np.flatnonzero(~np.isnan(register))
    load = np.full(len(register), np.nan)
    if len(times) > 1:
        steps, used = np.diff(times), np.diff(register[times])
        longest = 1 if np.mean(steps == 1) >= 0.5 else np.quantile(steps, 0.9)
        usable = (steps <= longest) & (used >= 0)
        moves = np.flatnonzero(used)
        before, after = used[moves[:-1]], used[moves[1:]]
        usable[moves[1:][(before < 0) & (after >= -before)]] = False
        load[(times[1:] - steps // 2)[usable]] = (used / steps)[usable]
    return load


def accumulate(register: Series, loads: SeriesBands) -> SeriesBands:
    """Fill a register's gaps from the load, its lower bound and its upper bound at every step.

    Between two readings the load only shapes the rise, whose total is known. Beyond the first and the last
    reading, and across a reset, the load is counted as it stands.
    """
    bands, missing = np.tile(register, (3, 1)), np.isnan(register)
    if missing.all() or not missing.any():
        return bands
    spans = _measure(register, loads)
    left, right = spans.left, spans.right
    backwards = right - spans.until
    if np.nanmin(register) >= 0:
        backwards = np.maximum(backwards, 0)
    filled = np.where(np.isnan(left), backwards, left + spans.since)
    rose, fell = right >= left, right < left
    for chosen, fill in ((rose, _share_rise), (fell, _cross_fall)):
        filled[:, chosen] = fill(_Spans(*(field[..., chosen] for field in spans)))
    bands[:, missing] = filled[0], filled.min(axis=0), filled.max(axis=0)
    return bands


def _measure(register: Series, loads: SeriesBands) -> _Spans:
    missing = np.isnan(register)
    times, (starts, stops) = np.flatnonzero(missing), runs(missing)
    start, stop = np.repeat(starts, stops - starts), np.repeat(stops, stops - starts)
    since, until = np.empty((2, 3, len(times)))
    # The register is lowest if little was used so far and much is still to come.
    for row, opposite in enumerate((0, 2, 1)):
        totals = np.append(0, np.cumsum(np.fmax(loads[row], 0), dtype=float))
        since[row] = totals[times + 1] - totals[start]
        until[opposite] = totals.take(stop + 1, mode="clip") - totals[times + 1]
    ends = np.pad(register, 1, constant_values=np.nan)
    return _Spans(ends[start], ends[stop + 1], since, until, (times + 1 - start) / (stop + 1 - start))


def _share_rise(spans: _Spans) -> CellBands:
    """Share out a known rise in proportion to the load, or evenly where the load is nil."""
    left, right, since, until, along = spans
    trace = np.where(right > left, 1e-3 * (right - left), 1)
    return np.clip(
        left + (right - left) / (1 + (until + trace * (1 - along)) / (since + trace * along)), left, right
    )


def _cross_fall(spans: _Spans) -> CellBands:
    """Fill a gap that hides a rollover, a reset or a small correction."""
    left, right, since, until, _ = spans
    forwards, backwards = left + since, right - until
    # After a reset the register counts up from zero, which dates the reset.
    restarted = backwards >= 0
    reset = np.where(restarted[0], np.maximum(backwards, 0), forwards)
    reset[1:] = np.where(restarted.any(axis=0) & ~restarted.all(axis=0), [0 * left, forwards[2]], reset[1:])
    # A dial that was about to run out of digits has rolled over, and then the rise is known.
    dial = 10.0 ** np.floor(np.log10(np.maximum(left, 1)) + 1)
    rolled = (left > 0.9 * dial) & (dial - left + right <= 2 * (since[2] + until[1]))
    unrolled = _share_rise(spans._replace(right=dial + right))
    wrapped = unrolled >= dial
    rollover = np.where(wrapped, np.minimum(unrolled - dial, right), unrolled)
    rollover[1:] = np.where(wrapped.any(axis=0) & ~wrapped.all(axis=0), [0 * left, dial], rollover[1:])
    return np.select([right >= 0.5 * left, rolled], [left, rollover], reset)
