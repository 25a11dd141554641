"""M1, BNLFT: biased non-negative latent factorisation of tensors (Luo, Wu et al. 2020)."""

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from npil_jax.baselines.multiplicative import require_non_negative, rescale
from npil_jax.core.dense import Dense, DenseSolver, DenseState, contract
from npil_jax.core.entries import Entries
from npil_jax.core.model import Params, Scalar, reconstruct
from npil_jax.core.pytree import pytree
from npil_jax.core.solver import Data


@pytree
class Bnlft(DenseSolver):
    """Minimise eq. 8 over non-negative factors and biases, one mode after another.

    a <- a * sum(y z) / (sum(p z) + lambda n a), where p is the estimate, z the other two factors' product
    and n the row's count of entries. For a bias, z = 1.
    """

    regularization: Scalar = 0.01

    def prepare(self, train: Entries, validation: Entries) -> Data:
        return super().prepare(require_non_negative(train), validation)

    def init(self, key: PRNGKeyArray, data: Data) -> DenseState:
        params = super().init(key, data).params
        # A multiplicative update never leaves 0.
        return DenseState(Params(*params[:3], *(jnp.full_like(bias, self.init_scale) for bias in params[3:])))

    def update(self, state: DenseState, train: Dense) -> DenseState:
        params = state.params
        for mode, count in enumerate(train.counts):
            estimates, ridge = train.known(reconstruct(params)), self.regularization * count
            factor, bias = params[mode], params[mode + 3]
            others = tuple(axis for axis in range(3) if axis != mode)
            leaves = list(params)
            leaves[mode] = rescale(
                factor,
                contract(train.values, params, mode),
                contract(estimates, params, mode) + ridge[:, None] * factor,
            )
            leaves[mode + 3] = rescale(bias, train.values.sum(others), estimates.sum(others) + ridge * bias)
            params = Params(*leaves)
        return DenseState(params)
