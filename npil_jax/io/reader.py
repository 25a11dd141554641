"""Read a meter file as people have it, and return a table on a regular grid."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import date
from io import BytesIO
from itertools import chain
from pathlib import Path
from typing import Any, get_args

import numpy as np
import pandas as pd

from npil_jax.errors import InputError
from npil_jax.files import FilePath
from npil_jax.io.formats.source import Decoded, Source
from npil_jax.io.formats.text import open_text
from npil_jax.io.gridding import Gridding
from npil_jax.io.inspection import Inspection
from npil_jax.io.layout.draft import Draft
from npil_jax.io.layout.value import Layout, as_layout
from npil_jax.io.loading import load, naming_errors, wanted_sources
from npil_jax.io.log import to_settle
from npil_jax.io.options import Options, as_list, listing
from npil_jax.io.readings import Readings, by_channel
from npil_jax.io.selection import counted_readings, wanted_channels, whole_period
from npil_jax.io.time.zones import parse_zone
from npil_jax.meters.blanks import Blanks
from npil_jax.meters.cadence import parse_cadence
from npil_jax.meters.duplicates import check_duplicates
from npil_jax.meters.kinds import Kind
from npil_jax.meters.limits import parse_valid
from npil_jax.wording import flag

Screen = Callable[[pd.DataFrame], pd.DataFrame]

# In a log of changes, a level with more gaps than this share may just have stood still.
_PATCHY = 0.05
_MOST_NAMED = 20


def sniff(path: FilePath, **options: Any) -> Layout:
    """Guess how a file is to be read.

    Args:
        path: Any file that `read` takes.
        **options: Those of `read`. What they and their `layout` state is kept, and the rest is guessed.

    Returns:
        The layout with which `read` gives the same table without guessing. If the file cannot be read yet,
        it holds what was found so far, and a warning says why.

    Raises:
        InputError: There is no such file, or an option is wrong.
    """
    try:
        return inspect(path, **options).layout
    except UnreadableError as error:
        warnings.warn(str(error), stacklevel=2)
        return error.layout


class UnreadableError(InputError):
    """A file exists but cannot be read. Its `layout` holds what was found until then."""

    layout: Layout


def inspect(
    path: FilePath, *, screen: Screen | None = None, text: bytes = b"", is_part: bool = False, **options: Any
) -> Inspection:
    """Read a file as `read` does, and return the table with an account of it.

    Args:
        path: The file.
        screen: Returns a sensor's raw rows with NaN for any readings to drop, before they are binned.
        text: Delimited text to read in place of the file's.
        is_part: Whether the file is one of several, and so may lack channels that the options name.
        **options: Those of `read`.

    Returns:
        The table, its format and layout, what was done to it, and the warnings.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The path must be the name of one file or folder, not a {type(path).__name__}.")
    draft, file = Draft(checked(Options(**options)), is_part=is_part), Path(path).expanduser()
    try:
        with naming_errors(path):
            sources = (
                [open_text(lambda: BytesIO(text), len(text), draft)] if text else wanted_sources(file, draft)
            )
            return inspect_sources(sources, str(path), draft, screen)
    except InputError as error:
        if not os.path.exists(file):
            raise
        may_help = "layout" not in str(error).removeprefix(f"{path}: ") and draft.has_columns
        failure = UnreadableError(
            f"{error} {to_settle('what was guessed wrong') if may_help else ''}".strip()
        )
        failure.layout = draft.layout(str(error))
        raise failure from error.__cause__


def inspect_sources(
    sources: Sequence[Source | Decoded], name: str, draft: Draft, screen: Screen | None = None
) -> Inspection:
    """Read tables that are open already, as `inspect` reads a file's."""
    loaded = load(sources, draft)
    if screen is not None:
        loaded = loaded._replace(sensors=[_screened(readings, screen) for readings in loaded.sensors])
    channels, (sensors, stamps, account) = loaded.channels, counted_readings(loaded, draft)
    del loaded
    names = wanted_channels(sensors, channels, draft)
    frame, facts, balances = Gridding(channels, stamps, account, draft).table(sensors, names)
    frame.index = frame.index.rename("timestamp" if "timestamp" not in names else "time")
    channels.finish(frame)
    _note_falls(frame, draft)
    if sensors[0].logs_changes and (
        sparse := [name for name in _patchy_levels(frame) if "blanks" not in channels.stated[name]]
    ):
        doubt = f"The file seems to log changes only, so a gap in {listing(sparse)} may mean that nothing"
        draft.ask(f"{doubt} changed. Such gaps count as missing.", "their blanks")
    say = draft.note if draft.options.channels or draft.given.tables else draft.warn
    if draft.left_out:
        say(f"Left out: {_with_reasons(draft.left_out)}. {to_settle('what to read and what to ignore')}")
    if draft.empty:
        say(f"Left out: {_with_reasons(dict.fromkeys(draft.empty, 'no numbers'))}.")
    return Inspection(
        whole_period(frame, facts.cadence, draft), name, sources[0].format, facts, balances, draft
    )


def checked(options: Options) -> Options:
    """Return the options with lone values made lists. Bad ones fail here, before a long read."""
    if options.cadence is not None:
        parse_cadence(options.cadence)
    if wrong := [kind for kind in options.kinds_by_name.values() if str(kind) not in get_args(Kind)]:
        raise InputError(f"{wrong[0]!r} is no kind: {flag('kinds')} takes {listing(get_args(Kind))}.")
    if options.decimal not in (None, ".", ","):
        raise InputError(f"{flag('decimal')} must be '.' or ',', not {options.decimal!r}.")
    if options.dayfirst not in (None, True, False):
        raise InputError(f"{flag('dayfirst')} must be True or False, not {options.dayfirst!r}.")
    for name in ("time_column", "encoding", "table"):
        if not isinstance(value := getattr(options, name), str | None):
            raise InputError(f"{flag(name)} takes a name, not {value!r}.")
    try:
        "".encode(options.encoding or "utf-8")
    except (LookupError, UnicodeError):
        raise InputError(
            f"{options.encoding!r} is no encoding: {flag('encoding')} takes cp1252 or such."
        ) from None
    check_duplicates(options.duplicates)
    parse_valid(options.valid)
    if options.pad not in (True, False) or (options.pad and options.start is None and options.end is None):
        raise InputError(f"{flag('pad', True)} needs a period: give {flag('start')} or {flag('end')}.")
    if not isinstance(options.blanks, str) or options.blanks not in get_args(Blanks):
        raise InputError(f"{flag('blanks')} takes {listing(get_args(Blanks))}, not {options.blanks!r}.")
    if options.stamps not in (None, "start", "end", "since previous"):
        raise InputError(
            f"{flag('stamps')} takes 'start', 'end' or 'since previous', not {options.stamps!r}."
        )
    missing = options.marks
    if odd := [mark for mark in chain(*missing.values()) if not isinstance(mark, str | int | float)]:
        raise InputError(f"{flag('missing')} takes numbers and text, not {odd[0]!r}.")
    return replace(
        options,
        tz=parse_zone(options.tz),
        channels=None if options.channels is None else [str(name) for name in as_list(options.channels)],
        missing=missing,
        layout=as_layout(options.layout),
        start=parse_time(options.start, flag("start")),
        end=parse_time(options.end, flag("end")),
    )


def parse_time(value: str | date | None, option: str) -> pd.Timestamp | None:
    """Return the time that the user gave for `option`, which an error names, or None if they gave none."""
    if value is None:
        return None
    try:
        # Only year-first text is safe from being read with day and month swapped.
        if isinstance(value, date | np.datetime64) or value.strip()[:4].isdigit():
            return pd.Timestamp(value).as_unit("us")
    except (ValueError, AttributeError, OverflowError):
        pass
    raise InputError(f"{option} must be a time such as '2024-03-01' or '2024-03-01 18:00', not {value!r}.")


def _screened(readings: Readings, screen: Screen) -> Readings:
    frame = screen(pd.DataFrame(dict(readings.values), readings.start, copy=False))
    return readings.with_values({name: frame[name].to_numpy() for name in readings.values})


def _note_falls(frame: pd.DataFrame, draft: Draft) -> None:
    registers = [name for name, kind in frame.attrs["kinds"].items() if kind == "register"]
    for name, readings in by_channel(frame[registers]).items() if registers else ():
        changes = readings.dropna().diff()
        if falls := int((changes < 0).sum()):
            draft.note(
                f"The register {name!r} falls {falls:,} time(s), most at {changes.idxmin()}: "
                "a reset, a rollover or a false reading. It is kept as it is."
            )


def _with_reasons(left_out: Mapping[str, str]) -> str:
    reasons = [f"{name[:70]!r} ({reason})" for name, reason in left_out.items()]
    more = f" and {len(reasons) - _MOST_NAMED} more" if len(reasons) > _MOST_NAMED else ""
    return ", ".join(reasons[:_MOST_NAMED]) + more


def _patchy_levels(frame: pd.DataFrame) -> list[str]:
    kinds = frame.attrs["kinds"]
    return [name for name, share in frame.isna().mean().items() if kinds[name] == "level" and share > _PATCHY]
