"""Choose the step of a table's grid. All times are in nanoseconds, in rising order."""

from statistics import median_low

import numpy as np

from npil_jax.errors import InputError
from npil_jax.meters.binning import Unbinned
from npil_jax.meters.cadence import DAY, describe_step, infer_step
from npil_jax.meters.paces import SLOWER, Ticks, pace_warnings, slow_level_warning, slow_pace
from npil_jax.wording import bare_flags

# If a slower pace holds for this share of the time, a finer grid would be mostly invented.
_PREVAILING = 0.8
# Sensors report in turn if even the fullest has readings in less than this share of the rows.
_IN_TURN = 0.7
# A sensor with fewer readings has no say in the cadence.
ROWS_FOR_A_PACE = 10
# Just under the shortest month.
_MONTHLY = 27 * DAY


def choose_step(ticks: Ticks, channels: list[Unbinned], wanted: int | None) -> tuple[int, list[str]]:
    """Return the grid's step, and a warning for each change of pace that bears on it.

    Args:
        ticks: The rows' times, each once.
        channels: The readings at those times.
        wanted: The step that the user asked for, if any.
    """
    paces = [channel.pace for channel in channels]
    interval = max(pace.longest for pace in paces)
    if wanted is not None:
        if interval > SLOWER * wanted:
            raise InputError(
                f"Energy that was summed over {describe_step(interval)} cannot be split into steps of "
                f"{describe_step(wanted)}: choose a longer cadence, or call the channel a level "
                f"({bare_flags('kinds')})."
            )
        return wanted, pace_warnings(paces, wanted)
    if len(ticks) < 2:
        raise InputError("The table has only one time, so it has no cadence.")

    present = [~np.isnan(channel.values) for channel in channels]
    of_rows = min([_step_of_rows(ticks, present), *(pace.finest for pace in paces if pace.thinned)])
    step = interval if interval > SLOWER * of_rows else of_rows
    if step >= _MONTHLY and (np.diff(ticks) % step).any():
        raise InputError("The readings are a month or more apart, and months make no regular grid.")

    levels = (mask for mask, channel in zip(present, channels, strict=True) if channel.kind == "level")
    slowest, its_share = max((slow_pace(ticks[mask], step) for mask in levels), default=(0, 0.0))
    if slowest:
        # The table as a whole must be slow, and not just one of its channels.
        slow, share = slow_pace(ticks, step)
        if share >= _PREVAILING:
            return slow, [*pace_warnings(paces, slow), slow_level_warning(slow, share, slow)]

    warnings = pace_warnings(paces, step)
    if slowest:
        warnings.append(slow_level_warning(slowest, its_share, step))
    is_explained = any(pace.longest == step > SLOWER * pace.finest for pace in paces)
    if step > of_rows and not is_explained:
        warnings.append(
            f"Rows come every {describe_step(of_rows)}, but some energy only every {describe_step(step)}, so "
            "all is read at the longer step. To keep the shorter, leave that channel out "
            f"({bare_flags('channels')})."
        )
    return step, warnings


def _step_of_rows(ticks: Ticks, present: list[np.ndarray]) -> int:
    """Sensors that report in turn each keep a pace, which the steps between all rows do not show."""
    counts = [np.count_nonzero(mask) for mask in present]
    if max(counts) < _IN_TURN * np.count_nonzero(np.logical_or.reduce(present)):
        timed = [mask for mask, count in zip(present, counts, strict=True) if count >= ROWS_FOR_A_PACE]
        if timed:
            return median_low(infer_step(np.diff(ticks[mask])) for mask in timed)
    return infer_step(np.diff(ticks))
