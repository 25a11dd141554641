"""Open a fleet's files with the reader's formats, and go through their rows a chunk at a time."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc

from npil_jax.errors import InputError
from npil_jax.io.apply.cells import take_rows
from npil_jax.io.formats.detect import open_sources
from npil_jax.io.formats.source import NoRowsError, Source, count_rows
from npil_jax.io.layout.draft import Draft
from npil_jax.io.layout.matching import kept_rows
from npil_jax.io.loading import naming_errors
from npil_jax.io.options import Options, listing
from npil_jax.io.reader import checked
from npil_jax.wording import flag

# Small files are taken together up to this size, so that a task is worth its cost.
PIECE_BYTES = 32 * 2**20
# What a source knows besides its cells, and which changes what they mean.
_FACTS = ("separator", "kinds", "units", "unit", "closing", "counts_from_1904")
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


class File(NamedTuple):
    """A file, and the cells that the folders above it give all its rows, as in meter_id=7/."""

    path: Path
    cells: Mapping[str, str]


class Heading(NamedTuple):
    """What a table is apart from its rows: its columns, the `facts` of its source, and its title lines.

    `folders` are the columns that only the names of a dataset's folders give.
    """

    name: str
    schema: pa.Schema
    facts: Mapping[str, Any]
    titles: tuple[str, ...]
    folders: tuple[str, ...] = ()

    @classmethod
    def of(cls, name: str, source: Source, rows: pa.Table) -> "Heading":
        return cls(name, rows.schema, {fact: getattr(source, fact) for fact in _FACTS}, source.titles)

    def joined(self, other: "Heading") -> "Heading":
        """Return the heading of both tables as one, or refuse tables that differ."""
        opening = f"{self.name} and {other.name} are not parts of one table"
        if odd := sorted(set(self.schema.names) ^ set(other.schema.names)):
            raise InputError(f"{opening}: only one has the column(s) {listing(odd)}.")
        if self.facts != other.facts:
            raise InputError(f"{opening}: they state different units, kinds, stamps or separators.")
        try:
            schema = pa.unify_schemas([self.schema, other.schema], promote_options="permissive")
        except pa.ArrowException as error:
            raise InputError(f"{opening}: {error}.") from None
        return self._replace(schema=schema, titles=self.titles if self.titles == other.titles else ())

    def source(self, rows: pa.Table) -> Source:
        """Return some of the table's rows as the reader takes them."""
        chunk = {name: rows[name].combine_chunks() for name in self.schema.names}
        return Source("a long table", lambda: iter([chunk]), len(rows), titles=self.titles, **self.facts)


def find_files(path: Path) -> list[File]:
    """Return a file, or all below a folder. Names that start with . or _ are no part of a dataset."""
    if not path.is_dir():
        return [File(path, {})]

    def refuse(error: OSError) -> None:
        raise error

    files = []
    for folder, inner, names in os.walk(path, onerror=refuse, followlinks=True):
        inner[:] = sorted(name for name in inner if "=" in name or not name.startswith((".", "_")))
        pairs = (part.split("=", 1) for part in Path(folder).relative_to(path).parts if "=" in part)
        cells = {unquote(key): unquote(value).replace(_HIVE_NULL, "") for key, value in pairs}
        files += [
            File(Path(folder, name), cells) for name in sorted(names) if not name.startswith((".", "_"))
        ]
    return files


def in_pieces(files: Sequence[File]) -> list[list[File]]:
    """Divide the files among tasks, keeping their order."""
    pieces: list[list[File]] = []
    size = PIECE_BYTES
    for file in files:
        if size >= PIECE_BYTES:
            pieces.append([])
            size = 0
        pieces[-1].append(file)
        size += file.path.stat().st_size
    return pieces


def read_file(
    file: File, by: str, reading: Mapping[str, Any], warnings: list[str]
) -> Iterator[tuple[Heading, pa.Table]]:
    """Yield a file's rows as `chunks_of` does, and add what was in doubt about the file to `warnings`."""
    draft = Draft(checked(Options(**reading)))
    with naming_errors(file.path):
        try:
            source, *others = open_sources(file.path, draft)
        except NoRowsError:  # A job that exports each day or partition also writes those without readings.
            warnings.append(f"{file.path}: It has no rows, and is left out.")
            return
        if others or not isinstance(source, Source):
            raise InputError(f"It is {source.format}, but {flag('by')} takes one long table.")
        for rows in chunks_of(source, by, draft, file.cells):
            yield Heading.of(str(file.path), source, rows)._replace(folders=tuple(file.cells)), rows
    warnings += [f"{file.path}: {line}" for line in draft.warnings]


def chunks_of(source: Source, by: str, draft: Draft, cells: Mapping[str, str]) -> Iterator[pa.Table]:
    """Yield the rows that the layout keeps, with the `cells` as further columns."""
    for chunk in source.filled_chunks():
        count = count_rows(chunk)
        chunk = chunk | {name: pa.repeat(cell, count) for name, cell in cells.items() if name not in chunk}
        if by not in chunk:
            raise InputError(f"There is no column {by!r} for {flag('by')}; there are {listing(chunk, 20)}.")
        if draft.given.keep or draft.given.drop:
            chunk = take_rows(chunk, kept_rows(chunk, draft.given))
        if len(rows := pa.table(chunk)):
            yield rows


def meters_of(rows: pa.Table, by: str) -> pa.Array:
    """Return each row's meter as text, which is empty if the row names none."""
    cells = rows[by].combine_chunks()
    if pa.types.is_floating(cells.type):
        cells = pc.if_else(pc.is_nan(cells), None, cells)
    return pc.utf8_trim_whitespace(pc.fill_null(cells.cast(pa.string()), ""))
