"""Put a recovery into words and figures, as few for a thousand channels as for a dozen."""

import math

import pandas as pd
from tabulate import tabulate

from npil_jax.recovery.cautions import find_conflicts
from npil_jax.recovery.record import Channel, Record
from npil_jax.recovery.self_test.audit import FLOAT_NOISE
from npil_jax.recovery.totalling.added import Amount, Amounts

# An error that was measured on fewer hidden gaps than this may be far from the real one.
FEW_GAPS = 5
# With more channels than this, only some are listed, and their errors are pooled.
MAX_CHANNELS = 12
# Of more than `MAX_CHANNELS` channels, only so many get a line.
LEAST_SURE = 5
# The finest margin that is stated, as a share of the total.
FINEST = 0.001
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
    if math.isfinite(amount.added) and math.isnan(amount.upper - amount.lower):
        reach = "unknown"
    return [amount.name, unit, figure(amount.measured, max(digits, 4)), added, reach, as_share(amount.share)]


def leading_amounts(amounts: Amounts) -> list[Amount]:
    """Return all channels if they are few, or else their sums and then those that are most estimated."""
    if len(amounts.channels) <= MAX_CHANNELS:
        return amounts.channels
    return [*amounts.sums, *sorted(amounts.channels, key=lambda each: -each.share)[:MAX_CHANNELS]]


def describe_amounts(amounts: Amounts, coverage: float) -> str:
    shown = leading_amounts(amounts)
    cells, sides = [list(map(_printable, amount_cells(each))) for each in shown], ["left"] * 2 + ["right"] * 4
    lines = [tabulate(cells, amount_headings(coverage), "plain", colalign=sides, disable_numparse=True)]
    if len(amounts.channels) > MAX_CHANNELS:
        lines.append(f"These are the {MAX_CHANNELS} most estimated of {len(amounts.channels):,} channels.")
    if any(amount.is_mean for amount in shown):
        lines.append(MEAN_NOTE)
    return "\n".join(lines)


def _printable(text: str) -> str:
    """Return text without the line breaks and terminal codes that a name from a file may hold."""
    return "".join(each if each.isprintable() else " " for each in text)


def describe_trust(record: Record, amounts: Amounts, errors: pd.DataFrame) -> list[str]:
    """Return a heading, and for each channel how far to trust its total and its single estimates."""
    conflicts = find_conflicts(record, dict(enumerate(record.columns)))
    shown, which = list(range(len(record.channels))), "each channel"
    if len(shown) > MAX_CHANNELS:
        shown = sorted(shown, key=lambda at: (at not in conflicts, -_margin(amounts.channels[at])))[
            :LEAST_SURE
        ]
        which = f"the {LEAST_SURE} least sure channels"
    lines = [f"How far to trust {which} ({100 * record.coverage:g}% confidence):"]
    for at in shown:
        amount, channel, label = amounts.channels[at], record.channels[at], record.columns[at]
        verdict = _verdict(amount, is_contradicted=at in conflicts)
        line = f"{verdict}{_caveats(channel)}." if channel.count_readings() else "it has no readings."
        if channel.gaps.filled.any():
            own = errors.loc[[name == label for name in errors["channel"]]]
            line += " " + _single_errors(own, record.attrs.get("units", {}).get(label, ""))
        lines.append(_printable(f"{amount.name}: {line}"))
    return lines


def _margin(amount: Amount) -> float:
    """Return how far the whole total or mean may be off, as a share of it. It is infinite if unknown."""
    if not amount.share:
        return 0
    reach = max(amount.added - amount.lower, amount.upper - amount.added)
    # A mean of no readings is NaN, and then has no weight.
    measured = 0 if math.isnan(amount.measured) else amount.measured
    whole = measured + amount.added
    if amount.is_mean:
        reach, whole = amount.share * reach, (1 - amount.share) * measured + amount.share * amount.added
    if math.isnan(reach + amount.lower + amount.upper) or (reach and not whole):
        return math.inf
    return reach / abs(whole) if reach else 0


def _verdict(amount: Amount, *, is_contradicted: bool) -> str:
    what, margin = "mean" if amount.is_mean else "total", _margin(amount)
    if not amount.share:
        return "nothing was estimated"
    if is_contradicted:
        return f"its estimates do not agree with the readings, so its {what} is in doubt"
    if math.isnan(amount.upper - amount.lower):
        return "it has too few readings, so what was added is only a guess"
    if margin >= 1:
        return f"its {what} is only a guess, since the range is as large as the {what} itself"
    if margin < FLOAT_NOISE:
        return f"the estimates leave no doubt about its {what}"
    percent = 100 * max(margin, FINEST)
    rounded_up = math.ceil(percent) if percent > 2 else math.ceil(10 * percent) / 10
    return f"its {what} is good to within {rounded_up:g}%"


def _caveats(channel: Channel) -> str:
    empty_gaps, suspect_rows = int((~channel.gaps.filled).sum()), len(channel.suspect)
    parts = [f"{empty_gaps:,} gap(s) left empty"] if empty_gaps else []
    parts += [f"{suspect_rows:,} suspect reading(s)"] if suspect_rows else []
    return f", apart from {' and '.join(parts)}" if parts else ""


def _single_errors(errors: pd.DataFrame, unit: str) -> str:
    """Give the error in the class of gaps where it is largest."""
    if errors["rmse"].isna().all():
        return "Single estimates could not be tested."
    worst = errors.iloc[errors["rmse"].argmax()]
    count = f"only {worst['gaps']}" if worst["gaps"] < FEW_GAPS else f"{worst['gaps']:,}"
    rmse = f"{figure(float(format(worst['rmse'], '.2g')), 2)} {unit}".strip()
    return f"Single estimates were about {rmse} off in a test on {count} gap(s) ({worst['gap_length']})."
