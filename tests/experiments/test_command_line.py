"""The launcher's flags, and what Windows does to them."""

import io
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from npil_jax import InputError
from npil_jax.experiments import Filler, launch
from npil_jax.experiments.command_line import _load_config, _take_config

CONFIG = """
from npil_jax.experiments import default_config

def get_config(days="2"):
    config = default_config()
    config.task, config.data.days = "study", int(days)
    config.study.methods, config.study.references, config.study.seeds = ("linear",), (), 1
    return config
"""
needs_colons = pytest.mark.skipif(os.name == "nt", reason="These are drives there, not names.")


@needs_colons
@pytest.mark.parametrize("file", [r"C:\work\iawe.py", "C:/work/iawe.py", "iawe.py"])
@pytest.mark.parametrize(("argument", "days"), [("", 2), (":5", 5)])
def test_a_drives_colon_is_part_of_the_configs_path(file, argument, days, write, tmp_path, monkeypatch):
    write(CONFIG, file)
    monkeypatch.chdir(tmp_path)
    found, config = _load_config(file + argument)
    assert (found, config.data.days) == (Path(file), days)


def test_a_file_that_gives_no_config_is_refused(write):
    with pytest.raises(InputError, match="needs a get_config"):
        _load_config(str(write("def get_config(): pass", "empty.py")))


def test_the_last_config_counts_in_either_spelling():
    words = ["--config=a.py", "--config.seed=1", "-config", "b.py", "--workdir=x"]
    assert _take_config(words) == ("b.py", ["--config.seed=1", "--workdir=x"])


@needs_colons
def test_a_flagfile_may_hold_the_config_and_the_command_line_overrides_it(write, tmp_path):
    write(CONFIG, "C:/work/mine.py")
    write(["# A comment", "--config=C:/work/mine.py", "--config.seed=3", "--config.data.days=9"], "flags.txt")
    words = [sys.executable, "-m", "npil_jax.experiments", "--flagfile=flags.txt", "--config.data.days=4"]
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    subprocess.run(words, cwd=tmp_path, env=environment, check=True, capture_output=True)
    settings = json.loads((tmp_path / "runs/mine/study.json").read_text())
    assert (settings["methods"], settings["seed"], settings["shape"]) == (
        ["linear interpolation"],
        3,
        [1440, 3, 4],
    )


def test_names_that_cp1252_lacks_are_escaped_on_the_screen(small_config, readings, tmp_path, monkeypatch):
    readings.rename(columns={"voltage": "napięcie"}).to_csv(tmp_path / "łódź.csv")
    mine = Filler("średnia", lambda table: table.fillna(table.mean()))
    study = {"task": "study", "study.methods": (mine,), "study.references": (), "study.seeds": 2}
    config = small_config(**study, data__density=0.15, data__path=str(tmp_path / "łódź.csv"))
    screen = io.TextIOWrapper(io.BytesIO(), "cp1252")
    monkeypatch.setattr(sys, "stdout", screen)
    launch(config, tmp_path / "wyjście")
    shown = screen.buffer.getvalue().decode("cp1252")
    assert all(text in shown for text in (r"napi\u0119cie", r"\u015brednia", r"wyj\u015bcie", " ± "))
    assert "średnia" in (tmp_path / "wyjście/table3.md").read_text(encoding="utf-8")


def test_a_workdir_that_cannot_be_written_is_tried_once(small_config, tmp_path, monkeypatch):
    """`tempfile` on Windows takes a refusal for a name in use, and tries two billion more."""
    attempts, real_open = [], os.open

    def refuse(path, *arguments, **options):
        if not str(path).startswith(str(tmp_path)):
            return real_open(path, *arguments, **options)
        attempts.append(path)
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(os, "open", refuse)
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **_: pytest.fail("tempfile may hang"))
    with pytest.raises(InputError, match=r"Cannot write to the workdir \(Permission denied\)"):
        launch(small_config(), tmp_path)
    assert len(attempts) == 1
