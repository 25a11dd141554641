"""Read, recover and write one record."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from npil_jax.cli.console import Console
from npil_jax.cli.library_options import Settings
from npil_jax.cli.paths import Job
from npil_jax.errors import InputError
from npil_jax.files import write_text
from npil_jax.joining.record import read_record
from npil_jax.meters.cadence import describe_step
from npil_jax.meters.periods import check_period, parse_period
from npil_jax.runtime import healing_cache, use_compilation_cache
from npil_jax.writing.request import Writer

if TYPE_CHECKING:
    from npil_jax.recovery.result import Recovery


def run_job(job: Job, settings: Settings, console: Console) -> "Recovery":
    """Read the job's sources, fill it, and write the table and any report."""
    subject = ", ".join(map(str, job.sources))
    with console.busy(f"Reading {subject}"):
        inspection = read_record(job.sources, **settings.reading).whole
    frame, step = inspection.frame, describe_step(inspection.facts.cadence.value)
    console.say(f"Read {subject}: {frame.shape[1]} channel(s) x {len(frame):,} steps of {step}.")
    check_period(parse_period(settings.writing["totals"]), inspection.facts.cadence)
    if settings.writing["totals"]:
        inspection.doubt_totals()
    notes = list(dict.fromkeys(inspection.warnings + inspection.notes))
    for note in notes:
        if note in inspection.warnings:
            console.warn(note)
        else:
            console.say(f"note: {note}")

    if settings.uses_jax:
        use_compilation_cache()
    # Imported only now, so that a bad file is refused sooner.
    from npil_jax.recovery.api import recover
    from npil_jax.writing.api import plan, write

    with _passing_on_warnings(console, notes):
        writing: dict[str, Any] = settings.writing | {"layout": inspection.layout}
        advice = _rehearsed(plan(frame, job.request(writing)))
        # As an argument, a kind that the user stated is obeyed even where the numbers speak against it.
        recovery = recover(
            frame, kinds=frame.attrs["kinds"], progress=console.shows_bars, **settings.recovering
        )
        del frame, inspection  # A long record should not be held twice.
        with _writing(job.table, console):
            write(recovery, job.table, source=job.sources, overwrite=True, **writing)
    if job.listed and job.listed.exists():
        console.say(f"Wrote {job.listed}, which lists the estimates.")
    if advice:
        console.say(f"note: {advice}")
    if job.report:
        from npil_jax.report.page import render_page

        with _writing(job.report, console):
            job.report.parent.mkdir(parents=True, exist_ok=True)
            title = ", ".join(Path(os.path.abspath(source)).name for source in job.sources)
            write_text(job.report, render_page(recovery, title, notes))
    return recovery


def _rehearsed(writer: Writer) -> str:
    """Let a writer refuse before any fitting, and return its advice."""
    writer.rehearse()
    return writer.advice


@contextlib.contextmanager
def _passing_on_warnings(console: Console, notes: list[str]) -> Iterator[None]:
    """Print the library's warnings as plain lines, and add them to `notes`."""

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in notes:
            notes.append(str(message))
            console.warn(str(message))

    with warnings.catch_warnings():
        warnings.showwarning = healing_cache(show)
        yield


@contextlib.contextmanager
def _writing(path: Path, console: Console) -> Iterator[None]:
    try:
        with console.busy(f"Writing {path}"):
            yield
    except OSError as error:
        raise InputError(f"{path} could not be written: {error.strerror or error}.") from error
    console.say(f"Wrote {path}.")
