"""The house folders of UK-DALE and REDD, whose files have no header."""

import posixpath
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from npil_jax.io.formats.header_rows import unique_names
from npil_jax.io.formats.source import Chunk, Source
from npil_jax.io.formats.streams import MEGABYTE, File

MAINS_CHANNELS = ("active_power", "apparent_power", "voltage")
LABELS = "labels.dat"
_METER = re.compile(r"(?i)(?:mains|channel_(\d{1,9}))\.dat(?:\.gz)?")


def meter_names(names: Iterable[str]) -> list[str]:
    """Return those of the files that are called mains.dat or channel_N.dat, in that order."""
    matches = {name: _METER.fullmatch(posixpath.basename(name)) for name in names}
    numbers = {name: int(found[1] or 0) for name, found in matches.items() if found}
    return sorted(numbers, key=numbers.__getitem__)


def house_files(folder: Path) -> list[Path]:
    """Return a house folder's mains.dat and channel_N.dat in order; none if it is no house."""
    names = [file.name for file in folder.iterdir()] if folder.is_dir() else []
    return [folder / name for name in meter_names(names)]


def with_house_names(source: Source, name: str, labels: File | None) -> Source:
    """Return `source` with its columns named, if its file's `name` is that of a house's meter."""
    if not (meter := _METER.fullmatch(posixpath.basename(name))):
        return source
    names = (_label(meter[1], labels),) if meter[1] else MAINS_CHANNELS
    if list(next(source.chunks(), {})) != unique_names([""] * (len(names) + 1)):
        return source

    def chunks() -> Iterator[Chunk]:
        return (dict(zip(("timestamp", *names), chunk.values(), strict=True)) for chunk in source.chunks())

    return replace(source, chunks=chunks, channels=names)


def _label(number: str, labels: File | None) -> str:
    text = labels.head(MEGABYTE).decode("utf-8-sig", "replace") if labels else ""
    listed = dict(re.findall(r"(?m)^[ \t]*(\d+)[ \t]+(.*\S)", text))
    label = listed.get(number, "channel")
    return label if list(listed.values()).count(label) == 1 else f"{label}_{number}"
