"""`recover` with its stages left out or swapped, to show what each adds."""

from collections.abc import Callable
from functools import partial
from unittest import mock

import jax
import numpy as np
import pandas as pd
from npil_jax.recovery.daily import DailyStage, usual_values

from npil_jax import core, recover
from npil_jax.meters.tensor import Calendar, calendar
from npil_jax.recovery import api
from npil_jax.recovery.learned import Learned
from npil_jax.recovery.task import Table

SLOTS = 48
FOLDS = 4
BLOCKS_A_DAY = 8

# Plain SGD steps as far as the PID's proportional term alone would.
_npil = partial(core.Npil, schedule=core.Exact())
SOLVERS = {
    "SGD": _npil(controller=core.NoController(), learning_rate=0.008, regularization=0.0025),
    "PID": _npil(controller=core.NonlinearPid()),
    "PID and swarm": _npil(),
}


def tensor_stage(solver: core.Solver, folds: int) -> DailyStage:
    """Return the paper's model as a first stage, given the help that it needs on meter data.

    It is fitted on half-hour means, which makes it smooth in time, and a day without readings takes the
    mean of the others. Later stages need estimates that have not seen their own reading: with several
    `folds`, each three-hour block comes from a fit that left it out.
    """

    def stage(values: Table, places: Calendar, weekday: int) -> Table:
        slots = min(SLOTS, places.slots)
        position = places.day * slots + (places.slot + 0.5) * slots / places.slots
        means = (
            pd.DataFrame(values.T).groupby(position.astype(int)).mean().reindex(range(places.days * slots))
        )
        low, span = means.min().to_numpy(), (means.max() - means.min()).to_numpy()
        tensor = ((means - low) / span).to_numpy().reshape(places.days, slots, -1).transpose(1, 2, 0)
        slot, _, day = np.indices(tensor.shape)
        fold, estimate = (slot * BLOCKS_A_DAY // slots + day) % folds, np.empty_like(tensor)
        for each in range(folds):
            usable = ~np.isnan(tensor) & ((fold != each) | (folds == 1))
            np.copyto(estimate, _complete(solver, tensor, usable), where=fold == each)
        series = low + span * estimate.transpose(2, 0, 1).reshape(means.shape)
        return np.array([np.interp(position, means.index + 0.5, column) for column in series.T], np.float32)

    return stage


def _complete(solver: core.Solver, tensor: np.ndarray, usable: np.ndarray) -> np.ndarray:
    cells = np.random.default_rng(0).permutation(np.flatnonzero(usable))
    # Round counts, so that few shapes are compiled.
    unit = min(tensor.size // 16, len(cells) // 4)
    train, validation = np.zeros((2, *tensor.shape), bool)
    validation.flat[cells[:unit]] = train.flat[cells[unit : len(cells) // unit * unit]] = True
    data = solver.prepare(core.observe(tensor, train), core.observe(tensor, validation))
    fitted = core.fit(solver, jax.random.key(0), data, max_iterations=200, tolerance=1e-6)
    estimate, seen = np.array(core.reconstruct(fitted.params)), train.any(axis=(0, 1))
    estimate[..., ~seen] = estimate[..., seen].mean(axis=-1, keepdims=True)
    return estimate


def _alone(stage: DailyStage, table: pd.DataFrame) -> pd.DataFrame:
    usual = stage(table.to_numpy().T, calendar(table.index), table.index[0].weekday())
    return pd.DataFrame(usual.T, table.index, table.columns)


def _recovered(method: Learned, table: pd.DataFrame) -> pd.DataFrame:
    with mock.patch.dict(api.METHODS, auto=method):
        return recover(table).frame


ABLATION: dict[str, Callable[[pd.DataFrame], pd.DataFrame]] = {
    **{f"tensor alone, by {name}": partial(_alone, tensor_stage(each, 1)) for name, each in SOLVERS.items()},
    **{
        f"tensor by {name} + local correction": partial(_recovered, Learned(daily=tensor_stage(each, FOLDS)))
        for name, each in SOLVERS.items()
    },
    "usual day alone": partial(_alone, usual_values),
    "usual day + regression on the gap's edges": partial(
        _recovered, Learned(use_partners=False, use_network=False)
    ),
    "usual day + regression on edges and partners": partial(_recovered, Learned(use_network=False)),
    "usual day + both + network (the default)": partial(_recovered, Learned()),
}
