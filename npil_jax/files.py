"""Writing files so that a killed process leaves the old file or the new one, never a part."""

import contextlib
import hashlib
import os
import shutil
import uuid
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

FilePath = str | os.PathLike[str]
_OPEN_FILES = "/proc/self/fd"


@contextlib.contextmanager
def atomic_file(path: FilePath) -> Iterator[BinaryIO]:
    """Yield a binary file that becomes `path` if the block ends well.

    Where the file system allows it, the file has no name until it is whole, so that not even SIGKILL
    leaves a part behind. Elsewhere it is a hidden draft, which `remove_drafts` clears.
    A link is written through, and a file that is replaced hands on its permissions.
    """
    target = Path(os.path.realpath(path))
    draft = target.with_name(f"{_draft_prefix(target)}_{uuid.uuid4().hex[:12]}")
    try:
        unnamed = _open_unnamed(draft.parent)
        with draft.open("xb") if unnamed is None else open(unnamed, "r+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
            if unnamed is not None:
                _give_name(file, draft)
        with contextlib.suppress(OSError):
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: FilePath, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_file(path) as file:
        file.write(text.encode(errors="replace"))


def probe_folder(folder: Path) -> None:
    """Make and delete a file in `folder`, and so raise `OSError` if it cannot be written.

    On Windows `os.access` passes any folder, and `tempfile` takes a refusal for a name that is in use and
    tries two billion more (CPython issue 66305).
    """
    probe = folder / f".probe-{uuid.uuid4().hex}"
    probe.touch(exist_ok=False)
    probe.unlink(missing_ok=True)


def remove_drafts(paths: Iterable[FilePath]) -> None:
    """Delete the drafts of these files that killed processes left. Other files' drafts may be in use."""
    prefixes = defaultdict(set)
    for target in (Path(os.path.realpath(path)) for path in paths):
        prefixes[target.parent].add(_draft_prefix(target))
    for folder, stale in prefixes.items():
        for draft in folder.glob(".partial-*"):
            if draft.name.partition("_")[0] in stale:
                with contextlib.suppress(OSError):
                    draft.unlink()


def _draft_prefix(target: Path) -> str:
    # A hash, since the name itself may already be as long as names can be.
    return f".partial-{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:16]}"


def _open_unnamed(folder: Path) -> int | None:
    try:
        return os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666)
    except (AttributeError, OSError):  # Not Linux, or a file system such as NFS.
        return None


def _give_name(file: BinaryIO, path: Path) -> None:
    try:
        # Any `src_dir_fd` makes Python call linkat, which alone can follow the link to the open file.
        os.link(f"{_OPEN_FILES}/{file.fileno()}", path, src_dir_fd=file.fileno())
    except OSError:
        file.seek(0)
        with path.open("xb") as copy:
            shutil.copyfileobj(file, copy)
