"""`npil recover --by`: a long table of many meters, into a Parquet dataset."""

import os
from argparse import Namespace
from pathlib import Path

from tqdm import tqdm

from npil_jax.cli import one_record, paths
from npil_jax.cli.console import Console, complain, one_line
from npil_jax.cli.library_options import Settings
from npil_jax.errors import InputError
from npil_jax.files import remove_drafts, write_text
from npil_jax.fleet.dataset import REPORT, SUMMARY, Finished, Order, check_output, recover_dataset
from npil_jax.fleet.pieces import File, find_files
from npil_jax.fleet.workers import start_workers
from npil_jax.io.layout.value import as_layout
from npil_jax.io.options import listing
from npil_jax.meters.kinds import is_level_by_default
from npil_jax.recovery.preparing.covariates import load_covariates
from npil_jax.runtime import asks_to_share
from npil_jax.writing.formats import format_of
from npil_jax.writing.request import Request, check_request
from npil_jax.writing.safety import check_paths, real_path

# The summary lists the rest.
_MOST_NAMED = 10


def recover_fleet(arguments: Namespace, settings: Settings, console: Console) -> int:
    """Fill each meter of a long table, and return the exit status."""
    output = Path(arguments.output)
    report = arguments.report or output / REPORT
    _check_flags(arguments, settings, output, report)
    files = _find_inputs(arguments.inputs, output, settings, console)
    check_output(output)
    check_paths([output / SUMMARY, report], [*settings.aids, *(file.path for file in files)])
    remove_drafts([output / SUMMARY, report])
    writing = {name: settings.writing[name] for name in ("intervals", "draw", "totals")}
    order = Order(files, arguments.by, output, settings.reading, settings.recovering, writing, settings.aids)
    with (
        start_workers(arguments.jobs, arguments.cluster, use_jax=settings.uses_jax) as workers,
        tqdm(leave=False, disable=not console.shows_bars, unit="task") as bar,
    ):
        if workers.client is None and settings.uses_jax:
            one_record.use_compilation_cache()
        finished = recover_dataset(order, workers, bar)
    for line in finished.warnings[:_MOST_NAMED]:
        console.warn(line)
    if more := finished.warnings[_MOST_NAMED:]:
        console.warn(f"{len(more):,} more warning(s) about the input are in {report}.")

    from npil_jax.fleet.report import render_report

    report.parent.mkdir(parents=True, exist_ok=True)
    title = ", ".join(Path(os.path.abspath(source)).name for source in arguments.inputs)
    write_text(report, render_report(finished, title))
    console.say(f"Wrote {output}, with a row for each meter in {output / SUMMARY}, and {report}.")
    return _sum_up(finished, output / SUMMARY, console)


def _check_flags(arguments: Namespace, settings: Settings, output: Path, report: Path) -> None:
    if asks_to_share(arguments):
        raise InputError(
            "Any file may hold any meter, so processes cannot divide --by: use --jobs or --cluster."
        )
    if arguments.format not in (None, "parquet"):
        raise InputError(f"--by writes a Parquet dataset, and not --format {arguments.format}.")
    if not output.is_dir() and format_of(output) not in (None, "parquet"):
        raise InputError(f"-o {output}: --by writes a Parquet dataset, so name a folder, not a file.")
    if report.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--report {report}: The report is a web page, so end its name in .html.")
    if real_path(report).is_relative_to(real_path(output)) and not report.name.startswith("_"):
        raise InputError(f"--report {report} would be read as part of the dataset: start its name with _.")
    load_covariates(arguments.covariates, arguments.method)
    check_request(Request(output, **settings.writing)._replace(format="parquet"))


def _find_inputs(sources: list[Path], output: Path, settings: Settings, console: Console) -> list[File]:
    for source in sources:
        if not source.exists():
            raise InputError(f"{source}: There is no such file.")
        if real_path(output).is_relative_to(real_path(source)) or real_path(source).is_relative_to(
            real_path(output)
        ):
            raise InputError(f"-o {output}: The outputs would mix with the inputs. Name another folder.")
    aids = set(map(real_path, settings.aids))
    found = {real_path(file.path): file for source in sources for file in find_files(source)}
    files = [file for path, file in found.items() if path not in aids]
    left_out = {file.path for file in files if file.path not in sources and not paths.is_record(file.path)}
    if left_out:
        console.warn(f"Left out, as no tables: {listing(sorted(left_out))}.")
    if not (files := [file for file in files if file.path not in left_out]):
        raise InputError(f"{sources[0]}: The folder holds no tables.")
    return files


def _sum_up(finished: Finished, summary: Path, console: Console) -> int:
    meters, by = finished.meters, finished.plan.fleet.by
    failed = meters[meters["failure"].notna()]
    for name, cause in failed[[by, "failure"]].head(_MOST_NAMED).itertuples(index=False):
        complain(f"{by} {name}: {cause}")
    if len(failed) > _MOST_NAMED:
        complain(f"{len(failed) - _MOST_NAMED:,} more meter(s) failed: see {summary}.")
    if doubtful := int((meters["warnings"].notna() | (meters["suspect_rows"].fillna(0) > 0)).sum()):
        console.warn(f"{doubtful:,} meter(s) have warnings or suspect rows: see {summary}.")
    options = finished.plan.fleet.options
    is_guessed = not (options.kinds or as_layout(options.layout).channels)
    for channel in finished.plan.fleet.channels:
        meanings = meters[[f"{channel}_kind", f"{channel}_unit"]].dropna(how="all").fillna("no unit")
        if len(distinct := meanings.drop_duplicates()) > 1:
            both = listing(f"{kind}, {unit}" for kind, unit in distinct.itertuples(index=False))
            console.warn(f"{channel!r} is not the same in all meters ({both}): see {summary}.")
        if is_guessed and any(
            is_level_by_default(kind, channel, has_unit=unit != "no unit")
            for kind, unit in distinct.itertuples(index=False)
        ):
            console.say(
                f"note: {channel!r} has no unit, so its amounts are means. --kinds energy gives sums."
            )
    resumed = f" {finished.resumed:,} of {finished.batches:,} batch(es) were finished already."
    tally = f"{len(meters) - len(failed):,} meter(s) done, {len(failed):,} failed."
    console.show(one_line(tally + resumed * bool(finished.resumed)))
    return int(len(failed) > 0)
