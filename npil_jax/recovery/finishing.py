"""Apply what is known for certain to a model's fill. The same rules finish an estimate and a draw."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from npil_jax.meters.relations import Tie
from npil_jax.meters.runs import RowValues
from npil_jax.recovery.record import Channel, KnownSums, SeriesBands


def finish(channels: Sequence[Channel], fills: Sequence[RowValues]) -> None:
    """Finish one filled version of a table, in place.

    The readings that the model did not see come back, gaps are scaled to their known sums, registers follow
    their interval energy, and the gaps that are to stay empty are emptied.

    Args:
        channels: What `prepare` returned.
        fills: For each channel, its `trusted` readings with every gap filled.
    """
    for channel, values in zip(channels, fills, strict=True):
        if len(channel.unseen):
            _restore(channel, values)
        for sums in channel.sums:
            _match_sums(values, sums)
    for channel, values in zip(channels, fills, strict=True):
        if channel.tie:
            course = _running_total(fills[channel.tie.energy], channel.tie) / channel.tie.factor
            _follow(channel, values, course)
            rows, anchor = channel.open_ends
            values[rows] = np.maximum(values[anchor] + (course[rows] - course[anchor]), _floor(channel))
    for channel, values in zip(channels, fills, strict=True):
        values[channel.gaps.rows(filled=False)] = np.nan


def finish_bands(channels: Sequence[Channel], bands: Sequence[SeriesBands]) -> None:
    """Finish the estimates in place, and move their intervals with them.

    A reading that the source estimated keeps the model's interval, widened to hold it.

    Args:
        channels: What `prepare` returned.
        bands: For each channel, the estimate and its two bounds, from its `trusted` readings.
    """
    before = {
        at: bands[at][0].copy()
        for at, each in enumerate(channels)
        if len(each.unseen) or each.sums or each.tie
    }
    finish(channels, [band[0] for band in bands])
    for at, estimate in before.items():
        _move_bounds(channels[at], bands[at], estimate)
        if tie := channels[at].tie:
            _pin_bounds(channels[at], bands[at], channels[tie.energy].trusted, tie)
    for channel, band in zip(channels, bands, strict=True):
        band[1:, channel.gaps.rows(filled=False)] = np.nan


def _match_sums(values: RowValues, sums: KnownSums) -> None:
    """Scale each group of a filled channel, in place, to its known sum. A fill of nothing becomes even."""
    shape = np.fmax(values[sums.rows].astype(float), 0)
    filled = np.bincount(sums.group, shape, len(sums.low))
    shape[filled[sums.group] == 0] = 1
    shares = shape / np.bincount(sums.group, shape, len(sums.low))[sums.group]
    values[sums.rows] = shares * np.clip(filled, sums.low, sums.high)[sums.group]


def _running_total(energy: RowValues, tie: Tie) -> RowValues:
    """Add up the energy that is in the register at each row."""
    used = np.cumsum(np.nan_to_num(energy), dtype=float)
    return np.append(0, used[:-1]) if tie.lag else used


def _floor(register: Channel) -> float:
    return 0 if np.nanmin(register.kept) >= 0 else -np.inf


def _restore(channel: Channel, values: RowValues) -> None:
    """Put back the readings that the model did not see. A register's gaps are moved to join them."""
    course = values.astype(float) if channel.history else values
    np.copyto(values, channel.kept, where=~np.isnan(channel.kept))
    # A meter that is taken at its word on both sides of a gap was stuck within it too.
    np.put(values, *channel.held)
    if not channel.history:
        return
    _follow(channel, values, course)
    starts, stops, _ = channel.gaps
    if len(starts) and starts[0] == 0 and stops[0] in channel.flagged:
        values[: stops[0]] = np.maximum(course[: stops[0]] + values[stops[0]] - course[stops[0]], 0)
    if len(starts) and stops[-1] == len(values) and (last := starts[-1] - 1) in channel.flagged:
        values[last + 1 :] += values[last] - course[last]


def _follow(channel: Channel, values: RowValues, course: RowValues) -> None:
    """Make a register's rises climb where `course` does, or evenly if that is flat. False readings stay."""
    rows, left, right = channel.rises
    climbed, height = course[rows] - course[left], course[right] - course[left]
    shares = np.divide(climbed, height, out=(rows - left) / (right - left), where=height > 0)
    low, high = values[left], values[right]
    values[rows] = np.clip(low + shares * (high - low), low, high)
    np.copyto(values, channel.kept, where=~np.isnan(channel.kept))


def _move_bounds(channel: Channel, band: SeriesBands, before: RowValues) -> None:
    estimate, bounds = band[0], band[1:]
    for sums in channel.sums:
        rows, was = sums.rows, before[sums.rows]
        scale = np.divide(estimate[rows], was, out=np.ones_like(was), where=was > 0)
        # A sum that only one row shares is that row's reading.
        alone = np.bincount(sums.group)[sums.group] == 1
        low, high = sums.low[sums.group], sums.high[sums.group]
        bounds[:, rows] = np.where(alone, [low, high], np.clip(bounds[:, rows] * scale, 0, high))
        before[rows] = estimate[rows]
    rows, left, right = channel.rises.pick(np.isnan(channel.kept[channel.rises.rows]))
    moved = bounds[:, rows] + (estimate[rows] - before[rows])
    bounds[:, rows] = np.clip(moved, channel.kept[left], channel.kept[right])
    if channel.tie:
        rows, _ = channel.open_ends
        bounds[:, rows] = _beside_anchor(channel, bounds[:, rows] + (estimate[rows] - before[rows]))
    np.fmin(bounds[0], estimate, out=bounds[0])
    np.fmax(bounds[1], estimate, out=bounds[1])
    measured = ~np.isnan(channel.kept)
    measured[channel.flagged] = False
    np.copyto(bounds, estimate, where=measured)


def _beside_anchor(register: Channel, bounds: Float[np.ndarray, "2 row"]) -> Float[np.ndarray, "2 row"]:
    """Keep the bounds at a register's open ends below its first reading, or above its last."""
    rows, anchor = register.open_ends
    reading = register.kept[anchor]
    return np.where(rows < anchor, np.clip(bounds, _floor(register), reading), np.maximum(bounds, reading))


def _pin_bounds(register: Channel, band: SeriesBands, energy: RowValues, tie: Tie) -> None:
    """Narrow a register's interval to its disagreement with its `energy`, where all of that was measured."""
    kept = register.kept
    course, unmeasured = _running_total(energy, tie) / tie.factor, _running_total(np.isnan(energy), tie)
    slack = tie.slack + (0 if tie.is_lag_known else np.nan_to_num(energy))
    rounding = np.array([[-1], [1]]) * (slack / tie.factor + np.spacing(np.abs(band[0])))

    rows, left, right = register.rises
    mismatch = np.abs(kept[right].astype(float) - kept[left] - (course[right] - course[left]))
    bounds = np.clip(band[0, rows] + rounding[:, rows] + [-mismatch, mismatch], kept[left], kept[right])
    pinned = (unmeasured[left] == unmeasured[right]) & np.isnan(kept[rows])
    band[1:, rows[pinned]] = bounds[:, pinned]

    rows, anchor = register.open_ends
    pinned = unmeasured[rows] == unmeasured[anchor]
    band[1:, rows[pinned]] = _beside_anchor(register, band[0, rows] + rounding[:, rows])[:, pinned]
