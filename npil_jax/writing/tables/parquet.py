"""Parquet, with what is known of the table in its metadata."""

import itertools
import json
from typing import IO

import pyarrow as pa
import pyarrow.parquet

from npil_jax.writing.tables.columns import Output, blocks

# Version 2 added the keys units, draw and totals. Version 3 added stamps, which changes what the times mean.
FORMAT_VERSION = 3


def write_parquet(file: IO[bytes], output: Output, names: list[str]) -> None:
    tables = (pa.table([pa.array(times), *columns], names) for times, columns in blocks(output))
    first = next(tables)
    with pyarrow.parquet.ParquetWriter(
        file,
        first.schema.with_metadata({"npil_jax": json.dumps({"version": FORMAT_VERSION} | output.facts)}),
        compression="zstd",
        use_dictionary=False,
        column_encoding={names[0]: "DELTA_BINARY_PACKED"},
    ) as writer:
        for table in itertools.chain([first], tables):
            writer.write_table(table)
