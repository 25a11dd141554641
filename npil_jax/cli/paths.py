"""Decide which files are read and written, and find what cannot be written before the slow work."""

import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from npil_jax.errors import InputError
from npil_jax.io.formats.house import house_files
from npil_jax.joining.listed import SUFFIX, list_path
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
    listed: Path | None = None  # Where estimates are listed, if the output cannot mark them.
    later: tuple[Path, ...] = ()  # The files that are joined to the source.

    @property
    def sources(self) -> tuple[Path, ...]:
        return self.source, *self.later

    @property
    def outputs(self) -> dict[str, Path]:
        paths = {"table": self.table, "report": self.report, "estimates": self.listed}
        return {role: path for role, path in paths.items() if path}

    @property
    def inputs(self) -> list[Path]:
        """The files that reading the record may open."""
        return [file for source in self.sources for file in _files_of(source)]

    def request(self, writing: Mapping[str, Any]) -> Request:
        """Return what `write` is asked, given its arguments."""
        settled = {**writing, "format": choose_format(self.table, writing["format"])}
        return Request(self.table, sources=self.sources, **settled)


def _files_of(source: Path) -> list[Path]:
    is_house = source.is_dir()
    files = house_files(source) if is_house else [source]
    if not is_house and list_path(source).is_file():
        files.append(list_path(source))
    # A channel's file takes its name from the house's labels even when it is read alone.
    labels = (source if is_house else source.parent) / "labels.dat"
    takes_labels = is_house or ".dat" in source.name.lower()
    return [*files, labels] if takes_labels and labels.is_file() else files


def is_folder_of_records(path: Path) -> bool:
    return path.is_dir() and not house_files(path)


def beside_house(path: Path) -> list[str]:
    """Return the records in a house folder that are no part of the house."""
    house = house_files(path)
    others = (other for other in path.iterdir() if other not in house) if house else ()
    return sorted(other.name for other in others if not other.name.startswith(".") and is_record(other))


def plan_file(sources: Sequence[Path], output: str, report: Path | None, file_format: Format | None) -> Job:
    """Plan one record. `output` is a file, or a folder if it exists or ends in a slash."""
    for source in sources:
        if not source.exists():
            raise InputError(f"{source}: There is no such file.")
        if is_folder_of_records(source):
            raise InputError(
                f"{source} is a folder: give it alone, or name those of its files that are to be joined."
            )
    (source, *later), table = sources, Path(output)
    if table.is_dir() or output.endswith(("/", os.sep)) or (source.is_dir() and not table.suffix):
        if later:
            raise InputError(
                f"-o {output}: Several files are joined as one meter, so name one file to write."
            )
        table /= _output_names([Path(os.path.abspath(source))], file_format)[0]
    elif not table.suffix and not file_format:
        raise InputError(
            f"-o {output}: End the name in a format such as .csv or .parquet, or in a slash for a folder."
        )
    else:
        choose_format(table, file_format)
    return Job(source, table, report, _listed(table, file_format), tuple(later))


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
        if is_record(path):
            sources.append(path)
        elif real_path(path) not in output_folders:
            left_out.append(path.name)
    if not sources:
        raise InputError(f"{folder}: The folder holds no meter files. Subfolders are not searched.")
    tables = _output_names(sources, file_format)
    pages = _apart([f"{_stem(table)}.html" for table in tables], [f"{table}.html" for table in tables])
    jobs = [
        Job(source, output / table, reports / page if reports else None, _listed(output / table, file_format))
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


def _listed(table: Path, file_format: Format | None) -> Path | None:
    return list_path(table) if file_format == "same" else None


def is_record(path: Path) -> bool:
    if path.is_dir():
        return os.access(path, os.R_OK | os.X_OK) and bool(house_files(path))
    return not (_NOT_DATA.fullmatch(path.name) or path.name.endswith(SUFFIX))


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
