"""Draws: whole tables whose gaps hold stretches of the same record, adapted to their new place.

`prepare` studies a table once, `draw` makes one table from that and a key, and `sample` does both.
"""

from npil_jax.imputer.draws.sampler import Sampler, draw, prepare, sample

__all__ = ["Sampler", "draw", "prepare", "sample"]
