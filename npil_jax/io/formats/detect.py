"""Tell a file's format by its first bytes, and open it."""

import bz2
import gzip
import json
import lzma
import re
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any, get_args

import pyarrow as pa
import pyarrow.parquet

from npil_jax.errors import InputError
from npil_jax.io.formats.excel import open_excel
from npil_jax.io.formats.layout import unique_names
from npil_jax.io.formats.nilmtk import open_nilmtk
from npil_jax.io.formats.source import Chunk, Source
from npil_jax.io.formats.text import BLOCK, open_text
from npil_jax.io.options import Log, Options, flag, listing, select
from npil_jax.meters.kinds import Kind

MAINS_CHANNELS = ("active_power", "apparent_power", "voltage")
_PACKED: dict[bytes, tuple[str, Callable[..., Any]]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    b"BZh": ("bzip2", bz2.open),
    b"\xfd7zXZ": ("xz", lzma.open),
}


def open_sources(path: Path, options: Options, log: Log) -> list[Source]:
    """Return the tables at `path`: one, or one for each meter of a house."""
    if path.is_dir():
        return _open_house(path, options, log)
    if not path.is_file():
        raise InputError("It is not a regular file." if path.exists() else "There is no such file.")
    with path.open("rb") as file:
        magic = file.read(8)
    if magic.startswith(b"\x89HDF"):
        return open_nilmtk(path, options)
    if magic.startswith(b"PK\x03\x04"):
        return [_open_zip(path, options, log)]
    if options.table:
        raise InputError(f"{flag('table')} is for workbooks, zip archives and HDF5 files; this is none.")
    if magic.startswith(b"PAR1"):
        return [_open_parquet(path)]
    if magic.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("It is an old or password-protected Excel file: save it as xlsx or CSV.")
    for mark, (name, unpack) in _PACKED.items():
        if magic.startswith(mark):
            source = open_text(partial(unpack, path), _unpacked_size(path, unpack), options, log)
            return [_named_by_house(replace(source, format=f"{source.format}, {name}"), path)]
    return [_named_by_house(open_text(lambda: path.open("rb"), path.stat().st_size, options, log), path)]


def _unpacked_size(path: Path, unpack: Callable[..., Any]) -> int:
    """Estimate from its start how long a compressed file is, so that a huge one is refused at once."""
    with path.open("rb") as packed, unpack(packed) as file:
        return len(file.read(BLOCK)) * path.stat().st_size // packed.tell()


def _open_parquet(path: Path) -> Source:
    def chunks() -> Iterator[Chunk]:
        with pyarrow.parquet.ParquetFile(path, pre_buffer=False) as file:
            names = unique_names(re.sub(r"__index_level_\d+__", "", name) for name in file.schema_arrow.names)
            for batch in file.iter_batches(1 << 19, use_threads=False):
                yield dict(zip(names, map(_plain, batch.columns), strict=True))

    metadata = pyarrow.parquet.read_metadata(path)
    return Source("Parquet", chunks, metadata.num_rows, kinds=_stored_kinds(metadata.metadata or {}))


def _stored_kinds(metadata: dict[bytes, bytes]) -> dict[str, Kind]:
    """Return the kinds that `npil recover` stored, or that pandas did with a table's `attrs`."""
    try:
        kinds = json.loads(metadata.get(b"npil_jax") or metadata[b"PANDAS_ATTRS"])["kinds"]
        return {unique_names([name])[0]: kind for name, kind in kinds.items() if kind in get_args(Kind)}
    except (KeyError, ValueError, TypeError, AttributeError):
        return {}


def _plain(cells: pa.Array) -> pa.Array:
    """Return a column as numbers, time stamps or text."""
    if any(test(cells.type) for test in (pa.types.is_floating, pa.types.is_integer, pa.types.is_timestamp)):
        return cells
    try:
        return cells.cast(pa.float64() if pa.types.is_decimal(cells.type) else pa.string())
    except pa.ArrowException:
        return pa.repeat(str(cells.type), len(cells))


def _open_zip(path: Path, options: Options, log: Log) -> Source:
    with zipfile.ZipFile(path) as archive:
        members = {member.filename: member for member in archive.infolist() if not member.is_dir()}
    if "xl/workbook.xml" in members:
        return open_excel(path, options, log)
    names = [name for name in members if not re.search(r"(^|/)(\.|__MACOSX)", name)]
    tables = [
        name for name in names if not re.search(r"(?i)readme|licen[cs]e|\.(pdf|md|json|xml|html?)$", name)
    ]
    tables = select([options.table], names, "member") if options.table else tables
    if len(tables) != 1:
        raise InputError(
            f"The archive holds {listing(names) or 'nothing'}: choose a table with {flag('table')}."
        )
    if members[tables[0]].flag_bits & 1:
        raise InputError("The archive has a password: unpack it first.")

    def opener() -> IO[bytes]:
        with zipfile.ZipFile(path) as archive:  # The member keeps the file open.
            return archive.open(tables[0])

    source = open_text(opener, members[tables[0]].file_size, options, log)
    return replace(source, format=f"{source.format}, {tables[0]!r} in a zip archive")


def house_files(folder: Path) -> list[Path]:
    """Return a house folder's mains.dat and channel_N.dat in order; none if it is no house."""
    pattern = r"(?i)(mains|channel_\d+)\.dat(\.gz)?"
    files = [file for file in folder.iterdir() if re.fullmatch(pattern, file.name)] if folder.is_dir() else []
    return sorted(files, key=lambda file: int(re.sub(r"\D", "", file.name) or 0))


def _open_house(folder: Path, options: Options, log: Log) -> list[Source]:
    if not (files := house_files(folder)):
        raise InputError("It is a folder, but not a house with mains.dat or channel_N.dat: name one file.")
    sources = []
    for file in files:
        if file.stat().st_size:
            sources += open_sources(file, options, log)
        else:
            log.left_out[file.name] = "empty"
    if not sources:
        raise InputError("The house's files are empty.")
    return [replace(source, format="house folder of space-separated text") for source in sources]


def _named_by_house(source: Source, path: Path) -> Source:
    """Name the columns of UK-DALE's and REDD's files, which have no header."""
    if channel := re.fullmatch(r"(?i)channel_(\d+)\.dat(\.gz)?", path.name):
        listed = path.with_name("labels.dat")
        text = listed.read_text("utf-8-sig", "replace") if listed.is_file() else ""
        labels = dict(re.findall(r"(?m)^\s*(\d+)[ \t]+(.*\S)", text))
        label = labels.get(channel[1], "channel")
        names: tuple[str, ...] = (
            label if list(labels.values()).count(label) == 1 else f"{label}_{channel[1]}",
        )
    elif re.fullmatch(r"(?i)mains\.dat(\.gz)?", path.name):
        names = MAINS_CHANNELS
    else:
        return source
    if list(next(source.chunks(), {})) != unique_names([""] * (len(names) + 1)):
        return source

    def chunks() -> Iterator[Chunk]:
        return (dict(zip(("timestamp", *names), chunk.values(), strict=True)) for chunk in source.chunks())

    return replace(source, chunks=chunks, channels=names)
