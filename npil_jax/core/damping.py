"""How far a sum of many steps of eq. 11 may go, so that it ends where the single steps would.

Each single step shrinks the errors that the next one sees. A plain sum does not, and so it overshoots.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from npil_jax.core.controllers import Errors
from npil_jax.core.memory import OwnMemory, Refine
from npil_jax.core.model import PRECISION, dot
from npil_jax.core.schedule import Rule

# Several shared rows chase the same errors at once, so each may close only a quarter of the gap.
RIVALS = 4
# About this many entries tell a controller's gain well enough.
_GAIN_SAMPLE = 128

# Rows of a factor with their biases last, transposed because XLA vectorises the last axis.
Rows = Float[Array, "rank+1 row"]
# The mean, and the mean square, of the gradients of a row's estimates.
Moments = Float[Array, "2 rank+1 #row"]


class Gains(NamedTuple):
    """How strongly a controller answers the errors at hand. Without memory, a linear one has both equal.

    Attributes:
        slope: of the least-squares line through what each error adds to the output. It suits a row with few
            entries, whose errors move far in one update.
        total: the mean size of the output, its memory's part included, over the mean size of the errors. It
            suits a row that many entries share, which would otherwise chatter or ring.
    """

    slope: Float[Array, ""]
    total: Float[Array, ""]


def refine_and_measure(
    refine: Refine, errors: Errors, own: OwnMemory, real: Bool[Array, "*entry"]
) -> tuple[Errors, Gains]:
    """Run the controller on the entries that are updated together.

    Args:
        refine: the controller.
        errors: the entries' instant errors.
        own: their memory.
        real: False for padding.

    Returns:
        The refined errors, with 0 for padding, and the controller's gains on them.
    """
    # An odd stride, so that it does not keep meeting the same few slots of a full tile.
    stride = len(errors) // _GAIN_SAMPLE | 1
    error, memory, counted = jax.tree.map(lambda leaf: leaf[::stride], (errors, own, real))
    # A controller such as e / |e| has no value at 0.
    remembered = jnp.nan_to_num(refine(jnp.zeros_like(error), memory), posinf=0, neginf=0)
    # The sample is refined apart, because XLA fuses the main call better if nothing else reads it.
    answer, size = jnp.abs(refine(error, memory) - remembered), jnp.abs(error)
    # One product, because a CPU pays more for starting so small a sum than for doing it.
    terms = jnp.stack([answer * size, answer + jnp.abs(remembered), size * size, size])
    given, taken = dot(jnp.where(counted, terms, 0), jnp.ones_like(size)).reshape(2, 2)
    gains = Gains(*(given / jnp.maximum(taken, 1e-12)))
    return jnp.where(real, refine(errors, own), 0), gains


def damped_rate(rule: Rule, gain: Float[Array, ""], count: Array, curvature: Array) -> Array:
    """Return the learning rate for a row's summed step.

    Many small steps whose sum would close x of a gap close only 1 - exp(-x) of it.

    Args:
        rule: holds the single steps' rates.
        gain: the controller's, from `refine_and_measure`.
        count: how many steps are summed.
        curvature: the sum over those steps of the squared gradient of the estimate.

    Returns:
        The learning rate times (1 - exp(-x)) / x, in a rational form that is smooth at x = 0.
    """
    x = rule.learning_rate * (gain * curvature + rule.regularization * count)
    return rule.learning_rate * (2 + x) / (2 + x * (2 + x))


def damped_step(
    rule: Rule, gain: Float[Array, ""], rows: Rows, pull: Rows, counts: Float[Array, " row"], moments: Moments
) -> tuple[Rows, Float[Array, " row"]]:
    """Move rows by their summed steps.

    A row's gradients mostly point one way, and only in that direction does the sum overshoot early. Damping
    the other directions as hard would hold back the factors.

    Args:
        rule: holds the single steps' rates.
        gain: the controller's.
        rows: before the steps.
        pull: each row's sum of refined error times gradient.
        counts: how many steps are summed for each row.
        moments: of the gradients, for each row or for all alike.

    Returns:
        The rows after the steps, and how far each one's step raises the mean of its estimates.
    """
    mean, power = moments[0], moments[1].sum(0)
    common_power, decay = (mean**2).sum(0), rule.regularization * counts
    common_rate = damped_rate(rule, gain, counts, counts * power)
    # The rest of the power spreads over many directions. If one has it all, half still keeps it stable.
    other_rate = damped_rate(rule, gain, counts, counts * (power - common_power) / 2)

    def along_mean(vectors: Rows) -> Float[Array, " row"]:
        # The bias makes the common power at least 1, unless the row has no entry.
        return jnp.einsum("r...,r...->...", mean, vectors, precision=PRECISION) / jnp.maximum(common_power, 1)

    common_pull = along_mean(pull) - decay * along_mean(rows)
    moved = rows + other_rate * (pull - decay * rows) + (common_rate - other_rate) * common_pull * mean
    return moved, common_rate * common_pull * common_power
