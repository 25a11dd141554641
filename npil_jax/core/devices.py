"""Ways to map and call functions that suit the hardware."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jax.sharding import Mesh, PartitionSpec


def vmap_over_devices(function: Callable[[Any], Any], batch: Any) -> Any:
    """Map a function over a batch that is divided among the local devices.

    Args:
        function: takes one item.
        batch: a pytree with the items along its first axis.

    Returns:
        `vmap(function)(batch)`.
    """
    devices = jax.local_devices()
    size = len(jax.tree.leaves(batch)[0])
    # Repeat the first items until the devices get equal shares.
    padded = jnp.arange(size + -size % len(devices)) % size
    spread = jax.shard_map(
        jax.vmap(function),
        mesh=Mesh(devices, ("batch",)),
        in_specs=PartitionSpec("batch"),
        out_specs=PartitionSpec("batch"),
        check_vma=False,
    )
    return jax.tree.map(lambda leaf: leaf[:size], spread(jax.tree.map(lambda leaf: leaf[padded], batch)))


def one_item_at_a_time(function: Callable[..., Any], *args: Any) -> Any:
    """Call a kernel whose items, under a caller's `vmap`, would crowd each other out of a CPU's cache.

    Args:
        function: the kernel.
        *args: pytrees of arrays.

    Returns:
        `function(*args)`. On a CPU its batching rule is a loop over the items, within the same compiled call.
    """
    return unless_on_cpu(function, sequential_vmap(function), *args)


def unless_on_cpu(function: Callable[..., Any], cpu_form: Callable[..., Any], *args: Any) -> Any:
    """Call a function, or on a CPU a faster form of it that need not be differentiable.

    Args:
        function: the plain form. Gradients go through it on every platform.
        cpu_form: gives the same results.
        *args: pytrees of arrays.

    Returns:
        `function(*args)`.
    """

    def by_platform(cpu: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *args: jax.lax.platform_dependent(*args, cpu=cpu, default=function)

    call = jax.custom_jvp(by_platform(cpu_form))
    # The same branching here, because under `vmap` a rule must batch its results along the same axes.
    call.defjvp(lambda primals, tangents: jax.jvp(by_platform(function), primals, tangents))
    return call(*args)
