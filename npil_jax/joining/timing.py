"""Settle one zone and one step for several files, and which of them stamp the ends of their intervals."""

from collections.abc import Mapping, Sequence
from datetime import timezone, tzinfo
from math import lcm

import numpy as np
import pandas as pd

from npil_jax.errors import InputError
from npil_jax.io.layout.checks import END_ROLES, TIME_ROLES
from npil_jax.io.layout.value import role_of
from npil_jax.io.log import Log, to_settle
from npil_jax.io.sniff.time_columns import is_named_as_end
from npil_jax.io.time.stamps import HOUR_US, Stamps
from npil_jax.io.time.zones import common_zone_of
from npil_jax.joining.channels import Meaning, Members
from npil_jax.joining.files import File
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
    # A register that is seldom read fits on any grid.
    leading = [file for file in files if file.is_output] or [
        file for file in files if not file.has_only_registers
    ]
    steps = [file.inspection.facts.cadence.value for file in leading or files]
    return common if HOUR % (common := lcm(*steps)) == 0 else max(steps)


def ending_files(
    files: Sequence[File], members: Members, meanings: Mapping[str, Meaning], log: Log
) -> list[bool]:
    """Tell which files' stamps end their intervals.

    A file that does not say so goes by the best of its kin, unless its overlap with others shows otherwise.
    """
    ends = {at: _own_guess(file) for at, file in enumerate(files) if _is_sure(file)}

    def count_equal(at: int, is_end: bool) -> int:
        counts = (
            _count_equal(
                _by_start(files[at], own[at], is_end) * meaning.factors[at],
                _by_start(files[other], own[other], ends[other]) * meaning.factors[other],
            )
            for own, meaning in ((members[name], meanings[name]) for name in members)
            for other in ends
            if meaning.kind != "register" and {at, other} <= own.keys()
        )
        return max(counts, default=0)

    for at in sorted(set(range(len(files))) - set(ends), key=lambda at: _weight(files[at]), reverse=True):
        file = files[at]
        likely = _own_guess(max(_kin(file, files), key=_weight))
        ends[at] = likely != (
            count_equal(at, not likely) >= max(_EQUAL_READINGS, 2 * count_equal(at, likely))
        )
        if ends[at] != _own_guess(file) and not file.is_output:
            line = (
                f"{file.path}: Its stamps are taken to {'end' if ends[at] else 'start'} their intervals, "
                "going by the other files."
            )
            if _has_a_sign(file):
                log.warn(f"{line} Alone, it suggests the opposite. {to_settle('the stamps', 'stamps')}")
            else:
                log.note(line, is_change=True)
    return [ends[at] for at in range(len(files))]


def _own_guess(file: File) -> bool:
    return file.frame.attrs.get("stamps") == "end"


def _is_sure(file: File) -> bool:
    """Whether the user, the format or the columns say what a file's stamps are."""
    if file.is_output:
        return not file.is_bare
    layout = file.inspection.layout
    roles = set(map(role_of, layout.columns.values()))
    is_named = is_named_as_end(
        [name for name, entry in layout.columns.items() if role_of(entry) in TIME_ROLES]
    )
    return bool(file.inspection.draft.given.stamps or not roles or is_named or roles & {*END_ROLES, "period"})


def _has_a_sign(file: File) -> bool:
    """Whether a file's first and last times suggest what its stamps are."""
    return _own_guess(file) or file.frame.index[0] == file.frame.index[0].normalize()


def _weight(file: File) -> tuple[bool, bool, int]:
    return _is_sure(file), _has_a_sign(file), len(file.frame)


def _kin(file: File, files: Sequence[File]) -> list[File]:
    """Return the files that are stamped alike: exports with the same columns, and the outputs.

    An output keeps the stamps of its source, and that is taken to be like the last export.
    """
    last = next((each for each in reversed(files) if not each.is_output), file)
    headings = [last.headings if each.is_output else each.headings for each in files]
    own = headings[files.index(file)]
    return [each for each, theirs in zip(files, headings, strict=True) if theirs == own]


def _by_start(file: File, name: str, is_end: bool) -> pd.Series:
    readings = pd.Series(file.frame[name].to_numpy(), file.frame.index.as_unit("ns").asi8)
    return readings.set_axis(readings.index - is_end * file.inspection.facts.cadence.value)


def _count_equal(readings: pd.Series, others: pd.Series) -> int:
    """Count the times at which two files agree on a reading that differs from the one before it."""
    moving = readings[readings.diff() != 0]
    return int(np.isclose(moving, others.reindex(moving.index), rtol=1e-6, atol=0).sum())
