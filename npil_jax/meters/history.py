"""The one analysis of a register: its false readings, restarts, rollovers, and jumps to a new meter."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from npil_jax.meters.channels import Column, sample
from npil_jax.meters.faults import catch_ups
from npil_jax.meters.resets import DEEP, LEAP, find_blips, find_restarts
from npil_jax.meters.runs import NO_ROWS, Positions, RowMask, RowValues, mask_of, rows_of

# The quantile of a register's rises that counts as its fastest, since the very largest may be false.
FASTEST = 0.95
# Zeros at an end of the record have a neighbour on one side only, so their jump must be this much larger.
ONE_SIDED = 20
# A false reading lies this many times the fastest rise from the one before.
FALSE_MARGIN = 5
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


class Spans(NamedTuple):
    """Events that each happened after a row of `left`, and by that of `right`."""

    left: Positions = NO_ROWS
    right: Positions = NO_ROWS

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

    false: Positions = NO_ROWS
    stuck: Positions = NO_ROWS
    blips: Positions = NO_ROWS
    restarts: Spans = Spans()
    rollovers: Spans = Spans()
    jumps: Spans = Spans()
    doubtful: Positions = NO_ROWS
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
    if (false := _false_readings(column, restarts)).any():
        # False zeros look like restarts, and may have hidden the schedule.
        column = column.hiding(false)
        restarts = find_restarts(column.values, index)
    column = column.hiding(stuck := _stuck_rows(column))
    times = np.flatnonzero(column.present)
    blips = times[rows_of(*find_blips(column.values[times]))]
    history = History(np.flatnonzero(false), np.flatnonzero(stuck), blips, Spans(restarts - 1, restarts))
    return _with_breaks(history, column, np.setdiff1d(times, blips, assume_unique=True))


def _false_readings(column: Column, restarts: Positions) -> RowMask:
    """Mark where a register jumps, as to 0, and carries on from where it was, with no restart between."""
    values, found = column.values, np.zeros(len(column.values), bool)
    times = np.flatnonzero(~np.isnan(values))
    readings = values[times]
    counting = np.flatnonzero(readings)
    if len(counting) < 3:
        return found
    lead, tail = counting[0], counting[-1] + 1
    first, stops = (places + lead for places in find_blips(readings[lead:tail]))
    if not len(first) and lead == 0 and tail == len(readings):
        return found
    away = mask_of(first, stops, len(readings))
    away[:lead] = away[tail:] = True
    rates = sample(np.diff(readings[~away]) / np.diff(times[~away]))
    fastest = np.quantile(np.abs(rates[rates != 0]), FASTEST) if rates.any() else 0

    before, after = (np.searchsorted(restarts, times[at], "right") for at in (first - 1, stops))
    jumped = np.abs(readings[first] - readings[first - 1]) > FALSE_MARGIN * fastest
    false = (before == after) & (jumped | (readings[first] == 0))
    found[times[rows_of(first[false], stops[false])]] = True
    if not len(restarts) and fastest > 0:
        if lead and readings[lead] > ONE_SIDED * FALSE_MARGIN * fastest * (times[lead] - times[lead - 1]):
            found[times[:lead]] = True
        # In a register that has been reset before, closing zeros may be one more reset.
        if (
            readings[tail - 1] > ONE_SIDED * FALSE_MARGIN * fastest
            and not (rates < -FALSE_MARGIN * fastest).any()
        ):
            found[times[tail:]] = True
    return found


def _stuck_rows(column: Column) -> RowMask:
    """Mark where a register without false readings stands still, then jumps by all that it missed."""
    values = column.values
    times = np.flatnonzero(~np.isnan(values))
    rises = np.full(len(values), np.nan, values.dtype)
    rises[times[1:]] = np.diff(values[times])
    if not (rises == 0).any():
        return np.zeros(len(values), bool)
    rises[rises < 0] = np.nan
    # The rise across a gap is large by right.
    after_gap = np.append(False, np.isnan(values[:-1]))
    starts, stops = catch_ups(column._replace(values=rises), after_gap, blanks=False)
    return mask_of(starts, stops - 1, len(values)) & (rises == 0)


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


def unwind(register: RowValues, history: History, ignored: Positions = NO_ROWS) -> RowValues:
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
