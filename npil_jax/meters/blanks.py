"""Guess what each channel's blanks mean, and make 0 of those that mean zero.

A guess asks for evidence in the readings: a logger that fails every night leaves the same blanks as solar
panels do. Applying a meaning asks for none.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Literal

import numpy as np
import pandas as pd

from npil_jax.meters.channels import Column, as_columns, nearest, sample, thin
from npil_jax.meters.daylight import is_solar, solar_nights
from npil_jax.meters.faults import APPLIANCE_KW
from npil_jax.meters.kinds import Kind
from npil_jax.meters.runs import RowMask, mask_of, runs
from npil_jax.wording import flag

Blanks = Literal["auto", "gaps"]
Meaning = Literal["gaps", "night", "idle", "off", "zero"]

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
# A tariff has at most so many turns in a day, and hands this share of their edges over to a rival.
MOST_TURNS, HANDED_OVER = 4, 0.8
# This share of a device's readings lie in sessions of up to so many hours. Whole days are lost, not idle.
IN_SESSIONS, SESSION_HOURS = 0.6, 18
# This share of a device's steps show in its total, which must be so much likelier than by chance.
AGREEMENT, ODDS = 0.6, 1e5
# An appliance without a total is on for at most this share of the time, with more kW than a steady base load.
MOST_ON, LEAST_KW = 0.3, 0.5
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

# What the readings do that have each meaning, to follow "The readings of 'name'".
SIGNS: dict[Meaning, str] = {
    "night": "fade out each evening like solar power, so the blanks at night are 0",
    "idle": "take turns like tariffs, so each is 0 while another counts",
    "off": "seem to be logged only while on, so the blanks are 0 while the logger was up",
    "zero": "seem to be logged only while on, so the blanks are 0",
}


def zero_blanks(
    frame: pd.DataFrame, meanings: Mapping[Hashable, Meaning]
) -> tuple[pd.DataFrame, dict[Hashable, int]]:
    """Make 0 of the blanks that mean zero.

    Args:
        frame: Float readings on a regular grid, with any kinds and units in `attrs`. It is not modified.
        meanings: For each channel, "night" (0 from dusk to dawn), "idle" (0 while another such channel
            counts), "off" (0 while the logger was up), "zero" (always 0) or "gaps", which is the default.

    Returns:
        The table, and how many blanks became 0 in each channel that had such blanks.
    """
    stated = [meanings.get(name, "gaps") for name in frame.columns]
    if set(stated) == {"gaps"}:
        return frame, {}
    columns, frame, counts = as_columns(frame, frame.attrs.get("kinds", {})), frame.copy(deep=False), {}
    tariffs = [at for at, meaning in enumerate(stated) if meaning == "idle"]
    loggers = [at for at, meaning in enumerate(stated) if meaning == "gaps" and columns[at].is_flow]
    for at, (column, meaning) in enumerate(zip(columns, stated, strict=True)):
        if meaning == "gaps":
            continue
        rows = np.isnan(column.values)
        if meaning == "night":
            rows = solar_nights(column)
        elif meaning == "idle":
            rows &= _rival_counts(column, [columns[other].present for other in nearest(at, tariffs)])
        elif meaning == "off":
            rows &= _logger_is_up(column, [columns[other].present for other in nearest(at, loggers)])
        if rows.any():
            frame.isetitem(at, np.where(rows, 0, column.values))
            counts[column.name] = int(np.count_nonzero(rows))
    return frame, counts


def describe_zeros(meanings: Mapping[Hashable, Meaning], counts: Mapping[Hashable, int]) -> list[str]:
    """Return a note for each guessed meaning under which `zero_blanks` made some zeros."""
    notes = []
    for meaning, sign in SIGNS.items():
        if names := [name for name in counts if meanings[name] == meaning]:
            more = f" and {len(names) - 8:,} more" if len(names) > 8 else ""
            notes.append(
                f"The readings of {', '.join(repr(str(name)[:70]) for name in names[:8])}{more} {sign} "
                f"({sum(counts[name] for name in names):,} in all). "
                f"To fill them as gaps, pass {flag('blanks', 'gaps')}."
            )
    return notes


def _rival_counts(tariff: Column, others: Sequence[RowMask]) -> RowMask:
    """Mark where another tariff counts. The same tariff of another meter does not, if there is a choice."""
    rivals = [other for other in others if _keep_apart(tariff.present, other)] or others
    return np.logical_or.reduce(rivals, initial=False)


def _logger_is_up(device: Column, others: Sequence[RowMask]) -> RowMask:
    """Mark the rows that any of the `others` has, or all without others, but not a device's long absence."""
    rows = len(device.values)
    starts, stops = runs(~device.present)
    at_end = (starts == 0) | (stops == rows)
    longest = max(ABSENT_DAYS * device.per_day, 3 * (stops - starts)[~at_end].max(initial=0))
    absent = at_end & (stops - starts > longest)
    return ~mask_of(starts[absent], stops[absent], rows) & np.logical_or.reduce(others, initial=not others)


def guess_blanks(frame: pd.DataFrame, kinds: Mapping[Hashable, Kind]) -> dict[Hashable, Meaning]:
    """Guess what each channel's blanks mean, as `zero_blanks` takes it.

    Args:
        frame: Float readings on a regular grid.
        kinds: The channels' kinds. A register's blanks are always gaps.
    """
    columns = as_columns(frame, kinds)
    present = {at: column.present for at, column in enumerate(columns) if column.is_flow}
    share = {at: np.count_nonzero(rows) / len(rows) for at, rows in present.items()}
    patchy = [at for at in present if 0 < share[at] <= 1 - MIN_BLANK_SHARE]
    whole = [at for at in present if share[at] > 0.5]
    found: dict[int, Meaning] = {}
    includes_devices: set[int] = set()
    doubtful = []
    for at in patchy:
        column = columns[at]
        near = {
            each: present[each] for each in nearest(at, patchy) if share[at] + share[each] < MOST_TOGETHER
        }
        if rivals := _rival_tariffs(column, near):
            found |= dict.fromkeys([at, *rivals], "idle")
        elif is_solar(column):
            found[at] = "night"
        elif at not in found and _comes_in_sessions(column):
            # A total is there for most of the device's blanks.
            others = [other for other in nearest(at, whole) if 1 - share[other] < (1 - share[at]) / 2]
            if totals := {other for other in others if _switches_in(column, columns[other])}:
                found[at], includes_devices = "off", includes_devices | totals
            elif not others and _runs_at_full_load(column):
                # Channels that are patchy themselves do not show when the logger was up.
                found[at] = "zero" if len(present) > 1 else "off"
            elif _is_bursty(present[at]):
                doubtful.append((at, others))
    # A small device hides in its total's noise, but a source that leaves out one idle device leaves out all.
    found |= {at: "off" for at, others in doubtful if includes_devices.intersection(others)}
    # Channels of one name cannot be given different meanings.
    is_twin = frame.columns.duplicated(keep=False)
    return {each.name: "gaps" if is_twin[at] else found.get(at, "gaps") for at, each in enumerate(columns)}


def _rival_tariffs(column: Column, others: Mapping[int, RowMask]) -> list[int]:
    """Return the positions of the `others` whose readings take turns with a channel's, as tariffs do."""
    present = column.present
    rivals = [at for at, rows in others.items() if _keep_apart(present, rows)]
    own, counting = np.count_nonzero(present), np.logical_or.reduce([others[at] for at in rivals])
    # In a sparse fleet some channel has a reading beside every blank, but then also beside most readings.
    if not rivals or own < MIN_TARIFF_READINGS or not _keep_apart(present, counting):
        return []
    counting &= ~present
    covered = own + np.count_nonzero(counting)
    reporting = np.count_nonzero(np.logical_or.reduce([present, *others.values()]))
    starts, stops = runs(present)
    edges = np.concatenate([starts[starts > 0] - 1, stops[stops < len(present)]])
    takes_turns = (
        covered >= max(SHARED_OUT * reporting, REPORTING * len(present))
        # Among many unlike channels, some fit a few turns by chance.
        and len(edges) >= MIN_TURNS * len({rows.tobytes() for rows in others.values()})
        and counting[edges].mean() >= HANDED_OVER
        and len(starts) <= MOST_TURNS * max(len(present) / column.per_day, 1)
        and covered > MIN_TURN_ROWS * (len(starts) + len(runs(counting)[0]))
    )
    return rivals if takes_turns else []


def _keep_apart(own: RowMask, other: RowMask) -> bool:
    """Whether two channels have readings together only as one hands over to the other."""
    shared, fewer = np.count_nonzero(own & other), min(np.count_nonzero(own), np.count_nonzero(other))
    return bool(fewer and shared <= MOST_OVERLAP * fewer and shared <= 2 * len(runs(own)[0]))


def _comes_in_sessions(column: Column) -> bool:
    """Whether a channel has readings only for hours at a time, and all of them above zero."""
    lengths = runs(column.present).lengths
    in_short = lengths[lengths <= SESSION_HOURS / 24 * column.per_day].sum() / lengths.sum()
    return bool(len(lengths) >= MIN_TURNS and in_short > IN_SESSIONS and np.nanmin(column.values) > 0)


def _switches_in(device: Column, total: Column) -> bool:
    """Whether `total` steps up by the device's reading when its readings begin, and down when they end."""
    starts, stops = runs(device.present)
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
    ratios = np.where(agrees, AGREEMENT / chance, (1 - AGREEMENT) / (1 - chance))
    needed = STEPS_SEEN[_is_timed(device)]
    return bool(agrees.mean() > needed and np.log(ratios).sum() > np.log(ODDS))


def _runs_at_full_load(column: Column) -> bool:
    """Whether power or energy is mostly blank, and otherwise near its peak, like a car charger's."""
    present = column.present
    if not column.kilowatts or present.mean() > MOST_ON or not _is_bursty(present):
        return False
    # A home spends its time near its base load, far below its peaks. An appliance that is on does not.
    usual, peak = np.quantile(column.values[present], [0.5, 0.98])
    is_level = usual > NEAR_PEAK[_is_timed(column)] * peak
    return bool(is_level and LEAST_KW < usual * column.kilowatts < APPLIANCE_KW)


def _is_timed(column: Column) -> bool:
    """Whether most sessions begin at one time of day, as with a timer, or a logger that fails every day."""
    starts = runs(column.present).starts
    _, counts = np.unique(np.round(starts % column.per_day), return_counts=True)
    return bool(counts.max() > max(1, TIMED * len(starts)))


def _is_bursty(present: RowMask) -> bool:
    """Whether readings come together more than chance would have it, unlike a slow or a lossy sensor's."""
    count = np.count_nonzero(present)
    followed = np.count_nonzero(present[1:] & present[:-1]) / count
    return bool(followed > BURSTY + (1 - BURSTY) * count / len(present))
