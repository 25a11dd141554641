"""Tell a file's format by its first bytes, and open it."""

import posixpath
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import pyarrow as pa

from npil_jax.errors import InputError
from npil_jax.io.formats.archives import is_packed, list_members
from npil_jax.io.formats.documents import open_document, refuse_table
from npil_jax.io.formats.excel import is_workbook, open_excel
from npil_jax.io.formats.house import LABELS, house_files, meter_names, with_house_names
from npil_jax.io.formats.nilmtk import open_nilmtk
from npil_jax.io.formats.parquet import open_parquet
from npil_jax.io.formats.source import Decoded, Source, Wanted
from npil_jax.io.formats.streams import MEGABYTE, File, codec_of, decompressed, is_hdf5, on_disk
from npil_jax.io.layout.draft import Draft
from npil_jax.io.options import listing, matching
from npil_jax.wording import flag

_HIDDEN = re.compile(r"(^|/)(\.[^./]|__MACOSX)")
_NO_TABLE = re.compile(
    rf"(?i)readme|licen[cs]e|(^|/){LABELS}$|\.(pdf|md|docx?|xslt?|xsd|css|js|png|jpe?g|ya?ml)$"
)
# Beside a table, such files describe it. On their own they may hold the readings.
_DESCRIPTIONS = (re.compile(r"(?i)\.html?$"), re.compile(r"(?i)\.(json|xml)$"))
# If such a file is alone in its archive, a table that is asked for may lie within it.
_HOLDS_TABLES = re.compile(r"(?i)\.(xls[xmb]?|ods|xml|html?|json)$")
# Parquet is read from its end, so a packed one has to be held in memory.
_MAX_PACKED_PARQUET = 1024 * MEGABYTE


def open_sources(path: Path, draft: Draft) -> Sequence[Source | Decoded]:
    """Return the tables at `path`: one, or one for each meter of a house."""
    if path.is_dir():
        if not (files := house_files(path)):
            raise InputError(
                "It is a folder, but not a house with mains.dat or channel_N.dat: name one file."
            )
        return _open_house([on_disk(file) for file in files], _labels_in(path), draft)
    if not path.is_file():
        raise InputError("It is not a regular file." if path.exists() else "There is no such file.")
    file = on_disk(path)
    if is_hdf5(file.head()):
        return open_nilmtk(path, draft.given.table)
    if not is_workbook(file) and (members := list_members(path)):
        return _open_archive(members, draft.given.table, draft)
    return [_open_file(file, _labels_in(path.parent), draft.given.table, draft)]


def _labels_in(folder: Path) -> File | None:
    return on_disk(folder / LABELS) if (folder / LABELS).is_file() else None


def _open_archive(members: Mapping[str, File], table: Wanted, draft: Draft) -> Sequence[Source | Decoded]:
    """Open the member or house that `table` names, or the only one."""
    names = [name for name in members if not _HIDDEN.search(name)]
    houses, tables = _houses(names), _likely_tables(names)
    choices = _choices(houses, tables)
    if len(choices) > 1 and all(name.lower().endswith(".xml") for name in choices):
        # Green Button downloads hold the customer's details in a file of their own.
        choices = [name for name in choices if not re.search("(?i)retail.?customer", name)] or choices
    if named := _named(table, [*houses, *names]) if table and isinstance(table, str) else []:
        choices, table = named, None
    elif table and not (len(choices) == 1 and _HOLDS_TABLES.search(choices[0])):
        raise InputError(f"There is no member {table!r}; there are {listing(choices or names, 20)}.")
    if len(choices) != 1:
        raise InputError(
            f"The archive holds {listing(choices or names) or 'nothing'}: "
            f"choose a table with {flag('table')}."
        )
    (name,) = choices
    folder = name if name in houses else _folder_of(name)
    labels = members.get(posixpath.normpath(f"{folder}/{LABELS}"))
    if name in houses:
        return _open_house([members[meter] for meter in houses[name]], labels, draft)
    if others := [other for other in names if other not in tables and not named]:
        # What only describes a table is smaller than it.
        sizes = [members[other].size for other in others if not _NO_TABLE.search(other)]
        if max(sizes, default=0) > members[name].size:
            draft.choose_table(name, f"Read {name!r} and not {listing(others)}")
        else:
            draft.note(f"Read {name!r} and not {listing(others)}.")
    source = _open_file(members[name], labels, table, draft)
    return [replace(source, format=f"{source.format}, {name!r} in an archive")]


def _houses(names: list[str]) -> dict[str, list[str]]:
    """Return the meters' files of each folder that holds any."""
    houses: dict[str, list[str]] = {}
    for name in meter_names(names):
        houses.setdefault(_folder_of(name), []).append(name)
    return dict(sorted(houses.items()))


def _folder_of(member: str) -> str:
    return posixpath.dirname(member) or "."


def _choices(houses: Mapping[str, list[str]], tables: list[str]) -> list[str]:
    """Return what to choose from. A house stands for its folder, but a lone meter hides no other table."""
    files_in = Counter(map(_folder_of, tables))
    whole = [folder for folder, meters in houses.items() if len(meters) > 1 or files_in[folder] == 1]
    return [*whole, *(name for name in tables if _folder_of(name) not in whole)]


def _likely_tables(names: list[str]) -> list[str]:
    tables = [name for name in names if not _NO_TABLE.search(name)]
    for description in _DESCRIPTIONS:
        tables = [name for name in tables if not description.search(name)] or tables
    return tables


def _named(wanted: str, names: list[str]) -> list[str]:
    """Return the names that `wanted` means, with or without the folders above it."""
    wanted = posixpath.normpath(wanted.replace("\\", "/"))
    return matching(wanted, names) or matching(f"*/{wanted}", names)


def _open_house(files: list[File], labels: File | None, draft: Draft) -> list[Source]:
    sources = []
    for file in files:
        if not file.head(1):
            draft.empty.append(file.name)
        elif isinstance(
            source := _open_file(file, labels, draft.given.table if file.path else None, draft), Source
        ):
            sources.append(replace(source, format="house folder of space-separated text"))
        else:
            raise InputError(f"{file.name!r} is no meter of a house but {source.format}: read it alone.")
    if not sources:
        raise InputError("The house's files are empty.")
    return sources


def _open_file(file: File, labels: File | None, table: Wanted, draft: Draft) -> Source | Decoded:
    """Open a file that holds one table, perhaps under compression."""
    if codec := codec_of(file.head()):
        file = decompressed(file, codec)
    source = _open_plain(file, table, draft)
    if isinstance(source, Source):
        source = with_house_names(source, file.name, labels)
    return replace(source, format=f"{source.format}, {codec}") if codec else source


def _open_plain(file: File, table: Wanted, draft: Draft) -> Source | Decoded:
    head = file.head()
    if is_workbook(file):
        return open_excel(file, table, draft)
    if is_hdf5(head):
        raise InputError("HDF5 cannot be read while it is packed: unpack it first.")
    if is_packed(head):
        if file.path:
            raise InputError("The archive holds nothing.")
        raise InputError("It is an archive within an archive: if you trust it, unpack the outer one first.")
    if head.startswith(b"PAR1"):
        refuse_table(table)
        return open_parquet(file.path or pa.py_buffer(file.whole(_MAX_PACKED_PARQUET, "Packed Parquet")))
    return open_document(file, table, draft)
