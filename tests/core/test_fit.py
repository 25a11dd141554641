from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from npil_jax import DivergenceError, InputError
from npil_jax.core import (
    DenseSolver,
    DenseState,
    Exact,
    Fuzzy,
    LinearPid,
    NoController,
    Npil,
    OptaxSolver,
    Params,
    Range,
    Tiled,
    fit,
    fit_fixed,
    observe,
    pytree,
    score,
)

KEY = jax.random.key(0)
ZEROS = observe(np.zeros((2, 2, 2)))


@pytree
class Scripted(DenseSolver):
    """Has the error `errors[n]` after n iterations, on a tensor of zeros."""

    errors: jax.Array
    learning_rate: float = 1.0
    regularization: float = 1.0

    def model(self, iteration):
        return Params(*jnp.zeros((3, 2, 1)), jnp.full(2, self.errors[iteration]), *jnp.zeros((2, 2)))

    def init(self, key, data):
        return DenseState(self.model(0), (jnp.int32(0), jnp.ones(2)))

    def update(self, state, train):
        iteration = state.extra[0] + 1
        rates = jnp.array([self.learning_rate, self.regularization])
        return DenseState(self.model(iteration), (iteration, rates))


def follow(*errors, **options):
    solver = Scripted(errors=jnp.array(errors))
    return fit(solver, KEY, solver.prepare(ZEROS, ZEROS), **options)


def test_fit_stops_at_a_change_below_the_tolerance_and_returns_the_best_state():
    result = follow(0.9, 0.9, 0.2, 0.3002, 0.3, 0.29995, 0.1)
    assert (result.iterations, result.best_iteration, result.converged) == (5, 2, True)
    assert result.params.u[0] == pytest.approx(0.2)
    np.testing.assert_allclose(result.history.rmse[:7], [0.9, 0.9, 0.2, 0.3002, 0.3, 0.29995, np.nan], 1e-6)


def test_fit_stops_after_500_iterations():
    result = follow(*np.linspace(1, 0, 600))
    assert (result.iterations, result.best_iteration, result.converged) == (500, 500, False)


def test_a_callback_sees_every_iteration():
    seen = []
    follow(0.9, 0.5, 0.25, 0.25, 0.1, callback=lambda iteration, score: seen.append((iteration, score.rmse)))
    np.testing.assert_allclose(seen, [(0, 0.9), (1, 0.5), (2, 0.25), (3, 0.25)], rtol=1e-6)


@pytest.mark.parametrize("blown", [np.nan, np.inf, 1e6])
def test_divergence_says_what_to_change_and_is_a_flag_under_jit(blown):
    with pytest.raises(DivergenceError, match="iteration 2: lower learning_rate"):
        follow(0.9, 0.5, blown, 0.1)
    result = jax.jit(follow)(0.9, 0.5, blown, 0.1)
    assert (result.diverged, result.converged, result.best_iteration) == (True, False, 1)


def test_fit_refuses_what_it_cannot_use(tiny):
    solver = Npil()
    with pytest.raises(InputError, match="prepare"):
        fit(solver, KEY, (tiny.train, tiny.validation))
    with pytest.raises(InputError, match=r"jax.random.key\(3\)"):
        fit(solver, 3, solver.prepare(ZEROS, ZEROS))
    with pytest.raises(InputError, match="pytree"):
        fit(type("Undecorated", (DenseSolver,), {})(), KEY, solver.prepare(ZEROS, ZEROS))
    with pytest.raises(InputError, match="shape"):
        fit(solver, KEY, solver.prepare(tiny.train, ZEROS))
    with pytest.raises(InputError, match="max_iterations"):
        fit(solver, KEY, solver.prepare(ZEROS, ZEROS), max_iterations=0)


def test_nothing_is_traced_again_between_iterations_or_for_new_numbers(tiny):
    traces = []

    class Counting(NamedTuple):
        gain: Range

        def init(self, zeros):
            return ()

        def refine(self, error, memory):
            traces.append(error.shape)
            return self.gain * error, memory

    solver, counts = Npil(rank=2, controller=Counting(Range(1.0, 3.0))), []
    data, options = solver.prepare(tiny.train, tiny.validation), {"max_iterations": 6, "tolerance": 0.0}
    stepwise = fit(solver, KEY, data, **options, callback=lambda *_: counts.append(len(traces)))
    whole = fit(solver, KEY, data, **options)
    fit(replace(solver, learning_rate=0.01, controller=Counting(Range(0.5, 1.0))), KEY, data, **options)
    assert traces
    assert counts == [len(traces)] * 7
    jax.tree.map(np.testing.assert_array_equal, stepwise, whole)


def test_fit_runs_under_jit_and_vmap_over_seeds(tiny):
    solver, keys = Npil(rank=2, learning_rate=0.01), jax.random.split(KEY, 3)
    data = solver.prepare(tiny.train, tiny.validation)
    together = jax.jit(jax.vmap(lambda key: fit(solver, key, data, tolerance=3e-3)))(keys)
    assert len(set(together.iterations.tolist())) > 1
    for number, key in enumerate(keys):
        alone = fit(solver, key, data, tolerance=3e-3)
        np.testing.assert_allclose(together.history.rmse[number], alone.history.rmse, atol=1e-5)


def test_fuzzy_rules_against_worked_values():
    # Progress of 5% keeps the rates, -1% applies the first rule, and 0.1% is half of each of the middle two.
    errors = jnp.array([1, 0.95, 0.95 * 1.01, 0.95 * 1.01 * 0.999, 0.1])
    solver = Fuzzy(solver=Scripted(errors=errors, learning_rate=2.0, regularization=3.0))
    result = fit(solver, KEY, solver.prepare(ZEROS, ZEROS), max_iterations=4)
    expected = [2 * 0.5 * np.sqrt(0.8 * 1.4), 3 * 1.5 * np.sqrt(1.2 * 0.9)]
    np.testing.assert_allclose(result.state.inner.extra[1], expected, rtol=1e-3)
    ranged = Fuzzy(solver=Npil(controller=NoController(), learning_rate=Range(0.0, 1.0)))
    with pytest.raises(InputError, match="not ranges"):
        fit(ranged, KEY, ranged.prepare(ZEROS, ZEROS))


@pytest.mark.parametrize(
    "solver",
    [Npil(rank=2, controller=LinearPid(ki=0.5)), Fuzzy(solver=OptaxSolver(rank=2))],
    ids=["npil", "fuzzy"],
)
def test_a_warm_start_goes_on_from_a_state_or_a_model(solver, tiny):
    data = solver.prepare(tiny.train, tiny.validation)

    def train(start):
        return fit(solver, KEY, data, max_iterations=3, tolerance=0.0, start=start)

    first = train(None)
    whole = fit_fixed(solver, KEY, data, iterations=6)
    assert first.best_iteration == 3
    np.testing.assert_allclose(first.history.rmse, whole.history.rmse[:4], atol=1e-6)
    np.testing.assert_allclose(train(first.state).history.rmse, whole.history.rmse[3:], atol=1e-6)
    # The start is still whole, and a model alone begins with a clear memory.
    afresh = train(first.params).history.rmse
    assert afresh[0] == pytest.approx(score(first.params, tiny.validation).rmse)
    assert abs(afresh[-1] - whole.history.rmse[-1]) > 1e-5


def test_a_start_that_does_not_fit_is_refused(tiny):
    solver = Npil(rank=2)
    state = jax.jit(solver.init)(KEY, solver.prepare(tiny.train, tiny.validation))
    with pytest.raises(InputError, match="check the rank"):
        fit(Npil(rank=3), KEY, solver.prepare(tiny.train, tiny.validation), start=state.params)
    with pytest.raises(InputError, match="model alone"):
        fit(solver, KEY, solver.prepare(tiny.test, tiny.validation), start=state)


def test_a_fixed_fit_returns_the_last_state_and_reports_divergence():
    solver = Scripted(errors=jnp.array([0.9, 0.2, 0.2, 0.3, 1e6, 0.1]))
    result = fit_fixed(solver, KEY, solver.prepare(ZEROS, ZEROS), iterations=3)
    assert (result.iterations, result.best_iteration, result.params.u[0]) == (3, 1, pytest.approx(0.3))
    with pytest.raises(DivergenceError, match="iteration 4"):
        fit_fixed(solver, KEY, solver.prepare(ZEROS, ZEROS), iterations=5)


@pytest.mark.parametrize(
    ("schedule", "shape"), [(Exact(), (7, 3, 5)), (Tiled(), (30, 3, 5)), (Tiled(), (2900, 2, 2))], ids=str
)
def test_gradients_through_training_match_finite_differences(schedule, shape, plant):
    problem = plant(shape)
    data = Npil(schedule=schedule).prepare(problem.train, problem.validation)

    @jax.jit
    @jax.value_and_grad
    def error(gains):
        solver = Npil(rank=2, controller=LinearPid(*gains), schedule=schedule)
        return fit_fixed(solver, KEY, data, iterations=3).history.rmse[-1]

    gains = np.float32([3.0, 0.5, 0.5])
    slopes = [
        (error(gains + step)[0] - error(gains - step)[0]) / 0.1 for step in 0.05 * np.eye(3, dtype="f4")
    ]
    assert np.abs(slopes).min() > 1e-5
    np.testing.assert_allclose(error(gains)[1], slopes, rtol=0.03, atol=2e-6)
