"""Turn a running total into the load behind it, and a recovered load back into a running total."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from npil_jax.meters.history import History, dial_of
from npil_jax.meters.resets import DEEP, LEAP
from npil_jax.meters.runs import RowMask, RowValues
from npil_jax.recovery.filling.drawn_bounds import drawn_bounds
from npil_jax.recovery.filling.task import Numbers
from npil_jax.recovery.record import Between, SeriesBands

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

    @property
    def is_leap(self) -> Bool[np.ndarray, " cell"]:
        return self.right - self.left > LEAP * (self.since[2] + self.until[1])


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
    fresh, unseen = register[restarts & known], np.flatnonzero(restarts & ~known)
    typical = np.quantile(fresh, RESTART_QUANTILES) if len(fresh) else np.zeros(3)
    next_reading = np.append(register[known], np.inf)[np.searchsorted(np.flatnonzero(known), unseen)]
    anchors[unseen] = np.minimum(typical[0], next_reading)
    bands = np.tile(anchors, (3, 1))
    bands[1, unseen], bands[2, unseen] = np.minimum(typical[1], anchors[unseen]), typical[2]

    missing = Between.readings_of(anchors)
    spans = _measure(anchors, missing, loads, restarts, history)
    counts_back = np.isnan(spans.left) & ~np.isnan(spans.right)
    filled = np.where(counts_back, spans.right - spans.until, np.nan_to_num(spans.left) + spans.since)
    rises, falls = (each & ~spans.replaced for each in (spans.right >= spans.left, spans.right < spans.left))
    for chosen, fill in (
        (rises, _share_rise),
        (falls & ~spans.rolled, _cross_fall),
        (falls & spans.rolled, _cross_rollover),
        (spans.replaced, _cross_jump),
    ):
        filled[:, chosen] = fill(_Spans(*(field[..., chosen] for field in spans)))
    if coverage is not None:
        # Draws tell only of gaps in which the register just counted, and that no unseen restart borders.
        edges = np.stack([spans.left, spans.right])
        has_sides = (np.isnan(edges) | ~np.isnan(missing.sides(register))).all(axis=0)
        plain = has_sides & ~(falls | spans.is_leap | spans.replaced)
        bounds = drawn_bounds(
            to_load(register, history), slots, missing.pick(plain), edges[:, plain], coverage
        )
        filled[1:, plain] = np.where(np.isnan(bounds), filled[1:, plain], bounds)
    bands[:, missing.rows] = filled[0], filled.min(axis=0), filled.max(axis=0)
    if coverage is not None and (blind := blind_steps(register)):
        _allow_any_timing(bands, missing, blind, np.fmax(loads[2], 0))
    return np.maximum(bands, 0, out=bands) if np.nanmin(register) >= 0 else bands


def _allow_any_timing(bands: SeriesBands, missing: Between, blind: int, most: RowValues) -> None:
    """Widen the bounds, in place, as if the load may have come up to `blind` rows later or earlier.

    An ordinary gap is thus bounded by its two readings. Beyond the record's ends, the load is its `most`.
    """
    (rows, left, right), last = missing, bands.shape[1] - 1
    earlier = np.where(left >= 0, np.maximum(rows - blind, left), rows - blind)
    later = np.where(right <= last, np.minimum(rows + blind, right), rows + blind)
    lowest = bands[1].take(earlier, mode="clip") + most[0] * np.minimum(earlier, 0)
    highest = bands[2].take(later, mode="clip") + most[-1] * np.maximum(later - last, 0)
    bands[1:, rows] = np.minimum(bands[1, rows], lowest), np.maximum(bands[2, rows], highest)


def _measure(
    register: RowValues, missing: Between, loads: SeriesBands, restarts: RowMask, history: History
) -> _Spans:
    (rows, left, right), (before, after) = missing, missing.sides(register)
    since, until = np.empty((2, 3, len(rows)))
    # The register is lowest if little was used so far and much is still to come.
    for row, opposite in enumerate((0, 2, 1)):
        totals = np.append(0, np.cumsum(np.fmax(loads[row], 0), dtype=float))
        since[row] = totals[rows + 1] - totals[left + 1]
        until[opposite] = totals.take(right + 1, mode="clip") - totals[rows + 1]
    # The first reading of a new period says nothing of the period before.
    after[np.append(restarts, False)[right]] = np.nan
    replaced = history.jumps.between(left, right) & ~np.isnan(before + after)
    along, rolled = (rows - left) / (right - left), history.rollovers.between(left, right)
    return _Spans(before, after, since, until, along, replaced, rolled)


def _share_rise(spans: _Spans) -> CellBands:
    """Share out a known rise in proportion to the load, or evenly where the load is nil."""
    left, right, since, until, along, *_ = spans
    trace = np.where(right > left, EVEN_SHARE * (right - left), 1)
    shares = 1 / (1 + (until + trace * (1 - along)) / (since + trace * along))
    # A rise far beyond the load, which may be a new meter after all, may have come at any moment.
    shares[1:, spans.is_leap] = [[0], [1]]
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
