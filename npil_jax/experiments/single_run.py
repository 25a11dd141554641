"""One fit of NPIL under the paper's protocol, with its files and its summary."""

from pathlib import Path

import numpy as np
from ml_collections import ConfigDict

from npil_jax.experiments import saved_model
from npil_jax.experiments.config import build_npil
from npil_jax.experiments.dataset import Dataset, provenance
from npil_jax.experiments.fillers import FILLERS, score_filler
from npil_jax.experiments.protocol import split_tensor
from npil_jax.experiments.timed_fit import environment, fit_with_progress, measure
from npil_jax.experiments.versioned_json import Record, write_record
from npil_jax.report.curves import Panel, draw_curves

_PEERS = {key: FILLERS[key].name for key in ("linear", "channel_mean")}


def run_once(config: ConfigDict, dataset: Dataset, workdir: Path) -> None:
    """Train, print the test errors beside two simple fillers', and fill the workdir."""
    solver = build_npil(config)
    split = split_tensor(
        dataset.tensor, density=config.data.density, seed=config.seed, scaling=config.data.scaling
    )
    counts = {name: len(getattr(split, name).values) for name in ("train", "validation", "test")}
    swarm = f"{solver.form} swarm of {solver.swarm.particles}" if solver.epochs_per_step > 1 else "no swarm"
    print(
        f"NPIL: rank {solver.rank}, {config.model.schedule} schedule, {swarm}. "
        f"Density {config.data.density:g}: {', '.join(f'{n:,} {name}' for name, n in counts.items())}.",
        flush=True,
    )
    timed = fit_with_progress(solver, config.seed, split, config.stop)
    metrics = {
        **provenance(dataset),
        "channels": dataset.channels,
        "density": config.data.density,
        "entries": counts,
        **environment(),
    }
    for name in _PEERS:
        errors = score_filler(FILLERS[name], split, dataset)
        metrics[f"{name}_rmse"], metrics[f"{name}_mae"] = errors["test_rmse"], errors["test_mae"]
    metrics |= measure(timed, solver, split)

    about = (dataset.channels, dataset.first_day, dataset.cadence, dataset.name, dataset.stand_in)
    model = saved_model.SavedModel(timed.fit.params, split.scaling, *about)
    saved_model.save_model(model, workdir / saved_model.FILE_NAME)
    resolved = config.to_dict()
    resolved["data"]["first_day"] = metrics["first_day"]
    del resolved["study"]
    write_record(workdir / "config.json", resolved)
    _draw(
        metrics, f"NPIL on {dataset.title}, density {config.data.density:g}", workdir / "training_curve.png"
    )
    write_record(workdir / "metrics.json", metrics)
    print(_summary(metrics, config.data.scaling))


def _draw(metrics: Record, title: str, path: Path) -> None:
    steps = np.arange(metrics["iterations"] + 1)
    panels = [
        Panel(
            label=f"validation {name.upper()}",
            curves={"NPIL": (steps, np.array(metrics[f"validation_{name}"]))},
            levels={f"{label} (test)": metrics[f"{peer}_{name}"] for peer, label in _PEERS.items()},
        )
        for name in ("rmse", "mae")
    ]
    draw_curves([panels], title, "iteration", path)


def _summary(metrics: Record, scaling: str) -> str:
    lines = ["", f"{f'Test error (scaling: {scaling})':<32}{'RMSE':>10}{'MAE':>10}"]
    for key, label in {"test": "NPIL", **_PEERS}.items():
        lines.append(f"  {label:<30}{metrics[f'{key}_rmse']:>10.4f}{metrics[f'{key}_mae']:>10.4f}")
    ending = "converged" if metrics["converged"] else "stopped at the limit"
    lines += [
        "",
        f"{metrics['iterations']} iterations ({ending}, best at {metrics['best_iteration']}) in "
        f"{metrics['seconds']:.2f} seconds, plus {metrics['compile_seconds']:.2f} to compile.",
    ]
    return "\n".join(lines)
