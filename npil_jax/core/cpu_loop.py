"""The one use of an undocumented XLA hint, kept apart so that it is easy to drop."""

from collections.abc import Callable
from typing import Any

import jax

try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:  # The hint only buys speed.
    set_xla_metadata = None  # type: ignore[assignment, misc]


def as_one_kernel(function: Callable[..., Any], *args: Any) -> Any:
    """Return `function(*args)`, compiled on a CPU into one kernel.

    XLA's CPU runtime otherwise dispatches each operation of a loop on its own, which costs far more than
    the arithmetic on one entry. Other platforms get the plain call.
    """
    if set_xla_metadata is None:
        return function(*args)

    def marked(*args: Any) -> Any:
        # XLA aborts the process if it can fold a constant argument into the marked call.
        args = jax.lax.optimization_barrier(args)
        return set_xla_metadata(jax.jit(function)(*args), xla_cpu_small_call="true", inlineable="false")

    return jax.lax.platform_dependent(*args, cpu=marked, default=function)
