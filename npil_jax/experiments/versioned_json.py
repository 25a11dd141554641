"""Results as JSON files that carry a format version."""

import json
from pathlib import Path
from typing import Any

from npil_jax.errors import InputError
from npil_jax.files import write_text

FORMAT_VERSION = 1

Record = dict[str, Any]


def write_record(path: Path, record: Record) -> None:
    """Write the record atomically."""
    stored = {"format_version": FORMAT_VERSION, **record}
    write_text(path, json.dumps(stored, indent=1, allow_nan=False, default=_as_number) + "\n")


def _as_number(value: Any) -> Any:
    return value.tolist()


def read_record(path: Path) -> Record:
    """Read what `write_record` wrote."""
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
    except ValueError as error:
        raise InputError(f"{path}: The file is damaged ({error}). Delete it to have it made again.") from None
    check_version(record, FORMAT_VERSION, path)
    del record["format_version"]
    return record


def check_version(record: Any, newest: int, path: Path) -> None:
    """Refuse a file that is not ours, or that a later release wrote."""
    version = record.get("format_version") if isinstance(record, dict) else None
    if not isinstance(version, int):
        raise InputError(f"{path}: The file has no format version, so npil_jax did not write it.")
    if version > newest:
        raise InputError(f"{path}: Format version {version} is newer than this release: upgrade npil_jax.")
