"""Run the stages on a table."""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from npil_jax.errors import InputError
from npil_jax.imputer import low_rank, network, usual_day
from npil_jax.imputer.backend import Array, divide, evaluate_where, namespace, run, vmap
from npil_jax.imputer.calendar import Calendar
from npil_jax.imputer.depth import nearness
from npil_jax.imputer.features import describe
from npil_jax.imputer.model import ChannelView, Head, Model, Standardisation, by_channel, check_table
from npil_jax.imputer.regression import apply_regression
from npil_jax.imputer.tracks import make_track

# A channel that varies more than this many times as much as in the fit, such as a heater that was off then,
# is scaled afresh. What was learned of its errors no longer holds, so its intervals reach this many
# standard deviations.
MOST_GROWTH, STRANGE_REACH = 3, 2


class Prediction(NamedTuple):
    """A filled table, in the readings' units. At a reading, all three fields equal it.

    Attributes:
        estimate: the expected value of each cell.
        lower: the low end of its interval.
        upper: the high end of its interval.
    """

    estimate: Float[Array, "time channel"]
    lower: Float[Array, "time channel"]
    upper: Float[Array, "time channel"]


def predict(
    model: Model,
    values: Float[Array, "time channel"],
    mask: Bool[Array, "time channel"],
    calendar: Calendar,
    *,
    where: Bool[Array, "time channel"] | None = None,
) -> Prediction:
    """Fill the table that a model was fitted to, or other days of the same meters.

    It runs under `jit`, `vmap` and `grad`. With NumPy arrays and a model made from them, it runs at once.

    Args:
        model: what `fit` returned.
        values: readings of the same channels, in the same order, units and cadence.
        mask: true at the readings. The other values are ignored, and may be NaN.
        calendar: each row's day and time of day.
        where: true at the missing cells to estimate. By default, all of them.

    Returns:
        Estimates and intervals. They are NaN outside `where`, and in a channel that had no readings in the
        fit. A channel that was never negative in the fit gets no negative estimate or bound.

    Raises:
        InputError: if the shapes do not fit each other or the model.
    """
    check_table(values, mask, calendar)
    if where is not None:
        check_table(values, where, calendar)
    if (values.shape[1], calendar.slots) != (len(model.partners), model.slots):
        raise InputError(
            f"The model was fitted to {len(model.partners)} channel(s) with {model.slots} rows a day, "
            f"not {values.shape[1]} with {calendar.slots}."
        )
    return run(_predict, model, values, mask, calendar, where, like=values)


def _predict(
    model: Model,
    table: Float[Array, "time channel"],
    mask: Bool[Array, "time channel"],
    calendar: Calendar,
    where: Bool[Array, "time channel"] | None,
) -> Prediction:
    values, mask = by_channel(table, mask)
    xp, slots = namespace(values), calendar.slots
    scaling, familiar = _adapt(model.scaling, values, mask)
    values = xp.where(mask, (values - scaling.mean) / scaling.deviation, 0)

    grid = usual_day.make_grid(calendar)
    binned = vmap(partial(usual_day.to_bins, grid=grid), values, mask)
    # A table that holds the days of the fit must not count them twice.
    is_new = (calendar.day[0] != model.first_day) | (len(table) < model.rows)
    binned = vmap(partial(usual_day.recall, grid=grid), model.habits, binned, is_new * familiar)
    usual, recent = vmap(partial(usual_day.usual_values, grid=grid), model.habits, binned)
    tracks, pooled = vmap(make_track, values, mask, usual), None
    if model.pooling is not None:
        bridged = low_rank.bridge(values - usual, mask, slots)
        pooled = low_rank.from_the_others(model.pooling, bridged, usual, mask, cross_fit=False)

    def fill(
        channel: ChannelView, head: Head, wanted: Bool[Array, " time"], familiar: Array
    ) -> Float[Array, "3 time"]:
        texture, covariates = channel.surroundings(tracks, grid)
        no_margins = np.zeros((1 + len(covariates), 1, 1), np.int32)

        def estimate(times: Int[Array, " cell"]) -> Float[Array, "3 cell"]:
            features = describe(channel.track, texture, covariates, times, no_margins, slots)
            base = features.usual + apply_regression(head.coefficients, features.regressors, features.depth)
            near = nearness(features.depth, len(head.scale))
            inputs = network.make_inputs(features, base, head.scale @ near, head.traits)
            correction, reach = (each.mean(axis=0) for each in network.forward(model.layers, inputs))
            middle = base + head.trust @ near * correction
            calibrated = reach.T * (head.widening @ near) * inputs.scale
            below, above = xp.maximum(calibrated, STRANGE_REACH * (1 - familiar))
            return xp.stack([middle, middle - below, middle + above])

        return evaluate_where(wanted, estimate, channel.values)

    wanted = ~mask if where is None else ~mask & where.T
    channels = ChannelView(values, mask, tracks, binned, recent, pooled, model.partners, model.slopes)
    bands = vmap(fill, channels, model.heads, wanted, familiar).swapaxes(0, 1)
    given = xp.where(mask, table.T, np.nan)
    in_units = (xp.maximum(band * scaling.deviation + scaling.mean, scaling.floor) for band in bands)
    return Prediction(*(xp.where(wanted, band, given).T for band in in_units))


def _adapt(
    scaling: Standardisation, values: Float[Array, "channel time"], mask: Bool[Array, "channel time"]
) -> tuple[Standardisation, Float[Array, " channel"]]:
    """Return the scaling for a table, and how far, from 0 to 1, each channel is as it was in the fit."""
    xp, counts = namespace(values), mask.sum(axis=1, keepdims=True)
    offsets = xp.where(mask, values - scaling.mean, 0)
    shift, square = (divide(each.sum(axis=1, keepdims=True), counts) for each in (offsets, offsets**2))
    fitted = scaling.deviation**2
    familiar = xp.sqrt(fitted / xp.maximum(fitted, square / MOST_GROWTH**2))
    spread = xp.sqrt(xp.maximum(square - shift**2, fitted))
    mean = scaling.mean + (1 - familiar) * shift
    deviation = familiar * scaling.deviation + (1 - familiar) * spread
    return Standardisation(mean, deviation, scaling.floor), familiar[:, 0]
