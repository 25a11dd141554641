"""The default method: `npil_jax.imputer`, fitted to the window in hand."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from npil_jax.imputer.calendar import Calendar
from npil_jax.imputer.fitting import ALL_STAGES, fit_from_seed
from npil_jax.imputer.model import Stages
from npil_jax.imputer.prediction import predict
from npil_jax.meters.holidays import Days, on_holidays
from npil_jax.recovery.filling.task import Bands, ByChannel, Estimator, Mask, Task

# For the progress bar: the shares of the time that the fit takes, and each of the two estimates.
FIT_SHARE, ESTIMATE_SHARE = 0.6, 0.2


@dataclass(frozen=True)
class Learned:
    """The method behind `method="auto"`. A benchmark may drop some of its `stages`.

    The `covariates` have the record's rows. They are never hidden, and never estimated.
    """

    stages: Stages = ALL_STAGES
    holidays: Days | None = None
    covariates: pd.DataFrame | None = None

    def __call__(self, task: Task) -> Estimator:
        own, helpers = len(task.values), self._helpers(task)
        # The model computes in float32, which readings far from 0 or 1 in size would not survive.
        readings = np.concatenate([task.values, helpers]) if len(helpers) else task.values
        centre = np.nanmean(readings, axis=1, keepdims=True)
        size = np.nanmax(abs(readings - centre), axis=1, keepdims=True)
        del readings
        places = task.calendar
        # Rows that are days or weeks apart each count as a day.
        day = places.day if places.slots > 1 else np.arange(len(places.day), dtype=np.int32)
        holiday = on_holidays(task.index, self.holidays)
        calendar = Calendar(
            slot=places.slot, day=day + task.index[0].weekday(), slots=places.slots, holiday=holiday
        )

        def table(values: ByChannel) -> tuple[np.ndarray, np.ndarray, Calendar]:
            values = np.concatenate([values, helpers]) if len(helpers) else values
            return ((values - centre) / size).astype(np.float32).T, ~np.isnan(values).T, calendar

        seed = int(task.rng.integers(2**31))
        model = fit_from_seed(seed, *table(task.values), coverage=task.coverage, stages=self.stages)
        task.advance(FIT_SHARE)

        def estimate(values: ByChannel | None, wanted: Mask) -> Bands:
            values = task.values if values is None else values
            prediction = predict(model, *table(values), where=np.pad(wanted, ((0, len(helpers)), (0, 0))).T)
            bands = np.array([band.T[:own] for band in prediction], float)
            bands *= size[:own]
            bands += centre[:own]
            task.advance(ESTIMATE_SHARE)
            return bands

        return estimate

    def _helpers(self, task: Task) -> ByChannel:
        """Return the covariates that vary in the task's rows."""
        if self.covariates is None:
            return task.values[:0]
        window = self.covariates.loc[task.index[0] : task.index[-1]]
        return window.to_numpy().T[(window.min() < window.max()).to_numpy()]
