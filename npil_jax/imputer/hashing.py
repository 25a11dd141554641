"""Random numbers of any shape that NumPy and JAX compute alike, with nothing to compile but arithmetic."""

import numpy as np
from jaxtyping import Float, Int

from npil_jax.imputer.backend import Array

# Odd multipliers that spread every bit over the higher ones: the golden ratio's, then MurmurHash3's two.
_MULTIPLIERS = np.array([0x9E3779B9, 0x85EBCA6B, 0xC2B2AE35], np.uint32)


def uniform(seed: Int[Array, ""], labels: Int[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return a number from 0 to 1 for each label. Equal labels get equal numbers under one seed."""
    bits = labels.astype(np.uint32) * _MULTIPLIERS[0] + seed.astype(np.uint32)
    for multiplier in _MULTIPLIERS[1:]:
        bits = (bits ^ (bits >> 16)) * multiplier
    return (bits >> 8).astype(np.float32) / 2**24
