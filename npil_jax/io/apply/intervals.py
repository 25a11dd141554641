"""Share each amount over the cells of the grid that its interval covers."""

from dataclasses import replace
from datetime import tzinfo

import numpy as np
import pandas as pd

from npil_jax.io.readings import Nanoseconds, Quality, Readings, nanoseconds
from npil_jax.meters.binning import grid_origin
from npil_jax.meters.cadence import DAY
from npil_jax.meters.grid import as_stamps, check_size
from npil_jax.meters.paces import SLOWER
from npil_jax.meters.periods import in_zone

# An interval's end within this share of its length, or of a cell's, from a cell's edge is meant to lie on it.
_JITTER = 0.1


def shared_over_cells(
    readings: Readings, starts: Nanoseconds, stops: Nanoseconds, step: int, *, ends: bool
) -> tuple[Readings, pd.DatetimeIndex]:
    """Return amounts as those of a grid's cells. Their total stays, and so does one that fills one cell.

    Args:
        readings: Channels of energy, in time order.
        starts, stops: The time that each row covers. A row that is longer than a cell, and has to be cut,
            makes estimates of its parts.
        step: The length of a cell.
        ends: Whether each cell is stamped with its end.

    Returns:
        The cells' amounts, and the stamps of those cells that the readings cover only in part.
    """
    check_size(int(stops.max() - starts.min()) // step, len(readings.values), step)
    edges = _edges(starts, stops, step, readings.start.tz)
    slack = _JITTER * np.minimum(stops - starts, step)
    starts, stops = _snapped(starts, edges, slack), _snapped(stops, edges, slack)
    first = np.searchsorted(edges, starts, "right") - 1
    parts = np.searchsorted(edges, stops) - first
    row = np.repeat(np.arange(len(parts)), parts)
    cell = first[row] + np.arange(len(row)) - (np.cumsum(parts) - parts)[row]
    overlap = np.minimum(stops[row], edges[cell + 1]) - np.maximum(starts[row], edges[cell])
    share, is_cut = overlap / (stops - starts)[row], (parts > 1) & (stops - starts > SLOWER * step)
    cells, place = np.unique(cell, return_inverse=True)

    values, quality, is_partial = {}, {}, np.zeros(len(cells), bool)
    for name, amounts in readings.values.items():
        present = ~np.isnan(amounts)[row]
        covered = np.bincount(place[present], overlap[present], len(cells)) / np.diff(edges)[cells]
        sums = np.bincount(place[present], (amounts[row] * share)[present], len(cells))
        values[name] = np.where(covered > 0, sums, np.nan).astype(amounts.dtype)
        is_estimate = is_cut | (readings.quality.get(name, 0) == Quality.ESTIMATED)
        estimates = np.bincount(place[present & is_estimate[row]], minlength=len(cells))
        quality[name] = np.int8(Quality.ESTIMATED) * (estimates > 0)
        is_partial |= (covered > 0) & (covered < 1 - np.median(slack) / step)
    stamps = as_stamps(edges[cells + ends], "ns", readings.start.tz).as_unit(readings.start.unit)
    shared = replace(readings, start=stamps, values=values, quality=quality, end=None, wall_clock=None)
    return shared, stamps[is_partial]


def _edges(starts: Nanoseconds, stops: Nanoseconds, step: int, zone: tzinfo | None) -> Nanoseconds:
    """Return the cells' edges, from before the first start to after the last stop."""
    # Days are 23 to 25 hours long, so cells of whole days follow the local clock.
    clock = nanoseconds(as_stamps(starts, "ns", zone).tz_localize(None))
    offset = 0 if step % DAY == 0 else int(clock[0] - starts[0])
    times = clock if step % DAY == 0 else starts
    origin = grid_origin(times, step, clock[0] // DAY * DAY - offset)
    first = (int(times.min()) - origin) // step - 1
    edges = origin + step * np.arange(first, first + int(stops.max() - starts.min()) // step + 5)
    return nanoseconds(in_zone(as_stamps(edges, "ns", None), zone)) if step % DAY == 0 else edges


def _snapped(times: Nanoseconds, edges: Nanoseconds, slack: np.ndarray) -> Nanoseconds:
    nearest = edges[np.searchsorted(edges[:-1] + np.diff(edges) // 2, times)]
    return np.where(np.abs(nearest - times) <= slack, nearest, times)
