"""Find the rows that only sum up or average other rows, such as a day's total among its hours."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from npil_jax.io.readings import Nanoseconds, Readings, median_step, nanoseconds
from npil_jax.io.sniff.intervals import LONG, Counts, count_within, lengths_of, usual_length
from npil_jax.meters.cadence import DAY, HOUR, MINUTE
from npil_jax.meters.runs import Positions, RowMask, RowValues

# Enough rows to tell the step by.
_SAMPLE_ROWS = 2000
# Where more of the rows crowd another, they are a second series rather than its totals.
_MOST_CROWDED = 1 / 3
# Fewer readings than this equal their neighbour's sum or mean by chance.
_LEAST_PARTS = 3
# Totals are rounded apart from their parts, and means may have been taken in float32.
_ROUNDING, _FLOAT32_ERROR = 0.005, 1e-5
# No reading comes near the sum of a dozen by chance, and a total may include readings that are absent.
_MANY_PARTS, _ROUGHLY = 12, 0.25
# A total of so many is at least this many times the largest of them.
_FAR_LARGER = 3
# Where other days have totals, a row at their time of day need only be this many times any reading.
_LARGER = 1.5
# The shares of the rows in doubt that must equal a sum, or their day's mean. One of them may by chance.
_MANY_SUMS, _MANY_MEANS = 1 / 3, 0.6
# Days and months vary in length by a tenth, and no day is shorter than this.
_LENGTH_VARIES, _ABOUT_A_DAY = 0.1, 20 * HOUR
# The periods that exports sum over: each one's usual length, its calendar unit, and how many of those it has.
_PERIODS = ((HOUR, "h", 1), (DAY, "D", 1), (7 * DAY, "D", 7), (30 * DAY, "M", 1), (365 * DAY, "Y", 1))


class _Crowding(NamedTuple):
    """Rows in the order of the local clock, and those that nearly share their time with the next."""

    step: int
    order: Positions
    times: Nanoseconds
    pairs: Positions  # The first row of each pair, in that order.


def find_totals(readings: Readings) -> dict[str, RowMask]:
    """Mark the rows that are "totals" or "daily means" of other rows, if there are any."""
    found: dict[str, RowMask] = {}
    count, left = len(readings.start), None
    for find in (_contain_others, _equal_a_sum, _sum_of_the_rest, _equal_a_daily_mean) if count else ():
        if (rows := find(readings)).any():
            left = np.arange(count) if left is None else left
            what = "daily means" if find is _equal_a_daily_mean else "totals"
            found.setdefault(what, np.zeros(count, bool))[left[rows]] = True
            readings, left = readings.take(~rows), left[~rows]
    return found


def may_hold_totals(readings: Readings) -> bool:
    """Return whether some rows stand where totals do, though the rows that they sum up may be absent."""
    return _crowding(readings) is not None or any(map(_towering_ends, readings.values.values()))


def sums_between(
    times: Nanoseconds, values: RowValues, starts: Nanoseconds, stops: Nanoseconds
) -> tuple[RowValues, Counts]:
    """Return the sum and the number of the readings from each start up to its stop. `times` rise."""
    present = ~np.isnan(values)
    running = np.append(0, np.cumsum(values[present], dtype=np.float64))
    first, last = np.searchsorted(times[present], [starts, stops])
    return running[last] - running[first], last - first


def _contain_others(readings: Readings) -> RowMask:
    """Mark the long intervals that hold usual ones, and the others of their length, as in an outage."""
    if not (step := usual_length(readings)):
        return np.zeros(len(readings.start), bool)
    starts, lengths = nanoseconds(readings.start), lengths_of(readings)
    long, filled = lengths >= LONG * step, ~np.isnan(list(readings.values.values())).all(axis=0)
    totals = long & (count_within(starts[~long & filled], starts, lengths, step) > 0)
    size_class = np.rint(np.log(np.maximum(lengths, 1) / step) / _LENGTH_VARIES)
    about_as_long = np.isin(size_class, np.add.outer(np.unique(size_class[totals]), [-1, 0, 1]))
    return totals | (long & about_as_long & (lengths > _ABOUT_A_DAY))


def _crowding(readings: Readings) -> _Crowding | None:
    """Return which rows crowd each other, unless none or too many do, or the step is too short for totals."""
    # Shuffled rows seem further apart in a sample, so that can only spare a long record the sorting.
    step = median_step(readings.start[:_SAMPLE_ROWS])
    if step >= MINUTE and len(readings.start) > _SAMPLE_ROWS:
        step = median_step(readings.start)
    if step < MINUTE:
        return None
    clock = nanoseconds(readings.start.tz_localize(None))
    order = np.argsort(clock, kind="stable")
    # The two passes of autumn's repeated hour meet on the clock, but not in time.
    apart = np.maximum(np.diff(clock[order]), np.abs(np.diff(nanoseconds(readings.start)[order])))
    pairs = np.flatnonzero(apart < step // 2)
    return (
        _Crowding(step, order, clock[order], pairs) if 0 < len(pairs) < _MOST_CROWDED * len(order) else None
    )


def _equal_a_sum(readings: Readings) -> RowMask:
    """Mark the rows that crowd another and equal the sum of an hour, day, week, month, year or the file."""
    totals = np.zeros(len(readings.start), bool)
    if (crowding := _crowding(readings)) is None:
        return totals
    step, order, times, pairs = crowding
    for values in (cells[order] for cells in readings.values.values()):
        sizes = np.nan_to_num(np.abs(values))
        unequal = pairs[sizes[pairs] != sizes[pairs + 1]]
        larger = np.unique(np.where(sizes[unequal] > sizes[unequal + 1], unequal, unequal + 1))
        if len(larger):
            totals[order[_matching_sums(times, values, larger, step)]] = True
    return totals


def _matching_sums(times: Nanoseconds, values: RowValues, suspects: Positions, step: int) -> Positions:
    """Return the suspects that equal a period's sum. If days have totals, add those that crowd no row."""
    others = values.copy()
    others[suspects] = np.nan
    found = [suspects[:0]]
    for length, starts, stops in _periods(times[suspects], times, step):
        sums, counts = sums_between(times, others, starts, stops)
        tolerance = np.where(counts >= _MANY_PARTS, _ROUGHLY, _ROUNDING)
        equal = (counts >= _LEAST_PARTS) & (np.abs(sums - values[suspects]) <= tolerance * np.abs(sums))
        if length > DAY or equal.mean() >= _MANY_SUMS:
            found.append(suspects[equal])
            if length == DAY and equal.sum() >= 2:
                found.append(_like_daily_totals(times, values, suspects[equal]))
    return np.concatenate(found)


def _like_daily_totals(times: Nanoseconds, values: RowValues, totals: Positions) -> Positions:
    """Return the rows at the totals' time of day that are too large for a reading, as around a gap."""
    in_phase = np.isin(times % DAY, times[totals] % DAY)
    largest = np.nanmax(np.abs(values[~in_phase]), initial=0)
    return np.flatnonzero(in_phase & (np.abs(values) > _LARGER * largest))


def _sum_of_the_rest(readings: Readings) -> RowMask:
    """Mark a first or last row that equals the sum of all others, though it has a time of its own."""
    totals = np.zeros(len(readings.start), bool)
    if len(totals) <= _MANY_PARTS:
        return totals
    for values in readings.values.values():
        for row in _towering_ends(values):
            rest = np.nan_to_num(np.delete(values, row))
            stands_out = abs(values[row]) > _FAR_LARGER * np.abs(rest).max()
            is_sum = np.isclose(rest.sum(dtype=np.float64), values[row], rtol=_ROUNDING, atol=0)
            totals[row] |= stands_out and is_sum and np.count_nonzero(rest) >= _MANY_PARTS
    return totals


def _towering_ends(values: RowValues) -> list[int]:
    """Return those of the first and the last row that are far larger than their neighbours."""
    ends = ((0, 1), (-1, -2)) if len(values) > 1 else ()
    return [row for row, beside in ends if abs(values[row]) > _FAR_LARGER * abs(values[beside])]


def _equal_a_daily_mean(readings: Readings) -> RowMask:
    """Mark the rows that crowd a reading where two days meet, and equal the mean of one of those days."""
    means = np.zeros(len(readings.start), bool)
    if (crowding := _crowding(readings)) is None:
        return means
    step, order, times, pairs = crowding
    at_midnight = pairs[(times[pairs] + step) % DAY <= step]
    if not len(at_midnight) or DAY // step <= _LEAST_PARTS:
        return means
    for values in (cells[order] for cells in readings.values.values()):
        # An export puts its means either all before the reading that they crowd, or all after it.
        found = (_matching_means(times, values, at_midnight, side) for side in (0, 1))
        means[order[max(found, key=len)]] = True
    return means


def _matching_means(times: Nanoseconds, values: RowValues, pairs: Positions, side: int) -> Positions:
    """Return the rows on one side of the pairs if most are a day's mean, and such rows beside a gap."""
    suspects, partners = pairs + side, pairs + 1 - side
    # A steady load equals its own mean, so a row that repeats a neighbour shows nothing. Nor does one
    # that shares its time with a blank, since it may be the only reading.
    padded = np.pad(values, 1, constant_values=np.nan)
    before, after = padded[pairs], padded[pairs + 3]
    repeats = (np.array([before, values[partners], after]) == values[suspects]).any(axis=0)
    telling = ~repeats & ~np.isnan(values[suspects] + values[partners])
    if not telling.any():
        return suspects[:0]

    in_phase = np.flatnonzero(np.isin(times % DAY, times[suspects] % DAY))
    rows = np.append(suspects, np.setdiff1d(in_phase, [suspects, partners]))
    others = values.astype(np.float64)
    others[suspects] = np.nan
    tolerance = _last_digit(values[suspects]) + _FLOAT32_ERROR * np.abs(values[rows])
    for starts, stops in _spans(times[rows], "D", 1):
        sums, counts = sums_between(times, others, starts, stops)
        equal = (counts >= _LEAST_PARTS) & (np.abs(sums / np.maximum(counts, 1) - values[rows]) <= tolerance)
        if equal[: len(suspects)][telling].mean() >= _MANY_MEANS:
            return rows[equal]
    return suspects[:0]


def _last_digit(values: RowValues) -> float:
    """Return the size of the last decimal place that the values use, down to a millionth."""
    places = (n for n in range(6) if np.allclose(values.round(n), values, rtol=1e-7, atol=0, equal_nan=True))
    return 10.0 ** -next(places, 6)


def _periods(
    at: Nanoseconds, times: Nanoseconds, step: int
) -> Iterator[tuple[int, Nanoseconds, Nanoseconds]]:
    """Yield the length, starts and stops of each period that a total `at` these times may cover."""
    whole_file = np.full(len(at), times[0]), np.full(len(at), times[-1] + 1)
    yield times[-1] - times[0] + DAY + 1, *whole_file  # However short, it counts as longer than a day.
    for length, unit, count in _PERIODS:
        if length >= _LEAST_PARTS * step:
            yield from ((length, *span) for span in _spans(at, unit, count))


def _spans(at: Nanoseconds, unit: str, count: int) -> Iterator[tuple[Nanoseconds, Nanoseconds]]:
    """Yield the `count` calendar units that start with each time's own, end with it, or precede it."""
    own = at.view("M8[ns]").astype(f"M8[{unit}]")
    for back in sorted({0, count - 1, count}):
        edges = (own + np.array(ahead - back, f"m8[{unit}]") for ahead in (0, count))
        starts, stops = (edge.astype("M8[ns]").view(np.int64) for edge in edges)
        yield starts, stops
        yield starts + 1, stops + 1  # For stamps that close their steps.
