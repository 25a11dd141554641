"""M1, BNLFT: biased non-negative latent factorisation of tensors (Luo, Wu et al. 2020)."""

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from npil_jax.baselines.multiplicative import require_non_negative, rescale
from npil_jax.core.dense import Dense, DenseSolver, DenseState, contract
from npil_jax.core.entries import Entries
from npil_jax.core.model import Scalar, reconstruct
from npil_jax.core.pytree import pytree
from npil_jax.core.solver import Data

_FACTORS, _BIASES = ("a", "b", "c"), ("u", "f", "d")


@pytree
class Bnlft(DenseSolver):
    """Minimise eq. 8 over non-negative factors and biases, one mode after another.

    a <- a * sum(y z) / (sum(p z) + lambda n a), where p is the estimate, z the other two factors' product
    and n the row's count of entries. For a bias, z = 1.

    Attributes:
        rank: the number of rank-one tensors, R.
        init_scale: the factors start uniform from 0 to this, and the biases at this.
        regularization: lambda.
    """

    regularization: Scalar = 0.01

    def prepare(self, train: Entries, validation: Entries) -> Data:
        """Lay the entries out as a full tensor.

        Args:
            train: the training entries, of which none may be negative.
            validation: the validation entries.

        Returns:
            The data that `fit` takes.
        """
        return super().prepare(require_non_negative(train), validation)

    def init(self, key: PRNGKeyArray, data: Data) -> DenseState:
        """Draw the untrained model.

        Args:
            key: decides the factors.
            data: what `prepare` returned.

        Returns:
            The state before the first iteration.
        """
        params = super().init(key, data).params
        # A multiplicative update never leaves 0.
        biases = {name: jnp.full_like(getattr(params, name), self.init_scale) for name in _BIASES}
        return DenseState(params._replace(**biases))

    def update(self, state: DenseState, train: Dense) -> DenseState:
        """Update the factor and the bias of each mode in turn.

        Args:
            state: the model so far.
            train: the training tensor.

        Returns:
            The model after one iteration.
        """
        params = state.params
        for mode, (factor_name, bias_name) in enumerate(zip(_FACTORS, _BIASES, strict=True)):
            factor, bias = getattr(params, factor_name), getattr(params, bias_name)
            estimates, ridge = train.known(reconstruct(params)), self.regularization * train.counts[mode]
            others = tuple(axis for axis in range(3) if axis != mode)
            factor = rescale(
                factor,
                contract(train.values, params, mode),
                contract(estimates, params, mode) + ridge[:, None] * factor,
            )
            bias = rescale(bias, train.values.sum(others), estimates.sum(others) + ridge * bias)
            params = params._replace(**{factor_name: factor, bias_name: bias})
        return DenseState(params)
