"""Parquet files."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import get_args

import pyarrow as pa
import pyarrow.parquet

from npil_jax.io.formats.header_rows import unique_names
from npil_jax.io.formats.source import CHUNK_ROWS, Chunk, Source
from npil_jax.meters import lexicon
from npil_jax.meters.kinds import Kind
from npil_jax.meters.lexicon import words

_INDEX = re.compile(r"__index_level_\d+__")


def open_parquet(content: Path | pa.Buffer) -> Source:
    """Return the table in a Parquet file, with the kinds and units that are stored in it."""

    def chunks() -> Iterator[Chunk]:
        with pyarrow.parquet.ParquetFile(content, pre_buffer=False) as file:
            kept = _without_row_numbers(file.schema_arrow)
            names = unique_names(_INDEX.sub("", name) for name in kept)
            for batch in file.iter_batches(CHUNK_ROWS, columns=kept, use_threads=False):
                yield dict(zip(names, map(_plain, batch.columns), strict=True))

    metadata = pyarrow.parquet.read_metadata(content)
    stored = _stored(metadata.metadata or {})
    kinds, units = (
        {unique_names([name])[0]: fact for name, fact in facts.items() if isinstance(fact, str)}
        if isinstance(facts, dict)
        else {}
        for facts in map(stored.get, ("kinds", "units"))
    )
    known = {name: kind for name, stated in kinds.items() for kind in get_args(Kind) if kind == stated}
    closing = "The file stores that its stamps are ends." if stored.get("stamps") == "end" else ""
    return Source("Parquet", chunks, metadata.num_rows, kinds=known, units=units, closing=closing)


def _without_row_numbers(schema: pa.Schema) -> list[str]:
    """Return the columns, without the row numbers that pandas stores once rows have been filtered out."""
    numbers = {
        each.name for each in schema if pa.types.is_integer(each.type) or pa.types.is_floating(each.type)
    }
    if all(name in numbers and not lexicon.TIME.search(words(name)) for name in schema.names):
        return schema.names  # The index is all that can hold the times.
    return [name for name in schema.names if not (name in numbers and _INDEX.fullmatch(name))]


def _stored(metadata: dict[bytes, bytes]) -> dict:
    """Return what `npil recover` stored of the table, or what pandas did of its `attrs`."""
    try:
        return dict(json.loads(metadata.get(b"npil_jax") or metadata[b"PANDAS_ATTRS"]))
    except (KeyError, ValueError, TypeError, RecursionError):
        return {}


def _plain(cells: pa.Array) -> pa.Array:
    """Return a column as numbers, time stamps or text."""
    if any(test(cells.type) for test in (pa.types.is_floating, pa.types.is_integer, pa.types.is_timestamp)):
        return cells
    try:
        return cells.cast(pa.float64() if pa.types.is_decimal(cells.type) else pa.string())
    except pa.ArrowException:
        return pa.repeat(str(cells.type), len(cells))
