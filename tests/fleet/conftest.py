import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

from npil_jax.cli import main, one_record
from npil_jax.fleet import census


class Run(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """Work in an empty folder, with batches so small that a few meters make several."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(one_record, "use_compilation_cache", lambda: None)
    monkeypatch.setattr(census, "BATCH_METERS", 3)
    monkeypatch.setattr(census, "SAMPLE_METERS", 3)


@pytest.fixture
def npil(capsys):
    """Run `npil recover` in this process. Recovery is linear unless the line names a method."""

    def run(line):
        with warnings.catch_warnings():
            warnings.simplefilter("default")
            try:
                status = main(["recover", "--method", "linear", *line.split()])
            except SystemExit as stop:
                status = stop.code
        return Run(status, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def meter():
    """Make one synthetic meter's rows, without those of an outage."""

    def make(name, start="2024-05-01", rows=96, step="1h", lost=range(30, 34)):
        times = pd.date_range(start, periods=rows, freq=step, unit="us")
        noise = np.random.default_rng(list(str(name).encode())).uniform(0, 0.3, rows)
        use = (1.2 + np.sin(2 * np.pi * times.hour / 24) + noise).to_numpy().round(3)
        return pd.DataFrame({"meter": name, "time": times, "kwh": use}).drop(lost)

    return make


@pytest.fixture
def long(meter):
    """Five meters in two batches. They differ in span, in step and in the minute of their stamps."""
    meters = [
        meter("a"),
        meter("b", "2024-05-02", rows=80),
        meter("c", step="30min"),
        meter("d", "2024-05-01 00:20"),
        meter("e", "2023-01-10"),
    ]
    table = pd.concat(meters, ignore_index=True)
    table.to_parquet("long.parquet")
    return table


@pytest.fixture(scope="session")
def contents():
    """Return the bytes of a fleet's parts and summary."""
    return lambda folder: {
        path.name: path.read_bytes() for path in Path(folder).iterdir() if path.suffix in (".parquet", ".csv")
    }
