"""`read`: a meter's file, or several, as a table on a regular grid."""

import warnings
from collections.abc import Mapping, Sequence
from datetime import date, tzinfo
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from npil_jax.files import FilePath
from npil_jax.io.layout.value import Layout
from npil_jax.io.options import MissingMarks
from npil_jax.joining.record import read_record
from npil_jax.meters.blanks import Blanks
from npil_jax.meters.cadence import Cadence
from npil_jax.meters.duplicates import Duplicates
from npil_jax.meters.kinds import Kind
from npil_jax.meters.limits import Valid


def read(
    path: FilePath | Sequence[FilePath],
    *,
    tz: str | tzinfo | None = None,
    cadence: Cadence | None = None,
    channels: Sequence[str] | None = None,
    kinds: Mapping[str, Kind] | Kind | None = None,
    missing: MissingMarks | Mapping[str, MissingMarks | str | float] = (),
    valid: Valid | None = None,
    start: str | date | None = None,
    end: str | date | None = None,
    pad: bool = False,
    time_column: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    table: str | None = None,
    duplicates: Duplicates = "auto",
    blanks: Blanks = "auto",
    stamps: Literal["start", "end", "since previous"] | None = None,
    layout: Layout | Mapping[str, Any] | FilePath | None = None,
) -> pd.DataFrame:
    """Read a meter file into the table that `recover` takes.

    Args:
        path: Delimited text, a workbook, Parquet, JSON, Green Button XML, NEM12 or NILMTK HDF5, also
            compressed or in an archive; or a UK-DALE house folder. A list joins one meter's files: a
            measured reading beats an estimate, and otherwise the later file wins.
        tz: The zone, such as "Europe/London". It places local times and converts absolute ones.
        cadence: The grid's step, such as "15min". By default, the file's own.
        channels: The channels to keep, in this order. A name may hold `*`.
        kinds: "level", "energy" or "register", for all channels or by name. By default, inferred.
        missing: Further marks for a missing reading, such as -1, or by channel, such as {"Total": 0}.
        valid: The range outside which a reading is a gap, such as (0, 25) or "0:", for all or by channel.
        start: The first time to keep, such as "2024-03-01". Of one file, only that period is held.
        end: The first time not to keep.
        pad: Add rows of gaps out to `start` and `end`, where the record is shorter.
        time_column: The column of times, if the wrong one is found.
        dayfirst: Whether 03/04/2024 is in April, if the file does not show it.
        decimal: "." or ",", if the file does not show what 1,234 is.
        encoding: The text's encoding, if names come out wrong.
        table: Which of the file's tables to read: a sheet, an archive's member or house, a JSON list, a
            Green Button period or an HDF5 building.
        duplicates: "mean", "sum", "first" or "last", for rows that share a time and disagree. By default, a
            few are averaged and many are refused.
        blanks: "gaps" keeps the blanks that seem to mean zero, such as solar power at night, as gaps.
        stamps: Whether each time is the start or the end of its interval, or the end of all the time since
            the row before.
        layout: How to read the file: a `Layout`, its fields as a dict, or the path of its TOML. What it
            leaves open is guessed, and the other options override it.

    Returns:
        One float column per channel on a regular grid, with NaN for gaps. `attrs` holds the "kinds", the
        known "units", the rows that the source "estimated", a joined output's "intervals", and "stamps" if
        they end their intervals. A guess in doubt, and whatever changed a number, comes as a warning.

    Raises:
        InputError: The file cannot be read, or is ambiguous. The message names the option that settles it.
    """
    record = read_record(**locals())
    subject = f"{Path(record.whole.path).name}: " * (not record.is_joined)
    for line in record.whole.warnings + record.whole.draft.changes:
        warnings.warn(subject + line, stacklevel=2)
    return record.whole.frame
