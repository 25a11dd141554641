"""How far a sum of many steps of eq. 11 may go, so that it ends where the single steps would.

Each single step shrinks the errors that the next one sees. A plain sum does not, and so it overshoots.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from npil_jax.core.controllers import Errors
from npil_jax.core.memory import OwnMemory, Refine
from npil_jax.core.schedule import Rule

# Several shared rows chase the same errors at once, so each may close only a quarter of the gap.
RIVALS = 4
# With fewer updates in an epoch, the rows that many entries share move too seldom to keep up with `Exact`.
MIN_UPDATES = 128

# Each row of a factor, with its bias last.
Rows = Float[Array, "row rank+1"]
# The mean, and the mean square, of the gradients of a row's estimates.
Moments = Float[Array, "*row 2 rank+1"]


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
    refined = refine(errors, own)
    # A controller such as e / |e| has no value at 0.
    remembered = jnp.nan_to_num(refine(jnp.zeros_like(errors), own), posinf=0, neginf=0)
    answer, size = jnp.abs(refined - remembered), jnp.abs(errors)
    terms = jnp.stack([answer * size, answer + jnp.abs(remembered), size * size, size])
    output, given = jnp.where(real, terms, 0).reshape(2, 2, -1).sum(2)
    return jnp.where(real, refined, 0), Gains(*output / jnp.maximum(given, 1e-12))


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
) -> Rows:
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
        The rows after the steps.
    """
    mean, power = moments[..., 0, :], moments[..., 1, :].sum(-1, keepdims=True)
    counts, common_power = counts[:, None], (mean**2).sum(-1, keepdims=True)
    pull -= rule.regularization * counts * rows
    # The bias makes the common power at least 1, unless the row has no entry.
    common_pull = (pull * mean).sum(-1, keepdims=True) * mean / jnp.maximum(common_power, 1)
    common_rate = damped_rate(rule, gain, counts, counts * power)
    # The rest of the power spreads over many directions. If one has it all, half still keeps it stable.
    other_rate = damped_rate(rule, gain, counts, counts * (power - common_power) / 2)
    return rows + common_rate * common_pull + other_rate * (pull - common_pull)
