"""A method of your own beside NPIL. Copy this file, and change the solver and its grid.

python launch.py --config=configs/own_method.py
"""

import jax.numpy as jnp
from ml_collections import ConfigDict

from npil_jax.core import Dense, DenseSolver, DenseState, pytree, reconstruct
from npil_jax.experiments import Method, default_config


@pytree
class SmoothProfile(DenseSolver):
    """Learn the biases alone, and blend each slot's with its neighbours'."""

    step_size: float = 0.3
    blend: float = 0.5

    def update(self, state: DenseState, train: Dense) -> DenseState:
        params = state.params._replace(a=jnp.zeros_like(state.params.a))
        errors = train.known(train.values - reconstruct(params))
        by_slot, by_channel, by_day = (jnp.maximum(count, 1) for count in train.counts)
        u = params.u + self.step_size * errors.sum((1, 2)) / by_slot
        f = params.f + self.step_size * errors.sum((0, 2)) / by_channel
        d = params.d + self.step_size * errors.sum((0, 1)) / by_day
        u += self.blend * ((jnp.roll(u, 1) + u + jnp.roll(u, -1)) / 3 - u)
        return DenseState(params._replace(u=u, f=f, d=d))


def get_config() -> ConfigDict:
    config = default_config()
    config.task = "study"
    mine = Method("smooth profile", SmoothProfile(), grid={"step_size": (0.03, 0.3), "blend": (0.3, 1.0)})
    config.study.methods = (mine, "m6")
    config.study.densities = (0.15,)
    config.study.seeds = 3
    return config
