"""How `Tiled` lays out the training entries."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, UInt

from npil_jax.core.entries import Entries, Shape
from npil_jax.core.pytree import pytree, static

# A tile is thin if no column fills more than this share of its rows. Gathering the rows that a column meets
# is then cheaper than multiplying by all of them, provided that a swarm's particles share the gathering.
THIN_SHARE = 0.2


class Tile(NamedTuple):
    """The training entries of some slots, which are the tile's rows. A column is one channel on one day.

    Attributes:
        cells: each entry's index in the flattened (column, row) tile. Padding lies past its end.
        row_counts: how many entries each row has.
        column_counts: how many entries each column has.
        shared_counts: how many entries each channel has, and then each day.
        total: how many entries the tile has.
        thin: if every tile is thin, each column's cells, padded with one that holds no entry.
    """

    cells: UInt[Array, " entry"]
    row_counts: Float[Array, " row"]
    column_counts: Float[Array, "channel day"]
    shared_counts: Float[Array, " shared"]
    total: Float[Array, ""]
    thin: UInt[Array, "column position"] | None


@pytree
class Tiles:
    """Training entries by tile.

    Attributes:
        tiles: stacked in the order of their turns.
        values: the readings, in the order of `cells`.
        places: where each entry is in the flattened `values`.
        shape: of the tensor.
    """

    tiles: Tile
    values: Float[Array, "tile entry"]
    places: UInt[Array, " all_entries"]
    shape: Shape = static()

    def for_one_model(self) -> "Tiles":
        """Return the same tiles, without what pays only in a swarm."""
        return replace(self, tiles=self.tiles._replace(thin=None))


def into_tiles(entries: Entries, rows: int) -> Tiles:
    """Sort entries into tiles. Slot i is row i // tiles of tile i % tiles, so a tile spans the whole day.

    Args:
        entries: the training entries.
        rows: how many slots a tile has.

    Returns:
        The tiles, padded to one size.
    """
    slots, channels, days = entries.shape
    tiles, columns = -(-slots // rows), channels * days
    row, tile = np.divmod(np.asarray(entries.i, np.int64), tiles)
    column = np.asarray(entries.j, np.int64) * days + np.asarray(entries.k)
    cell = column * rows + row

    def count(index: np.ndarray, size: int) -> np.ndarray:
        return np.bincount(tile * size + index, minlength=tiles * size).reshape(tiles, size)

    column_counts = count(column, columns)
    used = _unpadded(column_counts.sum(1))
    places = np.empty(len(cell), np.uint32)
    places[np.argsort(tile * (columns * rows) + cell)] = np.flatnonzero(used)
    past_the_end = columns * rows + np.arange(used[0].size, dtype=np.uint32)
    cells, values = np.tile(past_the_end, tiles), np.zeros(used.size, np.float32)
    cells[places], values[places] = cell, entries.values
    cells = cells.reshape(used.shape)
    is_thin = column_counts.max() <= THIN_SHARE * rows
    counts = column_counts.reshape(tiles, channels, days).astype(np.float32)
    stacked = Tile(
        cells=jax.device_put(cells),
        thin=_by_column(cells, used, column_counts) if is_thin else None,
        row_counts=jax.device_put(count(row, rows).astype(np.float32)),
        column_counts=jax.device_put(counts),
        shared_counts=jax.device_put(np.hstack([counts.sum(2), counts.sum(1)])),
        total=jax.device_put(counts.sum((1, 2))),
    )
    return Tiles(
        tiles=stacked,
        values=jax.device_put(values.reshape(tiles, -1)),
        places=jax.device_put(places),
        shape=entries.shape,
    )


def _by_column(
    cells: np.ndarray, used: np.ndarray, column_counts: np.ndarray
) -> UInt[Array, "tile column position"]:
    filled = _unpadded(column_counts)
    # A tile's cells are sorted, so its first empty cell is where they first differ from 0, 1, 2...
    empty = ((cells == np.arange(cells.shape[1])) & used).sum(1)
    listed = np.repeat(empty.astype(np.uint32), filled[0].size).reshape(filled.shape)
    listed[filled] = cells[used]
    return jax.device_put(listed)


def _unpadded(counts: np.ndarray) -> np.ndarray:
    """Pad groups of these sizes to one length, and return where they are not padding."""
    # Whole SIMD vectors, and up to 1/16 more, so that other splits of the same data seldom recompile.
    step = 1 << max(3, int(counts.max()).bit_length() - 5)
    return np.arange(-(-counts.max() // step) * step) < counts[..., None]
