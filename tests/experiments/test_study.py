import os
import runpy
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import optax
import pandas as pd
import pytest

from npil_jax import InputError
from npil_jax.baselines import Bnlft
from npil_jax.core import Exact, LinearPid, Npil, OptaxSolver, fit, score
from npil_jax.experiments import (
    Filler,
    Method,
    default_config,
    launch,
    load_dataset,
    load_study,
    split_tensor,
)
from npil_jax.experiments.config import check_config
from npil_jax.experiments.study.catalogue import select_rows
from npil_jax.experiments.study.fingerprint import fingerprint
from npil_jax.experiments.study.methods import grid_points, with_settings
from npil_jax.experiments.study.report import write_report
from npil_jax.experiments.study.storage import start_or_resume

ROOT = Path(__file__).parents[2]
STUDY = {
    "task": "study",
    "study.methods": ("m1", "m4"),
    "study.references": ("channel_mean", "linear"),
    "study.densities": (0.8,),
    "study.seeds": 3,
    "data.density": 0.15,
}


def results(workdir):
    return load_study(workdir).drop(columns=["seconds", "compile_seconds"])


def config_file(name):
    return runpy.run_path(str(ROOT / "configs" / f"{name}.py"))["get_config"]()


@pytest.fixture(scope="module")
def finished(small_config, tmp_path_factory):
    workdir = tmp_path_factory.mktemp("study")
    launch(small_config(**STUDY), workdir)
    return workdir


def test_the_search_uses_the_first_seeds_validation_and_the_tables_hold_the_runs(finished, small_config):
    tensor, runs = load_dataset(small_config()).tensor, load_study(finished)

    def train(point, seed):
        solver, split = Bnlft(rank=2, **point), split_tensor(tensor, density=0.8, seed=seed)
        result = fit(solver, jax.random.key(seed), solver.prepare(split.train, split.validation))
        return np.nanmin(result.history.rmse), float(score(result.params, split.test).rmse)

    best = min(grid_points(select_rows(default_config())[0]), key=lambda point: train(point, 0)[0])
    assert runs["hyper_parameters"][:3].tolist() == [best] * 3
    errors = [train(best, seed)[1] for seed in range(3)]
    row = pd.read_csv(finished / "table3.csv").iloc[0]
    mean, deviation = np.mean(errors), np.std(errors, ddof=1)
    np.testing.assert_allclose([row["test_rmse_mean"], row["test_rmse_std"]], [mean, deviation], rtol=1e-3)
    assert f"| {mean:.4f} ± {deviation:.4f} |" in (finished / "table3.md").read_text(encoding="utf-8")
    assert rf" {mean:.4f} $\pm$ {deviation:.4f} &" in (finished / "table3.tex").read_text()
    assert pd.read_csv(finished / "table4.csv")["method"].tolist() == runs["method"].unique().tolist()
    assert (finished / "figure3.png").read_bytes().startswith(b"\x89PNG")


def test_a_study_resumes_with_the_same_results_and_repeats_nothing(finished, small_config, tmp_path):
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True)
    kept, *lost = sorted(tmp_path.glob("runs/*.json"))
    for path in (*lost, *tmp_path.glob("searches/m4*"), tmp_path / "table3.md"):
        path.unlink()
    before = kept.read_bytes()
    launch(small_config(**STUDY), tmp_path)
    pd.testing.assert_frame_equal(results(tmp_path), results(finished))
    assert kept.read_bytes() == before
    assert (tmp_path / "table3.md").read_bytes() == (finished / "table3.md").read_bytes()


def test_a_workdir_with_other_settings_or_readings_is_refused(finished, small_config, readings, tmp_path):
    (readings + 1).to_csv(tmp_path / "meter.csv")
    for changes, cause in (
        ({"model.rank": 3}, "model.rank was 2, not 3"),
        ({"study.seeds": 4}, "seeds"),
        ({"study.methods": ("m1",)}, "also has 'M4"),
        ({"study.search": False}, "definitions"),
        ({"data.path": str(tmp_path / "meter.csv")}, "readings"),
    ):
        with pytest.raises(InputError, match=f"other settings.*{cause}"):
            launch(small_config(**(STUDY | changes)), finished)


def test_only_a_change_that_can_move_a_result_counts_as_another_setting(tmp_path):
    def settings(solver):
        return fingerprint({"definitions": {"mine": Method("mine", solver)}})

    adam = OptaxSolver(optimizer=lambda rate: optax.adam(rate))
    sgd = OptaxSolver(optimizer=lambda rate: optax.sgd(rate))
    assert fingerprint(np.array([1.0, np.inf])) == [1.0, "inf"]  # JSON has no infinity.
    assert settings(Npil()) == settings(Npil(all_devices=True)) != settings(Npil(schedule=Exact()))
    start_or_resume(tmp_path, settings(sgd))
    start_or_resume(tmp_path, settings(adam))  # Nothing had been run.
    (tmp_path / "runs/one.json").touch()
    start_or_resume(tmp_path, settings(adam) | {"field_of_a_later_release": 1})
    with pytest.raises(InputError, match=r"mine\.solver\.optimizer\.code"):
        start_or_resume(tmp_path, settings(sgd))


def test_a_value_that_a_users_function_takes_from_around_it_is_a_setting(small_config, tmp_path):
    def run(level):
        mine = Filler("mine", lambda table: table.fillna(level))
        launch(small_config(**(STUDY | {"study.methods": (mine,), "study.references": ()})), tmp_path)

    run(0.0)
    run(0.0)
    with pytest.raises(InputError, match=r"other settings.*constants.*level"):
        run(230.0)


@pytest.mark.parametrize(
    ("field", "changes"),
    [
        ("data.density", STUDY | {"data.density": 0.5}),
        ("study.seeds", {"study.seeds": 2}),
        ("data.house", {"data.house": 2}),
        ("data.meter", {"data.meter": "3"}),
        ("data.tz", {"data.tz": "UTC", "data.dataset": "iawe", "data.path": ""}),
    ],
)
def test_a_setting_that_is_ignored_gives_a_warning(field, changes, small_config):
    with pytest.warns(UserWarning, match=f"{field} is not used"):
        check_config(small_config(**changes))


DOOMED = """
import os, signal
from npil_jax.experiments import Filler, default_config

calls = []

def interpolate(table):
    calls.append(table)
    if len(calls) == 2 and "DOOMED" in os.environ:
        os.kill(os.getpid(), signal.SIGKILL)
    return table.interpolate(limit_direction="both")

def get_config():
    config = default_config()
    config.update_from_flattened_dict(FIELDS)
    config.study.references = ("channel_mean", Filler("linear interpolation", interpolate))
    return config
"""


def test_two_processes_divide_the_runs_and_a_rerun_finishes_what_a_kill_left(finished, table, tmp_path):
    fields = STUDY | {"data.dataset": "table", "data.path": str(table), "data.days": 6, "model.rank": 2}
    (tmp_path / "config.py").write_text(f"FIELDS = {fields}{DOOMED}")
    words = [sys.executable, ROOT / "launch.py", f"--config={tmp_path}/config.py", f"--workdir={tmp_path}"]
    team = [*words, "--coordinator=127.0.0.1:0", "--processes=2"]  # Older scripts name a coordinator.
    with subprocess.Popen([*team, "--process-id=1"], env={**os.environ, "DOOMED": "1"}) as victim:
        survivor = subprocess.run([*team, "--process-id=0"], capture_output=True, text=True, timeout=200)
    assert (survivor.returncode, victim.returncode) == (0, -9)
    assert "runs left" in survivor.stdout
    assert load_study(tmp_path)["method"].value_counts(sort=False).tolist() == [3, 3, 3, 1]
    subprocess.run(words, check=True, capture_output=True)
    pd.testing.assert_frame_equal(results(tmp_path), results(finished))


@pytest.mark.parametrize(("dataset", "figure"), [("iawe", "0.0299 ± 0.0004"), ("ukdale", "0.0285 ± 0.0002")])
def test_the_papers_figures_appear_only_on_its_datasets(dataset, figure, finished, tmp_path):
    runs = load_study(finished).assign(density=0.15)
    runs = runs[runs["method"].isin(["M1 BNLFT", "channel mean"])]
    assert "in the paper" not in write_report(runs, tmp_path)
    runs.attrs["settings"]["dataset"] = dataset
    assert f"| M1 BNLFT, in the paper | {figure} |" in write_report(runs, tmp_path)


def test_a_stand_in_is_named_in_every_table(finished, tmp_path):
    runs = load_study(finished)
    runs.attrs["settings"]["stand_in"] = True
    write_report(runs, tmp_path)
    assert all("stand-in" in path.read_text(encoding="utf-8") for path in tmp_path.glob("*.[mt][de]*"))
    assert [pd.read_csv(path)["stand_in"].all() for path in tmp_path.glob("*.csv")] == [True] * 4


def test_the_study_is_the_papers_with_the_same_effort_for_every_model():
    config = config_file("study")
    rows = select_rows(config)
    assert (sorted(config.study.densities), config.study.seeds) == ([0.05, 0.1, 0.15], 15)
    assert [len(grid_points(row)) for row in rows if isinstance(row, Method) and row.grid] == [12] * 8
    assert [row.name for row in rows[-4:]] == [
        "channel mean",
        "biases only",
        "linear interpolation",
        "recover",
    ]


def test_the_ablations_first_rungs_differ_only_by_the_controller(small_config, tmp_path):
    assert len(select_rows(config_file("ablation"))) == 17
    rungs = ("sgd", "sgd_kp1", "linear_pid", "nonlinear_pid", "swarm_rates")
    changes = {"study.methods": rungs, "study.references": ("channel_mean", "recover"), "study.seeds": 1}
    launch(small_config(**(STUDY | changes | {"stop.max_iterations": 12, "stop.tolerance": 0.0})), tmp_path)
    runs = load_study(tmp_path)
    assert (runs["test_rmse"].drop(5) < runs["test_rmse"][5]).all()
    assert runs["particle_epochs"][:5].tolist() == [12, 12, 12, 12, 60]
    sgd, scaled, linear, nonlinear = runs["validation_rmse"][:4]
    assert sgd[3] > 1.1 * scaled[3]
    np.testing.assert_allclose(scaled, linear, rtol=0.01)
    np.testing.assert_allclose(nonlinear, linear, rtol=1e-3)


def test_a_users_own_method_joins_the_tables(small_config, tmp_path):
    mine = config_file("own_method").study.methods[0]
    wild = Method("wild", replace(mine.solver, step_size=50.0))
    launch(small_config(**(STUDY | {"study.methods": (mine, wild)})), tmp_path)
    errors = load_study(tmp_path).groupby("method")["test_rmse"].mean()
    assert errors["smooth profile"] < errors["channel mean"]
    assert "wild diverged in 3 run(s)" in (tmp_path / "table3.md").read_text(encoding="utf-8")


def test_a_grid_reaches_into_fields_and_refuses_unknown_ones():
    solver = Npil(controller=LinearPid())
    assert with_settings(solver, {"controller.kp": 2.0}) == Npil(controller=LinearPid(kp=2.0))
    with pytest.raises(InputError, match="'kp1', but LinearPid"):
        Method("mine", solver, {"controller.kp1": (1.0,)})
