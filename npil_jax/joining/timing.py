"""Settle one zone and one step for several files, and which of them stamp the ends of their intervals."""

from collections.abc import Mapping, Sequence
from datetime import timezone, tzinfo
from math import lcm

import numpy as np
import pandas as pd

from npil_jax.errors import InputError
from npil_jax.io.layout.checks import END_ROLES
from npil_jax.io.log import Log
from npil_jax.io.time.stamps import HOUR_US, Stamps
from npil_jax.io.time.zones import common_zone_of
from npil_jax.joining.channels import Meaning, Members
from npil_jax.joining.files import File, role_of
from npil_jax.meters.cadence import HOUR
from npil_jax.wording import flag

# So many equal readings are no accident.
_EQUAL_READINGS = 3


def one_zone(files: Sequence[File]) -> tzinfo | None:
    """Return a zone in which all files read as they do alone, or else an output's or the first file's."""
    ranked = sorted(files, key=lambda file: not file.is_output)
    indexes = [file.frame.index for file in ranked]
    if bare := [file for file in ranked if file.frame.index.tz is None]:
        if placed := [file for file in ranked if file not in bare]:
            raise InputError(
                f"The times of {placed[0].path} have a zone, and those of {bare[0].path} have none: "
                f"give theirs with {flag('tz')}."
            )
        return None
    clocks = np.concatenate([index.tz_localize(None).as_unit("us").asi8 for index in indexes])
    moments = pd.DatetimeIndex(
        np.concatenate([index.as_unit("us").asi8 for index in indexes]).view("M8[us]"), tz="UTC"
    )
    # Only a place knows its next clock change.
    for zone in sorted((index.tz for index in indexes), key=lambda zone: isinstance(zone, timezone)):
        if (moments.tz_convert(zone).tz_localize(None).asi8 == clocks).all():
            return zone
    return common_zone_of(Stamps(clocks, (clocks - moments.asi8) / HOUR_US)) or indexes[0].tz


def one_step(files: Sequence[File]) -> int:
    """Return an output's step, whose rows are to stay, or else one that holds all intervals whole."""
    steps = [
        file.inspection.facts.cadence.value for file in [each for each in files if each.is_output] or files
    ]
    return common if HOUR % (common := lcm(*steps)) == 0 else max(steps)


def ending_files(
    files: Sequence[File], members: Members, meanings: Mapping[str, Meaning], log: Log
) -> list[bool]:
    """Tell which files' stamps end their intervals. One that does not show it goes by the others."""
    ends = {at: shown for at, file in enumerate(files) if (shown := _shown(file)) is not None}
    for at in sorted(set(range(len(files))) - set(ends), key=lambda at: not files[at].is_output):
        file = files[at]
        likely = _likely(file, {files[other]: end for other, end in ends.items()})
        equal = {
            end: sum(
                _count_equal(
                    _by_start(file, own[at], end) * meaning.factors[at],
                    _by_start(files[other], own[other], ends[other]) * meaning.factors[other],
                )
                for own, meaning in ((members[name], meanings[name]) for name in members)
                for other in ends
                if meaning.kind != "register" and {at, other} <= own.keys()
            )
            for end in (False, True)
        }
        ends[at] = likely != (equal[not likely] >= max(_EQUAL_READINGS, 2 * equal[likely]))
        if ends[at] and not file.is_output:
            log.note(
                f"{file.path}: Its stamps are taken to end their intervals, going by the other files.",
                is_change=True,
            )
    return [ends[at] for at in range(len(files))]


def _shown(file: File) -> bool | None:
    """Return whether a file's stamps are ends, or None if nothing in it tells."""
    is_end, first = file.frame.attrs.get("stamps") == "end", file.frame.index[0]
    if file.is_output:
        return None if file.is_bare else is_end
    roles = set(map(role_of, file.inspection.layout.columns.values()))
    is_known = file.inspection.draft.given.stamps or not roles or roles & {*END_ROLES, "period"}
    return is_end if is_end or is_known or first == first.normalize() else None


def _likely(file: File, settled: Mapping[File, bool]) -> bool:
    if not file.is_output:
        alike = (end for other, end in settled.items() if other.is_output or other.headings == file.headings)
        return next(alike, False)
    index, step = file.frame.index, file.inspection.facts.cadence
    # An output that a file continues without a seam was written from one like it.
    for other, end in settled.items():
        if other.frame.index[0] == index[-1] + step and other.inspection.facts.cadence == step:
            return end
    opens, closes = (time - time.normalize() for time in index[[0, -1]])
    if not opens and closes:
        return False
    return (opens == step and not closes) or next(reversed(list(settled.values())), False)


def _by_start(file: File, name: str, is_end: bool) -> pd.Series:
    readings = pd.Series(file.frame[name].to_numpy(), file.frame.index.as_unit("ns").asi8)
    return readings.set_axis(readings.index - is_end * file.inspection.facts.cadence.value)


def _count_equal(readings: pd.Series, others: pd.Series) -> int:
    """Count the times at which two files agree on a reading that differs from the one before it."""
    moving = readings[readings.diff() != 0]
    return int(np.isclose(moving, others.reindex(moving.index), rtol=1e-6, atol=0).sum())
