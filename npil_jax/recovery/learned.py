"""The default method: the usual day, a regression and a network, all fitted to the record itself."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from npil_jax.recovery import network
from npil_jax.recovery.calibration import Curve, at_depth, mean_by_depth, quantile_by_depth, trust_by_depth
from npil_jax.recovery.daily import DailyStage, usual_values
from npil_jax.recovery.features import MAX_PARTNERS, Features, depth_of, describe
from npil_jax.recovery.practice import Cells, draw_practice
from npil_jax.recovery.regression import Regression, fit_regression
from npil_jax.recovery.task import Bands, Estimator, Mask, Numbers, Steps, Table, Task
from npil_jax.recovery.track import Track, make_track

FOLDS = 3
EXAMPLES_PER_READING = 12
CELLS_AT_ONCE = 4 * network.CHUNK


class _Channel(NamedTuple):
    """The fitted stages of one channel. `sources` is the channel and then its partners."""

    sources: list[int]
    slopes: list[float]
    regression: Regression
    scale: Curve
    seat: int

    def offer(self, features: Features) -> tuple[Numbers, network.Inputs]:
        """Return the regression's estimate, and the network's inputs for correcting it."""
        base = self.regression.predict(features)
        seat = np.zeros((network.CHANNELS, len(base)), np.float32)
        seat[self.seat] = 2
        moves = np.concatenate([features.levels - base, features.shifts])
        context = np.concatenate([features.context, np.arcsinh(base)[None], seat])
        return base, network.Inputs(moves.T, context.T, at_depth(self.scale, features.depth))  # type: ignore[arg-type]


class _Practice(NamedTuple):
    channel: _Channel
    examples: network.Examples
    depth: Numbers
    fold: Steps


class _Model(NamedTuple):
    channel: _Channel
    networks: list[network.Layers]
    trust: Curve
    widening: Curve


@dataclass(frozen=True)
class Learned:
    """The method behind `method="auto"`. The fields exist so that a benchmark can swap or drop a stage."""

    daily: DailyStage = usual_values
    partners: int = MAX_PARTNERS
    steps: int = network.MAX_STEPS

    def __call__(self, task: Task) -> Estimator:
        mean, deviation = np.nanmean(task.values, 1, keepdims=True), np.nanstd(task.values, 1, keepdims=True)

        def standardise(values: Table) -> Table:
            return ((values - mean) / deviation).astype(np.float32)

        standard = standardise(task.values)
        tracks, correlations = self._tracks(task, standard), _correlations(standard)
        models: dict[int, _Model] = {}
        unknown = np.count_nonzero(np.isnan(standard))
        needy = np.flatnonzero(np.isnan(standard).any(axis=1))
        for group in np.array_split(needy, max(1, -(-len(needy) // network.CHANNELS))):
            practices = []
            for seat, target in enumerate(group):
                sources = [target, *_partners(correlations, target, self.partners)]
                slopes = correlations[target, sources[1:]].tolist()
                practices.append(
                    _practise(task, tracks, sources, slopes, seat, network.EXAMPLES // len(group))
                )
            networks = self._train(task.rng, practices) if practices else []
            for target, practice in zip(group, practices, strict=True):
                models[target] = _calibrate(practice, networks, task.coverage)
                task.advance(0.6 / len(needy))

        def estimate(values: Table, wanted: Mask) -> Bands:
            current = tracks if values is task.values else self._tracks(task, standardise(values))
            bands = np.full((3, *values.shape), np.nan)
            for target, model in models.items():
                times = np.flatnonzero(wanted[target])
                for start in range(0, len(times), CELLS_AT_ONCE):
                    part = times[start : start + CELLS_AT_ONCE]
                    bands[:, target, part] = _predict(model, current, part, task.calendar.slots)
                    task.advance(0.4 * len(part) / unknown)
            bands *= deviation
            bands += mean
            return bands

        return estimate

    def _tracks(self, task: Task, standard: Table) -> list[Track]:
        usual = self.daily(standard, task.calendar, task.weekday)
        size = np.abs(standard - usual)
        size = size / (np.nanmean(size, axis=1, keepdims=True) + 1e-6) - 1
        spread = usual_values(size, task.calendar, task.weekday)
        return [make_track(*rows) for rows in zip(standard, usual, spread, strict=True)]

    def _train(self, rng: np.random.Generator, practices: list[_Practice]) -> list[network.Layers]:
        """Train one network for each fold, on the other folds."""
        folds = np.concatenate([practice.fold for practice in practices])
        examples = jax.tree.map(
            lambda *parts: jax.device_put(
                np.ascontiguousarray(network.pad_rows(np.concatenate(parts), network.EXAMPLES))
            ),
            *(practice.examples for practice in practices),
        )
        steps = min(self.steps, 50 + len(folds) // 100)
        networks = []
        for fold in range(FOLDS):
            batches = rng.choice(np.flatnonzero(folds != fold), (network.MAX_STEPS, network.BATCH))
            layers = network.init_layers(rng, examples.inputs)
            networks.append(network.train(layers, examples, batches.astype(np.int32), steps))
        return networks


def _correlations(standard: Table) -> Float[np.ndarray, "channel channel"]:
    """Correlate each pair of channels where both have readings, shrunk where they share few."""
    sample = standard[:, :: max(1, standard.shape[1] // 200_000)]
    known = (~np.isnan(sample)).astype(float)
    filled = np.nan_to_num(sample).astype(float)
    squares = filled**2 @ known.T
    shared = known @ known.T
    return filled @ filled.T / np.sqrt(squares * squares.T + 1e-9) * shared / (shared + 1)


def _partners(correlations: Float[np.ndarray, "channel channel"], target: int, count: int) -> list[int]:
    """Choose the channels that each add most to those before them, as the phases of a total do."""
    chosen: list[int] = []
    left, others = correlations.copy(), [other for other in range(len(correlations)) if other != target]
    while others and len(chosen) < count:
        # A channel that only repeats an earlier partner still helps when that one is missing.
        gain = left[target] ** 2 / np.maximum(np.diag(left), 0.01) + 0.05 * correlations[target] ** 2
        best = others.pop(int(np.argmax(gain[others])))
        chosen.append(best)
        left = left - np.outer(left[best], left[best]) / max(left[best, best], 0.01)
    return chosen


def _practise(
    task: Task, tracks: list[Track], sources: list[int], slopes: list[float], seat: int, limit: int
) -> _Practice:
    """Hide readings of one channel, fit its regression, and turn what that misses into the network's examples."""
    day, own = task.calendar.slots, [tracks[source] for source in sources]
    count = min(limit, EXAMPLES_PER_READING * len(own[0].times))
    cells, truth, weights = draw_practice(task.rng, own, task.missing[sources], count, day)
    features = describe(own, slopes, cells, day)
    depths = int(depth_of(np.array(np.inf), day)) + 2
    regression = fit_regression(features, cells.times, truth, weights, depths)
    error = truth - regression.predict(features)
    scale = np.sqrt(mean_by_depth(error**2, weights, features.depth, depths)) + 1e-3
    channel = _Channel(sources, slopes, regression, scale, seat)
    inputs = channel.offer(features)[1]
    # Halfway between every depth and channel counting alike, and plain squared error.
    emphasis = np.asarray(inputs.scale)
    examples = network.Examples(inputs, error, weights, emphasis)  # type: ignore[arg-type]
    # Folds are whole stretches of the readings, because neighbours would give each other away.
    fold = np.arange(count) * (9 * FOLDS) // count % FOLDS
    return _Practice(channel, examples, features.depth, fold)


def _calibrate(practice: _Practice, networks: list[network.Layers], coverage: float) -> _Model:
    """Judge each example by the one network that never trained on its stretch of time."""
    inputs, depth, depths = practice.examples.inputs, practice.depth, len(practice.channel.scale)
    error, weights = np.asarray(practice.examples.error), np.asarray(practice.examples.weight)
    outputs = np.empty((3, len(error)), np.float32)
    for fold, layers in enumerate(networks):
        rows = practice.fold == fold
        outputs[:, rows] = network.apply([layers], network.Inputs(*(column[rows] for column in inputs)))
    correction, below, above = outputs
    trust = trust_by_depth(correction, error, weights, depth, depths)
    error = error - at_depth(trust, depth) * correction
    scores = np.maximum(-error / below, error / above)
    return _Model(
        practice.channel, networks, trust, quantile_by_depth(scores, weights, depth, depths, coverage)
    )


def _predict(model: _Model, tracks: list[Track], times: Steps, day: int) -> Float[np.ndarray, "3 cell"]:
    sources = [tracks[source] for source in model.channel.sources]
    features = describe(sources, model.channel.slopes, Cells.real(times, len(sources)), day)
    base, inputs = model.channel.offer(features)
    correction, below, above = network.apply(model.networks, inputs)
    estimate = base + at_depth(model.trust, features.depth) * correction
    widening = at_depth(model.widening, features.depth)
    return np.stack([estimate, estimate - widening * below, estimate + widening * above])
