"""Bring a table as its user has it onto a regular grid, with its flags apart and its kinds settled."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from numbers import Real
from typing import Any, NamedTuple, get_args

import numpy as np
import pandas as pd

from npil_jax.errors import InputError
from npil_jax.io.options import listing
from npil_jax.io.time.zones import find_clock_changes
from npil_jax.meters.channels import arrays_of, thin
from npil_jax.meters.duplicates import Duplicates
from npil_jax.meters.flags import unpack_estimated
from npil_jax.meters.grid import as_floats, regularize
from npil_jax.meters.kinds import MEANINGS, Judgement, Kind, contradict_kind, is_level_by_default, judge_kind
from npil_jax.meters.limits import Valid, outside, parse_valid
from npil_jax.meters.runs import RowMask
from npil_jax.recovery.cautions import likewise
from npil_jax.recovery.preparing.options import channels_named
from npil_jax.wording import flag

# A stamp that is early by up to this share of a step belongs to the row that it only just misses.
EARLY_SHARE = 0.1

Marks = float | Iterable[float]
Missing = Marks | Mapping[Hashable, Marks]


class Intake(NamedTuple):
    """A table on its grid, with its "kinds" in `attrs`.

    Attributes:
        flags: Each channel's rows that the source estimated.
        unstated, defaulted: The channels whose kind is in doubt, as in `Record`.
        warnings: A line for each thing that was changed, and each kind that the numbers contradict.
    """

    table: pd.DataFrame
    cadence: pd.Timedelta
    flags: list[RowMask]
    unstated: list[Hashable]
    defaulted: list[Hashable]
    warnings: list[str]


def split_flags(table: pd.DataFrame) -> tuple[pd.DataFrame, dict[Hashable, RowMask]]:
    """Take out each boolean `NAME_estimated` column, and the interval that an earlier run wrote with it.

    Returns:
        The channels, and the flags of those that have some, by name.
    """
    flags: dict[Hashable, RowMask] = {}
    for position, label in enumerate(table.columns):
        if isinstance(label, str) and label.endswith("_estimated"):
            name, column = label.removesuffix("_estimated"), table.iloc[:, position]
            if name in table and pd.api.types.infer_dtype(column, skipna=True) == "boolean":
                flags[name] = column.to_numpy(bool, na_value=False)
    if not flags:
        return table, {}
    added = [f"{name}_{suffix}" for name in flags for suffix in ("estimated", "lower", "upper")]
    return table.drop(columns=added, errors="ignore"), flags


def drop_invalid(table: pd.DataFrame, missing: Missing, valid: Valid | None) -> pd.DataFrame:
    """Return the table with NaN for the marks of a missing reading, and for readings that are not valid."""

    def named(wanted: Hashable, option: str) -> list[Hashable]:
        return list(table.columns) if wanted == "*" else channels_named(wanted, table.columns, option)

    marks: dict[Hashable, list] = {}
    for wanted, given in (missing if isinstance(missing, Mapping) else {"*": missing}).items():
        numbers = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        if not all(isinstance(mark, Real) for mark in numbers):
            raise InputError(f"missing takes numbers, for all channels or by name, not {given!r}.")
        marks |= {name: marks.get(name, []) + numbers for name in named(wanted, "missing") if numbers}
    bounds = {name: each for wanted, each in parse_valid(valid).items() for name in named(wanted, "valid")}
    if not (marks or bounds):
        return table
    table = as_floats(table)
    for at, (name, values) in enumerate(zip(table.columns, arrays_of(table), strict=True)):
        if name in marks or name in bounds:
            # A mark such as -99.9 equals a float32 reading only as a float32.
            invalid = np.isin(values, np.array(marks.get(name, []), values.dtype))
            invalid |= outside(values, bounds.get(name, (-np.inf, np.inf)))
            table.isetitem(at, np.where(invalid, np.nan, values))
    return table


def on_grid(
    table: pd.DataFrame,
    flags: Mapping[Hashable, RowMask],
    given: Mapping[Hashable, Kind],
    duplicates: Duplicates,
) -> Intake:
    """Put a table on its grid. A row that holds any estimated reading is estimated.

    A kind that was `given` is obeyed. One in `attrs` gives way if the numbers contradict it, since pandas
    hands `attrs` on through `diff` and `cumsum`. A channel without one is a register or a level.

    Args:
        table: The channels. `attrs` says what the "stamps" mark, and may hold the rows that were "estimated".
        flags: Further estimated rows, by the channel's name.
        given: The kinds that the caller gave.
        duplicates: What to do with rows that share a time and disagree.
    """
    stated = {**table.attrs.get("kinds", {}), **given}
    units, ends = table.attrs.get("units", {}), table.attrs["stamps"] == "end"
    grid, facts = regularize(table, kinds=stated, ends=ends, duplicates=duplicates)
    kinds: dict[Hashable, Kind] = {}
    unstated, defaulted, doubts = [], [], {}
    for name, values in zip(grid.columns, arrays_of(grid), strict=True):
        if np.isinf(values).any():
            raise InputError(
                f"The channel {name!r} holds an infinite value: to have such rows filled, pass "
                "missing=[np.inf, -np.inf]."
            )
        kind: Any = stated.get(name)
        rows = thin(np.flatnonzero(~np.isnan(values)))
        readings, label = pd.Series(values[rows], grid.index[rows]), f"{name} {units.get(name, '')}"
        if name not in given and kind is None:
            judged = judge_kind(readings, label).kind
            # Numbers can prove a register, but only a name suggests energy. Namesakes must share a kind.
            kind = "register" if judged == "register" == kinds.get(name, judged) else "level"
            unstated += [name] * (judged != "level")
        elif kind not in get_args(Kind):
            raise InputError(f"The kind of {name!r} is one of {listing(get_args(Kind))}, not {kind!r}.")
        # To ask for a level is to ask that nothing be made of a channel's rising.
        elif given.get(name) != "level" and (better := contradict_kind(readings, label, kind)):
            doubts[name] = kind, better
            kind = given.get(name, better.kind)
        kinds[name] = kind
        if (
            name not in given
            and name not in unstated
            and is_level_by_default(kind, label, has_unit=name in units)
        ):
            defaulted.append(name)
    if any(kind != stated.get(name, "level") for name, kind in kinds.items()):
        grid, facts = regularize(table, kinds=kinds, ends=ends, duplicates=duplicates)
    grid.attrs["kinds"] = kinds

    stored, lines = table.attrs.get("estimated", {}), [*facts.warnings, *_contradictions(doubts, kinds)]
    marks = [unpack_estimated(stored.get(name), table.index) | flags.get(name, False) for name in table]
    if not grid.index.equals(table.index):
        marks = [_binned(rows, table.index, grid.index, ends) for rows in marks]
        lines = [*_clock_warnings(table.index), *lines]
    return Intake(grid, facts.cadence, marks, unstated, defaulted, lines)


def _contradictions(
    doubts: Mapping[Hashable, tuple[Kind, Judgement]], used: Mapping[Hashable, Kind]
) -> Iterator[str]:
    groups: dict[tuple[Kind, Kind], list[Hashable]] = {}
    for name, (stated, _) in doubts.items():
        groups.setdefault((stated, used[name]), []).append(name)
    for (stated, kind), names in groups.items():
        better = doubts[names[0]][1]
        outcome = (
            f"It is taken as stated. If it is {MEANINGS[better.kind]}, pass "
            f"{flag('kinds', {str(names[0]): better.kind})}."
            if kind == stated
            else f"It is taken as {MEANINGS[kind]}: the argument kinds= of recover overrides that."
        )
        yield (
            f"The channel {names[0]!r} is said to be {MEANINGS[stated]}, but its numbers are not. "
            f"{better.evidence} {outcome}{likewise(names)}"
        )


def _clock_warnings(index: pd.DatetimeIndex) -> Iterator[str]:
    for change in find_clock_changes(index)[:1]:
        harm = "its two sets of readings are averaged" if change.repeated else "it is filled as a gap"
        yield (
            f"{change}, and {harm}. If these are local times, give the index its zone first, as in "
            f"frame.tz_localize({str(change.zone)!r}, ambiguous='infer')."
        )


def _binned(rows: RowMask, index: pd.DatetimeIndex, grid: pd.DatetimeIndex, ends: bool) -> RowMask:
    """Mark the rows of the grid that the marked times went into."""
    if not rows.any():
        return np.zeros(len(grid), bool)
    # A bin that ends at its stamp is one that starts there, with time running backwards.
    way = -1 if ends else 1
    times, stamps = way * index[rows].dropna().as_unit("ns").asi8, way * grid.as_unit("ns").asi8[::way]
    step = stamps[1] - stamps[0] if len(grid) > 1 else 0
    bins = np.searchsorted(stamps, times[times < stamps[-1] + step] + int(EARLY_SHARE * step), "right") - 1
    marked = np.zeros(len(grid), bool)
    marked[bins[bins >= 0]] = True
    return marked[::way]
