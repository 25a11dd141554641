"""Stage 3: a small network that corrects the regression, and says how far off it may still be.

It does not output a reading. It outputs how far to move towards each candidate estimate, which suits
loads that switch, and stays sane on levels that it has not seen. All shapes are constants, so no table
ever makes it compile again.
"""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int

# One network serves this many channels.
CHANNELS = 4
# The cells in one compiled prediction, and the steps and cells in one compiled round of training.
CHUNK = 4096
ROUND, BATCH = 50, 256
PASSES = 3.3
WIDTH = 64
LEARNING_RATE = 6e-3
WEIGHT_DECAY = 0.1
# The reaches are trained to leave this share outside on each side. Calibration rescales them.
TAIL = 0.05

Layers = list[tuple[Float[Array, "inputs outputs"], Float[Array, " outputs"]]]
_State = tuple[Layers, optax.OptState]


class Inputs(NamedTuple):
    """The moves on offer from the regression's estimate, the context, and the error usual at this depth."""

    moves: Float[np.ndarray, "cell move"]
    context: Float[np.ndarray, "cell context"]
    scale: Float[np.ndarray, " cell"]


class Examples(NamedTuple):
    """Inputs with the regression's error, and a sampling weight."""

    inputs: Inputs
    error: Float[np.ndarray, " cell"]
    weight: Float[np.ndarray, " cell"]


def _init_layers(rng: np.random.Generator, inputs: Inputs) -> Layers:
    """Start with no correction at all."""
    moves = inputs.moves.shape[1]
    sizes = [moves + inputs.context.shape[1], WIDTH, WIDTH, moves + 3]
    weights = [rng.normal(0, fan_in**-0.5, (fan_in, fan_out)) for fan_in, fan_out in pairwise(sizes)]
    weights[-1] *= 0
    return jax.device_put([(w.astype(np.float32), np.zeros(w.shape[1], np.float32)) for w in weights])


def _forward(layers: Layers, inputs: Inputs) -> Float[Array, "3 cell"]:
    """Return the correction, and the log of the interval's reach below and above, in units of `scale`."""
    squashed = 10 * inputs.moves
    hidden = jnp.concatenate([squashed * jax.lax.rsqrt(1 + jnp.abs(squashed)) / 2, inputs.context], axis=1)
    for weights, bias in layers[:-1]:
        hidden = jax.nn.relu(hidden @ weights + bias)
    outputs = hidden @ layers[-1][0] + layers[-1][1]
    correction = 0.1 * (jnp.sum(outputs[:, 3:] * inputs.moves, axis=1) + outputs[:, 0] * inputs.scale)
    return jnp.stack([correction, *jnp.clip(outputs[:, 1:3], -7, 5).T])


def _loss(layers: Layers, batch: Examples) -> Float[Array, ""]:
    correction, *log_reach = _forward(layers, batch.inputs)
    error = (batch.error - correction) / batch.inputs.scale
    # Squared error makes the estimate a conditional mean, so that energy summed over gaps is unbiased.
    # The factor lies halfway between every depth and channel counting alike, and plain squared error.
    loss = batch.inputs.scale * error**2
    for sign, reach in zip((-1, 1), map(jnp.exp, log_reach), strict=True):
        excess = sign * jax.lax.stop_gradient(error) - reach
        pinball = jnp.maximum((1 - TAIL) * excess, -TAIL * excess)
        loss += 0.5 * pinball / jax.lax.stop_gradient(reach + 0.05)
    return jnp.mean(batch.weight * loss)


def _optimizer(rate: float | Array) -> optax.GradientTransformation:
    return optax.chain(optax.clip_by_global_norm(2.0), optax.adamw(rate, b2=0.99, weight_decay=WEIGHT_DECAY))


@jax.jit
def _start(layers: Layers) -> _State:
    return layers, _optimizer(0.0).init(layers)


@jax.jit
def _train_round(state: _State, batches: Examples, rates: Float[Array, " step"]) -> _State:
    def update(state: _State, inputs: tuple[Examples, Array]) -> tuple[_State, None]:
        (layers, moments), (batch, rate) = state, inputs
        updates, moments = _optimizer(rate).update(jax.grad(_loss)(layers, batch), moments, layers)
        return (optax.apply_updates(layers, updates), moments), None

    return jax.lax.scan(update, state, (batches, rates))[0]


def train(rng: np.random.Generator, examples: Examples, rows: Int[np.ndarray, " row"]) -> Layers:
    """Run AdamW on the given rows, with a rate that warms up and then falls to zero."""
    rounds = 1 + round(PASSES * len(rows) / (ROUND * BATCH))
    step = np.arange(rounds * ROUND)
    rates = LEARNING_RATE * np.minimum((step + 1) / 30, 1 - step / len(step))
    state = _start(_init_layers(rng, examples.inputs))
    for round_rates in rates.astype(np.float32).reshape(rounds, ROUND):
        batches = jax.tree.map(partial(np.take, indices=rng.choice(rows, (ROUND, BATCH)), axis=0), examples)
        # Waiting keeps batches from piling up in memory.
        state = _train_round(jax.block_until_ready(state), batches, round_rates)
    return state[0]


_forward_chunk = jax.jit(_forward)


def _pad(array: np.ndarray) -> np.ndarray:
    return (
        np.pad(array, [(0, CHUNK - len(array))] + [(0, 0)] * (array.ndim - 1))
        if len(array) < CHUNK
        else array
    )


def apply(networks: list[Layers], inputs: Inputs) -> Float[np.ndarray, "3 cell"]:
    """Return the networks' mean correction, and the interval's reach below and above it."""
    if not networks:
        return np.outer([0, 1, 1], inputs.scale).astype(np.float32)
    count, parts = len(inputs.scale), []
    for start in range(0, count, CHUNK):
        chunk = jax.device_put(Inputs(*(_pad(column[start : start + CHUNK]) for column in inputs)))
        parts.append([_forward_chunk(layers, chunk) for layers in networks])
    outputs = np.concatenate([np.mean(jax.device_get(part), axis=0) for part in parts], axis=1)[:, :count]
    outputs[1:] = np.exp(outputs[1:]) * inputs.scale
    return outputs
