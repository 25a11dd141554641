"""Methods that give no interval of their own: linear interpolation and NPIL."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from npil_jax.imputer.backend import nearest_true
from npil_jax.imputer.calibration import conformal_quantile
from npil_jax.imputer.depth import count_depths, depth_of, nearness
from npil_jax.meters.runs import Positions
from npil_jax.meters.tensor import TensorIndex, to_table, to_tensor
from npil_jax.recovery.filling.task import Bands, ByChannel, Estimator, Mask, Numbers, Task, interpolate
from npil_jax.recovery.self_test.holdout import Clock, hide

if TYPE_CHECKING:
    from npil_jax.core import Solver

# The shares of the readings that stop NPIL's fit, and that size the intervals.
VALIDATION_SHARE = 0.1
CALIBRATION_SHARE = 0.12


def linear(task: Task) -> Estimator:
    """Draw a straight line across each gap."""
    times = np.arange(task.values.shape[1])
    return with_intervals(
        task, lambda values: np.stack([interpolate(series, times) for series in values]), refit=True
    )


def npil(task: Task) -> Estimator:
    """Fit the paper's tensor model with this package's defaults."""
    from npil_jax import core  # No other method waits for JAX.

    seed = int(task.rng.integers(2**31))
    return with_intervals(
        task, lambda values: complete_tensor(values, task.calendar, core.Npil(), seed), refit=False
    )


def complete_tensor(values: ByChannel, calendar: TensorIndex, solver: "Solver", seed: int) -> ByChannel:
    """Scale each channel to [0, 1], fit the tensor model until it settles on validation, and read it back."""
    import jax

    from npil_jax import core

    low = np.nanmin(values, axis=1, keepdims=True)
    span = np.nanmax(values, axis=1, keepdims=True) - low
    tensor = to_tensor(((values - low) / np.where(span > 0, span, 1)).T, calendar)
    known = ~np.isnan(tensor)
    cells = np.flatnonzero(known)
    held = np.zeros_like(known)
    count = int(VALIDATION_SHARE * len(cells)) + 1
    held.flat[np.random.default_rng(seed).choice(cells, count, replace=False)] = True
    data = solver.prepare(core.observe(tensor, known & ~held), core.observe(tensor, held))
    params = core.fit(solver, jax.random.key(seed), data).params
    return low + span * to_table(np.asarray(core.reconstruct(params)), calendar).T


def with_intervals(task: Task, fill: Callable[[ByChannel], ByChannel], *, refit: bool) -> Estimator:
    """Size the intervals by the errors on further hidden readings at a like distance from the rest.

    Without `refit`, the fill that lacked those readings serves for the task's own too, to spare a slow fit.
    """
    day = task.calendar.slots
    depths = count_depths(day)
    clock = Clock.of(task.calendar, pd.Timedelta(days=1) / day)
    hidden, scored = hide(task.rng, np.isnan(task.values), clock, CALIBRATION_SHARE)
    seen = np.where(hidden, np.nan, task.values)
    first_fill, reaches = fill(seen), []
    for series, truth, filled, held in zip(seen, task.values, first_fill, scored, strict=True):
        times = np.flatnonzero(held)
        if len(times):
            errors, depth = np.abs(filled - truth)[times], _depth(series, times, day)
            reach = conformal_quantile(errors, nearness(depth, depths), task.coverage)
        else:
            reach = np.full(depths, np.nanmax(truth) - np.nanmin(truth))
        reaches.append(np.maximum.accumulate(reach))

    def estimate(given: ByChannel | None, wanted: Mask) -> Bands:
        values = task.values if given is None else given
        bands = np.tile(first_fill if given is None and not refit else fill(values), (3, 1, 1))
        for channel, reach in enumerate(reaches):
            times = np.flatnonzero(wanted[channel])
            width = np.interp(_depth(values[channel], times, day), np.arange(depths), reach)
            bands[1:, channel, times] += np.outer([-1, 1], width)
        return bands

    return estimate


def _depth(series: Numbers, times: Positions, day: int) -> Numbers:
    before, after = (edges[times] for edges in nearest_true(~np.isnan(series)))
    return depth_of(2 / (1 / (times - before) + 1 / (after - times)), day)
