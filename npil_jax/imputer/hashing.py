"""Random numbers of any shape that NumPy and JAX compute alike, with nothing to compile but arithmetic."""

import numpy as np
from jaxtyping import Float, Int

from npil_jax.imputer.backend import Array

# Odd multipliers that spread every bit over the higher ones: the golden ratio's, then MurmurHash3's two.
_MULTIPLIERS = np.array([0x9E3779B9, 0x85EBCA6B, 0xC2B2AE35], np.uint32)
_THREEFRY_PARITY, _THREEFRY_TURNS = 0x1BD11BDA, ((17, 29, 16, 24), (13, 15, 26, 6))


def uniform(seed: Int[Array, ""], labels: Int[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return a number from 0 to 1 for each label. Equal labels get equal numbers under one seed."""
    bits = labels.astype(np.uint32) * _MULTIPLIERS[0] + seed.astype(np.uint32)
    for multiplier in _MULTIPLIERS[1:]:
        bits = (bits ^ (bits >> 16)) * multiplier
    return (bits >> 8).astype(np.float32) / 2**24


def uniform_from_seed(seed: int, shape: tuple[int, ...]) -> Float[np.ndarray, "*shape"]:
    """Return what `jax.random.uniform(jax.random.key(seed), shape)` does: it is Threefry-2x32."""
    keys = np.array([0, seed, seed ^ _THREEFRY_PARITY], np.uint32)
    high, low = (
        np.zeros(shape, np.uint32),
        np.arange(np.prod(shape), dtype=np.uint32).reshape(shape) + keys[1],
    )
    for number in range(1, 6):
        for turn in _THREEFRY_TURNS[number % 2]:
            high = high + low
            low = (low << turn | low >> 32 - turn) ^ high
        high, low = high + keys[number % 3], low + keys[(number + 1) % 3] + number
    return ((high ^ low) >> 9).astype(np.float32) / 2**23
