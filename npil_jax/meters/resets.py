"""What a register's falls mean: a counter that restarts every day, or a logger that writes 0 for nothing."""

import numpy as np
import pandas as pd

from npil_jax.meters.cadence import DAY, HOUR


def restarts_daily(readings: pd.Series) -> bool:
    """Whether nearly all falls are deep and can have happened at one time of day. Takes sorted readings."""
    readings = readings[~false_zeros(readings)]
    values = readings.to_numpy()
    falls = np.flatnonzero(values[1:] < values[:-1])
    if not len(falls) or np.mean(values[falls + 1] <= 0.5 * values[falls]) < 0.8:
        return False
    times = readings.index.as_unit("ns").asi8
    if np.median(np.diff(times)) > 8 * HOUR or len(falls) < 0.5 * (len(np.unique(times // DAY)) - 1):
        return False
    # An hour's grace, since the counter may keep summer time while the stamps do not.
    before, length = times[falls] - HOUR, times[falls + 1] - times[falls] + HOUR
    shares = [np.mean((moment - before - 1) % DAY < length) for moment in range(0, DAY, HOUR // 4)]
    return bool(max(shares) >= 0.9 and len(falls) <= 1.1 * (times[-1] - times[0]) / DAY + 1)


def false_zeros(readings: pd.Series) -> np.ndarray:
    """Mark the zeros after which a total carries on from where it was. Takes sorted readings."""
    is_zero = (readings == 0).to_numpy()
    if not is_zero.any():
        return is_zero
    others = readings.mask(is_zero)
    before, after = others.ffill().to_numpy(), others.bfill().to_numpy()
    return is_zero & (before > 0) & (after >= before)


def as_increments(readings: pd.Series) -> pd.Series:
    """Return what a counter that restarts from 0 has gained at each of its readings."""
    totals = readings.dropna().groupby(level=0).mean()
    totals = totals[~false_zeros(totals)]
    earlier = totals.shift(fill_value=0)
    return (totals - earlier.where(totals > 0.5 * earlier, 0)).reindex(readings.index)
