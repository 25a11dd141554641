"""The shared parts of solvers that see the whole training tensor at once."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from npil_jax.core.entries import Entries, Shape
from npil_jax.core.model import (
    Params,
    Scalar,
    Score,
    check_rank,
    check_rate,
    dot,
    init_params,
    khatri_rao,
    score,
)
from npil_jax.core.pytree import pytree, static
from npil_jax.core.solver import Data

Tensor = Float[Array, "slot channel day"]


class Dense(NamedTuple):
    """The training entries as a full tensor.

    Attributes:
        values: the readings, with 0 in the unknown cells.
        mask: True for the training cells.
        counts: how many entries each row of A, B and C has.
    """

    values: Tensor
    mask: Bool[Array, "slot channel day"]
    counts: tuple[Float[Array, " slot"], Float[Array, " channel"], Float[Array, " day"]]

    @property
    def shape(self) -> Shape:
        """The numbers of slots, channels and days."""
        return self.values.shape  # type: ignore[return-value]

    def known(self, tensor: Tensor) -> Tensor:
        """Keep the training cells of a tensor.

        Args:
            tensor: of the training tensor's shape.

        Returns:
            It, with 0 in the other cells.
        """
        return jnp.where(self.mask, tensor, 0)


class DenseState(NamedTuple):
    """A dense solver's state.

    Attributes:
        params: the model.
        extra: whatever else the solver carries between iterations.
    """

    params: Params
    extra: Any = ()


@jax.jit
def densify(entries: Entries) -> Dense:
    """Scatter entries into a full tensor.

    Args:
        entries: the training entries.

    Returns:
        The tensor, its mask and its counts.
    """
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
    """Sum a tensor against two of the factors. For a tensor of errors, that is the third's descent direction.

    Args:
        tensor: of the model's shape.
        params: the model.
        mode: the factor to leave out: 0 for A, 1 for B, 2 for C.

    Returns:
        An array of that factor's shape.
    """
    a, b, c = params[:3]
    unfolded = tensor.reshape(len(a), -1)
    if mode == 0:
        return dot(unfolded, khatri_rao(b, c))
    columns = dot(unfolded.T, a).reshape(len(b), len(c), -1)
    return (columns * c).sum(1) if mode == 1 else (columns * b[:, None]).sum(0)


def with_factor(params: Params, mode: int, factor: Float[Array, "row rank"]) -> Params:
    """Replace one factor.

    Args:
        params: the model.
        mode: 0 for A, 1 for B, 2 for C.
        factor: the new one.

    Returns:
        The changed model.
    """
    return params._replace(**{Params._fields[mode]: factor})


@pytree
class DenseSolver:
    """A solver but for its `update`: subclass it under `@pytree`, and add hyper-parameters as fields.

    Attributes:
        rank: the number of latent factors.
        init_scale: the factors start uniform in [0, init_scale).
    """

    rank: int = static(default=20)
    init_scale: Scalar = 0.4

    def __post_init__(self) -> None:
        check_rank(self.rank)
        for name in vars(self).keys() & {"learning_rate", "regularization"}:
            check_rate(name, getattr(self, name))

    def update(self, state: DenseState, train: Dense) -> DenseState:
        """Improve the model once. A subclass defines this.

        Args:
            state: the model, and the solver's extras.
            train: the training tensor.

        Returns:
            The next state.
        """
        raise NotImplementedError(f"{type(self).__name__} must define update(state, train).")

    @property
    def epochs_per_step(self) -> int:
        """A step is one pass over the training entries."""
        return 1

    def prepare(self, train: Entries, validation: Entries) -> Data:
        """Build the training tensor, once and outside `jit`.

        Args:
            train: the entries to learn from.
            validation: the entries that choose among particles and iterations.

        Returns:
            The data for `init`, `step` and `fit`.
        """
        return Data(densify(train), validation)

    def init(self, key: PRNGKeyArray, data: Data) -> DenseState:
        """Draw a model.

        Args:
            key: a JAX random key.
            data: from `prepare`.

        Returns:
            The state before the first iteration.
        """
        return DenseState(init_params(key, data.train.shape, self.rank, self.init_scale))

    def step(self, key: PRNGKeyArray, state: DenseState, data: Data) -> tuple[DenseState, Score]:
        """Run `update` once.

        Args:
            key: a JAX random key.
            state: from `init` or the last step.
            data: from `prepare`.

        Returns:
            The next state, and its model's score on the validation entries.
        """
        state = self.update(state, data.train)
        return state, score(state.params, data.validation)
