"""The one use of an undocumented XLA hint, kept apart so that it is easy to drop."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from npil_jax.core.devices import unless_on_cpu

# Later versions run the loop as fast without the hint.
NEEDS_HINT = jax.__version_info__ < (0, 12)


def as_one_kernel(function: Callable[..., Any], *args: Any) -> Any:
    """Compile a function on a CPU into one kernel, where XLA needs to be asked.

    XLA's CPU runtime otherwise dispatches each operation of a loop on its own, which costs far more than
    the arithmetic on one entry. Other platforms get the plain call.

    Args:
        function: holds the loop.
        *args: pytrees of arrays.

    Returns:
        `function(*args)`.
    """
    if not NEEDS_HINT:
        return function(*args)
    from jax.experimental.xla_metadata import set_xla_metadata

    def reading_all(*args: Any) -> tuple[Any, Any]:
        # XLA aborts the process if the marked call ignores an argument, such as a controller's unused gain.
        return function(*args), sum(
            jnp.ravel(leaf)[:1].sum(dtype=jnp.float32) for leaf in jax.tree.leaves(args)
        )

    def marked(*args: Any) -> Any:
        # It also aborts if it can fold a constant argument into the call.
        args = jax.lax.optimization_barrier(args)
        results = set_xla_metadata(jax.jit(reading_all)(*args), xla_cpu_small_call="true", inlineable="false")
        return jax.lax.optimization_barrier(results)[0]

    return unless_on_cpu(function, marked, *args)
