"""Rows that share a time. All times are in nanoseconds, in rising order."""

from typing import Literal, NamedTuple, get_args

import numpy as np

from npil_jax.errors import InputError
from npil_jax.meters.cadence import HOUR
from npil_jax.meters.paces import Ticks, Values
from npil_jax.wording import flag

Duplicates = Literal["auto", "mean", "sum", "first", "last"]

# A logger's hiccups touch a few times. Beyond both limits, the rows are a second series.
_HICCUP_TIMES, _HICCUP_SHARE = 10, 0.02


class Merged(NamedTuple):
    """A table with one row for each time."""

    ticks: Ticks
    columns: list[Values]
    conflicts: int  # Rows that disagreed with an earlier one.
    disputed: Ticks  # The times of those rows, each once.


def check_duplicates(rule: object) -> None:
    """Refuse anything but a value of `Duplicates`."""
    if not isinstance(rule, str) or rule not in get_args(Duplicates):
        choices = ", ".join(map(repr, get_args(Duplicates)))
        raise InputError(f"{flag('duplicates')} takes {choices}, not {rule!r}.")


def merge_duplicates(ticks: Ticks, columns: list[Values], rule: Duplicates) -> Merged:
    """Return one row for each time. Blanks take no part, and "auto" takes the mean."""
    is_new = np.append(True, ticks[1:] != ticks[:-1])
    if is_new.all():
        return Merged(ticks, columns, 0, ticks[:0])
    starts = np.flatnonzero(is_new)
    sizes = np.diff(starts, append=len(ticks))
    merged, disagree = [], np.zeros(len(starts), bool)
    for values in columns:
        low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
        # Copies keep their bits, which a mean of three may not.
        settled = ~np.isnan(low) if rule == "sum" else low < high
        merged.append(np.where(settled, _settle(values, starts, rule), low).astype(values.dtype))
        disagree |= low < high
    return Merged(ticks[starts], merged, int((sizes[disagree] - 1).sum()), ticks[starts][disagree])


def are_hiccups(merged: Merged) -> bool:
    """Whether the conflicts are too few to be a second meter, a second block or totals."""
    disputed, times = merged.disputed, len(merged.ticks)
    # Even a short table is refused if a quarter of its times disagree, or many rows do at each.
    if len(disputed) > max(2, times // 4) or merged.conflicts > max(_HICCUP_TIMES, 2 * times):
        return False
    # The hour that repeats in autumn has its own warning.
    return len(disputed) <= max(_HICCUP_TIMES, _HICCUP_SHARE * times) or disputed[-1] - disputed[0] < HOUR


def _settle(values: Values, starts: Ticks, rule: Duplicates) -> Values:
    present = ~np.isnan(values)
    if rule == "first":
        return values[np.minimum.reduceat(np.where(present, np.arange(len(values)), len(values) - 1), starts)]
    if rule == "last":
        return values[np.maximum.reduceat(np.where(present, np.arange(len(values)), 0), starts)]
    sums = np.add.reduceat(np.where(present, values, 0), starts, dtype=np.float64)
    return sums if rule == "sum" else sums / np.maximum(np.add.reduceat(present, starts, dtype=np.int64), 1)
