"""Keep compiled programs between commands, in a folder of bounded size that mends itself."""

import atexit
import contextlib
import glob
import os
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import platformdirs

from npil_jax.files import probe_folder

DEFAULT_LIMIT = 256 * 2**20  # Bytes. A command's programs take a few MB, so many shapes of record fit.
_UNLIMITED = -1
_CACHE_WARNING = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(.*?)'")

ShowWarning = Callable[..., None]


def use_compilation_cache() -> None:
    """Keep compiled programs in the user's cache folder, unless the user has set up JAX's cache."""
    import jax

    settings = jax.config.values
    limit = settings["jax_compilation_cache_max_size"]
    if settings["jax_compilation_cache_dir"] is not None or not settings["jax_enable_compilation_cache"]:
        return
    try:
        folder = _own_folder()
        # JAX runs what it finds there, so nobody else may write to it.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        probe_folder(folder)
    except (OSError, RuntimeError):
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        # JAX's own threshold of a second would leave out most of our programs.
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

    # JAX's own eviction reads the whole folder under a lock at every write, and stops writing for good
    # once it meets an entry that was stored without a limit. So the folder is trimmed once, at the end.
    jax.config.update("jax_compilation_cache_max_size", _UNLIMITED)
    if limit != _UNLIMITED:
        atexit.register(trim, folder, limit)
    elif "JAX_COMPILATION_CACHE_MAX_SIZE" not in os.environ:
        atexit.register(trim, folder, DEFAULT_LIMIT)

    warnings.filterwarnings("always", _CACHE_WARNING.pattern)
    warnings.showwarning = healing_cache(warnings.showwarning)


def trim(folder: Path, limit: int) -> None:
    """Delete the files that were used longest ago, until the rest take at most `limit` bytes."""
    files = []
    for path in folder.glob("*"):
        with contextlib.suppress(OSError):  # Another process may be trimming too.
            status = path.stat()
            files.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    total = 0
    for _, size, path in sorted(files, reverse=True):
        total += size
        if total > limit:
            _discard(path)


def healing_cache(show: ShowWarning) -> ShowWarning:
    """Wrap a `warnings.showwarning`, so that an entry which JAX cannot use is deleted in silence.

    A warning is JAX's only word of such an entry, and JAX never overwrites one. It compiles the program
    next, and stores it afresh if the old entry has gone. A folder that the user chose is left alone.
    """

    def heal_or_show(message: Warning | str, *details: Any, **more: Any) -> None:
        trouble = _CACHE_WARNING.match(str(message))
        if trouble and _is_own_folder_in_use():
            # The warning names the function but not the shapes, so all its entries go.
            for entry in _own_folder().glob(f"{glob.escape(trouble[2])}-*"):
                _discard(entry)
        else:
            show(message, *details, **more)

    return heal_or_show


def _own_folder() -> Path:
    return platformdirs.user_cache_path("npil-jax", appauthor=False) / "jax"


def _is_own_folder_in_use() -> bool:
    import jax

    return jax.config.values["jax_compilation_cache_dir"] == str(_own_folder())


def _discard(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()
