"""Draws: whole tables whose gaps hold stretches of the same record, adapted to their new place.

This is hot-deck imputation by blocks. Gaps are cut into `pieces`. For each piece, `candidates` proposes
stretches from the channel's `pool`, and `donors` picks one. `scaling` brings it to the estimate, `pasting`
joins it to the readings, and `conditioning` makes it agree with the other channels.

`prepare` studies a table once, `draw` makes one table from that and a key, and `sample` does both.
"""

from npil_jax.imputer.draws.sampler import Sampler, draw, prepare, sample

__all__ = ["Sampler", "draw", "prepare", "sample"]
