"""The one analysis of a register: its false readings, restarts, rollovers, and jumps to a new meter."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from npil_jax.meters.channels import Column
from npil_jax.meters.faults.registers import false_readings, stuck_register
from npil_jax.meters.resets import DEEP, LEAP, find_blips, find_restarts
from npil_jax.meters.runs import Positions, RowValues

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


class Spans(NamedTuple):
    """Events that each happened after a row of `left`, and by that of `right`."""

    left: Positions = _NO_ROWS
    right: Positions = _NO_ROWS

    def between(self, earlier: MoveRows, later: MoveRows) -> MoveMask:
        """Mark the pairs of rows between which an event may have happened."""
        return np.searchsorted(self.left, later) > np.searchsorted(self.right, earlier, "right")


class History(NamedTuple):
    """What a register did besides counting.

    Attributes:
        false, stuck: The rows of its suspect readings.
        blips: The rows at which it left its course by too little to be suspect, and came back.
        restarts: Where it started again on its daily, weekly or monthly schedule.
        rollovers: Where it ran out of digits or bits.
        jumps: Where its meter was replaced.
        doubtful: The first row of each other sudden move. It may be consumption, and counts as that.
        usual, most: Its mean rise in one row, and the most that is credible.
    """

    false: Positions = _NO_ROWS
    stuck: Positions = _NO_ROWS
    blips: Positions = _NO_ROWS
    restarts: Spans = Spans()
    rollovers: Spans = Spans()
    jumps: Spans = Spans()
    doubtful: Positions = _NO_ROWS
    usual: float = 0.0
    most: float = np.inf

    def breaks_between(self, earlier: MoveRows, later: MoveRows) -> MoveMask:
        """Mark the pairs of rows whose readings are of different counts, even if the later is higher."""
        return self.restarts.between(earlier, later) | self.jumps.between(earlier, later)

    def counted_from(self, row: int) -> "History":
        """Return the history as a window that starts at `row` numbers it."""
        moved: dict[str, Any] = {
            name: Spans(each.left - row, each.right - row) if isinstance(each, Spans) else each - row
            for name, each in self._asdict().items()
            if isinstance(each, Spans | np.ndarray)
        }
        return self._replace(**moved)


def find_history(column: Column, index: pd.DatetimeIndex) -> History:
    """Analyse a register.

    Args:
        column: The register, without its error codes and its source's estimates.
        index: Its times.
    """
    restarts = find_restarts(column.values, index)
    if (false := false_readings(column, restarts)).any():
        # False zeros look like restarts, and may have hidden the schedule.
        column = column.hiding(false)
        restarts = find_restarts(column.values, index)
    column = column.hiding(stuck := stuck_register(column))
    times = np.flatnonzero(column.present)
    blips, first_rows = times[find_blips(column.values[times]).places], np.flatnonzero(restarts)
    history = History(np.flatnonzero(false), np.flatnonzero(stuck), blips, Spans(first_rows - 1, first_rows))
    return _with_breaks(history, column, np.setdiff1d(times, blips, assume_unique=True))


def _with_breaks(history: History, column: Column, times: Positions) -> History:
    """Add the rollovers, and the moves between `times` that neither use, a reset nor a catch-up explains."""
    readings, earlier, later = column.values[times].astype(float), times[:-1], times[1:]
    moves, steps = np.diff(readings), later - earlier
    if not (rising := moves > 0).any():
        return history
    fast = np.quantile((moves / steps)[rising], FAST_QUANTILE, method="lower")
    # No load stays at its fastest for days.
    mean = np.minimum(moves, fast * steps)[rising].sum() / steps[moves >= 0].sum()
    room = LEAP * np.clip(mean * (steps + column.per_day), fast, fast * steps)
    fell, dial = _is_deep_fall(readings), dial_of(readings[:-1])
    rolled = fell & (readings[:-1] > NEARLY_FULL * dial) & (moves + dial <= room)
    # A counter that restarts every day may well end some days just short of a round number.
    rolled &= 2 * rolled.sum() > fell.sum()
    is_reset = fell & (readings[1:] <= LEAP * fast * steps)
    moves = np.select([rolled, is_reset], [moves + dial, readings[1:]], moves)
    moves[history.restarts.between(earlier, later)] = np.nan
    history = history._replace(rollovers=Spans(earlier[rolled], later[rolled]))

    is_sudden = _is_sudden(moves, steps, fast, column.per_day)
    if column.kilowatts:
        is_sudden &= (moves < 0) | (moves * column.kilowatts * 24 / column.per_day > LEAST_JUMP_KWH)
    if not (is_ordinary := ~is_sudden & ~np.isnan(moves)).any():
        return history
    most = LEAP * np.max(np.abs(moves / steps)[is_ordinary])
    # A register that stood still beside a rise may only have caught up.
    is_too_far = (moves < 0) | (moves > most * _time_between(is_ordinary & (moves != 0), times))
    is_jump = is_sudden & is_too_far & _is_rare(np.where(is_sudden, moves, 0))
    return history._replace(
        jumps=Spans(earlier[is_jump], later[is_jump]),
        doubtful=earlier[is_sudden & ~is_jump] + 1,
        usual=moves[is_ordinary].sum() / steps[is_ordinary].sum(),
        most=most,
    )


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


def unwind(register: RowValues, history: History, ignored: Positions = _NO_ROWS) -> RowValues:
    """Return a register as if it had never rolled over, started again from zero or been replaced.

    Args:
        register: The readings, filled or not.
        history: What it did. The step to a new meter counts as a usual one.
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
    if not len(history.jumps.left) and not (moves < 0).any():
        return level
    is_jump = history.jumps.between(times[:-1], times[1:]) & (
        (moves < 0) | (moves > history.most) | (steps > 1)
    )
    fell = _is_deep_fall(readings)
    rolled = fell & history.rollovers.between(times[:-1], times[1:])
    has_gap = np.diff(np.cumsum(np.isnan(register))[times]) > 0
    # A count that starts again may do so from any number, which is then no consumption.
    since_zero = np.where(has_gap | (readings[1:] > history.most * steps), 0, readings[1:])
    uses = [np.where(has_gap, 0, history.usual * steps), moves + dial_of(readings[:-1]), since_zero]
    level[times[1:]] += np.cumsum(np.select([is_jump, rolled, fell], uses, moves) - moves)
    return level


def _is_deep_fall(readings: RowValues) -> MoveMask:
    return (readings[:-1] > 0) & (readings[1:] >= 0) & (readings[1:] < DEEP * readings[:-1])


def dial_of(reading: RowValues) -> RowValues:
    """Return the next power of ten, or the limit of a 16-bit or 32-bit counter if that comes first."""
    dial = 10.0 ** np.floor(np.log10(np.maximum(reading, 1)) + 1)
    for binary in (2.0**16, 2.0**32):
        dial = np.where(reading < binary, np.minimum(dial, binary), dial)
    return dial
