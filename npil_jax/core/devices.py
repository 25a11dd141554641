"""Forms of `vmap` that suit the hardware."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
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


def vmap_or_take_turns(function: Callable[[Any], Any], batch: Any) -> Any:
    """Map a function whose items would crowd each other out of a CPU's cache.

    Args:
        function: takes one item.
        batch: a pytree with the items along its first axis.

    Returns:
        `vmap(function)(batch)`. A CPU takes the items one after another, within the same compiled call.
    """
    return jax.lax.platform_dependent(
        batch, cpu=functools.partial(jax.lax.map, function), default=jax.vmap(function)
    )
