"""The NPIL paper as pure JAX functions. `docs/paper.md` maps each equation to its function."""

from npil_jax.core.adrc import Adrc
from npil_jax.core.batched import Batched
from npil_jax.core.controllers import TABLE_II, Controller, LinearPid, NoController, NonlinearPid
from npil_jax.core.dense import Dense, DenseSolver, DenseState, contract
from npil_jax.core.entries import Entries, observe
from npil_jax.core.exact import Exact
from npil_jax.core.fit import Fit, fit, fit_fixed
from npil_jax.core.fuzzy import Fuzzy, FuzzyRule
from npil_jax.core.model import Params, Score, init_params, loss, predict, reconstruct, score
from npil_jax.core.npil import Npil, NpilState
from npil_jax.core.optax_solver import OptaxSolver
from npil_jax.core.pytree import pytree, static
from npil_jax.core.scaling import Scaling, fit_scaling
from npil_jax.core.schedule import Rule, Schedule, epoch
from npil_jax.core.solver import Data, Solver
from npil_jax.core.swarm import Range, Swarm, SwarmState
from npil_jax.core.tiled import Tiled

__all__ = [
    "TABLE_II",
    "Adrc",
    "Batched",
    "Controller",
    "Data",
    "Dense",
    "DenseSolver",
    "DenseState",
    "Entries",
    "Exact",
    "Fit",
    "Fuzzy",
    "FuzzyRule",
    "LinearPid",
    "NoController",
    "NonlinearPid",
    "Npil",
    "NpilState",
    "OptaxSolver",
    "Params",
    "Range",
    "Rule",
    "Scaling",
    "Schedule",
    "Score",
    "Solver",
    "Swarm",
    "SwarmState",
    "Tiled",
    "contract",
    "epoch",
    "fit",
    "fit_fixed",
    "fit_scaling",
    "init_params",
    "loss",
    "observe",
    "predict",
    "pytree",
    "reconstruct",
    "score",
    "static",
]
