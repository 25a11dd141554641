"""`recover_fleet`: a long Dask DataFrame in, and a lazy one out."""

from collections.abc import Mapping
from dataclasses import fields
from functools import partial
from inspect import signature
from pathlib import Path
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet
from distributed import warn

from npil_jax.errors import InputError
from npil_jax.fleet.batch import recover_batch
from npil_jax.fleet.census import Batch, Census, first_meters, places_by_batch
from npil_jax.fleet.pieces import Heading, chunks_of, meters_of
from npil_jax.fleet.reading import settle_fleet
from npil_jax.fleet.tables import METER, Plan
from npil_jax.io.formats.parquet import open_parquet
from npil_jax.io.layout.draft import Draft
from npil_jax.io.options import Options, listing
from npil_jax.io.reader import checked
from npil_jax.meters.holidays import holiday_dates
from npil_jax.recovery.api import recover
from npil_jax.recovery.preparing.covariates import load_covariates
from npil_jax.recovery.preparing.options import check_options, parse_max_gap
from npil_jax.writing.request import Request, check_request

_READING = {field.name for field in fields(Options)} - {"encoding", "table"}
_RECOVERING = {
    name: parameter.default
    for name, parameter in signature(recover).parameters.items()
    if name not in {*_READING, "frame", "progress"}
}
_WRITING = {"intervals", "draw", "totals"}
_BATCH, _PIECE, _ROWS = "batch", "piece", "rows"


def recover_fleet(
    frame: dd.DataFrame, by: str, *, summary: bool = False, **options: Any
) -> dd.DataFrame | tuple[dd.DataFrame, dd.DataFrame]:
    """Fill the gaps in a long table of many meters, each on its own span and step.

    The call goes through the table twice, to count the meters and to settle how their rows are read. Nothing
    is fitted until the result is computed. A meter that fails is left out, with a warning.

    Args:
        frame: a Dask DataFrame with a row for each meter and time, in any order.
        by: the column, or the index, that names each row's meter.
        summary: also return a row for each meter, with its amounts, warnings and any failure. Compute both
            tables in one `dask.compute`, so that the meters are fitted once.
        **options: those of `read` and `recover`, and `intervals`, `draw` and `totals` as for `write`.

    Returns:
        The readings, with the meter's column and those that `write` gives; or else those and the summary.

    Raises:
        InputError: if an option is wrong, or no sampled meter can be read.
    """
    if not isinstance(frame, dd.DataFrame):
        raise InputError(
            f"recover_fleet takes a Dask DataFrame, not a {type(frame).__name__}: "
            "dask.dataframe.from_pandas and read_parquet make one."
        )
    reading, recovering, writing = _sorted_options(options)
    cells = partial(_cells, by=by, reading=reading)
    partitions, census = frame.to_delayed(), Census()
    for part in dask.compute(*(dask.delayed(partial(_count, cells, by))(each) for each in partitions)):
        census.add(part)
    batches, sample = census.batches(), census.sample()
    assert census.heading
    rows_of = partial(_rows, cells, census.heading.schema)

    sampled = dask.compute(
        *(dask.delayed(partial(_sampled, rows_of, by, sample))(each) for each in partitions)
    )
    fleet, doubts = settle_fleet(by, census.heading, pa.concat_tables(sampled), reading)
    for line in doubts:
        warn(line, stacklevel=2)
    plan = Plan(fleet, recovering, **writing)
    plan.check_names()

    pack = dask.delayed(partial(_pack, rows_of, by, first_meters(batches)))
    # Dask would otherwise take the packed rows for text.
    with dask.config.set({"dataframe.convert-string": False}):
        packed = dd.from_delayed([pack(*each) for each in enumerate(partitions)], _packets([], 0, []))
        shuffled = packed.set_index(_BATCH, divisions=list(range(len(batches) + 1))).to_delayed()
    pairs = [
        dask.delayed(partial(_recover, plan, batch), nout=2)(shuffled[batch.number]) for batch in batches
    ]
    readings = dd.from_delayed([pair[0] for pair in pairs], plan.readings_schema().empty_table().to_pandas())
    meters = dd.from_delayed([pair[1] for pair in pairs], plan.summary_frame([]))
    return (readings, meters) if summary else readings


def _sorted_options(options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
    """Return the options of `read`, `recover` and `write`. A wrong one must not wait to fail every meter."""
    if unknown := sorted(options.keys() - {*_READING, *_RECOVERING, *_WRITING}):
        raise InputError(f"recover_fleet has no option {listing(unknown)}.")
    reading, recovering, writing = (
        {name: value for name, value in options.items() if name in names}
        for names in (_READING, _RECOVERING, _WRITING)
    )
    # A layout's file is read here, since a worker may not see it.
    reading["layout"] = checked(Options(**reading)).layout.to_dict()  # type: ignore[union-attr]
    given = _RECOVERING | recovering
    check_options(**{name: given[name] for name in ("method", "coverage", "seed", "ends", "repair")})
    parse_max_gap(given["max_gap"])
    if given["holidays"] is not None:
        holiday_dates(given["holidays"], range(0))
    load_covariates(given["covariates"], given["method"])
    check_request(Request(Path(), "parquet", **writing))
    return reading, recovering, writing


def _cells(partition: pd.DataFrame, by: str, reading: Mapping[str, Any]) -> list[tuple[Heading, pa.Table]]:
    """Return a partition's rows just as the reader would find them in a Parquet file."""
    has_labels = any(partition.index.names) or isinstance(partition.index, pd.DatetimeIndex)
    buffer = pa.BufferOutputStream()
    table = pa.Table.from_pandas(partition, preserve_index=has_labels)
    pyarrow.parquet.write_table(table, buffer, compression="none")
    source = open_parquet(buffer.getvalue())
    chunks = chunks_of(source, by, Draft(checked(Options(**reading))), {})
    return [(Heading.of("a partition", source, rows), rows) for rows in chunks]


def _count(cells: partial, by: str, partition: pd.DataFrame) -> Census:
    census = Census()
    for heading, rows in cells(partition):
        census.count(heading, rows, by)
    return census


def _rows(cells: partial, schema: pa.Schema, partition: pd.DataFrame) -> pa.Table:
    chunks = [rows.select(schema.names).cast(schema) for _, rows in cells(partition)]
    return pa.concat_tables(chunks or [schema.empty_table()]).combine_chunks()


def _sampled(rows_of: partial, by: str, sample: Batch, partition: pd.DataFrame) -> pa.Table:
    rows = rows_of(partition)
    return rows.filter(pc.is_in(meters_of(rows, by), pa.array(sample.meters)))


def _pack(rows_of: partial, by: str, firsts: np.ndarray, piece: int, partition: pd.DataFrame) -> pd.DataFrame:
    """Return one packet of bytes for each batch, so that Dask's shuffle keeps the rows' types and order."""
    rows = rows_of(partition)
    places, packets = places_by_batch(meters_of(rows, by), firsts), []
    for own in places.values():
        with pa.ipc.new_stream(buffer := pa.BufferOutputStream(), rows.schema) as writer:
            writer.write_table(rows.take(own))
        packets.append(buffer.getvalue().to_pybytes())
    return _packets(list(places), piece, packets)


def _packets(batches: list[int], piece: int, packets: list[bytes]) -> pd.DataFrame:
    packed = pd.array(packets, pd.ArrowDtype(pa.large_binary()))
    return pd.DataFrame({_BATCH: np.array(batches, int), _PIECE: np.full(len(batches), piece), _ROWS: packed})


def _recover(plan: Plan, batch: Batch, packets: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    parts = [pa.ipc.open_stream(packet).read_all() for packet in packets.sort_values(_PIECE)[_ROWS]]
    if sum(map(len, parts)) != batch.rows:
        raise InputError("The table has changed since recover_fleet was called: call it again.")
    readings, rows = recover_batch(plan, pa.concat_tables(parts))
    for row in rows:
        if row.get("failure"):
            warn(f"The meter {row[METER]!r} is left out. {row['failure']}")
    return readings.to_pandas(), plan.summary_frame(rows)
