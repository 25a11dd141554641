"""NPIL: the biased CP model, trained through a controller whose gains a swarm adapts (eq. 10-21)."""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from npil_jax.core.controllers import TABLE_II, Controller, Errors, Memory
from npil_jax.core.devices import vmap_over_devices
from npil_jax.core.entries import Entries
from npil_jax.core.memory import next_memory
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
from npil_jax.core.schedule import Rule, Schedule, epoch
from npil_jax.core.solver import Data
from npil_jax.core.swarm import Range, Swarm, SwarmState, ranges, settle
from npil_jax.core.tiled import Tiled
from npil_jax.errors import InputError


class NpilState(NamedTuple):
    """The model, the controller's memory of each training entry, and the swarm."""

    params: Params
    memory: Memory
    swarm: SwarmState


@pytree
class Npil:
    """The paper's method. The defaults are its settings for iAWE.

    The swarm searches every gain or rate that is given as a `Range`. With no `Range` there is no swarm,
    and a step is one epoch.

    Attributes:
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
        return self.swarm.particles if ranges(self.space) else 1

    def best_rule(self, state: NpilState) -> Rule:
        """Return the gains and rates at the best position that the swarm has found."""
        return settle(self.space, state.swarm.best_position[jnp.argmin(state.swarm.best_cost)])

    def prepare(self, train: Entries, validation: Entries) -> Data:
        return Data(self.schedule.arrange(train), validation)

    def init(self, key: PRNGKeyArray, data: Data) -> NpilState:
        params_key, swarm_key = jax.random.split(key)
        swarm = self.swarm.init(swarm_key, self.space)
        return NpilState(
            init_params(params_key, data.train.shape, self.rank, self.init_scale),
            settle(self.space, swarm.position[0]).controller.init(jnp.zeros_like(data.train.values)),
            swarm,
        )

    def step(self, key: PRNGKeyArray, state: NpilState, data: Data) -> tuple[NpilState, Score]:
        if not ranges(self.space):
            params, memory = epoch(self.schedule, self.space, state.params, state.memory, data.train)
            return NpilState(params, memory, state.swarm), score(params, data.validation)
        play = self._parallel_round if self.form == "parallel" else self._relay_round
        rules = with_floats_as(jnp.float32, self.swarm.ask(state.swarm, self.space))
        params, memory, measured, cost = play(rules, state, data)
        return NpilState(params, memory, self.swarm.tell(key, state.swarm, self.space, cost)), measured

    def _parallel_round(
        self, rules: Rule, state: NpilState, data: Data
    ) -> tuple[Params, Memory, Score, Float[Array, " particle"]]:
        def attempt(rule: Rule) -> tuple[Params, Errors, Score]:
            params, errors = self.schedule.sweep(rule, state.params, state.memory, data.train)
            return params, errors, score(params, data.validation)

        attempts = vmap_over_devices(attempt, rules) if self.all_devices else jax.vmap(attempt)(rules)
        cost = jnp.where(has_diverged(attempts[2], data.validation), jnp.inf, attempts[2].blend)
        winner = jnp.argmin(cost)
        rule, (params, errors, measured) = jax.tree.map(lambda leaf: leaf[winner], (rules, attempts))
        return params, next_memory(rule.controller, errors, state.memory, data.train), measured, cost

    def _relay_round(
        self, rules: Rule, state: NpilState, data: Data
    ) -> tuple[Params, Memory, Score, Float[Array, " particle"]]:
        def turn(before: tuple, rule: Rule) -> tuple[tuple, tuple]:
            params, memory = epoch(self.schedule, rule, before[0], before[1], data.train)
            measured = score(params, data.validation)
            failed = has_diverged(measured, data.validation)
            # A diverged turn is undone, so that the next particle inherits a sound model.
            after = jax.lax.cond(failed, lambda: before, lambda: (params, memory, measured))
            return after, (after[2].blend, failed)

        start = score(state.params, data.validation)
        (params, memory, measured), (blends, failed) = jax.lax.scan(
            turn, (state.params, state.memory, start), rules
        )
        measured = jax.tree.map(lambda value: jnp.where(failed.all(), jnp.nan, value), measured)
        return params, memory, measured, jnp.where(failed, jnp.inf, -relay_fitness(start.blend, blends))


def relay_fitness(start: Float[Array, ""], after: Float[Array, " particle"]) -> Float[Array, " particle"]:
    """Return F of eq. 13: each particle's share of the round's progress in I. Larger is better.

    The denominator is taken without its sign, so that a bad round does not reward the particle that did
    most harm. It is kept above 0.01% of I, because it vanishes at convergence.
    """
    progress = -jnp.diff(after, prepend=start[None])
    return progress / jnp.maximum(jnp.abs(start - after[-1]), 1e-4 * start + 1e-12)
