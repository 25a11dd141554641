"""Say in one plain line for each channel how far its total and its single estimates can be trusted."""

import math
from collections.abc import Sequence

import pandas as pd

from npil_jax.recovery.drawing.draws import DrawMaker, Recovered
from npil_jax.recovery.self_test.audit import FLOAT_NOISE
from npil_jax.recovery.summary import FEW_GAPS, MAX_CHANNELS, figure, printable
from npil_jax.recovery.totalling.added import Amount

# Of more than `MAX_CHANNELS` channels, only so many get a line.
LEAST_SURE = 5
# The finest margin that is stated, as a share of the total.
FINEST = 0.001


def describe_trust(
    maker: DrawMaker, amounts: Sequence[Amount], errors: pd.DataFrame, coverage: float
) -> list[str]:
    """Return a heading, and then the lines, given each channel's amounts and the self-test's errors."""
    shown, which = list(range(len(amounts))), "each channel"
    if len(shown) > MAX_CHANNELS:
        shown = sorted(shown, key=lambda at: -_margin(amounts[at]))[:LEAST_SURE]
        which = f"the {LEAST_SURE} least sure channels"
    lines = [f"How far to trust {which} ({100 * coverage:g}% confidence):"]
    for at in shown:
        amount, channel, label = amounts[at], maker.channels[at], maker.labels.columns[at]
        line = (
            f"{_verdict(amount)}{_caveats(channel)}." if channel.count_readings() else "it has no readings."
        )
        if channel.rules.gaps.filled.any():
            own = errors.loc[[name == label for name in errors["channel"]]]
            line += " " + _single_errors(own, maker.labels.attrs.get("units", {}).get(label, ""))
        lines.append(printable(f"{amount.name}: {line}"))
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


def _verdict(amount: Amount) -> str:
    what, margin = "mean" if amount.is_mean else "total", _margin(amount)
    if not amount.share:
        return "nothing was estimated"
    if math.isnan(amount.upper - amount.lower):
        return "it has too few readings, so what was added is only a guess"
    if margin >= 1:
        return f"its {what} is only a guess, since the range is as large as the {what} itself"
    if margin < FLOAT_NOISE:
        return f"the estimates leave no doubt about its {what}"
    percent = 100 * max(margin, FINEST)
    rounded_up = math.ceil(percent) if percent > 2 else math.ceil(10 * percent) / 10
    return f"its {what} is good to within {rounded_up:g}%"


def _caveats(channel: Recovered) -> str:
    empty_gaps, suspect_rows = int((~channel.rules.gaps.filled).sum()), len(channel.suspect)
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
