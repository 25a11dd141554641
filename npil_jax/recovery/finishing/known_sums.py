"""Make fills agree with what is known of their sums: a catch-up reading, or the rise of a register."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from npil_jax.meters.history import History
from npil_jax.meters.relations import Tie
from npil_jax.meters.resets import LEAP
from npil_jax.meters.runs import Positions, RowValues, rows_of, runs


class KnownSums(NamedTuple):
    """Groups of missing rows, each of which must sum to between `low` and `high`."""

    rows: Int[np.ndarray, " row"]
    group: Int[np.ndarray, " row"]
    low: Float[np.ndarray, " group"]
    high: Float[np.ndarray, " group"]


class Rises(NamedTuple):
    """A register's missing rows between two readings that do not fall, and the rows of those readings."""

    rows: Int[np.ndarray, " row"]
    left: Int[np.ndarray, " row"]
    right: Int[np.ndarray, " row"]


class OpenEnds(NamedTuple):
    """A register's missing rows before its first reading or after its last, and the row of that reading."""

    rows: Int[np.ndarray, " row"]
    anchor: Int[np.ndarray, " row"]


def catch_up_sums(readings: RowValues, starts: Positions, stops: Positions) -> KnownSums:
    """Return the sums for outages that run from `starts` to `stops`, and end in a catch-up reading."""
    amounts = readings[stops - 1].astype(float)
    group = np.repeat(np.arange(len(starts)), stops - starts)
    return KnownSums(rows_of(starts, stops), group, amounts, amounts)


def counted_already(readings: RowValues, starts: Positions, stops: Positions) -> KnownSums:
    """Return a sum of 0 for the blanks in outages whose catch-up is kept, since it holds their energy."""
    rows = rows_of(starts, stops)
    rows = rows[np.isnan(readings[rows])]
    return KnownSums(rows, np.zeros(len(rows), int), np.zeros(1), np.zeros(1))


def register_sums(energy: RowValues, register: RowValues, tie: Tie, history: History) -> KnownSums:
    """Return what the gaps in `energy` must hold, wherever its register was read before and after them."""
    read, missing = np.flatnonzero(~np.isnan(register)), np.flatnonzero(np.isnan(energy))
    after = np.searchsorted(read, missing + tie.lag)
    inside = (after > 0) & (after < len(read))
    closing, group = np.unique(after[inside], return_inverse=True)
    left, right = read[closing - 1], read[closing]

    spanned, lengths = rows_of(left + 1, right + 1), right - left
    span = np.repeat(np.arange(len(left)), lengths)
    measured = np.bincount(span, np.nan_to_num(energy[spanned - tie.lag]), len(left))
    rest = tie.factor * (register[right].astype(float) - register[left]) - measured
    most = LEAP * np.nanmax(energy) * np.bincount(group, minlength=len(left))
    usable = (rest >= -tie.slack) & (rest <= most) & ~history.breaks_between(left, right)
    chosen = usable[group]
    low, high = np.maximum(rest - tie.slack, 0), np.maximum(rest + tie.slack, 0)
    return KnownSums(missing[inside][chosen], group[chosen], low, high)


def match_sums(values: RowValues, sums: KnownSums) -> None:
    """Scale each group of a filled channel, in place, to its known sum. A fill of nothing becomes even."""
    shape = np.fmax(values[sums.rows].astype(float), 0)
    filled = np.bincount(sums.group, shape, len(sums.low))
    shape[filled[sums.group] == 0] = 1
    shares = shape / np.bincount(sums.group, shape, len(sums.low))[sums.group]
    values[sums.rows] = shares * np.clip(filled, sums.low, sums.high)[sums.group]


def find_rises(register: RowValues, history: History) -> Rises:
    """Return the gaps across which `register` is known to have only risen."""
    starts, stops = runs(np.isnan(register))
    inside = (starts > 0) & (stops < len(register))
    left, right = starts[inside] - 1, stops[inside]
    rising = (register[right] >= register[left]) & ~history.breaks_between(left, right)
    left, right = left[rising], right[rising]
    return Rises(rows_of(left + 1, right), *(np.repeat(end, right - left - 1) for end in (left, right)))


def find_open_ends(kept: RowValues, trusted: RowValues, history: History) -> OpenEnds:
    """Return the gaps at a register's ends that lie beside a trusted reading, with no restart in them."""
    first, last = np.flatnonzero(~np.isnan(kept))[[0, -1]]
    restarts = history.restarts.between(np.array([0, last]), np.array([first, len(kept) - 1]))
    start, stop = np.where(np.isnan(trusted[[first, last]]) | restarts, [first, last + 1], [0, len(kept)])
    rows = np.append(np.arange(start, first), np.arange(last + 1, stop))
    return OpenEnds(rows, np.clip(rows, first, last))


def share_rises(register: RowValues, rises: Rises, course: RowValues) -> None:
    """Fill each rise, in place, so that it climbs where `course` does, or evenly if that is flat."""
    rows, left, right = rises
    climbed, height = course[rows] - course[left], course[right] - course[left]
    shares = np.divide(climbed, height, out=(rows - left) / (right - left), where=height > 0)
    low, high = register[left], register[right]
    register[rows] = np.clip(low + shares * (high - low), low, high)
