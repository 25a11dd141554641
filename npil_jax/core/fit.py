"""The training loops: they own stopping, the best state and the history, for every solver."""

import functools
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from npil_jax.core.compiling import jit_in_haste
from npil_jax.core.model import Params, Scalar, Score, has_diverged, score
from npil_jax.core.npil import enter_loop, leave_loop
from npil_jax.core.pytree import is_traced, with_floats_as
from npil_jax.core.solver import Data, Solver, State, warm_state
from npil_jax.errors import DivergenceError, InputError


class Fit(NamedTuple):
    """The outcome of training.

    Attributes:
        state: the solver's state at `best_iteration`. After `fit_fixed` it is the last state instead.
        history: validation scores by iteration. Index 0 is the starting model; past `iterations` is NaN.
        iterations: how many ran.
        best_iteration: the one with the lowest validation RMSE.
        converged: the RMSE changed by less than the tolerance.
        diverged: training blew up. Outside `jit`, `vmap` and `grad`, that raises instead.
    """

    state: State
    history: Score
    iterations: Int[Array, ""]
    best_iteration: Int[Array, ""]
    converged: Bool[Array, ""]
    diverged: Bool[Array, ""]

    @property
    def params(self) -> Params:
        """The model in `state`."""
        return self.state.params


class _Loop(NamedTuple):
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
    start: Params | State | None = None,
) -> Fit:
    """Train until the validation RMSE settles. It runs under `jit` and `vmap`; for `grad`, see `fit_fixed`.

    Args:
        solver: the method, such as `Npil()`.
        key: a JAX random key.
        data: from `solver.prepare(train, validation)`.
        max_iterations: stop after this many at the latest.
        tolerance: stop when an iteration changes the validation RMSE by less.
        callback: `callback(iteration, score)` suits a progress bar or a clock. It is first called with
            iteration 0, when compiling is over. Without it, the whole loop is one compiled call.
        start: a warm start. `Params` replace the random model, and may come from other entries or another
            solver. An earlier `Fit.state` also keeps the solver's memory, so it needs the same `data`.

    Returns:
        The state with the lowest validation RMSE, and the history.

    Raises:
        DivergenceError: if training blew up. Under `jit` or `vmap`, read `Fit.diverged`.
    """
    _check(solver, key, data, "max_iterations", max_iterations)
    loop_key, params, state, best = _begin(solver, key, data, start)
    first = score(params, data.validation)
    # NumPy arrays, unlike JAX's, compile nothing, and each use of one becomes a buffer of its own.
    blank: Any = np.full(max_iterations + 1, np.nan, np.float32)
    zero: Any = np.int32(0)
    no: Any = np.False_
    loop = _Loop(state, Fit(best, Score(blank, blank), zero, zero, converged=no, diverged=no))

    def advance(loop: _Loop, until: int) -> _Loop:
        return _advance(loop, solver, loop_key, data, first, tolerance, until)

    if callback is None:
        return _finish(advance(loop, max_iterations).fit, data)
    # A state that has spread over devices compiles again, which must be over before the first callback.
    loop = advance(loop, 0)
    for until in range(max_iterations + 1):
        loop = advance(loop, until)
        callback(until, Score(*(curve[until] for curve in jax.device_get(loop.fit.history))))
        if loop.fit.converged or loop.fit.diverged:
            break
    return _finish(loop.fit, data)


def fit_fixed(
    solver: Solver, key: PRNGKeyArray, data: Data, *, iterations: int, start: Params | State | None = None
) -> Fit:
    """Train for a fixed number of iterations, in a loop that also runs under `grad`.

    The steps are those of `fit` with the same key. Gradients reach the solver's gains and rates, the values
    in `data` and the start. They keep one state for each iteration, and recompute the rest.

    Args:
        solver: the method, such as `Npil(controller=NonlinearPid())`.
        key: a JAX random key.
        data: from `solver.prepare(train, validation)`.
        iterations: how many to run.
        start: a warm start, as for `fit`.

    Returns:
        The last state, and the history.

    Raises:
        DivergenceError: if training blew up. Under `jit`, `vmap` or `grad`, read `Fit.diverged`.
    """
    _check(solver, key, data, "iterations", iterations)
    loop_key, params, state, _ = _begin(solver, key, data, start)
    return _finish(_unroll(solver, loop_key, state, data, score(params, data.validation), iterations), data)


def _check(solver: Solver, key: PRNGKeyArray, data: Data, name: str, iterations: int) -> None:
    if not isinstance(iterations, numbers.Integral) or iterations < 1:
        raise InputError(f"{name} must be a whole number of at least 1, and not traced, but is {iterations}.")
    if isinstance(key, int):
        raise InputError(f"fit takes a key, not a seed: pass jax.random.key({key}).")
    if jax.tree_util.treedef_is_leaf(jax.tree.structure(solver)) and jax.tree.leaves(solver):
        raise InputError(f"{type(solver).__name__} is no pytree: put @npil_jax.core.pytree above its class.")
    if not isinstance(data, Data):
        raise InputError("fit takes the data that solver.prepare(train, validation) returns.")
    if data.train.shape != data.validation.shape:
        raise InputError(f"Training has shape {data.train.shape}, but validation {data.validation.shape}.")


def _finish(result: Fit, data: Data) -> Fit:
    if not is_traced(result) and result.diverged:
        first = 1 + has_diverged(result.history, data.validation)[1:].argmax()
        raise DivergenceError(
            f"Training diverged in iteration {first}: lower learning_rate or the "
            "controller's gains, and scale the readings to about [0, 1]."
        )
    return result._replace(state=leave_loop(result.state))


@functools.partial(jit_in_haste, level=0)
def _begin(
    solver: Solver, key: PRNGKeyArray, data: Data, start: Any
) -> tuple[PRNGKeyArray, Params, State, State]:
    """Return the loop's key, the first model, and two first states, since `_advance` overwrites both."""
    solver = with_floats_as(jnp.float32, solver)
    init_key, loop_key = jax.random.split(key)
    if isinstance(start, Fit):
        start = start.state
    state = solver.init(init_key, data) if start is None else warm_state(solver, init_key, data, start)
    params, state = state.params, enter_loop(solver, state, data)
    return loop_key, params, jax.tree.map(jnp.copy, state), jax.tree.map(jnp.copy, state)


@functools.partial(jit_in_haste, level=1, donate_argnames="loop")
def _advance(
    loop: _Loop, solver: Solver, key: PRNGKeyArray, data: Data, first: Score, tolerance: Scalar, until: int
) -> _Loop:
    solver = with_floats_as(jnp.float32, solver)

    def record(history: Score, iteration: Any, measured: Score) -> Score:
        return jax.tree.map(lambda curve, value: curve.at[iteration].set(value), history, measured)

    def running(loop: _Loop) -> Bool[Array, ""]:
        return (loop.fit.iterations < until) & ~loop.fit.converged & ~loop.fit.diverged

    def iterate(loop: _Loop) -> _Loop:
        past, iteration = loop.fit, loop.fit.iterations + 1
        state, measured = solver.step(jax.random.fold_in(key, iteration), loop.latest, data)
        improved = measured.rmse < past.history.rmse[past.best_iteration]
        now = Fit(
            state=jax.lax.cond(improved, lambda: state, lambda: past.state),
            history=record(past.history, iteration, measured),
            iterations=iteration,
            best_iteration=jnp.where(improved, iteration, past.best_iteration),
            # The rule compares two iterations, and the starting model is not one.
            converged=(iteration > 1) & (abs(measured.rmse - past.history.rmse[past.iterations]) < tolerance),
            diverged=has_diverged(measured, data.validation),
        )
        return _Loop(state, now)

    loop = _Loop(loop.latest, loop.fit._replace(history=record(loop.fit.history, 0, first)))
    return jax.lax.while_loop(running, iterate, loop)


@functools.partial(jax.jit, static_argnames="iterations")
def _unroll(
    solver: Solver, key: PRNGKeyArray, state: State, data: Data, first: Score, iterations: int
) -> Fit:
    solver = with_floats_as(jnp.float32, solver)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def iterate(state: State, iteration: Int[Array, ""]) -> tuple[State, Score]:
        return solver.step(jax.random.fold_in(key, iteration), state, data)

    last, scores = jax.lax.scan(iterate, state, jnp.arange(1, iterations + 1, dtype=jnp.int32))
    history = Score(*map(jnp.append, first, scores))
    return Fit(
        state=last,
        history=history,
        iterations=jnp.int32(iterations),
        best_iteration=jnp.nanargmin(history.rmse).astype(jnp.int32),
        converged=jnp.bool_(False),
        diverged=has_diverged(scores, data.validation).any(),
    )
