"""A finished study as the paper's Tables III and IV and Fig. 3."""

from pathlib import Path

import numpy as np
import pandas as pd

from npil_jax.experiments.tables import Measure, lay_out, summarize, to_latex, to_markdown
from npil_jax.files import write_text
from npil_jax.report.curves import Panel, draw_curves

_TABLES = {
    "table3": ("Table III. Test error", {"test_rmse": Measure("RMSE", 4), "test_mae": Measure("MAE", 4)}),
    "table4": (
        "Table IV. Seconds, apart from compiling (which recover's first run includes)",
        {"seconds": Measure("seconds", 3)},
    ),
    "effort": (
        "Iterations until the stopping rule, and passes over the training entries",
        {"iterations": Measure("iterations", 0), "particle_epochs": Measure("particle-epochs", 0)},
    ),
}


def write_report(runs: pd.DataFrame, workdir: Path) -> str:
    """Write the tables and figures, and return the tables as Markdown."""
    settings, pages = runs.attrs["settings"], []
    source = settings["dataset"] + (" (stand-in data, not the paper's)" if settings["stand_in"] else "")
    basis = (
        f"{source}, {' x '.join(map(str, settings['shape']))}, scaling {settings['scaling']}; "
        f"mean ± standard deviation over {settings['seeds']} seed(s).{_divergences(runs)}"
    )
    for name, (title, measures) in _TABLES.items():
        summary = summarize(runs, measures)
        cells, caption = lay_out(summary, measures), f"{title}: {basis}"
        pages.append(to_markdown(cells, caption))
        write_text(workdir / f"{name}.md", pages[-1])
        write_text(workdir / f"{name}.tex", to_latex(cells, caption))
        write_text(workdir / f"{name}.csv", summary.to_csv(index=False, lineterminator="\n"))
    if "iterations" in runs:
        first = runs[(runs["seed"] == settings["seed"]) & runs["iterations"].notna()]
        title = f"Training curves on {source}, first seed"
        draw_curves(_panels(first, "iterations"), title, "iteration", workdir / "figure3.png")
        draw_curves(_panels(first, "particle_epochs"), title, "particle-epoch", workdir / "effort.png")
    return "\n" + "\n".join(pages)


def _divergences(runs: pd.DataFrame) -> str:
    counts = runs["method"][runs["diverged"].eq(True)].value_counts() if "diverged" in runs else {}
    return "".join(
        f" {method} diverged in {count} run(s), which count with their best earlier model."
        for method, count in counts.items()
    )


def _panels(runs: pd.DataFrame, axis: str) -> list[list[Panel]]:
    def curve(run: pd.Series, name: str) -> tuple[np.ndarray, np.ndarray]:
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
