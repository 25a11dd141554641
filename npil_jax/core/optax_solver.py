"""The paper's model and objective (eq. 8), trained by any optax optimiser on the full-batch gradient."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from npil_jax.core.dense import Dense, DenseSolver, DenseState
from npil_jax.core.model import Params, Scalar, reconstruct
from npil_jax.core.pytree import pytree, static
from npil_jax.core.solver import Data
from npil_jax.errors import InputError


@pytree
class OptaxSolver(DenseSolver):
    """Take one optimiser step on eq. 8 in each iteration.

    Attributes:
        optimizer: makes the optimiser from `learning_rate`, as `optax.adam` and `optax.lbfgs` do.
            For a chain, write `lambda rate: optax.chain(...)`.
        learning_rate: what `optimizer` is given.
        regularization: lambda in eq. 8.
        biases: if False, the biases stay 0 (eq. 7).
    """

    optimizer: Callable[[Scalar], optax.GradientTransformation] = static(default=optax.adam)
    learning_rate: Scalar = 0.01
    regularization: Scalar = 0.01
    biases: bool = static(default=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.optimizer):
            raise InputError(
                "optimizer is a function of the learning rate: pass optimizer=optax.adam and "
                "learning_rate=0.01, or optimizer=lambda rate: optax.chain(...)."
            )

    def init(self, key: PRNGKeyArray, data: Data) -> DenseState:
        """Draw a model, and start the optimiser.

        Args:
            key: a JAX random key.
            data: from `prepare`.

        Returns:
            The state before the first iteration.
        """
        return self.init_from(key, data, super().init(key, data).params)

    def init_from(self, key: PRNGKeyArray, data: Data, params: Params) -> DenseState:
        """Start the optimiser on a given model, which some optimisers keep a copy of.

        Args:
            key: a JAX random key.
            data: from `prepare`.
            params: the model.

        Returns:
            The state before the first iteration.
        """
        return DenseState(params, self.optimizer(self.learning_rate).init(params))

    def update(self, state: DenseState, train: Dense) -> DenseState:
        """Take one optimiser step.

        Args:
            state: the model and the optimiser's state.
            train: the training tensor.

        Returns:
            The next state.
        """

        def objective(params: Params) -> Float[Array, ""]:
            if not self.biases:
                params = Params(*params[:3], *map(jnp.zeros_like, params[3:]))
            penalty = sum(
                (count * ((factor**2).sum(1) + bias**2)).sum()
                for count, factor, bias in zip(train.counts, params[:3], params[3:], strict=True)
            )
            errors = train.known(train.values - reconstruct(params))
            return 0.5 * ((errors**2).sum() + self.regularization * penalty)

        value, gradient = jax.value_and_grad(objective)(state.params)
        # Line searches need the objective too; other optimisers ignore it.
        updates, extra = optax.with_extra_args_support(self.optimizer(self.learning_rate)).update(
            gradient, state.extra, state.params, value=value, grad=gradient, value_fn=objective
        )
        return DenseState(optax.apply_updates(state.params, updates), extra)
