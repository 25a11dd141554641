"""The fast schedule: eq. 11 summed over a tile of slots at a time, as matrix products."""

import math

from npil_jax.core.batched import Batched, Batches
from npil_jax.core.controllers import Errors, Memory
from npil_jax.core.entries import Entries
from npil_jax.core.model import Params
from npil_jax.core.pytree import pytree, static
from npil_jax.core.schedule import Rule
from npil_jax.core.tile_sweep import sweep_tiles
from npil_jax.core.tiled_model import TiledModel
from npil_jax.core.tiles import Tiles, into_tiles
from npil_jax.errors import InputError

# With fewer tiles, the rows that all of them share move too seldom to keep up with `Exact`.
MIN_TILES = 90
# With fewer slots in a tile, the shared rows chase those few, and the matrix products are too small to pay.
MIN_ROWS = 32
# A tile pays for each of its cells. Beyond this many for each entry, a batch is cheaper.
MAX_CELLS_PER_ENTRY = 64
_ROW_MULTIPLE = 16  # The widest SIMD vectors.


@pytree
class Tiled:
    """Update a tile of slots at once, or hand over to `Batched` where tiles do not pay.

    Tiles need thousands of slots, at most `cells / 32` channel-days, and an entry in one cell of 64.

    Attributes:
        cells: about how many cells a tile may have. The default keeps a tile in a CPU's L2 cache.
    """

    cells: int = static(default=80_000)

    def __post_init__(self) -> None:
        if self.cells < 1:
            raise InputError(f"A tile needs at least 1 cell, not {self.cells}.")

    def arrange(self, entries: Entries) -> Tiles | Batches:
        """Lay the entries out, once and outside `jit`.

        Args:
            entries: the training entries.

        Returns:
            The layout for `sweep`: tiles, or batches if the tensor is too small, wide or sparse for them.
        """
        slots, channels, days = entries.shape
        rows = min(self.cells // (channels * days), slots // MIN_TILES)
        if rows < MIN_ROWS or math.prod(entries.shape) > MAX_CELLS_PER_ENTRY * len(entries.values):
            return Batched().arrange(entries)
        return into_tiles(entries, rows - rows % _ROW_MULTIPLE)

    def sweep(
        self, rule: Rule, params: Params, memory: Memory, layout: Tiles | Batches
    ) -> tuple[Params, Errors]:
        """Apply eq. 10-11 to every entry once.

        Args:
            rule: the controller and the two rates.
            params: the model.
            memory: the controller's, laid out as `layout.values`.
            layout: from `arrange`.

        Returns:
            The updated model, and each entry's error: in tiles, about halfway through its slot's step.
        """
        if isinstance(layout, Batches):
            return Batched().sweep(rule, params, memory, layout)
        model, errors = sweep_tiles(rule, TiledModel.of(params, layout), memory, layout.for_one_model())
        return model.to_params(), errors.at_turns(layout)
