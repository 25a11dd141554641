"""One meter's record, from one file or several."""

import os
from collections.abc import Mapping, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from npil_jax.errors import InputError
from npil_jax.files import FilePath
from npil_jax.io.inspection import Inspection
from npil_jax.io.layout.draft import Draft
from npil_jax.io.options import Options, matching, select
from npil_jax.io.reader import checked
from npil_jax.io.selection import whole_period
from npil_jax.joining.channels import Meaning, Members, match_channels, settle_meaning, warn_of_absences
from npil_jax.joining.files import BOUNDS, File, inspect_listed, read_files
from npil_jax.joining.intervals import pack_intervals
from npil_jax.joining.merging import Part, Rank, Track, cut, empty_part, in_zone, merge
from npil_jax.joining.timing import ending_files, one_step, one_zone
from npil_jax.meters.cadence import describe_step, parse_cadence
from npil_jax.meters.flags import pack_estimated, unpack_estimated
from npil_jax.meters.grid import GridFacts
from npil_jax.meters.kinds import MEANINGS, Kind
from npil_jax.meters.limits import bound_in
from npil_jax.meters.periods import steps_from


class Record(NamedTuple):
    """What was read: the `whole`, and if that was joined from several files, each export among those."""

    whole: Inspection
    files: Sequence[Inspection] = ()
    is_joined: bool = False

    def __str__(self) -> str:
        return "\n\n".join(map(str, [*self.files, self.whole]))


def read_record(path: FilePath | Sequence[FilePath], **options: Any) -> Record:
    """Read a file, or join several, with the options of `read`."""
    listed = list(path) if isinstance(path, list | tuple) else [path]
    if len(listed) == 1:
        return Record(inspect_listed(listed[0], options))  # type: ignore[arg-type]
    if not listed or not all(isinstance(each, str | os.PathLike) for each in listed):
        raise InputError(f"The files to join must be a list of one or more names, not {listed!r:.70}.")
    draft = Draft(checked(Options(**options)))
    given = {name: getattr(draft.options, name) for name in options}
    files = read_files([Path(each).expanduser() for each in listed], given, draft)  # type: ignore[arg-type]
    zone, members = one_zone(files), _wanted(match_channels(files, draft), draft.options)
    warn_of_absences(files, members, draft)
    meanings = {
        name: settle_meaning(name, own, files, _stated_kind(name, own, draft.options), draft)
        for name, own in members.items()
    }
    step = one_step(files) if draft.options.cadence is None else parse_cadence(draft.options.cadence)
    ends = ending_files(files, members, meanings, draft)
    files = [
        _as_settled(at, file, members, meanings, (step, ends[at]), draft) for at, file in enumerate(files)
    ]
    parts = [in_zone(_as_part(at, file, ends[at], members, meanings), zone) for at, file in enumerate(files)]
    outputs = [part for part, file in zip(parts, files, strict=True) if file.is_output]
    whole = _joined(
        parts, outputs, pd.Timedelta(step), {name: each.kind for name, each in meanings.items()}, draft
    )
    frame = _as_frame(_within(whole, draft.options), meanings, _ties(files, members))
    for file in (file for file in files if not file.is_output):
        inspection = file.inspection
        for line in inspection.warnings:
            draft.warn(f"{file.path}: {line}")
        for line in inspection.draft.changes:
            draft.note(f"{file.path}: {line}", is_change=True)
    facts = GridFacts(whole.step, sum(file.inspection.facts.rows for file in files))
    joined = Inspection(
        whole_period(frame, whole.step, draft), whole.name, f"{len(files)} files, joined", facts, {}, draft
    )
    return Record(joined, [file.inspection for file in files if not file.is_output], is_joined=True)


def _wanted(members: Members, options: Options) -> Members:
    """Return the channels that were asked for by their name in any file, and refuse a name that none has."""
    labels = {label: name for name, own in members.items() for label in (name, *own.values())}
    for by_name in (options.kinds, options.valid) if not options.channels else ():
        select(map(str, by_name) if isinstance(by_name, Mapping) else (), list(labels), "channel")
    names = [labels[label] for label in select(options.channels or ["*"], list(labels), "channel")]
    return {name: members[name] for name in names}


def _stated_kind(name: str, own: Mapping[int, str], options: Options) -> Kind | None:
    kinds = options.kinds_by_name
    return next((kinds[key] for key in reversed(list(kinds)) if matching(key, list(own.values()))), None)


def _as_settled(
    at: int,
    file: File,
    members: Members,
    meanings: Mapping[str, Meaning],
    grid: tuple[int, bool],
    draft: Draft,
) -> File:
    """Read a file again if it has to be of other kinds, or if its steps do not add up to the joined ones."""
    kinds = {own[at]: meanings[name].kind for name, own in members.items() if at in own}
    others = {name: kind for name, kind in kinds.items() if kind != file.frame.attrs["kinds"][name]}
    (step, ends), own = grid, file.inspection.facts.cadence.value
    for name, kind in others.items() if not file.is_output else ():
        draft.note(
            f"{file.path}: {name!r} is read as {MEANINGS[kind]}, as in the other files.", is_change=True
        )
    if own != step:
        steps = f"Its steps of {describe_step(own)} are brought to {describe_step(step)}."
        draft.note(f"{file.path}: {steps}", is_change=draft.options.cadence is None)
    if step % own:
        is_changed = ends != (file.frame.attrs.get("stamps") == "end")
        stamps = {"stamps": "end" if ends else "start"} if is_changed else {}
        return file.again(kinds=kinds, cadence=pd.Timedelta(step), **stamps)
    return file.again(kinds=kinds) if others and not file.is_output else file


def _as_part(at: int, file: File, ends: bool, members: Members, meanings: Mapping[str, Meaning]) -> Part:
    frame, step = file.frame, file.inspection.facts.cadence
    index, tracks = frame.index, {}
    edges = (
        steps_from(index[0], -step, 1).append(index) if ends else index.append(steps_from(index[-1], step, 1))
    )
    has_zeros = any(
        entry.get("blanks", "gaps") != "gaps" for entry in file.inspection.layout.channels.values()
    )
    plain = file.again(blanks="gaps").frame.reindex(index, columns=frame.columns) if has_zeros else frame
    estimated = frame.attrs.get("estimated", {})
    frame, plain = pd.DataFrame(frame, copy=False), pd.DataFrame(plain, copy=False)  # Without their attrs.
    for name, label in ((name, own[at]) for name, own in members.items() if at in own):
        has_bounds = (
            file.is_output and all(label + end in frame for end in BOUNDS) and "cadence" not in file.options
        )
        band = frame[[label, *(label + end for end in BOUNDS if has_bounds)]].to_numpy().T
        ranks = np.where(plain[label].isna(), Rank.BLANK_AS_ZERO, Rank.MEASURED).astype(np.int8)
        if label in estimated:
            ranks[unpack_estimated(estimated[label], index)] = Rank.ESTIMATE
        ranks[np.isnan(band[0])] = Rank.NOTHING
        factor = meanings[name].factors[at]
        # Dividing keeps 123 Wh at just 0.123 kWh.
        tracks[name] = Track(band * factor if factor >= 1 else band / round(1 / factor), ranks)
    return Part(str(file.path), edges, step, ends, tracks)


def _joined(
    parts: list[Part], outputs: list[Part], step: pd.Timedelta, kinds: Mapping[str, Kind], draft: Draft
) -> Part:
    ends = outputs[0].ends if outputs else all(part.ends for part in parts)
    for part in (
        part for part in parts if part.ends != ends and {kinds[name] for name in part.tracks} != {"register"}
    ):
        old, new = ("end", "start") if part.ends else ("start", "end")
        draft.note(
            f"{part.name}: Its stamps {old} their intervals, and are moved to the {new}.", is_change=True
        )
    pieces = []
    # Finer files are joined first, since one may complete a step that another begins.
    for own, run in ((own, list(run)) for own, run in groupby(parts, lambda part: part.step)):
        pieces += (
            [merge(run, empty_part(run, own, ends, run[0]), kinds, draft)] if own != step and run[1:] else run
        )
    anchor = next((part for part in (*outputs, *parts) if part.step == step), parts[0])
    return merge(pieces, empty_part(pieces, step, ends, anchor), kinds, draft)


def _within(part: Part, options: Options) -> Part:
    """Keep the rows whose time begins from `start` on, and before `end`."""
    starts = part.edges[:-1]
    first, stop = (
        default if bound is None else int((starts < bound_in(bound, starts.tz)).sum())
        for bound, default in ((options.start, 0), (options.end, len(starts)))
    )
    if first >= stop:
        raise InputError("There are no readings in the period asked for.")
    return cut(part, slice(first, stop))


def _ties(files: Sequence[File], members: Members) -> dict[str, str]:
    names = {(at, label): name for name, own in members.items() for at, label in own.items()}
    return {
        names[at, energy]: names[at, register]
        for at, file in enumerate(files)
        for energy, register in file.frame.attrs.get("ties", {}).items()
        if (at, energy) in names and (at, register) in names
    }


def _as_frame(part: Part, meanings: Mapping[str, Meaning], ties: dict[str, str]) -> pd.DataFrame:
    index = part.stamps.rename("time" if "timestamp" in meanings else "timestamp")
    frame = pd.DataFrame({name: part.tracks[name].band[0] for name in meanings}, index)
    estimated, intervals = {}, {}
    for name, (band, ranks) in part.tracks.items():
        if (rows := ranks == Rank.ESTIMATE).any():
            estimated[name] = pack_estimated(index, rows)
        if len(band) > 1 and (rows := rows & ~np.isnan(band[1])).any():
            intervals[name] = pack_intervals(index[rows], band[:, rows])
    more = {"stamps": "end" * part.ends, "ties": ties, "estimated": estimated, "intervals": intervals}
    frame.attrs = {
        "kinds": {name: each.kind for name, each in meanings.items()},
        "units": {name: each.unit for name, each in meanings.items() if each.unit},
        "blanks": "gaps",
        **{key: value for key, value in more.items() if value},
    }
    return frame
