"""`fit` with a clock that keeps compile time apart, and its outcome as plain numbers."""

import time
from typing import NamedTuple

import jax
import numpy as np
from ml_collections import ConfigDict
from tqdm import tqdm

from npil_jax.core import Fit, Npil, Score, Solver, fit, score
from npil_jax.experiments.protocol import Split
from npil_jax.experiments.versioned_json import JsonObject

# Under `jit`, a fit that diverges says so in its result, and a study goes on.
jitted_fit = jax.jit(fit, static_argnames="max_iterations")


class TimedFit(NamedTuple):
    """A fit and its cost. `seconds` covers laying out the entries, training and validating."""

    fit: Fit
    seconds: float
    compile_seconds: float


def fit_in_one_call(solver: Solver, seed: int, split: Split, stop: ConfigDict) -> TimedFit:
    """Compile the whole loop ahead of time, then run it."""
    key, start = jax.random.key(seed), time.perf_counter()
    example = solver.prepare(split.train, split.validation)
    program = jitted_fit.lower(solver, key, example, **stop).compile()
    del example  # The entries are laid out again on the clock, and need not be held twice.
    compiled = time.perf_counter()
    result = program(solver, key, solver.prepare(split.train, split.validation), tolerance=stop.tolerance)
    jax.block_until_ready(result)
    return TimedFit(result, time.perf_counter() - compiled, compiled - start)


def fit_with_progress(solver: Solver, seed: int, split: Split, stop: ConfigDict) -> TimedFit:
    """Run an iteration at a time under a progress bar."""
    start = time.perf_counter()
    data = solver.prepare(split.train, split.validation)
    prepared = time.perf_counter()
    callback_times: list[float] = []
    with tqdm(total=stop.max_iterations, desc="Training", leave=False, disable=None) as bar:

        def show_progress(iteration: int, validation: Score) -> None:
            callback_times.append(time.perf_counter())
            bar.set_postfix_str(f"validation RMSE {validation.rmse:.4f}", refresh=False)
            bar.update(iteration - bar.n)

        result = fit(solver, jax.random.key(seed), data, **stop, callback=show_progress)
    compile_seconds = callback_times[0] - prepared  # The first callback comes when compiling is over.
    return TimedFit(result, callback_times[-1] - start - compile_seconds, compile_seconds)


def fit_metrics(timed: TimedFit, solver: Solver, split: Split) -> JsonObject:
    """Score the best model on the test entries, and return everything as plain numbers."""
    result, iterations = timed.fit, int(timed.fit.iterations)
    test = score(result.params, split.test)
    gains = {"gains": _best_gains(solver, result)} if isinstance(solver, Npil) else {}
    return gains | {
        "test_rmse": float(test.rmse),
        "test_mae": float(test.mae),
        "iterations": iterations,
        "best_iteration": int(result.best_iteration),
        "particle_epochs": iterations * solver.epochs_per_step,
        "converged": bool(result.converged),
        "diverged": bool(result.diverged),
        "seconds": timed.seconds,
        "compile_seconds": timed.compile_seconds,
        **{
            f"validation_{name}": [finite_or_none(value) for value in np.asarray(curve)[: iterations + 1]]
            for name, curve in result.history._asdict().items()
        },
    }


def _best_gains(solver: Npil, result: Fit) -> JsonObject:
    """Return the controller's numbers by name, as they were at the best position of the swarm."""
    leaves = jax.tree.leaves_with_path(solver.best_rule(result.state).controller)
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): np.asarray(gain).tolist()
        for path, gain in leaves
    }


def environment() -> dict[str, str]:
    """Return what a run's seconds depend on."""
    return {"device": jax.local_devices()[0].device_kind, "jax_version": jax.__version__}


def finite_or_none(value: float) -> float | None:
    """Return None for NaN and infinity, which JSON lacks."""
    return float(value) if np.isfinite(value) else None
