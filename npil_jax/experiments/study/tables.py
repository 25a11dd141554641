"""A study's statistics laid out as tables, in Markdown and LaTeX."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from tabulate import LATEX_ESCAPE_RULES, tabulate

from npil_jax.files import write_text

_BLANK = "-"


class Measure(NamedTuple):
    """How a column of the runs is shown."""

    heading: str
    decimals: int


def lay_out_means(summary: pd.DataFrame, measures: Mapping[str, Measure]) -> pd.DataFrame:
    """Return a row of text for each method, with the paper's row under it."""
    rows = []
    for method, group in summary.groupby("method", sort=False):
        rows.append({"method": method} | _by_density(group, measures, mean_and_deviation))
        in_paper = {f"paper_{name}": measure for name, measure in measures.items()}
        figures = _by_density(group, in_paper, mean_and_deviation)
        if set(figures.values()) != {_BLANK}:
            rows.append({"method": f"{method}, in the paper"} | figures)
    return pd.DataFrame(rows)


def lay_out_differences(differences: pd.DataFrame, measures: Mapping[str, Measure]) -> pd.DataFrame:
    """Return a row of text for each method, from its differences against one other."""
    return pd.DataFrame(
        {"method": method} | _by_density(group, measures, _mean_and_interval)
        for method, group in differences.groupby("method", sort=False)
    )


def divergence_notes(runs: pd.DataFrame) -> list[str]:
    """Return a sentence of a caption for each method that diverged."""
    if "diverged" not in runs:
        return []
    diverged = runs[runs["diverged"].eq(True)]  # A filler's row holds NaN.
    return [
        f"{method} diverged in {count} run(s), which count with their best earlier model."
        for method, count in diverged["method"].value_counts().items()
    ]


def write_tables(stem: Path, numbers: pd.DataFrame, by_caption: dict[str, pd.DataFrame]) -> str:
    """Write the tables as Markdown and LaTeX, and their numbers as CSV. Return the Markdown."""
    markdown = "\n".join(to_markdown(table, caption) for caption, table in by_caption.items())
    latex = "\n".join(to_latex(table, caption) for caption, table in by_caption.items())
    write_text(stem.with_suffix(".md"), markdown)
    write_text(stem.with_suffix(".tex"), latex)
    write_text(stem.with_suffix(".csv"), numbers.to_csv(index=False, lineterminator="\n"))
    return markdown


def to_markdown(table: pd.DataFrame, caption: str) -> str:
    """Pad the columns, so that the table also reads well in a terminal."""
    escaped = table.replace(r"\|", "&#124;", regex=True)
    return f"{caption}\n\n{_tabulate(escaped, 'github')}\n"


def to_latex(table: pd.DataFrame, caption: str) -> str:
    """Write a `table*` that needs no package."""
    lines = [
        r"\begin{table*}",
        r"\centering\footnotesize",
        r"\caption{" + caption.translate(str.maketrans(LATEX_ESCAPE_RULES)) + "}",
        _tabulate(table, "latex", colalign=["left"] + ["right"] * (table.shape[1] - 1)),
        r"\end{table*}",
    ]
    return "\n".join(lines).replace("±", r"$\pm$") + "\n"


def _tabulate(table: pd.DataFrame, style: str, colalign: list[str] | None = None) -> str:
    return tabulate(table.to_numpy().tolist(), list(table), style, disable_numparse=True, colalign=colalign)


def _by_density(
    group: pd.DataFrame, measures: Mapping[str, Measure], show: Callable[[pd.Series, str, int], str]
) -> dict[str, str]:
    return {
        f"{measure.heading} at {100 * row['density']:g}%": show(row, name, measure.decimals)
        for _, row in group.iterrows()
        for name, measure in measures.items()
    }


def mean_and_deviation(row: pd.Series, name: str, decimals: int) -> str:
    """Write a summary's measure as "0.12 ± 0.01"."""
    mean, deviation = row.get(f"{name}_mean", np.nan), row.get(f"{name}_std", np.nan)
    if np.isnan(mean):
        return _BLANK
    return f"{mean:.{decimals}f}" + ("" if np.isnan(deviation) else f" ± {deviation:.{decimals}f}")


def _mean_and_interval(row: pd.Series, name: str, decimals: int) -> str:
    mean, low, high = (f"{row[f'{name}_{part}']:+.{decimals}f}" for part in ("mean", "low", "high"))
    return mean if row["seeds"] < 2 else f"{mean} [{low}, {high}]"
