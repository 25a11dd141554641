import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

from npil_jax.cli import main, one_record
from npil_jax.runtime import processes


class Run(NamedTuple):
    status: int
    out: str
    err: str

    def refused(self, *words):
        """Whether the command failed with one line that holds all the words."""
        lines = self.err.splitlines()
        is_one_line = len(lines) == 1 and lines[0].startswith("npil: error: ") and not self.out
        return self.status != 0 and is_one_line and all(word in lines[0] for word in words)


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch, quick_summaries):
    """Work in an empty folder, away from the user's cache and from any real cluster."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_ENABLE_COMPILATION_CACHE", "false")
    monkeypatch.setattr(one_record, "use_compilation_cache", lambda: None)
    monkeypatch.setattr(processes, "_ask_jax", lambda: pytest.fail("JAX was asked to detect a cluster"))


@pytest.fixture
def npil(capsys):
    """Run the command in this process. Recovery is linear unless the line names a method."""

    def run(line, *more):
        words = [*line.split(), *more]
        if words[:1] == ["recover"] and "--method" not in words:
            words += ["--method", "linear"]
        with warnings.catch_warnings():
            warnings.simplefilter("default")
            try:
                status = main(words)
            except SystemExit as stop:
                status = stop.code
        return Run(status, *capsys.readouterr())

    return run


@pytest.fixture
def meter():
    """Make three synthetic days at 15 min with a 3-hour and a 15-minute gap, and maybe save them as CSV."""

    def make(path=None, *, seed=0, names=("power", "voltage"), **times):
        rng = np.random.default_rng(seed)
        times = {"start": "2024-05-01", "freq": "15min"} | times
        index = pd.date_range(periods=288, name="timestamp", **times)
        frame = pd.DataFrame(rng.uniform(100, 900, (288, len(names))), index, list(names))
        frame.iloc[100:112] = np.nan
        frame.iloc[200, 0] = np.nan
        if path:
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            frame.to_csv(path)
        return frame

    return make


@pytest.fixture
def snapshot():
    """Return every file below the working folder with its content, and every folder."""
    return lambda: {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}
