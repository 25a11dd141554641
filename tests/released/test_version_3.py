"""What release 0.3.0 stored still opens: Parquet, a list of estimates and a fleet, with their receipts."""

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
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(autouse=True)
def copied(tmp_path, monkeypatch):
    shutil.copytree(HERE / "version_1" / "meters", tmp_path / "meters")
    shutil.copytree(HERE / "version_3", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def facts(path):
    return json.loads(pyarrow.parquet.read_schema(path).metadata[b"npil_jax"])


def recover(line):
    return main(f"recover {line} --intervals --tz Europe/London --method linear".split())


def test_the_parquet_output_keeps_its_stamps_and_its_estimates():
    path = "recovered/home.parquet"
    frame, stored = npil_jax.read(path), pd.read_parquet(path)
    assert (facts(path)["version"], frame.attrs["stamps"]) == (3, "end")
    assert frame.attrs["kinds"]["energy (kWh)"] == "register"
    np.testing.assert_array_equal(frame, stored[list(frame)])
    flags = stored[[f"{name}_estimated" for name in frame]]
    assert flags.any(axis=None)
    np.testing.assert_array_equal(npil_jax.recover(frame, method="linear").estimated, flags)


def test_the_list_of_estimates_marks_what_the_input_lacked():
    lacking = npil_jax.read("meters/home.csv").isna()
    assert lacking.any(axis=None)
    np.testing.assert_array_equal(
        npil_jax.recover(npil_jax.read("same.csv"), method="linear").estimated, lacking
    )


def test_the_receipt_still_spares_a_finished_file(capsys):
    assert not recover("meters -o recovered --format parquet --stamps end")
    assert "0 done, 1 skipped" in capsys.readouterr().out


def test_a_fleet_resumes_from_its_receipt_with_the_same_summary(capsys):
    summary = pd.read_csv("fleet/_meters.csv")
    assert recover("readings.csv --by meter -o fleet") == 1
    assert "2 meter(s) done, 1 failed. 1 of 1 batch(es) were finished already." in capsys.readouterr().out
    pd.testing.assert_frame_equal(pd.read_csv("fleet/_meters.csv")[list(summary)], summary)


def test_a_fleets_output_is_an_input_that_keeps_its_estimates():
    assert facts("fleet/part-000000.parquet")["fleet_version"] == 1
    assert not recover("fleet --by meter -o again")
    stored, again = (
        pd.read_parquet(name)[["meter", "timestamp", "kwh", "kwh_estimated"]] for name in ("fleet", "again")
    )
    assert stored["kwh_estimated"].sum() == 6
    pd.testing.assert_frame_equal(again, stored)
