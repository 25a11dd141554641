"""Find the channels that only sum up finer ones, and would force their slow pace on the whole table."""

from collections.abc import Mapping, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from npil_jax.io.options import Options
from npil_jax.io.readings import Nanoseconds, Readings, nanoseconds
from npil_jax.io.sniff.intervals import LONG
from npil_jax.io.sniff.totals import sums_between
from npil_jax.meters.cadence import DAY, HOUR, MINUTE, describe_step, parse_cadence
from npil_jax.meters.kinds import Kind
from npil_jax.meters.paces import ROWS_FOR_A_PACE
from npil_jax.meters.runs import RowValues

# Enough rows to tell a pace by, and enough finer channels to try in a fleet.
_SAMPLE_ROWS, _MOST_PARTNERS = 5000, 20
# The share of a summary's readings that must be steady, lie within the finer channel's period, and match.
_MOST = 0.8
# No export sums its readings up over less than this.
_SHORTEST_SUMMARY = 5 * MINUTE
# Days and months vary in length by a tenth, and still make a steady step.
_STEP_VARIES, _ABOUT_A_DAY = 0.11, 0.9 * DAY
# A summary may be off by these shares of itself and of its mean, as its parts are rounded.
_OWN_ERROR, _MEAN_ERROR = 0.02, 0.005
# Two voltages are also within 2% of each other, so a mean must match within this share of its spread too.
_SPREAD_ERROR = 0.1


class _Present(NamedTuple):
    """A channel's readings without its blanks, in the order of the local clock."""

    times: Nanoseconds
    values: RowValues


def find_summaries(
    sensors: Sequence[Readings], kinds: Mapping[str, Kind], options: Options
) -> dict[str, str]:
    """Return why to leave out each channel that is a finer one's sums or means, or daily beside hourly."""
    holders = {
        name: readings for readings in sensors for name in readings.values if kinds[name] != "register"
    }
    if len(holders) < 2:
        return {}
    steps = {name: _steady_step(readings, name) for name, readings in holders.items()}
    asked = 0 if options.cadence is None else parse_cadence(options.cadence)
    finer = {
        step: list(islice((other for other in steps if 0 < LONG * steps[other] <= step), _MOST_PARTNERS))
        for step in set(steps.values())
        if step >= _SHORTEST_SUMMARY
    }
    reasons = {}
    for name, step in steps.items():
        for other in finer.get(step, ()):
            slow, fast = _present(holders[name], name), _present(holders[other], other)
            within = (slow.times > fast.times[0] - step) & (slow.times < fast.times[-1] + step)
            # A longer record is kept and sets the cadence. A few rows would pass for readings among gaps.
            if within.mean() < _MOST and len(within) >= ROWS_FOR_A_PACE:
                continue
            if _sums_up(slow, fast, step):
                reasons[name] = f"it sums up {other[:70]!r}"
                break
            if steps[other] <= HOUR and step > max(asked, _ABOUT_A_DAY) and _at_midnight(slow.times):
                reasons[name] = f"it has one reading every {describe_step(step)}"
                break
    return reasons


def _steady_step(readings: Readings, name: str) -> int:
    """Return the step that a channel mostly keeps, or 0."""
    present = ~np.isnan(readings.values[name][:_SAMPLE_ROWS])
    steps = np.diff(nanoseconds(readings.start[:_SAMPLE_ROWS])[present])
    steps = steps[steps > 0]
    step = int(np.median(steps)) if len(steps) else 0
    return step if step and np.mean(np.abs(steps - step) <= _STEP_VARIES * step) >= _MOST else 0


def _present(readings: Readings, name: str) -> _Present:
    present = ~np.isnan(readings.values[name])
    times = nanoseconds(readings.start.tz_localize(None))[present]
    order = np.argsort(times, kind="stable")
    return _Present(times[order], readings.values[name][present][order])


def _sums_up(slow: _Present, fast: _Present, step: int) -> bool:
    """Whether the slow readings are sums or means of the fast ones, however either is stamped."""
    sum_error = _OWN_ERROR * np.abs(slow.values) + _MEAN_ERROR * np.abs(slow.values).mean()
    mean_error = np.minimum(sum_error, _SPREAD_ERROR * slow.values.std())
    # A slow stamp opens or closes its step. A nanosecond more suits fast stamps that close theirs.
    for starts in (slow.times, slow.times + 1, slow.times - step, slow.times - step + 1):
        sums, counts = sums_between(fast.times, fast.values, starts, starts + step)
        telling = (counts > 1) & ((slow.values != 0) | (sums != 0))
        for expected, tolerance in ((sums, sum_error), (sums / np.maximum(counts, 1), mean_error)):
            matches = np.abs(expected - slow.values) < tolerance
            if telling.sum() >= 2 and matches[telling].mean() >= _MOST:
                return True
    return False


def _at_midnight(times: Nanoseconds) -> bool:
    """Whether readings open or close a day (23:00 to 00:30), unlike those of a device on a timer."""
    clock = times % DAY
    return bool(np.mean((clock >= 23 * HOUR) | (clock <= 30 * MINUTE)) >= _MOST)
