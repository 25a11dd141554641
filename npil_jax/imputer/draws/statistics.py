"""Measure how a channel behaves, so that one sampler suits a kettle, a home, solar panels and a voltage."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from npil_jax.imputer.backend import Array, namespace, running_max, take
from npil_jax.imputer.calendar import WEEK, Calendar, weekday_at, weekdays
from npil_jax.imputer.draws.arrays import (
    HOURS,
    TINY,
    Mask,
    Scalar,
    Series,
    as_float,
    as_int,
    clip,
    group_sums,
    lax_map,
    masked_mean,
)
from npil_jax.imputer.draws.drift import Drift, find_drift

# Added, in standard deviations, to a height that divides another, so that little load gives no wild ratio.
SCALE_DAMPING = 0.1
# Correlations are judged on at most this many rows, evenly spread.
MOST_ROWS = 2**16
# A stretch may come from another time of day, by the time in which the usual day moves this many residuals.
SHIFT_TOLERANCE = 0.12
# Beyond this share of a day (four hours), a gap's edge tells nothing that the estimate has not already used.
LONGEST_LAG = 1 / 6
# The mean step over the root mean square step, from a load that only switches to one that only drifts.
SWITCHING, DRIFTING = 0.6, 0.9
# A smooth channel has more than this smoothness, and this correlation from one row to the next.
SMOOTH, SMOOTH_CORRELATION = 0.5, 0.8
# A day's mean counts if the day has this share of the fullest day's readings.
SEEN_DAY = 0.25
# The longest lag is at most this share of the record, and at least this many rows.
LAG_SHARE, FEWEST_LAGS = 1 / 8, 4
# Kriging divides by 1 less the square of a correlation.
MOST_CORRELATION = 0.999


class Statistics(NamedTuple):
    """How one channel behaves. A residual is a reading minus the usual day.

    Attributes:
        floor, top, mean, deviation: the lowest reading, the highest, their mean and standard deviation.
        shift: the rows by which a stretch's time of day may typically differ from its gap's.
        weekday_distance: how unlike each two days of the week are, in variances of a day's mean residual.
        drift: how far the mean of a gap of several days may be from that of the days around it.
        autocorrelation: of the residuals at each lag, up to one at which it is 0.
        smoothness: from 0 for a load that only switches to 1 for one that only drifts.
    """

    floor: Scalar
    top: Scalar
    mean: Scalar
    deviation: Scalar
    shift: Scalar
    weekday_distance: Float[Array, "weekday weekday"]
    drift: Drift
    autocorrelation: Float[Array, " lag"]
    smoothness: Scalar

    @property
    def is_smooth(self) -> Bool[Array, ""]:
        """Whether the channel both drifts and remembers, as a temperature does and noise does not."""
        return (self.smoothness > SMOOTH) & (self.autocorrelation[1] > SMOOTH_CORRELATION)

    def correlation(self, lag: Array) -> Array:
        return take(self.autocorrelation, lag)


def find_statistics(values: Series, mask: Mask, calendar: Calendar) -> Statistics:
    """Measure a channel. Its usual day is here just a line through the mean of each hour."""
    xp = namespace(values)
    floor, top = xp.where(mask, values, xp.inf).min(), xp.where(mask, values, -xp.inf).max()
    mean = masked_mean(values, mask)
    centred = values - mean
    hours = min(HOURS, calendar.slots)
    clock = (as_float(calendar.slot) + 0.5) * (hours / calendar.slots)
    usual, _ = _group_means(centred, mask, as_int(clock), hours)
    hour = as_int(xp.floor(clock - 0.5))
    before, after = usual[hour % hours], usual[(hour + 1) % hours]
    residual = centred - before - (clock - 0.5 - hour) * (after - before)
    variance = masked_mean(residual**2, mask) + TINY
    hourly_move = xp.mean((usual - xp.roll(usual, 1)) ** 2)
    shift_hours = xp.where(hourly_move > 0, SHIFT_TOLERANCE * xp.sqrt(variance / (hourly_move + TINY)), 1)
    weekly, weekday_distance = _by_weekday(residual, mask, calendar, variance)
    deviation = xp.sqrt(masked_mean(centred**2, mask))
    height = mean - floor + SCALE_DAMPING * deviation
    lasting = residual - take(weekly, weekday_at(calendar, xp.arange(len(mask))))
    return Statistics(
        floor=floor,
        top=top,
        mean=mean,
        deviation=deviation,
        shift=xp.minimum(shift_hours, 1) * calendar.slots / HOURS,
        weekday_distance=weekday_distance,
        drift=find_drift(lasting, mask, calendar.slots, height),
        autocorrelation=_autocorrelation(residual, mask, calendar.slots),
        smoothness=_smoothness(values, mask),
    )


def _group_means(values: Array, mask: Array, group: Array, groups: int) -> tuple[Array, Array]:
    """Return each group's mean, which is 0 for an empty one, and its size."""
    xp = namespace(values)
    total, count = group_sums((xp.where(mask, values, 0), mask), group, groups)
    return total / xp.maximum(count, 1), count


def _by_weekday(residual: Series, mask: Mask, calendar: Calendar, variance: Scalar) -> tuple[Array, Array]:
    """Return each weekday's mean residual, and `Statistics.weekday_distance`."""
    xp = namespace(residual)
    days = len(mask) // calendar.slots + 2
    daily, count = _group_means(residual, mask, calendar.day - calendar.day.min(), days)
    seen, weekday = count > SEEN_DAY * count.max(), weekdays(calendar, calendar.day.min(), days)
    weekly, repeats = _group_means(daily, seen, weekday, WEEK)
    # A weekday that was seen once cannot be told from chance.
    weekly = xp.where(repeats > 1, weekly, 0)
    rest = daily - weekly[weekday]
    distance = (weekly[:, None] - weekly) ** 2 / (masked_mean(rest**2, seen) + 1e-3 * variance + TINY)
    return weekly, distance


def _autocorrelation(residual: Series, mask: Mask, slots: int) -> Float[Array, " lag"]:
    """Read the correlation off the variogram, whose value at the longest lag is taken as its sill."""
    longest = max(min(LONGEST_LAG * slots, LAG_SHARE * len(mask)), FEWEST_LAGS)
    lags = 2 ** np.arange(round(np.log2(longest)) + 1, dtype=np.int32)
    xp = namespace(residual)
    known = xp.append(xp.where(mask, residual, xp.nan), np.float32("nan"))
    row = xp.arange(0, len(mask), -(-len(mask) // MOST_ROWS))

    def variogram(lag: Array) -> Scalar:
        change = take(known, row + lag) - take(known, row)
        return masked_mean(change**2, ~xp.isnan(change))

    rising = running_max(lax_map(variogram, xp.asarray(lags)))
    correlation = xp.minimum(1 - (rising + TINY) / (rising[-1] + TINY), MOST_CORRELATION)
    # Between the lags that were measured, it is linear in the lag's logarithm.
    share, octave = np.modf(np.log2(np.maximum(np.arange(lags[-1] + 1, dtype=np.float32), 1)))
    near, far = (take(correlation, as_int(octave) + step) for step in (0, 1))
    return near + share * (far - near)


def _smoothness(values: Series, mask: Mask) -> Scalar:
    xp = namespace(values)
    step, paired = xp.diff(values), mask[1:] & mask[:-1]
    evenness = masked_mean(abs(step), paired) / xp.sqrt(masked_mean(step**2, paired) + TINY)
    return clip((evenness - SWITCHING) / (DRIFTING - SWITCHING), 0, 1)
