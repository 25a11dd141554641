"""Remember what a folder's outputs were made from, so that a rerun can skip them.

Each output has a receipt of its own, written after it, so processes share no file and need no lock.
"""

import hashlib
import json
from pathlib import Path
from typing import Any, NamedTuple

from npil_jax.cli.library_options import Settings
from npil_jax.cli.paths import Job
from npil_jax.files import write_text

FORMAT_VERSION = 1
FOLDER = ".npil"
# The first receipts knew nothing of these settings. They still match if the defaults are left unsaid.
_UNSAID_DEFAULTS = {
    "ends": "fill",
    "repair": False,
    "ties": None,
    "holidays": None,
    "covariates": None,
    "draw": False,
    "totals": None,
    "format": None,
    "statistic_id": None,
    "statistic_unit": None,
}


class Counts(NamedTuple):
    """What the summary says of one record."""

    channels: str
    readings: int
    estimated: int
    empty: int


def receipt_path(job: Job) -> Path:
    return job.table.parent / FOLDER / f"{job.table.name}.json"


def describe_request(job: Job, settings: Settings) -> dict[str, Any]:
    """Identify the input by its content: copying or touching a file changes nothing."""
    said = {"reading": settings.reading, "recovering": _without_defaults(settings.recovering)}
    said |= _without_defaults(settings.writing)
    if settings.aids:
        said["aids"] = {str(path): _digest(path) for path in settings.aids}
    return {
        "inputs": {path.name: _digest(path) for path in job.inputs},
        # As text, since the order of kinds matters.
        "settings": json.dumps(said),
    }


def find_finished(job: Job, request: dict[str, Any]) -> Counts | None:
    """Return the earlier run's counts, if it had this request and its outputs are as it left them."""
    try:
        receipt = json.loads(receipt_path(job).read_bytes())
        if receipt["version"] != FORMAT_VERSION or receipt["request"] != request:
            return None
        if any(receipt["outputs"][role] != _digest(path) for role, path in job.outputs.items()):
            return None
        channels, *numbers = Counts(**receipt["counts"])
        return Counts(str(channels), *map(int, numbers))
    except (OSError, ValueError, KeyError, TypeError):
        return None


def mark_finished(job: Job, request: dict[str, Any], counts: Counts) -> None:
    """Write the receipt, once the job's outputs are whole."""
    receipt = {
        "version": FORMAT_VERSION,
        "request": request,
        "outputs": {role: _digest(path) for role, path in job.outputs.items()},
        "counts": counts._asdict(),
    }
    receipt_path(job).parent.mkdir(exist_ok=True)
    write_text(receipt_path(job), json.dumps(receipt, indent=1))


def _without_defaults(settings: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if (name, value) not in _UNSAID_DEFAULTS.items()}


def _digest(path: Path) -> str | None:
    if not path.is_file():  # Opening a pipe would wait for ever; the reader says what is wrong.
        return None
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
