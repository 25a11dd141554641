"""Means and standard deviations over seeds, as Markdown, LaTeX and CSV."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from npil_jax.experiments.published import published


class Measure(NamedTuple):
    """How a column of the runs is shown."""

    heading: str
    decimals: int


Cells = list[list[str]]

_LATEX_ESCAPES = str.maketrans(
    {character: rf"\{character}" for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "±": r"$\pm$"}
)


def summarize(runs: pd.DataFrame, measures: Mapping[str, Measure]) -> pd.DataFrame:
    """Return one row for each method and density, with the paper's figures where it has any."""
    settings, rows = runs.attrs["settings"], []
    for (method, density), group in runs.groupby(["method", "density"], sort=False):
        row = {key: settings[key] for key in ("dataset", "stand_in")}
        row |= {"method": method, "density": density, "seeds": len(group)}
        for name, values in group.reindex(columns=list(measures)).astype(float).items():
            row[f"{name}_mean"], row[f"{name}_std"] = values.mean(), values.std()
            if figures := published(settings["dataset"], density, method, name):
                row[f"paper_{name}_mean"], row[f"paper_{name}_std"] = figures
        rows.append(row)
    return pd.DataFrame(rows)


def lay_out(summary: pd.DataFrame, measures: Mapping[str, Measure]) -> Cells:
    """Return a heading row, then a row for each method, with the paper's row under it."""
    columns = [(density, name) for density in summary["density"].unique() for name in measures]
    cells = [["method", *(f"{measures[name].heading} at {100 * density:g}%" for density, name in columns)]]
    for method, group in summary.groupby("method", sort=False):
        by_density = group.set_index("density")
        for prefix, label in (("", method), ("paper_", f"{method}, in the paper")):
            row = [
                _figure(by_density.loc[density], prefix + name, measures[name].decimals)
                for density, name in columns
            ]
            if not prefix or set(row) != {"-"}:
                cells.append([label, *row])
    return cells


def _figure(row: pd.Series, name: str, decimals: int) -> str:
    mean, deviation = row.get(f"{name}_mean", np.nan), row.get(f"{name}_std", np.nan)
    if np.isnan(mean):
        return "-"
    return f"{mean:.{decimals}f}" + ("" if np.isnan(deviation) else f" ± {deviation:.{decimals}f}")


def to_markdown(cells: Cells, caption: str) -> str:
    """Pad the columns, so that the table also reads well in a terminal."""
    cells = [[cell.replace("|", r"\|") for cell in row] for row in cells]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    rows = [cells[0], ["-" * width for width in widths], *cells[1:]]
    lines = [f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows]
    return "\n".join([caption, "", *lines, ""])


def to_latex(cells: Cells, caption: str) -> str:
    """Write a `table` that needs no package."""
    head, *body = (" & ".join(cell.translate(_LATEX_ESCAPES) for cell in row) + r" \\" for row in cells)
    lines = [
        r"\begin{table*}",
        r"\centering\footnotesize",
        rf"\caption{{{caption.translate(_LATEX_ESCAPES)}}}",
        rf"\begin{{tabular}}{{l{'r' * (len(cells[0]) - 1)}}}",
        *(r"\hline", head, r"\hline", *body, r"\hline"),
        r"\end{tabular}",
        r"\end{table*}",
    ]
    return "\n".join(lines) + "\n"
