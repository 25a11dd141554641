"""Results as JSON files that carry a format version."""

import json
from pathlib import Path
from typing import Any

from npil_jax.errors import InputError
from npil_jax.files import write_text
from npil_jax.stored import check_version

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
