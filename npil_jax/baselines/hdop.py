"""M2, HDOP (Wang, Ma et al.), which we read as ridge CP trained by resilient propagation."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from npil_jax.core.model import Params, Scalar
from npil_jax.core.optax_solver import OptaxSolver
from npil_jax.core.pytree import pytree, static

# Rprop's usual settings.
_GROWTH, _SHRINKAGE = 1.2, 0.5
_LEAST_STEP, _LARGEST_STEP = 1e-6, 50.0


class _RpropState(NamedTuple):
    sizes: Params
    signs: Params  # Of the last gradient, or 0 after a turn.


def rprop(first_step: Scalar) -> optax.GradientTransformation:
    """Step by the gradient's sign: further while it holds; if it turns, pause and shorten the step.

    `optax.rprop` (0.2.9) applies each step one iteration late.
    """

    def init(params: Params) -> _RpropState:
        sizes = jax.tree.map(lambda leaf: jnp.full_like(leaf, first_step), params)
        return _RpropState(sizes, jax.tree.map(jnp.zeros_like, params))

    def resize(size: Array, sign: Array, gradient: Array) -> Array:
        agreement = sign * gradient
        change = jnp.where(agreement > 0, _GROWTH, jnp.where(agreement < 0, _SHRINKAGE, 1))
        return jnp.clip(size * change, _LEAST_STEP, _LARGEST_STEP)

    def sign_unless_turned(sign: Array, gradient: Array) -> Array:
        return jnp.where(sign * gradient < 0, 0, jnp.sign(gradient))

    def update(
        gradients: Params, state: _RpropState, params: Params | None = None
    ) -> tuple[Params, _RpropState]:
        sizes = jax.tree.map(resize, state.sizes, state.signs, gradients)
        signs = jax.tree.map(sign_unless_turned, state.signs, gradients)
        return jax.tree.map(lambda size, sign: -size * sign, sizes, signs), _RpropState(sizes, signs)

    return optax.GradientTransformation(init, update)  # type: ignore[arg-type]


@pytree
class Hdop(OptaxSolver):
    """Minimise eq. 7 by Rprop on the full-batch gradient.

    Attributes:
        rank: the number of rank-one tensors, R.
        init_scale: the factors start uniform from 0 to this.
        learning_rate: Rprop's first step size.
        regularization: lambda.
        optimizer: makes an optax optimiser from the learning rate.
        biases: whether to learn the linear biases too.
    """

    optimizer: Callable[[Scalar], optax.GradientTransformation] = static(default=rprop)
    biases: bool = static(default=False)
