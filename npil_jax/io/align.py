"""Bring sensors that each keep their own time onto one grid."""

from collections.abc import Mapping
from functools import partial
from statistics import median_high

import numpy as np
import pandas as pd

from npil_jax.io.options import Log, Options
from npil_jax.meters.cadence import DAY, describe_step, parse_cadence
from npil_jax.meters.grid import GridFacts, check_size, regularize
from npil_jax.meters.grid_step import ROWS_FOR_A_PACE
from npil_jax.meters.kinds import Kind
from npil_jax.meters.paces import Pace, find_paces, pace_warnings, slow_level_warning, slow_pace
from npil_jax.wording import flag

# A level that fills this share of its grid cannot hide a slower pace.
_NEARLY_FULL = 0.9


def align(
    frames: list[pd.DataFrame], options: Options, kinds: Mapping[str, Kind], log: Log, *, ends: bool
) -> tuple[pd.DataFrame, GridFacts]:
    """Put several sensors' readings side by side on one regular grid.

    Args:
        frames: Each sensor's readings, at its own times.
        options: Their cadence and duplicates count here. Without a cadence, one is chosen.
        kinds: Each channel's kind.
        log: Takes the remarks.
        ends: Whether the times close their intervals.

    Returns:
        The table, and the sum of what making each sensor's grid took.
    """
    own: dict[int, tuple[pd.DataFrame, GridFacts]] = {}
    to_grid = partial(regularize, kinds=kinds, ends=ends, duplicates=options.duplicates)
    paces: dict[int, list[Pace]] = {}
    if options.cadence is None:
        enough = min(ROWS_FOR_A_PACE, max(map(len, frames)))
        timed = [at for at, frame in enumerate(frames) if len(frame) >= enough]
        own = {at: to_grid(frames[at]) for at in timed}
        paces = {at: _energy_paces(grid, kinds) for at, (grid, _) in own.items()}
        interval = max((pace.longest for found in paces.values() for pace in found), default=0)
        step = _common_step([facts for _, facts in own.values()], interval, log)
    else:
        step = parse_cadence(options.cadence)
    own = {at: result for at, result in own.items() if result[1].cadence.value == step}
    results = [own.get(at) or to_grid(f, cadence=pd.Timedelta(step)) for at, f in enumerate(frames)]
    for at, (frame, (grid, part)) in enumerate(zip(frames, results, strict=True)):
        # `regularize` does not examine a table that is already regular, but blank rows may hide a slow pace.
        if not part.moved and len(frame) == len(grid) and not part.changes_of_pace:
            for line in pace_warnings(paces[at] if at in own else _energy_paces(grid, kinds), step):
                log.warn(line)
            slow, share = _slowest_level(grid, kinds, step) if options.cadence is None else (0, 0.0)
            if slow:
                log.warn(slow_level_warning(slow, share, step))
    return results[0] if len(results) == 1 else _joined(results, step, options, log)


def _joined(
    results: list[tuple[pd.DataFrame, GridFacts]], step: int, options: Options, log: Log
) -> tuple[pd.DataFrame, GridFacts]:
    """Return grids of one `step` as one table, and their facts as one."""
    grids, facts = zip(*results, strict=True)
    first, last = min(grid.index[0] for grid in grids), max(grid.index[-1] for grid in grids)
    check_size((last - first).value // step + 1, sum(grid.shape[1] for grid in grids), step)
    if step % DAY and len({grid.index[0].value % step for grid in grids}) > 1:
        midnight = first.normalize()
        grids = tuple(grid.shift(freq=-((grid.index[0] - midnight) % pd.Timedelta(step))) for grid in grids)
        log.note("The channels' times are out of step, so each reading is stamped with the start of its bin.")
    frame, _ = regularize(pd.concat(grids, axis=1, sort=True), cadence=pd.Timedelta(step), kinds={})
    counts = ("rows", "duplicates", "conflicts", "moved", "partial", "strays")
    return frame, GridFacts(
        pd.Timedelta(step),
        settled_by=options.duplicates,
        unsorted=any(part.unsorted for part in facts),
        first_partial=min((part.first_partial for part in facts if part.partial), default=""),
        first_stray=max(part.first_stray for part in facts),
        changes_of_pace=tuple(dict.fromkeys(line for part in facts for line in part.changes_of_pace)),
        **{name: sum(getattr(part, name) for part in facts) for name in counts},
    )


def _common_step(results: list[GridFacts], interval: int, log: Log) -> int:
    """Return the finest cadence if it keeps every stamp, or else the middle one; at least `interval`."""
    steps = [facts.cadence.value for facts in results]
    finest = min(steps)
    exact = not any(facts.moved or facts.cadence.value % finest for facts in results)
    step = finest if exact else median_high(steps)
    step = max(step, interval)  # Energy cannot go finer.
    if set(steps) != {step}:
        paces = ", ".join(map(describe_step, sorted({*steps, step})))
        log.warn(
            f"The channels report every {paces}; all are read at {describe_step(step)}. "
            f"See {flag('cadence')}."
        )
    return step


def _slowest_level(grid: pd.DataFrame, kinds: Mapping[str, Kind], step: int) -> tuple[int, float]:
    masks = (grid[name].notna().to_numpy() for name in grid if kinds[name] == "level")
    paces = (slow_pace(step * np.flatnonzero(mask), step) for mask in masks if mask.mean() < _NEARLY_FULL)
    return max(paces, default=(0, 0.0))


def _energy_paces(grid: pd.DataFrame, kinds: Mapping[str, Kind]) -> list[Pace]:
    columns = [grid[name].to_numpy() for name in grid if kinds[name] == "energy"]
    return find_paces(grid.index.as_unit("ns").asi8, columns) if columns else []
