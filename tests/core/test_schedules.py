import jax
import jax.numpy as jnp
import numpy as np
import pytest

from npil_jax.core import (
    Entries,
    Exact,
    NoController,
    NonlinearPid,
    Npil,
    Rule,
    Tiled,
    cpu_loop,
    epoch,
    fit,
    init_params,
    loss,
    predict,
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


@pytest.mark.parametrize("schedule", [Exact(), Tiled(), Tiled(cells=1)], ids=repr)
def test_a_small_step_follows_the_gradient_of_equation_8(schedule, planted):
    """So every entry is met once, and padding is not met at all."""
    params, layout = init_params(KEY, planted.train.shape, 3, 0.9), schedule.arrange(planted.train)
    moved = jax.jit(lambda rate: epoch(schedule, Rule(NoController(), rate, 0.2), params, (), layout)[0])
    rate = 4e-6
    gradient = flat(jax.jit(jax.grad(loss))(params, planted.train, 0.2))
    np.testing.assert_allclose((flat(params) - flat(moved(rate))) / rate, gradient, rtol=0.03, atol=0.5)


def test_tiles_give_each_entry_its_own_memory(planted):
    params, layout = init_params(KEY, planted.train.shape, 3, 0.9), Tiled().arrange(planted.train)
    memory = GAINS.init(jnp.zeros_like(layout.values))
    for _ in range(3):
        _, memory = jax.jit(epoch)(Tiled(), Rule(GAINS, 0.0, 0.0), params, memory, layout)
    real = np.asarray(layout.values) != 0
    errors = np.asarray(planted.train.values - predict(params, planted.train))
    found, wanted = np.argsort(np.asarray(layout.values)[real]), np.argsort(planted.train.values)
    np.testing.assert_allclose(np.asarray(memory.integral)[real][found], 3 * errors[wanted], atol=1e-5)


@pytest.mark.parametrize("slots", [96, 1100])
def test_tiled_tracks_exact(slots, plant):
    problem = plant((slots, 3, 28), share=0.3)

    def test_error(schedule):
        solver = Npil(rank=4, controller=NonlinearPid(), schedule=schedule)
        result = fit(solver, KEY, solver.prepare(problem.train, problem.validation), max_iterations=25)
        return float(score(result.params, problem.test).rmse)

    assert test_error(Tiled()) == pytest.approx(test_error(Exact()), rel=0.02)


@pytest.mark.parametrize("shape", [(1, 1, 40), (40, 1, 1), (1, 40, 1), (1100, 2, 1), (3, 2, 900)], ids=str)
def test_any_shape_is_learned(shape):
    """With many days, a slot's summed step is as unstable as a shared row's unless it is damped."""
    i, j, k = np.indices(shape, np.int32).reshape(3, -1)
    entries = Entries(i=i, j=j, k=k, values=jnp.full(len(i), 0.8), shape=shape)
    solver = Npil(rank=2, controller=NonlinearPid(), learning_rate=0.01, regularization=0.0)
    assert np.nanmin(fit(solver, KEY, solver.prepare(entries, entries)).history.rmse) < 0.01
