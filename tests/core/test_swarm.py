import jax
import jax.numpy as jnp
import numpy as np
import pytest

from npil_jax.core import TABLE_II, Range, Swarm, SwarmState
from npil_jax.core import swarm as swarm_module
from npil_jax.core.npil import relay_fitness

KEY = jax.random.key(0)


def column(*values):
    return jnp.array(values)[:, None]


def test_a_step_against_worked_values(monkeypatch):
    draws = jnp.stack([jnp.full((4, 1), 0.25), jnp.full((4, 1), 0.1)])
    monkeypatch.setattr(swarm_module, "_uniform", lambda key, shape: draws)
    state = SwarmState(
        position=column(5.0, 6.0, 0.5, 9.5),
        velocity=column(1.0, -1.0, 2.0, 2.0),
        best_position=column(4.0, 7.0, 3.0, 10.0),
        best_cost=jnp.array([3.0, 2.0, 4.0, 5.0]),
    )
    after = Swarm(particles=4).tell(KEY, state, Range(0.0, 10.0), jnp.array([1.0, 2.5, jnp.nan, 6.0]))
    # Only the first improves, and it becomes the swarm's best. NaN counts as worse than anything.
    np.testing.assert_array_equal(after.best_position, column(5.0, 7.0, 3.0, 10.0))
    np.testing.assert_array_equal(after.best_cost, [1, 2, 4, 5])
    velocity = [
        0.729,
        -0.729 + 2 * 0.25 * (7 - 6) + 2 * 0.1 * (5 - 6),
        2.0,  # 3.608, clamped to a fifth of the range.
        1.458 + 2 * 0.25 * (10 - 9.5) + 2 * 0.1 * (5 - 9.5),
    ]
    np.testing.assert_allclose(after.velocity[:, 0], velocity, rtol=1e-5)
    np.testing.assert_allclose(after.position[:, 0], [5.729, 5.571, 2.5, 10.0], rtol=1e-5)


def test_the_swarm_finds_a_minimum_and_leaves_numbers_alone():
    swarm, space = Swarm(particles=8), {"x": Range(-5.0, 5.0), "fixed": 7.0, "y": Range(0.0, 1.0)}

    def play(state, key):
        points = swarm.ask(state, space)
        return swarm.tell(key, state, space, (points["x"] - 2) ** 2 + (points["y"] - 3) ** 2), points

    state, points = jax.lax.scan(play, swarm.init(KEY, space), jax.random.split(KEY, 80))
    np.testing.assert_allclose(state.best_position[state.best_cost.argmin()], [2, 1], atol=0.02)
    assert (points["fixed"] == 7).all()
    assert 0 <= points["y"].min() < points["y"].max() <= 1


def test_particles_start_all_over_table_2():
    position = np.asarray(Swarm(particles=500).init(KEY, TABLE_II).position)
    low = np.array([2, 0.001, 0.001, 0, 0.001, 0, 0.001, 0.001, 0.001])
    high = np.array([6, 0.5, 0.01, 0.001, 0.01, 0.001, 0.01, 0.5, 0.01])
    share = (position - low) / (high - low)
    np.testing.assert_allclose(share.min(0), 0.01, atol=0.01)
    np.testing.assert_allclose(share.max(0), 0.99, atol=0.01)


@pytest.mark.parametrize(
    ("after", "fitness"),
    [
        ([0.8, 0.9, 0.5], [0.4, -0.2, 0.8]),
        ([0.9, 1.4, 1.5], [0.2, -1.0, -0.2]),  # A bad round still favours the particle that helped.
        ([0.999, 1.0, 1.0], [10.0, -10.0, 0.0]),  # The denominator vanishes.
    ],
)
def test_equation_13_against_worked_values(after, fitness):
    np.testing.assert_allclose(relay_fitness(jnp.float32(1), jnp.array(after)), fitness, rtol=1e-3)
