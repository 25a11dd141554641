"""NILMTK's HDF5 files, read without pandas or PyTables, which would unpickle their attributes."""

import io
import pickle
import pickletools
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, NoReturn
from zoneinfo import ZoneInfo

import pyarrow as pa

from npil_jax.errors import InputError
from npil_jax.io.formats.header_rows import unique_names
from npil_jax.io.formats.source import CHUNK_ROWS, Chunk, Source, Wanted, import_extra
from npil_jax.io.options import as_list, listing, select
from npil_jax.wording import flag


class _PlainUnpickler(pickle.Unpickler):
    """Builds lists, tuples and text. Code can only run through a name, and it looks up none."""

    def find_class(self, module: str, name: str) -> NoReturn:
        raise pickle.UnpicklingError(f"it refers to {module}.{name}")


def open_nilmtk(path: Path, wanted: Wanted) -> list[Source]:
    """Return one source for each meter of one building, with channels such as "meter1_power_active"."""
    h5py = import_extra("h5py", "hdf5")
    import_extra("hdf5plugin", "hdf5")
    with h5py.File(path, "r") as file:
        buildings = _numbered(file, "building")
        if wanted:
            buildings = select(as_list(wanted), buildings, "building")
        if len(buildings) > 1:
            raise InputError(f"The file holds {listing(buildings)}: choose one with {flag('table')}.")
        meters = file.get(f"{buildings[0]}/elec", {}) if buildings else {}
        sources = []
        for meter in _numbered(meters, "meter"):
            table = meters.get(f"{meter}/table")
            if (
                not isinstance(table, h5py.Dataset)
                or "index" not in (table.dtype.names or ())
                or not len(table)
            ):
                continue
            blocks = {block: _names(table, block, meter) for block in table.dtype.names if block != "index"}
            channels = tuple(name for names in blocks.values() for name in names)
            chunks = partial(_chunks, path, table.name, blocks, _zone(file))
            sources.append(Source(f"NILMTK HDF5, {buildings[0]}", chunks, len(table), channels))
    if not sources:
        raise InputError("The HDF5 file has no NILMTK table such as /building1/elec/meter1.")
    return sources


def _numbered(group: Any, prefix: str) -> list[str]:
    names = [name for name in group if re.fullmatch(rf"{prefix}\d+", str(name))]
    return sorted(names, key=lambda name: int(name.removeprefix(prefix)))


def _names(table: Any, block: str, meter: str) -> list[str]:
    try:
        labels = _PlainUnpickler(io.BytesIO(table.attrs[f"{block}_kind"].tobytes()), encoding="utf-8").load()
        parts = [label if isinstance(label, tuple) else (label,) for label in labels]
        words = [[meter, *(word for word in part if isinstance(word, str) and word)] for part in parts]
        if len(words) != (table.dtype[block].shape or (1,))[0]:
            raise ValueError("their number is wrong")
    except Exception as error:  # A damaged pickle can raise nearly anything.
        raise InputError(f"The column names of {table.name} are not plain text: {error}.") from None
    return unique_names("_".join(name).replace(" ", "_") for name in words)


def _zone(file: Any) -> str:
    """Find the zone in the dataset's metadata, by listing the pickle's strings without loading it."""
    with suppress(AttributeError, KeyError, ValueError, TypeError, OSError):
        steps = pickletools.genops(file.attrs["metadata"].tobytes())
        strings = [text for _, text, _ in steps if isinstance(text, str)]
        return str(ZoneInfo(dict(pairwise(strings))["timezone"]))
    return "UTC"


def _chunks(path: Path, key: str, blocks: dict[str, list[str]], zone: str) -> Iterator[Chunk]:
    with import_extra("h5py", "hdf5").File(path, "r") as file:
        table = file[key]
        # Since pandas 2 the index may be in another unit than nanoseconds.
        unit = re.search(r"\[(s|ms|us|ns)\b", str(table.attrs.get("index_kind", "")))
        for first in range(0, len(table), CHUNK_ROWS):
            records = table[first : first + CHUNK_ROWS]
            chunk = {"timestamp": pa.array(records["index"], pa.timestamp(unit[1] if unit else "ns", zone))}
            for block, names in blocks.items():
                columns = records[block].reshape(len(records), -1).T
                chunk |= dict(zip(names, map(pa.array, columns), strict=True))
            yield chunk
