import os
import subprocess
import sys
from dataclasses import replace

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest

from npil_jax import InputError
from npil_jax.core import (
    Batched,
    Exact,
    NonlinearPid,
    Npil,
    OptaxSolver,
    Range,
    Rule,
    Swarm,
    Tiled,
    epoch,
    score,
)

KEY = jax.random.key(0)
SCHEDULES = pytest.mark.parametrize(
    ("schedule", "shape", "share"),
    [
        (Exact(), (7, 3, 5), 0.7),
        (Tiled(), (7, 3, 5), 0.7),
        (Tiled(), (2900, 2, 2), 0.7),
        (Batched(), (14000, 2, 2), 0.1),
    ],
    ids=["exact", "batches", "tiles", "large batches"],
)
init = jax.jit(Npil.init)
step = jax.jit(Npil.step)
one_epoch = jax.jit(epoch)


def assert_trees_close(found, wanted):
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, atol=2e-6), found, wanted)


def begin(solver, problem, kp1=None):
    data = solver.prepare(problem.train, problem.validation)
    state = init(solver, KEY, data)
    if kp1 is not None:
        position = state.swarm.position.at[:, 0].set(jnp.array(kp1))
        state = state._replace(swarm=state.swarm._replace(position=position))
    rules = [
        Rule(NonlinearPid(*gains), solver.learning_rate, solver.regularization)
        for gains in np.asarray(state.swarm.position)
    ]
    return data, state, rules


@SCHEDULES
def test_the_vmapped_swarm_equals_a_loop_over_particles(schedule, shape, share, plant):
    solver = Npil(rank=3, schedule=schedule)
    data, state, rules = begin(solver, plant(shape, share=share))
    attempts = [one_epoch(schedule, rule, state.params, state.memory, data.train) for rule in rules]
    costs = [score(params, data.validation).blend for params, _ in attempts]
    after, measured = step(solver, KEY, state, data)
    assert np.ptp(costs) > 2e-5
    assert_trees_close((after.params, after.memory), attempts[np.argmin(costs)])
    assert_trees_close((after.swarm.best_cost, measured.blend), (np.array(costs), min(costs)))
    assert_trees_close(solver.best_rule(after), rules[np.argmin(costs)])


def test_relay_particles_take_turns_on_one_model(tiny):
    solver = Npil(rank=3, form="relay", schedule=Exact())
    data, state, rules = begin(solver, tiny)
    model, errors = state[:2], [score(state.params, data.validation).blend]
    for rule in rules:
        model = one_epoch(Exact(), rule, *model, data.train)
        errors.append(score(model[0], data.validation).blend)
    after, _ = step(solver, KEY, state, data)
    assert_trees_close(after[:2], model)
    np.testing.assert_allclose(-after.swarm.best_cost, np.diff(errors) / (errors[-1] - errors[0]), atol=1e-4)


@pytest.mark.parametrize("form", ["parallel", "relay"])
def test_a_diverging_particle_loses(form, tiny):
    solver = Npil(rank=3, form=form, schedule=Exact())
    data, state, _ = begin(solver, tiny, kp1=[1e5, 3.0, 1e5, 4.0, 1e5])
    after, measured = step(solver, KEY, state, data)
    assert np.isinf(after.swarm.best_cost).tolist() == [True, False, True, False, True]
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(after[:2]))
    assert measured.rmse < score(state.params, data.validation).rmse
    _, state, _ = begin(solver, tiny, kp1=[1e5] * 5)
    assert not step(solver, KEY, state, data)[1].rmse < 1e3


def test_the_swarm_searches_whatever_is_a_range(tiny):
    solver = Npil(rank=3, controller=NonlinearPid(), learning_rate=Range(0.0, 0.004))
    data = solver.prepare(tiny.train, tiny.validation)
    state = init(solver, KEY, data)
    rule = solver.best_rule(step(solver, KEY, state, data)[0])
    assert rule.learning_rate == state.swarm.position.max()  # So early, the longest step gains most.
    assert (solver.epochs_per_step, replace(solver, learning_rate=0.002).epochs_per_step) == (5, 1)


@SCHEDULES
@pytest.mark.parametrize("form", ["parallel", "relay"])
def test_the_step_lowers_for_accelerators(schedule, shape, share, form, plant):
    solver, problem = Npil(rank=3, schedule=schedule, form=form), plant(shape, share=share)
    data = solver.prepare(problem.train, problem.validation)
    state = jax.eval_shape(solver.init, KEY, data)
    for platform in ("cuda", "tpu"):
        exported = jax.export.export(step, platforms=[platform])(solver, KEY, state, data)
        assert exported.platforms == (platform,)
        assert "stablehlo.while" in exported.mlir_module()
        assert "xla_cpu_small_call" not in exported.mlir_module()


ON_DEVICES = """
from dataclasses import replace
import jax, numpy as np
from npil_jax.core import Exact, Npil, Swarm, Tiled, fit, observe

assert jax.local_device_count() == 3
rng = np.random.default_rng(0)
tensor, mask = rng.random((20, 3, 5)), rng.random((20, 3, 5)) < 0.7
for schedule, particles in ((Tiled(), 5), (Exact(), 2)):
    solver = Npil(rank=3, schedule=schedule, swarm=Swarm(particles=particles))
    data = solver.prepare(observe(tensor, mask), observe(tensor, ~mask))
    one, many = (
        fit(replace(solver, all_devices=spread), jax.random.key(0), data, max_iterations=4, callback=callback)
        for spread, callback in ((False, None), (True, (lambda *_: None) if particles == 5 else None))
    )
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, atol=1e-5), one, many)
    print(len(one.params.a.devices()), len(many.params.a.devices()), int(many.iterations))
"""


def test_three_devices_match_one_when_the_counts_do_not_divide():
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    done = subprocess.run([sys.executable, "-c", ON_DEVICES], env=environment, capture_output=True, text=True)
    assert done.stdout.splitlines() == ["1 3 4", "1 3 4"], done.stderr


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Npil(rank=0), "rank"),
        (lambda: Npil(form="serial"), "parallel"),
        (lambda: Npil(form="relay", all_devices=True), "take turns"),
        (lambda: Npil(learning_rate=-0.1), "at least 0"),
        (lambda: Npil(regularization=(0.0, 0.1)), "Range"),
        (lambda: Npil(controller=NonlinearPid(kp1=Range(6, 2))), "low to high"),
        (lambda: Npil(schedule="exact"), "Exact"),
        (lambda: OptaxSolver(learning_rate=Range(0.0, 0.1)), "is a number"),
        (lambda: Swarm(particles=0), "particle"),
        (lambda: Tiled(cells=0), "cell"),
        (lambda: Batched(size=0), "entry"),
    ],
)
def test_bad_settings_are_refused(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
