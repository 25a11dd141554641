"""Tell the blanks that mean zero from those that are gaps.

Each rule returns a mask of rows, and asks for evidence in the readings themselves: a logger that fails every
night leaves the same pattern of blanks as solar panels do.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Literal

import numpy as np
import pandas as pd

from npil_jax.meters.channels import Column, as_columns, nearest, sample, thin
from npil_jax.meters.daylight import solar_nights
from npil_jax.meters.faults.extremes import APPLIANCE_KW
from npil_jax.meters.kinds import Kind
from npil_jax.meters.runs import RowMask, mask_of, runs
from npil_jax.wording import flag

Blanks = Literal["auto", "gaps"]

# Blanks that mean zero are a habit, so a channel with fewer than this share is not examined.
MIN_BLANK_SHARE = 0.05
# The fewest times that a tariff or a device must have come on.
MIN_TURNS = 2
# With fewer readings, a channel may avoid the others by chance.
MIN_TARIFF_READINGS = 12
# A device that is silent for longer at the record's end, and far longer than ever, may be absent.
ABSENT_DAYS = 30
# Two channels that take turns cannot both be there most of the time: their shares add up to less than this.
MOST_TOGETHER = 1.2
# Both tariffs may count in the row in which they change over, but in no more than this share of their rows.
MOST_OVERLAP = 0.25
# Tariffs share out nearly all the time in which the meter reports, and a meter reports most of the time.
SHARED_OUT, REPORTING = 0.97, 0.6
# Turns last this many rows on average. Sensors that are polled in turn change over at every row.
MIN_TURN_ROWS = 1.5
# A total's step is a device's if it lies between these multiples of the device's reading.
SAME_STEP = (0.6, 1.5)
# A total is at least about its device's reading, nearly always. Two meters never quite agree.
NEARLY = 0.9
# A device is on a timer if this share of its sessions begins at one time of day.
TIMED = 0.4
# The evidence needed, without a timer and with one, since a daily habit or a daily failure mimics a timer:
# the share of a device's steps that show in its total, and its usual reading as a share of its peak.
STEPS_SEEN, NEAR_PEAK = (0.3, 0.8), (0.85, 0.95)
# Readings come in bursts if they follow each other this much of the way from by chance to always.
BURSTY = 0.3

_NIGHT = "fade out each evening like solar power, so the blanks at night are 0"
_TARIFF = "take turns like tariffs, so each is 0 while another counts"
_DEVICE = "seem to be logged only while on, so the blanks are 0"


def zero_blanks(frame: pd.DataFrame, kinds: Mapping[Hashable, Kind]) -> tuple[pd.DataFrame, list[str]]:
    """Make 0 of the blanks that mean zero: solar power at night, an idle tariff, or a device that is off.

    Args:
        frame: Float readings on a regular grid. It is not modified.
        kinds: The kinds that are known. A register's blanks are always gaps.

    Returns:
        The table, and a note for each rule that applied.
    """
    columns = as_columns(frame, kinds)
    zeroed: dict[str, dict[Hashable, int]] = {}
    for at, reason, rows in _find_zeros(columns):
        if count := int(np.count_nonzero(rows)):
            frame = frame if zeroed else frame.copy(deep=False)
            frame.isetitem(at, np.where(rows, 0, columns[at].values))
            zeroed.setdefault(reason, {})[columns[at].name] = count
    return frame, [_note(reason, counts) for reason, counts in zeroed.items()]


def _note(reason: str, counts: Mapping[Hashable, int]) -> str:
    names = ", ".join(repr(str(name)[:70]) for name in list(counts)[:8])
    more = f" and {len(counts) - 8:,} more" if len(counts) > 8 else ""
    return (
        f"The readings of {names}{more} {reason} ({sum(counts.values()):,} in all). "
        f"To fill them as gaps, pass {flag('blanks', 'gaps')}."
    )


def _find_zeros(columns: Sequence[Column]) -> Iterator[tuple[int, str, RowMask]]:
    """Yield each channel's position, the first rule that applies to it, and the blanks that are 0."""
    flows = [at for at, column in enumerate(columns) if column.kind != "register" and not column.is_state]
    present = {at: ~np.isnan(columns[at].values) for at in flows}
    share = {at: np.count_nonzero(rows) / len(rows) for at, rows in present.items()}
    patchy = [at for at in flows if 0 < share[at] <= 1 - MIN_BLANK_SHARE]
    whole = [at for at in flows if share[at] > 0.5]
    includes_devices: set[int] = set()
    doubtful = []
    for at in patchy:
        column = columns[at]
        rivals = [present[other] for other in nearest(at, patchy) if share[at] + share[other] < MOST_TOGETHER]
        if (rows := idle_tariff(column, rivals)).any():
            yield at, _TARIFF, rows
        elif (rows := solar_nights(column)).any():
            yield at, _NIGHT, rows
        elif comes_in_sessions(column):
            # A total is there for most of the device's blanks.
            others = [other for other in nearest(at, whole) if 1 - share[other] < (1 - share[at]) / 2]
            totals = {other for other in others if switches_in(column, columns[other])}
            includes_devices |= totals
            if totals or (not others and runs_at_full_load(column)):
                yield at, _DEVICE, _unlogged(column, [present[other] for other in others])
            elif _is_bursty(present[at]):
                doubtful.append((at, others))
    # A small device hides in its total's noise, but a source that leaves out one idle device leaves out all.
    for at, others in doubtful:
        if totals := includes_devices.intersection(others):
            yield at, _DEVICE, _unlogged(columns[at], [present[other] for other in totals])


def idle_tariff(
    column: Column, rivals: Sequence[RowMask], *, most_turns: float = 4, handed_over: float = 0.8
) -> RowMask:
    """Mark the blanks during which another tariff counts.

    Args:
        column: The channel.
        rivals: Where each other channel has readings.
        most_turns: The most turns in a day. Sensors that are polled in turn change over more often.
        handed_over: The share of the channel's turns that must begin and end just as a rival's end and begin.
    """
    present = ~np.isnan(column.values)
    counting = np.zeros(len(present), bool)
    if not rivals:
        return counting
    starts, stops = runs(present)
    own = np.count_nonzero(present)

    def keeps_apart(rival: RowMask) -> bool:
        shared = np.count_nonzero(present & rival)
        return bool(shared <= 2 * len(starts) and shared <= MOST_OVERLAP * min(own, np.count_nonzero(rival)))

    for rival in filter(keeps_apart, rivals):
        counting |= rival
    # In a sparse fleet some channel has a reading beside every blank, but then also beside most readings.
    if own < MIN_TARIFF_READINGS or not keeps_apart(counting):
        return np.zeros_like(present)
    counting &= ~present
    reporting = np.count_nonzero(np.logical_or.reduce([present, *rivals]))
    if own + np.count_nonzero(counting) < max(SHARED_OUT * reporting, REPORTING * len(present)):
        return np.zeros_like(present)
    edges = np.concatenate([starts[starts > 0] - 1, stops[stops < len(present)]])
    turns = len(runs(counting)[0])
    takes_turns = (
        # Among many unlike channels, some fit a few turns by chance.
        len(edges) >= MIN_TURNS * len({rival.tobytes() for rival in rivals})
        and counting[edges].mean() >= handed_over
        and len(starts) <= most_turns * max(len(present) / column.per_day, 1)
        and own + np.count_nonzero(counting) > MIN_TURN_ROWS * (len(starts) + turns)
    )
    return counting & takes_turns


def comes_in_sessions(column: Column, *, longest_hours: float = 18, most: float = 0.6) -> bool:
    """Whether a channel has readings only for hours at a time, and all of them above zero.

    Args:
        column: The channel.
        longest_hours: How long most sessions last at most. Whole days are lost, not switched off.
        most: The share of the readings that must lie in such sessions.
    """
    starts, stops = runs(~np.isnan(column.values))
    lengths = stops - starts
    in_short = lengths[lengths <= longest_hours / 24 * column.per_day].sum() / lengths.sum()
    return bool(len(starts) >= MIN_TURNS and in_short > most and np.nanmin(column.values) > 0)


def switches_in(device: Column, total: Column, *, agreement: float = 0.6, odds: float = 1e5) -> bool:
    """Whether `total` steps up by the device's reading when its readings begin, and down when they end.

    Args:
        device: The channel with blanks.
        total: A channel that may include it.
        agreement: The share of a device's steps that show in its total, where other loads switch too.
        odds: How much likelier the steps must be with the device inside the total than by chance.
    """
    starts, stops = runs(~np.isnan(device.values))
    starts, stops = thin(starts[starts > 0]), thin(stops[stops < len(device.values)])
    on, off = np.concatenate([starts, stops - 1]), np.concatenate([starts - 1, stops])
    scale = device.kilowatts / total.kilowatts if device.kilowatts and total.kilowatts else 1
    steps, own = total.values[on] - total.values[off], scale * device.values[on]
    steps, own, totals = (series[~np.isnan(steps)] for series in (steps, own, total.values[on]))
    if not len(steps) or np.mean(totals >= NEARLY * own) < NEARLY:
        return False
    low, high = (multiple * own for multiple in SAME_STEP)
    others = np.sort(sample(np.abs(thin(total.values[1:]) - thin(total.values[:-1]))))
    # The total's usual steps go either way, so half of those of the right size would agree.
    chance = (np.searchsorted(others, high) - np.searchsorted(others, low) + 1) / (2 * len(others) + 2)
    agrees = (steps >= low) & (steps < high)
    ratios = np.where(agrees, agreement / chance, (1 - agreement) / (1 - chance))
    needed = STEPS_SEEN[_is_timed(device)]
    return bool(agrees.mean() > needed and np.log(ratios).sum() > np.log(odds))


def runs_at_full_load(column: Column, *, most_on: float = 0.3, least_kw: float = 0.5) -> bool:
    """Whether a channel is mostly blank, and otherwise near its peak, like a car charger or a dryer.

    Args:
        column: The channel, whose unit must be one of power or energy.
        most_on: The largest share of the rows that have readings.
        least_kw: The least power that tells a working appliance from a steady base load.
    """
    present = ~np.isnan(column.values)
    if not column.kilowatts or present.mean() > most_on or not _is_bursty(present):
        return False
    # A home spends its time near its base load, far below its peaks. An appliance that is on does not.
    usual, peak = np.quantile(column.values[present], [0.5, 0.98])
    is_level = usual > NEAR_PEAK[_is_timed(column)] * peak
    return bool(is_level and least_kw < usual * column.kilowatts < APPLIANCE_KW)


def _is_timed(column: Column) -> bool:
    """Whether most sessions begin at one time of day, as with a timer, or a logger that fails every day."""
    starts, _ = runs(~np.isnan(column.values))
    _, counts = np.unique(np.round(starts % column.per_day), return_counts=True)
    return bool(counts.max() > max(1, TIMED * len(starts)))


def _is_bursty(present: RowMask) -> bool:
    """Whether readings come together more than chance would have it, unlike a slow or a lossy sensor's."""
    count = np.count_nonzero(present)
    followed = np.count_nonzero(present[1:] & present[:-1]) / count
    return bool(followed > BURSTY + (1 - BURSTY) * count / len(present))


def _unlogged(column: Column, totals: Sequence[RowMask]) -> RowMask:
    """Return a device's blanks, but for those in which its logger was down or it was not there at all."""
    blank = np.isnan(column.values)
    starts, stops = runs(blank)
    at_end = (starts == 0) | (stops == len(blank))
    longest = max(ABSENT_DAYS * column.per_day, 3 * (stops - starts)[~at_end].max())
    absent = at_end & (stops - starts > longest)
    blank &= ~mask_of(starts[absent], stops[absent], len(blank))
    return blank & np.logical_or.reduce(totals) if totals else blank
