"""Train the networks of all folds side by side, with AdamW.

The gradient and the optimiser are written out, so that NumPy can run them: importing JAX and tracing the
training would take longer than a whole fit. The tests hold them to `jax.grad` and optax.
"""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from npil_jax.imputer.backend import Array, namespace, scan, vmap
from npil_jax.imputer.examples import FOLDS, evenly_spread
from npil_jax.imputer.network import (
    LOG_REACH,
    MOVES,
    OUTPUT_SCALE,
    SIZES,
    Inputs,
    Layers,
    activations,
    read_outputs,
)
from npil_jax.imputer.trees import leaves

# The examples in each step. The steps are a multiple of the second number.
BATCH, ROUND = 256, 8
LEARNING_RATE, WEIGHT_DECAY = 0.01, 0.1
# Training is short and its errors are heavy-tailed, so Adam forgets quickly and gradients are clipped.
ADAM_B1, ADAM_B2, ADAM_EPSILON, MAX_GRADIENT = 0.9, 0.99, 1e-8, 2.0
# The learning rate rises for this many steps, or for this share of a short training.
WARM_UP_STEPS, WARM_UP_SHARE = 30, 1 / 8
# The reaches are trained to leave this share outside on each side. Calibration rescales them.
TAIL = 0.05
# The weight of the intervals' loss beside the estimate's. It is relative to the reach, plus this much.
INTERVAL_WEIGHT, LEAST_REACH = 0.5, 0.05
RANDOM_WEIGHTS = sum(fan_in * fan_out for fan_in, fan_out in pairwise(SIZES[:-1]))

# Each layer's weights and then its biases, end to end, so that an update is a few large operations.
Flat = Float[Array, "fold parameter"]


class TrainingSet(NamedTuple):
    """Inputs with the regression's error, and a sampling weight."""

    inputs: Inputs
    error: Float[Array, "*batch cell"]
    weight: Float[Array, "*batch cell"]


class Adam(NamedTuple):
    """The parameters, and the running means of their gradients and of the squares of those."""

    parameters: Flat
    mean: Flat
    square: Flat


def train(
    noise: Float[Array, "fold weight"], start: Int[Array, ""], examples: TrainingSet, visits: float
) -> Layers:
    """Train one network for each fold, on about `visits` examples of the other folds.

    The examples' leading axes are channel and fold. With no visits, the networks correct nothing.
    """
    xp, (channels, _, cells) = namespace(examples), examples.error.shape
    parameters = initial_parameters(noise)
    if not visits:
        return as_layers(parameters)
    steps = ROUND * max(1, round(visits / (ROUND * BATCH)))
    table = vmap(partial(vmap, _as_rows), examples).reshape(examples.error.size, -1)
    choices = np.array([[channels], [FOLDS - 1], [cells]], np.float32)
    channel, skip, cell = (evenly_spread(start, steps * BATCH, 3) * choices).astype(np.int32)
    folds = (np.arange(FOLDS, dtype=np.int32)[:, None] + 1 + skip) % FOLDS
    batches = ((channel * FOLDS + folds) * cells + cell).reshape(FOLDS, steps, BATCH)

    def learn(state: Adam, step: Int[Array, ""]) -> tuple[Adam, None]:
        rows = table.take(batches[:, step], axis=0, mode="clip").mT.copy()
        scale, spread, error, weight = rows[:, -4:].swapaxes(0, 1)
        batch = TrainingSet(Inputs(rows[:, :MOVES], rows[:, MOVES:-4], scale, spread), error, weight)
        return update(state, gradient(as_layers(state.parameters), batch), step, steps), None

    nothing = xp.zeros_like(parameters)
    return as_layers(scan(learn, Adam(parameters, nothing, nothing), xp.arange(steps))[0].parameters)


def _as_rows(examples: TrainingSet) -> Float[Array, "cell column"]:
    """Give each example one row, so that a batch is a single lookup."""
    return namespace(examples).vstack(list(leaves(examples))).T


def initial_parameters(noise: Float[Array, "fold weight"]) -> Flat:
    """Start with no correction at all."""
    xp, parts = namespace(noise), []
    for fan_in, fan_out in pairwise(SIZES[:-1]):
        weights, noise = xp.split(noise, [fan_in * fan_out], axis=1)
        parts += [weights * (3 / fan_in) ** 0.5, xp.zeros((FOLDS, fan_out), np.float32)]
    return xp.concatenate([*parts, xp.zeros((FOLDS, (SIZES[-2] + 1) * SIZES[-1]), np.float32)], axis=1)


def as_layers(parameters: Flat) -> Layers:
    layers = []
    for fan_in, fan_out in pairwise(SIZES):
        size = (fan_in + 1) * fan_out
        layer, parameters = parameters[:, :size].reshape(FOLDS, -1, fan_out), parameters[:, size:]
        layers.append((layer[:, :-1], layer[:, -1:]))
    return layers


def gradient(layers: Layers, batch: TrainingSet) -> Flat:
    """Return the gradient of the mean of `weight * (scale * error**2 + INTERVAL_WEIGHT * pinball)`.

    The error is in units of `scale`. Squaring it makes the estimate a conditional mean, so that energy summed
    over gaps is unbiased. Its factor lies halfway between every depth and channel counting alike, and plain
    squared error. The pinball loss of each reach, at `TAIL`, moves only that reach.
    """
    xp, inputs = namespace(batch.error), batch.inputs
    *seen, outputs = activations(layers, inputs)
    correction, reach = read_outputs(outputs, inputs)
    error = ((batch.error - correction) / inputs.scale)[:, None]
    share = batch.weight[:, None] / error.shape[-1]
    pull = -2 * OUTPUT_SCALE * share * error
    is_outside = xp.concatenate([-error, error], axis=1) > reach
    stretch = INTERVAL_WEIGHT * share * (TAIL - is_outside.astype(np.float32)) * reach / (reach + LEAST_REACH)
    is_free = (LOG_REACH[0] < outputs[:, 1:3]) & (outputs[:, 1:3] < LOG_REACH[1])
    slope = xp.concatenate(
        [pull * inputs.scale[:, None], xp.where(is_free, stretch, 0), pull * inputs.moves], axis=1
    )
    # A product adds up the examples several times as fast as NumPy's `sum` does.
    ones, parts = xp.ones(slope.shape[-1], np.float32), []
    for number in reversed(range(len(layers))):
        parts += [slope @ ones, seen[number] @ slope.mT]
        if number:
            slope = layers[number][0] @ slope
            slope *= seen[number] > 0  # The rectifier's own slope.
    return xp.concatenate([part.reshape(FOLDS, -1) for part in reversed(parts)], axis=1)


def update(state: Adam, slope: Flat, step: Int[Array, ""], steps: int) -> Adam:
    """Clip the gradient and take a step, at a rate that warms up and then falls to zero."""
    xp, count = namespace(slope), step.astype(np.float32) + 1
    size = xp.sqrt(xp.vecdot(slope, slope))[:, None]
    slope = slope * (MAX_GRADIENT / xp.maximum(size, MAX_GRADIENT))
    mean = ADAM_B1 * state.mean + (1 - ADAM_B1) * slope
    square = ADAM_B2 * state.square + (1 - ADAM_B2) * slope**2
    warmth = xp.minimum(count / min(WARM_UP_STEPS, WARM_UP_SHARE * steps), 1)
    rate = LEARNING_RATE * warmth * (1 - (count - 1) / steps)
    direction = mean / (xp.sqrt(square * (1 / (1 - ADAM_B2**count))) + ADAM_EPSILON)
    parameters = (1 - rate * WEIGHT_DECAY) * state.parameters - rate / (1 - ADAM_B1**count) * direction
    return Adam(parameters, mean, square)
