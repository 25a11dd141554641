"""How `Tiled` lays out the training entries."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, UInt

from npil_jax.core.entries import Entries, Shape
from npil_jax.core.pytree import pytree, static

# A tile is thin if no column fills more than this share of its rows. Gathering the rows that a column meets
# is then cheaper than multiplying by all of them.
THIN_SHARE = 0.12


class Tile(NamedTuple):
    """The training entries of some slots, which are the tile's rows. A column is one channel on one day.

    Attributes:
        slots: the slot of each row. Padding lies past the last slot.
        cells: each entry's index in the flattened (column, row) tile. Padding lies past its end.
        row_counts: how many entries each row has.
        column_counts: how many entries each column has.
    """

    slots: UInt[Array, " row"]
    cells: UInt[Array, "*entry"]
    row_counts: Float[Array, " row"]
    column_counts: Float[Array, "channel day"]


@pytree
class Tiles:
    """Training entries by tile.

    Attributes:
        tiles: stacked in the order of their turns.
        values: the readings, as (tile, entry), or for thin tiles as (tile, column, entry).
        places: where each entry is in the flattened `values`.
        shape: of the tensor.
    """

    tiles: Tile
    values: Float[Array, "tile ..."]
    places: UInt[Array, " all_entries"]
    shape: Shape = static()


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
    counts = column_counts if column_counts.max() <= THIN_SHARE * rows else column_counts.sum(1)
    used = np.arange(_round_up(counts.max())) < counts[..., None]
    places = np.empty(len(cell), np.uint32)
    places[np.argsort(tile * (columns * rows) + cell)] = np.flatnonzero(used)
    past_the_end = columns * rows + np.arange(used[0].size, dtype=np.uint32)
    cells, values = np.tile(past_the_end, tiles), np.zeros(used.size, np.float32)
    cells[places], values[places] = cell, entries.values
    stacked = Tile(
        *jax.device_put(
            (
                np.arange(rows * tiles, dtype=np.uint32).reshape(rows, tiles).T,
                cells.reshape(used.shape),
                count(row, rows).astype(np.float32),
                column_counts.reshape(tiles, channels, days).astype(np.float32),
            )
        )
    )
    return Tiles(
        tiles=stacked,
        values=jax.device_put(values.reshape(used.shape)),
        places=jax.device_put(places),
        shape=entries.shape,
    )


def _round_up(count: int) -> int:
    """Round up to whole SIMD vectors and by up to 1/16, so that other splits of the data seldom recompile."""
    step = 1 << max(3, int(count).bit_length() - 5)
    return -(-count // step) * step
