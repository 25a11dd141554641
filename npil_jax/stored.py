"""Stored formats: the check of a file's version, and archives of plain arrays, which need no pickle."""

import contextlib
import json
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from npil_jax.errors import InputError
from npil_jax.files import FilePath, atomic_file

# What NumPy, JSON and a ZIP file raise for content that is cut short, altered or of another kind.
_DAMAGE = ValueError, KeyError, TypeError, EOFError, OSError, RuntimeError, zipfile.BadZipFile, zlib.error


def check_version(content: Any, newest: int, path: Path) -> None:
    """Refuse a file that is not ours, or that a later release wrote."""
    version = content.get("format_version") if isinstance(content, dict) else None
    if not isinstance(version, int):
        raise InputError(f"{path}: The file has no format version, so npil_jax did not write it.")
    if version > newest:
        raise InputError(f"{path}: Format version {version} is newer than this release: upgrade npil_jax.")


def write_arrays(path: FilePath, about: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """Write a NumPy archive atomically. `about` becomes JSON, and holds the "format_version"."""
    with atomic_file(path) as file:
        np.savez(file, about=json.dumps(about), **arrays)


@contextlib.contextmanager
def open_arrays(path: Path, newest: int, what: str) -> Iterator[tuple[dict[str, Any], Mapping[str, Any]]]:
    """Yield what `write_arrays` was given. If the block cannot use it, the file is refused as not `what`."""
    if not path.is_file():
        raise InputError(f"{path}: There is no such file.")
    with path.open("rb") as stream:
        try:
            with np.lib.npyio.NpzFile(stream, allow_pickle=False) as archive:
                about = json.loads(archive["about"].item())
                check_version(about, newest, path)
                yield about, archive
        except InputError:
            raise
        except _DAMAGE as error:
            raise InputError(f"{path}: This is not {what}, or it is damaged ({error}).") from None
