"""`jit` for programs that may take longer to optimise than to run."""

from collections.abc import Callable
from typing import Any

import jax

from npil_jax.core.pytree import is_traced

# A fit on fewer numbers than this takes less time than compiling it. 28 days at 1 min are well within it.
_SMALL_SIZE = 500_000
# XLA's older code generator compiles in half the time. A version that lacks it would refuse the option.
_OLDER_GENERATOR = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
# With nothing to optimise, dividing the code among threads only adds work.
_IN_ONE_PIECE = {"xla_cpu_parallel_codegen_split_count": 1} if _OLDER_GENERATOR else {}


def jit_in_haste(function: Callable, level: int, **options: Any) -> Callable:
    """Compile a function, with less of the CPU backend's optimising where its arguments are small.

    Args:
        function: as for `jax.jit`.
        level: for small arguments, from 0 for no optimising to 3, which is XLA's default.
        **options: for `jax.jit`.

    Returns:
        The compiled function. On an accelerator, or inside a caller's transformation, it is a plain `jit`.
    """
    plain = jax.jit(function, **options)
    haste = {"xla_backend_optimization_level": level, **_OLDER_GENERATOR, **({} if level else _IN_ONE_PIECE)}
    hasty = jax.jit(function, compiler_options=haste, **options)

    def call(*args: Any) -> Any:
        small = sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(args)) < _SMALL_SIZE
        # Only the outermost `jit` may set compiler options. Inside another, even a new constant is traced.
        outermost = not is_traced((args, jax.device_put(0)))
        return (hasty if small and outermost and jax.default_backend() == "cpu" else plain)(*args)

    return call
