"""Stage 3: a small network that corrects the regression, and says how far off it may still be.

It does not output a reading. It outputs how far to move towards each candidate estimate, which suits
loads that switch, and stays sane on levels that it has not seen. All shapes are constants, so no table
ever makes it compile again.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int

CHANNELS = 4
EXAMPLES = 98_304
CHUNK = 4096
BATCH = 256
MAX_STEPS = 900
WIDTH = 64
LEARNING_RATE = 6e-3
WEIGHT_DECAY = 0.1
TAIL = 0.05

Layers = list[tuple[Float[Array, "inputs outputs"], Float[Array, " outputs"]]]


class Inputs(NamedTuple):
    """The moves on offer from the regression's estimate, the context, and the error expected at this depth."""

    moves: Float[Array, "cell move"]
    context: Float[Array, "cell context"]
    scale: Float[Array, " cell"]


class Examples(NamedTuple):
    """Inputs with the regression's error, a sampling weight, and a weight for the correction's loss."""

    inputs: Inputs
    error: Float[Array, " cell"]
    weight: Float[Array, " cell"]
    emphasis: Float[Array, " cell"]


def init_layers(rng: np.random.Generator, inputs: Inputs) -> Layers:
    """Start with no correction at all."""
    moves = inputs.moves.shape[1]
    sizes = [moves + inputs.context.shape[1], WIDTH, WIDTH, moves + 3]
    weights = [
        rng.normal(0, fan_in**-0.5, (fan_in, fan_out))
        for fan_in, fan_out in zip(sizes, sizes[1:], strict=False)
    ]
    weights[-1] *= 0
    return jax.device_put([(w.astype(np.float32), np.zeros(w.shape[1], np.float32)) for w in weights])


def _forward(layers: Layers, inputs: Inputs) -> Float[Array, "3 cell"]:
    """Return the correction, and the logarithms of the interval's reach below and above, in units of `scale`."""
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
    loss = batch.emphasis * error**2
    for sign, reach in zip((-1, 1), map(jnp.exp, log_reach), strict=True):
        excess = sign * jax.lax.stop_gradient(error) - reach
        pinball = jnp.maximum((1 - TAIL) * excess, -TAIL * excess)
        loss += pinball / jax.lax.stop_gradient(reach + 0.05)
    return jnp.mean(batch.weight * loss)


@jax.jit
def train(layers: Layers, examples: Examples, batches: Int[Array, "step batch"], steps: int) -> Layers:
    """Run AdamW on the first `steps` batches, with a rate that warms up and then falls to zero."""

    def rate(step: Array) -> Array:
        return LEARNING_RATE * jnp.minimum((step + 1) / 30, 1 - step / steps)

    optimizer = optax.chain(
        optax.clip_by_global_norm(2.0), optax.adamw(rate, b2=0.99, weight_decay=WEIGHT_DECAY)
    )

    def update(step: Array, state: tuple) -> tuple:
        layers, moments = state
        batch = jax.tree.map(lambda column: column[batches[step]], examples)
        updates, moments = optimizer.update(jax.grad(_loss)(layers, batch), moments, layers)
        return optax.apply_updates(layers, updates), moments

    return jax.lax.fori_loop(0, steps, update, (layers, optimizer.init(layers)))[0]


_forward_chunk = jax.jit(_forward)


def pad_rows(array: np.ndarray, rows: int) -> np.ndarray:
    return (
        array if len(array) == rows else np.pad(array, [(0, rows - len(array))] + [(0, 0)] * (array.ndim - 1))
    )


def apply(networks: list[Layers], inputs: Inputs) -> Float[np.ndarray, "3 cell"]:
    """Return the networks' mean correction, and the interval's reach below and above it."""
    count, parts = len(inputs.scale), []
    for start in range(0, count, CHUNK):
        chunk = jax.device_put(
            Inputs(*(pad_rows(np.asarray(x[start : start + CHUNK]), CHUNK) for x in inputs))
        )
        parts.append([_forward_chunk(layers, chunk) for layers in networks])
    outputs = np.concatenate([np.mean(jax.device_get(part), axis=0) for part in parts], axis=1)[:, :count]
    outputs[1:] = np.exp(outputs[1:]) * np.asarray(inputs.scale)
    return outputs
