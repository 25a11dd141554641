from typing import NamedTuple

import numpy as np
import pytest

from npil_jax.core import Entries, observe


class Problem(NamedTuple):
    tensor: np.ndarray
    masks: list
    train: Entries
    validation: Entries
    test: Entries


def plant(shape, rank=2, share=0.7, seed=0):
    """A non-negative tensor of exactly this rank and smooth along its slots, split at random."""
    rng = np.random.default_rng(seed)
    phase = 2 * np.pi * np.arange(shape[0])[:, None] / shape[0] * np.arange(1, rank + 1)
    a = 0.5 + 0.5 * np.sin(phase + rng.uniform(0, 6, rank))
    b, c = (rng.uniform(0.1, 1, (size, rank)) for size in shape[1:])
    tensor = np.einsum("ir,jr,kr->ijk", a, b, c)
    place = rng.permutation(tensor.size).reshape(shape) / tensor.size
    masks = [place < share, (share <= place) & (place < (1 + share) / 2), place >= (1 + share) / 2]
    return Problem(tensor, masks, *(observe(tensor, mask) for mask in masks))


@pytest.fixture(scope="session", name="plant")
def plant_fixture():
    return plant


@pytest.fixture(scope="session")
def tiny():
    return plant((7, 3, 5))


@pytest.fixture(scope="session")
def planted():
    return plant((130, 4, 12))
