"""The section on the errors at readings that were hidden as a test."""

from xml.etree.ElementTree import Element

import numpy as np
import pandas as pd

from npil_jax.recovery.summary import FEW_GAPS, MAX_CHANNELS, figure
from npil_jax.report.markup import folded, long_table, table, tag

# A range that spans more than this factor says little, so words stand in for it.
WIDE_RANGE = 4
UNCERTAIN = "very uncertain"
UNCERTAIN_NOTE = (
    f"Where the RMSE is {UNCERTAIN}, the hidden gaps were too few or too unlike each other. "
    "The real error may then be under half of it, or over twice it."
)


def describe_errors(errors: pd.DataFrame, coverage: float) -> list[Element]:
    if errors.empty:
        return [tag("p", "No readings could be spared to measure the error.")]
    ranges = _rmse_ranges(errors)
    rows = [
        [
            str(row.channel),
            row.gap_length,
            figure(row.rmse),
            reach,
            figure(row.linear_rmse),
            f"{row.rmse / row.linear_rmse:.2f}" if row.linear_rmse > 0 and np.isfinite(row.rmse) else "-",
            f"{row.covered:.0%}",
            f"{row.gaps:,}",
            f"{row.readings:,}",
        ]
        for row, reach in zip(errors.itertuples(), ranges, strict=True)
    ]
    headings = [
        "Channel",
        "Gap length",
        "RMSE",
        "Likely range",
        "Linear RMSE",
        "Ratio",
        "In interval",
        "Gaps",
        "Readings",
    ]
    tables = long_table(headings, rows)
    if errors["channel"].nunique() > MAX_CHANNELS:
        pooled_headings, pooled = _pooled_errors(errors)
        tables = [
            table([heading[0].upper() + heading[1:] for heading in pooled_headings], pooled),
            folded("These are medians. Show each channel", table(headings, rows, text_columns=2)),
        ]
    content = [
        tag(
            "p",
            "Measured readings were hidden in gaps like this file's own, filled by the same method, and "
            "compared with the truth. RMSE is in each channel's units. A ratio below 1 beats linear "
            f"interpolation. The intervals aim to hold {100 * coverage:g}% of the readings.",
        ),
        *tables,
    ]
    if UNCERTAIN in ranges:
        content.append(tag("p", UNCERTAIN_NOTE))
    return content


def _rmse_ranges(errors: pd.DataFrame) -> list[str]:
    """Return where each row's real RMSE probably lies, or `UNCERTAIN` if the test hardly tells."""
    # A `Recovery` that was built by hand may have no range.
    lows, highs = (errors.get(name, errors["rmse"]) for name in ("rmse_low", "rmse_high"))
    return list(map(_rmse_range, lows, highs, errors["gaps"]))


def _rmse_range(low: float, high: float, gaps: int) -> str:
    if np.isnan(high):
        return "unknown"
    if high > WIDE_RANGE * low:
        return UNCERTAIN
    if low < high:
        return f"{figure(low, 2)} to {figure(high, 2)}"
    return UNCERTAIN if gaps < FEW_GAPS else "-"


def _pooled_errors(errors: pd.DataFrame) -> tuple[list[str], list[list[str]]]:
    """Return headings, and a row for each class of gap. Units may differ, so errors are given as ratios."""
    rows = []
    for length, part in errors.groupby("gap_length", sort=False):
        ratios = (part["rmse"] / part["linear_rmse"])[part["linear_rmse"] > 0].dropna()
        low, median, high = (
            f"{each:.2f}" if len(ratios) else "-" for each in ratios.quantile([0.1, 0.5, 0.9])
        )
        covered = np.average(part["covered"], weights=part["readings"])
        counts = f"{len(part):,}", f"{part['gaps'].sum():,}"
        cells = [str(length), *counts, median, f"{low} to {high}", f"{covered:.0%}"]
        rows.append((part["readings"].sum() / part["gaps"].sum(), cells))
    headings = ["gap length", "channels", "gaps", "RMSE / linear RMSE", "for 8 channels in 10", "in interval"]
    return headings, [cells for _, cells in sorted(rows)]
