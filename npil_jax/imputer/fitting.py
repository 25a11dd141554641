"""Fit the stages in turn."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Key

from npil_jax.errors import InputError
from npil_jax.imputer import calibration, coupling, network, training, usual_day
from npil_jax.imputer.autoregression import Table
from npil_jax.imputer.backend import Array, divide, is_traced, jax, namespace, run, vmap
from npil_jax.imputer.calendar import Calendar
from npil_jax.imputer.depth import count_depths, nearness
from npil_jax.imputer.examples import FOLDS, STRETCHES, Examples, draw_examples
from npil_jax.imputer.features import Features, describe
from npil_jax.imputer.hashing import uniform_from_seed
from npil_jax.imputer.model import ChannelView, Head, Model, Stages, by_channel, check_table
from npil_jax.imputer.partners import PARTNERS, choose_partners
from npil_jax.imputer.regression import apply_regression, fit_regression
from npil_jax.imputer.scaling import daily_falls, fit_scaling
from npil_jax.imputer.tracks import make_track
from npil_jax.imputer.trees import map_leaves

# A table gets this many examples for each channel, within these limits on them all.
EXAMPLES_PER_CHANNEL = 28_000
FEWEST_EXAMPLES, ENOUGH_EXAMPLES = 50_000, 140_000
# A fleet gets more, so that each channel still has this many.
EXAMPLES_PER_FLEET_CHANNEL = 800
# So does a very long table: one for every few cells, up to a limit.
CELLS_PER_EXAMPLE, MOST_EXAMPLES = 8, 400_000
# A short table has no more to tell than this many for each cell.
EXAMPLES_PER_CELL = 6
# How often each network meets an example.
PASSES = 2.7
# Training stops growing once it has `ENOUGH_EXAMPLES`, and all the examples of this many channels.
TRAINED_CHANNELS = 3
# The network tells up to this many channels apart by name, and more only by their traits.
NAMED_CHANNELS = 6
# With more channels than this, neither a second partner nor longer training adds anything.
FLEET_CHANNELS, FLEET_PASSES = 64, 1.5
ALL_STAGES = Stages()
# Each network's first weights, and one number more.
_UNIFORM_SHAPE = FOLDS, training.RANDOM_WEIGHTS + 1


class _Randomness(NamedTuple):
    """All that is taken from the key."""

    noise: Float[Array, "fold weight"]
    start: Int[Array, ""]


def fit(
    key: Key[Array, ""],
    values: Float[Array, "time channel"],
    mask: Bool[Array, "time channel"],
    calendar: Calendar,
    *,
    coverage: float | Float[Array, ""] = 0.9,
    stages: Stages = ALL_STAGES,
) -> Model:
    """Learn to fill a table from its own readings, by hiding some in gaps that are shaped like its own.

    JAX arrays are fitted by one compiled program, which also runs under `jit` and `vmap`. NumPy arrays are
    fitted at once by the same code, and give a model of NumPy arrays.

    Args:
        key: a JAX random key.
        values: readings on a regular grid, in any units. They are computed with as float32.
        mask: true at the readings. The other values are ignored, and may be NaN.
        calendar: each row's day and time of day.
        coverage: the share of true values that the intervals should hold.
        stages: the stages to use.

    Returns:
        The model, for `predict`.

    Raises:
        InputError: if the arrays and the calendar do not fit together, or the coverage is no share.
    """
    check_table(values, mask, calendar)
    if not is_traced(coverage) and not 0 < coverage < 1:
        raise InputError(f"The coverage is a share between 0 and 1, such as 0.9, not {coverage!r}.")
    uniform: Array = jax.random.uniform(key, _UNIFORM_SHAPE, np.float32)
    uniform = uniform if is_traced(uniform) else np.asarray(uniform)
    return run(_fit, uniform, values, mask, calendar, coverage, stages, size=values.size)


def fit_from_seed(
    seed: int,
    values: Float[np.ndarray, "time channel"],
    mask: Bool[np.ndarray, "time channel"],
    calendar: Calendar,
    *,
    coverage: float,
    stages: Stages,
) -> Model:
    """Return what `fit` does for `jax.random.key(seed)` and sound arguments, without importing JAX."""
    return _fit(uniform_from_seed(seed, _UNIFORM_SHAPE), values, mask, calendar, coverage, stages)


def _fit(
    uniform: Float[Array, "fold number"],
    values: Float[Array, "time channel"],
    mask: Bool[Array, "time channel"],
    calendar: Calendar,
    coverage: float | Float[Array, ""],
    stages: Stages,
) -> Model:
    noise = 2 * uniform - 1
    randomness = _Randomness(noise[:, :-1], (abs(noise[0, -1]) * 2**24).astype(np.int32))
    values, mask = by_channel(values, mask)
    xp, (width, rows), slots = namespace(values), values.shape, calendar.slots
    scaling = fit_scaling(values, mask)
    values = scaling.apply(values, mask)

    grid = usual_day.make_grid(calendar)
    binned = vmap(partial(usual_day.to_bins, grid=grid), values, mask)
    habits, (usual, recent) = vmap(partial(usual_day.fit_habit, grid=grid), binned)
    tracks = vmap(make_track, values, mask, usual)
    partner_count = (1 if width > FLEET_CHANNELS else PARTNERS) if stages.partners else 0
    partners, slopes = choose_partners(values, mask, partner_count)
    dynamics = copies = None
    if stages.low_rank and width > 1:
        dynamics, copies = coupling.fit_copies(
            randomness.start, Table(values, mask, usual, calendar.slot), slots
        )
    count = _count_examples(width, rows)

    def make_examples(
        channel: ChannelView, number: Int[Array, ""]
    ) -> tuple[Examples, coupling.Trial | None, Features]:
        texture, covariates = channel.surroundings(tracks, grid)
        start = randomness.start + count * number
        drawn = draw_examples(start, [channel.track, *(each.track for each in covariates)], count, slots)
        trial = None
        if copies is not None:
            drawn, trial = coupling.try_examples(copies, drawn, xp.append(number, channel.partners))
        return drawn, trial, describe(channel.track, texture, covariates, drawn.times, drawn.margins, slots)

    channels = ChannelView(values, mask, tracks, binned, recent, partners, slopes)
    examples, trial, features = vmap(make_examples, channels, xp.arange(width))
    exposure = vmap(lambda mask, times: usual_day.exposure(mask, grid)[times], mask, examples.times)
    heads, layers, misses = _fit_heads(
        randomness, channels, examples, exposure, features, slots, coverage, stages
    )
    return Model(
        scaling=scaling,
        habits=habits,
        quietest=daily_falls(scaling, binned, habits.moments).min(axis=-1).T,
        partners=partners,
        slopes=slopes,
        coupling=None if dynamics is None else coupling.calibrate(dynamics, trial, misses),
        heads=heads,
        layers=layers,
        first_day=calendar.day[0],
        rows=rows,
        slots=slots,
    )


def _count_examples(width: int, rows: int) -> int:
    """Return the examples for each channel: the same number from each stretch of time."""
    cells = width * rows
    wanted = max(
        min(max(EXAMPLES_PER_CHANNEL * width, FEWEST_EXAMPLES), ENOUGH_EXAMPLES),
        EXAMPLES_PER_FLEET_CHANNEL * width,
        min(cells // CELLS_PER_EXAMPLE, MOST_EXAMPLES),
    )
    return -(-min(wanted, EXAMPLES_PER_CELL * cells) // (width * STRETCHES)) * STRETCHES


def _fit_heads(
    randomness: _Randomness,
    channels: ChannelView,
    examples: Examples,
    exposure: Float[Array, "channel cell"],
    features: Features,
    slots: int,
    coverage: float | Float[Array, ""],
    stages: Stages,
) -> tuple[Head, network.Layers, calibration.Misses]:
    """Fit the regression and the network, and calibrate them on examples that they did not train on."""
    target, depths = examples.truth - features.usual, count_depths(slots)
    width, count = target.shape
    regressors = _in_folds(features.regressors)
    depth = _in_folds(features.depth)
    coefficients = fit_regression(
        regressors, _in_folds(target), depth, _in_folds(examples.weights), channels.mask, slots
    )
    fitted = apply_regression(coefficients[:, 0], features.regressors, features.depth)
    unseen = apply_regression(coefficients[:, 1:], regressors, depth).reshape(width, count)

    near = nearness(features.depth, depths)
    weights, error = near * examples.weights[:, None], target - fitted
    scale = calibration.typical_error(error, weights)
    traits = _traits(channels, scale)
    inputs = vmap(network.make_inputs, features, features.usual + fitted, _at_cells(scale, near), traits)
    passes = (FLEET_PASSES if width > FLEET_CHANNELS else PASSES) if stages.network else 0
    visits = passes * min(width * count, max(ENOUGH_EXAMPLES, TRAINED_CHANNELS * count)) * (FOLDS - 1) / FOLDS
    layers = training.train(
        *randomness, _in_folds(training.TrainingSet(inputs, error, examples.weights)), visits
    )

    # Each fold's examples meet the network that never trained on them.
    correction, reach = vmap(partial(network.forward, layers), _in_folds(inputs))
    correction, reach = correction.reshape(width, count), reach.swapaxes(1, 2).reshape(width, 2, count)
    trust = calibration.fit_trust(correction, error, weights)
    error = target - unseen - _at_cells(trust, near) * correction
    misses = calibration.Misses(error, inputs.scale, reach * inputs.scale[:, None], near)
    # The intervals must hold at the times of day when the gaps fall.
    widening = vmap(
        partial(calibration.conformal_quantile, share=coverage),
        misses.scores(error),
        weights * exposure[:, None],
    )
    return Head(coefficients[:, 0], scale, traits, trust, widening), layers, misses


def _in_folds(tree: Any) -> Any:
    """Split the examples' axis, which is the last, into folds, whose axis follows the channels'."""
    return map_leaves(lambda leaf: leaf.reshape(*leaf.shape[:-1], FOLDS, -1).swapaxes(1, -2), tree)


def _at_cells(
    curve: Float[Array, "channel depth"], near: Float[Array, "channel depth cell"]
) -> Float[Array, "channel cell"]:
    return (curve[:, None] @ near)[:, 0]


def _traits(channels: ChannelView, scale: Float[Array, "channel depth"]) -> Float[Array, "channel trait"]:
    """Describe each channel to the network that it shares: how rough, spiky, regular and well partnered."""
    xp, width, readings = namespace(scale), len(scale), channels.mask.sum(axis=1)
    # The plain numbers only bring each trait to the order of 1.
    measured = [
        xp.log(scale[:, 0]) / 2 + 0.5,
        xp.log(scale[:, -2]) / 2,
        xp.log(divide(abs(channels.values).sum(axis=1), readings) + 1e-3),
        divide(((channels.track.usual * channels.mask) ** 2).sum(axis=1), readings),
    ]
    slopes = xp.pad(channels.slopes, ((0, 0), (0, PARTNERS - channels.slopes.shape[1])))
    names = np.eye(width, NAMED_CHANNELS, dtype=np.float32) * (2 if width <= NAMED_CHANNELS else 0)
    return xp.concatenate([xp.stack(measured, axis=1), slopes, names], axis=1) * (width > 1)
