"""`npil recover` and `npil inspect`: everything is checked first, and then the work is done."""

import shutil
import warnings
from argparse import Namespace
from itertools import count
from pathlib import Path

from npil_jax.cli import paths
from npil_jax.cli.console import Console
from npil_jax.cli.folder import run_jobs, summarize
from npil_jax.cli.library_options import Settings, reading_options, settings_from
from npil_jax.cli.one_record import run_job
from npil_jax.errors import InputError
from npil_jax.files import remove_drafts
from npil_jax.fleet.receipts import receipt_beside
from npil_jax.fleet.workers import start_workers
from npil_jax.io import reader
from npil_jax.io.layout.value import Layout
from npil_jax.io.options import listing
from npil_jax.joining.record import read_record
from npil_jax.meters.suspect import describe_suspects, list_suspects
from npil_jax.runtime import Share, asks_to_share, take_share
from npil_jax.writing.safety import check_folders


def inspect(arguments: Namespace) -> int:
    """Show how a file is understood, and return the exit status."""
    options, console = reading_options(arguments), Console()
    if target := arguments.save_layout:
        _check_layout_path(target, *arguments.inputs)
    try:
        with console.busy(f"Reading {', '.join(map(str, arguments.inputs))}"):
            record = read_record(arguments.inputs, **options)
            suspect = list_suspects(record.whole.frame)
    except reader.UnreadableError as error:
        _save_layout(error.layout, target, console)
        raise
    console.show(str(record))
    _save_layout(record.whole.layout, target, console)
    if not suspect.empty:
        console.show(
            f"\nSuspect readings, which recover --repair treats as gaps:\n{describe_suspects(suspect)}"
        )
    return 0


def _check_layout_path(target: Path, source: Path, *others: Path) -> None:
    if others:
        raise InputError("--save-layout is for one file at a time, since each has a layout of its own.")
    if target.suffix.lower() != ".toml" or target.is_dir():
        raise InputError(f"--save-layout takes the name of a .toml file, not {target}.")
    if target.exists() and source.exists() and target.samefile(source):
        raise InputError(f"{target} is the input, which is never overwritten.")
    check_folders([target.parent])


def _save_layout(layout: Layout, target: Path | None, console: Console) -> None:
    if target is None:
        return
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        # It may hold somebody's corrections.
        if target.is_file() and target.read_bytes() != str(layout).encode():
            names = (target.with_name(f"{target.name}.{number}") for number in count(1))
            shutil.copyfile(target, kept := next(name for name in names if not name.exists()))
            console.say(f"Kept the earlier {target} as {kept}.")
        layout.save(target)
    except OSError as error:
        raise InputError(f"{target} could not be written: {error.strerror or error}.") from error
    console.say(f"Wrote {target}. Correct what is wrong in it, and give it to --layout.")


def recover(arguments: Namespace) -> int:
    """Fill a file or a folder, and return the exit status."""
    settings, console = settings_from(arguments), Console(arguments.quiet)
    source, *later = arguments.inputs
    if arguments.by is not None:
        from npil_jax.cli.fleet import recover_fleet

        return recover_fleet(arguments, settings, console)
    if paths.is_folder_of_records(source) and not later:
        return _recover_folder(source, arguments, settings, console)
    if asks_to_share(arguments):
        raise InputError(f"Processes divide a folder's files among them, but {source} is one record.")
    if arguments.jobs or arguments.cluster:
        raise InputError(
            f"Workers divide a folder's files or the meters of --by, but {source} is one record."
        )
    job = paths.plan_file(arguments.inputs, arguments.output, arguments.report, arguments.format)
    paths.check_jobs([job], settings.writing, settings.aids)
    if others := paths.beside_house(job.source):
        console.warn(f"{job.source} is read as one UK-DALE house, without {listing(others)}.")
    remove_drafts(job.outputs.values())
    recovery = run_job(job, settings, console)
    if not console.quiet:
        with console.busy("Summing up what was added"):
            summary = recovery.summary()
        console.show(summary)
    return 0


def _recover_folder(folder: Path, arguments: Namespace, settings: Settings, console: Console) -> int:
    jobs, left_out = paths.plan_folder(
        folder, Path(arguments.output), arguments.report, arguments.format, settings.aids
    )
    paths.check_jobs(jobs, settings.writing, settings.aids)
    check_folders([receipt_beside(jobs[0].table).parent])
    share = _take_share(arguments, console) if asks_to_share(arguments) else Share(0, 1)
    if left_out and share.index == 0:
        console.warn(f"Left out, as neither meter files nor house folders: {listing(left_out)}.")
    # Finished files are divided too, or else processes that start at different times would disagree.
    mine = share.mine(jobs)
    if share.count > 1:
        console.say(f"Process {share.index} of {share.count} takes {len(mine)} of {len(jobs)} file(s).")
    remove_drafts(path for job in mine for path in (*job.outputs.values(), receipt_beside(job.table)))
    with start_workers(arguments.jobs, arguments.cluster, use_jax=settings.uses_jax) as workers:
        outcomes = run_jobs(mine, settings, console, workers)
    console.show(summarize(outcomes))
    return int(any(outcome.status == "failed" for outcome in outcomes))


def _take_share(arguments: Namespace, console: Console) -> Share:
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: console.warn(str(message))
        return take_share(arguments.processes, arguments.process_id)
