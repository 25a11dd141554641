"""The default method: the usual day, a regression and a network, all fitted to the record itself."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from npil_jax.recovery import network, partners
from npil_jax.recovery.calibration import Curve, at_depth, mean_by_depth, quantile_by_depth, trust_by_depth
from npil_jax.recovery.daily import DailyStage, usual_values
from npil_jax.recovery.features import Features, count_depths, describe
from npil_jax.recovery.partners import Partners
from npil_jax.recovery.pool import pools
from npil_jax.recovery.practice import FOLDS, Cells, draw_practice
from npil_jax.recovery.regression import Regression, fit_regression
from npil_jax.recovery.scaling import Scaling
from npil_jax.recovery.task import Bands, Estimator, Mask, Numbers, Steps, Table, Task
from npil_jax.recovery.track import Track, make_track

# A group of channels shares one network. It practises on an eighth of its readings, within these limits.
MIN_EXAMPLES, MAX_EXAMPLES = 100_000, 400_000
MAX_EXAMPLES_PER_READING = 12
CELLS_AT_ONCE = 4 * network.CHUNK


class _Channel(NamedTuple):
    """A channel's partners and regression, the error left at each depth, and its seat in its group."""

    target: int
    partners: Partners
    regression: Regression
    scale: Curve
    seat: int

    def offer(self, features: Features, base: Numbers) -> network.Inputs:
        """Return the network's inputs for correcting `base`, the regression's estimate."""
        seat = np.zeros((network.CHANNELS, len(base)), np.float32)
        seat[self.seat] = 2
        moves = np.concatenate([features.levels - base, features.shifts])
        context = np.concatenate([features.context, np.arcsinh(base)[None], seat])
        return network.Inputs(moves.T, context.T, at_depth(self.scale, features.depth))


class _Lesson(NamedTuple):
    """A channel's examples for the network, and the error of a regression that never saw their fold."""

    channel: _Channel
    examples: network.Examples
    depth: Numbers
    fold: Steps
    unseen_error: Numbers


class _Model(NamedTuple):
    channel: _Channel
    networks: list[network.Layers]
    trust: Curve
    widening: Curve


@dataclass(frozen=True)
class Learned:
    """The method behind `method="auto"`. The fields let a benchmark swap or drop a stage."""

    daily: DailyStage = usual_values
    use_partners: bool = True
    use_network: bool = True

    def __call__(self, task: Task) -> Estimator:
        scaling = Scaling.fit(task.values)
        tracks, standard = self._tracks(task, scaling.apply(task.values))
        correlations, channels = partners.correlate(standard), len(task.values)
        unknown = np.isnan(task.values).sum(axis=1)
        needy = np.flatnonzero(unknown)
        models = []
        for group in np.array_split(needy, -(-len(needy) // network.CHANNELS)):
            lessons = []
            for seat, target in enumerate(group):
                # Rows past the channels are their pools.
                others = [row for row in (*range(channels), channels + target) if target != row < len(tracks)]
                chosen = partners.choose(correlations, target, others if self.use_partners else [])
                lessons.append(_practise(task, tracks, target, chosen, seat, len(group)))
            networks = _train(task.rng, lessons) if self.use_network else []
            models += [_calibrate(lesson, networks, task.coverage) for lesson in lessons]
            task.advance(0.6 * len(group) / len(needy))

        indexed = task.values

        def estimate(values: Table, wanted: Mask) -> Bands:
            nonlocal indexed
            if values is not indexed:
                # Tracks are most of the memory in use, so the old ones go first.
                tracks.clear()
                tracks.extend(self._tracks(task, scaling.apply(values))[0])
                indexed = values
            bands = np.full((3, *values.shape), np.nan)
            for model in models:
                times = np.flatnonzero(wanted[model.channel.target])
                for start in range(0, len(times), CELLS_AT_ONCE):
                    part = times[start : start + CELLS_AT_ONCE]
                    bands[:, model.channel.target, part] = _predict(model, tracks, part, task.calendar.slots)
                    task.advance(0.4 * len(part) / unknown.sum())
            bands *= scaling.deviation
            bands += scaling.mean
            return bands

        return estimate

    def _tracks(self, task: Task, standard: Table) -> tuple[list[Track], Table]:
        """Index each channel, and then each channel's pool if there are too many to be partners."""
        if self.use_partners and len(standard) > partners.MAX_PARTNERS + 1:
            standard = np.concatenate([standard, pools(standard, task.calendar.slots)])
        usual = self.daily(standard, task.calendar, task.weekday)
        size = np.abs(standard - usual)
        size = size / (np.nanmean(size, axis=1, keepdims=True) + 1e-6) - 1
        spread = np.maximum(usual_values(size, task.calendar, task.weekday) + 1, 0)
        return [make_track(*rows) for rows in zip(standard, usual, spread, strict=True)], standard


def _practise(
    task: Task, tracks: list[Track], target: int, chosen: Partners, seat: int, group: int
) -> _Lesson:
    """Hide readings of one channel, fit its regression, and make examples of what that misses."""
    day, rows = task.calendar.slots, [target, *chosen.rows]
    sources, readings = [tracks[row] for row in rows], len(tracks[target].times)
    count = int(np.clip(readings // 8, MIN_EXAMPLES // group, MAX_EXAMPLES // group))
    missing = np.stack([task.missing[row] if row < len(task.missing) else tracks[row].gaps() for row in rows])
    practice = draw_practice(task.rng, sources, missing, min(count, MAX_EXAMPLES_PER_READING * readings), day)
    features, depths = describe(sources, chosen.slopes, practice.cells, day), count_depths(day)
    regression, unseen = fit_regression(features, practice, depths)
    base = regression.predict(features)
    error = practice.truth - base
    scale = np.sqrt(mean_by_depth(error**2, practice.weights, features.depth, depths)) + 1e-3
    channel = _Channel(target, chosen, regression, scale, seat)
    examples = network.Examples(channel.offer(features, base), error, practice.weights)
    return _Lesson(channel, examples, features.depth, practice.fold, practice.truth - unseen)


def _train(rng: np.random.Generator, lessons: list[_Lesson]) -> list[network.Layers]:
    """Train one network for each fold, on the other folds."""
    folds = np.concatenate([lesson.fold for lesson in lessons])
    examples = jax.tree.map(
        lambda *parts: np.ascontiguousarray(np.concatenate(parts)), *(lesson.examples for lesson in lessons)
    )
    return [network.train(rng, examples, np.flatnonzero(folds != fold)) for fold in range(FOLDS)]


def _calibrate(lesson: _Lesson, networks: list[network.Layers], coverage: float) -> _Model:
    """Judge each example by the regression and the network that never trained on its stretch of time."""
    inputs, error, weights = lesson.examples
    depth, depths = lesson.depth, len(lesson.channel.scale)
    outputs = network.apply([], inputs)
    for fold, layers in enumerate(networks):
        rows = lesson.fold == fold
        outputs[:, rows] = network.apply([layers], network.Inputs(*(column[rows] for column in inputs)))
    correction, below, above = outputs
    trust = trust_by_depth(correction, error, weights, depth, depths)
    error = lesson.unseen_error - at_depth(trust, depth) * correction
    scores = np.maximum(-error / below, error / above)
    widening = quantile_by_depth(scores, weights, depth, depths, coverage)
    return _Model(lesson.channel, networks, trust, widening)


def _predict(model: _Model, tracks: list[Track], times: Steps, day: int) -> Float[np.ndarray, "3 cell"]:
    channel = model.channel
    sources = [tracks[row] for row in (channel.target, *channel.partners.rows)]
    features = describe(sources, channel.partners.slopes, Cells.real(times, len(sources)), day)
    base = channel.regression.predict(features)
    correction, below, above = network.apply(model.networks, channel.offer(features, base))
    estimate = base + at_depth(model.trust, features.depth) * correction
    widening = at_depth(model.widening, features.depth)
    return np.stack([estimate, estimate - widening * below, estimate + widening * above])
