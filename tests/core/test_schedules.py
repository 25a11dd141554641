from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from npil_jax import InputError
from npil_jax.core import (
    TABLE_II,
    Batched,
    Entries,
    Exact,
    NonlinearPid,
    Npil,
    Params,
    Rule,
    Tiled,
    cpu_loop,
    epoch,
    fit,
    fit_fixed,
    init_params,
    loss,
    observe,
    predict,
    pytree,
    score,
)

GAINS = NonlinearPid(kp1=1.0, kp2=2.0, kp3=3.0, ki1=0.4, ki2=2.5, kd1=0.3, kd2=0.9, kd3=1.5, kd4=3.5)
ETA, LAMBDA, EPOCHS = 0.02, 0.2, 4
KEY = jax.random.key(0)


def as_printed(params, entries, gains):
    """Eq. 10-11 in float64, straight from the paper."""
    a, b, c, u, f, d = (np.array(leaf, float) for leaf in params)
    kp1, kp2, kp3, ki1, ki2, kd1, kd2, kd3, kd4 = gains
    cells = list(zip(*map(np.asarray, (entries.i, entries.j, entries.k, entries.values)), strict=True))
    history = [[0.0] for _ in cells]
    for _ in range(EPOCHS):
        for (i, j, k, y), past in zip(cells, history, strict=True):
            e = y - (np.sum(a[i] * b[j] * c[k]) + u[i] + f[j] + d[k])
            past.append(e)
            refined = (
                (kp1 + kp2 * (1 - 1 / np.cosh(kp3 * e))) * e
                + ki1 / np.cosh(ki2 * e) * sum(past)
                + (kd1 + kd2 / (1 + kd3 * np.exp(kd4 * e))) * (e - past[-2])
            )
            a[i], b[j], c[k], u[i], f[j], d[k] = (
                a[i] + ETA * (refined * b[j] * c[k] - LAMBDA * a[i]),
                b[j] + ETA * (refined * a[i] * c[k] - LAMBDA * b[j]),
                c[k] + ETA * (refined * a[i] * b[j] - LAMBDA * c[k]),
                u[i] + ETA * (refined - LAMBDA * u[i]),
                f[j] + ETA * (refined - LAMBDA * f[j]),
                d[k] + ETA * (refined - LAMBDA * d[k]),
            )
    return flat((a, b, c, u, f, d)), [sum(past) for past in history], [past[-1] for past in history]


def flat(params):
    return np.concatenate([np.ravel(leaf) for leaf in params])


def run_epochs(schedule, params, layout):
    step, memory = jax.jit(lambda *arguments: epoch(*arguments)), GAINS.init(jnp.zeros_like(layout.values))
    for _ in range(EPOCHS):
        params, memory = step(schedule, Rule(GAINS, ETA, LAMBDA), params, memory, layout)
    return params, memory


@pytest.fixture(scope="module")
def start(tiny):
    return init_params(KEY, tiny.train.shape, 3, 0.9)


def test_exact_agrees_with_the_printed_equations_and_every_gain_matters(tiny, start):
    layout = Exact().arrange(tiny.train)
    params, memory = run_epochs(Exact(), start, layout)
    order = [tiny.train.values.tolist().index(value) for value in layout.values.tolist()]
    assert sorted(order) == list(range(len(tiny.train.values))) != order
    visited = jax.tree.map(lambda column: np.asarray(column)[order], tiny.train)
    expected, integral, previous = as_printed(start, visited, GAINS)
    np.testing.assert_allclose(flat(params), expected, atol=1e-5)
    np.testing.assert_allclose(memory.integral, integral, atol=1e-5)
    np.testing.assert_allclose(memory.previous, previous, atol=1e-5)
    for name, gain in GAINS._asdict().items():
        other = as_printed(start, visited, GAINS._replace(**{name: 1.5 * gain}))[0]
        assert np.abs(other - expected).max() > 5e-4, name


def test_the_cpu_hint_changes_no_result(tiny, start, monkeypatch):
    layout = Exact().arrange(tiny.train)
    hinted = run_epochs(Exact(), start, layout)[0]
    monkeypatch.setattr(cpu_loop, "NEEDS_HINT", False)
    np.testing.assert_allclose(flat(run_epochs(Exact(), start, layout)[0]), flat(hinted), atol=1e-6)


@pytest.mark.parametrize("traced", ["nothing", "rule", "params", "memory", "layout"])
def test_the_cpu_hint_survives_constants_in_a_users_jit(traced, tiny, start):
    layout = Exact().arrange(tiny.train)
    memory = GAINS.init(jnp.zeros_like(layout.values))
    given = {"rule": Rule(GAINS, ETA, LAMBDA), "params": start, "memory": memory, "layout": layout}
    free = {name: value for name, value in given.items() if name == traced}
    found = jax.jit(lambda free: epoch(Exact(), **(given | free)))(free)[0]
    np.testing.assert_allclose(flat(found), flat(jax.jit(epoch)(Exact(), **given)[0]), atol=1e-6)


class Battery(NamedTuple):
    """Many controllers in one program, with memory of each kind: own, own with more axes, and shared."""

    kind: int
    gain: float
    unused: float = 1.0

    def init(self, zeros):
        return jnp.stack([zeros, zeros]), jnp.int32(0), jnp.float32(0.01)

    def refine(self, error, memory):
        (mean, square), count, power = memory
        mean, square, count = 0.9 * mean + 0.1 * error, 0.999 * square + 0.001 * error**2, count + 1
        adam = mean / (1 - 0.9**count) / (jnp.sqrt(square / (1 - 0.999**count)) + 1e-8)
        answers = [error, jnp.sign(error), error / (abs(error) + 0.01), jnp.clip(error, -0.05, 0.05), adam]
        answers += [10 * mean, error / jnp.sqrt(power)]
        after = jnp.stack([mean, square]), count, jnp.mean(error**2)
        return self.gain * jnp.stack(answers)[self.kind], after


CONTROLLERS = {
    "linear": Battery(0, 4.0),
    "sign": Battery(1, 0.5),
    "normalised": Battery(2, 0.5),
    "clipped": Battery(3, 8.0),
    "adam": Battery(4, 0.3),
    "momentum": Battery(5, 1.0),
    "over_all_errors": Battery(6, 0.5),
}
# Shapes and shares for each of Tiled's layouts.
LAYOUTS = {"batches": ((200, 3, 28), 0.4), "tiles": ((3000, 3, 8), 0.4), "thin": ((8700, 2, 14), 0.025)}


@pytest.fixture(scope="module", params=LAYOUTS)
def laid_out(request, plant):
    shape, share = LAYOUTS[request.param]
    problem = plant(shape, share=share)
    layout = Tiled().arrange(problem.train)
    found = ("thin" if layout.tiles.thin is not None else "tiles") if hasattr(layout, "tiles") else "batches"
    assert found == request.param
    return problem, layout, init_params(KEY, shape, 3, 0.9)


@jax.jit
def trace(schedule, rule, params, layout, validation):
    """Return the model, the memory and the validation RMSE after each of six epochs."""

    def advance(state, _):
        state = epoch(schedule, rule, *state, layout)
        return state, (*state, score(state[0], validation).rmse)

    return jax.lax.scan(advance, (params, rule.controller.init(jnp.zeros_like(layout.values))), length=6)[1]


@pytest.mark.parametrize("name", CONTROLLERS)
def test_tiled_tracks_exact_from_the_first_epoch(name, laid_out):
    (problem, layout, params), rule = laid_out, Rule(CONTROLLERS[name], 0.002, 0.01)
    exact = trace(Exact(), rule, params, Exact().arrange(problem.train), problem.validation)[2]
    assert exact[-1] < 0.8 * score(params, problem.validation).rmse
    np.testing.assert_allclose(trace(Tiled(), rule, params, layout, problem.validation)[2], exact, rtol=0.05)


@pytest.mark.parametrize("name", ["momentum", "adam"])
def test_memory_does_not_lag_where_a_slot_has_many_entries(name, plant):
    problem = plant((3000, 3, 28), share=0.9)
    params = init_params(KEY, problem.train.shape, 3, 0.9)
    rule = Rule(CONTROLLERS[name]._replace(gain=2.0), 0.002, 0.01)
    tiled, exact = (
        trace(schedule, rule, params, schedule.arrange(problem.train), problem.validation)[2]
        for schedule in (Tiled(), Exact())
    )
    np.testing.assert_allclose(tiled, exact, rtol=0.05)


@pytest.mark.parametrize("share", [0.97, 0.5], ids=["gathered", "multiplied out"])
@pytest.mark.parametrize("controller", [TABLE_II, NonlinearPid()], ids=["swarm", "alone"])
def test_tiles_are_scored_as_the_model_would_be(controller, share, plant):
    problem, solver = plant((3000, 3, 8), share=share), Npil(rank=3, controller=controller)
    data = solver.prepare(problem.train, problem.validation)
    state, measured = jax.jit(solver.step)(KEY, jax.jit(solver.init)(KEY, data), data)
    errors = np.asarray(problem.validation.values - jax.jit(predict)(state.params, problem.validation))
    np.testing.assert_allclose(measured, [np.sqrt(np.mean(errors**2)), np.mean(abs(errors))], rtol=1e-4)


@pytest.mark.parametrize("form", ["parallel", "relay"])
def test_a_fit_that_stays_in_tiles_equals_one_through_the_public_step(form, plant):
    @pytree
    class Watching(Npil):
        def step(self, key, state, data):
            assert isinstance(state.params, Params)
            return Npil.step(self, key, state, data)

    problem = plant((2900, 2, 2))
    data = Npil().prepare(problem.train, problem.validation)
    kept, watched = (fit(kind(rank=3, form=form), KEY, data, max_iterations=3) for kind in (Npil, Watching))
    assert kept.best_iteration == 3
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, atol=1e-5), kept, watched)


@pytest.mark.parametrize("schedule", [Batched(), Exact()], ids=["batched", "exact"])
def test_gradients_pass_through_a_swarm_of_cpu_kernels(schedule):
    rng, shape = np.random.default_rng(0), (20_000, 500, 500)
    train = Entries.from_coordinates(rng.integers(0, shape, (300, 3)), rng.random(300), shape)
    data = Npil(schedule=schedule).prepare(train, train)

    def error(rate):
        solver = Npil(rank=2, learning_rate=rate, schedule=schedule)
        return fit_fixed(solver, KEY, data, iterations=1).history.rmse[-1]

    assert jax.grad(error)(0.002) == pytest.approx(float(error(0.0022) - error(0.0018)) / 0.0004, rel=0.01)


def test_a_small_step_follows_the_gradient_of_equation_8(laid_out):
    """So every entry is met once, and padding is not met at all."""
    (problem, layout, params), rate = laid_out, 2e-6
    gradients = jax.jit(jax.grad(loss))(params, problem.train, 0.2)
    models = trace(Tiled(), Rule(Battery(0, 1.0), rate, 0.2), params, layout, problem.validation)[0]
    for before, after, gradient in zip(params, models, gradients, strict=True):
        # A shared row's thousands of steps already bend its path a little.
        slack = 0.05 + 0.01 * np.abs(gradient).max()
        np.testing.assert_allclose((before - after[0]) / rate, gradient, rtol=0.03, atol=slack)


def test_each_entry_has_its_own_memory_and_shared_memory_ignores_padding(laid_out):
    problem, tiled, params = laid_out
    errors = np.asarray(problem.train.values - predict(params, problem.train))
    for schedule, layout in ((Tiled(), tiled), (Exact(), Exact().arrange(problem.train))):
        solver = Npil(rank=3, controller=Battery(0, 1.0), learning_rate=0.0, schedule=schedule)
        memories = trace(schedule, Rule(solver.controller, 0.0, 0.0), params, layout, problem.validation)[1]
        data = solver.prepare(problem.train, problem.validation)
        state = jax.jit(solver.init)(KEY, data)._replace(memory=[leaf[-1] for leaf in memories])
        (mean, _), count, power = solver.memory_by_entry(state, data)
        np.testing.assert_allclose(mean, (1 - 0.9**6) * errors, atol=1e-5)
        assert (count, power) == (6, pytest.approx(np.mean(errors**2), rel=1e-4))


def test_batches_of_one_entry_are_the_printed_equations(tiny, start):
    layout = Batched(size=1).arrange(tiny.train)
    visited = jax.tree.map(lambda column: np.asarray(column)[np.argsort(layout.places)], tiny.train)
    expected = as_printed(start, visited, GAINS)[0]
    np.testing.assert_allclose(flat(run_epochs(Batched(), start, layout)[0]), expected, atol=1e-5)


def test_a_huge_sparse_tensor_costs_only_its_entries_and_rows():
    rng, shape = np.random.default_rng(0), (30_000, 70_000, 40_000)
    cells = rng.integers(0, shape, (600, 3))
    train = Entries.from_coordinates(cells, rng.random(600), shape)
    solver = Npil(rank=2)
    result = fit(solver, KEY, solver.prepare(train, train), max_iterations=3)
    errors = train.values - predict(result.params, cells)
    assert result.history.rmse[3] == pytest.approx(np.sqrt(np.mean(errors**2)), rel=1e-4)
    assert result.history.rmse[3] < 0.95 * result.history.rmse[0]


def test_a_schedule_without_places_trains_but_cannot_give_memory_by_entry():
    class Layout(NamedTuple):
        values: jax.Array

    class Idle:
        def sweep(self, rule, params, memory, layout):
            return params, layout.values

    params, layout = init_params(KEY, (2, 2, 2), 1), Layout(jnp.ones(8))
    rule = Rule(Battery(0, 1.0), 0.1, 0.1)
    assert epoch(Idle(), rule, params, rule.controller.init(jnp.zeros(8)), layout)[1][1:] == (1, 1)
    data = Npil().prepare(*[observe(np.ones((2, 2, 2)))] * 2)._replace(train=layout)
    with pytest.raises(InputError, match="places"):
        Npil(schedule=Idle()).memory_by_entry(None, data)


@pytest.mark.parametrize("shape", [(1, 1, 40), (40, 1, 1), (3000, 2, 1), (3000, 1, 2), (3, 2, 900)], ids=str)
def test_any_shape_is_learned(shape):
    """With many days, a slot's summed step is as unstable as a shared row's unless it is damped."""
    i, j, k = np.indices(shape, np.int32).reshape(3, -1)
    entries = Entries(i=i, j=j, k=k, values=jnp.full(len(i), 0.8), shape=shape)
    solver = Npil(rank=1, controller=NonlinearPid(), learning_rate=0.01, regularization=0.0)
    result = fit(solver, KEY, solver.prepare(entries, entries), max_iterations=50, tolerance=0.0)
    assert result.history.rmse[-1] < 0.01
