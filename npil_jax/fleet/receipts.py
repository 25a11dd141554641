"""Remember what some outputs were made from, so that a rerun can skip them.

Each task has a receipt of its own, written after its outputs, so processes share no file and need no lock.
"""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from npil_jax.files import write_text

FORMAT_VERSION = 1
FOLDER = ".npil"


class Receipt(NamedTuple):
    """Where a receipt lies, what was asked, as JSON holds it, and the outputs by their roles."""

    path: Path
    request: Mapping[str, Any]
    outputs: Mapping[str, Path]

    def find(self) -> Any:
        """Return the earlier run's counts, if it had this request and its outputs are as it left them."""
        try:
            stored = json.loads(self.path.read_bytes())
            if stored["version"] != FORMAT_VERSION or stored["request"] != self.request:
                return None
            is_intact = all(stored["outputs"][role] == digest(path) for role, path in self.outputs.items())
            return stored["counts"] if is_intact else None
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def write(self, counts: Any) -> None:
        """Write the receipt, once the outputs are whole."""
        outputs = {role: digest(path) for role, path in self.outputs.items()}
        stored = {"version": FORMAT_VERSION, "request": self.request, "outputs": outputs, "counts": counts}
        self.path.parent.mkdir(exist_ok=True)
        write_text(self.path, json.dumps(stored, indent=1))


def receipt_beside(output: Path) -> Path:
    return output.parent / FOLDER / f"{output.name}.json"


def digest(path: Path) -> str | None:
    """Identify a file by its content: copying or touching it changes nothing."""
    if not path.is_file():  # Opening a pipe would wait for ever; the reader says what is wrong.
        return None
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
