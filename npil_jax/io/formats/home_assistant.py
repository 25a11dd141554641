"""Home Assistant's Energy download, with a statistic in each row and a time in each column."""

from dataclasses import replace

from npil_jax.io.formats.column_names import Row
from npil_jax.io.formats.source import Source
from npil_jax.meters.kinds import Kind

_HEADING = ["entity_id", "type", "unit"]
# A row holds the change in each period, unless its unit is one of a power, a flow or a state of charge.
_LEVEL_ENDINGS = ("W", "/s", "/min", "/h", "/d", "%")


def with_stated_kinds(source: Source, heading: Row) -> Source:
    """Return a table that was turned upright with its kinds, if its `heading` is that of such a download."""
    if list(heading[: len(_HEADING)]) != _HEADING:
        return source
    kinds: dict[str, Kind] = {
        name: "level" if unit.endswith(_LEVEL_ENDINGS) else "energy" for name, unit in source.units.items()
    }
    return replace(source, format=f"Home Assistant's Energy download, {source.format}", kinds=kinds)
