"""Stage 1: what a channel usually does at this time of day, judged from the other days alone.

Because a day never informs its own estimate, later stages can practise on any reading without refitting.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import nnls

from npil_jax.meters.tensor import Calendar
from npil_jax.recovery.task import Table

MAX_SLOTS = 288
SMOOTHING_MINUTES = (6, 25, 90)

Days = Float[np.ndarray, "day slot"]
# From standardised readings, their calendar and its first weekday, to the usual value at each time.
DailyStage = Callable[[Table, Calendar, int], Table]


def usual_values(values: Table, calendar: Calendar, weekday: int) -> Table:
    """Blend averages over all days, like days and nearby days, by how well each predicts a day left out."""
    slots = min(calendar.slots, MAX_SLOTS)
    position = calendar.day * slots + (calendar.slot + 0.5) * (slots / calendar.slots)
    bins, kernels = position.astype(np.intp), _day_kernels(calendar.days, weekday)
    usual = np.empty(values.shape, np.float32)
    for channel, series in enumerate(values):
        known = ~np.isnan(series)
        sums, counts = (
            np.bincount(bins[known], weights, calendar.days * slots).reshape(-1, slots).astype(float)
            for weights in (series[known], None)
        )
        typical_count = counts[counts > 0].mean()
        blend = _blend(sums / typical_count, counts / typical_count, kernels)
        usual[channel] = np.interp(position, np.arange(blend.size) + 0.5, blend.ravel())
    return usual


def _day_kernels(days: int, weekday: int) -> Float[np.ndarray, "kernel day day"]:
    """Return how much each day says about each other day, under four ideas of likeness."""
    day = np.arange(days)
    apart = np.abs(day[:, None] - day)
    weekend = (day + weekday) % 7 >= 5
    season = np.exp(-apart / 30) * (apart > 0)
    nearby = np.exp(-apart / 4) * (apart > 0)
    return np.stack([season, season * (weekend[:, None] == weekend), season * (apart % 7 == 0), nearby])


def _blend(sums: Days, counts: Days, kernels: Float[np.ndarray, "kernel day day"]) -> Days:
    averages = []
    broader = np.zeros_like(sums)
    for minutes in sorted(SMOOTHING_MINUTES, reverse=True):
        width = minutes * sums.shape[1] / 1440
        smooth_sums, smooth_counts = (
            gaussian_filter1d(table.ravel(), width, mode="constant").reshape(table.shape)
            for table in (sums, counts)
        )
        # Where few days have readings, each average falls back on a broader one.
        broader = (kernels[0] @ smooth_sums + 0.05 * broader) / (kernels[0] @ smooth_counts + 0.05)
        averages += [
            broader,
            *(kernels[1:] @ smooth_sums + 0.3 * broader) / (kernels[1:] @ smooth_counts + 0.3),
        ]
    design = np.stack(averages, -1).reshape(sums.size, -1)
    gram = design.T @ (design * counts.reshape(-1, 1))
    # A few weeks cannot tell such similar averages apart, so the weights lean towards being equal.
    by_day = np.sum(sums**2 / np.maximum(counts, 1e-9), axis=1)
    penalty = 3.0 * sums.shape[1] * by_day.sum() / counts.sum() / 24 + 1e-9
    # They lean harder if a few days hold most of the variation: three uses of a dryer prove little.
    penalty += 2 * max(by_day.max() - 4 * by_day[counts.any(axis=1)].mean(), 0)
    root = np.linalg.cholesky(gram + penalty * np.eye(len(gram)))
    moments = design.T @ sums.ravel() + penalty / len(gram)
    weights = nnls(root.T, np.linalg.solve(root, moments), maxiter=1000)[0]
    return (design @ weights).reshape(sums.shape)
