"""Settle what a table's readings mean: which are kept, which are learned from, and which gaps are filled."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from npil_jax.errors import InputError
from npil_jax.meters.channels import as_columns
from npil_jax.meters.history import History
from npil_jax.meters.relations import Tie, Ties, energy_between, find_ties
from npil_jax.meters.resets import LEAP
from npil_jax.meters.runs import NO_ROWS, Positions, RowMask, RowValues, Runs, rows_of, runs
from npil_jax.meters.suspect import Suspects, find_suspects, suspect_table
from npil_jax.recovery.record import Between, Channel, Gaps, KnownSums, without

Ends = Literal["fill", "leave"]


class Policy(NamedTuple):
    """What the user chose. Gaps of more than `longest` rows stay empty."""

    longest: float = np.inf
    ends: Ends = "fill"
    repair: bool = False

    def gaps(self, readings: RowValues) -> Gaps:
        # A year of dropouts at 1 Hz is millions of gaps, hence the small integers.
        starts, stops = (edges.astype(np.int32) for edges in runs(np.isnan(readings)))
        filled = stops - starts <= min(self.longest, len(readings) - 1)
        if self.ends == "leave":
            filled &= (starts > 0) & (stops < len(readings))
        return Gaps(starts, stops, filled)


def prepare(
    table: pd.DataFrame, flags: Sequence[RowMask], pairs: Mapping[int, int], policy: Policy
) -> tuple[list[Channel], pd.DataFrame, Ties]:
    """Prepare each channel of a table.

    Args:
        table: Float readings on a regular grid, with their "kinds" and "stamps" in `attrs`.
        flags: Each channel's rows that the source estimated.
        pairs: The position of the register that the user gave to each energy channel.
        policy: What to repair, and what to leave empty.

    Returns:
        The channels, the table of their suspect readings, and the ties between interval energy and registers.
    """
    columns, channels, suspects = as_columns(table, table.attrs["kinds"]), [], []
    if wrong := [columns[at].name for at in pairs if columns[at].kind == "register"]:
        raise InputError(f"ties names {wrong[0]!r} as interval energy, but it is a register.")
    for column, estimated in zip(columns, flags, strict=True):
        found, history = find_suspects(column, table.index, estimated)
        channels.append(_prepare_channel(column.values, estimated, found, history, policy))
        suspects.append(found)
    trusted = [each._replace(values=channel.trusted) for each, channel in zip(columns, channels, strict=True)]
    ties = find_ties(trusted, pairs, table.attrs["stamps"])
    tie_together(channels, ties.found)
    return channels, suspect_table(suspects, table.columns, table.index), ties


def _prepare_channel(
    readings: RowValues, estimated: RowMask, suspects: Suspects, history: History | None, policy: Policy
) -> Channel:
    by_reason = {reason: rows_of(*spans) for reason, spans in suspects.items()}
    suspect, stuck = np.concatenate(list(by_reason.values())), by_reason.get("stuck", NO_ROWS)
    outages = suspects.get("catch-up", Runs(NO_ROWS, NO_ROWS))
    kept = without(readings, suspect) if policy.repair else readings
    if policy.repair and len(outages.starts):
        # A gap that stays empty would lose its catch-up's energy, so that outage stays as it was written.
        gaps = policy.gaps(kept)
        is_shared = gaps.filled[np.searchsorted(gaps.starts, outages.starts, "right") - 1]
        unshared = rows_of(*outages.pick(~is_shared))
        kept[unshared] = readings[unshared]

    channel, missing = Channel(kept, policy.gaps(kept), history), np.isnan(kept)
    channel.flagged = np.flatnonzero(estimated & ~missing)
    lost = suspect[missing[suspect] & ~np.isnan(readings[suspect])]
    channel.discarded = lost, readings[lost]
    unseen = np.union1d(channel.flagged, suspect[~missing[suspect]])
    # A channel with nothing else is learned from as it is.
    if len(unseen) < np.count_nonzero(~missing):
        channel.unseen = unseen
    if len(outages.starts):
        channel.sums = (_catch_up_sums(readings, missing, outages),)
    if history and len(channel.unseen):
        # Gaps must join the estimated and stuck readings beside them, but not the false ones.
        channel.rises = _find_rises(without(kept, np.setdiff1d(suspect, stuck)), history)
    elif len(stuck) and not policy.repair:
        channel.held = _find_held(kept, channel.gaps, stuck)
    return channel


def _catch_up_sums(readings: RowValues, missing: RowMask, outages: Runs) -> KnownSums:
    """Return what each outage's `missing` rows share: its catch-up, or nothing if that is kept."""
    rows, group = rows_of(*outages), np.repeat(np.arange(len(outages.starts)), outages.lengths)
    amounts = np.where(missing[outages.stops - 1], readings[outages.stops - 1], 0).astype(float)
    return KnownSums(rows[missing[rows]], group[missing[rows]], amounts, amounts)


def _find_held(kept: RowValues, gaps: Gaps, stuck: Positions) -> tuple[Positions, RowValues]:
    """Find the gaps that a stuck reading ends, unless they have more rows than are stuck at its value."""
    held = Runs(gaps.starts, gaps.stops).pick(np.isin(gaps.stops, stuck))
    levels, counts = np.unique(kept[stuck], return_counts=True)
    held = held.pick(held.lengths <= counts[np.searchsorted(levels, kept[held.stops])])
    return rows_of(*held), np.repeat(kept[held.stops], held.lengths)


def _find_rises(register: RowValues, history: History) -> Between:
    """Return the gaps across which `register` is known to have only risen."""
    gaps = Between.readings_of(register)
    return gaps.pick(np.less_equal(*gaps.sides(register)) & ~history.breaks_between(gaps.left, gaps.right))


def tie_together(channels: Sequence[Channel], ties: Sequence[Tie]) -> None:
    """Tell each tied channel what the other one knows of its gaps."""
    for tie in ties:
        energy, register = channels[tie.energy], channels[tie.register]
        assert register.history
        energy.sums = (_register_sums(energy.kept, register.trusted, tie, register.history), *energy.sums)
        register.tie = tie
        register.open_ends = _find_open_ends(register.kept, register.trusted, register.history)
        if not len(register.unseen):
            register.rises = _find_rises(register.kept, register.history)


def _register_sums(energy: RowValues, register: RowValues, tie: Tie, history: History) -> KnownSums:
    """Return what the gaps in `energy` must hold, wherever its register was read before and after them."""
    read, missing = np.flatnonzero(~np.isnan(register)), np.flatnonzero(np.isnan(energy))
    span = np.searchsorted(read, missing + tie.lag) - 1
    measured = energy_between(np.nan_to_num(energy), read, tie.lag)
    rest = tie.factor * np.diff(register[read].astype(float)) - measured
    most = LEAP * np.fmax.reduce(energy) * energy_between(np.isnan(energy), read, tie.lag)
    usable = (rest >= -tie.slack) & (rest <= most) & ~history.breaks_between(read[:-1], read[1:])
    chosen = np.isin(span, np.flatnonzero(usable))
    spans, group = np.unique(span[chosen], return_inverse=True)
    return KnownSums(missing[chosen], group, *np.maximum(rest[spans] + [[-tie.slack], [tie.slack]], 0))


def _find_open_ends(kept: RowValues, trusted: RowValues, history: History) -> tuple[Positions, Positions]:
    """Return the gaps at a register's ends that lie beside a trusted reading, with no restart in them."""
    first, last = np.flatnonzero(~np.isnan(kept))[[0, -1]]
    restarts = history.restarts.between(np.array([0, last]), np.array([first, len(kept) - 1]))
    start, stop = np.where(np.isnan(trusted[[first, last]]) | restarts, [first, last + 1], [0, len(kept)])
    rows = np.append(np.arange(start, first), np.arange(last + 1, stop))
    return rows, np.clip(rows, first, last)
