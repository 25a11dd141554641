"""A study's workdir: its settings, and one file for each finished search and run."""

import hashlib
import re
from pathlib import Path
from typing import Any

import pandas as pd

from npil_jax.errors import InputError
from npil_jax.experiments.records import Record, read_record, write_record
from npil_jax.files import FilePath

SETTINGS_FILE = "study.json"


def claim(workdir: Path, settings: Record) -> None:
    """Start a study in the workdir, or check that the one there has the same settings."""
    path = workdir / SETTINGS_FILE
    if not any(workdir.glob("runs/*.json")) and not any(workdir.glob("searches/*.json")):
        write_record(path, settings)
    elif not path.exists():
        raise InputError(f"{workdir} holds runs but no {SETTINGS_FILE}: choose another workdir.")
    elif changes := _differences(read_record(path), settings):
        raise InputError(
            f"{workdir} holds a study made with other settings ({'; '.join(changes[:3])}): "
            "restore them, or choose another workdir."
        )
    for folder in ("runs", "searches"):
        (workdir / folder).mkdir(exist_ok=True)


def _differences(old: Any, new: Any, name: str = "") -> list[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        # A later release may add a field, so only the stored ones count. A grid's fields are the user's.
        keys = {**old, **new} if name.endswith(".grid") else old
        return [line for key in keys for line in _differences(old.get(key), new.get(key), f"{name}.{key}")]
    if old == new:
        return []
    name = name.lstrip(".")
    return [f"{name} was {old}, not {new}" if len(f"{old}{new}") < 60 else f"{name} differs"]


def search_path(workdir: Path, method: str, density: float) -> Path:
    """Where a grid search is kept."""
    return workdir / "searches" / f"{_stem(method, density)}.json"


def run_path(workdir: Path, method: str, density: float, seed: int) -> Path:
    """Where a run is kept."""
    return workdir / "runs" / f"{_stem(method, density)}-seed{seed}.json"


def _stem(method: str, density: float) -> str:
    # The digest keeps apart names that differ only in case or punctuation.
    words = "_".join(re.findall("[a-z0-9]+", method.lower()))[:40]
    return f"{words}-{hashlib.sha256(method.encode()).hexdigest()[:6]}-{density}"


def load_study(workdir: FilePath) -> pd.DataFrame:
    """Return a study's finished runs, one to a row. `attrs["settings"]` holds what it was run with."""
    folder = Path(workdir)
    if not (folder / SETTINGS_FILE).is_file():
        raise InputError(f"{folder} holds no study: it has no {SETTINGS_FILE}.")
    settings = read_record(folder / SETTINGS_FILE)
    paths = [
        run_path(folder, method, density, seed)
        for method in settings["methods"]
        for density in settings["densities"]
        for seed in range(settings["seed"], settings["seed"] + settings["seeds"])
    ]
    runs = pd.DataFrame([read_record(path) for path in paths if path.exists()])
    runs.attrs["settings"] = settings
    return runs
