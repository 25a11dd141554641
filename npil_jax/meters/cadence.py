"""How often a meter reports, judged from the steps between its stamps. All times are in nanoseconds."""

import re
from datetime import timedelta

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from npil_jax.errors import InputError

Cadence = str | timedelta | np.timedelta64
SECOND = 10**9
MINUTE, HOUR, DAY = 60 * SECOND, 3600 * SECOND, 86400 * SECOND
ONE_HOUR, ONE_DAY = pd.Timedelta(hours=1), pd.Timedelta(days=1)
# The cadences that loggers are set to.
_USUAL = np.array(
    [SECOND // 1000 * n for n in (1, 2, 5, 10, 20, 50, 100, 200, 250, 500)]
    + [SECOND * n for n in (1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 30)]
    + [MINUTE * n for n in (1, 2, 3, 5, 10, 15, 20, 30)]
    + [HOUR * n for n in (1, 2, 3, 4, 6, 12, 24)]
)
# A step this close to a multiple of the cadence, as a share of the cadence, is that multiple with jitter.
_JITTER = 0.2
# The share of the steps that must be multiples of the cadence.
_FITTING = 0.9
# The cadence itself must come this often, relative to its commonest multiple, even if most rows are lost.
_COMMON = 0.25
# A grid may have this many rows for each reading. A step of over `_OUTAGE` rows counts as only so long.
_SPARSEST, _OUTAGE = 100, 1000
# A pace is kept up if two blocks of so many steps in a row differ by no more than this factor.
_BLOCK, _STEADY = 6, 1.1


def parse_cadence(cadence: Cadence) -> int:
    """Return a cadence such as "15min" in nanoseconds."""
    step = pd.NaT
    if isinstance(cadence, pd.offsets.Tick | pd.offsets.Day):
        return cadence.nanos
    try:
        # pandas takes a bare number for nanoseconds, which nobody means.
        if isinstance(cadence, str) and (parts := re.fullmatch(r"\s*([\d.]*)\s*([a-zA-Z].*)", cadence)):
            unit = {"h": "h", "s": "s", "t": "min", "d": "D"}.get(parts[2].lower(), parts[2])
            step = pd.Timedelta(f"{parts[1] or 1}{unit}")
        elif isinstance(cadence, timedelta | np.timedelta64):
            step = pd.Timedelta(cadence)
        if step is not pd.NaT and step.value > 0:
            return step.value
    except (ValueError, OverflowError):
        pass
    raise InputError(
        f"The cadence {cadence!r} is not a positive length of time such as '1s', '15min' or '1h'."
    )


def describe_step(step: int) -> str:
    """Return a step as people write it, such as "15 min"."""
    for unit, name in ((DAY, "d"), (HOUR, "h"), (MINUTE, "min")):
        if step % unit == 0:
            return f"{step // unit} {name}"
    return f"{step // SECOND}{f'.{step % SECOND:09}'.rstrip('.0')} s"


def infer_step(steps: Int[np.ndarray, " step"]) -> int:
    """Return the cadence of a logger that may jitter, drop most of its rows or change its pace."""
    sizes, counts = np.unique(steps[:: max(1, len(steps) // 200_000)], return_counts=True)
    divisor = int(np.gcd.reduce(sizes))
    commonest = {int(size) for size in sizes[np.argsort(-counts)[:8]]}
    # Exact stamps first, and then stamps that jitter about a usual cadence.
    for step in sorted(commonest | {divisor}, reverse=True):
        if _is_lattice(sizes, counts, step, tolerance=0):
            return step
    for step in _USUAL[::-1]:
        if _is_lattice(sizes, counts, step, tolerance=_JITTER):
            return _tidy(np.median(steps[np.abs(steps - step) <= 0.25 * step]), within=0.05)
    median = np.median(steps)
    is_steady = np.mean(np.abs(steps - median) < 0.25 * median) >= 0.7
    # Readings at odd times, but all on whole minutes, keep their stamps if the grid is not too empty.
    if not is_steady and divisor >= MINUTE and median <= _SPARSEST // 2 * divisor:
        return divisor
    # No one pace: take the one that holds for most of the time, not for most of the rows.
    paces = np.sort(_paces(steps, 16))
    elapsed = np.cumsum(paces)
    return _tidy(paces[np.searchsorted(elapsed, elapsed[-1] / 2)], within=np.inf)


def longest_sustained_step(
    steps: Int[np.ndarray, " step"], *, below: float = np.inf, share: float = 0.01
) -> int:
    """Return the longest step kept up for a dozen readings in a row and `share` of the time, or 0."""
    if len(steps) < 2 * _BLOCK:
        return 0
    # A block in each column, since NumPy is slow to reduce short rows.
    blocks = np.ascontiguousarray(steps[: len(steps) // _BLOCK * _BLOCK].reshape(-1, _BLOCK).T)
    shortest, longest = blocks.min(axis=0), blocks.max(axis=0)
    steady = np.maximum(longest[1:], longest[:-1]) <= _STEADY * np.minimum(shortest[1:], shortest[:-1])
    paces = np.sort(blocks.mean(axis=0)[1:][steady])[::-1]
    paces = paces[paces < below]
    # Random dropouts line up now and then, but not for a hundredth of the record.
    lasting = paces[_BLOCK * np.cumsum(paces) >= share * steps.sum(dtype=float)]
    return _tidy(lasting[0], within=0.1) if len(lasting) else 0


def _is_lattice(
    sizes: Int[np.ndarray, " size"], counts: Int[np.ndarray, " size"], step: int, *, tolerance: float
) -> bool:
    """Whether nearly all steps are multiples of `step`, and `step` itself is among the common ones."""
    multiples = (sizes + step // 2) // step
    fits = (multiples > 0) & (np.abs(sizes - multiples * step) <= tolerance * step)
    if counts[fits].sum() < _FITTING * counts.sum():
        return False
    near = fits & (multiples <= _OUTAGE)
    tally = np.bincount(multiples[near], weights=counts[near], minlength=2)
    # A burst of fast readings in a long slow record does not set the cadence.
    filled = np.average(np.minimum(multiples, _OUTAGE), weights=counts) <= _SPARSEST
    return bool(filled and tally[1] > 0 and tally[1] >= _COMMON * tally.max())


def _paces(steps: Int[np.ndarray, " step"], block: int) -> Float[np.ndarray, " block"]:
    """Return the median step of each block of so many steps."""
    block = min(block, len(steps))
    return np.median(steps[: len(steps) // block * block].reshape(-1, block), axis=1)


def _tidy(step: float, *, within: float) -> int:
    """Return the nearest usual cadence if it is close enough, or else the step in whole units."""
    misfit = np.abs(np.log(_USUAL / step))
    if misfit.min() <= within and step < 1.5 * DAY:
        return int(_USUAL[misfit.argmin()])
    unit = next((unit for unit in (DAY, MINUTE, SECOND, SECOND // 1000) if step >= 1.5 * unit), 1)
    return round(step / unit) * unit
