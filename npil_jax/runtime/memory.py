"""Set up Python's collector and C's allocator for a process that is only one command."""

import contextlib
import ctypes
import gc
import platform
from collections.abc import Iterator

# glibc's numbers for two settings of `mallopt`.
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
# Arrays up to the first size come from the heap, which keeps up to the second size of freed memory.
_LARGEST_ON_HEAP, _KEPT_FREE = 32 * 2**20, 256 * 2**20


def reuse_freed_memory() -> None:
    """Keep glibc from giving each temporary array's pages back, only to fault them in again for the next."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_MMAP_THRESHOLD, _LARGEST_ON_HEAP)
        mallopt(_TRIM_THRESHOLD, _KEPT_FREE)


@contextlib.contextmanager
def lasting_objects() -> Iterator[None]:
    """Never search what the block makes for garbage. Imports make very many objects, nearly all to last."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
