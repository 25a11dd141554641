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
            # pandas stores a table's row numbers, once rows have been filtered out, as a column of its own.
            is_row_number = [
                bool(_INDEX.fullmatch(each.name)) and pa.types.is_integer(each.type)
                for each in file.schema_arrow
            ]
            kept = [
                name
                for name, is_index in zip(file.schema_arrow.names, is_row_number, strict=True)
                if not is_index
            ]
            has_times = any(
                not (pa.types.is_integer(each.type) or pa.types.is_floating(each.type))
                or lexicon.TIME.search(words(each.name))
                for each in file.schema_arrow
            )
            kept = kept if has_times else file.schema_arrow.names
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
