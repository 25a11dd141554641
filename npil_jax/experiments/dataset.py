"""The tensor that an experiment runs on, and where it came from."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Float
from ml_collections import ConfigDict
from tabulate import tabulate

from npil_jax.datasets.downloads import IAWE, UKDALE
from npil_jax.datasets.loaders import load_iawe, load_table, load_ukdale
from npil_jax.datasets.plausible import Limits
from npil_jax.datasets.sample import SAMPLE_CREDIT, SAMPLE_PATH
from npil_jax.errors import InputError
from npil_jax.experiments.benchmark.published import ADDRESS
from npil_jax.experiments.config import choose
from npil_jax.experiments.versioned_json import JsonObject
from npil_jax.joining.api import read
from npil_jax.meters.cadence import ONE_DAY
from npil_jax.meters.grid import regularize
from npil_jax.meters.tensor import calendar, to_tensor
from npil_jax.wording import launcher_flags

_DOWNLOADS = {"iawe": IAWE, "ukdale": UKDALE}
# The config's fields for the reader's options.
_FIELDS = {name: name for name in ("tz", "cadence", "channels", "first_day", "layout")}
_FIELDS |= {"start": "first_day", "end": "days"}


@dataclass(frozen=True, eq=False)
class Dataset:
    """Readings in their own units, folded into days by the local clock.

    Attributes:
        name: "iawe", "ukdale", "uci_household" for the shipped sample, or a table's name.
        tensor: the readings by slot, channel and day. NaN marks a cell without one.
        channels: the names along the second axis.
        first_day: the local date of the first day.
        cadence: the time from one slot to the next.
        stand_in: whether the shipped sample is standing in for a dataset that was not given.
        notice: for a stand-in, what it is and how to get the real thing.
        files: for a download, the files that were read.
        limits: for a download, the lowest and highest plausible reading of each channel, and their unit.
        masked: how many readings of each channel were outside those limits, and so count as missing.
    """

    name: str
    tensor: Float[np.ndarray, "slot channel day"]
    channels: tuple[str, ...]
    first_day: pd.Timestamp
    cadence: pd.Timedelta
    stand_in: bool = False
    notice: str = ""
    files: tuple[str, ...] = ()
    limits: Mapping[str, Limits] = field(default_factory=dict)
    masked: Mapping[str, int] = field(default_factory=dict)

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, name: str = "table") -> "Dataset":
        """Fold a table into days.

        Args:
            frame: a column of readings for each channel under a DatetimeIndex, as `npil_jax.read` returns.
            name: what the results call the data.

        Returns:
            The dataset.

        Raises:
            InputError: if the times make no regular grid, or a channel has no reading.
        """
        frame, facts = regularize(frame)
        if empty := [str(channel) for channel, column in frame.items() if column.isna().all()]:
            raise InputError(f"The channel {empty[0]!r} has no readings in these days: leave it out.")
        tensor = to_tensor(frame.to_numpy(np.float32), calendar(frame.index))
        first_day = frame.index[0].tz_localize(None).normalize()
        return cls(name, tensor, tuple(map(str, frame.columns)), first_day, facts.cadence)

    @property
    def title(self) -> str:
        """The name, marked if it is a stand-in."""
        return f"{self.name} (stand-in data)" if self.stand_in else self.name

    def __repr__(self) -> str:
        slots, channels, days = self.tensor.shape
        return (
            f"{self.title}: {slots} slots x {channels} channels x {days} days from {self.first_day.date()} "
            f"({', '.join(self.channels)}); {np.isfinite(self.tensor).mean():.1%} of cells hold a reading."
        )


def load_dataset(config: ConfigDict) -> Dataset:
    """Read the days that an experiment runs on.

    Args:
        config: its `data` fields say what to read. Without `data.path`, the shipped sample stands in.
            If its `task` is "benchmark", the whole table is read, by the hour.

    Returns:
        The dataset. In iAWE and UK-DALE, implausible readings are masked.

    Raises:
        InputError: if the path does not hold the data that the fields name, or it cannot be read.
    """
    with launcher_flags({option: f"--config.data.{name}" for option, name in _FIELDS.items()}):
        return _load_hourly(config.data) if config.task == "benchmark" else _load(config)


def _load_hourly(data: ConfigDict) -> Dataset:
    path = Path(data.path).expanduser() if data.path else SAMPLE_PATH
    of_file: dict = {"tz": data.tz or None, "layout": data.layout or None} if data.path else {}
    frame = read(path, cadence="1h", channels=data.channels or None, **of_file)
    return Dataset.from_frame(frame, path.name) if data.path else _stand_in(frame, "ETTh1", ADDRESS, "FILE")


def _stand_in(sample: pd.DataFrame, title: str, address: str, placeholder: str) -> Dataset:
    notice = (
        f"STAND-IN DATA: this is not {title}, but one French home, metered at 1 min ({SAMPLE_CREDIT}). "
        f"For {title}, download it from {address} and add --config.data.path={placeholder}."
    )
    return replace(Dataset.from_frame(sample, "uci_household"), stand_in=True, notice=notice)


def _load(config: ConfigDict) -> Dataset:
    data = config.data
    window: dict = {"first_day": data.first_day or None, "days": data.days}
    zone = {"tz": data.tz} if data.tz else {}
    selection: dict = {
        "channels": data.channels or None,
        "cadence": data.cadence or None,
        "layout": data.layout or None,
    }
    if choose(config, "data.dataset", (*_DOWNLOADS, "table")) == "table":
        if not data.path:
            raise InputError("Name the table with --config.data.path=FILE.")
        return Dataset.from_frame(load_table(data.path, **selection, **window, **zone), Path(data.path).name)
    download = _DOWNLOADS[data.dataset]
    if any(selection.values()):
        raise InputError(
            f"{download.title} has fixed channels at 1 s: channels, cadence and layout need "
            "data.dataset=table."
        )
    if not data.path:
        return _stand_in(load_table(SAMPLE_PATH, **window), download.title, download.address, "DIR")
    if data.dataset == "iawe":
        frame = load_iawe(data.path, meter=data.meter, **window, **zone)
    else:
        frame = load_ukdale(data.path, house=data.house, **window, **zone)
    dataset, attrs = Dataset.from_frame(frame, data.dataset), frame.attrs
    return replace(dataset, files=attrs["files"], limits=attrs["limits"], masked=attrs["masked"])


def as_table(tensor: Float[np.ndarray, "slot channel day"], dataset: Dataset) -> pd.DataFrame:
    """Lay the days of a tensor one after another, under the dataset's local clock and channels."""
    slots, channels, days = tensor.shape
    index = pd.date_range(dataset.first_day, periods=days * slots, freq=ONE_DAY // slots)
    return pd.DataFrame(tensor.transpose(2, 0, 1).reshape(-1, channels), index, list(dataset.channels), float)


def describe(dataset: Dataset) -> str:
    """Say what was read, with each channel's range, since one wild reading sets the scale of all."""
    columns: dict = {
        "channel": dataset.channels,
        "lowest": np.nanmin(dataset.tensor, axis=(0, 2)),
        "highest": np.nanmax(dataset.tensor, axis=(0, 2)),
    }
    if dataset.limits:
        limits = (dataset.limits[name] for name in dataset.channels)
        columns["plausible for a meter"] = [f"{low:g} to {high:g} {unit}" for low, high, unit in limits]
        columns["readings masked"] = [dataset.masked[name] for name in dataset.channels]
    lines = [
        dataset.notice,
        *(f"Read {file}." for file in dataset.files),
        repr(dataset),
        tabulate(columns, "keys", "plain", disable_numparse=[0]),
    ]
    return "\n".join(filter(None, lines))


def provenance(dataset: Dataset) -> JsonObject:
    """Return what every stored result says of its data."""
    return {
        "dataset": dataset.name,
        "stand_in": dataset.stand_in,
        "notice": dataset.notice,
        "shape": dataset.tensor.shape,
        "first_day": dataset.first_day.date().isoformat(),
        "masked": dict(dataset.masked),
    }
