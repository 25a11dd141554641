"""All that the sampler knows of one channel."""

from typing import NamedTuple

from jaxtyping import Array, Float

from npil_jax.imputer.draws.archive import Archive
from npil_jax.imputer.draws.arrays import Rows
from npil_jax.imputer.draws.habits import Habits
from npil_jax.imputer.draws.levels import Levels
from npil_jax.imputer.draws.pieces import Pieces


class Channel(NamedTuple):
    """One channel.

    Attributes:
        by_value, rank: the archive's rows in the order of their values, and each row's place in that order.
        lowest, highest: no drawn value lies beyond these.
    """

    archive: Archive
    habits: Habits
    levels: Levels
    pieces: Pieces
    by_value: Rows
    rank: Rows
    lowest: Float[Array, ""]
    highest: Float[Array, ""]
