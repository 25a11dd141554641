"""Results as JSON files that carry a format version."""

import json
from pathlib import Path
from typing import Any

from npil_jax.errors import InputError
from npil_jax.files import write_text

FORMAT_VERSION = 1

JsonObject = dict[str, Any]


def write_json(path: Path, content: JsonObject) -> None:
    """Write the content atomically, with NumPy's numbers as plain ones."""
    stored = {"format_version": FORMAT_VERSION, **content}
    text = json.dumps(stored, indent=1, allow_nan=False, default=lambda array: array.tolist())
    write_text(path, text + "\n")


def read_json(path: Path) -> JsonObject:
    """Read what `write_json` wrote."""
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
    except ValueError as error:
        raise InputError(f"{path}: The file is damaged ({error}). Delete it to have it made again.") from None
    check_version(content, FORMAT_VERSION, path)
    del content["format_version"]
    return content


def check_version(content: Any, newest: int, path: Path) -> None:
    """Refuse a file that is not ours, or that a later release wrote."""
    version = content.get("format_version") if isinstance(content, dict) else None
    if not isinstance(version, int):
        raise InputError(f"{path}: The file has no format version, so npil_jax did not write it.")
    if version > newest:
        raise InputError(f"{path}: Format version {version} is newer than this release: upgrade npil_jax.")
