import numpy as np
import pandas as pd
import pytest

from npil_jax.experiments import default_config


@pytest.fixture(scope="session")
def readings():
    """Six synthetic days at 30 min."""
    index = pd.date_range("2024-02-01", periods=6 * 48, freq="30min", name="time")
    wave, rng = np.sin(np.arange(len(index)) * 2 * np.pi / 48), np.random.default_rng(0)
    columns = {"power": 500 + 300 * wave, "voltage": 230 + 2 * wave}
    return pd.DataFrame(columns, index) + rng.normal(0, [10, 0.1], (len(index), 2))


@pytest.fixture(scope="session")
def table(readings, tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "meter.csv"
    readings.to_csv(path)
    return path


@pytest.fixture(scope="session")
def small_config(table):
    def make(**changes):
        config = default_config()
        fields = {"data.dataset": "table", "data.path": str(table), "data.days": 6, "data.density": 0.8}
        config.update_from_flattened_dict(fields | {"model.rank": 2, "model.learning_rate": 0.01})
        config.update_from_flattened_dict({key.replace("__", "."): value for key, value in changes.items()})
        return config

    return make
