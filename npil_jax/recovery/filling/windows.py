"""Cut a record into overlapping windows, so that memory stays bounded, and fill one of them."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise, permutations
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from npil_jax.meters.cadence import ONE_DAY
from npil_jax.meters.history import History, Spans, unwind
from npil_jax.meters.relations import Tie
from npil_jax.meters.runs import RowValues, mask_of, runs
from npil_jax.meters.tensor import calendar
from npil_jax.recovery.filling.plain import linear
from npil_jax.recovery.filling.registers import accumulate, to_load
from npil_jax.recovery.filling.task import Bands, ByChannel, Mask, Method, Task, interpolate
from npil_jax.recovery.finishing import finish_bands
from npil_jax.recovery.preparing.channels import Policy, tie_together
from npil_jax.recovery.record import Channel, SeriesBands
from npil_jax.recovery.self_test import audit, holdout

# A window aims at this many rows.
WINDOW_ROWS = 2**17
# Every fit has a fixed cost, so up to this many channels get this many times the rows: a year at 1 min.
FEW_CHANNELS, FEW_CHANNELS_GAIN = 4, 4.1
# It is lengthened to show five of each weekday, and cut at two years, over which habits change.
MIN_DAYS, MAX_DAYS = 35, 730
# Readings that are days apart still need this many rows to learn from.
MIN_ROWS = 1000
# Memory limits a window to this many cells, though a wide table may pass that to keep a few days together.
MAX_CELLS, FEWEST_DAYS = 8_000_000, 3
OVERLAP = 0.125
# With fewer readings than this there is nothing to learn from.
MIN_READINGS = 24
# A fill may pass the lowest and the highest reading by this share of their difference.
RANGE_MARGIN = 0.25
# A channel rests on a floor if this share of its readings equal the lowest.
FLOOR_SHARE = 0.02
# A value is at the floor within this many standard deviations, and at the top within this share of the range.
NEAR_FLOOR, NEAR_TOP = 0.02, 0.02
# A load that returns to its highest level this often has no more to give.
PLATEAU_VISITS = 3


class FillSpec(NamedTuple):
    """What holds for every window of a record."""

    method: Method
    names: pd.Index
    cadence: pd.Timedelta
    histories: Sequence[History | None]
    ties: Sequence[Tie]
    coverage: float

    def select(self, channels: Sequence[int], window: slice) -> "FillSpec":
        """Keep only some channels and the ties among them, and count rows from the window's start."""
        place = {channel: row for row, channel in enumerate(channels)}
        ties = [
            tie._replace(energy=place[tie.energy], register=place[tie.register])
            for tie in self.ties
            if tie.energy in place and tie.register in place
        ]
        chosen = (self.histories[channel] for channel in channels)
        histories = [history.counted_from(window.start) if history else None for history in chosen]
        return self._replace(names=self.names[list(channels)], histories=histories, ties=ties)

    def load(self, channel: int, readings: RowValues) -> RowValues:
        """Return what the method sees of a channel, which for a register is its load."""
        history = self.histories[channel]
        return to_load(readings, history) if history else readings

    def accumulate(self, channel: int, register: RowValues, loads: SeriesBands) -> SeriesBands:
        """Fill a register. A straight line through it is an even load, not an interpolated one."""
        if self.method is linear and np.isfinite(loads[0]).any():
            loads = np.stack([np.full(len(register), np.nanmean(loads[0])), *loads[1:]])
        history, slots = self.histories[channel], -(-ONE_DAY // self.cadence)
        assert history
        return accumulate(register, loads, history, slots, self.coverage)


def plan(rows: int, channels: int, cadence: pd.Timedelta) -> list[slice]:
    """Cover the rows with the fewest windows of equal length."""
    day = pd.Timedelta(days=1) / cadence
    aim = WINDOW_ROWS * (FEW_CHANNELS_GAIN if channels <= FEW_CHANNELS else 1)
    useful = min(max(aim, MIN_DAYS * day), max(MAX_DAYS * day, MIN_ROWS))
    affordable = min(max(MAX_CELLS / channels, FEWEST_DAYS * day), MAX_CELLS)
    longest = min(useful, affordable)
    if rows <= longest:
        return [slice(0, rows)]
    overlap = int(OVERLAP * longest)
    count = int(np.ceil((rows - overlap) / (longest - overlap)))
    starts = np.linspace(0, rows - overlap, count + 1).astype(int)
    return [slice(int(start), int(stop) + overlap) for start, stop in pairwise(starts)]


def fades(windows: list[slice]) -> Iterator[RowValues]:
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
    spec: FillSpec,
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
    clock = holdout.Clock.of(places, spec.cadence)
    hidden, scored = holdout.hide(rng, np.isnan(readings), clock)
    seen = np.where(hidden, np.nan, readings)
    loads, seen_loads = _loads(spec, readings), _loads(spec, seen)
    varied = np.array([_can_learn(series) for series in seen_loads])
    varied &= np.isnan(readings[varied]).any()
    if learns := varied.any():
        estimator = spec.method(
            Task(seen_loads[varied], index, spec.names[varied], places, spec.coverage, rng, advance)
        )

    def complete(values: ByChannel, learnable: ByChannel | None, wanted: Mask) -> Bands:
        bands = np.empty((3, *values.shape))
        if learns:
            bands[:, varied] = estimator(learnable, wanted[varied])
        for channel, series in enumerate(values):
            if not varied[channel]:
                bands[:, channel] = _without_learning(series)
            _keep_plausible(bands[:, channel], series)
        return bands

    # A register, and the energy that is tied to one, are finished from all of their gaps.
    needs_all = np.array([history is not None for history in spec.histories])
    needs_all[[tie.energy for tie in spec.ties]] = True
    trial = complete(seen_loads, None, np.where(needs_all[:, None], np.isnan(seen_loads), scored))
    _finish_trial(spec, seen, trial)
    tests = [audit.Test(readings[at], seen[at], scored[at], trial[:, at]) for at in range(len(seen))]
    tests = list(map(_without_breaks, tests, spec.histories))
    pairs = [pair for tie in spec.ties for pair in permutations((tie.energy, tie.register))]
    partners = {own: tests[other] for own, other in pairs}
    tallies = [audit.tally(rng, test, clock, partners.get(at)) for at, test in enumerate(tests)]
    del tests, partners, trial, seen, seen_loads
    return complete(loads, loads[varied], np.isnan(loads)), np.array(tallies)


def _finish_trial(spec: FillSpec, seen: ByChannel, trial: Bands) -> None:
    """Treat the hidden readings, in place, as the real gaps will be: count registers up, and apply ties."""
    for channel in (at for at, history in enumerate(spec.histories) if history):
        trial[:, channel] = spec.accumulate(channel, seen[channel], trial[:, channel])
    is_alive = ~np.isnan(trial[0]).any(axis=1)
    if ties := [tie for tie in spec.ties if is_alive[tie.energy] and is_alive[tie.register]]:
        channels = list(map(Channel, seen, map(Policy().gaps, seen), spec.histories))
        tie_together(channels, ties)
        finish_bands(channels, list(trial.swapaxes(0, 1)))


def _without_breaks(test: audit.Test, history: History | None) -> audit.Test:
    """Unwind a register's test, and score no gap that hides a rollover, a reset or a jump.

    A fill that dates one of those a row late is off by the whole dial, which says nothing of other gaps.
    Restarts on a schedule stay, since real gaps hide them just as often.
    """
    if not history or len(history.restarts.right):
        return test
    offset = unwind(test.truth, history) - test.truth
    times = np.flatnonzero(~np.isnan(test.truth))
    earlier, later = times[:-1], times[1:]
    is_break = ~np.isclose(offset[earlier], offset[later], rtol=audit.FLOAT_NOISE, atol=0)
    gaps = runs(np.isnan(test.seen))
    hides_break = Spans(earlier[is_break], later[is_break]).between(gaps.starts - 1, gaps.stops)
    scored = test.scored & ~mask_of(*gaps.pick(hides_break), len(offset))
    return audit.Test(test.truth + offset, test.seen + offset, scored, test.bands + offset)


def _loads(spec: FillSpec, readings: ByChannel) -> ByChannel:
    if not any(spec.histories):
        return readings
    return np.stack([spec.load(channel, series) for channel, series in enumerate(readings)])


def _can_learn(series: RowValues) -> bool:
    known = series[~np.isnan(series)]
    return len(known) >= MIN_READINGS and bool(known.min() < known.max())


def _without_learning(series: RowValues) -> SeriesBands:
    """A straight line, inside the range of the readings."""
    if np.isnan(series).all():
        return np.full((3, len(series)), np.nan)
    line = interpolate(series, np.arange(len(series)))
    return np.stack([line, np.full_like(line, np.nanmin(series)), np.full_like(line, np.nanmax(series))])


def _keep_plausible(bands: SeriesBands, series: RowValues) -> None:
    """Keep the bands near the range of the readings, and equal to the readings where there are some."""
    known = ~np.isnan(series)
    if not known.any():
        return
    readings = series[known]
    low, high = readings.min(), readings.max()
    margin = RANGE_MARGIN * (high - low)
    if np.mean(readings == low) >= FLOOR_SHARE:
        # An appliance that is off reads exactly its floor, which a bound a hair above would always miss.
        floor = low
        bands[1, bands[1] < low + NEAR_FLOOR * readings.std()] = low
    else:
        floor = max(low - margin, 0) if low >= 0 else low - margin
    ceiling = min(high + margin, 0) if high <= 0 else high + margin
    np.clip(bands, floor, ceiling, out=bands)
    if len(runs(readings > high - NEAR_TOP * (high - low))[0]) >= PLATEAU_VISITS:
        np.minimum(bands[0], high, out=bands[0])
        np.minimum(bands[1], high, out=bands[1])
    np.copyto(bands, series, where=known)
