"""Whole local days of iAWE, UK-DALE or any table."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from pathlib import Path

import pandas as pd

from npil_jax.datasets.days import Request, load_days
from npil_jax.datasets.downloads import IAWE, UKDALE, MeterFile, find_meters
from npil_jax.datasets.plausible import IAWE_LIMITS, UKDALE_LIMITS, Screen
from npil_jax.errors import InputError
from npil_jax.files import FilePath
from npil_jax.io.formats.house import MAINS_CHANNELS
from npil_jax.io.formats.source import Source
from npil_jax.io.layout.draft import Draft
from npil_jax.io.loading import naming_errors, wanted_sources
from npil_jax.io.options import Options, listing
from npil_jax.io.tables import open_tables
from npil_jax.meters.cadence import Cadence

# The names that the three channels have in iAWE's files.
_IAWE_COLUMNS = (("W",), ("VA",), ("VLN", "V"))
_IAWE_MAINS = ("1", "2")


def load_iawe(
    path: FilePath,
    *,
    meter: str = "mains",
    first_day: str | date | None = None,
    days: int = 28,
    tz: str | None = "Asia/Kolkata",
) -> pd.DataFrame:
    """Read whole local days of an iAWE meter at 1 s.

    Args:
        path: electricity.tar.gz, a folder that holds it packed or unpacked, or one meter's file.
        meter: a file's number, or "mains": the sum of meters 1 and 2 where both were recording, with the
            mean of their voltages.
        first_day: by default, the days with the most readings are taken.
        days: how many days to take.
        tz: the zone in which days start.

    Returns:
        Active power, apparent power and voltage. `attrs` holds the `files` that were read, the `limits` of a
        plausible reading, and how many were `masked` for lying outside them.
    """
    files = find_meters(path, IAWE, _IAWE_MAINS if meter == "mains" else [str(meter)])
    requests = [_request(file, _iawe_columns(file), tz) for file in files]
    screen = Screen(IAWE_LIMITS)
    meters = [
        frame.set_axis(MAINS_CHANNELS, axis=1) for frame in load_days(requests, first_day, days, screen)
    ]
    frame = sum(meters[1:], meters[0])
    frame["voltage"] = pd.concat([one["voltage"] for one in meters], axis=1).mean(axis=1)
    return _with_account(frame, files, screen)


def load_ukdale(
    path: FilePath,
    *,
    house: int = 1,
    first_day: str | date | None = None,
    days: int = 28,
    tz: str | None = "Europe/London",
) -> pd.DataFrame:
    """Read whole local days of a UK-DALE house's mains at 1 s.

    Args:
        path: ukdale.zip, a folder that holds it packed or unpacked, or the house's folder or mains.dat.
        house: 1, 2 or 5, which have such a record.
        first_day: by default, the days with the most readings are taken.
        days: how many days to take.
        tz: the zone in which days start.

    Returns:
        Active power, apparent power and voltage, with the same `attrs` as `load_iawe` gives.
    """
    (file,) = find_meters(path, UKDALE, [str(house)])
    screen = Screen(UKDALE_LIMITS)
    request = _request(file, _ukdale_columns(file), tz)
    (frame,) = load_days([request], first_day, days, screen)
    return _with_account(frame.set_axis(MAINS_CHANNELS, axis=1), [file], screen)


def load_table(
    path: FilePath,
    *,
    channels: Sequence[str] | None = None,
    first_day: str | date | None = None,
    days: int = 28,
    tz: str | None = None,
    cadence: Cadence | None = None,
    layout: FilePath | None = None,
) -> pd.DataFrame:
    """Read whole local days of any file that `read` takes.

    Args:
        path: the file.
        channels: the channels to keep. By default, all.
        first_day: by default, the days with the most readings are taken.
        days: how many days to take.
        tz: the zone in which days start. By default, the file's own clock.
        cadence: the grid's step. By default, the file's own.
        layout: the TOML file of a layout.

    Returns:
        A column for each channel, with NaN for gaps.
    """
    options = Options(tz=tz, cadence=cadence, channels=channels or None, layout=layout or None)
    return load_days([Request(Path(path).expanduser(), options)], first_day, days)[0]


def _with_account(frame: pd.DataFrame, files: Sequence[MeterFile], screen: Screen) -> pd.DataFrame:
    frame.attrs = {
        "kinds": dict.fromkeys(MAINS_CHANNELS, "level"),
        "files": tuple(map(str, files)),
        "limits": screen.limits,
        "masked": screen.masked,
    }
    return frame


def _request(file: MeterFile, columns: list[str], tz: str | None) -> Request:
    """At about 1 Hz some seconds get two rows, and a blank is always a lost reading."""
    at_1_hz = Options(cadence="1s", kinds="level", decimal=".", duplicates="mean", blanks="gaps")
    return Request(file.path, replace(at_1_hz, table=file.member, channels=columns, tz=tz))


def _iawe_columns(file: MeterFile) -> list[str]:
    columns = _columns(file)
    names = {name.upper(): name for name in columns}
    found = [next((names[name] for name in choices if name in names), "") for choices in _IAWE_COLUMNS]
    if not all(found):
        raise InputError(f"{file}: Expected iAWE's columns W, VA and VLN or V, but found {listing(columns)}.")
    return found


def _ukdale_columns(file: MeterFile) -> list[str]:
    columns = _columns(file)
    if len(columns) != len(MAINS_CHANNELS):
        raise InputError(
            f"{file}: Expected UK-DALE's mains.dat, with time, W, VA and V, but found {listing(columns)}."
        )
    return columns


def _columns(file: MeterFile) -> list[str]:
    draft = Draft(Options(table=file.member))
    with naming_errors(file.path):
        source = wanted_sources(file.path, draft)[0]
        return next(open_tables([source], draft)).having("value") if isinstance(source, Source) else []
