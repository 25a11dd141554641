"""A study's workdir: its settings, and one file for each finished search and run."""

import hashlib
import re
from pathlib import Path
from typing import Any

import pandas as pd

from npil_jax.errors import InputError
from npil_jax.experiments.versioned_json import JsonObject, read_json, write_json
from npil_jax.files import FilePath

SETTINGS_FILE = "study.json"
# What keeps a refusal to a line or two.
_CHANGES_SHOWN = 3
_LONGEST_VALUES_SHOWN = 60
# Leaves room for a long workdir within the 260 characters of a Windows path.
_LONGEST_NAME = 40


def start_or_resume(workdir: Path, settings: JsonObject) -> None:
    """Start a study in the workdir, or resume the one there if nothing but added rows has changed."""
    if any(workdir.glob("runs/*.json")) or any(workdir.glob("searches/*.json")):
        _check_same_study(workdir, settings)
    write_json(workdir / SETTINGS_FILE, settings)
    for folder in ("runs", "searches"):
        (workdir / folder).mkdir(exist_ok=True)


def _check_same_study(workdir: Path, settings: JsonObject) -> None:
    if not (workdir / SETTINGS_FILE).exists():
        raise InputError(f"{workdir} holds runs but no {SETTINGS_FILE}: choose another workdir.")
    stored = read_json(workdir / SETTINGS_FILE)
    dropped = [name for name in stored.pop("methods", []) if name not in settings["methods"]]
    changes = [f"it also has {name!r}" for name in dropped] or _differences(stored, settings)
    if changes:
        raise InputError(
            f"{workdir} holds a study made with other settings ({'; '.join(changes[:_CHANGES_SHOWN])}): "
            "restore them, or choose another workdir."
        )


def _differences(old: Any, new: Any, name: str = "") -> list[str]:
    """Say which settings differ, each by its dotted name."""
    if isinstance(old, dict) and isinstance(new, dict):
        # A later release may add a field, so only the stored ones count. A grid's fields are the user's.
        keys = {**old, **new} if name.endswith(".grid") else old
        return [line for key in keys for line in _differences(old.get(key), new.get(key), f"{name}.{key}")]
    # A function without a name cannot be told from any other.
    if old == new or (old == "<lambda>" and name.endswith(".function")):
        return []
    name = name.lstrip(".")
    is_short = len(f"{old}{new}") < _LONGEST_VALUES_SHOWN
    return [f"{name} was {old}, not {new}" if is_short else f"{name} differs"]


def search_path(workdir: Path, method: str, density: float) -> Path:
    """Return where a grid search is kept."""
    return workdir / "searches" / f"{_stem(method, density)}.json"


def run_path(workdir: Path, method: str, density: float, seed: int) -> Path:
    """Return where a run is kept."""
    return workdir / "runs" / f"{_stem(method, density)}-seed{seed}.json"


def _stem(method: str, density: float) -> str:
    # The digest keeps apart names that differ only in case or punctuation.
    words = "_".join(re.findall("[a-z0-9]+", method.lower()))[:_LONGEST_NAME]
    return f"{words}-{hashlib.sha256(method.encode()).hexdigest()[:6]}-{density}"


def load_study(workdir: FilePath) -> pd.DataFrame:
    """Open the runs that a study has finished.

    Args:
        workdir: the folder that the study wrote to.

    Returns:
        One row for each run, with its `method`, `density`, `seed`, `test_rmse`, `test_mae` and `seconds`. A
        model's row also has its `iterations`, `hyper_parameters` and validation curves, and NPIL's its
        `gains`. `attrs["settings"]` holds what the study was run with.

    Raises:
        InputError: if the folder holds no study, or one that is damaged or from a later release.
    """
    folder = Path(workdir).expanduser()
    if not (folder / SETTINGS_FILE).is_file():
        raise InputError(f"{folder} holds no study: it has no {SETTINGS_FILE}.")
    settings = read_json(folder / SETTINGS_FILE)
    paths = [
        run_path(folder, method, density, seed)
        for method in settings["methods"]
        for density in settings["densities"]
        for seed in range(settings["seed"], settings["seed"] + settings["seeds"])
    ]
    runs = pd.DataFrame([read_json(path) for path in paths if path.exists()])
    runs.attrs["settings"] = settings
    return runs
