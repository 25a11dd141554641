"""The Parquet output of release 0.2.0 still opens, and its receipt still counts."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet
import pytest

import npil_jax
from npil_jax.cli import main

HERE = Path(__file__).parent


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("name", "rows", "kind"), [("recovered/home.parquet", 96, "register"), ("daily.parquet", 4, "energy")]
)
def test_the_parquet_output_reads_back_with_its_times_values_kinds_and_units(name, rows, kind):
    path = HERE / "version_2" / name
    assert json.loads(pyarrow.parquet.read_schema(path).metadata[b"npil_jax"])["version"] == 2
    frame, stored = npil_jax.read(path), pd.read_parquet(path)
    kinds = {"power (W)": "level", "voltage (V)": "level", "energy (kWh)": kind}
    assert frame.attrs["kinds"].items() >= kinds.items() and frame.attrs["units"]["energy (kWh)"] == "kWh"
    assert frame.attrs.get("stamps", "start") == "start"
    assert (len(frame), frame.index[0].isoformat()) == (rows, "2024-02-01T00:00:00+00:00")
    np.testing.assert_array_equal(frame[list(kinds)], stored[list(kinds)])


def test_the_receipt_still_spares_a_finished_file(tmp_path, monkeypatch, capsys):
    shutil.copytree(HERE / "version_1" / "meters", tmp_path / "meters")
    shutil.copytree(HERE / "version_2", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    words = "recover meters -o recovered --format parquet --draw --seed 2 --tz Europe/London --method linear"
    assert not main(words.split())
    assert "0 done, 1 skipped" in capsys.readouterr().out
