"""List the readings that a meter probably did not measure, each with its reason."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from npil_jax.meters.channels import Column, as_columns
from npil_jax.meters.faults.extremes import error_codes, spikes
from npil_jax.meters.faults.outages import catch_ups
from npil_jax.meters.faults.stuck import stuck_values
from npil_jax.meters.flags import unpack_estimated
from npil_jax.meters.history import History, find_history
from npil_jax.meters.runs import Positions, RowMask, runs, runs_of

Reason = Literal["error code", "spike", "stuck", "false reading", "catch-up"]
Found = dict[Reason, tuple[Positions, Positions]]


class Finding(NamedTuple):
    """The runs of one channel's rows that are suspect for one reason. `channel` is its position."""

    channel: int
    reason: Reason
    starts: Positions
    stops: Positions


def find_suspects(
    columns: Sequence[Column], index: pd.DatetimeIndex, flags: Mapping[int, RowMask]
) -> tuple[list[Finding], dict[int, History]]:
    """Check every channel.

    Args:
        columns: The channels.
        index: Their times.
        flags: The rows that the source estimated, by the channel's position. An estimate may well be flat,
            and is flagged already, so it is not suspect.

    Returns:
        What was found, in which no row is suspect for two reasons, and each register's history.
    """
    findings, histories = [], {}
    for at, column in enumerate(columns):
        column = column.hiding(flags[at]) if at in flags else column
        column = column.hiding(codes := error_codes(column))
        if column.kind == "register":
            history = histories[at] = find_history(column, index)
            found: Found = {"false reading": runs_of(history.false), "stuck": runs_of(history.stuck)}
        else:
            found = {} if column.is_price else _check_load(column, codes | flags.get(at, False))
        found["error code"] = runs(codes)
        findings += [Finding(at, reason, *spans) for reason, spans in found.items() if len(spans[0])]
    return findings, histories


def _check_load(column: Column, hidden: RowMask) -> Found:
    is_spike = spikes(column)
    found: Found = {"stuck": runs(stuck_values(column))}
    if not column.is_state:
        starts, stops = catch_ups(column, is_spike)
        # Hidden rows only look like the blanks of an outage.
        is_outage = np.equal(*np.searchsorted(np.flatnonzero(hidden), [starts, stops]))
        found["catch-up"] = starts[is_outage], stops[is_outage]
        is_spike[stops[is_outage] - 1] = False
    return found | {"spike": runs(is_spike)}


def list_suspects(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the `suspect_table` of a table that `read` returned."""
    stored = frame.attrs.get("estimated", {})
    flags = {frame.columns.get_loc(name): unpack_estimated(stored[name], frame.index) for name in stored}
    findings, _ = find_suspects(as_columns(frame, frame.attrs["kinds"]), frame.index, flags)
    return suspect_table(findings, frame.columns, frame.index)


def suspect_table(findings: Sequence[Finding], names: pd.Index, index: pd.DatetimeIndex) -> pd.DataFrame:
    """Lay out findings for people.

    Args:
        findings: What `find_suspects` returned.
        names: The channels' names.
        index: The table's times.

    Returns:
        One row for each run, by channel and time: its `channel`, its first and last time (`start`, `end`),
        its number of `rows` and the `reason`.
    """
    counts = [len(finding.starts) for finding in findings]
    channels = np.repeat([finding.channel for finding in findings], counts).astype(int)
    reasons = np.repeat([finding.reason for finding in findings], counts).astype(str)
    starts = np.concatenate([np.zeros(0, int), *(finding.starts for finding in findings)])
    stops = np.concatenate([np.zeros(0, int), *(finding.stops for finding in findings)])
    order = np.lexsort((starts, channels))
    return pd.DataFrame(
        {
            "channel": names.to_flat_index()[channels[order]],
            "start": index[starts[order]],
            "end": index[stops[order] - 1],
            "rows": (stops - starts)[order],
            "reason": reasons[order],
        }
    )


def describe_suspects(suspect: pd.DataFrame, limit: int = 20) -> str:
    """Return the first `limit` rows of `suspect_table` as text."""
    more = f"\nand {len(suspect) - limit:,} more" if len(suspect) > limit else ""
    return suspect.head(limit).to_string(index=False) + more


def summarize_suspects(suspect: pd.DataFrame, limit: int = 3) -> str:
    """Return a sentence that counts the rows of `suspect_table`, and places the first `limit` kinds."""
    firsts = suspect.drop_duplicates(["channel", "reason"])
    places = [f"{row.reason} in {row.channel!r} at {row.start}" for row in firsts.head(limit).itertuples()]
    more = f"; and {len(suspect) - len(places):,} more" if len(suspect) > len(places) else ""
    return f"{suspect['rows'].sum():,} reading(s) are suspect ({'; '.join(places)}{more})."
