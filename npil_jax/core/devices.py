"""`vmap` over all of a process's devices."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec


def vmap_over_devices(function: Callable[[Any], Any], batch: Any) -> Any:
    """Return `vmap(function)(batch)`, with the batch divided among the local devices."""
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
