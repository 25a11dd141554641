"""How long each reading lasts, and so the grid's step.

Where rows thin out, the meter may sum for longer, or rows be lost. Times are in rising nanoseconds.
"""

from collections import defaultdict
from statistics import median_low
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from npil_jax.errors import InputError
from npil_jax.meters.cadence import DAY, HOUR, describe_step, infer_step, longest_sustained_step
from npil_jax.meters.kinds import Kind
from npil_jax.wording import bare_flags

Ticks = Int[np.ndarray, " row"]
Values = Float[np.ndarray, " row"]

# A slower pace matters once it holds for this share of a channel's time.
_NOTABLE = 0.2
# A step this many times another is a different pace, and not the same one with jitter.
SLOWER = 1.2
# A step within this share of a pace keeps that pace.
_JITTER = 0.15
# A level is slow once it skips every other step of the grid, give or take its jitter.
_EVERY_OTHER = 1.8
# In a bin of this many intervals, one more or less changes the sum by just 5%.
_MANY_INTERVALS = 20
# Days within a week of each other are of one season.
_SAME_SEASON = np.arange(-7, 8)
# If a slower pace holds for this share of the time, a finer grid would be mostly invented.
_PREVAILING = 0.8
# Sensors report in turn if even the fullest has readings in less than this share of the rows.
_IN_TURN = 0.7
# A sensor with fewer readings has no say in the cadence.
ROWS_FOR_A_PACE = 10
# Just under the shortest month.
_MONTHLY = 27 * DAY


class Pace(NamedTuple):
    """One energy channel's steps. A step that the channel does not have is 0."""

    finest: int = 0
    longest: int = 0  # The longest interval that its readings are sums over, if it keeps one up.
    thinned: int = 0  # A longer step that it keeps up only because rows are missing.


class Unbinned(NamedTuple):
    """One channel's readings at the table's own times."""

    values: Values
    kind: Kind
    pace: Pace  # Of energy only.


def choose_step(ticks: Ticks, channels: list[Unbinned]) -> tuple[int, list[str]]:
    """Return the grid's step, and a sentence for each change of pace that leaves it in doubt.

    Args:
        ticks: The rows' times, each once.
        channels: The readings at those times.
    """
    if len(ticks) < 2:
        raise InputError("The table has only one time, so it has no cadence.")
    paces = [channel.pace for channel in channels]
    present = [~np.isnan(channel.values) for channel in channels]
    interval = max(pace.longest for pace in paces)
    even = even_step(ticks)
    of_rows = even or min([_step_of_rows(ticks, present), *(pace.finest for pace in paces if pace.thinned)])
    step = interval if interval > SLOWER * of_rows else of_rows
    if step >= _MONTHLY and (np.diff(ticks) % step).any():
        raise InputError("The readings are a month or more apart, and months make no regular grid.")

    levels = (mask for mask, channel in zip(present, channels, strict=True) if channel.kind == "level")
    slowest, its_share = max(
        (_slow_pace(ticks[mask], step) for mask in levels if not (even and mask.all())), default=(0, 0.0)
    )
    doubts = []
    if slowest:
        # The table as a whole must be slow, and not just one of its channels.
        slow, share = _slow_pace(ticks, step)
        if share >= _PREVAILING:
            doubt = (
                f"Readings come every {describe_step(slow)} for {share:.0%} of the time and faster for the "
                "rest, so all are read at that step."
            )
            return slow, [*pace_doubts(paces, slow), doubt]
        doubts.append(
            f"A channel has readings only every {describe_step(slowest)} for {its_share:.0%} of its time, "
            f"and the steps of {describe_step(step)} between count as gaps."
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


def find_paces(ticks: Ticks, columns: list[Values]) -> list[Pace]:
    """Return each energy channel's pace. Channels with the same rows are judged together."""
    groups = defaultdict(list)
    for at, values in enumerate(columns):
        groups[np.packbits(np.isnan(values)).tobytes()].append(at)
    paces: dict[int, Pace] = {}
    for group in groups.values():
        present = ~np.isnan(columns[group[0]])
        sizes = np.abs([columns[at][present] for at in group], dtype=np.float64).sum(axis=0)
        paces |= dict.fromkeys(group, _find_pace(ticks[present], sizes, ticks[~present]))
    return [paces[at] for at in range(len(columns))]


def is_near(steps: Ticks, pace: int | Ticks) -> Bool[np.ndarray, " row"]:
    """Mark the steps that keep a pace, but for jitter."""
    return np.abs(steps - pace) <= _JITTER * pace


def pace_doubts(paces: list[Pace], step: int) -> list[str]:
    """Say what was made of each change of pace, in choosing a grid of `step`."""
    lines = []
    for pace in paces:
        finest, longest, thinned = map(describe_step, pace)
        if SLOWER * step >= pace.longest > SLOWER * pace.finest:
            lines.append(
                f"Energy comes every {finest} in one stretch and every {longest} in another, so all is "
                f"summed to {describe_step(step)}, though the slower stretch may only lack rows."
            )
        if pace.thinned > SLOWER * step:
            lines.append(
                f"Energy comes only every {thinned} for a while, which is taken as gaps in a record of "
                f"{finest}, though those readings may be sums over {thinned}."
            )
    return list(dict.fromkeys(lines))


def pace_faults(paces: list[Pace], step: int) -> list[str]:
    """Say where a grid of `step` does not suit the energy's intervals."""
    lines = []
    for longest in sorted({pace.longest for pace in paces if pace.longest}):
        if longest > SLOWER * step:
            lines.append(
                f"Some energy comes only every {describe_step(longest)} and looks like sums over that time, "
                f"but the step is {describe_step(step)}, so the rows between count as gaps."
            )
        elif step < _MANY_INTERVALS * longest and step % longest:
            lines.append(
                f"Energy comes every {describe_step(longest)}, so bins of {describe_step(step)} hold unequal "
                "numbers of readings, and their sums are too high or too low. "
                f"Choose a whole multiple ({bare_flags('cadence')})."
            )
    return lines


def interval_lengths(times: Ticks, pace: Pace) -> Ticks:
    """Return how long each reading lasts from its time on: the slower pace where two in a row keep it."""
    steps, longest = np.diff(times), pace.longest or pace.finest
    slow = np.pad(is_near(steps, longest), 2)
    is_slow = (slow[2:-1] & (slow[1:-2] | slow[3:])) | (slow[1:-2] & (np.append(steps, longest) >= longest))
    lengths, after = np.where(is_slow, longest, pace.finest), np.append(steps, longest)
    return np.where(is_near(after, lengths) | (after < lengths), after, lengths)


def _slow_pace(times: Ticks, step: int) -> tuple[int, float]:
    """Return a longer step than `step` that a channel keeps up, and for what share of its time; or zeros."""
    if len(times) < 2 or len(times) * step > (1 - _NOTABLE) * (times[-1] - times[0]):
        return 0, 0.0  # Too few rows are absent for that.
    steps = np.diff(times)
    slow = longest_sustained_step(steps, share=_NOTABLE)
    if slow < _EVERY_OTHER * step:
        return 0, 0.0
    return slow, float(steps[is_near(steps, slow)].sum() / steps.sum())


def _find_pace(times: Ticks, sizes: Values, blanks: Ticks) -> Pace:
    """Judge the readings at `times` by their `sizes`, and by the times of the blank rows between them."""
    if len(times) < 2:
        return Pace()
    steps = np.diff(times)
    sustained: list[int] = []  # From the slowest to the fastest.
    while step := longest_sustained_step(steps, below=sustained[-1] / SLOWER if sustained else np.inf):
        sustained.append(step)
    finest = min([infer_step(steps), *sustained])
    thinned = 0
    for step in (step for step in sustained if step > SLOWER * finest):
        slow = _keeps(steps, step)
        is_multiple = abs(step / finest - round(step / finest)) < 0.1
        blanks_after = np.diff(np.searchsorted(blanks, times), append=len(blanks)) > 0
        has_blanks = 2 * np.count_nonzero(blanks_after & slow) > np.count_nonzero(slow)
        # Halfway, on a log scale, between readings that stay as they were and ones that grow in proportion.
        grows = _growth(times, sizes, slow, _keeps(steps, finest)) > np.sqrt(step / finest)
        if not is_multiple or (grows and not has_blanks):
            return Pace(finest, step, thinned)
        thinned = thinned or step
    if not sustained:
        # A few readings keep a pace if all do, and they span most of the blank rows among which they stand.
        spans = len(blanks) and 2 * (times[-1] - times[0]) >= np.ptp(blanks)
        return Pace(finest, finest if spans and len(steps) > 1 and is_near(steps, finest).all() else 0)
    # A faster stretch that is too brief to set the cadence is still summed, which the user should hear of.
    brief = 0 if thinned else longest_sustained_step(steps, below=finest / SLOWER, share=0)
    return Pace(brief or finest, finest, thinned)


def _keeps(steps: Ticks, step: int) -> Bool[np.ndarray, " row"]:
    """Mark the readings that are `step` from both their neighbours."""
    fits = is_near(steps, step)
    return np.append(fits, False) & np.append(False, fits)


def _growth(
    times: Ticks, sizes: Values, slow: Bool[np.ndarray, " row"], fast: Bool[np.ndarray, " row"]
) -> float:
    """Return how many times larger slow readings are than fast ones of the same season and time of day."""
    if not (slow.any() and fast.any()):
        return np.inf
    days, hours = times // DAY, times // HOUR % 24
    near = []
    for rows, others in ((slow, fast), (fast, slow)):
        close = rows & np.isin(days, np.unique(days[others])[:, None] + _SAME_SEASON)
        near.append(close if close.any() else rows)
    slow, fast = near
    counts, sums = (np.bincount(hours[fast], weights, 24) for weights in (None, sizes[fast]))
    usual = np.where(counts > 0, sums / np.maximum(counts, 1), sizes[fast].mean())
    found, expected = sizes[slow].sum(), usual[hours[slow]].sum()
    if not expected:
        return np.inf if found else 1.0
    return found / expected
