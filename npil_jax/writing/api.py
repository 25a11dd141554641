"""`write`: check the request, choose the writer, and let it write."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from npil_jax.errors import InputError
from npil_jax.files import FilePath, remove_drafts
from npil_jax.io.layout.value import Layout, as_layout
from npil_jax.meters.periods import Period
from npil_jax.recovery.result import Recovery
from npil_jax.writing.formats import Format, choose_format
from npil_jax.writing.home_assistant.file import plan_import
from npil_jax.writing.record import table_of
from npil_jax.writing.request import ByChannel, Request, Writer, check_request
from npil_jax.writing.safety import check_paths
from npil_jax.writing.same.layouts import plan_same
from npil_jax.writing.tables.file import plan_table


def write(
    result: Recovery,
    path: FilePath,
    *,
    format: Format | None = None,
    source: FilePath | Sequence[FilePath] = (),
    layout: Layout | Mapping[str, Any] | FilePath | None = None,
    intervals: bool = False,
    draw: bool = False,
    totals: Period = None,
    statistic_id: ByChannel = None,
    statistic_unit: ByChannel = None,
    overwrite: bool = False,
) -> None:
    """Write a recovery as `npil recover` does. The file appears whole or not at all.

    Args:
        result: What `recover` returned.
        path: The file to write. Its folder is made if need be.
        format: "same" gives the `source` back with its gaps filled, and "home-assistant" writes that
            program's statistics import. By default, the suffix chooses "csv", "csv.gz", "tsv", "xlsx" or
            "parquet".
        source: The file or files that the table was read from. They are never overwritten.
        layout: How the source was read, if that took options. `sniff` with the same options returns it.
        intervals: Add the columns `NAME_lower` and `NAME_upper`.
        draw: Fill with one draw, chosen by the seed of `recover`, in place of the estimate.
        totals: Write the totals of each period, such as "1D" or "all", in place of the readings.
        statistic_id: Home Assistant's name for the only channel, or for each by name, if the table lacks it.
        statistic_unit: The unit that Home Assistant stores, for all channels or by name.
        overwrite: Replace a file that is at `path` already.

    Raises:
        InputError: The options do not fit the format or the table, or `path` may not be written.
    """
    if not isinstance(result, Recovery):
        raise InputError(f"write takes what recover returns, not a {type(result).__name__}.")
    target = _as_path(path, "path")
    listed = source if isinstance(source, list | tuple) else [source]
    request = Request(
        target,
        choose_format(target, format),
        tuple(_as_path(each, "source") for each in listed),
        intervals,
        draw,
        totals,
        statistic_id,
        statistic_unit,
        as_layout(layout),
    )
    check_request(request)
    check_paths(request.outputs, request.sources)
    # A table does not know the file that it came from, so any file might be that input.
    for taken in (
        each for each in request.outputs if os.path.exists(os.path.realpath(each)) and not overwrite
    ):
        raise InputError(f"{taken} exists already: choose another name, or pass overwrite=True.")
    writer = plan(table_of(result), request)
    target.parent.mkdir(parents=True, exist_ok=True)
    remove_drafts(request.outputs)
    writer.write(result)


def plan(table: pd.DataFrame, request: Request) -> Writer:
    """Return the writer for a table, whose gaps may still be open, or refuse what cannot be written."""
    planner = {"same": plan_same, "home-assistant": plan_import}.get(request.format, plan_table)
    return planner(table, request)


def _as_path(path: object, argument: str) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The {argument} must be the name of a file, not a {type(path).__name__}.")
    return Path(path).expanduser()
