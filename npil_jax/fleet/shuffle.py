"""Bring each batch's rows together through files, so that a killed worker loses nobody else's work.

A run is an Arrow file of some consecutive rows, with one record batch for each batch that has rows in it.
Runs are named in the order of their rows, so each meter's rows keep the order that the reader relies on.
"""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from npil_jax.errors import InputError
from npil_jax.files import atomic_file
from npil_jax.fleet.census import Batch, places_by_batch
from npil_jax.fleet.pieces import meters_of

RUN_ROWS = 2_000_000


class Shuffle(NamedTuple):
    """Where the runs go, the table's columns, each batch's first meter, and whose rows are `wanted`."""

    folder: Path
    by: str
    schema: pa.Schema
    firsts: np.ndarray
    wanted: np.ndarray
    sample: Batch

    def scatter(self, piece: int, chunks: Iterable[pa.Table]) -> None:
        """Write the runs of one piece of the table. Doing it again writes the same files."""
        conformed = (chunk.select(self.schema.names).cast(self.schema) for chunk in chunks)
        for number, rows in enumerate(_gathered(conformed)):
            meters = meters_of(rows, self.by)
            places = places_by_batch(meters, self.firsts)
            places = {batch: own for batch, own in places.items() if self.wanted[batch]}
            self._write(f"{piece:08d}-{number:08d}", rows, places)
            if len(sampled := pc.indices_nonzero(pc.is_in(meters, pa.array(self.sample.meters)))):
                self._write(f"{piece:08d}-{number:08d}", rows, {self.sample.number: sampled.to_numpy()})

    def _write(self, name: str, rows: pa.Table, places: dict[int, np.ndarray]) -> None:
        if not places:
            return
        schema = self.schema.with_metadata({"batches": json.dumps(list(places))})
        options = pa.ipc.IpcWriteOptions(compression="zstd", use_threads=False)
        with (
            atomic_file(self.folder / f"{name}_{min(places)}_{max(places)}.arrow") as file,
            pa.ipc.new_file(file, schema, options=options) as writer,
        ):
            for own in places.values():
                (record_batch,) = rows.take(own).combine_chunks().to_batches()
                writer.write_batch(record_batch)


def gather(folder: Path, batch: Batch) -> pa.Table:
    """Return a batch's rows, in the order that the table has them."""
    parts = []
    for path in sorted(folder.glob("*.arrow")):
        first, last = map(int, path.stem.split("_")[1:])
        if first <= batch.number <= last:
            with pa.OSFile(str(path)) as file:
                run = pa.ipc.open_file(file)
                if batch.number in (present := json.loads(run.schema.metadata[b"batches"])):
                    parts.append(run.get_batch(present.index(batch.number)))
    if sum(map(len, parts)) != batch.rows:
        raise InputError(f"The input or {folder} changed while the command ran: run it again.")
    return pa.Table.from_batches(parts).replace_schema_metadata()


def _gathered(chunks: Iterable[pa.Table]) -> Iterator[pa.Table]:
    held: list[pa.Table] = []
    rows = 0
    for chunk in chunks:
        held.append(chunk)
        if (rows := rows + len(chunk)) >= RUN_ROWS:
            whole, held, rows = pa.concat_tables(held).combine_chunks(), [], 0
            yield whole
    if held:
        yield pa.concat_tables(held).combine_chunks()
