"""M2, HDOP (Wang, Ma et al.), which we read as ridge CP trained by resilient propagation."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from npil_jax.core.model import Params, Scalar
from npil_jax.core.optax_solver import OptaxSolver
from npil_jax.core.pytree import pytree, static


def rprop(first_step: Scalar) -> optax.GradientTransformation:
    """Step by the gradient's sign: 1.2 times further while it holds; if it turns, pause and halve the step.

    `optax.rprop` (0.2.9) applies each step one iteration late.
    """

    def init(params: Params) -> tuple:
        sizes = jax.tree.map(lambda leaf: jnp.full_like(leaf, first_step), params)
        return sizes, jax.tree.map(jnp.zeros_like, params)

    def resize(size: Array, sign: Array, gradient: Array) -> Array:
        agreement = sign * gradient
        return jnp.clip(size * jnp.where(agreement > 0, 1.2, jnp.where(agreement < 0, 0.5, 1)), 1e-6, 50)

    def update(gradients: Params, state: tuple, params: Params | None = None) -> tuple[Params, tuple]:
        sizes = jax.tree.map(resize, *state, gradients)
        signs = jax.tree.map(lambda old, new: jnp.where(old * new < 0, 0, jnp.sign(new)), state[1], gradients)
        return jax.tree.map(lambda size, sign: -size * sign, sizes, signs), (sizes, signs)

    return optax.GradientTransformation(init, update)  # type: ignore[arg-type]


@pytree
class Hdop(OptaxSolver):
    """Minimise eq. 7 by Rprop on the full-batch gradient. `learning_rate` is Rprop's first step size."""

    optimizer: Callable[[Scalar], optax.GradientTransformation] = static(default=rprop)
    biases: bool = static(default=False)
