"""M4, which we read as non-negative CP with an L1 penalty and a graph over neighbouring slots."""

import jax.numpy as jnp

from npil_jax.baselines.multiplicative import require_non_negative, rescale
from npil_jax.core.dense import Dense, DenseSolver, DenseState, contract, with_factor
from npil_jax.core.entries import Entries
from npil_jax.core.model import Scalar, reconstruct
from npil_jax.core.pytree import pytree
from npil_jax.core.solver import Data


@pytree
class SparseGraphCp(DenseSolver):
    """Minimise, by multiplicative updates and with the slots joined in a ring,

    sum(e^2) / 2 + sparsity (|A|_1 + |B|_1 + |C|_1) + smoothness sum_i |a_i - a_(i+1)|^2 / 2.

    The paper does not say what its graph joins, so the ring is our own choice.

    Attributes:
        rank: the number of rank-one tensors, R.
        init_scale: the factors start uniform from 0 to this.
        sparsity: the weight of the L1 penalty.
        smoothness: the weight of the ring. 0 removes it.
    """

    sparsity: Scalar = 0.001
    smoothness: Scalar = 1.0

    def prepare(self, train: Entries, validation: Entries) -> Data:
        """Lay the entries out as a full tensor.

        Args:
            train: the training entries, of which none may be negative.
            validation: the validation entries.

        Returns:
            The data that `fit` takes.
        """
        return super().prepare(require_non_negative(train), validation)

    def update(self, state: DenseState, train: Dense) -> DenseState:
        """Update B, C and A in turn.

        Args:
            state: the model so far.
            train: the training tensor.

        Returns:
            The model after one iteration.
        """
        params = state.params
        # A goes last: B and C first bring the model to the data's scale, which the graph would resist.
        for mode in (1, 2, 0):
            pull = contract(train.values, params, mode)
            push = contract(train.known(reconstruct(params)), params, mode) + self.sparsity
            if mode == 0:
                # The Laplacian as 3 - (1 + neighbours): with 2 - neighbours, a zigzag would never fade.
                pull += self.smoothness * (jnp.roll(params.a, 1, 0) + params.a + jnp.roll(params.a, -1, 0))
                push += self.smoothness * 3 * params.a
            params = with_factor(params, mode, rescale(params[mode], pull, push))
        return DenseState(params)
