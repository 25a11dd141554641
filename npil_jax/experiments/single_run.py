"""One fit of NPIL under the paper's protocol, with its files and its summary."""

from pathlib import Path

import numpy as np
from ml_collections import ConfigDict
from tabulate import tabulate

from npil_jax.core import Npil
from npil_jax.experiments.config import build_npil
from npil_jax.experiments.dataset import Dataset, provenance
from npil_jax.experiments.fillers import FILLERS, score_filler
from npil_jax.experiments.protocol import Split, split_tensor
from npil_jax.experiments.saved_model import MODEL_FILE, SavedModel, save_model
from npil_jax.experiments.screen import say
from npil_jax.experiments.timed_fit import environment, fit_metrics, fit_with_progress
from npil_jax.experiments.versioned_json import JsonObject, write_json
from npil_jax.report.curves import Panel, draw_curves

_SIMPLE_FILLERS = {key: FILLERS[key].name for key in ("linear", "channel_mean")}


def run_once(config: ConfigDict, dataset: Dataset, workdir: Path) -> None:
    """Train, print the test errors beside two simple fillers', and fill the workdir."""
    solver, density = build_npil(config), config.data.density
    split = split_tensor(dataset.tensor, density=density, seed=config.seed, scaling=config.data.scaling)
    counts = {name: len(getattr(split, name).values) for name in ("train", "validation", "test")}
    say(_introduction(solver, config, counts))
    timed = fit_with_progress(solver, config.seed, split, config.stop)

    metrics = provenance(dataset) | {"channels": dataset.channels, "density": density, "entries": counts}
    metrics |= environment() | _errors_of_simple_fillers(split, dataset) | fit_metrics(timed, solver, split)
    model = SavedModel(
        params=timed.fit.params,
        scaling=split.scaling,
        channels=dataset.channels,
        first_day=dataset.first_day,
        cadence=dataset.cadence,
        dataset=dataset.name,
        stand_in=dataset.stand_in,
    )
    save_model(model, workdir / MODEL_FILE)
    settings = config.to_dict()
    settings["data"]["first_day"] = metrics["first_day"]  # The config may have left it to the loader.
    del settings["study"]
    write_json(workdir / "config.json", settings)
    _draw(metrics, f"NPIL on {dataset.title}, density {density:g}", workdir / "training_curve.png")
    write_json(workdir / "metrics.json", metrics)
    say(_summary(metrics, config.data.scaling))


def _introduction(solver: Npil, config: ConfigDict, counts: dict[str, int]) -> str:
    swarm = f"{solver.form} swarm of {solver.swarm.particles}" if solver.epochs_per_step > 1 else "no swarm"
    entries = ", ".join(f"{count:,} {name}" for name, count in counts.items())
    return (
        f"NPIL: rank {solver.rank}, {config.model.schedule} schedule, {swarm}. "
        f"Density {config.data.density:g}: {entries}."
    )


def _errors_of_simple_fillers(split: Split, dataset: Dataset) -> JsonObject:
    errors: JsonObject = {}
    for key in _SIMPLE_FILLERS:
        scores = score_filler(FILLERS[key], split, dataset)
        errors |= {f"{key}_rmse": scores["test_rmse"], f"{key}_mae": scores["test_mae"]}
    return errors


def _draw(metrics: JsonObject, title: str, path: Path) -> None:
    steps = np.arange(metrics["iterations"] + 1)
    panels = [
        Panel(
            label=f"validation {name.upper()}",
            curves={"NPIL": (steps, np.array(metrics[f"validation_{name}"]))},
            levels={f"{label} (test)": metrics[f"{key}_{name}"] for key, label in _SIMPLE_FILLERS.items()},
        )
        for name in ("rmse", "mae")
    ]
    draw_curves([panels], title, "iteration", path)


def _summary(metrics: JsonObject, scaling: str) -> str:
    labels = {"test": "NPIL", **_SIMPLE_FILLERS}
    rows = [(label, metrics[f"{key}_rmse"], metrics[f"{key}_mae"]) for key, label in labels.items()]
    table = tabulate(rows, (f"Test error (scaling: {scaling})", "RMSE", "MAE"), "plain", floatfmt=".4f")
    ending = "converged" if metrics["converged"] else "stopped at the limit"
    return (
        f"\n{table}\n\n{metrics['iterations']} iterations ({ending}, best at {metrics['best_iteration']}) in "
        f"{metrics['seconds']:.2f} seconds, plus {metrics['compile_seconds']:.2f} to compile."
    )
