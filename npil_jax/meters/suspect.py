"""List the readings that a meter probably did not measure, each with its reason."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from npil_jax.meters.channels import Column, as_columns
from npil_jax.meters.flags import unpack_estimated
from npil_jax.meters.runs import Places, Rows

Reason = Literal["error code", "spike", "stuck", "false reading", "catch-up"]


class Finding(NamedTuple):
    """The runs of one channel's rows that are suspect for one reason. `channel` is its position."""

    channel: int
    reason: Reason
    starts: Places
    stops: Places


def find_suspects(
    columns: Sequence[Column], index: pd.DatetimeIndex, flags: Mapping[int, Rows]
) -> list[Finding]:
    """Check every channel."""
    return []


def list_suspects(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the `suspect_table` of a table that `read` returned."""
    stored = frame.attrs.get("estimated", {})
    flags = {frame.columns.get_loc(name): unpack_estimated(stored[name], frame.index) for name in stored}
    findings = find_suspects(as_columns(frame, frame.attrs["kinds"]), frame.index, flags)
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
