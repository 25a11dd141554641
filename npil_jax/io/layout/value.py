"""The layout: all that must be known to read one kind of file, as a value that people can edit."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

from npil_jax.errors import InputError
from npil_jax.files import FilePath, write_text
from npil_jax.io.layout.checks import VERSION, Frozen, checked_fields
from npil_jax.io.layout.text import Key, as_toml, load_toml


class Column(NamedTuple):
    """What a layout says of one column. docs/layouts.md explains the fields."""

    role: str
    of: tuple[str, ...] | None = None
    name: str = ""
    at: int | None = None
    decimal: str | None = None
    fill_down: bool = False

    @property
    def is_slot(self) -> bool:
        """Whether the column holds one time of each day."""
        return self.role == "slot" or ":" in self.role

    def as_entry(self) -> str | dict[str, Any]:
        """Return the column as a layout holds it: its role, or a table if there is more to say."""
        more = {key: value for key, value in self._asdict().items() if value != self._field_defaults.get(key)}
        return more if len(more) > 1 else self.role


def role_of(entry: str | Mapping[str, Any]) -> str:
    """Return the role in a layout's entry for a column."""
    return entry if isinstance(entry, str) else entry["role"]


@dataclass(frozen=True, kw_only=True, repr=False)
class Layout:
    """How to read one kind of file. `sniff` guesses one, and `read(path, layout=...)` obeys it.

    Whatever is None or empty is guessed. The fields are the keys of the TOML file, and docs/layouts.md
    explains each. `dataclasses.replace` gives a corrected copy, and `str()` the TOML.

    Args:
        version: The version of the format.
        table, encoding, separator, decimal: Where the table lies, and its dialect.
        shape, blocks, tables, header, first_row, footer, untimed: How its cells are arranged.
        time_format, months, midnight, first_number, first_time: How its times are spelled.
        zone, ignore_offsets, tz: The zone that the times are written in, and the one to show them in.
        stamps, step, repeated_hour: The time that each reading covers.
        totals, strays, duplicates, missing: What becomes of total rows, far or repeated times, and marks.
        columns: Each column's role.
        channels: Each channel's name, kind, unit and blanks.
        status: The meaning of each status word.
        keep, drop: The cells that a row must have, or must not have.
        evidence: Why each field was guessed so, by its path of keys. It plays no part in reading.

    Raises:
        InputError: A key or a value is not one that a layout can hold.
    """

    version: int = VERSION
    table: str | Sequence[str] | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    shape: str | None = None
    blocks: bool | None = None
    tables: Sequence[Sequence[str]] | None = None
    header: int | None = None
    first_row: int | None = None
    footer: int | None = None
    untimed: int | None = None
    time_format: str | Sequence[str] | None = None
    months: Sequence[str] | None = None
    midnight: str | None = None
    first_number: int | None = None
    first_time: str | None = None
    zone: str | None = None
    ignore_offsets: bool | None = None
    tz: str | None = None
    stamps: str | None = None
    step: str | None = None
    repeated_hour: str | None = None
    totals: bool | None = None
    strays: bool | None = None
    duplicates: str | None = None
    missing: Sequence[str | float] | None = None
    columns: Mapping[str, str | Mapping[str, Any]] = field(default_factory=dict)
    status: Mapping[str, str | Mapping[str, str]] = field(default_factory=dict)
    keep: Mapping[str, Sequence[str]] = field(default_factory=dict)
    drop: Mapping[str, Sequence[str]] = field(default_factory=dict)
    channels: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    evidence: Mapping[Key, str] = field(default_factory=dict, compare=False)

    def __post_init__(self) -> None:
        for name, value in checked_fields(self.to_dict()).items():
            object.__setattr__(self, name, value)
        for name in ("columns", "status", "keep", "drop", "channels", "evidence"):
            object.__setattr__(self, name, Frozen(getattr(self, name) or {}))

    @classmethod
    def load(cls, path: FilePath) -> "Layout":
        """Read a layout from a TOML file.

        Args:
            path: The file.

        Returns:
            The layout, without the comments.

        Raises:
            InputError: The file is no layout. The message names the key and the cause.
        """
        try:
            return as_layout(load_toml(path))
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def save(self, path: FilePath) -> None:
        """Write the layout as TOML, with its evidence as comments.

        Args:
            path: The file, which is replaced only once the new one is whole.
        """
        write_text(path, str(self))

    def to_dict(self) -> dict[str, Any]:
        """Return the fields that are stated, as the TOML file holds them."""
        values = {each.name: getattr(self, each.name) for each in fields(self) if each.compare}
        return {name: value for name, value in values.items() if value is not None and value != {}}

    def __str__(self) -> str:
        return as_toml(self.to_dict(), self.evidence)

    def __repr__(self) -> str:
        return f"Layout({', '.join(f'{name}={value!r}' for name, value in self.to_dict().items())})"


def as_layout(given: Layout | Mapping[str, Any] | FilePath | None) -> Layout:
    """Return the option `layout` as a `Layout`."""
    if isinstance(given, Layout):
        return given
    if given is None or isinstance(given, Mapping):
        return Layout(**checked_fields(given or {}))
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"A layout is a Layout, a dict or the path of a TOML file, not {given!r}.")
    return Layout.load(given)
