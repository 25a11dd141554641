"""Find the paths that must not or cannot be written, before the slow work."""

import os
from collections.abc import Iterable
from pathlib import Path

from npil_jax.errors import InputError
from npil_jax.files import probe_folder


def check_paths(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Refuse outputs that would replace an input or each other, or that cannot be written. Write nothing."""
    guarded = {identity: path for path in inputs if (identity := _identity(path))}
    seen = set()
    for path in outputs:
        if (identity := _identity(path)) in guarded:
            raise InputError(f"{path} would overwrite the input {guarded[identity]}: choose another name.")
        if path.exists() and not path.is_file():
            raise InputError(f"{path} cannot be written: it exists, and is not a regular file.")
        if path.exists() and not os.access(path, os.W_OK):
            raise InputError(f"{path} cannot be written: it is read-only.")
        if real_path(path) in seen:
            raise InputError(f"{path} would be written twice: give each output a name of its own.")
        seen.add(real_path(path))
    check_folders({path.parent for path in seen})
    folders = {folder for path in seen for folder in path.parents}
    if nested := seen & folders:
        raise InputError(f"{min(nested)} cannot be both a file and a folder.")


def check_folders(folders: Iterable[Path]) -> None:
    """Try writing in each folder, or in the nearest one above it that exists."""
    for folder in folders:
        try:
            existing = next(path for path in (folder, *folder.parents) if path.exists())
            probe_folder(existing)
        except OSError as error:
            raise InputError(f"Nothing can be written in {folder}: {error.strerror}.") from None


def real_path(path: Path) -> Path:
    return Path(os.path.realpath(path))


def _identity(path: Path) -> tuple[int, int] | Path | None:
    """Return what all the links to one file have in common."""
    try:
        # Resolved first, since `new/../in.csv` does not exist until the folder `new` is made.
        status = real_path(path).stat()
    except OSError:
        return None
    # Some network and cloud drives on Windows number every file 0.
    return (status.st_dev, status.st_ino) if status.st_ino else real_path(path)
