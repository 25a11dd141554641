"""What exports make of the hour that the clocks skip in spring, and of the one that they repeat in autumn."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from npil_jax.errors import InputError
from npil_jax.io.intervals import shared_out
from npil_jax.io.options import Log
from npil_jax.io.readings import Readings
from npil_jax.io.time.stamps import HOUR_US
from npil_jax.io.time.zones import as_index
from npil_jax.meters.cadence import ONE_HOUR
from npil_jax.meters.kinds import Kind
from npil_jax.wording import flag

# Halfway, on a log scale, between an hour that is like its neighbours and one that holds two.
_DOUBLED = np.sqrt(2)
# In hours from its first pass: those on either side of the repeated hour, and its own on four other nights.
_COMPARABLE_HOURS = [-1, 2, -48, -24, 25, 49]


def without_skipped_hour(readings: Readings, log: Log) -> Readings:
    """Drop the rows that some exports keep for the skipped hour. Other readings there disprove the zone."""
    if not readings.start.hasnans:
        return readings
    skipped, wall = readings.start.isna(), readings.wall_clock
    assert wall is not None
    table = np.column_stack(list(readings.values.values()))
    for row in np.flatnonzero(skipped & np.nan_to_num(table).any(axis=1)):
        # An interval that ends at the very moment of the change ends at both 02:00 and 03:00.
        twins = np.flatnonzero((wall == wall[row] + HOUR_US) & ~skipped)
        is_twin = wall[row] % HOUR_US == 0 and len(twins) == 1
        if is_twin and np.isnan(table[twins[0]]).all():
            table[twins[0]] = table[row]
            values = zip(readings.values.items(), table.T, strict=True)
            readings = replace(readings, values={name: new.astype(old.dtype) for (name, old), new in values})
        elif is_twin and np.array_equal(table[row], table[twins[0]], equal_nan=True):
            # In hourly readings, two equal values may also be two true hours of a meter on winter time.
            is_hourly = np.count_nonzero(np.abs(wall - wall[row]) < HOUR_US) == 1
            say = log.warn if is_hourly else log.note
            say(
                f"The reading at {as_index(wall[[row]])[0]}, when the clocks went forward, comes again an "
                "hour later, and counts once."
            )
        else:
            remedy = (
                "add UTC, or the meter's fixed offset such as UTC+1, to the name of the time column, in "
                "place of any other zone"
                if readings.wall_zone
                else f"leave out {flag('tz')}, or give the meter's fixed offset, such as +01:00"
            )
            raise InputError(
                f"There is a reading at {as_index(wall[[row]])[0]}, which the clocks skipped in "
                f"{readings.wall_zone or readings.start.tz}: {remedy}."
            )
    return readings.take(~skipped)


def with_repeated_hour(readings: Readings, kinds: Mapping[str, Kind], log: Log) -> Readings:
    """Where the repeated hour comes once and holds the energy of both, share it between them."""
    if readings.wall_clock is None or readings.start.tz is None:
        return readings
    energy = [name for name in readings.values if kinds[name] == "energy"]
    for hour in _repeated_hours(readings):
        hours_on = np.asarray((readings.start - hour) // ONE_HOUR)
        rows = np.flatnonzero(hours_on == 0)
        if not len(rows) or (hours_on == 1).any() or hours_on.max() < 1:
            continue
        if energy and _holds_two_hours(readings, energy, hours_on):
            readings = shared_out(readings, rows, np.full(len(rows), 2), ONE_HOUR, energy)
            log.warn(
                f"The repeated hour of {hour.date()} comes only once, with about the energy of two hours, "
                "so each of the two gets half, marked as estimated."
            )
        else:
            log.warn(
                f"The repeated hour of {hour.date()} comes only once, and is taken as the earlier of the "
                "two: its readings may belong an hour later. If the meter ignores summer time, give its "
                f"fixed offset with {flag('tz')}."
            )
    return readings


def _repeated_hours(readings: Readings) -> pd.DatetimeIndex:
    """Return when the first pass of each repeated hour begins, among those that have rows."""
    assert readings.wall_clock is not None
    hours = as_index(pd.unique(readings.wall_clock // HOUR_US) * HOUR_US)
    zone = readings.wall_zone or readings.start.tz
    summer, winter = (
        hours.tz_localize(zone, ambiguous=np.full(len(hours), is_summer), nonexistent="NaT")
        for is_summer in (True, False)
    )
    return summer.where(summer < winter, winter)[abs(summer - winter) == ONE_HOUR]


def _holds_two_hours(readings: Readings, energy: list[str], hours_on: np.ndarray) -> bool:
    """Compare the hour with those around it, and with the same hour of the nights around it."""
    sizes = pd.Series(np.abs([readings.values[name] for name in energy]).sum(axis=0))
    means = sizes.groupby(hours_on).mean()
    usual = means.reindex(_COMPARABLE_HOURS).dropna()
    return bool(len(usual) and means[0] >= _DOUBLED * usual.median())
