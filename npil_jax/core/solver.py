"""The interface that NPIL, its variants and the baselines share."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from npil_jax.core.entries import Entries
from npil_jax.core.model import Params, Score
from npil_jax.core.schedule import Layout
from npil_jax.errors import InputError

# Any pytree with a `params` attribute.
State = Any


class Data(NamedTuple):
    """What a solver trains on. Its `prepare` makes it.

    Attributes:
        train: the training entries, as the solver laid them out.
        validation: the entries that choose among particles and iterations.
    """

    train: Layout
    validation: Entries


class Solver(Protocol):
    """A way to train the model. It is a pytree, so new hyper-parameters do not recompile.

    If its state holds more that follows from the model, it may also define `init_from(key, data, params)`,
    which returns the first state of a warm start. Otherwise a warm start replaces the `params` from `init`.
    """

    @property
    def epochs_per_step(self) -> int:
        """How many passes over the training entries one step takes."""

    def prepare(self, train: Entries, validation: Entries) -> Data:
        """Lay the data out, once and outside `jit`.

        Args:
            train: the entries to learn from.
            validation: the entries that choose among particles and iterations.

        Returns:
            The data for `init`, `step` and `fit`.
        """

    def init(self, key: PRNGKeyArray, data: Data) -> State:
        """Start training.

        Args:
            key: a JAX random key.
            data: from `prepare`.

        Returns:
            The state before the first iteration.
        """

    def step(self, key: PRNGKeyArray, state: State, data: Data) -> tuple[State, Score]:
        """Run one iteration.

        Args:
            key: a JAX random key.
            state: from `init` or the last step.
            data: from `prepare`.

        Returns:
            The next state, and its model's score on the validation entries.
        """


def warm_state(solver: Solver, key: PRNGKeyArray, data: Data, start: Params | State) -> State:
    """Make the first state of a warm start.

    Args:
        solver: the method.
        key: a JAX random key, for what the start does not hold.
        data: from `solver.prepare`.
        start: a model, or a whole state of this solver on this data.

    Returns:
        The state to train from.

    Raises:
        InputError: if the start does not fit the solver or the data.
    """
    fresh = solver.init(key, data)
    if not isinstance(start, Params):
        if _shapes(start) != _shapes(fresh):
            raise InputError(
                "start is neither a model (Params) nor a state of this solver on this data. To go on with "
                "other entries or settings, pass the model alone: start=result.params."
            )
        return _with_types_of(fresh, start)
    if _shapes(start) != _shapes(fresh.params):
        raise InputError(
            f"The starting model has shapes {_shapes(start)[1]}, but this solver and data need "
            f"{_shapes(fresh.params)[1]}: check the rank and the tensor's shape."
        )
    params = _with_types_of(fresh.params, start)
    if hasattr(solver, "init_from"):
        return solver.init_from(key, data, params)
    if dataclasses.is_dataclass(fresh):
        return dataclasses.replace(fresh, params=params)  # type: ignore[type-var]
    if "params" in getattr(fresh, "_fields", ()):
        return fresh._replace(params=params)
    raise InputError(
        f"To start from a model, {type(solver).__name__} must define init_from(key, data, params)."
    )


def _shapes(tree: Any) -> tuple[Any, list[tuple[int, ...]]]:
    leaves, structure = jax.tree.flatten(tree)
    return structure, [jnp.shape(leaf) for leaf in leaves]


def _with_types_of(like: Any, tree: Any) -> Any:
    def cast(model: Any, leaf: Any) -> Any:
        return leaf if leaf.dtype == jnp.asarray(model).dtype else leaf.astype(jnp.result_type(model))

    return jax.tree.map(cast, like, tree)
