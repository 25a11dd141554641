"""The shared parts of solvers that see the whole training tensor at once."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from npil_jax.core.entries import Entries, Shape
from npil_jax.core.model import (
    PRECISION,
    Params,
    Scalar,
    Score,
    check_rank,
    check_rate,
    init_params,
    khatri_rao,
    score,
)
from npil_jax.core.pytree import pytree, static
from npil_jax.core.solver import Data

Tensor = Float[Array, "slot channel day"]


class Dense(NamedTuple):
    """The training tensor with 0 in its unknown cells, and how many entries each row of A, B and C has."""

    values: Tensor
    mask: Bool[Array, "slot channel day"]
    counts: tuple[Float[Array, " slot"], Float[Array, " channel"], Float[Array, " day"]]

    @property
    def shape(self) -> Shape:
        return self.values.shape  # type: ignore[return-value]

    def known(self, tensor: Tensor) -> Tensor:
        """Keep the training cells of `tensor`, and put 0 in the others."""
        return jnp.where(self.mask, tensor, 0)


class DenseState(NamedTuple):
    """The model, and whatever else the solver carries between iterations."""

    params: Params
    extra: Any = ()


@jax.jit
def densify(entries: Entries) -> Dense:
    """Scatter the entries into a full tensor."""
    cells = (entries.i, entries.j, entries.k)
    return Dense(
        jnp.zeros(entries.shape, jnp.float32).at[cells].set(entries.values),
        jnp.zeros(entries.shape, bool).at[cells].set(True),
        tuple(  # type: ignore[arg-type]
            jnp.bincount(index, length=size).astype(jnp.float32)
            for index, size in zip(cells, entries.shape, strict=True)
        ),
    )


def contract(tensor: Tensor, params: Params, mode: int) -> Float[Array, "row rank"]:
    """Sum `tensor` against the two factors other than `mode`'s (0 for A, 1 for B, 2 for C)."""
    a, b, c = params[:3]
    unfolded = tensor.reshape(len(a), -1)
    if mode == 0:
        return jnp.matmul(unfolded, khatri_rao(b, c), precision=PRECISION)
    columns = jnp.matmul(unfolded.T, a, precision=PRECISION).reshape(len(b), len(c), -1)
    return (columns * c).sum(1) if mode == 1 else (columns * b[:, None]).sum(0)


def with_factor(params: Params, mode: int, factor: Float[Array, "row rank"]) -> Params:
    """Replace A, B or C."""
    return params._replace(**{Params._fields[mode]: factor})


@pytree
class DenseSolver:
    """A solver but for its `update`: subclass it under `@pytree`, and add hyper-parameters as fields."""

    rank: int = static(default=20)
    init_scale: Scalar = 0.4

    def __post_init__(self) -> None:
        check_rank(self.rank)
        for name in vars(self).keys() & {"learning_rate", "regularization"}:
            check_rate(name, getattr(self, name))

    def update(self, state: DenseState, train: Dense) -> DenseState:
        """Run one iteration."""
        raise NotImplementedError(f"{type(self).__name__} must define update(state, train).")

    @property
    def epochs_per_step(self) -> int:
        return 1

    def prepare(self, train: Entries, validation: Entries) -> Data:
        return Data(densify(train), validation)

    def init(self, key: PRNGKeyArray, data: Data) -> DenseState:
        return DenseState(init_params(key, data.train.shape, self.rank, self.init_scale))

    def step(self, key: PRNGKeyArray, state: DenseState, data: Data) -> tuple[DenseState, Score]:
        state = self.update(state, data.train)
        return state, score(state.params, data.validation)
