"""M3, which we read as CP that alternates between gradient steps and least squares."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from npil_jax.core.dense import Dense, DenseSolver, DenseState, contract, with_factor
from npil_jax.core.model import PRECISION, Params, Scalar, reconstruct
from npil_jax.core.pytree import pytree

# The least ridge that keeps a system solvable in float32: a share of its trace, plus some for an empty row.
_RELATIVE_RIDGE = 1e-6
_ABSOLUTE_RIDGE = 1e-12


@pytree
class AlternatingCp(DenseSolver):
    """Minimise eq. 7: a gradient step on the many rows of A, then exact least squares for B and for C.

    Attributes:
        rank: the number of rank-one tensors, R.
        init_scale: the factors start uniform from 0 to this.
        regularization: lambda, which counts once for each entry of a row.
    """

    regularization: Scalar = 0.01

    def update(self, state: DenseState, train: Dense) -> DenseState:
        """Update A, B and C in turn.

        Args:
            state: the model so far.
            train: the training tensor.

        Returns:
            The model after one iteration.
        """
        params = self._descend(state.params, train)
        grams = _column_grams(params.a, train)
        for mode, other, axes in ((1, 2, "jkrs,kr,ks->jrs"), (2, 1, "jkrs,jr,js->krs")):
            normal = jnp.einsum(axes, grams, params[other], params[other], precision=PRECISION)
            floor = _RELATIVE_RIDGE * jnp.trace(normal, axis1=1, axis2=2) + _ABSOLUTE_RIDGE
            ridge = jnp.maximum(self.regularization * train.counts[mode], floor)
            normal += ridge[:, None, None] * jnp.eye(self.rank, dtype=normal.dtype)
            target = contract(train.values, params, mode)
            params = with_factor(params, mode, jnp.linalg.solve(normal, target[..., None])[..., 0])
        return DenseState(params)

    def _descend(self, params: Params, train: Dense) -> Params:
        """Move each row of A down its gradient, by the step that is best along that line."""
        ridge = self.regularization * train.counts[0]
        errors = train.known(train.values - reconstruct(params))
        direction = contract(errors, params, 0) - ridge[:, None] * params.a
        length = (direction**2).sum(1)
        change = train.known(reconstruct(params._replace(a=direction)))
        curvature = (change**2).sum((1, 2)) + ridge * length
        step = length / jnp.where(curvature > 0, curvature, 1)
        return params._replace(a=params.a + step[:, None] * direction)


def _column_grams(a: Float[Array, "slot rank"], train: Dense) -> Float[Array, "channel day rank rank"]:
    """Sum the outer products of A's rows over each channel's and day's training entries."""
    outer = a[:, :, None] * a[:, None]
    return jnp.tensordot(train.mask.astype(a.dtype), outer, (0, 0), precision=PRECISION)
