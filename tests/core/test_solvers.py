"""One battery for every solver, then each baseline's own property."""

from dataclasses import replace

import jax
import jax.export
import numpy as np
import optax
import pytest

from npil_jax import InputError
from npil_jax.baselines import AlternatingCp, Bnlft, CauchyCp, Hdop, SparseGraphCp
from npil_jax.core import (
    Adrc,
    Exact,
    Fuzzy,
    LinearPid,
    NoController,
    Npil,
    OptaxSolver,
    fit,
    loss,
    observe,
    score,
)

KEY = jax.random.key(0)
NPIL = Npil(rank=3, learning_rate=0.02, regularization=1e-5)
SOLVERS = {
    "npil": NPIL,
    "exact relay": replace(NPIL, schedule=Exact(), form="relay"),
    "sgd": replace(NPIL, controller=NoController(), learning_rate=0.08),
    "adrc": replace(NPIL, controller=Adrc()),
    "fuzzy": Fuzzy(solver=replace(NPIL, controller=LinearPid())),
    "adam": OptaxSolver(rank=3, learning_rate=0.03, regularization=1e-5),
    "lbfgs": OptaxSolver(rank=3, optimizer=optax.lbfgs, learning_rate=1.0, regularization=1e-5),
    "m1": Bnlft(rank=3, regularization=1e-5, init_scale=0.1),
    "m2": Hdop(rank=3, regularization=1e-5),
    "m3": AlternatingCp(rank=3, regularization=1e-5),
    "m4": SparseGraphCp(rank=3),
    "m5": CauchyCp(rank=3, regularization=0.01),
}
EVERY_SOLVER = pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)
step = jax.jit(lambda solver, state, data: solver.step(KEY, state, data)[0])


def train(solver, problem, tensor=None, key=KEY):
    entries = [observe(problem.tensor if tensor is None else tensor, mask) for mask in problem.masks[:2]]
    return fit(solver, key, solver.prepare(*entries), tolerance=0.0)


def trajectory(solver, problem, iterations=25):
    data = solver.prepare(problem.train, problem.validation)
    states = [jax.jit(solver.init)(KEY, data)]
    for _ in range(iterations):
        states.append(step(solver, states[-1], data))
    return [jax.device_get(state.params) for state in states]


@EVERY_SOLVER
def test_the_battery(solver, planted):
    """One test, so that the checks share a compilation however the tests are spread over workers."""
    result = train(solver, planted)
    assert score(result.params, planted.test).rmse < 0.1 * planted.tensor.std(), "recovers a planted tensor"

    best = np.nanmin(result.history.rmse)
    assert score(result.params, planted.validation).rmse == pytest.approx(best, rel=1e-3), "keeps its best"

    junk = np.where(
        planted.masks[2], np.resize([np.nan, np.inf, -1e30], planted.tensor.shape), planted.tensor
    )
    again, other = train(solver, planted, junk), train(solver, planted, key=jax.random.key(1))
    assert all(map(np.array_equal, again.params, result.params)), "repeats, whatever is under the mask"
    assert not np.array_equal(other.params.b, result.params.b), "depends on the seed"

    data = solver.prepare(planted.train, planted.validation)
    state = jax.eval_shape(solver.init, KEY, data)
    lowered = jax.export.export(step, platforms=["cuda", "tpu"])(solver, state, data)
    assert lowered.platforms == ("cuda", "tpu")


def test_jit_cannot_take_one_solver_for_another():
    """M1 and M3 have like fields, and so have M4 and M5."""
    structures = [jax.tree.structure(solver) for solver in SOLVERS.values()]
    assert [structures.count(structure) for structure in structures] == [1] * len(SOLVERS)


@pytest.mark.parametrize("name", ["npil", "adam", "m1", "m2", "m3", "m4", "m5"])
def test_a_slot_and_a_day_without_entries_do_no_harm(name, planted):
    mask = planted.masks[0].copy()
    mask[3] = mask[:, :, 5] = False
    holed = planted._replace(train=observe(planted.tensor, mask))
    first, *_, last = trajectory(SOLVERS[name], holed)
    assert all(np.isfinite(leaf).all() for leaf in last)
    assert score(last, holed.train).rmse < 0.5 * score(first, holed.train).rmse


@pytest.mark.parametrize("name", ["m1", "m4", "m5"])
def test_non_negative_models_stay_so_and_refuse_negative_readings(name, planted):
    assert min(leaf.min() for params in trajectory(SOLVERS[name], planted) for leaf in params) >= 0
    with pytest.raises(InputError, match="non-negative"):
        train(SOLVERS[name], planted, planted.tensor - 0.5)


def errors_of(params, problem):
    estimates = np.einsum("ir,jr,kr->ijk", *(leaf.astype(float) for leaf in params[:3]))
    return (problem.tensor - estimates)[problem.masks[0]]


def sparse_graph_objective(params, problem):
    roughness = ((params.a - np.roll(params.a, 1, 0)) ** 2).sum()
    return (
        (errors_of(params, problem) ** 2).sum() / 2 + 0.1 * sum(map(np.sum, params[:3])) + 5 * roughness / 2
    )


def cauchy_objective(params, problem):
    ridge = sum((factor**2).sum() for factor in params[:3])
    return np.log1p((errors_of(params, problem) / 0.3) ** 2).sum() / 2 + ridge / 2


@pytest.mark.parametrize(
    ("solver", "objective"),
    [
        (Bnlft(rank=3, regularization=0.01), lambda params, problem: loss(params, problem.train, 0.01)),
        (
            AlternatingCp(rank=3, regularization=0.01),
            lambda params, problem: loss(params, problem.train, 0.01),
        ),
        (SparseGraphCp(rank=3, sparsity=0.1, smoothness=5.0), sparse_graph_objective),
        (CauchyCp(rank=3, gamma=0.3, regularization=1.0), cauchy_objective),
    ],
    ids=["m1", "m3", "m4", "m5"],
)
def test_the_objective_falls_in_every_iteration(solver, objective, planted):
    assert (np.diff([objective(params, planted) for params in trajectory(solver, planted)]) < 0).all()


def test_hdop_moves_by_the_gradients_sign_and_has_no_biases(planted):
    path = trajectory(SOLVERS["m2"], planted, 3)
    gradient = jax.grad(loss)(path[0], planted.train, 1e-5).a
    np.testing.assert_allclose(path[1].a - path[0].a, -0.01 * np.sign(gradient), atol=1e-6)
    assert not np.concatenate(path[-1][3:]).any()


def test_rprop_against_worked_values():
    optimizer, steps = Hdop().optimizer(0.1), []
    state = optimizer.init(np.float32(0))
    for gradient in (5.0, 1e-3, -2.0, -2.0, -7.0):
        update, state = optimizer.update(np.float32(gradient), state)
        steps.append(update)
    np.testing.assert_allclose(steps, [-0.1, -0.12, 0, 0.06, 0.072], rtol=1e-6)


@pytest.mark.parametrize("name", SOLVERS)
def test_float64_settings_under_x64_leave_the_model_in_float32(name, tiny):
    with jax.enable_x64():
        solver = jax.tree.map(np.float64, SOLVERS[name])
        result = jax.eval_shape(fit, solver, KEY, solver.prepare(tiny.train, tiny.validation))
    assert {leaf.dtype.name for leaf in result.params} == {"float32"}


def test_optax_sgd_descends_the_gradient_of_equation_8(planted):
    solver = OptaxSolver(rank=3, optimizer=optax.sgd, learning_rate=1e-3, regularization=0.2)
    before, after = trajectory(solver, planted, 1)
    for old, new, slope in zip(before, after, jax.grad(loss)(before, planted.train, 0.2), strict=True):
        np.testing.assert_allclose(new, old - 1e-3 * slope, atol=1e-5)
    with pytest.raises(InputError, match="function of the learning rate"):
        OptaxSolver(optimizer=optax.adam(0.1))


def test_the_graph_fills_a_slot_without_entries_from_its_neighbours(planted):
    mask = planted.masks[0].copy()
    mask[40] = False
    params = train(SOLVERS["m4"], planted._replace(masks=[mask, planted.masks[1]])).params
    np.testing.assert_allclose(
        np.einsum("r,jr,kr->jk", params.a[40], *params[1:3]), planted.tensor[40], atol=0.03
    )


def test_the_cauchy_loss_resists_outliers_that_ruin_least_squares(planted):
    spikes = planted.masks[0] & (np.random.default_rng(0).random(planted.tensor.shape) < 0.05)
    robust, squares = (
        score(train(SOLVERS[name], planted, planted.tensor + 5 * spikes).params, planted.test).rmse
        for name in ("m5", "m3")
    )
    assert robust < 0.2 * squares
