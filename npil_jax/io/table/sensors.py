"""Split a long table, with one row per sensor and time, into its sensors."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from npil_jax.io.options import Log, listing
from npil_jax.io.table.parser import ParsedRows
from npil_jax.io.time.stamps import DAY_US
from npil_jax.meters import lexicon
from npil_jax.meters.kinds import states_kind
from npil_jax.meters.lexicon import name_both_directions, words

_STATE_CELL = re.compile(r"(?i)on|off|true|false|yes|no|ok|good|bad|(in)?valid|actual|measured|estimated?|")
# A column that is not named for sensors must tell this share of the rows apart from others of their time.
_TELLING = 0.1
# A label with fewer rows, or fewer turns among others' rows, shows no pace.
_FEW_ROWS, _FEW_TURNS = 10, 5
# A sensor keeps its pace if this share of its steps lie within this share of the usual step.
_STEADY, _JITTER = 0.65, 0.2
# Nearly all rows must belong to labels that keep a pace.
_NEARLY_ALL = 0.9
# The names of weekdays and of times of day come round steadily too, but only once a day or less.
_SLOWEST = 0.9 * DAY_US


class Sensor(NamedTuple):
    """The rows of a table that one sensor wrote."""

    rows: Int[np.ndarray, " row"] | slice
    channels: dict[str, str]  # Each channel's column.


def split_sensors(
    table: ParsedRows, units: Sequence[str], flags: Sequence[str], log: Log
) -> tuple[list[Sensor], list[str]]:
    """Return the sensors in order of first appearance, and the columns that name them. A wide table is one.

    The label columns `units` and `flags` name sensors only where rows of the same time need them to.
    """
    table = _with_merged_labels(_with_numbered_sensors(table), flags)
    keys = _find_keys(table, flags) or _find_direction(table)
    if staggered := _find_staggered(table, keys, flags):
        keys = [name for name in table.labels if name in (*keys, staggered)]
        log.warn(
            f"The labels in {staggered!r} alternate and each keeps its own pace, so each is taken as a "
            "sensor. If they only describe the rows, call the column 'status'."
        )
    live = [name for name, values in table.values.items() if not np.isnan(values).all()]
    # Among labels, an empty column is one more that nobody filled in; in a plain table it is a dead channel.
    empty = [name for name in table.values.keys() - live if not (keys or name.startswith("column_"))]
    kept = {*live, *(name for name in empty if not table.labels or states_kind(name))}
    columns = [name for name in table.values if name in kept]
    if not keys and len(live) == 1 and lexicon.VALUE.fullmatch(words(live[0])):
        keys = [name for name in table.labels if lexicon.SENSOR.fullmatch(words(name))][:1]
        keys = [name for name in keys if len(table.labels[name].categories) == 1]
        columns = live if keys else columns
    log.left_out |= {
        name: "empty" for name in table.values if name not in columns and not name.startswith("column_")
    }
    log.left_out |= {name: "a label" for name in table.labels if name not in (*keys, *units, *flags)}
    if not keys:
        return [Sensor(slice(None), {name: name for name in columns})], keys

    log.note(f"The table is long: {listing(keys)} names the channel of each row.")
    return _grouped(table, keys, columns, log), keys


def _grouped(table: ParsedRows, keys: list[str], columns: list[str], log: Log) -> list[Sensor]:
    """Return a sensor for each set of labels in the columns `keys`, with its `columns` that hold numbers."""
    labels = pd.DataFrame({name: table.labels[name] for name in keys})
    sensors = []
    for rows in sorted(labels.groupby(keys, observed=True).indices.values(), key=lambda rows: rows[0]):
        name = " ".join(" ".join(labels.iloc[rows[0]]).split()) or "unnamed"
        channels = {name if len(columns) == 1 else f"{name} {column}": column for column in columns}
        empty = [
            channel for channel, column in channels.items() if np.isnan(table.values[column][rows]).all()
        ]
        log.left_out |= dict.fromkeys(empty, "no numbers")
        if channels := {channel: column for channel, column in channels.items() if channel not in empty}:
            sensors.append(Sensor(rows, channels))
    return sensors


def _find_keys(table: ParsedRows, flags: Sequence[str]) -> list[str]:
    """Return the label columns that tell apart rows of the same time, or whose name says that they would."""
    varied = {name: cells for name, cells in table.labels.items() if len(cells.categories) > 1}
    if not varied:
        return []
    ticks = table.stamps.to_utc()
    groups = pd.factorize(ticks)[0]
    keys: list[str] = []
    named = [name for name in varied if lexicon.SENSOR.fullmatch(words(name)) and name not in flags]
    named = [name for name in named if 2 * len(varied[name].categories) <= len(ticks)]
    while candidates := [name for name in varied if name not in keys]:
        splits = {
            name: pd.factorize(groups * len(varied[name].categories) + varied[name].codes)[0]
            for name in candidates
        }
        # Of columns that split equally well, one named for sensors wins, and then the more specific.
        best = max(
            candidates,
            key=lambda name: (
                splits[name].max(),
                name in named,
                name not in flags,
                len(varied[name].categories),
            ),
        )
        # A device that is seldom on has few rows, but its name leaves no doubt.
        if splits[best].max() - groups.max() < (1 if best in named else _TELLING * len(ticks)):
            break
        groups, keys = splits[best], [*keys, best]
    return [name for name in varied if name in keys] or named[:1]


def _find_direction(table: ParsedRows) -> list[str]:
    """Return the column that says whether each row's one reading, which has no sign, is import or export."""
    if len(table.values) > 1 or any((values < 0).any() for values in table.values.values()):
        return []
    few = {name: cells.categories for name, cells in table.labels.items() if len(cells.categories) <= 4}
    return [name for name, labels in few.items() if name_both_directions(labels)][:1]


def _with_merged_labels(table: ParsedRows, flags: Sequence[str]) -> ParsedRows:
    """Repeat a label that stands only in its series' first row, as a merged cell leaves it."""
    labels = dict(table.labels)
    for name, cells in table.labels.items():
        if name in flags or len(cells.categories) < 3 or "" not in cells.categories or not cells[0]:
            continue
        is_named = cells != ""
        goes_back = np.diff(table.stamps.ticks, prepend=table.stamps.ticks[0]) * _course(table) < 0
        if goes_back[is_named][1:].all():
            labels[name] = cells[is_named].remove_unused_categories()[np.cumsum(is_named) - 1]
    return table._replace(labels=labels)


def _course(table: ParsedRows) -> int:
    """Return 1 if the rows mostly run forwards in time, and -1 if backwards."""
    return int(np.sign(np.sign(np.diff(table.stamps.ticks)).sum()))


def _find_staggered(table: ParsedRows, keys: list[str], flags: Sequence[str]) -> str | None:
    """Return a further label column that names sensors whose stamps never meet."""
    for name, cells in table.labels.items():
        if (
            name in (*keys, *flags)
            or lexicon.SWITCH.fullmatch(words(name))
            or all(map(_STATE_CELL.fullmatch, cells.categories))
        ):
            continue
        rows = np.ones(len(cells), bool)
        for key in keys:
            rows &= table.labels[key].codes == table.labels[key].codes[0]
        if len(cells.categories) > 1 and _keep_own_paces(table.stamps.ticks[rows], cells.codes[rows]):
            return name
    return None


def _with_numbered_sensors(table: ParsedRows) -> ParsedRows:
    """Return the table with a column of sensors' numbers as a label, if their stamps are staggered."""
    named = [
        name
        for name in table.values
        if lexicon.SENSOR.fullmatch(words(name)) or lexicon.PLACE.fullmatch(words(name))
    ]
    if len(named) == len(table.values):
        return table
    for name in named:
        if ((values := table.values[name]) % 1 != 0).any():
            continue
        codes, numbers = pd.factorize(values)
        if _keep_own_paces(table.stamps.ticks, codes):
            label = pd.Categorical.from_codes(codes, [f"{name} {number:.0f}" for number in numbers])
            others = {other: column for other, column in table.values.items() if other != name}
            return table._replace(values=others, labels=table.labels | {name: label})
    return table


def _keep_own_paces(ticks: Int[np.ndarray, " row"], codes: Int[np.ndarray, " row"]) -> bool:
    """Whether each label keeps its step while others' rows come between, as no status or tariff does."""
    order = np.argsort(ticks[:200_000], kind="stable")
    ticks, codes = ticks[order], codes[order]
    counts = np.bincount(codes)
    common = np.flatnonzero(counts >= _FEW_ROWS)
    for code in common:
        rows = np.flatnonzero(codes == code)
        steps = np.diff(ticks[rows])
        usual, across = np.median(steps), steps[np.diff(rows) > 1]
        if not 0 < usual < _SLOWEST or len(across) < _FEW_TURNS:
            return False
        if np.mean(np.abs(across - usual) <= _JITTER * usual) < _STEADY:
            return False
    return bool(len(common) > 1 and counts[common].sum() >= _NEARLY_ALL * len(codes))
