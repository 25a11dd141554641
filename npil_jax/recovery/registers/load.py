"""Turn a running total into the load behind it, and a recovered load back into a running total."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from npil_jax.meters.history import History, dial_of
from npil_jax.meters.resets import DEEP, LEAP
from npil_jax.meters.runs import Positions, runs
from npil_jax.recovery.filling.task import Numbers, RowValues, SeriesBands
from npil_jax.recovery.registers.drawn_bounds import drawn_bounds

# A register is read at every row if this share of its readings are adjacent. Otherwise its load is taken over
# spans of up to this quantile of their lengths.
ADJACENT_SHARE, SPAN_QUANTILE = 0.5, 0.9
# What a counter showed at its other restarts gives the estimate and the bounds for one inside a gap.
RESTART_QUANTILES = 0.5, 0, 0.9
# This share of a known rise is spread evenly, so that a load of nothing still shares it out.
EVEN_SHARE = 1e-3

CellBands = Float[np.ndarray, "3 cell"]


class _Spans(NamedTuple):
    """For each missing cell: the readings around its gap, and the load since the one and until the other.

    The rows of `since` and `until` are for the estimate, the lowest register and the highest.
    `along` is the share of the gap's time that has passed. `replaced` and `rolled` mark the gaps that hide a
    jump and a rollover.
    """

    left: Numbers
    right: Numbers
    since: CellBands
    until: CellBands
    along: Numbers
    replaced: Bool[np.ndarray, " cell"]
    rolled: Bool[np.ndarray, " cell"]


def to_load(register: RowValues, history: History) -> RowValues:
    """Return the energy used in the step that ends at each time, NaN where the register does not tell.

    A fall is not consumption, and nor are a jump and the steps to and from a false reading.
    If few readings are adjacent, the mean load between two that are fairly close stands in for one reading
    halfway between them.
    """
    times = np.flatnonzero(~np.isnan(register))
    load = np.full(len(register), np.nan)
    if len(times) > 1:
        steps, used = np.diff(times), np.diff(register[times])
        longest = 1 if np.mean(steps == 1) >= ADJACENT_SHARE else np.quantile(steps, SPAN_QUANTILE)
        on_course = ~np.isin(times, np.append(history.blips, history.false))
        usable = (steps <= longest) & (used >= 0) & on_course[:-1] & on_course[1:]
        usable &= ~history.jumps.between(times[:-1], times[1:])
        load[(times[1:] - steps // 2)[usable]] = (used / steps)[usable]
    return load


def blind_steps(register: RowValues) -> int:
    """Return how many rows usually lie unread between two readings. The load's shape in them is unknown."""
    steps = np.diff(np.flatnonzero(~np.isnan(register)))
    return int(np.median(steps)) - 1 if len(steps) else 0


def accumulate(
    register: RowValues, loads: SeriesBands, history: History, slots: int, coverage: float | None = None
) -> SeriesBands:
    """Fill a register's gaps from the load, its lower bound and its upper bound at every step.

    Between two readings the load only shapes the rise, whose total is known. Beyond the first and the last
    reading, and up to a reset or a jump, the load is counted as it stands. Given a `coverage`, the interval
    is calibrated by draws, except across a fall, a jump or a leap, where it holds all that the load's bounds
    allow. It is then widened for a register that is seldom read. A day has `slots` rows.
    """
    known = ~np.isnan(register)
    if known.all() or not known.any():
        return np.tile(register, (3, 1))
    anchors, restarts = register.copy(), np.isin(np.arange(len(register)), history.restarts.right)
    # A scheduled restart inside a gap is as good as a reading, of what the register shows at the others.
    fresh = anchors[restarts & ~np.isnan(anchors)]
    typical = np.quantile(fresh, RESTART_QUANTILES) if len(fresh) else np.zeros(3)
    unseen = np.flatnonzero(restarts & np.isnan(anchors))
    times = np.flatnonzero(~np.isnan(anchors))
    next_reading = np.append(anchors[times], np.inf)[np.searchsorted(times, unseen)]
    anchors[unseen] = np.minimum(typical[0], next_reading)

    bands = np.tile(anchors, (3, 1))
    bands[1, unseen], bands[2, unseen] = np.minimum(typical[1], anchors[unseen]), typical[2]
    spans = _measure(anchors, loads, restarts, history)
    backwards = spans.right - spans.until
    if np.nanmin(register) >= 0:
        backwards = np.maximum(backwards, 0)
    counts_back = np.isnan(spans.left) & ~np.isnan(spans.right)
    filled = np.where(counts_back, backwards, np.nan_to_num(spans.left) + spans.since)
    rises, falls = (each & ~spans.replaced for each in (spans.right >= spans.left, spans.right < spans.left))
    fills = (
        (rises, _share_rise),
        (falls & ~spans.rolled, _cross_fall),
        (falls & spans.rolled, _cross_rollover),
    )
    for chosen, fill in (*fills, (spans.replaced, _cross_jump)):
        filled[:, chosen] = fill(_Spans(*(field[..., chosen] for field in spans)))
    if coverage is not None:
        _calibrate(filled, register, anchors, spans, to_load(register, history), slots, coverage)
    bands[:, np.isnan(anchors)] = filled[0], filled.min(axis=0), filled.max(axis=0)
    if coverage is not None and (blind := blind_steps(register)):
        _allow_any_timing(bands, anchors, blind, np.fmax(loads[2], 0))
        if np.nanmin(register) >= 0:
            np.maximum(bands[1], 0, out=bands[1])
    np.copyto(bands, register, where=known)
    return bands


def _allow_any_timing(bands: SeriesBands, anchors: RowValues, blind: int, most: RowValues) -> None:
    """Widen the bounds, in place, as if the load may have come up to `blind` rows later or earlier.

    An ordinary gap is thus bounded by its two readings. Beyond the record's ends, the load is its `most`.
    """
    rows, starts, stops = _gap_rows(anchors)
    last = len(anchors) - 1
    earlier = np.where(starts > 0, np.maximum(rows - blind, starts - 1), rows - blind)
    later = np.where(stops <= last, np.minimum(rows + blind, stops), rows + blind)
    lowest = bands[1].take(earlier, mode="clip") + most[0] * np.minimum(earlier, 0)
    highest = bands[2].take(later, mode="clip") + most[-1] * np.maximum(later - last, 0)
    bands[1:, rows] = np.minimum(bands[1, rows], lowest), np.maximum(bands[2, rows], highest)


def _calibrate(
    filled: CellBands,
    register: RowValues,
    anchors: RowValues,
    spans: _Spans,
    load: RowValues,
    slots: int,
    coverage: float,
) -> None:
    """Replace the bounds, in place, wherever a gap lies beside readings and the register only counted."""
    rows, starts, stops = _gap_rows(anchors)
    is_read = np.pad(~np.isnan(register), 1)
    has_sides = (is_read[starts] | np.isnan(spans.left)) & (is_read[stops + 1] | np.isnan(spans.right))
    plain = has_sides & ~(spans.right < spans.left) & ~_is_leap(spans) & ~spans.replaced
    edges = np.stack([spans.left[plain], spans.right[plain]])
    bounds = drawn_bounds(load, slots, rows[plain], starts[plain], stops[plain], edges, coverage)
    if np.nanmin(register) >= 0:
        bounds = np.maximum(bounds, 0)
    filled[1:, plain] = np.where(np.isnan(bounds), filled[1:, plain], bounds)


def _gap_rows(register: RowValues) -> tuple[Positions, Positions, Positions]:
    """Return the missing rows, and where the gap of each starts and stops."""
    missing = np.isnan(register)
    starts, stops = runs(missing)
    return np.flatnonzero(missing), np.repeat(starts, stops - starts), np.repeat(stops, stops - starts)


def _is_leap(spans: _Spans) -> Bool[np.ndarray, " cell"]:
    return spans.right - spans.left > LEAP * (spans.since[2] + spans.until[1])


def _measure(
    register: RowValues, loads: SeriesBands, restarts: Bool[np.ndarray, " time"], history: History
) -> _Spans:
    times, start, stop = _gap_rows(register)
    since, until = np.empty((2, 3, len(times)))
    # The register is lowest if little was used so far and much is still to come.
    for row, opposite in enumerate((0, 2, 1)):
        totals = np.append(0, np.cumsum(np.fmax(loads[row], 0), dtype=float))
        since[row] = totals[times + 1] - totals[start]
        until[opposite] = totals.take(stop + 1, mode="clip") - totals[times + 1]
    ends = np.pad(register, 1, constant_values=np.nan)
    # The first reading of a new period says nothing of the period before.
    right = np.where(np.append(restarts, False)[stop], np.nan, ends[stop + 1])
    replaced = history.jumps.between(start - 1, stop) & ~np.isnan(ends[start] + right)
    along, rolled = (times + 1 - start) / (stop + 1 - start), history.rollovers.between(start - 1, stop)
    return _Spans(ends[start], right, since, until, along, replaced, rolled)


def _share_rise(spans: _Spans) -> CellBands:
    """Share out a known rise in proportion to the load, or evenly where the load is nil."""
    left, right, since, until, along, *_ = spans
    trace = np.where(right > left, EVEN_SHARE * (right - left), 1)
    shares = 1 / (1 + (until + trace * (1 - along)) / (since + trace * along))
    # A rise far beyond the load, which may be a new meter after all, may have come at any moment.
    shares[1:, _is_leap(spans)] = [[0], [1]]
    return np.clip(left + (right - left) * shares, left, right)


def _cross_jump(spans: _Spans) -> CellBands:
    """Count on from the old meter and back from the new. Nothing dates the change: it is put halfway."""
    left, right, since, until, along, *_ = spans
    forwards, backwards = left + since, np.maximum(right - until, np.where(right >= 0, 0, -np.inf))
    estimate = np.where(along <= 0.5, forwards[0], backwards[0])
    return np.stack([estimate, np.minimum(left, backwards[1]), np.maximum(right, forwards[2])])


def _cross_fall(spans: _Spans) -> CellBands:
    """Fill a gap that hides a reset or a correction."""
    left, right, since, until, *_ = spans
    forwards, backwards, most = left + since, right - until, since[2] + until[1]
    # After a reset the register counts up from zero, which dates the reset.
    restarted = backwards >= 0
    estimate = np.where(restarted[0], backwards[0], forwards[0])
    # A fall that is small, and that counting up from zero cannot explain, is a correction.
    estimate = np.where((right >= DEEP * left) & (right > most), left, estimate)
    lowest = np.minimum(np.maximum(backwards[1], 0), right)
    return np.stack([estimate, lowest, forwards[2]])


def _cross_rollover(spans: _Spans) -> CellBands:
    """Share out the rise to the end of the dial and beyond, and wrap it there."""
    dial = dial_of(spans.left)
    unrolled = _share_rise(spans._replace(right=dial + spans.right))
    wrapped = unrolled >= dial
    bands = np.where(wrapped, np.minimum(unrolled - dial, spans.right), unrolled)
    bands[1:] = np.where(wrapped.any(axis=0) & ~wrapped.all(axis=0), [0 * dial, dial], bands[1:])
    return bands
