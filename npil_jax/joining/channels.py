"""Find which channels of several files are the same, and settle one kind and one unit for each."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from npil_jax.errors import InputError
from npil_jax.io.log import Log
from npil_jax.io.options import listing, matching
from npil_jax.joining.files import File
from npil_jax.meters.kinds import MEANINGS, Kind, contradict_kind
from npil_jax.meters.units import conversion, unit_in
from npil_jax.wording import flag

# For each channel of the joined table, its name in each file that has it, by the file's place.
Members = dict[str, dict[int, str]]
# A register dwarfs an interval's energy by the first factor. No season changes a load by the second.
_DWARFS, _BEYOND_SEASONS = 10, 100
_HIGH = 0.95
# Two channels that correlate so well are one.
_SAME = 0.999


class Meaning(NamedTuple):
    """A joined channel's kind and unit, and what turns each file's readings into that unit."""

    kind: Kind
    unit: str
    factors: dict[int, float]


def match_channels(files: Sequence[File], log: Log) -> Members:
    """Match by name, or else by name apart from its unit. An output's names hold, or the first file's."""
    members: Members = {}
    for at in sorted(range(len(files)), key=lambda at: not files[at].is_output):
        file = files[at]
        found = {name: name for name in file.names if name in members}
        left, free = (_by_stem(set(names) - set(found)) for names in (file.names, members))
        for stem in left.keys() & free.keys():
            if _convertible(files, members[free[stem]], file, left[stem]):
                found[left[stem]] = free[stem]
        if members and not found:
            found = _strangers(files, members, file, log)
        for name in file.names:
            members.setdefault(found.get(name, name), {})[at] = name
    return members


def warn_of_absences(files: Sequence[File], members: Members, log: Log) -> None:
    for at, file in enumerate(files):
        if absent := [name for name, own in members.items() if at not in own]:
            log.warn(
                f"{file.path} has no channel {listing(absent)}, so its time is a gap there, unless another "
                f"file covers it. If it has another name there, give both one name with {flag('layout')}."
            )


def settle_meaning(
    name: str, own: Mapping[int, str], files: Sequence[File], stated: Kind | None, log: Log
) -> Meaning:
    """Return one channel's meaning, or refuse files in which it means different things."""
    units = {at: files[at].frame.attrs["units"].get(label, "") for at, label in own.items()}
    # A layout may have scaled what kept its name, so the name of a bare output's column proves no unit.
    exported = {label for at, label in own.items() if not files[at].is_bare}
    units |= {at: "" for at, label in own.items() if files[at].is_bare and label in exported}
    first, unit = next(((at, unit) for at, unit in units.items() if unit), (0, ""))
    factors = {}
    for at in own:
        if (factor := conversion(units[at] or unit, unit)) is None:
            raise InputError(
                f"{name!r} is in {unit} in {files[first].path} but in {units[at]} in {files[at].path}, which "
                f"cannot be converted. If a unit is wrong, state it with {flag('layout')}."
            )
        factors[at] = factor
        if factor != 1:
            log.note(
                f"{files[at].path}: {own[at]!r} is converted from {units[at]} to {unit}.", is_change=True
            )
        elif unit and not units[at] and not files[at].is_output:
            log.warn(f"{files[at].path} gives no unit for {own[at]!r}, which is taken to be in {unit} too.")
    readings = {at: files[at].frame[label].dropna() * factors[at] for at, label in own.items()}
    sizes = {at: size for at, each in readings.items() if (size := _size(each))}
    kind = stated or _one_kind(name, own, files, readings, sizes)
    if sizes and max(sizes.values()) > _BEYOND_SEASONS * min(sizes.values()):
        high, low = (files[pick(sizes, key=sizes.__getitem__)].path for pick in (max, min))
        log.warn(
            f"{name!r} is {max(sizes.values()) / min(sizes.values()):,.0f} times as large in {high} as in "
            f"{low}. If its unit or its kind differs, state that with {flag('layout')}."
        )
    return Meaning(kind, unit, factors)


def _size(readings: pd.Series) -> float:
    sizes = np.abs(readings.to_numpy())
    return float(np.quantile(sizes[sizes > 0], _HIGH)) if sizes.any() else 0.0


def _one_kind(
    name: str,
    own: Mapping[int, str],
    files: Sequence[File],
    readings: Mapping[int, pd.Series],
    sizes: Mapping[int, float],
) -> Kind:
    """Return the best-founded kind that no file's numbers rule out."""
    kinds: dict[int, Kind] = {at: files[at].frame.attrs["kinds"][label] for at, label in own.items()}
    stated = {at for at, label in own.items() if _states_kind(files[at], label)}
    # A level without a unit is only the default.
    ranked = sorted(own, key=lambda at: (at not in stated, kinds[at] == "level", -len(readings[at])))
    is_lopsided = "register" in kinds.values() and max(sizes.values(), default=0) > _DWARFS * min(
        sizes.values(), default=0
    )
    for kind in dict.fromkeys(kinds[at] for at in ranked):
        others = [at for at in own if kinds[at] != kind]
        if not any(
            at in stated or is_lopsided or contradict_kind(readings[at], own[at], kind) for at in others
        ):
            return kind
    best, other = ranked[0], next(at for at in ranked if kinds[at] != kinds[ranked[0]])
    raise InputError(
        f"{name!r} is {MEANINGS[kinds[best]]} in {files[best].path} but {MEANINGS[kinds[other]]} in "
        f"{files[other].path}, so they cannot be joined. "
        f"If both are of one kind, give it with {flag('kinds')}."
    )


def _states_kind(file: File, name: str) -> bool:
    entries = {} if file.is_output else file.inspection.draft.given.channels
    return name in file.stored_kinds or any(
        "kind" in entry and (entry.get("name") == name or matching(key, [name]))
        for key, entry in entries.items()
    )


def _by_stem(names: set[str]) -> dict[str, str]:
    """Return the names by their words other than units, where those tell them apart."""
    stems = {
        name: " ".join(word.casefold() for word in re.findall(r"[^\W_]+", name) if not unit_in(word))
        for name in names
    }
    counts = pd.Series(list(stems.values()), dtype=object).value_counts()
    return {stem: name for name, stem in stems.items() if counts[stem] == 1}


def _convertible(files: Sequence[File], own: Mapping[int, str], file: File, name: str) -> bool:
    unit = file.frame.attrs["units"].get(name)
    others = (files[at].frame.attrs["units"].get(label) for at, label in own.items())
    return all(not unit or not other or conversion(unit, other) for other in others)


def _strangers(files: Sequence[File], members: Members, file: File, log: Log) -> dict[str, str]:
    """Judge a file that shares no name: it has other channels of the same time, or the only one again."""
    (name, own), *more = members.items()
    if file.has_only_registers != all(files[at].has_only_registers for at in own):
        return {}
    mine = file.frame[file.names[0]].dropna()
    theirs = pd.concat([files[at].frame[label].dropna().tz_localize(None) for at, label in own.items()])
    pairs = mine.tz_localize(None).rename("a").to_frame().join(theirs.rename("b"), how="inner")
    is_simultaneous = 2 * len(pairs) > min(len(mine), len(theirs))
    is_same = (
        is_simultaneous
        and pairs["a"].nunique() > 1
        and pairs["b"].nunique() > 1
        and pairs["a"].corr(pairs["b"]) > _SAME
    )
    if is_simultaneous and (more or len(file.names) > 1 or not is_same):
        return {}
    if more or len(file.names) > 1 or not _convertible(files, own, file, file.names[0]):
        raise InputError(
            f"{file.path} has the channels {listing(file.names)}, and none is one of "
            f"{listing(members)} in a unit that converts. If they are the same, give them one name with "
            f"{flag('layout')}."
        )
    log.warn(f"{file.path}: Its one channel, {file.names[0]!r}, is taken to be {name!r}.")
    return {file.names[0]: name}
