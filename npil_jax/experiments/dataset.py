"""The tensor that an experiment runs on, and where it came from."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from ml_collections import ConfigDict

from npil_jax.datasets.loaders import load_iawe, load_table, load_ukdale
from npil_jax.datasets.sample import SAMPLE_CREDIT, SAMPLE_PATH
from npil_jax.errors import InputError
from npil_jax.experiments.config import choose
from npil_jax.experiments.protocol import Tensor
from npil_jax.experiments.versioned_json import Record
from npil_jax.meters.grid import regularize
from npil_jax.meters.tensor import calendar, to_tensor

_DOWNLOADS = {
    "iawe": ("iAWE", "https://iawe.github.io/"),
    "ukdale": ("UK-DALE", "https://jack-kelly.com/data/"),
}


@dataclass(frozen=True, eq=False)
class Dataset:
    """Readings in their own units, folded into days by the local clock. NaN marks a cell without one.

    Attributes:
        stand_in: the shipped sample is standing in for a dataset that was not given.
        notice: for a stand-in, what it is and how to get the real thing.
    """

    name: str
    tensor: Tensor
    channels: tuple[str, ...]
    first_day: pd.Timestamp
    cadence: pd.Timedelta
    stand_in: bool = False
    notice: str = ""

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, name: str = "table") -> "Dataset":
        """Fold a table of readings under a DatetimeIndex, such as `npil_jax.read` returns."""
        frame, facts = regularize(frame)
        if empty := [str(name) for name, column in frame.items() if column.isna().all()]:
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


def provenance(dataset: Dataset) -> Record:
    """Return what every stored result says of its data."""
    return {
        "dataset": dataset.name,
        "stand_in": dataset.stand_in,
        "notice": dataset.notice,
        "shape": dataset.tensor.shape,
        "first_day": dataset.first_day.date().isoformat(),
    }


def load_dataset(config: ConfigDict) -> Dataset:
    """Read what a config's `data` fields name. Without a path, the shipped sample stands in."""
    data = config.data
    window: dict = {"first_day": data.first_day or None, "days": data.days}
    zone = {"tz": data.tz} if data.tz else {}
    selection: dict = {"channels": data.channels or None, "cadence": data.cadence or None}
    if choose(config, "data.dataset", (*_DOWNLOADS, "table")) == "table":
        if not data.path:
            raise InputError("Name the table with --config.data.path=FILE.")
        return Dataset.from_frame(load_table(data.path, **selection, **window, **zone), Path(data.path).name)
    label, address = _DOWNLOADS[data.dataset]
    if any(selection.values()):
        raise InputError(f"{label} has fixed channels at 1 s: channels and cadence need data.dataset=table.")
    if not data.path:
        notice = (
            f"STAND-IN DATA: this is not {label}, but one French home at 1 min ({SAMPLE_CREDIT}). For "
            f"{label}, download it from {address} and add --config.data.path=DIR."
        )
        sample = Dataset.from_frame(load_table(SAMPLE_PATH, **window), "uci_household")
        return replace(sample, stand_in=True, notice=notice)
    if data.dataset == "iawe":
        return Dataset.from_frame(load_iawe(data.path, meter=data.meter, **window, **zone), "iawe")
    return Dataset.from_frame(load_ukdale(data.path, house=data.house, **window, **zone), "ukdale")
