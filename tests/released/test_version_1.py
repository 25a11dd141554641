"""What the first release stored still opens, whole."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import npil_jax
from npil_jax.cli import main
from npil_jax.core import score
from npil_jax.experiments import (
    Filler,
    default_config,
    launch,
    load_dataset,
    load_model,
    load_study,
    split_tensor,
)

ABLATIONS = (
    "sgd sgd_kp1 linear_pid nonlinear_pid parallel exact relay wide_ranges adrc swarm_rates fuzzy_rates adam"
)
STUDIES = {
    "study": {"study.methods": ("m1", "m2", "m3", "m4", "m5", "m6"), "study.seeds": 2},
    "ablation": {"study.methods": tuple(ABLATIONS.split()), "study.references": (), "study.seeds": 1},
}


@pytest.fixture(autouse=True)
def in_a_copy(tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).with_name("version_1"), tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_ENABLE_COMPILATION_CACHE", "false")


def config_with(fields):
    config = default_config()
    data = {
        "dataset": "table",
        "path": "meters/home.csv",
        "days": 4,
        "channels": ("power (W)", "voltage (V)"),
    }
    config.update({"data": data, "model": {"rank": 2}, "stop": {"max_iterations": 4}})
    config.update_from_flattened_dict(fields)
    return config


def study_config(name):
    return config_with({"task": "study", "study.densities": (0.8,)} | STUDIES[name])


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_the_model_gives_the_estimates_and_the_error_that_it_gave():
    model, expected = load_model("fit"), pd.read_csv("fit_estimates.csv", index_col=0, parse_dates=True)
    frame = model.to_frame()
    assert (frame.index.tolist(), list(frame)) == (expected.index.tolist(), list(expected))
    np.testing.assert_allclose(frame, expected, atol=1e-3)
    assert (model.dataset, model.stand_in, model.cadence) == ("home.csv", False, pd.Timedelta("1h"))

    split = split_tensor(load_dataset(config_with({})).tensor, density=0.8)
    metrics = json.loads(Path("fit/metrics.json").read_text())
    assert score(model.params, split.test).rmse == pytest.approx(metrics["test_rmse"], rel=1e-5)


@pytest.mark.parametrize(("name", "count"), [("study", 20), ("ablation", 12)])
def test_a_finished_study_opens_and_is_rendered_again_without_a_run(name, count):
    before, runs = contents(f"{name}/runs"), load_study(name)
    stored = [json.loads(text) for text in before.values()]
    assert len(runs) == count
    assert set(runs) == {key for run in stored for key in run} - {"format_version"}
    assert sorted(runs["test_rmse"]) == sorted(run["test_rmse"] for run in stored)
    table = pd.read_csv("study/table3.csv")

    launch(study_config(name), name)
    assert contents(f"{name}/runs") == before
    assert Path(name, "differences.md").is_file()
    pd.testing.assert_frame_equal(pd.read_csv("study/table3.csv"), table)


def test_a_study_resumes_and_takes_a_new_row():
    expected = load_study("study")
    next(Path("study/runs").glob("m1_*seed1.json")).unlink()
    config = study_config("study")
    config.study.references += (Filler("zero", lambda table: table.fillna(0)),)
    launch(config, "study")
    runs = load_study("study")
    assert runs["method"].tolist() == [*expected["method"], "zero", "zero"]
    np.testing.assert_allclose(runs["test_rmse"][:-2], expected["test_rmse"], rtol=1e-4)


def test_the_receipt_still_spares_a_finished_file(capsys):
    before = contents("recovered")
    words = "recover meters -o recovered --format parquet --intervals --tz Europe/London"
    assert not main(words.split())
    assert "0 done, 1 skipped" in "".join(capsys.readouterr())
    assert contents("recovered") == before


@pytest.mark.filterwarnings("ignore:home.parquet")
def test_the_parquet_output_reads_back_with_its_times_values_and_kinds():
    frame, stored = npil_jax.read("recovered/home.parquet"), pd.read_parquet("recovered/home.parquet")
    kinds = {"power (W)": "level", "voltage (V)": "level", "energy (kWh)": "register"}
    assert frame.attrs["kinds"].items() >= kinds.items()
    assert (len(frame), frame.index[0].isoformat()) == (96, "2024-02-01T00:00:00+00:00")
    np.testing.assert_array_equal(frame[list(kinds)], stored[list(kinds)])
