"""Parquet files."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import get_args

import pyarrow as pa
import pyarrow.parquet

from npil_jax.io.formats.layout import unique_names
from npil_jax.io.formats.source import CHUNK_ROWS, Chunk, Source
from npil_jax.meters.kinds import Kind


def open_parquet(content: Path | pa.Buffer) -> Source:
    """Return the table in a Parquet file, with the kinds and units that are stored in it."""

    def chunks() -> Iterator[Chunk]:
        with pyarrow.parquet.ParquetFile(content, pre_buffer=False) as file:
            names = unique_names(re.sub(r"__index_level_\d+__", "", name) for name in file.schema_arrow.names)
            for batch in file.iter_batches(CHUNK_ROWS, use_threads=False):
                yield dict(zip(names, map(_plain, batch.columns), strict=True))

    metadata = pyarrow.parquet.read_metadata(content)
    kinds, units = (_stored(metadata.metadata or {}, key) for key in ("kinds", "units"))
    known = {name: kind for name, stored in kinds.items() for kind in get_args(Kind) if kind == stored}
    return Source("Parquet", chunks, metadata.num_rows, kinds=known, units=units)


def _stored(metadata: dict[bytes, bytes], key: str) -> dict[str, str]:
    """Return what `npil recover` stored of each channel, or what pandas did with a table's `attrs`."""
    try:
        facts = json.loads(metadata.get(b"npil_jax") or metadata[b"PANDAS_ATTRS"])[key]
        return {unique_names([name])[0]: fact for name, fact in facts.items() if isinstance(fact, str)}
    except (KeyError, ValueError, TypeError, AttributeError, RecursionError):
        return {}


def _plain(cells: pa.Array) -> pa.Array:
    """Return a column as numbers, time stamps or text."""
    if any(test(cells.type) for test in (pa.types.is_floating, pa.types.is_integer, pa.types.is_timestamp)):
        return cells
    try:
        return cells.cast(pa.float64() if pa.types.is_decimal(cells.type) else pa.string())
    except pa.ArrowException:
        return pa.repeat(str(cells.type), len(cells))
