"""The benchmarks' one measure of memory."""

import resource
import sys


def peak_bytes(usage: resource.struct_rusage | None = None) -> int:
    """Return the largest resident size in `usage`, by default this process's. Linux counts it in KiB."""
    usage = usage or resource.getrusage(resource.RUSAGE_SELF)
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
