"""A user's function from a gappy table to a filled one, as a method of `recover`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from npil_jax.errors import InputError
from npil_jax.meters.alignment import aligned_like
from npil_jax.recovery.filling.plain import with_intervals
from npil_jax.recovery.filling.task import ByChannel, Estimator, Task

Fill = Callable[[pd.DataFrame], Any]


@dataclass(frozen=True)
class OwnFunction:
    """Calls `fill` to size the intervals, for the self-test, and for the real gaps.

    Each call shows more readings than the last, so not even a function that remembers has seen its test.
    """

    fill: Fill

    @property
    def name(self) -> str:
        """What the result calls the method."""
        function = self.fill.func if isinstance(self.fill, partial) else self.fill
        return getattr(function, "__name__", type(function).__name__)

    def __call__(self, task: Task) -> Estimator:
        return with_intervals(task, partial(self._checked_fill, task), refit=True)

    def _checked_fill(self, task: Task, values: ByChannel) -> ByChannel:
        who, table = f"The method {self.name!r}", pd.DataFrame(values.T, task.index, task.names)
        filled = np.where(np.isnan(values), aligned_like(table, self.fill(table.copy()), who).T, values)
        if len(left := np.argwhere(~np.isfinite(filled))):
            channel, row = left[0]
            raise InputError(
                f"{who} must fill every gap with a finite number, also at the table's ends. It left "
                f"{len(left):,} cell(s), the first in {task.names[channel]!r} at {task.index[row]}."
            )
        return filled
