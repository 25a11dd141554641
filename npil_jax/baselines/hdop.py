"""M2, HDOP (Wang, Ma et al.), which we read as ridge CP trained by resilient propagation."""

from collections.abc import Callable

import optax

from npil_jax.core.model import Scalar
from npil_jax.core.optax_solver import OptaxSolver
from npil_jax.core.pytree import pytree, static


@pytree
class Hdop(OptaxSolver):
    """Minimise eq. 7 by Rprop on the full-batch gradient. `learning_rate` is Rprop's first step size."""

    optimizer: Callable[[Scalar], optax.GradientTransformation] = static(default=optax.rprop)
    biases: bool = static(default=False)
