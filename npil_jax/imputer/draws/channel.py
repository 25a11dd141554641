"""All that the sampler knows of one channel."""

from typing import NamedTuple

from jaxtyping import Float

from npil_jax.imputer.backend import Array
from npil_jax.imputer.draws.arrays import RowIndex
from npil_jax.imputer.draws.levels import Levels
from npil_jax.imputer.draws.pieces import Pieces
from npil_jax.imputer.draws.pool import DonorPool
from npil_jax.imputer.draws.statistics import Statistics
from npil_jax.imputer.draws.timetable import Timetable


class StudiedChannel(NamedTuple):
    """One channel.

    Attributes:
        by_value, rank: the pool's rows in the order of their values, and each row's place in that order.
        lowest, highest: no drawn value lies beyond these.
    """

    pool: DonorPool
    stats: Statistics
    timetable: Timetable
    levels: Levels
    pieces: Pieces
    by_value: RowIndex
    rank: RowIndex
    lowest: Float[Array, ""]
    highest: Float[Array, ""]
