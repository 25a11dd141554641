"""Decide which files are read and written, and find what cannot be written before the slow work."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from npil_jax.cli.arguments import FORMATS
from npil_jax.errors import InputError
from npil_jax.files import probe_folder
from npil_jax.io.formats.house import house_files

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


def format_of(path: Path) -> str | None:
    """Return the format that a name asks for, if it is one that can be written."""
    return next((name for name in FORMATS if path.name.lower().endswith(f".{name}")), None)


def is_folder_of_records(path: Path) -> bool:
    return path.is_dir() and not house_files(path)


def beside_house(path: Path) -> list[str]:
    """Return the records in a house folder that are no part of the house."""
    house = house_files(path)
    others = (other for other in path.iterdir() if other not in house) if house else ()
    return sorted(other.name for other in others if not other.name.startswith(".") and _is_record(other))


def plan_file(source: Path, output: str, report: Path | None, file_format: str | None) -> Job:
    """Plan one record. `output` is a file, or a folder if it exists or ends in a slash."""
    if not source.exists():
        raise InputError(f"{source}: There is no such file.")
    table = Path(output)
    if table.is_dir() or output.endswith(("/", os.sep)) or (source.is_dir() and not table.suffix):
        table /= _output_names([Path(os.path.abspath(source))], file_format)[0]
    elif not format_of(table):
        raise InputError(
            f"-o {output}: End the name in .csv, .csv.gz or .parquet, or in a slash for a folder."
        )
    elif file_format not in (None, format_of(table)):
        raise InputError(f"--format {file_format} contradicts -o {output}: leave it out.")
    return Job(source, table, report)


def plan_folder(
    folder: Path, output: Path, reports: Path | None, file_format: str | None
) -> tuple[list[Job], list[str]]:
    """Plan a folder's records in the order of their names. Also return the names that are left out."""
    for flag, path in (("-o", output), ("--report", reports)):
        if path and not path.is_dir() and (format_of(path) or path.suffix.lower() in (".html", ".htm")):
            raise InputError(f"{flag} {path}: {folder} holds several records, so name a folder, not a file.")
    if _real(output) == _real(folder):
        raise InputError(
            f"-o {output}: The outputs would overwrite or mix with the inputs. Name another folder."
        )
    output_folders = {_real(path) for path in (output, reports) if path}
    sources, left_out = [], []
    for path in sorted(folder.iterdir(), key=lambda path: path.name):
        if path.name.startswith("."):
            continue
        if _is_record(path):
            sources.append(path)
        elif _real(path) not in output_folders:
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


def check_outputs(jobs: Sequence[Job]) -> None:
    """Refuse outputs that would replace an input or each other, or that cannot be written. Write nothing."""
    inputs = {identity: path for job in jobs for path in job.inputs if (identity := _identity(path))}
    outputs = [path for job in jobs for path in job.outputs.values()]
    seen = set()
    for path in outputs:
        if (identity := _identity(path)) in inputs:
            raise InputError(f"{path} would overwrite the input {inputs[identity]}: choose another name.")
        if path.exists() and not path.is_file():
            raise InputError(f"{path} cannot be written: it exists, and is not a regular file.")
        if path.exists() and not os.access(path, os.W_OK):
            raise InputError(f"{path} cannot be written: it is read-only.")
        if _real(path) in seen:
            raise InputError(f"{path} would be written twice: give each output a name of its own.")
        seen.add(_real(path))
    check_folders({path.parent for path in seen})
    folders = {folder for path in seen for folder in path.parents}
    if nested := seen & folders:
        raise InputError(f"{min(nested)} cannot be both a file and a folder.")
    for report in (job.report for job in jobs if job.report):
        if report.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"--report {report}: The report is a web page, so end its name in .html.")


def check_folders(folders: Iterable[Path]) -> None:
    """Try writing in each folder, or in the nearest one above it that exists."""
    for folder in folders:
        try:
            existing = next(path for path in (folder, *folder.parents) if path.exists())
            probe_folder(existing)
        except OSError as error:
            raise InputError(f"Nothing can be written in {folder}: {error.strerror}.") from None


def _is_record(path: Path) -> bool:
    if path.is_dir():
        return os.access(path, os.R_OK | os.X_OK) and bool(house_files(path))
    return not _NOT_DATA.fullmatch(path.name)


def _output_names(sources: Sequence[Path], file_format: str | None) -> list[str]:
    """Name each output after its input. Of a.csv and a.xlsx, the second becomes a.xlsx.csv."""
    short, long = [], []
    for source in sources:
        suffix = file_format or format_of(source) or "csv"
        keeps_name = format_of(source) == suffix
        short.append(source.name if keeps_name else f"{_stem(source.name)}.{suffix}")
        long.append(source.name if keeps_name else f"{source.name}.{suffix}")
    return _apart(short, long)


def _apart(short: list[str], long: list[str]) -> list[str]:
    """Take the long name wherever the short one is not unique, on file systems that ignore case too."""
    counts = Counter(name.casefold() for name in short)
    return [name if counts[name.casefold()] == 1 else other for name, other in zip(short, long, strict=True)]


def _stem(name: str) -> str:
    return _DATA_SUFFIX.sub("", name, count=1) or name


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))


def _identity(path: Path) -> tuple[int, int] | Path | None:
    """Return what all the links to one file have in common."""
    try:
        # Resolved first, since `new/../in.csv` does not exist until the folder `new` is made.
        status = _real(path).stat()
    except OSError:
        return None
    # Some network and cloud drives on Windows number every file 0.
    return (status.st_dev, status.st_ino) if status.st_ino else _real(path)
