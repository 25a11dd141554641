"""A finished study as the paper's Tables III and IV and Fig. 3, and as paired differences."""

from pathlib import Path

import numpy as np
import pandas as pd

from npil_jax.experiments.study.paper_tables import M6
from npil_jax.experiments.study.statistics import CONFIDENCE, paired_differences, summarize, yardsticks
from npil_jax.experiments.study.tables import (
    Measure,
    divergence_notes,
    lay_out_differences,
    lay_out_means,
    write_tables,
)
from npil_jax.experiments.versioned_json import JsonObject
from npil_jax.report.curves import Curve, Panel, draw_curves

_ERRORS = {"test_rmse": Measure("RMSE", 4), "test_mae": Measure("MAE", 4)}
_TABLES_OF_MEANS = {
    "table3": ("Table III. Test error", _ERRORS),
    "table4": (
        "Table IV. Seconds, apart from compiling (which recover's first run includes)",
        {"seconds": Measure("seconds", 3)},
    ),
    "effort": (
        "Iterations until the stopping rule, and passes over the training entries",
        {"iterations": Measure("iterations", 1), "particle_epochs": Measure("particle-epochs", 0)},
    ),
}


def write_report(runs: pd.DataFrame, workdir: Path) -> str:
    """Write the tables and figures, and return the tables as Markdown."""
    pages = _write_means(runs, workdir)
    if runs["method"].nunique() > 1:
        pages.append(_write_differences(runs, workdir))
    if "iterations" in runs:
        _draw_figures(runs, workdir)
    return "\n" + "\n".join(pages)


def _write_means(runs: pd.DataFrame, workdir: Path) -> list[str]:
    pages = []
    for name, (title, measures) in _TABLES_OF_MEANS.items():
        summary, caption = summarize(runs, measures), _caption(runs, title, "mean ± standard deviation")
        pages.append(write_tables(workdir / name, summary, {caption: lay_out_means(summary, measures)}))
    return pages


def _write_differences(runs: pd.DataFrame, workdir: Path) -> str:
    """Show the differences from the yardsticks. The CSV holds every pair."""
    differences, tables = paired_differences(runs, _ERRORS), {}
    for against in yardsticks(runs["method"].unique()):
        title = f"Test error minus that of {against} (a row above 0 is worse)"
        caption = _caption(runs, title, f"mean paired difference [{CONFIDENCE:.0%} interval]")
        tables[caption] = lay_out_differences(differences[differences["against"] == against], _ERRORS)
    return write_tables(workdir / "differences", differences, tables)


def _caption(runs: pd.DataFrame, title: str, statistic: str) -> str:
    settings = runs.attrs["settings"]
    shape = " x ".join(map(str, settings["shape"]))
    sentences = [
        f"{title}: {_data_name(settings)}, {shape}, scaling {settings['scaling']}; "
        f"{statistic} over {settings['seeds']} seed(s)."
    ]
    if M6 in settings["methods"]:
        form, schedule = settings["swarm"]["form"], settings["model"]["schedule"]
        sentences.append(f"M6 is the {form} swarm on the {schedule} schedule.")
    return " ".join(sentences + divergence_notes(runs))


def _data_name(settings: JsonObject) -> str:
    return settings["dataset"] + (" (stand-in data, not the paper's)" if settings["stand_in"] else "")


def _draw_figures(runs: pd.DataFrame, workdir: Path) -> None:
    settings = runs.attrs["settings"]
    first = runs[(runs["seed"] == settings["seed"]) & runs["iterations"].notna()]
    title = f"Training curves on {_data_name(settings)}, first seed"
    draw_curves(_panels(first, "iterations"), title, "iteration", workdir / "figure3.png")
    draw_curves(_panels(first, "particle_epochs"), title, "particle-epoch", workdir / "effort.png")


def _panels(runs: pd.DataFrame, axis: str) -> list[list[Panel]]:
    def curve(run: pd.Series, name: str) -> Curve:
        values = np.array(run[f"validation_{name}"], float)
        return np.linspace(0, run[axis], len(values)), values

    return [
        [
            Panel(
                label=f"validation {name.upper()} at {100 * density:g}%",
                curves={run["method"]: curve(run, name) for _, run in group.iterrows()},
                levels={},
            )
            for density, group in runs.groupby("density", sort=False)
        ]
        for name in ("rmse", "mae")
    ]
