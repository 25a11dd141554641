"""Decide which files are read and written, and find what cannot be written before the slow work."""

import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from npil_jax.errors import InputError
from npil_jax.io.formats.house import house_files
from npil_jax.writing.formats import Format, choose_format, format_of
from npil_jax.writing.request import Request, check_request
from npil_jax.writing.safety import check_paths, real_path

# Files that lie beside meter files. `~$` begins the lock file of a workbook that is open.
_NOT_DATA = re.compile(
    r"(?i)(readme|licen[cs]e|~\$).*|labels\.dat|thumbs\.db|desktop\.ini|"
    r".*\.(md|rst|pdf|docx?|html?|png|jpe?g|svg|py|ipynb|sh|ya?ml|toml)"
)
# What an output's suffix replaces: a format, then any archive and compression.
_DATA_SUFFIX = re.compile(
    r"(?i)(\.(csv|tsv|txt|dat|log|parquet|pq|xls[xmb]?|ods|h5|hdf5?|xml|jsonl?|ndjson|nem12))?"
    r"(\.tar)?(\.(gz|bz2|xz|zst|zip|tgz|tbz2|txz))?$"
)


class Job(NamedTuple):
    """One record, and where its results go."""

    source: Path
    table: Path
    report: Path | None

    @property
    def outputs(self) -> dict[str, Path]:
        return {"table": self.table} | ({"report": self.report} if self.report else {})

    @property
    def inputs(self) -> list[Path]:
        """The files that reading the record may open."""
        is_house = self.source.is_dir()
        files = house_files(self.source) if is_house else [self.source]
        # A channel's file takes its name from the house's labels even when it is read alone.
        labels = (self.source if is_house else self.source.parent) / "labels.dat"
        takes_labels = is_house or ".dat" in self.source.name.lower()
        return [*files, labels] if takes_labels and labels.is_file() else files

    def request(self, writing: Mapping[str, Any]) -> Request:
        """Return what `write` is asked, given its arguments."""
        settled = {**writing, "format": choose_format(self.table, writing["format"])}
        return Request(self.table, sources=(self.source,), **settled)


def is_folder_of_records(path: Path) -> bool:
    return path.is_dir() and not house_files(path)


def beside_house(path: Path) -> list[str]:
    """Return the records in a house folder that are no part of the house."""
    house = house_files(path)
    others = (other for other in path.iterdir() if other not in house) if house else ()
    return sorted(other.name for other in others if not other.name.startswith(".") and _is_record(other))


def plan_file(source: Path, output: str, report: Path | None, file_format: Format | None) -> Job:
    """Plan one record. `output` is a file, or a folder if it exists or ends in a slash."""
    if not source.exists():
        raise InputError(f"{source}: There is no such file.")
    table = Path(output)
    if table.is_dir() or output.endswith(("/", os.sep)) or (source.is_dir() and not table.suffix):
        table /= _output_names([Path(os.path.abspath(source))], file_format)[0]
    elif not table.suffix and not file_format:
        raise InputError(
            f"-o {output}: End the name in a format such as .csv or .parquet, or in a slash for a folder."
        )
    else:
        choose_format(table, file_format)
    return Job(source, table, report)


def plan_folder(
    folder: Path, output: Path, reports: Path | None, file_format: Format | None, aids: Sequence[Path]
) -> tuple[list[Job], list[str]]:
    """Plan a folder's records in the order of their names. Also return the names that are left out.

    The `aids`, such as a file of covariates, are no records.
    """
    for flag, path in (("-o", output), ("--report", reports)):
        if path and not path.is_dir() and (format_of(path) or path.suffix.lower() in (".html", ".htm")):
            raise InputError(f"{flag} {path}: {folder} holds several records, so name a folder, not a file.")
    if real_path(output) == real_path(folder):
        raise InputError(
            f"-o {output}: The outputs would overwrite or mix with the inputs. Name another folder."
        )
    output_folders = {real_path(path) for path in (output, reports) if path}
    sources, left_out = [], []
    for path in sorted(folder.iterdir(), key=lambda path: path.name):
        if path.name.startswith(".") or real_path(path) in map(real_path, aids):
            continue
        if _is_record(path):
            sources.append(path)
        elif real_path(path) not in output_folders:
            left_out.append(path.name)
    if not sources:
        raise InputError(f"{folder}: The folder holds no meter files. Subfolders are not searched.")
    tables = _output_names(sources, file_format)
    pages = _apart([f"{_stem(table)}.html" for table in tables], [f"{table}.html" for table in tables])
    jobs = [
        Job(source, output / table, reports / page if reports else None)
        for source, table, page in zip(sources, tables, pages, strict=True)
    ]
    return jobs, left_out


def check_jobs(jobs: Sequence[Job], writing: Mapping[str, Any], aids: Sequence[Path]) -> None:
    """Refuse outputs that must not or cannot be written with these arguments of `write`. Write nothing."""
    check_request(Request(jobs[0].table, **{**writing, "format": writing["format"] or "csv"}))
    outputs = [path for job in jobs for path in job.outputs.values()]
    check_paths(outputs, [*aids, *(path for job in jobs for path in job.inputs)])
    for report in (job.report for job in jobs if job.report):
        if report.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"--report {report}: The report is a web page, so end its name in .html.")


def _is_record(path: Path) -> bool:
    if path.is_dir():
        return os.access(path, os.R_OK | os.X_OK) and bool(house_files(path))
    return not _NOT_DATA.fullmatch(path.name)


def _output_names(sources: Sequence[Path], file_format: Format | None) -> list[str]:
    """Name each output after its input. Of a.csv and a.xlsx, the second becomes a.xlsx.csv."""
    short, long = [], []
    for source in sources:
        suffix = _suffix(source, file_format)
        keeps_name = suffix is None or format_of(source) == suffix
        short.append(source.name if keeps_name else f"{_stem(source.name)}.{suffix}")
        long.append(source.name if keeps_name else f"{source.name}.{suffix}")
    return _apart(short, long)


def _suffix(source: Path, file_format: Format | None) -> str | None:
    """Return the suffix of a source's output, or None if it keeps the source's whole name."""
    if file_format is None:
        return format_of(source) if format_of(source) in ("csv.gz", "parquet") else "csv"
    return {"same": None, "home-assistant": "csv"}.get(file_format, file_format)


def _apart(short: list[str], long: list[str]) -> list[str]:
    """Take the long name wherever the short one is not unique, on file systems that ignore case too."""
    counts = Counter(name.casefold() for name in short)
    return [name if counts[name.casefold()] == 1 else other for name, other in zip(short, long, strict=True)]


def _stem(name: str) -> str:
    return _DATA_SUFFIX.sub("", name, count=1) or name
