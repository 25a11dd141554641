"""Choose a method's hyper-parameters by validation RMSE."""

from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from npil_jax.errors import DivergenceError
from npil_jax.experiments.protocol import Split
from npil_jax.experiments.study.fingerprint import fingerprint
from npil_jax.experiments.study.methods import Method, grid_points, with_settings
from npil_jax.experiments.timed_fit import finite_or_none, jitted_fit
from npil_jax.experiments.versioned_json import JsonObject


def try_grid(method: Method, split: Split, seed: int, stop: ConfigDict) -> list[JsonObject]:
    """Train at each grid point, and list its best validation RMSE, or None if it diverged."""
    trials = []
    for point in grid_points(method):
        solver = with_settings(method.solver, point)
        data = solver.prepare(split.train, split.validation)
        result = jitted_fit(solver, jax.random.key(seed), data, **stop)
        rmse = np.nan if result.diverged else np.asarray(result.history.rmse)[result.best_iteration]
        trials.append({"hyper_parameters": fingerprint(point), "validation_rmse": finite_or_none(rmse)})
    return trials


def best_point(method: Method, trials: list[JsonObject]) -> dict[str, Any]:
    """Return the grid point whose trial has the lowest validation RMSE."""
    errors = np.array([trial["validation_rmse"] for trial in trials], float)
    if np.isnan(errors).all():
        raise DivergenceError(f"{method.name} diverged at every point of its grid: lower its rates.")
    return grid_points(method)[np.nanargmin(errors)]
