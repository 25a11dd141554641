"""Recover a fleet from files into a Parquet dataset, in tasks that can each be done again."""

import hashlib
import json
import shutil
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
from tqdm import tqdm

from npil_jax.errors import InputError
from npil_jax.files import atomic_file, remove_drafts
from npil_jax.fleet.census import Batch, Census, first_meters
from npil_jax.fleet.pieces import File, in_pieces, read_file
from npil_jax.fleet.reading import settle_fleet
from npil_jax.fleet.receipts import FOLDER, Receipt, digest, receipt_beside
from npil_jax.fleet.shuffle import Shuffle, gather
from npil_jax.fleet.tables import FORMAT_VERSION, METER, Plan, Row
from npil_jax.fleet.workers import Workers

# Readers of datasets pass over names that start with _.
SUMMARY, REPORT, PARTS = "_meters.csv", "_report.html", "part-*.parquet"
_MARK = f"{FOLDER}/fleet"


class Order(NamedTuple):
    """What to recover and where to put it.

    Attributes:
        reading, recovering, writing: The arguments of `read`, of `recover` and of `Plan`.
        aids: The other files that decide the result.
    """

    files: Sequence[File]
    by: str
    output: Path
    reading: Mapping[str, Any]
    recovering: Mapping[str, Any]
    writing: Mapping[str, Any]
    aids: Sequence[Path] = ()

    def part(self, batch: Batch) -> Path:
        return self.output / PARTS.replace("*", f"{batch.number:06d}")


class Finished(NamedTuple):
    """Each meter's summary, the doubts about the whole table, and the batches in all and from earlier."""

    plan: Plan
    meters: pd.DataFrame
    warnings: list[str]
    batches: int
    resumed: int


def check_output(folder: Path) -> None:
    """Refuse a folder that holds anything but an earlier fleet, which would be read as part of this one."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"-o {folder}: A fleet is written as a dataset, so name a folder, not a file.")
    is_ours = (folder / _MARK).is_dir() or (folder / SUMMARY).is_file()
    if not is_ours and any(not path.name.startswith(".") for path in folder.glob("*")):
        raise InputError(f"-o {folder}: The folder holds other files. Name a new one, or an earlier fleet's.")


def recover_dataset(order: Order, workers: Workers, bar: tqdm) -> Finished:
    """Write the parts that an earlier run has not, and then the summary."""

    def run(stage: str, task: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[tuple[int, Any]]:
        bar.set_description_str(stage, refresh=False)
        bar.reset(len(items))
        for ended in workers.run(task, items):
            bar.update()
            yield ended

    pieces, brief = in_pieces(order.files), order._replace(files=())
    census, contents, warnings = Census(), [], []
    for counted in _in_order(run("Counting", partial(_count, brief), pieces)):
        census.add(counted.census)
        contents += counted.contents
        warnings += counted.warnings
    batches, sample = census.batches(), census.sample()
    assert census.heading
    key = _key(order, contents)
    receipts = [_receipt(order, batch, key) for batch in batches]
    rows = [_earlier_rows(receipt, batch) for receipt, batch in zip(receipts, batches, strict=True)]
    pending = [batch for batch in batches if rows[batch.number] is None]

    # A killed command's tasks may still be running on a cluster, so each run shuffles in a folder of its own.
    for stale in (order.output / _MARK).glob("*"):
        shutil.rmtree(stale, ignore_errors=True)
    (runs := order.output / _MARK / uuid.uuid4().hex).mkdir(parents=True)
    try:
        wanted = np.array([own is None for own in rows])
        shuffle = Shuffle(runs, order.by, census.heading.schema, first_meters(batches), wanted, sample)
        list(_in_order(run("Sorting", partial(_scatter, brief, shuffle), list(enumerate(pieces)))))
        fleet, doubts = settle_fleet(order.by, census.heading, gather(runs, sample), order.reading)
        plan = Plan(fleet, order.recovering, **order.writing)
        plan.check_names()
        _clear(order.output, kept={order.part(batch) for batch in batches if not wanted[batch.number]})
        tasks = [(batch, receipts[batch.number]) for batch in pending]
        for at, result in run("Recovering", partial(_recover, plan, runs), tasks):
            batch = pending[at]
            rows[batch.number] = _all_failed(batch, result) if isinstance(result, Exception) else result
    finally:
        shutil.rmtree(runs, ignore_errors=True)
    meters = plan.summary_frame([row for own in rows for row in own or ()])
    _write_summary(order.output / SUMMARY, meters)
    return Finished(plan, meters, warnings + doubts, len(batches), len(batches) - len(pending))


class _Counted(NamedTuple):
    census: Census
    contents: list[Any]
    warnings: list[str]


def _in_order(ended: Iterator[tuple[int, Any]]) -> Iterator[Any]:
    """Yield the results in the order of their tasks. Without any one file, no meter is known to be whole."""
    early, turn = {}, 0
    for at, result in ended:
        if isinstance(result, Exception):
            raise result
        early[at] = result
        while turn in early:
            yield early.pop(turn)
            turn += 1


def _count(order: Order, files: Sequence[File]) -> _Counted:
    counted = _Counted(Census(), [], [])
    for file in files:
        for heading, rows in read_file(file, order.by, order.reading, counted.warnings):
            counted.census.count(heading, rows, order.by)
        counted.contents.append([digest(file.path), file.cells])
    return counted


def _scatter(order: Order, shuffle: Shuffle, piece: tuple[int, Sequence[File]]) -> None:
    number, files = piece
    shuffle.scatter(
        number, (rows for file in files for _, rows in read_file(file, order.by, order.reading, []))
    )


def _key(order: Order, contents: list[Any]) -> str:
    """Identify all that decides the output. Any file may hold any meter, so each batch depends on all."""
    settings = order.by, order.reading, order.recovering, order.writing, list(map(digest, order.aids))
    return hashlib.sha256(json.dumps([FORMAT_VERSION, settings, contents]).encode()).hexdigest()


def _receipt(order: Order, batch: Batch, key: str) -> Receipt:
    request = {"fleet": key, "first": batch.meters[0], "last": batch.meters[-1]}
    return Receipt(receipt_beside(order.part(batch)), request, {"table": order.part(batch)})


def _earlier_rows(receipt: Receipt, batch: Batch) -> list[Row] | None:
    rows = receipt.find()
    is_sound = isinstance(rows, list) and all(isinstance(row, dict) for row in rows)
    return rows if is_sound and tuple(row.get(METER) for row in rows) == batch.meters else None


def _clear(folder: Path, kept: set[Path]) -> None:
    """Delete what other settings or another input left, so that the folder never holds a mixture."""
    for path in (folder / SUMMARY, folder / REPORT, *(set(folder.glob(PARTS)) - kept)):
        path.unlink(missing_ok=True)
        receipt_beside(path).unlink(missing_ok=True)


def _recover(plan: Plan, runs: Path, task: tuple[Batch, Receipt]) -> list[Row]:
    # Imported only now, so that a bad table is refused without waiting for JAX.
    from npil_jax.fleet.batch import recover_batch

    batch, receipt = task
    readings, rows = recover_batch(plan, gather(runs, batch))
    if not runs.exists():
        raise InputError("Another command has taken over the output.")
    remove_drafts([receipt.outputs["table"], receipt.path])
    _write_part(receipt.outputs["table"], plan, readings)
    receipt.write(rows)
    return rows


def _all_failed(batch: Batch, error: Exception) -> list[Row]:
    cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}."
    failure = f"Its batch failed, and a rerun tries it again. {cause}"
    return [{METER: name, "failure": failure} for name in batch.meters]


def _write_part(path: Path, plan: Plan, readings: pa.Table) -> None:
    from npil_jax.writing.tables.parquet import FORMAT_VERSION as TABLE_VERSION

    fleet, recovering = plan.fleet, plan.recovering
    facts = {"version": TABLE_VERSION, "fleet_version": FORMAT_VERSION, "by": fleet.by}
    facts |= {name: recovering[name] for name in ("method", "coverage")}
    facts |= {"stamps": fleet.stamps} if plan.totals is None else {"stamps": "start", "totals": plan.totals}
    facts |= {"draw": recovering["seed"]} if plan.draw else {}
    with atomic_file(path) as file:
        pyarrow.parquet.write_table(
            readings.replace_schema_metadata({"npil_jax": json.dumps(facts)}),
            file,
            compression="zstd",
            use_dictionary=[fleet.by],
            column_encoding={fleet.time: "DELTA_BINARY_PACKED"},
        )


def _write_summary(path: Path, meters: pd.DataFrame) -> None:
    from npil_jax.writing.tables.text import without_formula

    text = meters.select_dtypes(["object", "string"])
    safe = meters.assign(**{name: text[name].map(without_formula, na_action="ignore") for name in text})
    with atomic_file(path) as file:
        safe.rename(columns=without_formula).to_csv(file, index=False, lineterminator="\n")
