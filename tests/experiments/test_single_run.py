import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from npil_jax import DivergenceError, InputError
from npil_jax.core import Exact, LinearPid, Npil, Range, score
from npil_jax.experiments import default_config, launch, load_dataset, load_model, split_tensor
from npil_jax.experiments.config import build_npil

ROOT = Path(__file__).parents[2]


def command(*words, cwd):
    return subprocess.run(
        [sys.executable, ROOT / "launch.py", *words], cwd=cwd, capture_output=True, text=True
    )


def test_the_readmes_command_runs_on_the_stand_in_and_overwrites_no_earlier_run(tmp_path):
    (tmp_path / "runs/iawe").mkdir(parents=True)
    (tmp_path / "runs/iawe/model.npz").write_text("earlier")
    done = command(f"--config={ROOT}/configs/iawe.py", "--config.data.density=0.1", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    workdir = tmp_path / "runs/iawe-2"
    metrics, config = (json.loads((workdir / name).read_text()) for name in ("metrics.json", "config.json"))
    assert (metrics["dataset"], metrics["stand_in"], metrics["shape"]) == (
        "uci_household",
        True,
        [1440, 3, 28],
    )
    assert metrics["linear_rmse"] < metrics["test_rmse"] < metrics["channel_mean_rmse"]
    assert metrics["particle_epochs"] == 5 * metrics["iterations"]
    assert (config["data"]["density"], config["data"]["first_day"]) == (0.1, "2009-05-25")
    for expected in (
        "this is not iAWE",
        "tiled",
        f"{metrics['test_rmse']:.4f}",
        f"{metrics['linear_mae']:.4f}",
    ):
        assert expected in done.stdout
    assert (workdir / "training_curve.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "runs/iawe/model.npz").read_text() == "earlier"


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ([f"--config={ROOT}/configs/ukdale.py", "--config.data.path=absent"], "UK-DALE download"),
        ([f"--config={ROOT}/configs/iawe.py", "--config.data.densty=0.1"], "densty"),
        (["--config=absent.py"], "absent.py"),
        (["--config.model.schedule=fast"], "tiled, exact, batched"),
    ],
)
def test_a_bad_command_line_gives_its_cause_and_writes_nothing(words, cause, tmp_path):
    done = command(*words, cwd=tmp_path)
    assert done.returncode != 0
    assert cause in done.stderr
    assert "Traceback" not in done.stderr
    assert not list(tmp_path.iterdir())


def test_the_help_lists_the_flags(tmp_path):
    assert "--workdir: Where the results go." in command("--help", cwd=tmp_path).stdout


def test_the_saved_model_gives_the_reported_error_and_the_readings_units(small_config, readings, tmp_path):
    config = small_config()
    launch(config, tmp_path)
    model, metrics = load_model(tmp_path), json.loads((tmp_path / "metrics.json").read_text())
    split = split_tensor(load_dataset(config).tensor, density=0.8)
    assert score(model.params, split.test).rmse == pytest.approx(metrics["test_rmse"])
    frame = model.to_frame()
    assert frame.index.tolist() == readings.index.tolist()
    assert ((frame - readings).abs().mean() < 0.5 * readings.std()).all()


def test_a_run_that_diverges_says_what_to_change(small_config, tmp_path):
    with pytest.raises(DivergenceError, match="learning_rate"):
        launch(small_config(model__learning_rate=50.0, model__schedule="exact"), tmp_path)


def write_version_1(path, **changes):
    """Model format 1, spelled out: every later release must open it."""
    about = {"format_version": 1, "channels": ["power"], "first_day": "2024-02-01"}
    about |= {"cadence_ns": 12 * 3600 * 10**9, "dataset": "meter.csv", "stand_in": False}
    arrays = {
        "a": [[1.0], [2.0]],
        "b": [[3.0]],
        "c": [[1.0], [0.0]],
        "u": [0.0, 1.0],
        "f": [0.5],
        "d": [0.0, 2.0],
    }
    np.savez(path, about=json.dumps(about | changes), offset=[100.0], span=[10.0], **arrays)
    return path


def test_model_format_1_opens(tmp_path):
    frame = load_model(write_version_1(tmp_path / "model.npz")).to_frame()
    assert frame["power"].tolist() == [135, 175, 125, 135]
    assert str(frame.index[-1]) == "2024-02-02 12:00:00"


def test_other_files_are_refused(tmp_path):
    whole = write_version_1(tmp_path / "newer.npz", format_version=2).read_bytes()
    (tmp_path / "cut.npz").write_bytes(whole[:500])
    np.savez(tmp_path / "pickled.npz", about=np.array({"format_version": 1}, object))
    for name, cause in {
        "newer": "upgrade",
        "cut": "damaged",
        "pickled": "damaged",
        "absent": "no such",
    }.items():
        with pytest.raises(InputError, match=cause):
            load_model(tmp_path / f"{name}.npz")


def test_the_config_describes_the_solver_and_is_locked(small_config):
    assert build_npil(default_config()) == Npil()
    solver = build_npil(
        small_config(model__controller="linear_pid", model__schedule="exact", gains__kp1=(3, 3))
    )
    assert (solver.controller, solver.schedule) == (LinearPid(3.0, Range(0, 0.001), Range(0, 0.001)), Exact())
    assert build_npil(small_config(swarm__all_devices=True)).all_devices
    with pytest.raises(AttributeError, match="locked"):
        default_config().data.densty = 0.1


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"data__density": 15.0}, "such as 0.15"),
        ({"data__path": ""}, "data.path"),
        ({"data__dataset": "redd"}, "iawe, ukdale, table"),
        ({"model__learning_rate": float("nan")}, "learning_rate"),
        ({"gains__kp1": (6, 2)}, "kp1"),
        ({"seed": -1}, "seed"),
        ({"task": "study", "study__methods": ("m7",)}, "m7"),
        ({"task": "study", "study__methods": ("m1", "m1")}, "different names"),
    ],
)
def test_bad_settings_are_refused_before_anything_is_written(changes, cause, small_config, tmp_path):
    with pytest.raises(InputError, match=cause):
        launch(small_config(**changes), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_table_is_read_by_its_layout(small_config, readings, tmp_path):
    readings.to_csv(table := tmp_path / "odd.csv", date_format="%Y/%d/%m at %H.%M")
    (layout := tmp_path / "odd.toml").write_text('time_format = "%Y/%d/%m at %H.%M"')
    plain, odd = small_config(), small_config(data__path=str(table), data__layout=str(layout))
    np.testing.assert_array_equal(load_dataset(odd).tensor, load_dataset(plain).tensor)
