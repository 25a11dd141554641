"""What exports make of the hour that the clocks skip in spring, and of the one that they repeat in autumn."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from npil_jax.errors import InputError
from npil_jax.io.layout.draft import Draft
from npil_jax.io.log import to_settle
from npil_jax.io.readings import Quality, Readings, merged
from npil_jax.io.time.stamps import HOUR_US
from npil_jax.io.time.zones import as_index, both_passes
from npil_jax.meters.cadence import ONE_HOUR
from npil_jax.meters.runs import Positions


def without_skipped_hour(readings: Readings, draft: Draft) -> Readings:
    """Drop the empty rows that some exports keep for the skipped hour. A reading there disproves the zone."""
    if not readings.start.hasnans:
        return readings
    skipped, wall = readings.start.isna(), readings.wall_clock
    assert wall is not None and readings.wall_zone is not None
    table, placed = np.column_stack(list(readings.values.values())), np.arange(len(wall))
    for row in np.flatnonzero(skipped & np.nan_to_num(table).any(axis=1)):
        # An interval that ends at the very moment of the change ends at both 02:00 and 03:00.
        time, twins = as_index(wall[[row]])[0], np.flatnonzero((wall == wall[row] + HOUR_US) & ~skipped)
        own, other = np.nan_to_num(table[row]), np.nan_to_num(table[twins[:1]])
        is_hourly = np.count_nonzero(np.abs(wall - wall[row]) < HOUR_US) == 1
        if wall[row] % HOUR_US or len(twins) != 1 or (is_hourly and (own * other * (own - other)).any()):
            winter = f"{(time - pd.Timedelta('1D')).tz_localize(readings.wall_zone):%z}"
            raise InputError(
                f"There is a reading at {time}, which the clocks skipped in {readings.wall_zone}, so the "
                "meter may keep winter time all year. "
                + to_settle(f'zone = "{winter[:3]}:{winter[3:]}"', "tz")
            )
        line = f"The rows at {time}, when the clocks went forward, and an hour later count as one"
        if is_hourly and not np.isnan(table[twins]).all():
            draft.doubt(f"{line}, though the meter may keep winter time.", "zone")
        else:
            draft.note(f"{line}.")
        table[twins[0], (own != 0) & ((other[0] == 0) | (other[0] == own))] = np.nan
        table[row, own == 0], placed[row] = (
            np.where(np.isnan(table[twins[0]]), table[row], np.nan)[own == 0],
            twins[0],
        )
    values = {
        name: new.astype(old.dtype) for (name, old), new in zip(readings.values.items(), table.T, strict=True)
    }
    return replace(readings, start=readings.start[placed], values=values).take(~skipped[placed])


def lone_repeated_hours(readings: Readings) -> Iterator[pd.Timestamp]:
    """Yield when each repeated hour begins that has rows in its first pass and after its second, only."""
    if readings.wall_clock is None or readings.wall_zone is None:
        return
    summer, winter = both_passes(pd.unique(readings.wall_clock // HOUR_US) * HOUR_US, readings.wall_zone)
    for hour in summer.where(summer < winter, winter)[abs(summer - winter) == ONE_HOUR]:
        hours_on = (readings.start - hour) // ONE_HOUR
        if 0 in hours_on and 1 not in hours_on and hours_on.max() > 1:
            yield hour


def halved(readings: Readings, rows: Positions, energy: Sequence[str]) -> Readings:
    """Give half the energy of some rows to the same time an hour later, and mark both as estimated."""
    first, marks = readings.take(rows), np.full(len(rows), Quality.ESTIMATED, np.int8)
    first = first.with_values({name: first.values[name] / 2 for name in energy})
    first = replace(first, quality={**first.quality, **dict.fromkeys(energy, marks)})
    second = first.blanked({name: np.ones(len(rows), bool) for name in first.values if name not in energy})
    second = replace(
        second, start=first.start + ONE_HOUR, end=None if first.end is None else first.end + ONE_HOUR
    )
    return merged([readings.take(np.delete(np.arange(len(readings.start)), rows)), first, second])
