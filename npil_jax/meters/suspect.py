"""List the readings that a meter probably did not measure, each with its reason."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd

from npil_jax.meters.channels import Column, as_columns
from npil_jax.meters.faults import catch_ups, error_codes, spikes, stuck_values
from npil_jax.meters.flags import unpack_estimated
from npil_jax.meters.history import History, find_history
from npil_jax.meters.runs import NO_ROWS, RowMask, Runs, runs, runs_of

Reason = Literal["error code", "spike", "stuck", "false reading", "catch-up"]
# One channel's suspect rows. No row is suspect for two reasons.
Suspects = dict[Reason, Runs]


def find_suspects(
    column: Column, index: pd.DatetimeIndex, estimated: RowMask
) -> tuple[Suspects, History | None]:
    """Return a channel's suspect readings, and its history if it is a register.

    The rows that the source `estimated` may well be flat, and are flagged already, so they are not suspect.
    """
    column = column.hiding(estimated)
    column = column.hiding(codes := error_codes(column))
    found: Suspects = {"error code": runs(codes)}
    if column.kind == "register":
        history = find_history(column, index)
        return found | {"false reading": runs_of(history.false), "stuck": runs_of(history.stuck)}, history
    if column.is_price:
        return found, None
    is_spike = spikes(column)
    if not column.is_state:
        outages = catch_ups(column, is_spike)
        # Hidden rows only look like the blanks of an outage.
        found["catch-up"] = outages.pick(
            np.equal(*np.searchsorted(np.flatnonzero(codes | estimated), outages))
        )
        is_spike[found["catch-up"].stops - 1] = False
    return found | {"stuck": runs(stuck_values(column)), "spike": runs(is_spike)}, None


def list_suspects(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the `suspect_table` of a table that `read` returned."""
    stored, index = frame.attrs.get("estimated", {}), frame.index
    suspects = [
        find_suspects(column, index, unpack_estimated(stored.get(column.name), index))[0]
        for column in as_columns(frame, frame.attrs["kinds"])
    ]
    return suspect_table(suspects, frame.columns, index)


def suspect_table(suspects: Sequence[Suspects], names: pd.Index, index: pd.DatetimeIndex) -> pd.DataFrame:
    """Lay out each channel's suspect readings for people.

    Returns:
        One row for each run, by channel and time: its `channel`, its first and last time (`start`, `end`),
        its number of `rows` and the `reason`.
    """
    found = [spans for own in suspects for spans in own.values()]
    starts, stops = np.concatenate([Runs(NO_ROWS, NO_ROWS), *found], axis=1)
    counts = [len(spans.starts) for spans in found]
    channels = np.repeat([at for at, own in enumerate(suspects) for _ in own], counts).astype(int)
    reasons = np.repeat([reason for own in suspects for reason in own], counts).astype(str)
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
