import numpy as np
import pandas as pd
import pytest

import npil_jax


@pytest.fixture(scope="session")
def make_home():
    """Return a maker of synthetic homes: an evening peak, a slow drift and an appliance that switches."""

    def make(days=14, cadence="30min", start="2024-01-01", tz=None, seed=0):
        rng = np.random.default_rng(seed)
        index = pd.date_range(
            start, periods=pd.Timedelta(days=days) // pd.Timedelta(cadence), freq=cadence, tz=tz
        )
        hour = (index.hour + index.minute / 60).to_numpy()
        heater = np.cumsum(rng.random(len(index)) < 0.1) % 2
        power = 200 + 1500 * np.exp(-(((hour - 19) / 2) ** 2)) + 300 * heater + rng.gamma(2, 20, len(index))
        voltage = 235 - power / 500 + np.sin(np.arange(len(index)) / 70) + rng.normal(0, 0.2, len(index))
        return pd.DataFrame({"power": power, "voltage": voltage}, index)

    return make


@pytest.fixture(scope="session")
def punch():
    """Return a function that removes lone rows, and runs of rows in single channels."""

    def punch(frame, seed=0, longest=12):
        # Another stream than the home's, or the gaps would fall where its heater switches.
        rng = np.random.default_rng([seed, 1])
        hidden = np.tile(rng.random((len(frame), 1)) < 0.08, frame.shape[1])
        for column in hidden.T:
            for start in rng.integers(len(frame), size=len(frame) // (8 * longest) + 1):
                column[start : start + rng.integers(2, longest)] = True
        return frame.mask(hidden)

    return punch


@pytest.fixture(scope="session")
def real_weeks():
    """The longest stretch of the shipped sample without an outage."""
    sample = npil_jax.load_sample()
    outage = sample["voltage"].isna().rolling(60).sum().eq(60)
    stretch = outage.cumsum()
    return sample[stretch == stretch.mode()[0]].dropna().asfreq("1min")
