"""Put a recovery into words and figures, as few for a thousand channels as for a dozen."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from tabulate import tabulate

from npil_jax.recovery.self_test.audit import FLOAT_NOISE
from npil_jax.recovery.totalling.added import Amount, Amounts

# An error that was measured on fewer hidden gaps than this may be far from the real one.
FEW_GAPS = 5
# A range that spans more than this factor says little, so words stand in for it.
WIDE_RANGE = 4
# With more channels than this, only some are listed, and their errors are pooled.
MAX_CHANNELS = 12
# A range below this share of its amount, such as a voltage's, needs more digits to show.
NARROW_RANGE = 0.02
MEAN_NOTE = "For a level that is no power of a known unit, these are the means of readings and of estimates."
UNCERTAIN = "very uncertain"
UNCERTAIN_NOTE = (
    f"Where the RMSE is {UNCERTAIN}, the hidden gaps were too few or too unlike each other.\n"
    "The real error may then be under half of it, or over twice it."
)


def figure(value: float, digits: int = 3) -> str:
    """Return at least `digits` significant digits, and every digit before the point."""
    if not math.isfinite(value):
        return "-"
    if value and not 1e-5 <= abs(value) < 1e12:
        return f"{value:.{digits}g}"
    text = f"{value:,.{max(digits - 1 - math.floor(math.log10(abs(value) or 1)), 0)}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def as_share(share: float) -> str:
    """Return a percentage that is 0% or 100% only if it is exactly so."""
    if share in (0, 1):
        return f"{share:.0%}"
    return "<0.1%" if share < 0.001 else ">99.9%" if share > 0.999 else f"{share:.1%}"


def amount_headings(coverage: float) -> list[str]:
    return ["channel", "unit", "measured", "added", f"{100 * coverage:g}% range", "rows estimated"]


def amount_cells(amount: Amount) -> list[str]:
    """Return a row for `amount_headings`."""
    digits = 5 if amount.upper - amount.lower < NARROW_RANGE * abs(amount.added) else 3
    # A difference of two large readings may leave a trace where it should be 0.
    trace = FLOAT_NOISE * abs(amount.upper)
    figures = amount.lower, amount.added, amount.upper
    lower, added, upper = (figure(0 if abs(each) < trace else each, digits) for each in figures)
    unit = f"mean {amount.unit}".strip() if amount.is_mean else amount.unit or "sum"
    reach = f"{lower} to {upper}" if lower != upper else "-"
    if _lacks_range(amount):
        reach = "unknown"
    return [amount.name, unit, figure(amount.measured, max(digits, 4)), added, reach, as_share(amount.share)]


def _lacks_range(amount: Amount) -> bool:
    return math.isfinite(amount.added) and math.isnan(amount.upper - amount.lower)


def leading_amounts(amounts: Amounts) -> list[Amount]:
    """Return all channels if they are few, or else their sums and then those that are most estimated."""
    if len(amounts.channels) <= MAX_CHANNELS:
        return amounts.channels
    return [*amounts.sums, *sorted(amounts.channels, key=lambda each: -each.share)[:MAX_CHANNELS]]


def describe_amounts(amounts: Amounts, coverage: float) -> str:
    shown = leading_amounts(amounts)
    lines = [_as_text(amount_headings(coverage), list(map(amount_cells, shown)))]
    if len(amounts.channels) > MAX_CHANNELS:
        lines.append(f"These are the {MAX_CHANNELS} most estimated of {len(amounts.channels):,} channels.")
    if any(amount.is_mean for amount in shown):
        lines.append(MEAN_NOTE)
    if any(map(_lacks_range, shown)):
        lines.append(
            "Where the range is unknown, there are too few readings: what was added is only a guess."
        )
    return "\n".join(lines)


def rmse_ranges(errors: pd.DataFrame) -> list[str]:
    """Return where each row's real RMSE probably lies, or `UNCERTAIN` if the test hardly tells."""
    # A `Recovery` that was built by hand may have no range.
    lows, highs = (errors.get(name, errors["rmse"]) for name in ("rmse_low", "rmse_high"))
    return list(map(_rmse_range, lows, highs, errors["gaps"]))


def _rmse_range(low: float, high: float, gaps: int) -> str:
    if high > WIDE_RANGE * low:
        return UNCERTAIN
    if low < high:
        return f"{figure(low, 2)} to {figure(high, 2)}"
    return UNCERTAIN if gaps < FEW_GAPS else "-"


def has_many_channels(errors: pd.DataFrame) -> bool:
    return errors["channel"].nunique() > MAX_CHANNELS


def pooled_errors(errors: pd.DataFrame) -> tuple[list[str], list[list[str]]]:
    """Return headings, and a row for each class of gap. Units may differ, so errors are given as ratios."""
    rows = []
    for length, part in errors.groupby("gap_length", sort=False):
        ratios = (part["rmse"] / part["linear_rmse"])[part["linear_rmse"] > 0]
        low, median, high = (
            f"{each:.2f}" if len(ratios) else "-" for each in ratios.quantile([0.1, 0.5, 0.9])
        )
        covered = np.average(part["covered"], weights=part["readings"])
        counts = f"{len(part):,}", f"{part['gaps'].sum():,}"
        cells = [str(length), *counts, median, f"{low} to {high}", f"{covered:.0%}"]
        rows.append((part["readings"].sum() / part["gaps"].sum(), cells))
    headings = ["gap length", "channels", "gaps", "RMSE / linear RMSE", "for 8 channels in 10", "in interval"]
    return headings, [cells for _, cells in sorted(rows)]


def describe_errors(errors: pd.DataFrame) -> str:
    if errors.empty:
        return "No readings could be spared to measure the error."
    if has_many_channels(errors):
        table = _as_text(*pooled_errors(errors), text_columns=1)
        return f"Error on readings hidden as a test, for the median channel:\n{table}"
    headings = [
        "channel",
        "gap length",
        "gaps",
        "readings",
        "RMSE",
        "likely range",
        "linear RMSE",
        "in interval",
    ]
    ranges = rmse_ranges(errors)
    rows = [
        [
            str(row.channel),
            row.gap_length,
            f"{row.gaps:,}",
            f"{row.readings:,}",
            figure(row.rmse),
            reach,
            figure(row.linear_rmse),
            f"{row.covered:.0%}",
        ]
        for row, reach in zip(errors.itertuples(), ranges, strict=True)
    ]
    lines = ["Error on readings hidden as a test, in each channel's units:", _as_text(headings, rows)]
    if UNCERTAIN in ranges:
        lines.append(UNCERTAIN_NOTE)
    return "\n".join(lines)


def _as_text(headings: Sequence[str], rows: Sequence[Sequence[str]], text_columns: int = 2) -> str:
    # A name from a file may hold line breaks and terminal codes.
    printable = [
        ["".join(each if each.isprintable() else " " for each in cell) for cell in row] for row in rows
    ]
    sides = ["left"] * text_columns + ["right"] * (len(headings) - text_columns)
    return tabulate(printable, headings, "plain", colalign=sides, disable_numparse=True)
