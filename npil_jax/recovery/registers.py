"""Turn a running total into the load behind it, and a recovered load back into a running total."""

import numpy as np
from jaxtyping import Float

from npil_jax.recovery.task import runs

Series = Float[np.ndarray, " time"]


def to_load(register: Series) -> Series:
    """Return the energy used in the step that ends at each time, NaN where the register does not tell.

    A fall is a reset or a rollover, not consumption. If few readings are adjacent, the mean load between
    two that are fairly close stands in for one reading halfway between them.
    """
    times = np.flatnonzero(~np.isnan(register))
    load = np.full(len(register), np.nan)
    if len(times) > 1:
        steps, used = np.diff(times), np.diff(register[times])
        longest = 1 if np.mean(steps == 1) >= 0.5 else np.quantile(steps, 0.9)
        usable = (steps <= longest) & (used >= 0)
        load[(times[1:] - steps // 2)[usable]] = (used / steps)[usable]
    return load


def accumulate(register: Series, loads: Float[np.ndarray, "3 time"]) -> Float[np.ndarray, "3 time"]:
    """Fill a register's gaps from the load, its lower bound and its upper bound at every step.

    Between two readings the load only shapes the rise, whose total is known. Beyond the first and the last
    reading, and across a reset, the load is counted as it stands.
    """
    bands = np.tile(register, (3, 1))
    starts, stops = runs(np.isnan(register))
    times = np.flatnonzero(np.isnan(register))
    if len(times) in (0, len(register)):
        return bands
    start, stop = np.repeat(starts, stops - starts), np.repeat(stops, stops - starts)
    ends = np.pad(register, 1, constant_values=np.nan)
    left, right = ends[start], ends[stop + 1]
    totals = np.pad(np.cumsum(np.maximum(np.nan_to_num(loads), 0), axis=1), ((0, 0), (1, 0)))
    since = totals[:, times + 1] - totals[:, start]
    until = totals[:, np.minimum(stop + 1, len(register))] - totals[:, times + 1]

    # The register is lowest if little was used so far and much is still to come.
    swap = [0, 2, 1]
    # A trace of even load shares out a rise where the recovered load is nil.
    trace = 1e-3 * np.abs(np.nan_to_num(right - left)) / (stop + 1 - start) + 1e-300
    so_far, to_come = since + trace * (times + 1 - start), until[swap] + trace * (stop - times)
    rising = np.clip(left + (right - left) / (1 + to_come / so_far), left, right)

    forwards, backwards = left + since, right - until[swap]
    # After a reset the register counts up from zero, which dates the reset. A small fall is a correction.
    restarted = (backwards >= 0) & (right < 0.5 * left)
    fallen = np.where(restarted[0], np.maximum(backwards, 0), np.where(right < 0.5 * left, forwards, left))
    unsure = restarted.any(axis=0) & ~restarted.all(axis=0)
    fallen[1:, unsure] = np.stack([np.zeros(len(times)), forwards[2]])[:, unsure]
    if np.nanmin(register) >= 0:
        backwards = np.maximum(backwards, 0)
    filled = np.select([np.isnan(left), np.isnan(right), right < left], [backwards, forwards, fallen], rising)
    bands[:, times] = filled[0], filled.min(axis=0), filled.max(axis=0)
    return bands
