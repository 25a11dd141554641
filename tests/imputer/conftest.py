from typing import NamedTuple

import jax
import numpy as np
import pytest

from npil_jax import imputer


class Inputs(NamedTuple):
    values: np.ndarray
    mask: np.ndarray
    calendar: imputer.Calendar


@pytest.fixture(scope="session")
def make_table():
    """Return a maker of hourly homes that share an evening peak and the weather, with gaps."""

    def make(days=21, channels=4, start=0, seed=0):
        rng, rows = np.random.default_rng(seed), 24 * days
        calendar = imputer.Calendar.regular(rows, 24, start=start)
        peak = np.exp(-(((calendar.slot - 19) / 2) ** 2)) + (calendar.day % 7 >= 5) * (
            calendar.slot // 4 == 2
        )
        weather = np.convolve(rng.normal(size=rows + 11), np.ones(12) / 12**0.5, "valid")
        noise = rng.normal(0, 30, (rows, channels))
        values = (600 + 1000 * peak + 100 * weather)[:, None] * np.arange(1, channels + 1) + noise
        lost = np.repeat(rng.random((rows // 4, channels)) < 0.1, 4, axis=0)
        return Inputs(values.astype(np.float32), ~lost, calendar)

    return make


@pytest.fixture(scope="session")
def table(make_table):
    return make_table()


@pytest.fixture(scope="session")
def model(table):
    return imputer.fit(jax.random.key(0), *table)
