"""Error codes and impossible spikes."""

import numpy as np

from npil_jax.meters.channels import MIN_READINGS, Column, sample
from npil_jax.meters.runs import RowMask, RowValues

# No appliance or car charger in a home draws more.
APPLIANCE_KW = 25.0
# A load whose readings stay under this is in kW or kWh, and not in W or Wh.
MOST_IN_KILO = 25.0
# Over a whole hour, no appliance draws this many times the most that its building otherwise does.
MOST_ABOVE_LOAD = 50
# A load varies by this share of its mean. Standby in W is as small as a home in kW, but hardly varies.
LEAST_VARIATION = 0.3
# A small code lies this many of the readings' own steps below them.
APART = 5

_LIMITS = [2.0**bits - less for bits in (15, 16, 24, 31, 32, 63, 64) for less in (0, 1, 2)]
_NINES = [10.0**digits - 1 for digits in range(4, 13)]
# The largest numbers that a field can hold, with the decimal point anywhere.
CODES = np.outer(_LIMITS + _NINES, 10.0 ** -np.arange(5)).ravel()
NEGATIVE_CODES = np.append(CODES, [999, 999.9])
# These are ordinary numbers too, so they count only in a channel that is otherwise never negative.
SMALL_NEGATIVE_CODES = np.array([1, 9, 99, 99.9])
# Beyond this lie only the overflows of floats, such as 9.9e37.
OVERFLOW = np.float32(1e18)


def error_codes(
    column: Column, *, margin: float = 1.5, unknown_margin: float = 100, most: int = 4
) -> RowMask:
    """Mark the numbers that stand for an error, such as 65535, 4294967.295 or -9999.

    Args:
        column: The channel.
        margin: How many times every real reading a well-known code must be.
        unknown_margin: The same for any other number, which must also be repeated exactly.
        most: How many different codes are looked for at each end of the range.
    """
    values = column.values
    codes = (values >= OVERFLOW) | (values <= -OVERFLOW)
    for sign, extreme, known in ((1, np.fmax, CODES), (-1, np.fmin, NEGATIVE_CODES)):
        # Extremes are set aside one by one, since a code may be hardly larger than the next code.
        aside, value = codes, extreme.reduce(values, where=~codes, initial=np.nan)
        for _ in range(most):
            rows, is_known = values == value, _is_among(value, known)
            is_small = sign < 0 and _is_among(value, SMALL_NEGATIVE_CODES)
            if not (sign * value > 0 and (is_known or is_small or np.count_nonzero(rows) > 1)):
                break
            aside = aside | rows
            others, runner_up = sample(values[~aside]), extreme.reduce(values, where=~aside, initial=np.nan)
            if len(others) < MIN_READINGS:
                break
            is_huge = abs(value) > unknown_margin * max(abs(runner_up), np.abs(others).max()) > 0
            # A register's highest readings are real, however large, unless they are a well-known code.
            if (
                (is_known and abs(value) > margin * sign * runner_up)
                or (is_small and runner_up >= 0 and _stands_apart(value, others))
                or (is_huge and column.kind != "register" and abs(value) > appliance_limit(column, others))
            ):
                codes = aside
            elif not is_known:
                break
            value = runner_up
    return codes


def _is_among(value: float, codes: np.ndarray) -> bool:
    """Whether the size of `value` is one of the codes, as nearly as a float32 can tell."""
    return bool((np.abs(codes - abs(float(value))) <= 1e-7 * codes).any())


def _stands_apart(value: float, others: RowValues) -> bool:
    """Whether `value` lies too far below the `others` to be their noise, like -1 among 0, 1 and 2."""
    lowest = np.unique(others)[:10]
    return len(lowest) > 2 and bool(lowest[0] - value > APART * np.median(np.diff(lowest)))


def appliance_limit(column: Column, usual: RowValues) -> float:
    """Return the highest reading that one appliance could cause, given the channel's `usual` readings."""
    if column.is_state:
        return 0.0
    if column.kilowatts:
        return APPLIANCE_KW / column.kilowatts
    size = np.abs(usual)
    is_load = len(np.unique(size)) >= MIN_READINGS and size.std() > LEAST_VARIATION * size.mean()
    hours = 24 / column.per_day if column.kind == "energy" else 1
    in_watts = 1000 * APPLIANCE_KW * hours
    # In the few Wh of a minute, a kettle would look like a spike in kWh.
    if not is_load or hours < 0.25:
        return in_watts
    if size.max() < MOST_IN_KILO:
        return APPLIANCE_KW * hours
    return min(in_watts, MOST_ABOVE_LOAD * size.max()) if column.per_day <= 24 else in_watts


def spikes(column: Column, *, margin: float = 8, longest: int = 3, most: float = 0.01) -> RowMask:
    """Mark brief readings that dwarf all others, and that no appliance could cause.

    Args:
        column: The channel, which is no register.
        margin: How many times every other reading a spike must be.
        longest: The most rows that a spike lasts. What lasts longer is a load, and so is all of its size.
        most: The largest share of the readings that may be spikes, if there are more than three.
    """
    values, found = column.values, np.zeros(len(column.values), bool)
    usual = np.sort(np.abs(sample(values)))
    if len(usual) < MIN_READINGS:
        return found
    usual = usual[: -max(3, int(most * len(usual)))]
    if max(np.nanmax(values), -np.nanmin(values)) <= margin * usual[-1]:
        return found
    rows = np.flatnonzero((values > usual[-1]) | (values < -usual[-1]))
    sizes = np.abs(values[rows])
    # The largest readings in rising order. Spikes are all that lie above a leap from one rung to the next.
    ladder = np.append(usual[-1], np.sort(sizes))
    leaps = (
        (ladder[1:] > margin * ladder[:-1])
        & (ladder[1:] > appliance_limit(column, usual))
        & (ladder[:-1] > 0)
    )
    for least in ladder[1:][leaps]:
        high = rows[sizes >= least]
        lasts = (high[longest:] - high[:-longest] == longest).any()
        if not lasts and not _is_machine(np.abs(values[high]), ladder[ladder < least][-1]):
            found[high] = True
            break
    return found


def _is_machine(sizes: RowValues, highest_other: float, *, uses: int = 4, reach: float = 100) -> bool:
    """Whether spikes come again and again at about one size, within the reach of the rest of the load."""
    return len(np.unique(sizes)) >= uses and bool(sizes.max() < min(2 * sizes.min(), reach * highest_other))
