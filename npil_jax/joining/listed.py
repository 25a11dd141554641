"""The list of estimates that lies beside an output whose own format cannot mark them."""

from pathlib import Path

import numpy as np
import pandas as pd

from npil_jax.errors import InputError
from npil_jax.meters.flags import pack_estimated, unpack_estimated

SUFFIX = ".estimates.csv"
FORMAT_VERSION = 1
_COLUMNS = ["timestamp", "channel", "value", "row", "version"]
_FORMULA = r"^(?=['\s]*[=+\-@])"


def list_path(output: Path) -> Path:
    """Return where the estimates of an output are listed."""
    return output.with_name(output.name.removesuffix(".csv") + SUFFIX)


def listed_text(estimates: pd.DataFrame) -> str:
    """Return the list, given each estimate's timestamp, channel, value and row of the output."""
    guarded = estimates.assign(channel=estimates["channel"].astype(object).replace(_FORMULA, "'", regex=True))
    listed = guarded.assign(version=FORMAT_VERSION)[_COLUMNS]
    return listed.to_csv(index=False, lineterminator="\n", float_format="%.15g")


def mark_listed(frame: pd.DataFrame, path: Path, *, is_binned: bool) -> tuple[int, list[str]]:
    """Mark the readings that are listed beside their file, unless they have changed since.

    If the table `is_binned` to another cadence, each row that a listed time went into is marked.

    Returns:
        How many were marked, and the listed channels that the table lacks.
    """
    if not path.is_file() or not (beside := list_path(path)).is_file():
        return 0, []
    try:
        listed = pd.read_csv(
            beside, usecols=_COLUMNS, dtype={"channel": str, "value": float}, na_filter=False
        )
        if (listed["version"] != FORMAT_VERSION).any():
            raise ValueError(f"its version is not {FORMAT_VERSION}, so it may need a later npil_jax.")
        has_zone = frame.index.tz is not None and listed["timestamp"].str.contains(r":\d\d.*[-+]").any()
        clock = listed["timestamp"].str.replace(r"[-+]\d\d:\d\d$", "", regex=True)
        times = pd.DatetimeIndex(pd.to_datetime(listed["timestamp"] if has_zone else clock, utc=has_zone))
    except (ValueError, OSError, AttributeError) as error:
        raise InputError(
            f"{beside} should list the estimates in {path.name}, but cannot be read: {error}"
        ) from None
    ticks = (frame.index if has_zone else frame.index.tz_localize(None)).as_unit("ns").asi8
    names, count = listed["channel"].str.replace(f"^'{_FORMULA[1:]}", "", regex=True), 0
    for name in frame.columns.intersection(names.unique()):
        own = (names == name).to_numpy()
        values = pd.Series(listed["value"].to_numpy()[own], times[own].as_unit("ns").asi8)
        rows = np.isclose(values[~values.index.duplicated()].reindex(ticks), frame[name], rtol=1e-9, atol=0)
        if is_binned:
            way = -1 if frame.attrs.get("stamps") == "end" else 1
            stamps, step = np.sort(way * ticks), np.diff(ticks[:2]).sum()
            listed_ticks = np.sort(way * values.index.to_numpy())
            begun, ended = (
                np.searchsorted(listed_ticks, edges)
                for edges in (stamps, np.append(stamps[1:], stamps[-1] + step))
            )
            rows = (ended > begun)[::way] & frame[name].notna().to_numpy()
        if rows.any():
            count += int(rows.sum())
            marks = frame.attrs.setdefault("estimated", {})
            rows |= unpack_estimated(marks[name], frame.index) if name in marks else False
            marks[name] = pack_estimated(frame.index, rows)
    return count, [name for name in names.unique() if name not in frame]
