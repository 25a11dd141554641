"""Work through a folder's records, past any that fail, and sum up."""

import time
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Literal, NamedTuple

import pandas as pd
from tabulate import tabulate
from tqdm import tqdm

from npil_jax.cli.console import Console, complain, explain, one_line
from npil_jax.cli.library_options import Settings
from npil_jax.cli.one_record import run_job
from npil_jax.cli.paths import Job
from npil_jax.cli.receipts import Counts, find_finished, receipt_of
from npil_jax.fleet.workers import Workers


class Outcome(NamedTuple):
    """What became of one file. One that failed has a `cause` and no `counts`."""

    name: str
    status: Literal["done", "skipped", "failed"]
    counts: Counts | None = None
    seconds: float = 0.0
    cause: str = ""


def run_jobs(jobs: Sequence[Job], settings: Settings, console: Console, workers: Workers) -> list[Outcome]:
    """Return the outcomes in the order of the jobs, and tell of each as it ends."""
    outcomes, ended = {}, workers.run(partial(_attempt, settings=settings), jobs)
    for at, result in tqdm(ended, total=len(jobs), unit="file", leave=False, disable=not console.shows_bars):
        outcomes[at] = outcome = _failure(jobs[at], result) if isinstance(result, Exception) else result
        if outcome.status == "failed":
            complain(f"{jobs[at].source}: {outcome.cause}")
        took = f" in {outcome.seconds:.1f} s" if outcome.status == "done" else ""
        console.say(f"[{len(outcomes)}/{len(jobs)}] {outcome.name}: {outcome.status}{took}")
    return [outcomes[at] for at in range(len(jobs))]


def summarize(outcomes: Sequence[Outcome]) -> str:
    """Return a table of the files, how many were done, and why any failed."""
    headings = ("File", "Status", "Channels", "Readings", "Estimated", "Left empty", "Seconds")
    rows, sides = list(map(_row, outcomes)), ["left"] * 3 + ["right"] * 4
    lines = [tabulate(rows, headings, "plain", colalign=sides, disable_numparse=True), ""] if rows else []
    tally = Counter(outcome.status for outcome in outcomes)
    lines.append(f"{tally['done']} done, {tally['skipped']} skipped as finished, {tally['failed']} failed.")
    lines += [one_line(f"  {outcome.name}: {outcome.cause}") for outcome in outcomes if outcome.cause]
    return "\n".join(lines)


def _attempt(job: Job, settings: Settings) -> Outcome:
    name, started = job.source.name, time.perf_counter()
    receipt = receipt_of(job, settings)
    if counts := find_finished(receipt):
        return Outcome(name, "skipped", counts)
    recovery = run_job(job, settings, Console(quiet=True, subject=name))
    counts = _count(recovery.frame, recovery.estimated)
    receipt.write(counts._asdict())
    return Outcome(name, "done", counts, time.perf_counter() - started)


def _failure(job: Job, error: Exception) -> Outcome:
    cause = explain(error).removeprefix(f"{job.source}: ")
    stale = f" {job.table} is there, but may be out of date." if job.table.exists() else ""
    return Outcome(job.source.name, "failed", cause=cause + stale)


def _count(frame: pd.DataFrame, estimated: pd.DataFrame) -> Counts:
    kinds = Counter(frame.attrs["kinds"].values())
    return Counts(
        channels=", ".join(f"{count} {kind}" for kind, count in kinds.items()),
        readings=int(frame.size),
        estimated=int(estimated.to_numpy().sum()),
        empty=int(frame.size - frame.count().sum()),
    )


def _row(outcome: Outcome) -> tuple[str, str, str, str, str, str, str]:
    name, counts = one_line(outcome.name), outcome.counts
    if counts is None:
        return name, outcome.status, "-", "-", "-", "-", "-"
    seconds = f"{outcome.seconds:.1f}" if outcome.status == "done" else "-"
    numbers = f"{counts.readings:,}", f"{counts.estimated:,}", f"{counts.empty:,}"
    return name, outcome.status, counts.channels, *numbers, seconds
