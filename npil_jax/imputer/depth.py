"""Depth: how far a cell lies from the readings. Coefficients, trust and intervals all change with it."""

import numpy as np
from jaxtyping import Float

from npil_jax.imputer.backend import Array, namespace

# A lone missing reading has depth 0, and each time the readings are this many times as far adds 1.
DEPTH_BASE = 3.0


def depth_of(distance: Float[Array, " cell"], slots: int) -> Float[Array, " cell"]:
    """Return the depth at a distance in rows. Past two days, more distance changes little."""
    return namespace(distance).log(distance.clip(1, max(2 * slots, DEPTH_BASE))) / float(np.log(DEPTH_BASE))


def count_depths(slots: int) -> int:
    """Count the whole depths that enclose every depth."""
    return int(depth_of(np.array(np.inf), slots)) + 2


def nearness(depth: Float[Array, "*batch cell"], depths: int) -> Float[Array, "*batch depth cell"]:
    """Return the weights that interpolate between whole depths."""
    whole = np.arange(depths, dtype=np.float32)[:, None]
    return namespace(depth).maximum(1 - abs(depth[..., None, :] - whole), 0)
