"""Settle each channel's kind, once: as it was given, or else as `meters.kinds` judges it."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple, get_args

import numpy as np
import pandas as pd

from npil_jax.errors import InputError
from npil_jax.io.options import listing
from npil_jax.meters.channels import arrays_of, thin
from npil_jax.meters.kinds import MEANINGS, Judgement, Kind, contradict_kind, judge_kind
from npil_jax.recovery.cautions import likewise
from npil_jax.recovery.preparing.checks import channels_named
from npil_jax.wording import flag


class Kinds(NamedTuple):
    """What `settle_kinds` found.

    Attributes:
        used: Each channel's kind. One that came without is a register if it counts like one, or else a level.
        unstated: The channels that came without a kind, and do not look like levels.
        warnings: A line for each kind that the numbers contradict.
    """

    used: dict[Hashable, Kind]
    unstated: list[Hashable]
    warnings: list[str]


def given_kinds(
    names: pd.Index, given: Mapping[Hashable, Kind] | Kind | None, ties: Mapping[int, int]
) -> dict[Hashable, Kind]:
    """Return the argument `kinds` by channel. What is tied to as a register is one."""
    if not isinstance(given, str | Mapping | None):
        raise InputError(
            f"kinds is a kind, or maps channel names to kinds, as in {{'total': 'register'}}, not {given!r}."
        )
    kinds = dict.fromkeys(names, given) if isinstance(given, str) else {}
    for wanted, kind in given.items() if isinstance(given, Mapping) else ():
        kinds |= dict.fromkeys(channels_named(wanted, names, "kinds"), kind)
    return kinds | {names[at]: "register" for at in ties.values()}


def settle_kinds(table: pd.DataFrame, given: Mapping[Hashable, Kind]) -> Kinds:
    """Take the kinds that were `given`, then those in `attrs`, and judge the other channels.

    A given kind is obeyed. One in `attrs` gives way if the numbers contradict it, since pandas hands `attrs`
    on through `diff` and `cumsum`.
    """
    found, units = table.attrs.get("kinds", {}), table.attrs.get("units", {})
    used: dict[Hashable, Kind] = {}
    unstated, doubts = [], {}
    for name, values in zip(table.columns, arrays_of(table), strict=True):
        kind, rows = given.get(name, found.get(name)), thin(np.flatnonzero(~np.isnan(values)))
        readings, label = pd.Series(values[rows], table.index[rows]), f"{name} {units.get(name, '')}"
        if name not in given and kind is None:
            judged = judge_kind(readings, label).kind
            # Numbers can prove a register, but only a name suggests energy. Namesakes must share a kind.
            kind = "register" if judged == "register" == used.get(name, judged) else "level"
            unstated += [name] * (judged != "level")
        elif kind not in get_args(Kind):
            raise InputError(f"The kind of {name!r} is one of {listing(get_args(Kind))}, not {kind!r}.")
        # To ask for a level is to ask that nothing be made of a channel's rising.
        elif given.get(name) != "level" and (better := contradict_kind(readings, label, kind)):
            doubts[name] = kind, better
            kind = given.get(name, better.kind)
        used[name] = kind
    return Kinds(used, unstated, _describe(doubts, used))


def _describe(doubts: Mapping[Hashable, tuple[Kind, Judgement]], used: Mapping[Hashable, Kind]) -> list[str]:
    groups: dict[tuple[Kind, Kind], list[Hashable]] = {}
    for name, (stated, _) in doubts.items():
        groups.setdefault((stated, used[name]), []).append(name)
    lines = []
    for (stated, kind), names in groups.items():
        better = doubts[names[0]][1]
        outcome = (
            f"It is taken as stated. If it is {MEANINGS[better.kind]}, pass "
            f"{flag('kinds', {str(names[0]): better.kind})}."
            if kind == stated
            else f"It is taken as {MEANINGS[kind]}: the argument kinds= of recover overrides that."
        )
        lines.append(
            f"The channel {names[0]!r} is said to be {MEANINGS[stated]}, but its numbers are not. "
            f"{better.evidence} {outcome}{likewise(names)}"
        )
    return lines
