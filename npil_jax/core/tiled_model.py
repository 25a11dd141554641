"""The model in the order of its tiles. `fit` keeps it so, since reordering is slow."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from npil_jax.core.damping import Rows
from npil_jax.core.devices import one_item_at_a_time
from npil_jax.core.entries import Entries, Shape
from npil_jax.core.model import Params, Score, check_entries, dot, score_of, take
from npil_jax.core.pytree import pytree, static
from npil_jax.core.tiles import Tiles

# A matrix product estimates about this many cells in the time that one entry's rows take to gather.
_CELLS_PER_GATHER = 40
# With more, all estimates would fill memory, and their places would not fit in 32 bits.
_MOST_CELLS = 2**30

# Each slot's (a, u, 1) meets each column's (b c, 1, f + d), so one product holds the biases too.
ByRow = Float[Array, "rank+2 row"]
Blocks = Float[Array, "rank+2 tile row"]
ByColumn = Float[Array, "column rank+2"]


@pytree
class TiledModel:
    """The numbers of `Params`, laid out for `sweep_tiles`.

    Attributes:
        blocks: the slots' rows, by tile.
        shared: the channels' rows, then the days'.
        shape: of the tensor.
    """

    blocks: Blocks
    shared: Rows
    shape: Shape = static()

    @classmethod
    def of(cls, params: Params, layout: Tiles) -> "TiledModel":
        """Lay a model out as the entries are.

        Args:
            params: the model.
            layout: the tiles.

        Returns:
            The same numbers, in tiles.
        """
        a, b, c, u, f, d = params
        tiles, rows = layout.tiles.row_counts.shape
        slots = jnp.pad(jnp.column_stack([a, u]), ((0, rows * tiles - len(a)), (0, 0)))
        blocks = jnp.pad(slots, ((0, 0), (0, 1)), constant_values=1).reshape(rows, tiles, -1).T
        shared = jnp.concatenate([jnp.concatenate([b, c]).T, jnp.concatenate([f, d])[None]])
        return cls(blocks=blocks, shared=shared, shape=(len(a), len(b), len(c)))

    def to_params(self) -> Params:
        """Take the model out of its tiles.

        Returns:
            The same numbers, by slot, channel and day.
        """
        slots, channels, _ = self.shape
        rows = self.blocks.T.reshape(-1, len(self.blocks))[:slots]
        b, c = jnp.split(self.shared[:-1].T, [channels])
        f, d = jnp.split(self.shared[-1], [channels])
        return Params(rows[:, :-2], b, c, rows[:, -2], f, d)

    def score(self, entries: Entries) -> Score:
        """Measure the model's error, as `core.score` does.

        Args:
            entries: the readings to compare with.

        Returns:
            The RMSE and the MAE.
        """
        check_entries(self.shape, entries)
        (_, channels, days), (width, tiles, rows) = self.shape, self.blocks.shape
        i, j, k = (index.astype(jnp.uint32) for index in (entries.i, entries.j, entries.k))
        column, columns = j * days + k, by_column(self.shared, channels)
        if math.prod(self.shape) <= min(_CELLS_PER_GATHER * len(entries.values), _MOST_CELLS):
            estimates = one_item_at_a_time(_from_all_cells, self.blocks, columns, i, column)
            return score_of(entries.values - estimates)
        slots, place = self.blocks.reshape(width, -1), i % tiles * rows + i // tiles

        # One factor at a time. Carrying it copies it into the cache in order, before it is read at random.
        def add_term(carry: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[tuple, None]:
            (estimates, factor), (weights, following) = carry, inputs
            return (estimates + take(factor, place) * take(weights, column), take(slots, following)), None

        start = take(columns[:, -1], column), slots[0]
        (estimates, _), _ = jax.lax.scan(add_term, start, (columns.T[:-1], jnp.arange(1, width)))
        return score_of(entries.values - estimates)


def _from_all_cells(blocks: Blocks, columns: ByColumn, slot: Array, column: Array) -> Float[Array, " entry"]:
    # Entries mostly come in the order of their slots, so putting the rows back in it spares the cache.
    estimates = dot(blocks.T.reshape(-1, len(blocks)), columns.T)
    return take(estimates.ravel(), slot * len(columns) + column)


def by_column(shared: Rows, channels: int) -> ByColumn:
    """Return what a slot's row is multiplied by, for its estimate in each column.

    Args:
        shared: the channels' rows, then the days'.
        channels: how many of them are the channels'.
    """
    b, c = gradients(shared, channels)
    offsets = shared[-1, :channels, None] + shared[-1, channels:]
    return jnp.concatenate([b[:, :, None] * c[:, None], offsets[None]]).reshape(len(shared) + 1, -1).T


def gradients(shared: Rows, channels: int) -> list[Rows]:
    """Return B and C with 1 for their biases. A row's gradient is the product of the other two such rows.

    Args:
        shared: the channels' rows, then the days'.
        channels: how many of them are the channels'.
    """
    is_bias = np.arange(len(shared))[:, None] == len(shared) - 1
    return jnp.split(jnp.where(is_bias, 1, shared), [channels], axis=1)
