"""Stage 3: one small network for all channels. It corrects the regression, and says how far off it may be.

It does not output a reading. It outputs how far to move towards each candidate estimate, which suits
loads that switch, and stays sane on levels that it has not seen.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from npil_jax.imputer.backend import Array, namespace
from npil_jax.imputer.features import Features, squash

# The units in each of the two hidden layers.
WIDTH = 48
# Outputs are scaled down, so that the first steps of training move the estimate only a little.
OUTPUT_SCALE = 0.1
# Most moves are a small part of a standard deviation, so the first layer sees them this much larger.
MOVE_GAIN = 10
# The limits on the logarithm of a reach, which keep it finite.
LOG_REACH = -7, 5
# Added to the spread, so that hours that are always the same still get an interval.
BASE_SPREAD = 0.4
# The sizes of what `make_inputs` returns.
MOVES, CONTEXT = 40, 53
# The outputs are a shift, the two reaches, and the share of each move.
SIZES = (MOVES + CONTEXT, WIDTH, WIDTH, MOVES + 3)

Layers = list[tuple[Float[Array, "*fold inputs outputs"], Float[Array, "*fold 1 outputs"]]]
Answer = tuple[Float[Array, "*batch cell"], Float[Array, "*batch side cell"]]


class Inputs(NamedTuple):
    """The possible moves from the regression's estimate, the context, and the error usual at this depth.

    The interval starts from that error, times the `spread` of the time of day.
    """

    moves: Float[Array, "*batch move cell"]
    context: Float[Array, "*batch context cell"]
    scale: Float[Array, "*batch cell"]
    spread: Float[Array, "*batch cell"]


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
    return Inputs(moves, xp.concatenate(context), scale, features.spread)


def forward(layers: Layers, inputs: Inputs) -> Answer:
    """Return the correction, and the interval's reach below and above it in units of `scale`."""
    return read_outputs(activations(layers, inputs)[-1], inputs)


def activations(layers: Layers, inputs: Inputs) -> list[Float[Array, "*batch unit cell"]]:
    """Return what each layer sees, and then the outputs."""
    xp = namespace(layers, inputs)
    found = [xp.concatenate([squash(MOVE_GAIN * inputs.moves) / 2, inputs.context], axis=-2)]
    for weights, bias in layers:
        outputs = weights.mT @ found[-1]
        outputs += bias.mT
        found.append(outputs.clip(0, np.inf) if len(found) < len(layers) else outputs)
    return found


def read_outputs(outputs: Float[Array, "*batch output cell"], inputs: Inputs) -> Answer:
    xp, shift, shares = namespace(outputs), outputs[..., 0, :], outputs[..., 3:, :]
    correction = xp.einsum("...mc,...mc->...c", shares, inputs.moves) + shift * inputs.scale
    reach = xp.exp(outputs[..., 1:3, :].clip(*LOG_REACH)) * (BASE_SPREAD + inputs.spread[..., None, :])
    return OUTPUT_SCALE * correction, reach
