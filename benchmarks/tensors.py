"""The tensors that the core's benchmarks run on."""

import math

import numpy as np

from npil_jax.core import Entries
from npil_jax.experiments import default_config, load_dataset


def planted(days: int = 28, slots: int = 86400, rank: int = 5, noise: float = 0.02) -> np.ndarray:
    """A synthetic tensor of the paper's shape: low rank plus noise."""
    rng = np.random.default_rng(0)
    a, b, c = (rng.random((size, rank), np.float32) for size in (slots, 3, days))
    tensor = (a @ (b[:, None] * c).reshape(-1, rank).T).reshape(slots, 3, days)
    tensor += noise * rng.standard_normal(tensor.shape, np.float32)
    return tensor


def named(name: str, days: int = 28) -> np.ndarray:
    """Return "planted", the shipped "sample", or the best-covered days of a file."""
    if name == "planted":
        return planted(days)
    config = default_config()
    data = config.data
    if name != "sample":
        data.dataset, data.path = "table", name
    data.days = days
    return load_dataset(config).tensor


def sparse(count: int = 1_000_000, rank: int = 5, noise: float = 0.02) -> tuple[Entries, Entries]:
    """Synthetic training entries of a 5000 x 5000 x 100 tensor, and a tenth as many for validation."""
    rng, shape = np.random.default_rng(0), (5000, 5000, 100)
    cells = np.column_stack(np.unravel_index(rng.choice(math.prod(shape), count + count // 10, False), shape))
    a, b, c = (rng.random((size, rank))[index] for size, index in zip(shape, cells.T, strict=True))
    values = (a * b * c).sum(1) + noise * rng.standard_normal(len(cells))
    values /= values[:count].max()
    return (
        Entries.from_coordinates(cells[:count], values[:count], shape),
        Entries.from_coordinates(cells[count:], values[count:], shape),
    )
