"""Synthetic loads, in kW, whose truth is known."""

import numpy as np
import pandas as pd
import pytest


def clock(index):
    return (index.hour + index.minute / 60).to_numpy()


@pytest.fixture
def home():
    """Return a maker of homes: a base load, a morning and an evening peak, and noise."""

    def make(cadence="1h", days=28, seed=0, tz=None):
        rows = pd.Timedelta(days=days) // pd.Timedelta(cadence)
        index = pd.date_range("2024-03-11", periods=rows, freq=cadence, tz=tz)
        hour = clock(index)
        usual = 0.15 + 0.4 * np.exp(-((hour - 7.5) ** 2)) + 0.8 * np.exp(-(((hour - 19) / 2) ** 2))
        noise = np.random.default_rng(seed).lognormal(0, 0.3, rows)
        return pd.Series(usual * noise, index, name="load").round(3)

    return make


@pytest.fixture
def solar():
    """Return a maker of solar power, from the sun's height at a latitude, under changing clouds."""

    def make(cadence="15min", start="2024-06-01", days=20, latitude=52, noon=12.0):
        index = pd.date_range(start, periods=pd.Timedelta(days=days) // pd.Timedelta(cadence), freq=cadence)
        tilt = np.radians(-23.4 * np.cos(2 * np.pi * (index.day_of_year.to_numpy() + 10) / 365))
        place, angle = np.radians(latitude), (clock(index) - noon) * np.pi / 12
        height = np.sin(place) * np.sin(tilt) + np.cos(place) * np.cos(tilt) * np.cos(angle)
        rng = np.random.default_rng(0)
        clouds = rng.uniform(0.2, 1, 367)[index.day_of_year] * rng.uniform(0.7, 1, len(index))
        return pd.Series(4 * height.clip(0) * clouds, index, name="roof").round(3)

    return make


@pytest.fixture
def appliance():
    """Return a maker of an appliance that runs at random times, for `rows` rows each time."""

    def make(index, power, rows, uses, seed=1, wobble=0.05):
        rng, values = np.random.default_rng(seed), np.zeros(len(index))
        for start in rng.choice(np.arange(1, len(index) - rows, 2 * rows + 1), uses, replace=False):
            values[start : start + rows] = power * (1 + wobble * rng.normal(size=rows))
        return pd.Series(values, index, name="appliance").round(3)

    return make
