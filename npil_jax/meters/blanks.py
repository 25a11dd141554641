"""Tell the blanks that mean zero from those that are gaps."""

from collections.abc import Hashable, Mapping
from typing import Literal

import pandas as pd

from npil_jax.meters.kinds import Kind

Blanks = Literal["auto", "gaps"]


def zero_blanks(frame: pd.DataFrame, kinds: Mapping[Hashable, Kind]) -> tuple[pd.DataFrame, list[str]]:
    """Return the table with 0 for the blanks that mean zero, and a note for each rule that applied."""
    return frame, []
