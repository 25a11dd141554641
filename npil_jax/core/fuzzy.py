"""Fuzzy adaptation of the learning rate and regularisation: the paper's second future direction."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from npil_jax.core.entries import Entries
from npil_jax.core.model import Params, Scalar, Score, score
from npil_jax.core.pytree import pytree
from npil_jax.core.solver import Data, State, warm_state
from npil_jax.core.swarm import ranges
from npil_jax.errors import InputError


class FuzzyRule(NamedTuple):
    """If the validation RMSE fell by about some share, multiply the two rates by these factors.

    Attributes:
        progress: that share.
        learning_rate: the factor on the learning rate.
        regularization: the factor on the regularisation.
    """

    progress: Scalar
    learning_rate: Scalar
    regularization: Scalar


RULES = (
    FuzzyRule(-0.01, 0.5, 1.5),  # Worse: back off, and guard against overfitting.
    FuzzyRule(0.0, 0.8, 1.2),  # Flat: settle.
    FuzzyRule(0.002, 1.4, 0.9),  # Slow: push.
    FuzzyRule(0.05, 1.0, 1.0),  # Fast: leave well alone.
)


class FuzzyState(NamedTuple):
    """The state of a solver under fuzzy rules.

    Attributes:
        inner: that solver's own state.
        factors: on its learning rate and its regularisation.
        rmse: its latest validation RMSE.
    """

    inner: State
    factors: Float[Array, " 2"]
    rmse: Float[Array, ""]

    @property
    def params(self) -> Params:
        """The inner solver's model."""
        return self.inner.params


@pytree
class Fuzzy:
    """Wrap a solver, and rescale its `learning_rate` and `regularization` after each iteration.

    Each rule's membership is a triangle that peaks at its `progress` and ends at its neighbours'. The
    factors are the membership-weighted geometric mean of the rules' factors.

    Attributes:
        solver: any solver with those two fields.
        rules: in order of rising progress.
        reach: neither rate moves further than this factor from its start.
    """

    solver: Any
    rules: tuple[FuzzyRule, ...] = RULES
    reach: Scalar = 16.0

    @property
    def epochs_per_step(self) -> int:
        """As many as the inner solver takes."""
        return self.solver.epochs_per_step

    def prepare(self, train: Entries, validation: Entries) -> Data:
        """Lay the data out as the inner solver does.

        Args:
            train: the entries to learn from.
            validation: the entries that choose among particles and iterations.

        Returns:
            The data for `init`, `step` and `fit`.
        """
        return self.solver.prepare(train, validation)

    def init(self, key: PRNGKeyArray, data: Data) -> FuzzyState:
        """Start the inner solver at its own rates.

        Args:
            key: a JAX random key.
            data: from `prepare`.

        Returns:
            The state before the first iteration.
        """
        return self._around(self.solver.init(key, data), data)

    def init_from(self, key: PRNGKeyArray, data: Data, params: Params) -> FuzzyState:
        """Start the inner solver from a given model.

        Args:
            key: a JAX random key.
            data: from `prepare`.
            params: the model.

        Returns:
            The state before the first iteration.
        """
        return self._around(warm_state(self.solver, key, data, params), data)

    def _around(self, inner: State, data: Data) -> FuzzyState:
        if not {"learning_rate", "regularization"} <= vars(self.solver).keys():
            raise InputError(
                f"{type(self.solver).__name__} has no learning_rate and regularization to adapt."
            )
        if ranges((self.solver.learning_rate, self.solver.regularization)):
            raise InputError("Fuzzy rules need numbers for learning_rate and regularization, not ranges.")
        return FuzzyState(inner, jnp.ones(2, jnp.float32), score(inner.params, data.validation).rmse)

    def step(self, key: PRNGKeyArray, state: FuzzyState, data: Data) -> tuple[FuzzyState, Score]:
        """Run one iteration of the inner solver, then adapt its rates.

        Args:
            key: a JAX random key.
            state: from `init` or the last step.
            data: from `prepare`.

        Returns:
            The next state, and its model's score on the validation entries.
        """
        solver = dataclasses.replace(
            self.solver,
            learning_rate=self.solver.learning_rate * state.factors[0],
            regularization=self.solver.regularization * state.factors[1],
        )
        inner, measured = solver.step(key, state.inner, data)
        progress = 1 - measured.rmse / jnp.maximum(state.rmse, 1e-12)
        peaks, *columns = jnp.array(self.rules, jnp.float32).T
        # Triangular memberships that sum to 1 make the weighted mean a linear interpolation.
        change = jnp.exp(jnp.stack([jnp.interp(progress, peaks, jnp.log(column)) for column in columns]))
        factors = jnp.clip(state.factors * change, 1 / self.reach, self.reach)
        return FuzzyState(inner, factors, measured.rmse), measured
