import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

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
