"""Find each channel's unit, in the nearest place that gives one: a cell, a name, a header row or a title."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float

from npil_jax.errors import InputError
from npil_jax.io.options import Log, listing
from npil_jax.io.table.parser import TableParser
from npil_jax.io.table.sensors import Sensor
from npil_jax.meters import lexicon
from npil_jax.meters.kinds import may_share_unit
from npil_jax.meters.lexicon import words
from npil_jax.meters.units import conversion, is_unit, stated_unit, unit_in


def holds_units(name: str, cells: pd.Categorical) -> bool:
    """Return whether a label column gives the unit, by its name or its cells. "A" and "V" may be anything."""
    texts = _filled(cells.categories)
    if lexicon.UNIT.fullmatch(words(name)):  # A flat or a heating unit has a number.
        return len(texts) < 2 or any(unit_in(text) for text in texts)
    return all(map(is_unit, texts)) and any(len(text) > 1 for text in texts)


def with_unit(
    name: str,
    values: Float[np.ndarray, " row"],
    sensor: Sensor,
    parser: TableParser,
    unit_cells: Mapping[str, pd.Categorical],
    log: Log,
) -> tuple[Float[np.ndarray, " row"], str]:
    """Return a channel's readings in one unit, and that unit, or "" if the file gives none.

    Args:
        name: The channel.
        values: Its readings.
        sensor: The sensor that it belongs to.
        parser: The table, which has been read.
        unit_cells: The column of units that speaks of each column of readings, if any does.
        log: Takes what was done.
    """
    column, is_alone = sensor.channels[name], len(sensor.channels) == 1
    if in_numbers := parser.numbers.units.get(column):
        return values, unit_in(in_numbers) or in_numbers
    if column in unit_cells and (is_alone or may_share_unit(column)):
        cells = unit_cells[column][sensor.rows]
        if texts := _filled(cells.unique()):
            unit = unit_in(texts[0]) or texts[0]
            is_mixed = len({unit_in(text) or text.lower() for text in texts}) > 1
            return (_converted(name, values, cells, unit, log) if is_mixed else values), unit
    if own := unit_in(name) or unit_in(column) or parser.source.units.get(column):
        return values, own
    takes_shared = may_share_unit(name) or (is_alone and name == column and lexicon.POWER.search(words(name)))
    return values, (parser.source.unit or stated_unit(parser.remarks)) if takes_shared else ""


def _converted(
    name: str, values: Float[np.ndarray, " row"], cells: pd.Categorical, unit: str, log: Log
) -> Float[np.ndarray, " row"]:
    """Return a channel's readings in `unit`, given the unit of each."""
    factors = np.array([conversion(text, unit) for text in cells.categories], float)[cells.codes]
    if (np.abs(values[np.isnan(factors)]) > 0).any():
        raise InputError(f"The rows of {name!r} mix the units {listing(cells.unique())}: use one.")
    log.note(f"{name!r} mixes units, and is converted to {unit}.")
    return values * np.nan_to_num(factors, nan=1)


def _filled(texts: pd.Index | pd.Categorical) -> list[str]:
    return [text for text in texts if text.strip("-")]
