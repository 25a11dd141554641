"""Whole local days from the paper's two datasets, or from any table, in bounded memory."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd

from npil_jax.errors import InputError
from npil_jax.files import FilePath
from npil_jax.io.coverage import readings_per_day
from npil_jax.io.formats.detect import MAINS_CHANNELS
from npil_jax.io.loading import column_names
from npil_jax.io.options import Options, listing
from npil_jax.io.reader import inspect, parse_time
from npil_jax.meters.cadence import Cadence

_IAWE_COLUMNS = (("W",), ("VA",), ("VLN", "V"))


def load_iawe(
    path: FilePath,
    *,
    meter: str = "mains",
    first_day: str | date | None = None,
    days: int = 28,
    tz: str | None = "Asia/Kolkata",
) -> pd.DataFrame:
    """Return `days` local days of an iAWE meter at 1 s: active power, apparent power and voltage.

    `meter` is a file's number, or "mains": the sum of meters 1 and 2 where both were recording, with the
    mean of their voltages. Without `first_day`, the days with the most readings are taken.
    """
    numbers = ("1", "2") if meter == "mains" else (str(meter),)
    files = [
        _find(path, "iAWE", "electricity", f"{number}.csv", any_file=len(numbers) == 1) for number in numbers
    ]
    requests = [
        (file, Options(tz=tz, cadence="1s", channels=_iawe_columns(file), kinds="level")) for file in files
    ]
    meters = [frame.set_axis(MAINS_CHANNELS, axis=1) for frame in _load_days(requests, first_day, days)]
    frame = sum(meters[1:], meters[0])
    frame["voltage"] = pd.concat([one["voltage"] for one in meters], axis=1).mean(axis=1)
    frame.attrs = {"kinds": dict.fromkeys(MAINS_CHANNELS, "level")}
    return frame


def load_ukdale(
    path: FilePath,
    *,
    house: int = 1,
    first_day: str | date | None = None,
    days: int = 28,
    tz: str | None = "Europe/London",
) -> pd.DataFrame:
    """Return `days` local days of a UK-DALE house's mains at 1 s: active power, apparent power and voltage.

    Houses 1, 2 and 5 have such a record. Without `first_day`, the days with the most readings are taken.
    """
    file = _find(path, "UK-DALE", f"house_{house}", "mains.dat", any_file=True)
    (frame,) = _load_days([(file, Options(tz=tz, cadence="1s", kinds="level"))], first_day, days)
    if frame.shape[1] != len(MAINS_CHANNELS):
        raise InputError(
            f"{file}: Expected UK-DALE's mains.dat, with time, W, VA and V, but found {listing(frame)}."
        )
    frame = frame.set_axis(MAINS_CHANNELS, axis=1)
    frame.attrs = {"kinds": dict.fromkeys(MAINS_CHANNELS, "level")}
    return frame


def load_table(
    path: FilePath,
    *,
    channels: Sequence[str] | None = None,
    first_day: str | date | None = None,
    days: int = 28,
    tz: str | None = None,
    cadence: Cadence | None = None,
) -> pd.DataFrame:
    """Return `days` local days of any file that `read` takes: by default, those with the most readings."""
    options = Options(tz=tz, cadence=cadence, channels=channels or None)
    return _load_days([(Path(path).expanduser(), options)], first_day, days)[0]


def _find(path: FilePath, dataset: str, folder: str, name: str, *, any_file: bool) -> Path:
    """Return the dataset's file, given the download, a folder in it, or a file in it."""
    given = Path(path).expanduser()
    if given.is_file() and any_file:
        return given
    root = given.parent if given.is_file() else given
    # Another house's folder holds a mains.dat too.
    here = [] if root.name.startswith("house_") and root.name != folder else [name]
    for pattern in (f"{folder}/{name}", *here, f"*/{folder}/{name}", f"*/*/{folder}/{name}"):
        if found := sorted([*root.glob(pattern), *root.glob(f"{pattern}.gz")]):
            return found[0]
    problem = "it is not there" if given.exists() else "there is no such file or folder"
    raise InputError(f"{path}: Expected the {dataset} download, with {folder}/{name}, but {problem}.")


def _iawe_columns(file: Path) -> list[str]:
    names = {name.upper(): name for name in column_names(file)}
    found = [next((names[name] for name in choices if name in names), "") for choices in _IAWE_COLUMNS]
    if not all(found):
        raise InputError(
            f"{file}: Expected iAWE's columns W, VA and VLN or V, but found {listing(names.values())}."
        )
    return found


def _load_days(
    requests: list[tuple[Path, Options]], first_day: str | date | None, days: int
) -> list[pd.DataFrame]:
    """Return the same whole days of each file."""
    if days < 1:
        raise InputError(f"days must be at least 1, not {days}.")
    first = parse_time(first_day or None, "first_day")
    if first is None:
        counts = pd.concat([readings_per_day(*request) for request in requests], axis=1, join="inner").min(
            axis=1
        )
        if not counts.any():
            raise InputError(f"{requests[0][0]}: There is no day with readings of every meter.")
        # Duplicates must not make a day look better than a full one.
        counts = counts.clip(upper=counts[counts > 0].quantile(0.9, interpolation="higher"))
        first = counts.index[np.convolve(counts, np.ones(min(days, len(counts))), "valid").argmax()]
    first = first.tz_localize(None).normalize()
    frames = []
    for file, options in requests:
        inspection = inspect(file, **vars(replace(options, start=first, end=first + pd.Timedelta(days=days))))
        for line in inspection.warnings:
            warnings.warn(f"{file.name}: {line}", stacklevel=3)
        frames.append(inspection.frame)

    stamps = [stamp.tz_localize(None).normalize() for frame in frames for stamp in frame.index[[0, -1]]]
    wanted_last = first + pd.Timedelta(days=days - 1)
    first, last = max(first, min(stamps)), min(wanted_last, max(stamps))
    if (found := (last - first).days + 1) < days:
        warnings.warn(
            f"The record has only {found} of the {days} days asked for, from {first.date()}.", stacklevel=3
        )
    return [_whole_days(frame, first, last) for frame in frames]


def _whole_days(frame: pd.DataFrame, first: pd.Timestamp, last: pd.Timestamp) -> pd.DataFrame:
    """Pad the frame's grid to the local midnights around its first and last day."""
    index = frame.index
    start, end = (
        day.tz_localize(index.tz, ambiguous=True, nonexistent="shift_forward")
        for day in (first, last + pd.Timedelta(days=1))
    )
    step = index[1] - index[0] if len(index) > 1 else end - start
    if step >= pd.Timedelta(hours=23):
        return frame
    phase = (index[0] - start) % step
    # Below a second, a logger's phase is an accident, and two meters must share their stamps.
    if step <= pd.Timedelta(seconds=1):
        frame, phase = frame.set_axis(index - phase), pd.Timedelta(0)
    grid = pd.date_range(start + phase, end, freq=step, inclusive="left", name=index.name, unit=index.unit)
    return frame.reindex(grid)
