"""A trained model on disk: a NumPy archive of plain arrays and text, with no pickle."""

from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from npil_jax.core import Params, Scaling, reconstruct
from npil_jax.files import FilePath
from npil_jax.stored import open_arrays, write_arrays

FORMAT_VERSION = 1
MODEL_FILE = "model.npz"


@dataclass(frozen=True, eq=False)
class SavedModel:
    """A trained model, with what is needed to turn its estimates back into readings.

    Attributes:
        params: the factors and biases, for `core.predict` and `core.reconstruct`.
        scaling: the scaling that they were trained in.
        channels: the names along the tensor's second axis.
        first_day: the local date of the tensor's first day.
        cadence: the time from one slot to the next.
        dataset: the name of the data.
        stand_in: whether the shipped sample stood in for a dataset that was not given.
    """

    params: Params
    scaling: Scaling
    channels: tuple[str, ...]
    first_day: pd.Timestamp
    cadence: pd.Timedelta
    dataset: str
    stand_in: bool

    def to_frame(self) -> pd.DataFrame:
        """Estimate every cell.

        Returns:
            A column for each channel, in the readings' own units, indexed by the local clock with no zone.
        """
        by_day = self.scaling.undo(np.asarray(reconstruct(self.params))).transpose(2, 0, 1)
        midnights = pd.date_range(self.first_day, periods=len(by_day), freq="D").to_numpy()
        times = midnights[:, None] + np.arange(by_day.shape[1]) * self.cadence.to_timedelta64()
        index = pd.DatetimeIndex(times.ravel(), name="time")
        return pd.DataFrame(by_day.reshape(len(index), -1), index, list(self.channels))


def save_model(model: SavedModel, path: Path) -> None:
    """Write the model atomically."""
    about = {
        "format_version": FORMAT_VERSION,
        "channels": model.channels,
        "first_day": model.first_day.date().isoformat(),
        "cadence_ns": model.cadence.value,
        "dataset": model.dataset,
        "stand_in": model.stand_in,
    }
    write_arrays(path, about, model.params._asdict() | model.scaling._asdict())


def load_model(path: FilePath) -> SavedModel:
    """Open the model that a fit saved.

    Args:
        path: the file `model.npz`, or the workdir that holds it.

    Returns:
        The model.

    Raises:
        InputError: if the file is absent, damaged, or from a later release.
    """
    file = Path(path).expanduser()
    if file.is_dir():
        file /= MODEL_FILE
    with open_arrays(file, FORMAT_VERSION, "a saved model") as (about, archive):
        return SavedModel(
            params=Params(*(jax.device_put(archive[name]) for name in Params._fields)),
            scaling=Scaling(*(archive[name] for name in Scaling._fields)),
            channels=tuple(about["channels"]),
            first_day=pd.Timestamp(about["first_day"]),
            cadence=pd.Timedelta(about["cadence_ns"], "ns"),
            dataset=about["dataset"],
            stand_in=about["stand_in"],
        )
