"""Put a recovery into words and figures, as few for a thousand channels as for a dozen."""

import math
from collections.abc import Sequence

from tabulate import tabulate

from npil_jax.recovery.self_test.audit import FLOAT_NOISE
from npil_jax.recovery.totalling.added import Amount, Amounts

# An error that was measured on fewer hidden gaps than this may be far from the real one.
FEW_GAPS = 5
# With more channels than this, only some are listed, and their errors are pooled.
MAX_CHANNELS = 12
# A range below this share of its amount, such as a voltage's, needs more digits to show.
NARROW_RANGE = 0.02
MEAN_NOTE = (
    "A mean is given where readings cannot be added up: that of the measured ones, and of the estimates."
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
    unit = f"mean {amount.unit}".strip() if amount.is_mean else amount.unit or "not given"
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
    return "\n".join(lines)


def printable(text: str) -> str:
    """Return text without the line breaks and terminal codes that a name from a file may hold."""
    return "".join(each if each.isprintable() else " " for each in text)


def _as_text(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    sides = ["left"] * 2 + ["right"] * (len(headings) - 2)
    cells = [list(map(printable, row)) for row in rows]
    return tabulate(cells, headings, "plain", colalign=sides, disable_numparse=True)
