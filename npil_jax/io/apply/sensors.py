"""Split a table's rows into its sensors, each with its channels, units and flags."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from npil_jax.errors import InputError
from npil_jax.io.apply.placement import Placement
from npil_jax.io.apply.rows import Rows, Table
from npil_jax.io.log import Log, to_settle
from npil_jax.io.options import listing
from npil_jax.io.readings import About, Quality, Readings
from npil_jax.meters.runs import RowValues
from npil_jax.meters.units import conversion, unit_in

Statuses = Mapping[str, Mapping[str, str]]  # The meaning of each word, by its column.
_QUALITIES = {"estimated": Quality.ESTIMATED, "missing": Quality.INVALID}


def split_sensors(table: Table, placement: Placement, statuses: Statuses, log: Log) -> Iterator[Readings]:
    """Yield the readings of each sensor, in order of first appearance. A wide table is one sensor."""
    rows = placement.rows
    values = {name: rows.values[name] for name in table.having("value") if name in rows.values}
    quality = {name: np.int8(Quality.ESTIMATED) * flagged for name, flagged in rows.estimated.items()}
    for name, meanings in statuses.items():
        cells = rows.labels[name]
        flags = np.array([_QUALITIES.get(meanings[word], 0) for word in cells.categories], np.int8)
        is_zero = np.array([meanings[word] == "zero" for word in cells.categories])
        for column in (column for column in table.columns[name].of or values if column in values):
            if flags.any():
                quality[column] = np.maximum(quality.get(column, 0), flags[cells.codes])
            if is_zero.any() and (blanks := is_zero[cells.codes] & np.isnan(values[column])).any():
                values[column] = np.where(blanks, 0, values[column])
                log.note(f"{blanks.sum():,} blanks of {column!r} are 0, as {name!r} says.", is_change=True)
    units = {
        column: rows.labels[name]
        for name in table.having("unit")
        for column in table.columns[name].of or values
    }

    for own, channels in _sensors(table, rows, values, log):
        readings, about = {}, {}
        for name, column in channels.items():
            readings[name], unit = values[column][own], table.numbers.units.get(column, "")
            if not unit and column in units:
                readings[name], unit = _in_one_unit(name, readings[name], units[column][own], log)
            undated = table.undated.amounts[column] if isinstance(own, slice) else 0
            left_out = (("rows without a time", undated),) if undated else ()
            kind = table.source.kinds.get(name)
            about[name] = About(unit_in(unit) or unit, "its rows", bool(unit), kind, column, left_out)
        flagged = {name: quality[column][own] for name, column in channels.items() if column in quality}
        yield Readings(values=readings, about=about, quality=flagged, **placement.times_of(own, log))


def _sensors(
    table: Table, rows: Rows, values: Mapping[str, RowValues], log: Log
) -> Iterator[tuple[np.ndarray | slice, dict[str, str]]]:
    """Yield each sensor's rows, and the column of each of its channels."""
    if not (keys := table.having("meter", "direction")):
        yield from [(slice(None), {name: name for name in values})] if values else []
        return
    log.note(f"The table is long: {listing(keys)} names the channel of each row.")
    labels = pd.DataFrame({name: rows.labels[name] for name in keys})
    for own in sorted(labels.groupby(keys, observed=True).indices.values(), key=lambda own: own[0]):
        words = (f"{table.columns[key].name} {rows.labels[key][own[0]]}" for key in keys)
        name = " ".join(" ".join(words).split()) or "unnamed"
        channels = {name if len(values) == 1 else f"{name} {column}": column for column in values}
        empty = [channel for channel, column in channels.items() if np.isnan(values[column][own]).all()]
        log.empty += empty
        if len(empty) < len(channels):
            yield own, {channel: column for channel, column in channels.items() if channel not in empty}


def _in_one_unit(name: str, values: RowValues, cells: pd.Categorical, log: Log) -> tuple[RowValues, str]:
    """Return a channel's readings in the first of its rows' units, and that unit."""
    texts = [text for text in cells.unique() if text.strip("-")]
    if len({unit_in(text) or text.lower() for text in texts}) < 2:
        return values, "".join(texts[:1])
    unit = unit_in(texts[0]) or texts[0]
    factors = np.array([conversion(text, unit) for text in cells.categories], float)[cells.codes]
    if (np.abs(values[np.isnan(factors)]) > 0).any():
        raise InputError(
            f"The rows of {name!r} mix the units {listing(cells.unique())}. "
            + to_settle('the column of units as "meter", which parts them,')
        )
    log.note(f"{name!r} mixes units, and is converted to {unit}.", is_change=True)
    return values * np.nan_to_num(factors, nan=1), unit
