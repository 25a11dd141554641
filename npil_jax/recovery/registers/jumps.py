"""Tell what a register counted from its rollovers, its resets, and its jumps to a new meter's reading."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from npil_jax.meters.channels import Column
from npil_jax.meters.resets import DEEP, LEAP, find_blips, find_restarts, without
from npil_jax.meters.runs import Positions, RowMask, RowValues, mask_of

# A register may roll over from this share of its dial on.
NEARLY_FULL = 0.9
# A jump is this many times what a register usually moves by.
JUMP = 10
# The quantile of a register's speeds that counts as fast, since the very highest may be jumps.
FAST_QUANTILE = 0.99
# Meters are seldom replaced. More sudden moves of a size than this are a habit of the load or of the logger.
MOST_JUMPS = 4
# One run of an appliance may use this many kWh, however little its meter counts otherwise.
LEAST_JUMP_KWH = 20
# A register runs both ways, as a net meter does, if this share of its moves are small falls.
BOTH_WAYS = 0.05

# A move leads from one reading to the next.
Moves = Float[np.ndarray, " move"]
MoveMask = Bool[np.ndarray, " move"]
MoveRows = Int[np.ndarray, " move"]
_NO_ROWS = np.zeros(0, int)


class Jumps(NamedTuple):
    """Where a register's meter was replaced.

    Attributes:
        left, right: The rows of each old meter's last reading, and of the new one's first.
        usual, most: The register's mean rise in one row, and the most that is credible.
        doubtful: The first row of each other sudden move. It may be consumption, and counts as that.
    """

    left: Positions = _NO_ROWS
    right: Positions = _NO_ROWS
    usual: float = 0.0
    most: float = np.inf
    doubtful: Positions = _NO_ROWS

    def between(self, earlier: MoveRows, later: MoveRows) -> MoveMask:
        """Mark the pairs of rows between which a meter may have been replaced."""
        return np.searchsorted(self.left, later) > np.searchsorted(self.right, earlier, "right")

    def rows(self, size: int) -> RowMask:
        """Mark the rows that may be a new meter's first."""
        return mask_of(self.left + 1, self.right + 1, size)

    def counted_from(self, row: int) -> "Jumps":
        """Return the jumps as a window that starts at `row` numbers them."""
        return self._replace(left=self.left - row, right=self.right - row, doubtful=self.doubtful - row)


NO_JUMPS = Jumps()


def find_jumps(column: Column, index: pd.DatetimeIndex) -> Jumps:
    """Find the moves that neither use, a rollover, a reset, a blip nor a catch-up explains.

    Args:
        column: The register, without its suspect readings.
        index: Its times.
    """
    register = without(column.values, find_blips(column.values[~np.isnan(column.values)])).astype(float)
    times = np.flatnonzero(~np.isnan(register))
    readings, steps = register[times], np.diff(times)
    rates = np.diff(readings) / steps
    if not (rates > 0).any():
        return NO_JUMPS
    fast = np.quantile(rates[rates > 0], FAST_QUANTILE, method="lower")
    moves, _ = _explain_falls(readings, steps, fast)
    moves[np.diff(np.cumsum(find_restarts(column.values, index))[times]) > 0] = np.nan
    is_sudden = _is_sudden(moves, steps, fast, column.per_day)
    if column.kilowatts:
        is_sudden &= (moves < 0) | (moves * column.kilowatts * 24 / column.per_day > LEAST_JUMP_KWH)
    is_ordinary = ~is_sudden & ~np.isnan(moves)
    if not is_sudden.any() or not is_ordinary.any():
        return NO_JUMPS

    most = LEAP * np.max(np.abs(moves / steps)[is_ordinary])
    # A register that stood still beside a rise may only have caught up.
    is_too_far = (moves < 0) | (moves > most * _time_between(is_ordinary & (moves != 0), times))
    is_jump = is_sudden & is_too_far & _is_rare(np.where(is_sudden, moves, 0))
    usual = moves[is_ordinary].sum() / steps[is_ordinary].sum()
    return Jumps(times[:-1][is_jump], times[1:][is_jump], usual, most, times[:-1][is_sudden & ~is_jump] + 1)


def _is_sudden(moves: Moves, steps: MoveRows, fast: float, per_day: float) -> MoveMask:
    """Mark the moves of more than a day's use that are far too fast, or too large, for their time."""
    sizes = np.abs(moves)
    runs_both_ways = np.mean((moves < 0) & (sizes <= fast * steps)) > BOTH_WAYS
    # Time explains no fall, unless the register often runs backwards.
    allowed = np.where((moves > 0) | runs_both_ways, steps, 1)
    is_fast = sizes > fast * np.maximum(JUMP, LEAP * allowed)
    is_calm = ~is_fast & ~np.isnan(moves)
    # Each move is compared with the others alone, since a jump in a long gap may outweigh them all.
    others, other_steps = (each[is_calm].sum() - np.where(is_calm, each, 0) for each in (sizes, steps))
    mean = np.divide(others, other_steps, out=np.full(len(moves), np.inf), where=other_steps > 0)
    is_vast = (mean > 0) & (sizes > JUMP * np.maximum(fast, mean * np.maximum(allowed, per_day)))
    return is_vast | (is_fast & (sizes > mean * np.maximum(JUMP * allowed, per_day)))


def _time_between(is_counting: MoveMask, times: Positions) -> MoveRows:
    """Return the rows from the last counting move before each other move to the next one after it."""
    since = np.maximum.accumulate(np.where(is_counting, times[1:], times[0]))
    until = np.minimum.accumulate(np.where(is_counting, times[:-1], times[-1])[::-1])[::-1]
    return until - since


def _is_rare(sudden: Moves) -> MoveMask:
    """Mark the `sudden` moves, 0 elsewhere, that have few equals and do not go on as a load would."""
    sizes = np.sort(np.abs(sudden[sudden != 0]))
    habit = sizes[:-MOST_JUMPS].max(initial=0)
    signs = np.pad(np.sign(sudden), 1)
    goes_on = (signs[1:-1] == signs[:-2]) | (signs[1:-1] == signs[2:])
    return (np.abs(sudden) > JUMP * habit) & ~goes_on


def unwind(register: RowValues, jumps: Jumps, ignored: Positions = _NO_ROWS) -> RowValues:
    """Return a register as if it had never rolled over, started again from zero or been replaced.

    Args:
        register: The readings, filled or not.
        jumps: Where it was replaced. The step to a new meter counts as a usual one.
        ignored: Rows whose readings are not to be believed.

    Returns:
        The running total, with NaN at the gaps and the ignored rows. It stays level across a gap that hides
        a reset or a jump, since the readings do not tell what was used there.
    """
    level = register.astype(float)
    level[ignored] = np.nan
    times = np.flatnonzero(~np.isnan(level))
    readings, steps = level[times], np.diff(times)
    moves = np.diff(readings)
    if not len(jumps.left) and not (moves < 0).any():
        return level
    is_jump = jumps.between(times[:-1], times[1:]) & ((moves < 0) | (moves > jumps.most) | (steps > 1))
    used, rolled = _explain_falls(readings, steps, np.max((moves / steps)[~is_jump], initial=0))
    is_reset = _is_deep_fall(readings) & ~rolled
    # A count that starts again may do so from any number, which is then no consumption.
    used[is_reset & (used < 0)] = 0
    used[is_jump] = jumps.usual * steps[is_jump]
    has_gap = np.diff(np.cumsum(np.isnan(register))[times]) > 0
    used[(is_reset | is_jump) & has_gap] = 0
    level[times[1:]] += np.cumsum(used - moves)
    return level


def _explain_falls(readings: RowValues, steps: MoveRows, fastest: float) -> tuple[Moves, MoveMask]:
    """Return the moves, with the use in place of each rollover or reset to zero, and mark the rollovers."""
    moves, falls = np.diff(readings), np.flatnonzero(_is_deep_fall(readings))
    left, right, most = readings[falls], readings[falls + 1], LEAP * fastest * steps[falls]
    dial = dial_of(left)
    rolled = (left > NEARLY_FULL * dial) & (dial - left + right <= most)
    # A counter that restarts every day may well end some days just short of a round number.
    rolled &= 2 * rolled.sum() > len(falls)
    moves[falls] = np.select([rolled, right <= most], [dial - left + right, right], moves[falls])
    return moves, mask_of(falls[rolled], falls[rolled] + 1, len(moves))


def _is_deep_fall(readings: RowValues) -> MoveMask:
    return (readings[:-1] > 0) & (readings[1:] >= 0) & (readings[1:] < DEEP * readings[:-1])


def dial_of(reading: RowValues) -> RowValues:
    """Return the next power of ten, or the limit of a 16-bit or 32-bit counter if that comes first."""
    dial = 10.0 ** np.floor(np.log10(np.maximum(reading, 1)) + 1)
    for binary in (2.0**16, 2.0**32):
        dial = np.where(reading < binary, np.minimum(dial, binary), dial)
    return dial
