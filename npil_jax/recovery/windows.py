"""Cut a record into overlapping windows, so that memory stays bounded, and fill one of them."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from npil_jax.meters.runs import Series, runs
from npil_jax.meters.tensor import calendar
from npil_jax.recovery import audit, holdout
from npil_jax.recovery.registers import accumulate, to_load
from npil_jax.recovery.task import Bands, ByChannel, Mask, Method, SeriesBands, Task, interpolate

# A window aims at this many rows, within these limits on its days and its cells.
WINDOW_ROWS = 2**17
MIN_DAYS, MAX_DAYS = 35, 730
MAX_CELLS = 8_000_000
OVERLAP = 0.125
# With fewer readings than this there is nothing to learn from.
MIN_READINGS = 24
PLATEAU_VISITS = 3


class Job(NamedTuple):
    """What holds for every window of a record. `straight` says that the method draws straight lines."""

    method: Method
    cadence: pd.Timedelta
    is_register: Sequence[bool]
    coverage: float
    straight: bool

    def accumulate(self, register: Series, loads: SeriesBands, index: pd.DatetimeIndex) -> SeriesBands:
        """Fill a register. A straight line through it is an even load, not an interpolated one."""
        if self.straight and np.isfinite(loads[0]).any():
            loads = np.stack([np.full(len(register), np.nanmean(loads[0])), *loads[1:]])
        return accumulate(register, loads, index, self.coverage)


def plan(rows: int, channels: int, cadence: pd.Timedelta) -> list[slice]:
    """Cover the rows with the fewest windows of equal length."""
    day = pd.Timedelta(days=1) / cadence
    longest = min(
        max(WINDOW_ROWS, MIN_DAYS * day), max(MAX_DAYS * day, 1000), max(MAX_CELLS / channels, 3 * day)
    )
    longest = min(longest, MAX_CELLS)
    if rows <= longest:
        return [slice(0, rows)]
    overlap = int(OVERLAP * longest)
    count = int(np.ceil((rows - overlap) / (longest - overlap)))
    starts = np.linspace(0, rows - overlap, count + 1).astype(int)
    return [slice(int(start), int(stop) + overlap) for start, stop in pairwise(starts)]


def fades(windows: list[slice]) -> Iterator[Series]:
    """Yield each window's weights. They sum to 1, and pass smoothly from one window to the next."""
    overlap = windows[0].stop - windows[1].start if len(windows) > 1 else 0
    rise = np.sin(np.linspace(0, np.pi / 2, overlap + 2)[1:-1]) ** 2
    for window in windows:
        weights = np.ones(window.stop - window.start)
        if window != windows[0]:
            weights[:overlap] = rise
        if window != windows[-1]:
            weights[-overlap:] = 1 - rise
        yield weights


def fill_window(
    job: Job,
    readings: ByChannel,
    index: pd.DatetimeIndex,
    rng: np.random.Generator,
    advance: Callable[[float], object],
) -> tuple[Bands, Float[np.ndarray, "channel field length"]]:
    """Return bands for every cell (of the load, for a register), and the tallies of the hidden readings.

    The method is fitted once, without the hidden readings. It is scored on them, and only then given them
    as context for the real gaps. A channel without readings comes back as NaN.
    """
    places = calendar(index)
    clock = holdout.Clock.of(places, job.cadence)
    hidden, scored = holdout.hide(rng, np.isnan(readings), clock)
    seen = np.where(hidden, np.nan, readings)
    loads, seen_loads = _loads(job, readings), _loads(job, seen)
    varied = np.array([_can_learn(series) for series in seen_loads])
    missing = np.isnan(loads)
    learns = np.isnan(readings[varied]).any()
    varied &= learns
    known = seen_loads[varied]
    if learns:
        task = Task(known, places, index[0].weekday(), job.coverage, rng, advance)
        estimator = job.method(task)

    def complete(values: ByChannel, learnable: ByChannel, wanted: Mask) -> Bands:
        bands = np.empty((3, *values.shape))
        if learns:
            bands[:, varied] = estimator(learnable, wanted[varied])
        for channel, series in enumerate(values):
            if not varied[channel]:
                bands[:, channel] = _without_learning(series)
            _keep_plausible(bands[:, channel], series)
        return bands

    is_register = np.array(job.is_register)[:, None]
    trial = complete(seen_loads, known, np.where(is_register, np.isnan(seen_loads), scored))
    tallies = []
    for channel, series in enumerate(seen):
        bands = trial[:, channel]
        if job.is_register[channel]:
            bands = job.accumulate(series, bands, index)
        tallies.append(audit.tally(rng, readings[channel], series, scored[channel], bands, clock))
    del trial, bands, seen, seen_loads
    return complete(loads, loads[varied], missing), np.array(tallies)


def _loads(job: Job, readings: ByChannel) -> ByChannel:
    if not any(job.is_register):
        return readings
    pairs = zip(readings, job.is_register, strict=True)
    return np.stack([to_load(series) if register else series for series, register in pairs])


def _can_learn(series: Series) -> bool:
    known = series[~np.isnan(series)]
    return len(known) >= MIN_READINGS and bool(known.min() < known.max())


def _without_learning(series: Series) -> SeriesBands:
    """A straight line, inside the range of the readings."""
    if np.isnan(series).all():
        return np.full((3, len(series)), np.nan)
    line = interpolate(series, np.arange(len(series)))
    return np.stack([line, np.full_like(line, np.nanmin(series)), np.full_like(line, np.nanmax(series))])


def _keep_plausible(bands: SeriesBands, series: Series) -> None:
    """Keep the bands near the range of the readings, and equal to the readings where there are some."""
    known = ~np.isnan(series)
    if not known.any():
        return
    readings = series[known]
    low, high = readings.min(), readings.max()
    margin = 0.25 * (high - low)
    if np.mean(readings == low) >= 0.02:
        # An appliance that is off reads exactly its floor, which a bound a hair above would always miss.
        floor = low
        bands[1, bands[1] < low + 0.02 * readings.std()] = low
    else:
        floor = max(low - margin, 0) if low >= 0 else low - margin
    np.clip(bands, floor, min(high + margin, 0) if high <= 0 else high + margin, out=bands)
    if len(runs(readings > high - 0.02 * (high - low))[0]) >= PLATEAU_VISITS:
        # A load that keeps returning to its highest level has no more to give.
        np.minimum(bands[0], high, out=bands[0])
        np.minimum(bands[1], high, out=bands[1])
    bands[:, known] = readings
