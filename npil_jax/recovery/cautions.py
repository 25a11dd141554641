"""Warn of a table that is probably not what its owner thinks."""

from collections import Counter
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from npil_jax.io.options import listing
from npil_jax.io.time.zones import find_clock_changes
from npil_jax.meters.history import unwind
from npil_jax.meters.relations import MISMATCH, Tie, Ties
from npil_jax.meters.runs import RowValues
from npil_jax.meters.suspect import Finding, summarize_suspects
from npil_jax.recovery.preparing.channels import Prepared
from npil_jax.wording import bare_flags, flag

# A stretch at a channel's end is long if it lasts a day or a quarter of the record, unless it is a few rows.
LONG_END, LONG_END_SHARE, MIN_END_ROWS = pd.Timedelta(days=1), 0.25, 7
# A fill is large if it adds more than this share of what was measured.
LARGE_FILL = 0.5


def tie_warnings(names: pd.Index, ties: Ties) -> Iterator[str]:
    """Yield a line for the pairs that may be ties, and one for those that were stated and disagree."""
    for energy, register in (names[list(pair)] for pair in ties.likely[:1]):
        yield (
            f"{energy!r} may be the energy that the register {register!r} counts, but their readings do not "
            f"confirm it, so its gaps are filled without regard to the register. If it is, pass "
            f"{flag('ties', {str(energy): str(register)})}, or state that in a layout."
            f"{likewise([names[at] for at, _ in ties.likely])}"
        )
    for energy, register in (names[list(pair)] for pair in ties.doubtful[:1]):
        yield (
            f"{energy!r} is said to be the energy that the register {register!r} counts, but the two do not "
            "agree. Its gaps follow the register in the ratio that the two have elsewhere, if they have one."
            f"{likewise([names[at] for at, _ in ties.doubtful])}"
        )


def unbound_warnings(
    table: pd.DataFrame, channels: Sequence[Prepared], stated: Mapping[int, int]
) -> Iterator[str]:
    """Yield a line if gaps lie beyond the readings of the register that was stated for them."""
    unbound = {}
    for energy, register in stated.items():
        read, (starts, stops, filled) = (
            np.flatnonzero(~np.isnan(channels[register].trusted)),
            channels[energy].gaps,
        )
        first, last = read[[0, -1]] if len(read) else (len(table), 0)
        if (beyond := filled & ((starts < first) | (stops > last + 1))).any():
            unbound[table.columns[energy]] = table.columns[register], table.index[starts[beyond][0]]
    for name, (register, time) in list(unbound.items())[:1]:
        yield (
            f"The gap in {name!r} from {time} does not lie between two readings of {register!r}, so its "
            "fill is "
            f"not bound by that register.{likewise(list(unbound))}"
        )


def conflict_warnings(
    table: pd.DataFrame, channels: Sequence[Prepared], ties: Sequence[Tie], fills: Sequence[RowValues]
) -> Iterator[str]:
    """Yield a line if estimates contradict a register, as earlier ones may after a late reading."""
    found: dict[int, str] = {}
    for at, (channel, fill) in enumerate(zip(channels, fills, strict=True)):
        rows = channel.flagged[channel.flagged < len(table) - 1]
        # A fall by more than half is a restart.
        falls = rows[(fill[rows] / 2 < fill[rows + 1]) & (fill[rows + 1] < fill[rows])]
        if channel.is_register and len(falls):
            found[at] = f"it falls after the estimate at {table.index[falls[0]]}"
    for tie in ties:
        for left, right, energy, rise in _mismatches(channels, tie, fills[tie.energy])[:1]:
            found[tie.energy] = (
                f"from {table.index[left]} to {table.index[right]} it holds {energy:,.6g}, where "
                f"{table.columns[tie.register]!r} counts {rise:,.6g}"
            )
    for at in list(found)[:1]:
        yield (
            f"The estimates in {table.columns[at]!r} do not agree with the readings: {found[at]}."
            f"{likewise(table.columns[list(found)].tolist())} Estimates that came with the table are kept; "
            "to renew them, recover from the measured readings alone."
        )


def _mismatches(
    channels: Sequence[Prepared], tie: Tie, fill: RowValues
) -> list[tuple[int, int, float, float]]:
    """Return the spans between a register's readings whose energy holds estimates, and is not their rise."""
    register, history = channels[tie.register].trusted, channels[tie.register].history
    read = np.flatnonzero(~np.isnan(register))
    if len(read) < 2 or history is None:
        return []
    rows, edges = slice(read[0] + 1 - tie.lag, read[-1] + 1 - tie.lag), read[:-1] - read[0]
    energy, rises = (
        np.add.reduceat(fill[rows], edges, dtype=float),
        tie.factor * np.diff(register[read].astype(float)),
    )
    is_estimated = np.isnan(channels[tie.energy].kept)
    is_estimated[channels[tie.energy].flagged] = True
    # One row more or less is no conflict, since the lag may be unknown.
    slack = tie.slack + MISMATCH * np.abs(rises) + np.nanmax(np.abs(fill))
    is_off = np.logical_or.reduceat(is_estimated[rows], edges) & (np.abs(energy - rises) > slack)
    is_off &= (rises >= 0) & ~history.breaks_between(read[:-1], read[1:])
    return list(zip(read[:-1][is_off], read[1:][is_off], energy[is_off], rises[is_off], strict=True))


def clock_warnings(index: pd.DatetimeIndex) -> Iterator[str]:
    for change in find_clock_changes(index)[:1]:
        harm = "its two sets of readings are averaged" if change.repeated else "it is filled as a gap"
        yield (
            f"{change}, and {harm}. If these are local times, give the index its zone first, as in "
            f"frame.tz_localize({str(change.zone)!r}, ambiguous='infer')."
        )


def channel_warnings(
    table: pd.DataFrame, channels: Sequence[Prepared], unstated: Collection[Hashable]
) -> Iterator[str]:
    """Yield a line for the empty channels, and one for those that are filled as registers on a guess."""
    gappy = {name: each for name, each in zip(table.columns, channels, strict=True) if len(each.gaps.starts)}
    if empty := [name for name, each in gappy.items() if np.isnan(each.kept).all()]:
        yield f"The channel {empty[0]!r} has no readings, so it stays empty.{likewise(empty)}"
    # Interval energy that agrees with a register confirms it.
    if counting := [
        name for name in unstated if name in gappy and gappy[name].is_register and not gappy[name].tie
    ]:
        yield (
            f"The channel {counting[0]!r} looks like a running total, and is filled as one. To confirm that, "
            f"pass {flag('kinds', {str(counting[0]): 'register'})}, or 'level' if it is not."
            f"{likewise(counting)}"
        )


def jump_warnings(table: pd.DataFrame, channels: Sequence[Prepared]) -> Iterator[str]:
    """Yield a line for the registers' jumps that totals leave out, and one for those that they include."""
    jumps = {name: each.history for name, each in zip(table.columns, channels, strict=True) if each.history}
    outcomes = {
        "The meter seems to have been replaced, so totals leave the jump out and count the usual load in its "
        "place.": {name: each.jumps.left + 1 for name, each in jumps.items() if len(each.jumps.left)},
        "That may be consumption, so totals include it. If the meter was replaced, recover the time before "
        f"and after on their own, with {bare_flags('end', 'start')}.": {
            name: each.doubtful for name, each in jumps.items() if len(each.doubtful)
        },
    }
    for outcome, found in outcomes.items():
        if names := list(found):
            rows = found[names[0]]
            yield (
                f"The register {names[0]!r} rises or falls far faster than it counts, {len(rows):,} time(s), "
                f"first at {table.index[rows[0]]}. {outcome}{likewise(names)}"
            )


def likewise(names: Sequence[Hashable]) -> str:
    return f" The same goes for {listing(names[1:])}." if names[1:] else ""


def end_warnings(table: pd.DataFrame, channels: Sequence[Prepared], cadence: pd.Timedelta) -> Iterator[str]:
    """Yield a line if a long stretch before a channel's first reading, or after its last, is to be filled."""
    long = max(MIN_END_ROWS, min(LONG_END / cadence, LONG_END_SHARE * len(table)))
    stretches = []
    for name, channel in zip(table.columns, channels, strict=True):
        starts, stops, filled = channel.gaps
        at_end = filled & (stops - starts >= long) & ((starts == 0) | (stops == len(table)))
        stretches += [(stops[at] - starts[at], name, starts[at], stops[at]) for at in np.flatnonzero(at_end)]
    if table.attrs.get("padded"):
        # The rows that all channels lack were asked for.
        lacking = Counter(stretch[2:] for stretch in stretches)
        stretches = [stretch for stretch in stretches if lacking[stretch[2:]] < len(channels)]
    if stretches:
        rows, name, start, stop = max(stretches, key=lambda stretch: stretch[0])
        side = f"before {table.index[stop]}" if start == 0 else f"after {table.index[start - 1]}"
        more = f" The same goes for {len(stretches) - 1:,} more such stretch(es)." if stretches[1:] else ""
        yield (
            f"The channel {name!r} has no readings in the {rows:,} rows {side}, which are filled although "
            f"its meter may not have been there.{more} To keep such rows empty, pass "
            f"{flag('ends', 'leave')}."
        )


def fill_warnings(names: pd.Index, channels: Sequence[Prepared], fills: Sequence[RowValues]) -> Iterator[str]:
    """Yield a line if a fill adds much to what was measured."""
    amounts = dict(zip(names, map(_measured_and_added, channels, fills), strict=True))
    if large := [name for name, (measured, added) in amounts.items() if added > LARGE_FILL * measured > 0]:
        measured, added = amounts[large[0]]
        yield (
            f"The estimates add {added / measured:,.0%} to what was measured in {large[0]!r}."
            f"{likewise(large)} If the meter was not there all that time, leave long gaps empty with "
            f"{flag('max_gap')}, or read a shorter period with {bare_flags('start', 'end')}."
        )


def _measured_and_added(channel: Prepared, fill: RowValues) -> tuple[float, float]:
    """Return both amounts. A register measures what passed in a gap, for itself and for its tied energy."""
    is_measured = ~np.isnan(channel.kept)
    if is_measured.all() or not is_measured.any():
        return 0, 0
    if channel.history:
        level = unwind(fill, channel.history, channel.history.false)
        whole, known = level[~np.isnan(level)], level[is_measured & ~np.isnan(level)]
        return abs(known[-1] - known[0]), abs(known[0] - whole[0]) + abs(whole[-1] - known[-1])
    for sums in channel.sums:
        is_measured[sums.rows] = True
    sizes = np.abs(fill)
    return np.nansum(sizes, dtype=float, where=is_measured), np.nansum(sizes, dtype=float, where=~is_measured)


def suspect_warnings(
    suspect: pd.DataFrame, channels: Sequence[Prepared], findings: Sequence[Finding], repair: bool
) -> Iterator[str]:
    """Yield a line if suspect readings stay in the result."""
    if findings and not repair:
        yield (
            f"{summarize_suspects(suspect)} They are kept, but not learned from. To treat them as gaps, pass "
            f"{flag('repair', True)}."
        )
    elif any(not np.isnan(channels[each.channel].kept[each.stops - 1]).all() for each in findings):
        yield "A catch-up is not repaired, since its outage is to stay empty and its energy would be lost."
