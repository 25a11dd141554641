"""Choose the channels that each channel borrows from directly."""

import numpy as np
from jaxtyping import Bool, Float, Int

from npil_jax.imputer.backend import Array, namespace

PARTNERS = 2
# Correlations are measured on at most this many rows.
MAX_ROWS = 2**15
# A correlation is discounted by this many standard errors, or sparse channels would pair by chance.
DOUBT = 2
# A correlation that rests on this many rows is halved.
FEW_ROWS = 30
# What a channel adds to the first partner is judged as if this share of it, at least, were its own.
LEAST_NOVELTY = 0.01
# A channel that only repeats the first partner still helps, by this much, when that one is missing.
BACKUP_GAIN = 0.05


def choose_partners(
    values: Float[Array, "channel time"], mask: Bool[Array, "channel time"], count: int
) -> tuple[Int[Array, "channel partner"], Float[Array, "channel partner"]]:
    """Return the most alike channel and the one that adds most to it, and their correlations.

    The values are standardised, and 0 outside the mask.
    """
    xp, channels, step = namespace(values), len(values), -(-values.shape[1] // MAX_ROWS)
    known, readings = mask[:, ::step].astype(np.float32), values[:, ::step].copy()
    squares, shared = readings**2 @ known.T, known @ known.T
    correlation = readings @ readings.T / xp.sqrt(squares * squares.T + 1e-9) * shared / (shared + FEW_ROWS)
    doubt, itself = DOUBT / xp.sqrt(shared + 1), xp.eye(channels, dtype=bool)
    first = xp.where(itself, -np.inf, abs(correlation) - doubt).argmax(axis=1)
    partial = correlation - xp.take_along_axis(correlation, first[:, None], 1) * correlation[first]
    gain = partial**2 / xp.maximum(1 - correlation[first] ** 2, LEAST_NOVELTY) + BACKUP_GAIN * correlation**2
    second = xp.where(itself | itself[first], -np.inf, xp.sqrt(gain) - doubt).argmax(axis=1)
    partners = xp.stack([first, second], axis=1)[:, : min(count, channels - 1)]
    return partners, xp.take_along_axis(correlation, partners, 1)
