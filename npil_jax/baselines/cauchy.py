"""M5, CTF: non-negative CP under the Cauchy loss (Ye et al. 2021)."""

from npil_jax.baselines.multiplicative import require_non_negative, rescale
from npil_jax.core.dense import Dense, DenseSolver, DenseState, contract, with_factor
from npil_jax.core.entries import Entries
from npil_jax.core.model import Scalar, reconstruct
from npil_jax.core.pytree import pytree
from npil_jax.core.solver import Data


@pytree
class CauchyCp(DenseSolver):
    """Minimise sum(log(1 + e^2 / gamma^2)) / 2 + lambda (|A|^2 + |B|^2 + |C|^2) / 2.

    The updates are multiplicative, and weight each entry by 1 / (gamma^2 + e^2).

    Attributes:
        rank: the number of rank-one tensors, R.
        init_scale: the factors start uniform from 0 to this.
        gamma: the size of error beyond which an entry counts as an outlier.
        regularization: lambda.
    """

    gamma: Scalar = 0.3
    regularization: Scalar = 1.0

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
        """Update A, B and C in turn, with fresh weights for each.

        Args:
            state: the model so far.
            train: the training tensor.

        Returns:
            The model after one iteration.
        """
        params = state.params
        for mode in range(3):
            estimates = reconstruct(params)
            weights = train.known(1 / (self.gamma**2 + (train.values - estimates) ** 2))
            pull = contract(weights * train.values, params, mode)
            push = contract(weights * estimates, params, mode) + self.regularization * params[mode]
            params = with_factor(params, mode, rescale(params[mode], pull, push))
        return DenseState(params)
