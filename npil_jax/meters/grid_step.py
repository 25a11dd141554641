"""Choose the step of a table's grid. All times are in nanoseconds, in rising order."""

from statistics import median_low

import numpy as np

from npil_jax.errors import InputError
from npil_jax.meters.binning import Unbinned
from npil_jax.meters.cadence import DAY, describe_step, infer_step
from npil_jax.meters.paces import SLOWER, Ticks, pace_doubts, slow_pace

# If a slower pace holds for this share of the time, a finer grid would be mostly invented.
_PREVAILING = 0.8
# Sensors report in turn if even the fullest has readings in less than this share of the rows.
_IN_TURN = 0.7
# A sensor with fewer readings has no say in the cadence.
ROWS_FOR_A_PACE = 10
# Just under the shortest month.
_MONTHLY = 27 * DAY


def choose_step(ticks: Ticks, channels: list[Unbinned]) -> tuple[int, list[str]]:
    """Return the grid's step, and a sentence for each change of pace that leaves it in doubt.

    Args:
        ticks: The rows' times, each once.
        channels: The readings at those times.
    """
    if len(ticks) < 2:
        raise InputError("The table has only one time, so it has no cadence.")
    paces, present = (
        [channel.pace for channel in channels],
        [~np.isnan(channel.values) for channel in channels],
    )
    interval = max(pace.longest for pace in paces)
    even = even_step(ticks)
    of_rows = even or min([_step_of_rows(ticks, present), *(pace.finest for pace in paces if pace.thinned)])
    step = interval if interval > SLOWER * of_rows else of_rows
    if step >= _MONTHLY and (np.diff(ticks) % step).any():
        raise InputError("The readings are a month or more apart, and months make no regular grid.")

    levels = (mask for mask, channel in zip(present, channels, strict=True) if channel.kind == "level")
    slowest, its_share = max(
        (slow_pace(ticks[mask], step) for mask in levels if not (even and mask.all())), default=(0, 0.0)
    )
    doubts = []
    if slowest:
        # The table as a whole must be slow, and not just one of its channels.
        slow, share = slow_pace(ticks, step)
        if share >= _PREVAILING:
            doubt = (
                f"Readings come every {describe_step(slow)} for {share:.0%} of the time and faster for the "
                "rest, so all are read at that step."
            )
            return slow, [*pace_doubts(paces, slow), doubt]
        doubts.append(
            f"A channel has readings only every {describe_step(slowest)} for {its_share:.0%} of its time, "
            "and "
            f"the steps of {describe_step(step)} between count as gaps."
        )
    if step > of_rows and not any(pace.longest == step > SLOWER * pace.finest for pace in paces):
        doubts.append(
            f"Rows come every {describe_step(of_rows)}, but some energy only every {describe_step(step)}, so "
            "all is read at the longer step."
        )
    return step, [*pace_doubts(paces, step), *doubts]


def even_step(ticks: Ticks) -> int:
    """Return the step of times that are a regular grid already, or 0."""
    step = int(ticks[1] - ticks[0]) if len(ticks) > 1 else 0
    is_even = step > 0 and int(ticks[-1]) - int(ticks[0]) == (len(ticks) - 1) * step
    return step if is_even and (np.diff(ticks) == step).all() else 0


def _step_of_rows(ticks: Ticks, present: list[np.ndarray]) -> int:
    """Sensors that report in turn each keep a pace, which the steps between all rows do not show."""
    counts = [np.count_nonzero(mask) for mask in present]
    if max(counts) < _IN_TURN * np.count_nonzero(np.logical_or.reduce(present)):
        timed = [mask for mask, count in zip(present, counts, strict=True) if count >= ROWS_FOR_A_PACE]
        if timed:
            return median_low(infer_step(np.diff(ticks[mask])) for mask in timed)
    return infer_step(np.diff(ticks))
