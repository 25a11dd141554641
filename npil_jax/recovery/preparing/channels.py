"""Settle what a table's readings mean: which are kept, which are learned from, and which gaps are filled."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool

from npil_jax.errors import InputError
from npil_jax.meters.channels import as_columns
from npil_jax.meters.history import History
from npil_jax.meters.relations import Tie, Ties, find_ties
from npil_jax.meters.runs import Positions, RowMask, RowValues, rows_of, runs
from npil_jax.meters.suspect import Finding, find_suspects
from npil_jax.recovery.finishing.known_sums import (
    KnownSums,
    OpenEnds,
    Rises,
    catch_up_sums,
    counted_already,
    find_open_ends,
    find_rises,
    register_sums,
)

Ends = Literal["fill", "leave"]
_NO_ROWS = np.zeros(0, int)


class Policy(NamedTuple):
    """What the user chose. Gaps of more than `longest` rows stay empty."""

    longest: int | None
    ends: Ends
    repair: bool


class Gaps(NamedTuple):
    """A channel's runs of missing rows, and whether each is to be filled."""

    starts: Positions
    stops: Positions
    filled: Bool[np.ndarray, " run"]

    def left_empty(self) -> Positions:
        """Return the rows that stay empty."""
        return rows_of(self.starts[~self.filled], self.stops[~self.filled])


class Prepared(NamedTuple):
    """One channel, ready to be filled and finished.

    Attributes:
        kept: The readings that come back unchanged. NaN marks the gaps, and what was repaired.
        trusted: What the model sees: `kept`, without the source's estimates and the suspect readings.
            It is the same array if there are none.
        history: What it did besides counting, if it is a register.
        gaps: The gaps in `kept`.
        flagged: The rows of `kept` that the source estimated.
        sums: What is known of the sums of its gaps.
        rises: For a register, the gaps that may have to be shaped again after filling.
        tie: For a register, its tie to interval energy, which gives that shape.
        open_ends: For a tied register, the rows at its ends that are counted from that energy.
        discarded: The rows whose readings a repair turned into gaps, and those readings.
        held: The rows of short gaps inside a stuck run that is kept, and the value that it is stuck at.
    """

    kept: RowValues
    trusted: RowValues
    history: History | None
    gaps: Gaps
    flagged: Positions
    sums: tuple[KnownSums, ...] = ()
    rises: Rises | None = None
    tie: Tie | None = None
    open_ends: OpenEnds | None = None
    discarded: tuple[Positions, RowValues] = (_NO_ROWS, np.zeros(0))
    held: tuple[Positions, RowValues] = (_NO_ROWS, np.zeros(0))

    @property
    def is_register(self) -> bool:
        return self.history is not None

    @property
    def has_unseen(self) -> bool:
        """Whether some readings are kept, but not shown to the model."""
        return self.trusted is not self.kept


def prepare(
    table: pd.DataFrame, flags: Mapping[int, RowMask], pairs: Mapping[int, int], policy: Policy
) -> tuple[list[Prepared], list[Finding], Ties]:
    """Prepare each channel of a table.

    Args:
        table: Float readings on a regular grid, with their "kinds" and "stamps" in `attrs`.
        flags: The rows that the source estimated, by the channel's position.
        pairs: The position of the register that the user gave to each energy channel.
        policy: What to repair, and what to leave empty.

    Returns:
        The channels, their suspect readings, and the ties between interval energy and registers.
    """
    columns = as_columns(table, table.attrs["kinds"])
    if wrong := [columns[at].name for at in pairs if columns[at].kind == "register"]:
        raise InputError(f"ties names {wrong[0]!r} as interval energy, but it is a register.")
    findings, histories = find_suspects(columns, table.index, flags)
    own: list[list[Finding]] = [[] for _ in columns]
    for finding in findings:
        own[finding.channel].append(finding)
    channels = [
        _prepare_channel(column.values, flags.get(at), own[at], histories.get(at), policy)
        for at, column in enumerate(columns)
    ]
    trusted = [each._replace(values=channel.trusted) for each, channel in zip(columns, channels, strict=True)]
    ties = find_ties(trusted, pairs, table.attrs["stamps"])
    _tie_together(channels, ties.found)
    return channels, findings, ties


def prepare_tied(
    columns: Sequence[RowValues], histories: Sequence[History | None], ties: Sequence[Tie]
) -> list[Prepared]:
    """Prepare channels whose readings are all trusted, and whose `ties` are known already."""
    fill_all = Policy(longest=None, ends="fill", repair=False)
    channels = [_prepare_channel(each, None, [], histories[at], fill_all) for at, each in enumerate(columns)]
    _tie_together(channels, ties)
    return channels


def _tie_together(channels: list[Prepared], ties: Sequence[Tie]) -> None:
    """Tell each tied channel, in place, what the other one knows of its gaps."""
    for tie in ties:
        energy, register = channels[tie.energy], channels[tie.register]
        assert register.history
        sums = register_sums(energy.kept, register.trusted, tie, register.history)
        channels[tie.energy] = energy._replace(sums=(sums, *energy.sums))
        rises = register.rises or find_rises(register.kept, register.history)
        ends = find_open_ends(register.kept, register.trusted, register.history)
        channels[tie.register] = register._replace(rises=rises, tie=tie, open_ends=ends)


def _prepare_channel(
    readings: RowValues,
    flags: RowMask | None,
    findings: Sequence[Finding],
    history: History | None,
    policy: Policy,
) -> Prepared:
    if policy.repair:
        kept, sums = _repair(readings, findings, policy)
    else:
        kept, outages = readings, [each for each in findings if each.reason == "catch-up"]
        sums = tuple(counted_already(kept, each.starts, each.stops) for each in outages)
    flagged = _NO_ROWS if flags is None else np.flatnonzero(flags & ~np.isnan(kept))
    trusted = _without(kept, [flagged, *_rows(findings)])
    if trusted is not kept and np.isnan(trusted).all():
        trusted = kept
    rises = None
    if history and trusted is not kept:
        # Gaps must join the estimated and stuck readings beside them, but not the false ones.
        false = _rows([finding for finding in findings if finding.reason != "stuck"])
        rises = find_rises(_without(kept, false), history)
    gaps = _find_gaps(kept, policy)
    lost = _NO_ROWS if kept is readings else np.flatnonzero(np.isnan(kept) & ~np.isnan(readings))
    discarded = lost, readings[lost]
    stuck = [] if history or policy.repair else [each for each in findings if each.reason == "stuck"]
    channel = Prepared(kept, trusted, history, gaps, flagged, sums, rises, discarded=discarded)
    return channel._replace(held=_find_held(kept, gaps, *_rows(stuck))) if stuck else channel


def _find_held(kept: RowValues, gaps: Gaps, stuck: Positions) -> tuple[Positions, RowValues]:
    """Find the gaps that a stuck reading ends, unless they have more rows than are stuck at its value."""
    inside = np.isin(gaps.stops, stuck)
    starts, stops = gaps.starts[inside], gaps.stops[inside]
    levels, counts = np.unique(kept[stuck], return_counts=True)
    short = stops - starts <= counts[np.searchsorted(levels, kept[stops])]
    return rows_of(starts[short], stops[short]), np.repeat(kept[stops[short]], (stops - starts)[short])


def _repair(
    readings: RowValues, findings: Sequence[Finding], policy: Policy
) -> tuple[RowValues, tuple[KnownSums, ...]]:
    """Return the readings without the suspect ones, and the sums that their catch-ups leave to share."""
    kept = _without(readings, _rows(findings))
    for _, reason, starts, stops in findings:
        if reason == "catch-up":
            gaps = _find_gaps(kept, policy)
            shared = gaps.filled[np.searchsorted(gaps.starts, starts, "right") - 1]
            # A gap that stays empty would lose its catch-up's energy, so that outage stays as it was written.
            unshared = rows_of(starts[~shared], stops[~shared])
            kept[unshared] = readings[unshared]
            return kept, (catch_up_sums(readings, starts[shared], stops[shared]),)
    return kept, ()


def _find_gaps(readings: RowValues, policy: Policy) -> Gaps:
    # A year of dropouts at 1 Hz is millions of gaps, hence the small integers.
    starts, stops = (edges.astype(np.int32) for edges in runs(np.isnan(readings)))
    filled = stops - starts < len(readings)
    if policy.longest is not None:
        filled &= stops - starts <= min(policy.longest, len(readings))
    if policy.ends == "leave":
        filled &= (starts > 0) & (stops < len(readings))
    return Gaps(starts, stops, filled)


def _rows(findings: Sequence[Finding]) -> list[Positions]:
    return [rows_of(finding.starts, finding.stops) for finding in findings]


def _without(readings: RowValues, groups: Sequence[Positions]) -> RowValues:
    """Return the readings with NaN at each group of rows. They are copied only if there are such rows."""
    if any(map(len, groups)):
        readings = readings.copy()
        readings[np.concatenate(groups)] = np.nan
    return readings
