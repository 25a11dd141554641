"""Readings that cover more than one step: totals among intervals, and intervals that ran together."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from npil_jax.io.options import Log
from npil_jax.io.readings import Quality, Readings, concatenate
from npil_jax.meters.cadence import DAY, HOUR, MINUTE
from npil_jax.meters.kinds import Kind

Times = Int[np.ndarray, " row"]  # Nanoseconds.
Mask = Bool[np.ndarray, " row"]

# An interval is long from about twice the usual length. An end may be written a minute early.
_LONG = 1.8
# Totals are rounded apart from their parts.
_ROUNDING = 0.005
# No reading comes near the sum of a dozen by chance, and a total may include readings that are absent.
_MANY_PARTS, _ROUGHLY = 12, 0.25
# A total of so many is at least this many times the largest of them.
_FAR_LARGER = 3
# The share of the rows in doubt that must equal their day's mean. One may by chance.
_MOST = 0.6
# With more long intervals than this, the meter has changed its pace.
_RARE = 0.02


def without_totals(readings: Readings, log: Log) -> Readings:
    """Leave out the rows that sum up or average other rows."""
    if readings.end is not None and (totals := _contain_others(readings)).any():
        readings = _without(readings, totals, log)
    if (totals := _equal_a_sum(readings)).any():
        readings = _without(readings, totals, log)
    if (totals := _sum_of_the_rest(readings)).any():
        readings = _without(readings, totals, log)
    if (means := _equal_a_daily_mean(readings)).any():
        readings = _without(readings, means, log, "daily means")
    return readings


def with_long_intervals_shared(readings: Readings, kinds: Mapping[str, Kind], log: Log) -> Readings:
    """Share the energy of a rare long interval evenly over its steps, so that they are not filled on top."""
    energy = [name for name in readings.values if kinds[name] == "energy"]
    if readings.end is None or not energy or not (step := _interval(readings)):
        return readings
    starts, lengths = nanoseconds(readings.start), _lengths(readings)
    filled = ~np.isnan([readings.values[name] for name in energy]).all(axis=0)
    rows = np.flatnonzero((lengths >= _LONG * step) & filled)
    rows = rows[_count_within(np.sort(starts[filled]), starts[rows], lengths[rows] - step // 2) == 1]
    parts = np.rint(lengths[rows] / step).astype(np.int64)
    if not 0 < len(rows) <= max(3, _RARE * len(starts)) or parts.sum() > len(starts):
        return readings
    log.warn(
        f"{len(rows):,} row(s) cover several steps (first at {readings.start[rows].min()}), so their energy "
        "is shared evenly over those steps, marked as estimated."
    )
    return shared_out(readings, rows, parts, pd.Timedelta(step), energy)


def stated_interval(readings: Readings) -> int:
    """Return the longer of two lengths that a meter's intervals have by their ends, or else 0."""
    if readings.end is None or not _interval(readings):
        return 0
    # Counted in whole minutes, and up, since an end may be written a second or a minute early.
    minutes = -(-_lengths(readings) // MINUTE)
    minutes += minutes % 5 == 4
    lengths, counts = np.unique(minutes[minutes > 0], return_counts=True)
    common = counts > max(3, _RARE * len(minutes))
    is_change = common.sum() > 1 and counts[common].sum() > 0.95 * len(minutes)
    longest = lengths[common].max(initial=0)
    return int(longest) * MINUTE if is_change and not (longest % lengths[common]).any() else 0


def shared_out(
    readings: Readings, rows: Times, parts: Times, apart: pd.Timedelta, energy: Sequence[str]
) -> Readings:
    """Return the readings with the energy of each of `rows` in equal, estimated parts, `apart` in time."""
    copies = readings.take(np.repeat(rows, parts))
    number = np.arange(parts.sum()) - np.repeat(parts.cumsum() - parts, parts)
    values = {
        name: (cells / np.repeat(parts, parts) if name in energy else np.where(number, np.nan, cells))
        for name, cells in copies.values.items()
    }
    copies = replace(
        copies,
        start=copies.start + pd.TimedeltaIndex(number * apart.to_timedelta64()).as_unit(copies.start.unit),
        values={name: cells.astype(copies.values[name].dtype) for name, cells in values.items()},
        quality={**copies.quality, **dict.fromkeys(energy, np.full(len(number), Quality.ESTIMATED, np.int8))},
    )
    whole = concatenate([readings.take(np.delete(np.arange(len(readings.start)), rows)), copies])
    return replace(whole.take(whole.start.argsort(kind="stable")), end=None)


def sums_between(
    times: Times, values: Float[np.ndarray, " row"], starts: Times, stops: Times
) -> tuple[np.ndarray, np.ndarray]:
    """Return the sum and the number of the readings from each start up to its stop. `times` rise."""
    present = ~np.isnan(values)
    running = np.append(0, np.cumsum(values[present], dtype=np.float64))
    first, last = np.searchsorted(times[present], [starts, stops])
    return running[last] - running[first], last - first


def _without(readings: Readings, totals: Mask, log: Log, what: str = "totals") -> Readings:
    log.warn(
        f"Left out {totals.sum():,} row(s) that are {what} of other rows "
        f"(first at {readings.start[totals].min()})."
    )
    return readings.take(~totals)


def _contain_others(readings: Readings) -> Mask:
    """Mark the long intervals that hold usual ones, and the others of their length, as in an outage."""
    if not (step := _interval(readings)):
        return np.zeros(len(readings.start), bool)
    starts, lengths = nanoseconds(readings.start), _lengths(readings)
    long, filled = lengths >= _LONG * step, ~np.isnan(list(readings.values.values())).all(axis=0)
    totals = long & (_count_within(np.sort(starts[~long & filled]), starts, lengths - step // 2) > 0)
    # Days and months vary in length by a tenth.
    sizes = np.rint(np.log(np.maximum(lengths, 1) / step) / 0.1)
    alike = np.isin(sizes, np.unique(sizes[totals])[:, None] + np.arange(-1, 2))
    return totals | (long & alike & (lengths > 20 * HOUR))


def _equal_a_sum(readings: Readings) -> Mask:
    """Mark the rows that crowd another and equal the sum of an hour, day, week, month, year or the file."""
    totals = np.zeros(len(readings.start), bool)
    if not (step := _step(readings.start[:2000])) >= MINUTE:
        return totals
    clock = nanoseconds(readings.start.tz_localize(None))
    order = np.argsort(clock, kind="stable")
    times = clock[order]
    pairs = np.flatnonzero(np.diff(times) < step // 2)
    for values in (cells[order] for cells in readings.values.values() if 0 < len(pairs) < len(times) / 3):
        sizes = np.nan_to_num(np.abs(values))
        pairs_apart = pairs[sizes[pairs] != sizes[pairs + 1]]
        suspects = np.unique(pairs_apart + (sizes[pairs_apart + 1] > sizes[pairs_apart]))
        if len(suspects):
            totals[order[_matching_sums(times, values, suspects, step)]] = True
    return totals


def _equal_a_daily_mean(readings: Readings) -> Mask:
    """Mark the rows that crowd a reading where two days meet, and equal the mean of one of those days."""
    means = np.zeros(len(readings.start), bool)
    if not MINUTE <= (step := _step(readings.start[:2000])) <= DAY // 4:
        return means
    clock = nanoseconds(readings.start.tz_localize(None))
    order = np.argsort(clock, kind="stable")
    times = clock[order]
    crowded = np.flatnonzero(np.diff(times) < step // 2)
    pairs = crowded[(times[crowded] + step) % DAY <= step]
    if not len(pairs) or len(crowded) > len(times) / 3:
        return means
    for values in (cells[order] for cells in readings.values.values()):
        # An export puts its means either all before the reading that they crowd, or all after it.
        found = (_matching_means(times, values, pairs, side, step) for side in (0, 1))
        means[order[max(found, key=len)]] = True
    return means


def _matching_means(times: Times, values: np.ndarray, pairs: Times, side: int, step: int) -> Times:
    """Return the rows on one side of the pairs if most are a day's mean, and such rows beside a gap."""
    suspects = pairs + side
    # A steady load equals its own mean, so a row that repeats a neighbour shows nothing.
    around = values[np.clip([pairs - 1, pairs + 1 - side, pairs + 2], 0, len(values) - 1)]
    repeats = (around == values[suspects]) & np.array([pairs > 0, pairs >= 0, pairs + 2 < len(values)])
    telling = ~repeats.any(axis=0) & ~np.isnan(values[suspects])
    lone = np.setdiff1d(np.flatnonzero(np.isin(times % DAY, times[suspects] % DAY)), [pairs, pairs + 1])
    rows, others = np.append(suspects, lone), values.astype(np.float64)
    others[suspects] = np.nan
    for length, starts, stops in _periods(times[rows], times, step) if telling.any() else ():
        if length != DAY:
            continue
        sums, counts = sums_between(times, others, starts, stops)
        error = np.abs(sums / np.maximum(counts, 1) - values[rows])
        equal = (counts >= 3) & (error <= _last_digit(values[suspects]) + 1e-5 * np.abs(values[rows]))
        if equal[: len(suspects)][telling].mean() >= _MOST:
            return rows[equal]
    return suspects[:0]


def _last_digit(values: np.ndarray) -> float:
    """Return the size of the last decimal place that the values use."""
    places = (n for n in range(6) if np.allclose(values.round(n), values, 1e-7, 0, equal_nan=True))
    return 10.0 ** -next(places, 6)


def _sum_of_the_rest(readings: Readings) -> Mask:
    """Mark a first or last row that equals the sum of all others, though it has a time of its own."""
    totals = np.zeros(len(readings.start), bool)
    for values in readings.values.values() if len(totals) > _MANY_PARTS else ():
        for row, beside in ((0, 1), (-1, -2)):
            if not abs(values[row]) > _FAR_LARGER * abs(values[beside]):  # Spares nearly all the sum.
                continue
            rest = np.nan_to_num(np.delete(values, row))
            stands_out = abs(values[row]) > _FAR_LARGER * np.abs(rest).max()
            is_sum = np.isclose(rest.sum(dtype=np.float64), values[row], rtol=_ROUNDING, atol=0)
            totals[row] |= stands_out and is_sum and np.count_nonzero(rest) >= _MANY_PARTS
    return totals


def _matching_sums(times: Times, values: np.ndarray, suspects: Times, step: int) -> Times:
    """Return the suspects that equal a period's sum. If most do, add the rows like them that crowd none."""
    found = []
    for length, starts, stops in _periods(times[suspects], times, step):
        others = values.copy()
        others[suspects] = np.nan
        sums, counts = sums_between(times, others, starts, stops)
        tolerance = np.where(counts >= _MANY_PARTS, _ROUGHLY, _ROUNDING)
        equal = (counts >= 3) & (np.abs(sums - values[suspects]) <= tolerance * np.abs(sums))
        # Among many stray rows, one equals some sum by chance.
        if equal.any() and (length > DAY or equal.mean() >= 1 / 3):
            found.append(suspects[equal])
            if length in (HOUR, DAY) and equal.sum() >= 2:
                found.append(_alike(times, values, suspects[equal], length))
    return np.concatenate(found) if found else suspects[:0]


def _alike(times: Times, values: np.ndarray, totals: Times, length: int) -> Times:
    """Return the rows at the totals' time of day that are far too large for a reading, as around a gap."""
    in_phase = np.isin(times % length, times[totals] % length)
    largest = np.nanmax(np.abs(values[~in_phase]), initial=0)
    return np.flatnonzero(in_phase & (np.abs(values) > 1.5 * largest) & (length == DAY))


def _periods(at: Times, times: Times, step: int) -> Iterator[tuple[int, Times, Times]]:
    """Yield the periods that a total at each time may cover, for stamps that open or close their steps."""
    yield times[-1] - times[0] + DAY + 1, np.full(len(at), times[0]), np.full(len(at), times[-1] + 1)
    for length, unit in ((HOUR, "h"), (DAY, "D"), (7 * DAY, "D"), (30 * DAY, "M"), (365 * DAY, "Y")):
        if length < 3 * step:
            continue
        own, count = at.view("M8[ns]").astype(f"M8[{unit}]"), 7 if length == 7 * DAY else 1
        for back in sorted({0, count - 1, count}):
            starts, stops = ((own - back + ahead).astype("M8[ns]").view(np.int64) for ahead in (0, count))
            yield from ((length, starts + shift, stops + shift) for shift in (0, 1))


def _interval(readings: Readings) -> int:
    """Return the step if most intervals last that long, and else 0, as when the end is the download's."""
    step = _step(readings.start)
    return step if step and 0.5 * step <= np.median(_lengths(readings)) <= 1.05 * step else 0


def _step(index: pd.DatetimeIndex) -> int:
    steps = np.diff(np.sort(nanoseconds(index)))
    return int(np.median(steps[steps > 0])) if steps.any() else 0


def _lengths(readings: Readings) -> Times:
    assert readings.end is not None
    return np.where(readings.end.isna(), 0, nanoseconds(readings.end) - nanoseconds(readings.start))


def _count_within(times: Times, starts: Times, lengths: Times) -> Times:
    return np.searchsorted(times, starts + lengths) - np.searchsorted(times, starts)


def nanoseconds(index: pd.DatetimeIndex) -> Times:
    """Return times in nanoseconds. An end such as 9999-12-31 is cut to fit."""
    tick = pd.Timedelta(1, index.unit).value
    return np.clip(index.asi8, -(2**62) // tick, 2**62 // tick) * tick
