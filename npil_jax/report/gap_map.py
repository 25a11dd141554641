"""Where the readings are missing, by day and time of day."""

import base64
import io
import math
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from PIL import Image

from npil_jax.meters.cadence import ONE_DAY
from npil_jax.report.markup import Tick, axes, tag
from npil_jax.report.ticks import round_times

# No more cells than a phone has pixels, or the browser would drop some, and gaps with them.
MAX_COLUMNS, MAX_ROWS = 280, 96
BLOCK = 1 << 20  # Times are placed this many at once, to bound the memory.
_SECONDS_PER_DAY = 86_400
# These match the legend in page.css.
MEASURED, FEW_MISSING, ALL_MISSING = np.array([(221, 231, 240), (253, 174, 97), (165, 42, 8)])


class MapGrid(NamedTuple):
    """The map's grid, and the cell that each of the record's steps falls in, by the local clock."""

    first_day: pd.Timestamp
    days_per_column: int
    of_step: Int[np.ndarray, " time"]
    steps: Int[np.ndarray, "row column"]


def lay_out(index: pd.DatetimeIndex, cadence: pd.Timedelta) -> MapGrid:
    first_day, last_day = index[[0, -1]].tz_localize(None).normalize()
    days = (last_day - first_day).days + 1
    days_per_column = max(math.ceil(days / MAX_COLUMNS), math.ceil(cadence / ONE_DAY))
    rows, columns = min(MAX_ROWS, max(1, ONE_DAY // cadence)), math.ceil(days / days_per_column)
    of_step, steps = np.empty(len(index), np.int16), np.zeros(rows * columns, np.int64)
    for start in range(0, len(index), BLOCK):
        clock = index[start : start + BLOCK].tz_localize(None)
        day, second = np.divmod((clock - first_day).as_unit("s").asi8, _SECONDS_PER_DAY)
        # Clocks that go back at midnight can step outside the first or the last day.
        column = day.clip(0, days - 1) // days_per_column
        row = second * rows // _SECONDS_PER_DAY
        cells = row * columns + column
        of_step[start : start + BLOCK] = cells
        steps += np.bincount(cells, minlength=len(steps))
    return MapGrid(first_day, days_per_column, of_step, steps.reshape(rows, columns))


def missing_share(cells: MapGrid, missing: Bool[np.ndarray, " time"]) -> Float[np.ndarray, "row column"]:
    """Return the share of each cell's steps that are missing, or NaN where the record has no steps."""
    counts = np.bincount(cells.of_step[missing], minlength=cells.steps.size).reshape(cells.steps.shape)
    return counts / np.where(cells.steps > 0, cells.steps, np.nan)


def draw(cells: MapGrid, share: Float[np.ndarray, "row column"]) -> Element:
    # A single missing reading gets a colour that can be seen.
    shade = FEW_MISSING + np.nan_to_num(share)[..., None] * (ALL_MISSING - FEW_MISSING)
    colours = np.where(share[..., None] > 0, shade, MEASURED)
    png = io.BytesIO()
    Image.fromarray(np.dstack([colours, 255 * ~np.isnan(share)]).round().astype(np.uint8)).save(png, "PNG")
    source = f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"

    days = share.shape[1] * cells.days_per_column
    dates = round_times(cells.first_day, cells.first_day + (days - 1) * ONE_DAY, dates_only=True)
    return axes(
        tag("img", src=source, alt="Missing readings by day and time of day"),
        [Tick(((date - cells.first_day).days + 0.5) / days, label) for date, label in dates.items()],
        [Tick(hour / 24, f"{hour:02}:00") for hour in range(0, 25, 6)],
    )
