"""`recover`: check the request, fill the record window by window, and assemble the result."""

import warnings
from collections.abc import Hashable, Mapping
from datetime import timedelta
from typing import Literal

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from npil_jax.meters.grid import regularize
from npil_jax.meters.kinds import Kind
from npil_jax.recovery import audit, checks, plain, windows
from npil_jax.recovery.learned import Learned
from npil_jax.recovery.record import fill_record
from npil_jax.recovery.result import Recovery
from npil_jax.recovery.task import Method, SeriesBands, runs

METHODS: dict[str, Method] = {"auto": Learned(), "npil": plain.npil, "linear": plain.linear}


def recover(
    frame: pd.DataFrame | pd.Series,
    *,
    method: Literal["auto", "npil", "linear"] = "auto",
    max_gap: str | timedelta | None = None,
    coverage: float = 0.9,
    kinds: Mapping[Hashable, Kind] | Kind | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Recovery:
    """Fill the gaps in a table of meter readings. Measured readings come back unchanged.

    Args:
        frame: readings under a DatetimeIndex. A gap is NaN or absent rows. It is not modified.
        method: "auto" learns from the table itself, "npil" is the paper's method as published, and
            "linear" draws straight lines.
        max_gap: leave longer gaps wholly empty, such as "6h". By default every gap is filled.
        coverage: the share of true values that the intervals should hold.
        kinds: "level", "energy" or "register", for all channels or by name. For a channel not named
            here, the kind that `read` found, or else "level".
        seed: the same seed gives the same result.
        progress: show a progress bar.

    Raises:
        InputError: if the table or an option cannot be used.
    """
    checks.check_options(frame, method, METHODS, coverage, seed)
    longest = checks.parse_max_gap(max_gap)
    table = frame.to_frame() if isinstance(frame, pd.Series) else frame
    kinds = checks.resolve_kinds(table.columns, frame.attrs.get("kinds", {}), kinds)
    table, facts = regularize(table, kinds=kinds)
    clock = () if table.index.equals(frame.index) else checks.clock_warnings(frame.index)
    for line in [*clock, *facts.warnings, *checks.channel_warnings(table, kinds)]:
        warnings.warn(line, stacklevel=2)

    columns = [channel.to_numpy() for _, channel in table.items()]
    is_register = [kinds.get(name) == "register" for name in table.columns]
    job = windows.Job(METHODS[method], facts.cadence, is_register, float(coverage), method == "linear")
    # The matrices are small. BLAS's idle threads would only spin, and starve any other process.
    with threadpool_limits(1, "blas"):
        bands, tallies = fill_record(job, columns, table.index, int(seed), progress)
    gaps = _settle_gaps(table, bands, facts.cadence, longest)
    estimated = [np.isnan(column) & ~np.isnan(band[0]) for column, band in zip(columns, bands, strict=True)]

    def like_input(arrays: list[np.ndarray]) -> pd.DataFrame | pd.Series:
        if isinstance(frame, pd.Series):
            result = pd.Series(arrays[0], table.index, name=frame.name, copy=False)
        else:
            result = pd.DataFrame(dict(enumerate(arrays)), table.index, copy=False)
            result.columns = table.columns
        result.attrs = dict(frame.attrs)
        return result

    filled, lower, upper = (like_input([band[row] for band in bands]) for row in range(3))
    errors = audit.error_table(tallies, table.columns, facts.cadence)
    return Recovery(filled, like_input(estimated), lower, upper, errors, gaps, float(coverage), method)


def _settle_gaps(
    table: pd.DataFrame, bands: list[SeriesBands], cadence: pd.Timedelta, longest: pd.Timedelta | None
) -> pd.DataFrame:
    """List the gaps, and empty again those longer than `longest`."""
    found = []
    for position, band in enumerate(bands):
        missing = np.isnan(table.iloc[:, position].to_numpy())
        starts, stops = runs(missing)
        filled = np.full(len(starts), not missing.all())
        if longest is not None:
            filled &= stops - starts <= longest // cadence
            band[:, np.flatnonzero(missing)[np.repeat(~filled, stops - starts)]] = np.nan
        found.append((starts.astype(np.int32), (stops - starts).astype(np.int32), filled))
    # A year of dropouts at 1 Hz is millions of gaps, so nothing here is copied needlessly.
    counts = [len(starts) for starts, _, _ in found]
    starts, lengths, filled = map(np.concatenate, zip(*found, strict=True))
    found.clear()
    columns = {
        "channel": table.columns.to_flat_index().repeat(counts),
        "start": table.index[starts],
        "end": table.index[starts + lengths - 1],
        "length": lengths * cadence.to_timedelta64(),
        "filled": filled,
    }
    return pd.DataFrame(columns, copy=False)
