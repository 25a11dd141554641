"""NPIL: the biased CP model, trained through a controller whose gains a swarm adapts (eq. 10-21)."""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from npil_jax.core.controller_checks import check_is_pytree
from npil_jax.core.controllers import TABLE_II, Controller, Errors, Memory
from npil_jax.core.devices import vmap_over_devices
from npil_jax.core.entries import Entries
from npil_jax.core.memory import in_entry_order, next_memory
from npil_jax.core.model import (
    Params,
    Scalar,
    Score,
    check_rank,
    check_rate,
    has_diverged,
    init_params,
    score,
)
from npil_jax.core.pytree import pytree, static, with_floats_as
from npil_jax.core.schedule import Layout, Rule, Schedule, epoch
from npil_jax.core.solver import Data, Solver, State
from npil_jax.core.swarm import Range, Swarm, SwarmState, ranges, settle
from npil_jax.core.tile_sweep import TiledErrors, sweep_tiles
from npil_jax.core.tiled import Tiled
from npil_jax.core.tiled_model import TiledModel
from npil_jax.core.tiles import Tiles
from npil_jax.errors import InputError

# In eq. 13, a round's progress counts as at least this share of the error.
_LEAST_PROGRESS = 1e-4

Model = Params | TiledModel


class NpilState(NamedTuple):
    """What NPIL carries between iterations.

    Attributes:
        params: the model.
        memory: the controller's, in the schedule's order. See `Npil.memory_by_entry`.
        swarm: the particles.
    """

    params: Params
    memory: Memory
    swarm: SwarmState


@pytree
class Npil:
    """NPIL, at the paper's settings for iAWE. As published it is `Npil(form="relay", schedule=Exact())`.

    The swarm searches every gain or rate that is given as a `Range`. With no `Range` there is no swarm,
    and a step is one epoch.

    Attributes:
        rank: the number of latent factors.
        learning_rate: eta.
        regularization: lambda.
        init_scale: the factors start uniform in [0, init_scale).
        controller: refines each error. The default is the nonlinear PID with the ranges of Table II.
        schedule: the order of an epoch's updates.
        swarm: the search's settings.
        form: "parallel" runs every particle from the same state under `vmap`, and keeps the best on
            validation. "relay" lets the particles take turns on one model (eq. 13, 16-21).
        all_devices: divide the parallel swarm among all local devices.
    """

    rank: int = static(default=20)
    learning_rate: Scalar | Range = 0.002
    regularization: Scalar | Range = 0.01
    init_scale: Scalar = 0.4
    controller: Controller = TABLE_II
    schedule: Schedule = Tiled()
    swarm: Swarm = Swarm()
    form: Literal["parallel", "relay"] = static(default="parallel")
    all_devices: bool = static(default=False)

    def __post_init__(self) -> None:
        check_rank(self.rank)
        for name in ("learning_rate", "regularization"):
            rate = getattr(self, name)
            check_rate(name, rate.low if isinstance(rate, Range) else rate)
        for low, high in ranges(self.space):
            if isinstance(low, float | int) and isinstance(high, float | int) and not low <= high:
                raise InputError(f"A Range runs from low to high, not from {low} to {high}.")
        if isinstance(self.schedule, str) or isinstance(self.controller, str):
            raise InputError("The schedule and controller are objects, such as Exact() and LinearPid().")
        check_is_pytree(self.controller)
        if self.form not in ("parallel", "relay"):
            raise InputError(f"The swarm's form is 'parallel' or 'relay', not {self.form!r}.")
        if self.all_devices and self.form == "relay":
            raise InputError("Relay particles take turns, so all_devices needs the parallel form.")

    @property
    def space(self) -> Any:
        """The `Rule` with its ranges still open."""
        return Rule(self.controller, self.learning_rate, self.regularization)  # type: ignore[arg-type]

    @property
    def epochs_per_step(self) -> int:
        """One for each particle, or 1 without a swarm."""
        return self.swarm.particles if ranges(self.space) else 1

    def best_rule(self, state: NpilState) -> Rule:
        """Read what the swarm has found.

        Args:
            state: of this solver, such as `Fit.state`.

        Returns:
            The gains and rates at the swarm's best position.
        """
        return settle(self.space, _best_position(state.swarm))

    def memory_by_entry(self, state: NpilState, data: Data) -> Memory:
        """Read the controller's memory, such as the PID buffers.

        Args:
            state: of this solver, such as `Fit.state`.
            data: what it was trained on.

        Returns:
            The memory, with item n for entry n of the training entries that `prepare` was given.
        """
        if not hasattr(data.train, "places"):
            raise InputError(
                f"{type(self.schedule).__name__} does not say where it put each entry: give its layout "
                "`places`, each entry's index in the flattened `values`."
            )
        controller = self.best_rule(state).controller
        return in_entry_order(controller, state.memory, data.train.places, data.train.values.ndim)

    def prepare(self, train: Entries, validation: Entries) -> Data:
        """Lay the data out for the schedule, once and outside `jit`.

        Args:
            train: the entries to learn from.
            validation: the entries that choose among particles and iterations.

        Returns:
            The data for `init`, `step` and `fit`.
        """
        return Data(self.schedule.arrange(train), validation)

    def init(self, key: PRNGKeyArray, data: Data) -> NpilState:
        """Draw a model and a swarm, and clear the controller's memory.

        Args:
            key: a JAX random key.
            data: from `prepare`.

        Returns:
            The state before the first iteration.
        """
        params_key, swarm_key = jax.random.split(key)
        swarm = self.swarm.init(swarm_key, self.space)
        return NpilState(
            init_params(params_key, data.train.shape, self.rank, self.init_scale),
            settle(self.space, swarm.position[0]).controller.init(jnp.zeros_like(data.train.values)),
            swarm,
        )

    def step(self, key: PRNGKeyArray, state: NpilState, data: Data) -> tuple[NpilState, Score]:
        """Run an epoch for each particle, then move the swarm.

        Args:
            key: a JAX random key.
            state: from `init` or the last step.
            data: from `prepare`.

        Returns:
            The next state, and its model's score on the validation entries.
        """
        if isinstance(state.params, Params) and _sweeps_tiles(self, data):
            state, measured = self._step(key, _tiled(state, data), data)
            return leave_loop(state), measured
        return self._step(key, state, data)

    def _step(self, key: PRNGKeyArray, state: Any, data: Data) -> tuple[Any, Score]:
        """`step`, on a state whose model may be in tiles."""
        if not ranges(self.space):
            model, memory = self._epoch(self.space, state.params, state.memory, data.train)
            return NpilState(model, memory, state.swarm), _score(model, data.validation)
        play = self._parallel_round if self.form == "parallel" else self._relay_round
        rules = with_floats_as(jnp.float32, self.swarm.ask(state.swarm, self.space))
        params, memory, measured, cost = play(rules, state, data)
        return NpilState(params, memory, self.swarm.tell(key, state.swarm, self.space, cost)), measured

    def _epoch(self, rule: Rule, model: Any, memory: Memory, layout: Layout) -> tuple[Any, Memory]:
        if not isinstance(model, TiledModel):
            return epoch(self.schedule, rule, model, memory, layout)
        rule = with_floats_as(model.blocks.dtype, rule)
        model, errors = sweep_tiles(rule, model, memory, layout.for_one_model())
        return model, next_memory(rule.controller, errors.at_turns(layout), memory, layout)

    def _parallel_round(
        self, rules: Rule, state: NpilState, data: Data
    ) -> tuple[Any, Memory, Score, Float[Array, " particle"]]:
        before = state.params

        def attempt(rule: Rule) -> tuple[tuple[Model, Errors | TiledErrors], Score]:
            if isinstance(before, TiledModel):
                model, met = sweep_tiles(rule, before, state.memory, data.train)
                return (model, met), model.score(data.validation)
            params, errors = self.schedule.sweep(rule, before, state.memory, data.train)
            return (params, errors), score(params, data.validation)

        outcomes, scores = vmap_over_devices(attempt, rules) if self.all_devices else jax.vmap(attempt)(rules)
        cost = jnp.where(has_diverged(scores, data.validation), jnp.inf, scores.blend)
        winner = jnp.argmin(cost)
        rule, (params, errors), measured = jax.tree.map(lambda leaf: leaf[winner], (rules, outcomes, scores))
        if isinstance(before, TiledModel):
            errors = errors.at_turns(data.train)
        return params, next_memory(rule.controller, errors, state.memory, data.train), measured, cost

    def _relay_round(
        self, rules: Rule, state: NpilState, data: Data
    ) -> tuple[Any, Memory, Score, Float[Array, " particle"]]:
        def turn(before: tuple, rule: Rule) -> tuple[tuple, tuple]:
            params, memory, _ = before
            params, memory = self._epoch(rule, params, memory, data.train)
            measured = _score(params, data.validation)
            failed = has_diverged(measured, data.validation)
            # A diverged turn is undone, so that the next particle inherits a sound model.
            after = jax.lax.cond(failed, lambda: before, lambda: (params, memory, measured))
            *_, standing = after
            return after, (standing.blend, failed)

        start = _score(state.params, data.validation)
        (params, memory, measured), (blends, failed) = jax.lax.scan(
            turn, (state.params, state.memory, start), rules
        )
        measured = jax.tree.map(lambda value: jnp.where(failed.all(), jnp.nan, value), measured)
        return params, memory, measured, jnp.where(failed, jnp.inf, -relay_fitness(start.blend, blends))


def enter_loop(solver: Solver, state: State, data: Data) -> State:
    """Put NPIL's model in its tiles for a run of steps. A subclass's own `step` would expect `Params`.

    Args:
        solver: any solver.
        state: its state.
        data: from its `prepare`.

    Returns:
        The state, with a `TiledModel` for its `params` if the solver sweeps tiles.
    """
    return _tiled(state, data) if type(solver) is Npil and _sweeps_tiles(solver, data) else state


def leave_loop(state: State) -> State:
    """Undo `enter_loop`.

    Args:
        state: any solver's.

    Returns:
        The state, with `Params` again.
    """
    return state._replace(params=_to_params(state.params)) if isinstance(state.params, TiledModel) else state


_to_params = jax.jit(TiledModel.to_params)


def _sweeps_tiles(solver: Npil, data: Data) -> bool:
    # A subclass of Tiled may sweep in a way of its own.
    return type(solver.schedule) is Tiled and isinstance(data.train, Tiles)


def _tiled(state: State, data: Data) -> State:
    return state._replace(params=TiledModel.of(state.params, data.train))


def _score(model: Model, entries: Entries) -> Score:
    return model.score(entries) if isinstance(model, TiledModel) else score(model, entries)


@jax.jit
def _best_position(swarm: SwarmState) -> list[Float[Array, ""]]:
    return list(swarm.best_position[jnp.argmin(swarm.best_cost)])


def relay_fitness(start: Float[Array, ""], after: Float[Array, " particle"]) -> Float[Array, " particle"]:
    """Find F of eq. 13: each particle's share of the round's progress in I.

    The denominator is taken without its sign, so that a bad round does not reward the particle that did
    most harm. It is kept above 0.01% of I, because it vanishes at convergence.

    Args:
        start: I before the round.
        after: I after each particle's turn.

    Returns:
        Each particle's fitness. Larger is better.
    """
    progress = -jnp.diff(after, prepend=start[None])
    return progress / jnp.maximum(jnp.abs(start - after[-1]), _LEAST_PROGRESS * start + 1e-12)
