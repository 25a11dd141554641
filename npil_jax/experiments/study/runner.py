"""Every method at every density and seed: search on the first seed, then run. Finished work is kept."""

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict
from tqdm import tqdm

from npil_jax.experiments.dataset import Dataset, provenance
from npil_jax.experiments.fillers import Filler, score_filler
from npil_jax.experiments.protocol import Split, split_tensor
from npil_jax.experiments.screen import say
from npil_jax.experiments.study import storage
from npil_jax.experiments.study.catalogue import StudyRow, select_rows
from npil_jax.experiments.study.fingerprint import fingerprint
from npil_jax.experiments.study.methods import Method, grid_points, with_settings
from npil_jax.experiments.study.report import write_report
from npil_jax.experiments.study.search import best_point, try_grid
from npil_jax.experiments.timed_fit import environment, fit_in_one_call, fit_metrics
from npil_jax.experiments.versioned_json import JsonObject, read_json, write_json
from npil_jax.runtime import Share


def run_study(config: ConfigDict, dataset: Dataset, workdir: Path, share: Share) -> None:
    """Do this process's share of the unfinished runs. Whoever finds all runs done writes the tables."""
    study, rows = _Study(config, dataset, workdir), select_rows(config)
    study.split(max(config.study.densities), config.seed)  # Refuses a density that the data cannot give.
    storage.start_or_resume(workdir, fingerprint(study.settings(rows)))
    # A search and its seeds stay in one process, so that none waits for another.
    groups = [(row, density) for row in rows for density in config.study.densities]
    mine = share.mine(groups)
    with tqdm(total=len(mine) * len(study.seeds), unit="run", disable=None) as bar:
        for row, density in mine:
            bar.set_description(f"{row.name} at {density:g}")
            for seed in study.seeds:
                path = storage.run_path(workdir, row.name, density, seed)
                if not path.exists():
                    write_json(path, study.run(row, density, seed))
                bar.update()
    runs = storage.load_study(workdir)
    left = len(groups) * len(study.seeds) - len(runs)
    if left:
        say(f"This process is done. Others have {left} runs left, and the last to finish writes the tables.")
    else:
        say(write_report(runs, workdir))


@dataclass(frozen=True)
class _Study:
    config: ConfigDict
    dataset: Dataset
    workdir: Path

    @property
    def seeds(self) -> range:
        return range(self.config.seed, self.config.seed + self.config.study.seeds)

    def settings(self, rows: list[StudyRow]) -> JsonObject:
        """Return everything that the results depend on. The readings count, but not their folder."""
        config, dataset = self.config, self.dataset
        readings = np.nan_to_num(dataset.tensor, nan=np.inf)  # NaN has many bit patterns.
        return {
            **provenance(dataset),
            "readings_sha256": hashlib.sha256(readings.tobytes()).hexdigest(),
            "scaling": config.data.scaling,
            "densities": config.study.densities,
            "seed": config.seed,
            "seeds": config.study.seeds,
            **{section: config[section].to_dict() for section in ("stop", "model", "gains", "swarm")},
            "methods": [row.name for row in rows],
            "definitions": {row.name: row for row in rows},
        }

    def split(self, density: float, seed: int) -> Split:
        return split_tensor(self.dataset.tensor, density=density, seed=seed, scaling=self.config.data.scaling)

    def run(self, row: StudyRow, density: float, seed: int) -> JsonObject:
        """Score a row on one split. A method first searches its grid, unless that is already stored."""
        labels = {"method": row.name, "density": density, "seed": seed, **environment()}
        split = self.split(density, seed)
        if isinstance(row, Filler):
            return labels | score_filler(row, split, self.dataset)
        chosen = self.search(row, density)
        solver = with_settings(row.solver, chosen)
        timed = fit_in_one_call(solver, seed, split, self.config.stop)
        return labels | {"hyper_parameters": fingerprint(chosen)} | fit_metrics(timed, solver, split)

    def search(self, method: Method, density: float) -> dict[str, Any]:
        """Return the grid point with the lowest RMSE on the first seed's validation entries."""
        points, path = grid_points(method), storage.search_path(self.workdir, method.name, density)
        if len(points) == 1:
            return points[0]
        if not path.exists():
            trials = try_grid(
                method, self.split(density, self.config.seed), self.config.seed, self.config.stop
            )
            write_json(path, {"method": method.name, "density": density, "trials": trials})
        return best_point(method, read_json(path)["trials"])
