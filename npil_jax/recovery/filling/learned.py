"""The default method: `npil_jax.imputer`, fitted to the window in hand."""

from dataclasses import dataclass

import jax
import numpy as np

from npil_jax import imputer
from npil_jax.recovery.filling.task import Bands, ByChannel, Estimator, Mask, Task

# For the progress bar: the shares of the time that the fit takes, and each of the two estimates.
FIT_SHARE, ESTIMATE_SHARE = 0.6, 0.2


@dataclass(frozen=True)
class Learned:
    """The method behind `method="auto"`. A benchmark may drop some of its `stages`."""

    stages: imputer.Stages = imputer.Stages()  # noqa: RUF009 (it is frozen)

    def __call__(self, task: Task) -> Estimator:
        # The model computes in float32, which readings far from 0 or 1 in size would not survive.
        centre = np.nanmean(task.values, axis=1, keepdims=True)
        size = np.nanmax(abs(task.values - centre), axis=1, keepdims=True)
        places = task.calendar
        # Rows that are days or weeks apart each count as a day.
        day = places.day if places.slots > 1 else np.arange(len(places.day), dtype=np.int32)
        calendar = imputer.Calendar(slot=places.slot, day=day + task.weekday, slots=places.slots)

        def table(values: ByChannel) -> tuple[np.ndarray, np.ndarray, imputer.Calendar]:
            return ((values - centre) / size).astype(np.float32).T, ~np.isnan(values).T, calendar

        # NumPy arrays keep the model from being compiled anew for each table's shape.
        key = jax.random.key(int(task.rng.integers(2**31)))
        model = imputer.fit(key, *table(task.values), coverage=task.coverage, stages=self.stages)
        task.advance(FIT_SHARE)

        def estimate(values: ByChannel | None, wanted: Mask) -> Bands:
            values = task.values if values is None else values
            prediction = imputer.predict(model, *table(values), where=wanted.T)
            bands = np.array([band.T for band in prediction], float)
            bands *= size
            bands += centre
            task.advance(ESTIMATE_SHARE)
            return bands

        return estimate
