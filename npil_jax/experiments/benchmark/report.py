"""The benchmark's tables, with the published rows under ours where they are comparable."""

from pathlib import Path

import pandas as pd

from npil_jax.experiments.benchmark import published
from npil_jax.experiments.benchmark.patterns import WINDOW
from npil_jax.experiments.study.tables import divergence_notes, mean_and_deviation, write_tables
from npil_jax.experiments.versioned_json import JsonObject

WINDOW_LINE = "linear within a window"
_DECIMALS = 3
_NOT_COMPARABLE = "The published rows are left out, because they are for the test months of ETTh1."
_UNEQUAL_VIEWS = (
    "Our rows see the whole gappy record and its clock, where the published models see one "
    f"{WINDOW}-hour window at a time. Only '{WINDOW_LINE}' is like for like."
)


def write_report(runs: pd.DataFrame, about: JsonObject, workdir: Path) -> str:
    """Write the tables, and return them as Markdown."""
    summary = runs.groupby(["method", "pattern"], sort=False)[list(published.ROWS)].agg(["mean", "std"])
    summary = summary.set_axis(summary.columns.map("_".join), axis=1).reset_index()
    is_comparable = about["is_etth1"] and about["part"] == "test"
    tables = {}
    for measure, rows in published.ROWS.items():
        notes = [_caption(measure, about), *divergence_notes(runs)]
        notes.append(_UNEQUAL_VIEWS if is_comparable else _NOT_COMPARABLE)
        if is_comparable and measure == "mae":
            notes.append(_protocol_check(summary))
        tables[" ".join(notes)] = _lay_out(summary, measure, rows if is_comparable else {})
    source = {key: about[key] for key in ("dataset", "stand_in", "part", "seeds")}
    return "\n" + write_tables(workdir / "benchmark", summary.assign(**source), tables)


def _caption(measure: str, about: JsonObject) -> str:
    name = about["dataset"] + (" (stand-in data, not ETTh1)" if about["stand_in"] else "")
    return (
        f"{measure.upper()} of standardised readings: {name}, {about['part']} part, "
        f"{' to '.join(about['scored_days'])}; mean ± standard deviation over {about['seeds']} seed(s)."
    )


def _protocol_check(summary: pd.DataFrame) -> str:
    ours = summary[summary["method"] == WINDOW_LINE].set_index("pattern")["mae_mean"]
    furthest = max(abs(error / published.LINE_MAE[pattern] - 1) for pattern, error in ours.items())
    return f"Its MAE differs from the published one by at most {furthest:.1%}."


def _lay_out(
    summary: pd.DataFrame, measure: str, others: dict[str, dict[str, published.Figure]]
) -> pd.DataFrame:
    rows = [
        {"method": method}
        | {row["pattern"]: mean_and_deviation(row, measure, _DECIMALS) for _, row in group.iterrows()}
        for method, group in summary.groupby("method", sort=False)
    ]
    for name, figures in others.items():
        cells = {
            pattern: f"{error:.{_DECIMALS}f} {model}".strip() for pattern, (error, model) in figures.items()
        }
        rows.append({"method": name} | cells)
    return pd.DataFrame(rows, columns=list(rows[0]))
