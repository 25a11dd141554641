"""Run the stages on a table."""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from npil_jax.errors import InputError
from npil_jax.imputer import coupling, network, usual_day
from npil_jax.imputer.autoregression import Table
from npil_jax.imputer.backend import Array, Cells, evaluate_where, namespace, run, take, vmap
from npil_jax.imputer.calendar import Calendar
from npil_jax.imputer.depth import nearness
from npil_jax.imputer.features import describe
from npil_jax.imputer.model import ChannelView, Head, Model, by_channel, check_table
from npil_jax.imputer.regression import apply_regression
from npil_jax.imputer.scaling import daily_falls, follow_fall, follow_growth, lulls
from npil_jax.imputer.tracks import FAR, Track, locate, make_track

# What was learned of a channel's errors no longer holds once it has changed. If it has grown, its intervals
# reach this many standard deviations, and if it has fallen, this many of its usual errors.
GROWN_REACH, FALLEN_REACH = 2, 1.5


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


class _Change(NamedTuple):
    """From 0 to 1, how far a channel has changed since the fit: as a whole, and on each day."""

    grown: Float[Array, "*channel"]
    fallen: Float[Array, "*channel"]
    lull: Float[Array, "*channel day"]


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
    return run(_predict, model, values, mask, calendar, where, size=values.size, like=values)


def _predict(
    model: Model,
    table: Float[Array, "time channel"],
    mask: Bool[Array, "time channel"],
    calendar: Calendar,
    where: Bool[Array, "time channel"] | None,
) -> Prediction:
    values, mask = by_channel(table, mask)
    xp, slots = namespace(values), calendar.slots
    grid = usual_day.make_grid(calendar)
    expected = usual_day.moments_at_rows(model.habits.moments, grid).swapaxes(0, 1)
    scaling, ungrown = follow_growth(model.scaling, values, mask)
    scaling, unfallen = follow_fall(scaling, values, mask, expected, slots)
    values = scaling.apply(values, mask)

    binned = vmap(partial(usual_day.to_bins, grid=grid), values, mask)
    lull = lulls(daily_falls(scaling, binned, model.habits.moments), model.quietest)
    # A table that holds the days of the fit must not count them twice.
    is_new = (calendar.day[0] != model.first_day) | (len(table) < model.rows)
    binned = vmap(partial(usual_day.recall, grid=grid), model.habits, binned, is_new * ungrown)
    usual, recent = vmap(partial(usual_day.usual_values, grid=grid), model.habits, binned)
    tracks, guide = vmap(make_track, values, mask, usual), None
    if model.coupling is not None:
        guide = coupling.guide(
            model.coupling, Table(values, mask, usual, calendar.slot), ungrown * unfallen, slots
        )

    day_of_row = grid.bin // binned.counts.shape[-1]

    def fill(
        channel: ChannelView,
        head: Head,
        guide: coupling.Guide | None,
        change: _Change,
        wanted: Bool[Array, " time"],
    ) -> Float[Array, "3 time"]:
        texture, covariates = channel.surroundings(tracks, grid)
        lull = change.lull[day_of_row]
        no_margins = np.zeros((1 + len(covariates), 1, 1), np.int32)

        def estimate(times: Int[Array, " cell"]) -> Float[Array, "3 cell"]:
            features = describe(channel.track, texture, covariates, times, no_margins, slots)
            base = features.usual + apply_regression(head.coefficients, features.regressors, features.depth)
            near = nearness(features.depth, len(head.scale))
            inputs = network.make_inputs(features, base, head.scale @ near, head.traits)
            correction, reach = (each.mean(axis=0) for each in network.forward(model.layers, inputs))
            middle = base + head.trust @ near * correction
            calibrated = reach * (head.widening @ near) * inputs.scale
            if guide is not None:
                middle, calibrated = guide.follow(times, near, middle, calibrated)
            middle = _through_lulls(middle, channel.track, times, lull)
            below, above = xp.maximum(
                calibrated, GROWN_REACH * change.grown + FALLEN_REACH * change.fallen * inputs.scale
            )
            return xp.stack([middle, middle - below, middle + above])

        return evaluate_where(wanted, estimate, channel.values)

    wanted = ~mask if where is None else ~mask & where.T
    channels = ChannelView(values, mask, tracks, binned, recent, model.partners, model.slopes)
    bands = vmap(
        fill, channels, model.heads, guide, _Change(1 - ungrown, 1 - unfallen, lull), wanted
    ).swapaxes(0, 1)
    given = xp.where(mask, table.T, np.nan)
    in_units = (xp.maximum(band * scaling.deviation + scaling.mean, scaling.floor) for band in bands)
    return Prediction(*(xp.where(wanted, band, given).T for band in in_units))


def _through_lulls(
    estimate: Cells, track: Track, times: Int[Array, " cell"], lull: Float[Array, " time"]
) -> Cells:
    """Nothing that was learned holds in a lull, so a gap whose edges lie in one gets a straight line."""
    xp, gap = namespace(times), locate(track, times)
    # A gap at an end of the table has only one edge.
    edges = xp.where(abs(gap.times) < FAR, gap.times, gap.times[::-1])
    return estimate + take(lull, edges).min(axis=0) * (gap.line(take(track.values, gap.edges)) - estimate)
