"""Tell which of Home Assistant's statistics a table's channels are, or are to become."""

import csv
import re
import warnings
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from npil_jax.errors import InputError
from npil_jax.io.options import listing
from npil_jax.meters.units import conversion, unit_in
from npil_jax.wording import flag
from npil_jax.writing.request import ByChannel, Request

# An entity, or with a colon an external statistic.
_ID = re.compile(r"(?!recorder[.:])[a-z0-9]+(_[a-z0-9]+)*[.:][a-z0-9]+(_[a-z0-9]+)*")
# What the integration's own export calls its columns of numbers.
_COUNTER_FIELDS, _LEVEL_FIELDS = ("sum", "state", "delta"), ("mean", "min", "max")
_FIELDS = (*_COUNTER_FIELDS, *_LEVEL_FIELDS)


class Statistic(NamedTuple):
    """One statistic, and the table's columns that hold it.

    Attributes:
        fields: The position of each column, by what it holds: one of Home Assistant's own fields, or
            "level" for readings that are yet to be averaged.
        is_stored: Whether the table came from Home Assistant, whose sums must then stay as they are.
        factor: What turns the table's numbers into `unit`.
    """

    id: str
    fields: dict[str, int]
    is_stored: bool
    unit: str = ""
    factor: float = 1.0

    @property
    def is_counter(self) -> bool:
        return any(field in self.fields for field in _COUNTER_FIELDS)


def find_statistics(table: pd.DataFrame, request: Request) -> list[Statistic]:
    """Return the statistics that one file can hold, and warn of the channels that are left out."""
    names = list(table.columns)
    statistics = _identify(table, request)
    if not statistics:
        example = flag("statistic_id", "sensor.meter" if len(names) == 1 else {str(names[0]): "sensor.meter"})
        raise InputError(f"Home Assistant's name for the readings is not known: give it as in {example}.")
    known = {position for statistic in statistics for position in statistic.fields.values()}
    unnamed = [str(name) for position, name in enumerate(names) if position not in known]

    units = _by_position(request.statistic_unit, names, "statistic_unit")
    statistics = [_with_unit(statistic, table, units) for statistic in statistics]
    unitless = [statistic.id for statistic in statistics if not statistic.unit]
    if not (statistics := [statistic for statistic in statistics if statistic.unit]):
        raise InputError(
            f"The import needs the unit that Home Assistant stores for {listing(unitless)}, and the file "
            f"does not say it: give it as in {flag('statistic_unit', 'kWh')}."
        )
    counters = [statistic for statistic in statistics if statistic.is_counter]
    levels = [statistic.id for statistic in statistics if counters and not statistic.is_counter]
    for left_out, reason in (
        (unnamed, f"for want of a statistic of its own, which {flag('statistic_id')} gives"),
        (unitless, f"for want of a unit, which {flag('statistic_unit')} gives"),
        (levels, f"since levels need a file apart from counters, which {flag('channels')} gives"),
    ):
        if left_out:
            warnings.warn(f"Not written for Home Assistant: {listing(left_out)}, {reason}.", stacklevel=5)
    return counters or statistics


def _identify(table: pd.DataFrame, request: Request) -> list[Statistic]:
    names, kinds = list(table.columns), table.attrs.get("kinds", {})
    # An export of a single statistic is read as bare fields.
    is_export = all(name in _FIELDS for name in names)
    if isinstance(request.statistic_id, str) and len(names) > 1 and not is_export:
        example = flag("statistic_id", {str(names[0]): request.statistic_id})
        raise InputError(f"There are {len(names)} channels, so say which is meant, as in {example}.")
    given = _by_position(request.statistic_id, names, "statistic_id")
    if wrong := [name for name in given.values() if not _ID.fullmatch(name)]:
        raise InputError(f"{wrong[0]!r} is no statistic's name, such as sensor.meter or grid:meter.")
    exported = _exported_id(request.sources) if is_export else ""

    statistics: dict[str, Statistic] = {}
    for position, name in enumerate(names):
        first, _, rest = str(name).partition(" ")
        own, field = (exported, first) if is_export else (first if _ID.fullmatch(first) else "", rest)
        if not (target := given.get(position, own)):
            continue
        if field not in _FIELDS or not (own or is_export):
            field = {"energy": "delta", "register": "state"}.get(kinds.get(name), "level")
        is_stored = target == own or (is_export and not own)
        fields = statistics.setdefault(target, Statistic(target, {}, is_stored)).fields
        if position in given and fields and (field in fields or not (own or is_export)):
            raise InputError(f"Two channels cannot both be the statistic {target!r}.")
        fields.setdefault(field, position)
    for statistic in statistics.values():
        _check_fields(statistic)
    return list(statistics.values())


def _check_fields(statistic: Statistic) -> None:
    fields = statistic.fields
    if 0 < len(fields.keys() & _LEVEL_FIELDS) < len(_LEVEL_FIELDS) and not statistic.is_counter:
        raise InputError(f"The import needs the mean, min and max of {statistic.id!r}, so keep all three.")


def _exported_id(sources: tuple[Path, ...]) -> str:
    """Return the statistic in the first row of the integration's export, or "" for any other file."""
    if not sources or not sources[0].is_file():
        return ""
    with sources[0].open(encoding="utf-8-sig", errors="replace") as file:
        lines = [file.readline(1000).replace("\0", "") for _ in range(2)]
    if not (separator := re.search(r"[\t;,|]", lines[0])):
        return ""
    found = next(csv.DictReader(lines, delimiter=separator[0]), {}).get("statistic_id") or ""
    return found if _ID.fullmatch(found) else ""


def _by_position(given: ByChannel, names: list[Hashable], option: str) -> dict[int, str]:
    if given is None or isinstance(given, str):
        return dict.fromkeys(range(len(names)), given) if given else {}
    if not isinstance(given, Mapping) or not all(isinstance(text, str) for text in given.values()):
        raise InputError(f"{flag(option)} takes a text, or one for each channel by name, not {given!r}.")
    if unknown := [str(name) for name in given if name not in names]:
        raise InputError(
            f"{flag(option)} names {listing(unknown)}, and the channels are {listing(map(str, names))}."
        )
    return {position: given[name] for position, name in enumerate(names) if name in given}


def _with_unit(statistic: Statistic, table: pd.DataFrame, units: Mapping[int, str]) -> Statistic:
    positions = list(statistic.fields.values())
    name = table.columns[positions[0]]
    own = table.attrs.get("units", {}).get(name) or unit_in(str(name))
    wanted = next((units[position] for position in positions if position in units), own)
    factor = conversion(own, wanted) if own else 1.0
    if factor is None:
        raise InputError(f"{name!r} is in {own}, which cannot be turned into {wanted}.")
    # Means imported over a counter would take the place of its sums.
    if "level" in statistic.fields and conversion(wanted, "kWh"):
        raise InputError(
            f"{name!r} is in {wanted}, but was taken for a level: say what it is, with "
            f"{flag('kinds', 'energy')} or 'register'."
        )
    return statistic._replace(unit=wanted, factor=factor)
