"""The one training loop: it owns stopping, the best state and the history, for every solver."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from npil_jax.core.model import Params, Scalar, Score, has_diverged, score
from npil_jax.core.pytree import with_floats_as
from npil_jax.core.solver import Data, Solver, State
from npil_jax.errors import DivergenceError, InputError


class Fit(NamedTuple):
    """The outcome of training.

    Attributes:
        state: the solver's state at `best_iteration`, which had the lowest validation RMSE.
        history: validation scores by iteration. Index 0 is the untrained model; past `iterations` is NaN.
        converged: the RMSE changed by less than the tolerance.
        diverged: training blew up. Outside `jit` and `vmap`, `fit` raises instead.
    """

    state: State
    history: Score
    iterations: Int[Array, ""]
    best_iteration: Int[Array, ""]
    converged: Bool[Array, ""]
    diverged: Bool[Array, ""]

    @property
    def params(self) -> Params:
        """The best model."""
        return self.state.params


class _Loop(NamedTuple):
    key: PRNGKeyArray
    latest: State
    fit: Fit


def fit(
    solver: Solver,
    key: PRNGKeyArray,
    data: Data,
    *,
    max_iterations: int = 500,
    tolerance: Scalar = 1e-4,
    callback: Callable[[int, Score], object] | None = None,
) -> Fit:
    """Train until the validation RMSE changes by less than `tolerance`, or for `max_iterations`.

    Without a callback the whole loop is one compiled call, which also runs under `jit` and `vmap`. With
    one, the same program runs an iteration at a time. `callback(iteration, score)` is first called with
    iteration 0, when compiling is over, and suits a progress bar or a clock.

    Raises:
        DivergenceError: if training blew up. Under `jit` or `vmap`, read `Fit.diverged`.
    """
    if max_iterations < 1:
        raise InputError(f"max_iterations must be at least 1, not {max_iterations}.")
    if isinstance(key, int):
        raise InputError(f"fit takes a key, not a seed: pass jax.random.key({key}).")
    if jax.tree_util.treedef_is_leaf(jax.tree.structure(solver)) and jax.tree.leaves(solver):
        raise InputError(f"{type(solver).__name__} is no pytree: put @npil_jax.core.pytree above its class.")
    if not isinstance(data, Data):
        raise InputError("fit takes the data that solver.prepare(train, validation) returns.")
    if data.train.shape != data.validation.shape:
        raise InputError(f"Training has shape {data.train.shape}, but validation {data.validation.shape}.")
    loop = _start(solver, key, data, max_iterations)
    if callback is not None:
        # A state that has spread over devices compiles again, which must be over before the first callback.
        loop = _advance(loop, solver, data, tolerance, 0)
    for until in [max_iterations] if callback is None else range(max_iterations + 1):
        loop = _advance(loop, solver, data, tolerance, until)
        if callback is not None:
            callback(until, Score(*(curve[until] for curve in jax.device_get(loop.fit.history))))
            if loop.fit.converged or loop.fit.diverged:
                break
    if not isinstance(loop.fit.diverged, jax.core.Tracer) and loop.fit.diverged:
        raise DivergenceError(
            f"Training diverged in iteration {loop.fit.iterations}: lower learning_rate or the controller's "
            "gains, and scale the readings to about [0, 1]."
        )
    return loop.fit


@functools.partial(jax.jit, static_argnames="max_iterations")
def _start(solver: Solver, key: PRNGKeyArray, data: Data, max_iterations: int) -> _Loop:
    solver = with_floats_as(jnp.float32, solver)
    init_key, loop_key = jax.random.split(key)
    state = solver.init(init_key, data)
    blank = jnp.full(max_iterations + 1, jnp.nan, jnp.float32)
    history = Score(*(blank.at[0].set(value) for value in score(state.params, data.validation)))
    zero, no = jnp.int32(0), jnp.bool_(False)
    return _Loop(loop_key, state, Fit(state, history, zero, zero, no, no))


@functools.partial(jax.jit, donate_argnames="loop")
def _advance(loop: _Loop, solver: Solver, data: Data, tolerance: Scalar, until: int) -> _Loop:
    solver = with_floats_as(jnp.float32, solver)

    def running(loop: _Loop) -> Bool[Array, ""]:
        return (loop.fit.iterations < until) & ~loop.fit.converged & ~loop.fit.diverged

    def iterate(loop: _Loop) -> _Loop:
        past, iteration = loop.fit, loop.fit.iterations + 1
        state, measured = solver.step(jax.random.fold_in(loop.key, iteration), loop.latest, data)
        improved = measured.rmse < past.history.rmse[past.best_iteration]
        now = Fit(
            state=jax.tree.map(lambda new, old: jax.lax.select(improved, new, old), state, past.state),
            history=jax.tree.map(lambda curve, value: curve.at[iteration].set(value), past.history, measured),
            iterations=iteration,
            best_iteration=jnp.where(improved, iteration, past.best_iteration),
            # The rule compares two iterations, and the untrained model is not one.
            converged=(iteration > 1) & (abs(measured.rmse - past.history.rmse[past.iterations]) < tolerance),
            diverged=has_diverged(measured, data.validation),
        )
        return _Loop(loop.key, state, now)

    return jax.lax.while_loop(running, iterate, loop)
