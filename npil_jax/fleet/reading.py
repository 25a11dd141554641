"""Read each meter's rows as a file of its own, under one layout that a sample of the meters settles.

The spelling and the roles of the columns belong to the table, so no meter guesses them alone. The step, the
span, the kinds and the units belong to each meter.
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import tzinfo
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from npil_jax.errors import InputError
from npil_jax.fleet.pieces import Heading, meters_of
from npil_jax.io.inspection import Inspection
from npil_jax.io.layout.draft import Draft
from npil_jax.io.layout.matching import stated_columns
from npil_jax.io.layout.value import Layout, as_layout, role_of
from npil_jax.io.options import Options, listing
from npil_jax.io.reader import checked, inspect_sources
from npil_jax.wording import flag

# These were obeyed when the files were opened.
_OF_FILES = ("table", "encoding", "separator", "shape", "header", "first_row", "footer", "keep", "drop")
_OF_TABLE = ("time_format", "midnight", "first_number", "decimal", "stamps")


class Meter(NamedTuple):
    """One meter's readings on its own grid, and what was in doubt about them."""

    name: str
    frame: pd.DataFrame
    step: pd.Timedelta
    warnings: list[str]


class Fleet(NamedTuple):
    """What holds for all of a table's meters.

    Attributes:
        by: The column that names them.
        heading: The table's.
        options: How each is read.
        channels: The channels that a meter may have.
        time: The name of the output's times.
        zone: Their zone.
        stamps: Whether they "start" or "end" their intervals.
    """

    by: str
    heading: Heading
    options: Options
    channels: tuple[str, ...]
    time: str
    zone: tzinfo | None
    stamps: str

    def read(self, name: str, rows: pa.Table, *, for_totals: bool) -> Meter:
        """Read one meter, or refuse one that the fleet's output cannot hold."""
        if not name:
            raise InputError(f"{len(rows):,} row(s) name no meter in {self.by!r}.")
        # The sample had every channel that the options name, but this meter may lack some.
        found = _inspect(self.heading, rows, self.options, is_part=True)
        frame = found.frame
        if strangers := [channel for channel in frame if channel not in self.channels]:
            raise InputError(
                f"No sampled meter has its channel(s) {listing(strangers)}. Recover it apart, by keeping "
                f"its rows with {flag('layout')}."
            )
        if (frame.index.tz is None) != (self.zone is None):
            raise InputError(f"Only some meters' times have a zone: give {flag('tz')}.")
        if frame.attrs.get("stamps", "start") != self.stamps:
            raise InputError(f"Its stamps do not {self.stamps} their intervals, as the other meters' do.")
        if for_totals:
            found.doubt_totals()
        # The reader orders a long table's channels by their first rows.
        frame = frame[[channel for channel in self.channels if channel in frame]]
        return Meter(name, frame, found.facts.cadence, found.warnings + found.draft.changes)


def split_meters(rows: pa.Table, by: str) -> Iterator[tuple[str, pa.Table]]:
    """Yield each meter's rows in their own order, and the meters in the order of their names."""
    coded, rows = meters_of(rows, by).dictionary_encode(), rows.combine_chunks()
    codes = coded.indices.to_numpy()
    places = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    by_name = dict(zip(coded.dictionary.to_pylist(), places, strict=False))
    for name in sorted(by_name):
        yield name, rows.take(by_name[name])


def settle_fleet(
    by: str, heading: Heading, sample: pa.Table, reading: Mapping[str, Any]
) -> tuple[Fleet, list[str]]:
    """Let the meters of a sample vote on the layout. Also return the doubts about what they settled."""
    options = checked(Options(**reading))
    given = {
        name: value for name, value in as_layout(options.layout).to_dict().items() if name not in _OF_FILES
    }
    given["columns"] = {**given.get("columns", {}), by: "ignored"}
    options = replace(options, layout=Layout(**given), table=None, encoding=None)
    meters = dict(split_meters(sample, by))
    alone = _inspect_all(heading, meters, options)
    layouts = {name: found.layout for name, found in alone.items()}
    # Folders such as month=3 or bucket=7 only file the rows, unless they help to say whose or when they are.
    if filing := [name for name in heading.folders if _only_files(name, given["columns"], layouts, meters)]:
        given["columns"] |= dict.fromkeys(filing, "ignored")
        alone = _inspect_all(heading, meters, options := replace(options, layout=Layout(**given)))
        layouts = {name: found.layout for name, found in alone.items()}

    fields = {field: _commonest(getattr(each, field) for each in layouts.values()) for field in _OF_TABLE}
    fields = {field: value for field, value in fields.items() if value is not None}
    roles = {column: _role(column, layouts, meters) for column in heading.schema.names}
    roles = given["columns"] | {column: role for column, role in roles.items() if role}
    options = replace(options, layout=Layout(**given | fields | {"columns": roles}))
    settled = _inspect_all(heading, meters, options)

    # What is stated is no longer doubted, so the doubts of the meters that won the vote are the table's.
    doubts = {
        _without_examples(line): line
        for name, found in reversed(settled.items())
        if name in alone and all(getattr(layouts[name], key) in (None, fields[key]) for key in fields)
        for line in alone[name].warnings
        if line not in found.warnings
    }
    frames = [found.frame for found in settled.values()]
    channels = list(dict.fromkeys(channel for frame in frames for channel in frame))
    is_long = any(role_of(role) in ("meter", "direction") for role in roles.values())
    fleet = Fleet(
        by,
        heading,
        options,
        tuple(sorted(channels) if is_long and not options.channels else channels),
        "time" if "timestamp" in (by, *channels) else "timestamp",
        _common_zone([frame.index.tz for frame in frames]),
        _commonest(frame.attrs.get("stamps", "start") for frame in frames),
    )
    return fleet, list(doubts.values())


def _inspect(heading: Heading, rows: pa.Table, options: Options, *, is_part: bool = False) -> Inspection:
    return inspect_sources([heading.source(rows)], heading.name, Draft(options, is_part=is_part))


def _inspect_all(heading: Heading, meters: Mapping[str, pa.Table], options: Options) -> dict[str, Inspection]:
    """Read the meters that can be read. If none can, the fault is the table's."""
    found, errors = {}, {}
    for name, rows in meters.items():
        try:
            found[name] = _inspect(heading, rows, options)
        except Exception as error:  # It comes again, and is reported, in the meter's own batch.
            errors[name] = error
    if not found:
        name, cause = next(iter(errors.items()))
        raise InputError(f"None of {len(meters)} sampled meter(s) can be read. {name!r}: {cause}") from cause
    return found


def _role(column: str, layouts: Mapping[str, Layout], meters: Mapping[str, pa.Table]) -> Any:
    """Return a column's commonest role, among the meters in which it varies if there are any."""
    varied = [name for name in layouts if len(meters[name][column].unique()) > 1]
    roles = [layouts[name].columns.get(column) for name in varied or layouts]
    return _commonest(role for role in roles if role != "empty")


def _only_files(
    column: str, stated: Mapping[str, Any], layouts: Mapping[str, Layout], meters: Mapping[str, pa.Table]
) -> bool:
    role = role_of(_role(column, layouts, meters) or "ignored")
    return column not in stated_columns(stated, [column]) and role in ("value", "ignored", "constant")


def _common_zone(zones: Sequence[tzinfo | None]) -> tzinfo | None:
    """Return the commonest zone. A meter that saw only one season shows no more than a fixed offset."""
    seasonal = [zone for zone in zones if zone and zone.utcoffset(None) is None]
    return _commonest(seasonal or zones) if 2 * zones.count(None) <= len(zones) else None


def _commonest(values: Iterable[Any]) -> Any:
    """Return the commonest value other than None, and of equals the first."""
    votes = [value for value in values if value is not None]
    counts = Counter(map(repr, votes))
    return max(votes, key=lambda value: counts[repr(value)], default=None)


def _without_examples(line: str) -> Hashable:
    return "".join(letter for letter in line if not letter.isdigit())
