"""Every method on every pattern and seed."""

from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from ml_collections import ConfigDict
from tqdm import tqdm

from npil_jax.core import Solver, fit_scaling, observe, reconstruct
from npil_jax.experiments.benchmark import protocol, published
from npil_jax.experiments.benchmark.protocol import Record, Trial, Values
from npil_jax.experiments.benchmark.report import WINDOW_LINE, write_report
from npil_jax.experiments.dataset import Dataset, as_table, provenance
from npil_jax.experiments.fillers import Filler, run_filler
from npil_jax.experiments.protocol import Split
from npil_jax.experiments.screen import say
from npil_jax.experiments.study.catalogue import StudyRow, select_rows
from npil_jax.experiments.study.fingerprint import fingerprint
from npil_jax.experiments.study.methods import grid_points, with_settings
from npil_jax.experiments.study.search import best_point, try_grid
from npil_jax.experiments.timed_fit import environment, jitted_fit
from npil_jax.experiments.versioned_json import JsonObject, write_json
from npil_jax.meters.tensor import calendar, to_table, to_tensor


def run_benchmark(config: ConfigDict, dataset: Dataset, workdir: Path) -> None:
    """Score the methods, print the tables, and write them with every run."""
    table, settings, rows = as_table(dataset.tensor, dataset), config.benchmark, select_rows(config)
    record = protocol.cut_record(table, settings.part)
    count = len(settings.patterns) * (1 + len(rows)) * settings.seeds
    pending = (run for pattern in settings.patterns for run in _runs(config, record, rows, pattern))
    runs = list(tqdm(pending, total=count, unit="run", disable=None))
    scored = record.table.index[record.parts[-1]]
    about = {
        **provenance(dataset),
        **environment(),
        "is_etth1": published.is_etth1(table),
        "part": settings.part,
        "scored_days": [day.date().isoformat() for day in scored[[0, -1]]],
        "seeds": settings.seeds,
        "config": fingerprint(config.to_dict()),
    }
    write_json(workdir / "benchmark.json", about | {"runs": runs})
    say(write_report(pd.DataFrame(runs), about, workdir))


def _runs(config: ConfigDict, record: Record, rows: list[StudyRow], pattern: str) -> Iterator[JsonObject]:
    """Run all methods on the same gaps. A tensor model's grid is searched on the first seed."""
    chosen: dict[str, dict] = {}
    for seed in range(config.seed, config.seed + config.benchmark.seeds):
        trial, labels = protocol.hide(record, pattern, seed), {"pattern": pattern, "seed": seed}
        line = protocol.line_within_windows(record, trial)
        yield {"method": WINDOW_LINE, **labels, **protocol.errors(record, trial, line)}
        for row in rows:
            details: JsonObject = {}
            if isinstance(row, Filler):
                filled = run_filler(row, trial.gappy, trial.scored)
            else:
                split = _as_entries(record, trial, config.data.scaling)
                if row.name not in chosen:
                    points = grid_points(row)
                    is_fixed = len(points) == 1
                    trials = [] if is_fixed else try_grid(row, split, seed, config.stop)
                    chosen[row.name] = points[0] if is_fixed else best_point(row, trials)
                solver = with_settings(row.solver, chosen[row.name])
                filled, details = _fit(solver, split, seed, config.stop, record.table.index)
                details["hyper_parameters"] = fingerprint(chosen[row.name])
            yield {"method": row.name, **labels, **protocol.errors(record, trial, filled), **details}


def _as_entries(record: Record, trial: Trial, scaling: str) -> Split:
    """Fold the trial into days, and scale it by the readings that are left."""
    places, truth = calendar(record.table.index), record.table.to_numpy()
    tables = [trial.gappy.to_numpy(), *(np.where(cells, truth, np.nan) for cells in trial[1:])]
    tensors = [to_tensor(table, places) for table in tables]
    fitted = fit_scaling(tensors[0], scaling)
    train, validation, test = (observe(fitted.apply(tensor), ~np.isnan(tensor)) for tensor in tensors)
    return Split(train, validation, test, fitted)


def _fit(
    solver: Solver, split: Split, seed: int, stop: ConfigDict, index: pd.DatetimeIndex
) -> tuple[Values, JsonObject]:
    result = jitted_fit(solver, jax.random.key(seed), solver.prepare(split.train, split.validation), **stop)
    filled = to_table(split.scaling.undo(reconstruct(result.params)), calendar(index))
    return filled, {"iterations": int(result.iterations), "diverged": bool(result.diverged)}
