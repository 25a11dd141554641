"""Stage 3: one small network for all channels. It corrects the regression, and says how far off it may be.

It does not output a reading. It outputs how far to move towards each candidate estimate, which suits
loads that switch, and stays sane on levels that it has not seen. Its training has constant shapes, so one
compiled program serves every table.
"""

from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Float, Int

from npil_jax.imputer.backend import Array, namespace, scan, vmap
from npil_jax.imputer.examples import FOLDS, evenly_spread
from npil_jax.imputer.features import Features, squash

# The units in each of the two hidden layers.
WIDTH = 48
# The steps in one compiled round of training, and the examples in each.
ROUND, BATCH = 8, 256
LEARNING_RATE, WEIGHT_DECAY = 0.01, 0.1
# Training is short and its errors are heavy-tailed, so Adam forgets quickly and gradients are clipped.
ADAM_B2, MAX_GRADIENT = 0.99, 2.0
# The reaches are trained to leave this share outside on each side. Calibration rescales them.
TAIL = 0.05
# Outputs are scaled down, so that the first steps of training move the estimate only a little.
OUTPUT_SCALE = 0.1
# The learning rate rises for this many steps, or for this share of a short training.
WARM_UP_STEPS, WARM_UP_SHARE = 30, 1 / 8
# Most moves are a small part of a standard deviation, so the first layer sees them this much larger.
MOVE_GAIN = 10
# The limits on the logarithm of a reach, which keep it finite.
LOG_REACH = -7, 5
# Added to the spread, so that hours that are always the same still get an interval.
BASE_SPREAD = 0.4
# The weight of the intervals' loss beside the estimate's. It is relative to the reach, plus this much.
INTERVAL_WEIGHT, LEAST_REACH = 0.5, 0.05
# The sizes of what `make_inputs` returns.
MOVES, CONTEXT = 40, 53
# The outputs are a shift, the two reaches, and the share of each move.
SIZES = (MOVES + CONTEXT, WIDTH, WIDTH, MOVES + 3)
RANDOM_WEIGHTS = sum(fan_in * fan_out for fan_in, fan_out in pairwise(SIZES[:-1]))

Layers = list[tuple[Float[Array, "*fold inputs outputs"], Float[Array, "*fold 1 outputs"]]]
_State = tuple[Layers, optax.OptState]


class Inputs(NamedTuple):
    """The possible moves from the regression's estimate, the context, and the error usual at this depth.

    The interval starts from that error, times the `spread` of the time of day.
    """

    moves: Float[Array, "*batch cell move"]
    context: Float[Array, "*batch cell context"]
    scale: Float[Array, "*batch cell"]
    spread: Float[Array, "*batch cell"]


class TrainingSet(NamedTuple):
    """Inputs with the regression's error, and a sampling weight."""

    inputs: Inputs
    error: Float[Array, "*batch cell"]
    weight: Float[Array, "*batch cell"]


def make_inputs(
    features: Features,
    base: Float[Array, " cell"],
    scale: Float[Array, " cell"],
    traits: Float[Array, " trait"],
) -> Inputs:
    """Express one channel's candidates as moves from `base`, the regression's estimate."""
    xp, candidates = namespace(base), features.candidates
    moves = xp.concatenate([candidates.levels - base, candidates.shifts])
    context = [
        candidates.context,
        squash(base)[None],
        xp.broadcast_to(traits[:, None], (len(traits), len(base))),
    ]
    return Inputs(moves.T, xp.concatenate(context).T, scale, features.spread)


def forward(
    layers: Layers, inputs: Inputs
) -> tuple[Float[Array, "*batch cell"], Float[Array, "*batch cell side"]]:
    """Return the correction, and the interval's reach below and above it in units of `scale`."""
    xp = namespace(layers, inputs)
    outputs = xp.concatenate([squash(MOVE_GAIN * inputs.moves) / 2, inputs.context], axis=-1)
    for number, (weights, bias) in enumerate(layers):
        outputs = (xp.maximum(outputs, 0) if number else outputs) @ weights
        outputs += bias
    correction = xp.einsum("...m,...m->...", outputs[..., 3:], inputs.moves) + outputs[..., 0] * inputs.scale
    reach = xp.exp(outputs[..., 1:3].clip(*LOG_REACH)) * (BASE_SPREAD + inputs.spread[..., None])
    return OUTPUT_SCALE * correction, reach


def _loss(layers: Layers, batch: TrainingSet) -> Float[Array, ""]:
    inputs, error, weight = batch
    correction, reach = forward(layers, inputs)
    error = (error - correction) / inputs.scale
    excess = jax.lax.stop_gradient(error)[:, None] * np.array([-1, 1], np.float32) - reach
    pinball = jnp.maximum((1 - TAIL) * excess, -TAIL * excess) / jax.lax.stop_gradient(reach + LEAST_REACH)
    # Squared error makes the estimate a conditional mean, so that energy summed over gaps is unbiased.
    # Its factor lies halfway between every depth and channel counting alike, and plain squared error.
    return jnp.mean(weight * (inputs.scale * error**2 + INTERVAL_WEIGHT * pinball.sum(axis=-1)))


def _optimizer(steps: float | Float[Array, ""]) -> optax.GradientTransformation:
    """AdamW, with a rate that warms up and then falls to zero."""
    # optax's schedules need a static length, so this one runs over the share of the training that is done.
    warm_up, cool_down = optax.linear_schedule(0.0, 1.0, 1), optax.linear_schedule(LEARNING_RATE, 0.0, 1)

    def rate(step: Array) -> Array:
        return warm_up((step + 1) / jnp.minimum(WARM_UP_STEPS, WARM_UP_SHARE * steps)) * cool_down(
            step / steps
        )

    adamw = optax.adamw(rate, b2=ADAM_B2, weight_decay=WEIGHT_DECAY)
    return optax.chain(optax.clip_by_global_norm(MAX_GRADIENT), adamw)


def _init_layers(noise: Float[Array, " weight"]) -> Layers:
    """Start with no correction at all."""
    xp, layers = namespace(noise), []
    for fan_in, fan_out in pairwise(SIZES[:-1]):
        weights, noise = xp.split(noise, [fan_in * fan_out])
        layers.append(
            (weights.reshape(fan_in, fan_out) * (3 / fan_in) ** 0.5, xp.zeros((1, fan_out), np.float32))
        )
    return [*layers, (xp.zeros(SIZES[-2:], np.float32), xp.zeros((1, SIZES[-1]), np.float32))]


@jax.jit
def _start(layers: Layers) -> _State:
    return layers, _optimizer(1.0).init(layers)


@jax.jit
def _train_round(state: _State, batches: Float[Array, "step cell column"], steps: Float[Array, ""]) -> _State:
    def update(state: _State, rows: Float[Array, "cell column"]) -> tuple[_State, None]:
        (layers, moments), (scale, spread, error, weight) = state, rows[:, -4:].T
        batch = TrainingSet(Inputs(rows[:, :MOVES], rows[:, MOVES:-4], scale, spread), error, weight)
        updates, moments = _optimizer(steps).update(jax.grad(_loss)(layers, batch), moments, layers)
        return (optax.apply_updates(layers, updates), moments), None

    return jax.lax.scan(update, state, batches)[0]


def train(
    noise: Float[Array, "fold weight"], start: Int[Array, ""], examples: TrainingSet, visits: float
) -> Layers:
    """Train one network for each fold, on about `visits` examples of the other folds.

    The examples' leading axes are channel, fold and cell. With no visits, the networks correct nothing.
    """
    xp, (channels, _, cells) = namespace(examples), examples.error.shape
    if not visits:
        return vmap(_init_layers, noise)
    rounds = max(1, round(visits / (ROUND * BATCH)))
    # One row for each example, so that a batch is a single lookup.
    table = xp.concatenate(
        [leaf.reshape(examples.error.size, -1) for leaf in jax.tree.leaves(examples)], axis=1
    )

    choices = np.array([[channels], [FOLDS - 1], [cells]], np.float32)

    def train_without(_: None, fold: Int[Array, ""]) -> tuple[None, Layers]:
        def train_round(state: _State, number: Int[Array, ""]) -> tuple[_State, None]:
            points = evenly_spread(start + number * ROUND * BATCH, ROUND * BATCH, 3)
            channel, skip, cell = (points * choices).astype(np.int32)
            rows = ((channel * FOLDS + (fold + 1 + skip) % FOLDS) * cells + cell).reshape(ROUND, BATCH)
            batches = table.take(rows, axis=0, mode="clip")
            # Waiting keeps batches from piling up in memory.
            return _train_round(jax.block_until_ready(state), batches, np.float32(rounds * ROUND)), None

        (layers, _), _ = scan(train_round, _start(_init_layers(noise[fold])), xp.arange(rounds))
        return None, layers

    return scan(train_without, None, xp.arange(FOLDS))[1]
