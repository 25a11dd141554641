from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from npil_jax import InputError, core
from npil_jax.core import TABLE_II, Adrc, LinearPid, NoController, NonlinearPid

STEEP = NonlinearPid(2.0, 3.0, 50.0, 0.5, 50.0, 0.3, 0.7, 2.0, 50.0)


def respond(controller, errors):
    memory, outputs = controller.init(np.float32(0)), []
    for error in errors:
        refined, memory = controller.refine(np.float32(error), memory)
        outputs.append(float(refined))
    return outputs


def test_linear_pid_against_worked_values():
    # The integral includes the current error, and both buffers start at 0.
    expected = [2 * 1 + 0.5 * 1 + 0.25 * 1, 2 * 3 + 0.5 * 4 + 0.25 * 2, 2 * -2 + 0.5 * 2 + 0.25 * -5]
    assert respond(LinearPid(2.0, 0.5, 0.25), [1, 3, -2]) == expected
    assert respond(NoController(), [1, 3, -2]) == [1, 3, -2]


def test_the_default_gains_are_the_middle_of_table_2():
    np.testing.assert_allclose(NonlinearPid(), np.mean(TABLE_II, axis=1))


@jax.jit
@jax.value_and_grad
def first_response(error):
    return STEEP.refine(error, STEEP.init(0 * error))[0]


@given(st.floats(10, 1e30), st.sampled_from([-1, 1]))
def test_large_errors_reach_the_limiting_gains_without_overflow(size, sign):
    refined, slope = first_response(np.float32(sign * size))
    limit = STEEP.kp1 + STEEP.kp2 + STEEP.kd1 + (STEEP.kd2 if sign < 0 else 0)
    assert refined == pytest.approx(limit * sign * size, rel=1e-5)
    assert slope == pytest.approx(limit, rel=1e-4)


def test_adrc_cancels_a_steady_disturbance_that_a_proportional_gain_cannot():
    def final_error(controller):
        error, memory = np.float32(0), controller.init(np.float32(0))
        for _ in range(80):
            refined, memory = controller.refine(error, memory)
            error = error - 0.5 * refined + 0.1
        return float(error)

    assert final_error(LinearPid(1.0, 0.0, 0.0)) == pytest.approx(0.2)
    assert abs(final_error(Adrc(kp=1.0, power=1.0, bandwidth=0.3, plant_gain=0.5))) < 1e-4


def controller_of(answer, gain=2.0):
    class Mine(NamedTuple):
        gain: float

        def init(self, zeros):
            return zeros, jnp.float32(1)

        def refine(self, error, memory):
            return answer(self.gain * error, memory)

    return Mine(gain)


def train(tiny, controller, **settings):
    solver = core.Npil(rank=2, controller=controller, **settings)
    return core.fit_fixed(
        solver, jax.random.key(0), solver.prepare(tiny.train, tiny.validation), iterations=2
    )


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (lambda e, memory: e, "must return a pair"),
        (lambda e, memory: (e, None), "form that init gives"),
        (lambda e, memory: (e, (e, e)), "form that init gives"),
        (lambda e, memory: (memory, e), "on its own"),
        (lambda e, memory: (e / jnp.sqrt(jnp.mean(e**2)), memory), "on its own"),
        (lambda e, memory: (e.mean(), memory), "on its own"),
        (lambda e, memory: (e - e.mean(axis=0), memory), "on its own"),
        (lambda e, memory: (e / jnp.maximum(jnp.linalg.norm(e) / 50, 1), memory), "on its own"),
        (lambda e, memory: (e + memory[0].mean(), (e, memory[1])), "on its own"),
    ],
)
@pytest.mark.parametrize("schedule", [core.Exact(), core.Batched()])
def test_a_controller_that_breaks_the_protocol_is_refused(tiny, answer, cause, schedule):
    with pytest.raises(InputError, match=f"Mine.refine .*{cause}"):
        train(tiny, controller_of(answer, core.Range(1.0, 3.0)), schedule=schedule)


def test_a_shared_statistic_loops_and_a_traced_constant_are_allowed(tiny):
    def error_after(weight):
        def answer(e, memory):
            halved = jax.lax.fori_loop(0, 2, lambda _, each: each / 2, e)
            return weight * halved / jnp.sqrt(memory[1]), (e, jnp.mean(e**2))

        return train(tiny, controller_of(answer, core.Range(1.0, 2.0)), all_devices=True).history.rmse[-1]

    np.testing.assert_allclose(jax.jit(error_after)(1.0), error_after(1.0), rtol=1e-4)


def test_a_controller_that_is_no_pytree_is_refused():
    class Plain:
        init, refine = LinearPid.init, LinearPid.refine

    for controller, cause in [
        (Plain(), "Plain is no pytree"),
        (LinearPid, r"LinearPid\(\)"),
        (LinearPid(kp=jnp.tanh), "LinearPid.kp is no number"),
        (core.Range(1.0, 2.0), "needs two methods"),
    ]:
        with pytest.raises(InputError, match=cause):
            core.Npil(controller=controller)
