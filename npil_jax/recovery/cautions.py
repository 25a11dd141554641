"""Warn of a table that is probably not what its owner thinks."""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping

import numpy as np
import pandas as pd

from npil_jax.io.options import listing
from npil_jax.meters.history import unwind
from npil_jax.meters.relations import MISMATCH, Tie, energy_between
from npil_jax.recovery.record import Channel, Record
from npil_jax.wording import bare_flags, flag

# A stretch at a channel's end is long if it lasts a day or a quarter of the record, unless it is a few rows.
LONG_END, LONG_END_SHARE, MIN_END_ROWS = pd.Timedelta(days=1), 0.25, 7
# A fill is large if it adds more than this share of what was measured.
LARGE_FILL = 0.5
# So many kinds of suspect reading are placed in the warning.
PLACED_SUSPECTS = 3

# The channels to speak of: what to call each, by its position in the record.
Names = Mapping[int, Hashable]


def likewise(names: Iterable[Hashable]) -> str:
    """Return a sentence for all names but the first, of which a warning has just spoken."""
    others = list(names)[1:]
    return f" The same goes for {listing(others)}." if others else ""


def reading_warnings(record: Record, suspect: pd.DataFrame, repair: bool) -> Iterator[str]:
    """Yield a line for the channels that are filled as registers on a guess, and one for suspect readings."""
    channels = dict(zip(record.columns, record.channels, strict=True))
    # Interval energy that agrees with a register confirms it.
    guessed = [name for name in record.unstated if channels[name].history and not channels[name].tie]
    if counting := [name for name in guessed if len(channels[name].gaps.starts)]:
        yield (
            f"The channel {counting[0]!r} looks like a running total, and is filled as one. To confirm that, "
            f"pass {flag('kinds', {str(counting[0]): 'register'})}, or 'level' if it is not."
            f"{likewise(counting)}"
        )
    if len(suspect) and not repair:
        firsts = suspect.drop_duplicates(["channel", "reason"]).head(PLACED_SUSPECTS)
        places = [f"{row.reason} in {row.channel!r} at {row.start}" for row in firsts.itertuples()]
        more = f"; and {len(suspect) - len(places):,} more" if len(suspect) > len(places) else ""
        yield (
            f"{suspect['rows'].sum():,} reading(s) are suspect ({'; '.join(places)}{more}). They are kept, "
            f"but not learned from. To treat them as gaps, pass {flag('repair', True)}."
        )
    elif any(len(channel.suspect) for channel in record.channels):
        yield "A catch-up is not repaired, since its outage is to stay empty and its energy would be lost."


def channel_warnings(record: Record, names: Names, *, is_padded: bool) -> Iterator[str]:
    """Yield all that there is to say of some filled channels, as if they were the whole table.

    If that `is_padded`, the rows that all of them lack at an end were asked for.
    """
    if empty := [name for at, name in names.items() if not record.channels[at].count_readings()]:
        yield f"The channel {empty[0]!r} has no readings, so it stays empty.{likewise(empty)}"
    yield from _jumps(record, names)
    yield from _ties(record, names)
    # A long stretch at an end is the usual cause of a large fill, so the two make one warning.
    if lines := [*_long_ends(record, names, is_padded), *_large_fills(record, names)]:
        yield " ".join(lines)
    if conflicts := find_conflicts(record, names):
        first = next(iter(conflicts))
        yield (
            f"The estimates in {names[first]!r} do not agree with the readings: {conflicts[first]}."
            f"{likewise(names[at] for at in conflicts)} Estimates that came with the table are kept; "
            "to renew them, recover from the measured readings alone."
        )


def _jumps(record: Record, names: Names) -> Iterator[str]:
    """Yield a line for the registers' jumps that totals leave out, and one for those that they include."""
    histories = {name: history for at, name in names.items() if (history := record.channels[at].history)}
    left_out = {name: each.jumps.left + 1 for name, each in histories.items() if len(each.jumps.left)}
    included = {name: each.doubtful for name, each in histories.items() if len(each.doubtful)}
    outcomes = (
        "The meter seems to have been replaced, so totals leave the jump out and count the usual load in its "
        "place.",
        "That may be consumption, so totals include it. If the meter was replaced, recover the time before "
        f"and after on their own, with {bare_flags('end', 'start')}.",
    )
    for found, outcome in zip((left_out, included), outcomes, strict=True):
        for name, rows in list(found.items())[:1]:
            yield (
                f"The register {name!r} rises or falls far faster than it counts, {len(rows):,} time(s), "
                f"first at {record.index[rows[0]]}. {outcome}{likewise(found)}"
            )


def _ties(record: Record, names: Names) -> Iterator[str]:
    """Yield lines for the pairs that may be ties, and for stated ones that disagree or leave gaps unbound."""
    stated, likely, doubtful = (
        [pair for pair in pairs if all(at in names for at in pair)]
        for pairs in (record.ties.stated, record.ties.likely, record.ties.doubtful)
    )
    for energy, register in likely[:1]:
        yield (
            f"{names[energy]!r} may be the energy that the register {names[register]!r} counts, but their "
            "readings do not confirm it, so its gaps are filled without regard to the register. If it is, "
            f"pass {flag('ties', {str(names[energy]): str(names[register])})}, or state that in a layout."
            f"{likewise(map(names.get, dict(likely)))}"
        )
    for energy, register in doubtful[:1]:
        yield (
            f"{names[energy]!r} is said to be the energy that the register {names[register]!r} counts, but "
            "the two do not agree. Its gaps follow the register in the ratio that the two have elsewhere, if "
            f"they have one.{likewise(map(names.get, dict(doubtful)))}"
        )
    unbound = {}
    for energy, register in stated:
        read = np.flatnonzero(~np.isnan(record.channels[register].trusted))
        first, last = read[[0, -1]] if len(read) else (len(record.index), 0)
        starts, stops, filled = record.channels[energy].gaps
        if (beyond := filled & ((starts < first) | (stops > last + 1))).any():
            unbound[names[energy]] = names[register], record.index[starts[beyond][0]]
    for name, (other, time) in list(unbound.items())[:1]:
        yield (
            f"The gap in {name!r} from {time} does not lie between two readings of {other!r}, so its fill is "
            f"not bound by that register.{likewise(unbound)}"
        )


def _long_ends(record: Record, names: Names, is_padded: bool) -> Iterator[str]:
    """Yield a line if a long stretch before a channel's first reading, or after its last, is filled."""
    index, stretches = record.index, []
    long = max(MIN_END_ROWS, min(LONG_END / record.cadence, LONG_END_SHARE * len(index)))
    for at, name in names.items():
        starts, stops, filled = record.channels[at].gaps
        at_end = filled & (stops - starts >= long) & ((starts == 0) | (stops == len(index)))
        stretches += [(name, starts[gap], stops[gap]) for gap in np.flatnonzero(at_end)]
    lacking = Counter(stretch[1:] for stretch in stretches)
    if stretches := [each for each in stretches if not is_padded or lacking[each[1:]] < len(names)]:
        name, start, stop = max(stretches, key=lambda stretch: stretch[2] - stretch[1])
        side = f"before {index[stop]}" if start == 0 else f"after {index[start - 1]}"
        more = f" The same goes for {len(stretches) - 1:,} more such stretch(es)." if stretches[1:] else ""
        yield (
            f"The channel {name!r} has no readings in the {stop - start:,} rows {side}, which are filled "
            f"although its meter may not have been there.{more} To keep such rows empty, pass "
            f"{flag('ends', 'leave')}."
        )


def _large_fills(record: Record, names: Names) -> Iterator[str]:
    """Yield a line if a fill adds much to what was measured."""
    large = {
        name: share for at, name in names.items() if (share := _added_share(record.channels[at])) > LARGE_FILL
    }
    for name, share in list(large.items())[:1]:
        yield (
            f"The estimates add {share:,.0%} to what was measured in {name!r}.{likewise(large)} "
            "If the meter was not there all that time, leave long gaps empty with "
            f"{flag('max_gap')}, or read a shorter period with {bare_flags('start', 'end')}."
        )


def _added_share(channel: Channel) -> float:
    """Compare both amounts. A register measures what passed in a gap, for itself and for its tied energy."""
    if not channel.gaps.filled.any():
        return 0
    is_measured = ~np.isnan(channel.kept)
    if channel.history:
        level = unwind(channel.band[0], channel.history, channel.history.false)
        whole, known = level[~np.isnan(level)], level[is_measured & ~np.isnan(level)]
        measured, added = abs(known[-1] - known[0]), abs(known[0] - whole[0]) + abs(whole[-1] - known[-1])
    else:
        for sums in channel.sums:
            is_measured[sums.rows] = True
        sizes = np.abs(channel.band[0])
        measured, added = (np.nansum(sizes, dtype=float, where=rows) for rows in (is_measured, ~is_measured))
    return added / measured if measured else 0


def find_conflicts(record: Record, names: Names) -> dict[int, str]:
    """Say where each channel's estimates contradict a register, as earlier ones may after a late reading."""
    found, index = {}, record.index
    for at in (at for at in names if record.channels[at].history):
        fill, flagged = record.channels[at].band[0], record.channels[at].flagged
        rows = flagged[flagged < len(index) - 1]
        # A fall by more than half is a restart.
        for row in rows[(fill[rows] / 2 < fill[rows + 1]) & (fill[rows + 1] < fill[rows])][:1]:
            found[at] = f"it falls after the estimate at {index[row]}"
    for tie in (tie for tie in record.ties.found if tie.energy in names and tie.register in names):
        for left, right, energy, rise in _mismatches(record, tie)[:1]:
            found[tie.energy] = (
                f"from {index[left]} to {index[right]} it holds {energy:,.6g}, where "
                f"{names[tie.register]!r} counts {rise:,.6g}"
            )
    return found


def _mismatches(record: Record, tie: Tie) -> list[tuple[int, int, float, float]]:
    """Return the spans between a register's readings whose energy holds estimates, and is not their rise."""
    channel, register = record.channels[tie.energy], record.channels[tie.register]
    read = np.flatnonzero(~np.isnan(register.trusted))
    energy, estimates = (
        energy_between(each, read, tie.lag) for each in (channel.band[0], channel.estimated_rows())
    )
    rises = tie.factor * np.diff(register.trusted[read].astype(float))
    # One row more or less is no conflict, since the lag may be unknown.
    slack = tie.slack + MISMATCH * np.abs(rises) + np.fmax.reduce(np.abs(channel.band[0]))
    assert register.history
    is_off = (estimates > 0) & (np.abs(energy - rises) > slack)
    is_off &= (rises >= 0) & ~register.history.breaks_between(read[:-1], read[1:])
    return list(zip(read[:-1][is_off], read[1:][is_off], energy[is_off], rises[is_off], strict=True))
