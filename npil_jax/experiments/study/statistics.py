"""A study's runs summed up over seeds: means, and paired differences with their intervals."""

import itertools
from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy import stats

from npil_jax.experiments.study.paper_tables import AS_PUBLISHED, M6, paper_figure

CONFIDENCE = 0.95


def summarize(runs: pd.DataFrame, measures: Iterable[str]) -> pd.DataFrame:
    """Return one row for each method and density, with the paper's figures where it has any."""
    source, methods, rows = _source(runs), runs["method"].unique(), []
    for (method, density), group in runs.groupby(["method", "density"], sort=False):
        row = source | {"method": method, "density": density, "seeds": len(group)}
        model = _name_in_paper(method, methods)
        for name, values in group.reindex(columns=list(measures)).astype(float).items():
            row[f"{name}_mean"], row[f"{name}_std"] = values.mean(), values.std()
            if figure := paper_figure(source["dataset"], density, model, name):
                row[f"paper_{name}_mean"], row[f"paper_{name}_std"] = figure
        rows.append(row)
    return pd.DataFrame(rows)


def paired_differences(runs: pd.DataFrame, measures: Iterable[str]) -> pd.DataFrame:
    """Return each method's measures minus every other's, as means over seeds with Student's t intervals.

    A seed gives all methods the same split and scale. Most of the spread over seeds comes from those, and
    cancels in the differences.
    """
    rows = []
    for density, group in runs.groupby("density", sort=False):
        by_method = {
            method: own.set_index("seed")[list(measures)]
            for method, own in group.groupby("method", sort=False)
        }
        for against, method in itertools.permutations(by_method, 2):
            differences = (by_method[method] - by_method[against]).dropna()
            row = {"method": method, "against": against, "density": density, "seeds": len(differences)}
            for name, values in differences.items():
                mean, margin = values.mean(), _margin(values)
                row |= {f"{name}_mean": mean, f"{name}_low": mean - margin, f"{name}_high": mean + margin}
            rows.append(_source(runs) | row)
    return pd.DataFrame(rows)


def yardsticks(methods: Iterable[str]) -> list[str]:
    """Return the rows to set the others against: NPIL as published, or else M6, or else the first."""
    names = list(methods)
    return _as_published(names) or [M6 if M6 in names else names[0]]


def _margin(values: pd.Series) -> float:
    """Return half the width of the mean's confidence interval. One seed gives none."""
    if len(values) < 2:
        return np.nan
    return stats.t.ppf((1 + CONFIDENCE) / 2, len(values) - 1) * values.sem()


def _as_published(methods: Iterable[str]) -> list[str]:
    return [method for method in methods if method.startswith(AS_PUBLISHED)]


def _name_in_paper(method: str, methods: Iterable[str]) -> str:
    """Return the paper's model whose figures go under a row.

    The paper's M6 is NPIL as published. Only a study without that row shows it under our M6.
    """
    if method.startswith(AS_PUBLISHED):
        return M6
    return "" if method == M6 and _as_published(methods) else method


def _source(runs: pd.DataFrame) -> dict:
    """Return the columns that name the data in every row of a CSV."""
    return {key: runs.attrs["settings"][key] for key in ("dataset", "stand_in")}
