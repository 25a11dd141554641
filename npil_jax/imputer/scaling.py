"""Standardise each channel, and do so afresh where a later table's load has grown or fallen."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from npil_jax.imputer.backend import Array, divide, namespace
from npil_jax.imputer.usual_day import Binned

# A channel that varies more than this many times as much as in the fit, such as a heater that was off then,
# is scaled afresh.
MOST_GROWTH = 3
# So is one whose size or variation has fallen: in part below the first share, and wholly below the second.
SLIGHT_FALL, DEEP_FALL = 0.8, 0.6
# This many readings show half of a fall in size. Variation needs a day of readings, and at least this many.
SIZE_READINGS, VARIATION_READINGS = 3, 24
# Squares below this, in the fit's variances, show no fall: a solar array is always still at night.
LEAST_SQUARE = 1e-4
# The deviation falls to no less than this share of the fit's.
LEAST_SHARE = 1e-4
# A constant channel lies any number of deviations from zero. This many can still be squared in float32.
FURTHEST_ZERO = 1e9

ByChannel = Float[Array, "channel time"]
Mask = Bool[Array, "channel time"]
Column = Float[Array, "channel 1"]
# For some parts of a table, the logarithms of their size and their variation as shares of the fit's.
Falls = Float[Array, "2 channel part"]


class Standardisation(NamedTuple):
    """Each channel's mean and deviation, and the least value that it may take."""

    mean: Column
    deviation: Column
    floor: Column

    def apply(self, values: ByChannel, mask: Mask) -> ByChannel:
        """Return standardised readings, with 0 elsewhere."""
        return namespace(values, self).where(mask, (values - self.mean) / self.deviation, 0)


def fit_scaling(values: ByChannel, mask: Mask) -> Standardisation:
    """Measure readings that are 0 outside the mask."""
    xp, mean = namespace(values), _mean(values, mask)
    floor = xp.where(values.min(axis=1, keepdims=True) >= 0, 0, -np.inf)
    # A floor of NaN keeps a channel without readings empty.
    floor = xp.where(mask.any(axis=1, keepdims=True), floor, np.nan).astype(np.float32)
    return Standardisation(mean, xp.sqrt(_mean((values - mean) ** 2, mask)) + 1e-6 * abs(mean) + 1e-15, floor)


def follow_growth(
    scaling: Standardisation, values: ByChannel, mask: Mask
) -> tuple[Standardisation, Float[Array, " channel"]]:
    """Return the scaling for a table, and how far, from 0 to 1, each channel has not grown since the fit."""
    xp, offsets = namespace(values), values - scaling.mean
    shift, square, fitted = _mean(offsets, mask), _mean(offsets**2, mask), scaling.deviation**2
    ungrown = xp.sqrt(fitted / xp.maximum(fitted, square / MOST_GROWTH**2))
    deviation = ungrown * scaling.deviation + (1 - ungrown) * xp.sqrt(xp.maximum(square - shift**2, fitted))
    return scaling._replace(mean=scaling.mean + (1 - ungrown) * shift, deviation=deviation), ungrown[:, 0]


def follow_fall(
    scaling: Standardisation,
    values: ByChannel,
    mask: Mask,
    expected: Float[Array, "2 channel time"],
    slots: int,
) -> tuple[Standardisation, Float[Array, " channel"]]:
    """Return the scaling for a table, and how far, from 0 to 1, each channel has not fallen since the fit.

    A night's readings are low without any fall, so they are compared with what is `expected` at their times
    of day: the mean of the fit's standardised readings, and of their squares.
    """
    xp, values = namespace(values), scaling.apply(values, mask)
    mean, usual = _mean(values, mask), _mean(expected, mask)
    readings = mask.sum(axis=1, keepdims=True).astype(np.float32)
    now, before = _squares(scaling, mean, _mean((values - mean) ** 2, mask), usual)
    evidence = _evidence(readings, slots)
    fallen = _fallen(evidence * xp.log((now + LEAST_SQUARE) / before) / 2)

    size, variation = xp.log((now / before).clip(LEAST_SHARE**2, 1)) / 2
    share = xp.exp(fallen * (size + evidence[1] * (variation - size)))
    mean = scaling.mean + scaling.deviation * fallen * (mean - share * usual[0])
    return scaling._replace(mean=mean, deviation=share * scaling.deviation), 1 - fallen[:, 0]


def daily_falls(scaling: Standardisation, binned: Binned, moments: Float[Array, "channel 2 bin"]) -> Falls:
    """Compare each day's standardised readings with the fit's `moments` at the same times of day."""
    xp, counts = namespace(binned), binned.counts.sum(axis=-1)
    mean, square = (divide(table.sum(axis=-1), counts) for table in binned[1:])
    usual = divide((moments @ binned.counts.mT).swapaxes(0, 1), counts)
    now, before = _squares(scaling, mean, xp.maximum(square - mean**2, 0), usual)
    return _evidence(counts, moments.shape[-1]) * xp.log((now + LEAST_SQUARE) / before) / 2


def lulls(falls: Falls, quietest: Float[Array, "channel 2"]) -> Float[Array, "channel day"]:
    """Return how far, from 0 to 1, each day is quieter than every day of the fit."""
    return _fallen(falls - quietest.T[..., None])


def _squares(scaling: Standardisation, mean: Array, variance: Array, usual: Array) -> tuple[Array, Array]:
    """Return the mean squares about a load of zero and about the mean: as they are, and as is usual."""
    xp, zero = namespace(mean), (-scaling.mean / scaling.deviation).clip(-FURTHEST_ZERO, FURTHEST_ZERO)
    usual_variance = xp.maximum(usual[1] - usual[0] ** 2, 0) + LEAST_SQUARE
    return (
        xp.stack([variance + (mean - zero) ** 2, variance]),
        xp.stack([usual_variance + (usual[0] - zero) ** 2, usual_variance]),
    )


def _evidence(readings: Float[Array, "channel part"], slots: int) -> Float[Array, "2 channel part"]:
    xp = namespace(readings)
    days = xp.minimum(readings / max(slots, VARIATION_READINGS), 1)
    return xp.stack([readings / (readings + SIZE_READINGS), days])


def _fallen(falls: Falls) -> Float[Array, "channel part"]:
    return ((falls.min(axis=0) - math.log(SLIGHT_FALL)) / math.log(DEEP_FALL / SLIGHT_FALL)).clip(0, 1)


def _mean(values: Float[Array, "*batch channel time"], mask: Mask) -> Float[Array, "*batch channel 1"]:
    total = namespace(values).where(mask, values, 0).sum(axis=-1, keepdims=True)
    return divide(total, mask.sum(axis=-1, keepdims=True))
