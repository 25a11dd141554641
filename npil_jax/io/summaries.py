"""Find the channels that only sum up finer ones, and would force their slow pace on the whole table."""

from collections.abc import Mapping, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from npil_jax.io.options import Log, Options, flag
from npil_jax.io.readings import Readings
from npil_jax.io.totals import Times, nanoseconds, sums_between
from npil_jax.meters.cadence import DAY, HOUR, MINUTE, describe_step, parse_cadence
from npil_jax.meters.kinds import Kind

# Enough rows to tell a pace by, and enough finer channels to try in a fleet.
_SAMPLE_ROWS, _MOST_PARTNERS = 5000, 20
# The share of a summary's readings that must be steady, lie within the finer channel's period, and match.
_MOST = 0.8


class _Channel(NamedTuple):
    times: Times
    values: np.ndarray


def find_summaries(
    sensors: Sequence[Readings], kinds: Mapping[str, Kind], options: Options, log: Log
) -> set[str]:
    """Return the channels that are a finer one's sums or means, and daily ones beside hourly or finer."""
    holders = {
        name: readings for readings in sensors for name in readings.values if kinds[name] != "register"
    }
    steps = {name: _steady_step(readings, name) for name, readings in holders.items() if len(holders) > 1}
    wanted = 0 if options.cadence is None else parse_cadence(options.cadence)
    finer = {
        step: list(islice((other for other in steps if 0 < 1.8 * steps[other] <= step), _MOST_PARTNERS))
        for step in set(steps.values())
        if step >= 5 * MINUTE
    }
    summaries = set()
    for name, step in steps.items():
        for other in finer.get(step, ()):
            slow, fast = _channel(holders[name], name), _channel(holders[other], other)
            if np.mean((slow.times > fast.times[0] - step) & (slow.times < fast.times[-1] + step)) < _MOST:
                continue
            if _sums_up(slow, fast, step):
                log.left_out[name] = f"it sums up {other[:70]!r}"
            elif steps[other] <= HOUR and step > max(wanted, 0.9 * DAY) and _at_midnight(holders[name], name):
                log.left_out[name] = f"one reading every {describe_step(step)}; {flag('channels')} reads it"
            else:
                continue
            summaries.add(name)
            break
    return summaries


def _steady_step(readings: Readings, name: str) -> int:
    """Return the step that a channel mostly keeps, or 0."""
    present = ~np.isnan(readings.values[name][:_SAMPLE_ROWS])
    steps = np.diff(np.sort(nanoseconds(readings.start[:_SAMPLE_ROWS])[present]))
    steps = steps[steps > 0]
    step = int(np.median(steps)) if len(steps) else 0
    return step if step and np.mean(np.abs(steps - step) <= 0.11 * step) >= _MOST else 0


def _channel(readings: Readings, name: str) -> _Channel:
    present = ~np.isnan(readings.values[name])
    times = nanoseconds(readings.start.tz_localize(None))[present]
    order = np.argsort(times, kind="stable")
    return _Channel(times[order], readings.values[name][present][order])


def _sums_up(slow: _Channel, fast: _Channel, step: int) -> bool:
    """Whether the slow readings are sums or means of the fast ones, however either is stamped."""
    tolerance = 0.02 * np.abs(slow.values) + 0.005 * np.abs(slow.values).mean()
    for shift in (0, 1, -step, 1 - step):
        sums, counts = sums_between(fast.times, fast.values, slow.times + shift, slow.times + shift + step)
        telling = (counts > 1) & ((slow.values != 0) | (sums != 0))
        # Two voltages are also within 2% of each other, but do not vary alike.
        for expected, limit in ((sums, np.inf), (sums / np.maximum(counts, 1), 0.1 * slow.values.std())):
            matches = np.abs(expected - slow.values) < np.minimum(tolerance, limit)
            if telling.sum() >= 2 and matches[telling].mean() >= _MOST:
                return True
    return False


def _at_midnight(readings: Readings, name: str) -> bool:
    """Whether a channel's readings open or close a day, unlike those of a device on a timer."""
    return bool(np.mean((_channel(readings, name).times + HOUR) % DAY <= HOUR * 1.5) >= _MOST)
