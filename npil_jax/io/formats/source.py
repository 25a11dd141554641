"""What opening a file gives: a table of cells still to be understood, or readings."""

import importlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from types import ModuleType

import pyarrow as pa

from npil_jax.errors import InputError
from npil_jax.io.readings import Readings
from npil_jax.meters.kinds import Kind

CHUNK_ROWS = 1 << 19  # For the formats that can be read by the row.
Wanted = str | Sequence[str] | None  # The layout's `table`, or what is left of it inside an archive.
Chunk = dict[str, pa.Array]  # Some of a table's rows, by column.


class NoRowsError(InputError):
    """A file is empty, or holds only a header."""

    def __init__(self, message: str = "The table has no rows of readings.") -> None:
        super().__init__(message)


@dataclass(frozen=True)
class Source:
    """One table, which can be gone through any number of times without holding it in memory."""

    format: str  # In words, for the user.
    chunks: Callable[[], Iterator[Chunk]]
    rows: int = 0  # An estimate, or 0 if there is none.
    channels: tuple[str, ...] = ()  # Where the format itself says which columns are readings.
    separator: str = ""  # If it is delimited text.
    kinds: Mapping[str, Kind] = field(default_factory=dict)  # Where the file itself stores them.
    units: Mapping[str, str] = field(default_factory=dict)  # By column, where its name does not hold one.
    unit: str = ""  # What the title lines give for the whole table.
    titles: tuple[str, ...] = ()  # The lines above the header, and any cell between it and the times.
    decimal: str | None = None  # The mark that the file's other tables show.
    closing: str = ""  # The sign, if the file stores one, that each stamp closes its interval.
    counts_from_1904: bool = False  # Whether a workbook's day numbers do.
    title: str = ""  # What sets it apart from the file's other tables.
    # Where a second header may stand among the rows: the table as its blocks, or none. It costs a slow pass.
    blocks: Callable[[], Sequence["Source"]] = tuple

    def filled_chunks(self) -> Iterator[Chunk]:
        """Yield the chunks that have rows."""
        return (chunk for chunk in self.chunks() if count_rows(chunk))

    @cached_property
    def first(self) -> Chunk:
        """The first rows, by which the table is judged."""
        if (first := next(self.filled_chunks(), None)) is None:
            raise NoRowsError
        return first


@dataclass(frozen=True)
class Decoded:
    """The content of a format that itself says what each reading is, so that nothing has to be guessed."""

    format: str
    readings: Sequence[Readings]


def count_rows(chunk: Chunk) -> int:
    """Return how many rows a chunk has."""
    return len(next(iter(chunk.values()), ()))


def import_extra(module: str, extra: str) -> ModuleType:
    """Return an optional library, or say which `extra` of the package installs it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(f"Reading this format needs {module}: pip install 'npil-jax[{extra}]'.") from None
