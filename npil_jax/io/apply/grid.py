"""Put sensors that each keep their own time side by side on one grid."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from npil_jax.io.apply.account import Account
from npil_jax.io.readings import Quality, Readings, nanoseconds
from npil_jax.meters.binning import Bins
from npil_jax.meters.cadence import DAY
from npil_jax.meters.duplicates import Duplicates, merge_duplicates
from npil_jax.meters.grid import (
    GridFacts,
    as_channels,
    binned,
    check_size,
    one_row_a_time,
    regularize,
    rows_in_order,
)
from npil_jax.meters.kinds import Kind
from npil_jax.meters.paces import Pace, Ticks, Unbinned, even_step, pace_faults
from npil_jax.meters.runs import RowMask


class Timed(NamedTuple):
    """One sensor's readings with one row for each time, in order, as binning takes them."""

    readings: Readings
    ticks: Ticks
    channels: list[Unbinned]

    @classmethod
    def of(cls, readings: Readings, kinds: Mapping[str, Kind]) -> "Timed":
        """Describe readings that come `once_each`."""
        ticks, values = nanoseconds(readings.start), readings.values
        return cls(
            readings, ticks, as_channels(ticks, list(values.values()), [kinds[name] for name in values])
        )


def once_each(
    readings: Readings, rule: Duplicates, account: Account, *, has_strays: bool = True
) -> tuple[Readings, GridFacts]:
    """Return sorted readings with one row for each time and no strays, and what that took."""
    rows, strays = rows_in_order(readings.start)
    facts = GridFacts(pd.Timedelta(0), len(readings.start), readings.was_unsorted)
    if len(strays) and has_strays:
        account.leave_out(readings.take(strays).values, "times far from all others")
        facts = replace(facts, strays=len(strays), first_stray=str(readings.start[strays[0]]))
        readings = readings.take(rows)
    if (is_new := np.append(True, readings.start.asi8[1:] != readings.start.asi8[:-1])).all():
        return readings, facts
    merged = one_row_a_time(readings.start, list(readings.values.values()), rule)
    values = dict(zip(readings.values, merged.columns, strict=True))
    account.leave_out(
        {name: np.append(readings.values[name], -values[name]) for name in values}, "repeated times"
    )
    marks = _marks(readings)
    shares = merge_duplicates(readings.start.asi8, list(marks.values()), rule).columns
    quality = {name: (share > 0).astype(np.int8) for name, share in zip(marks, shares, strict=True)}
    facts = replace(facts, duplicates=len(is_new) - len(merged.ticks), conflicts=merged.conflicts)
    return replace(readings.take(is_new), values=values, quality=quality), facts


def on_grid(
    sensors: Sequence[Timed], step: int, *, ends: bool
) -> tuple[pd.DataFrame, dict[str, RowMask], GridFacts]:
    """Return the sensors' channels on a grid, their estimated rows, and what binning took."""
    grids, marks, facts = zip(*(_binned(sensor, step, ends=ends) for sensor in sensors), strict=True)
    frame, grids = _joined(grids, step, ends=ends)
    estimated = {
        name: frame.index.isin(grid.index[rows])
        for grid, own in zip(grids, marks, strict=True)
        for name, rows in own.items()
        if rows.any()
    }
    return frame, estimated, summed(facts)


def _binned(sensor: Timed, step: int, *, ends: bool) -> tuple[pd.DataFrame, dict[str, RowMask], GridFacts]:
    readings, ticks, channels = sensor
    index, columns = readings.start, dict(zip(readings.values, channels, strict=True))
    # The marks go the way that their values go, and a cell that gets any holds an estimate.
    marks = {
        name: Unbinned(shares, columns[name].kind, Pace(step)) for name, shares in _marks(readings).items()
    }
    bins = Bins(ticks, [channel.values for channel in (*channels, *marks.values())], 0, ticks[:0])
    if even_step(ticks) != step:
        index, bins = binned(ticks, [*channels, *marks.values()], step, index, ends=ends)
    facts = GridFacts(
        pd.Timedelta(step),
        moved=bins.moved,
        partial=len(bins.partial),
        first_partial=str(index[bins.partial].min()),
        of_pace=tuple(pace_faults([channel.pace for channel in channels], step)),
    )
    estimated = {name: shares > 0 for name, shares in zip(marks, bins.columns[len(channels) :], strict=True)}
    return pd.DataFrame(dict(zip(columns, bins.columns, strict=False)), index, copy=False), estimated, facts


def _marks(readings: Readings) -> dict[str, np.ndarray]:
    """Return 1 for each estimate, 0 for each other reading and NaN for each blank, in channels with any."""
    flagged = {name: flags == Quality.ESTIMATED for name, flags in readings.quality.items() if flags.any()}
    return {name: np.where(np.isnan(readings.values[name]), np.nan, rows) for name, rows in flagged.items()}


def summed(facts: Sequence[GridFacts]) -> GridFacts:
    """Return the facts of several sensors or stages as one. The last one's cadence holds."""
    counts = ("rows", "duplicates", "conflicts", "moved", "partial", "strays")
    sums: dict[str, Any] = {name: sum(getattr(part, name) for part in facts) for name in counts}
    return GridFacts(
        facts[-1].cadence,
        unsorted=any(part.unsorted for part in facts),
        first_partial=min((part.first_partial for part in facts if part.partial), default=""),
        first_stray=max(part.first_stray for part in facts),
        of_pace=tuple(dict.fromkeys(line for part in facts for line in part.of_pace)),
        **sums,
    )


def _joined(grids: Sequence[pd.DataFrame], step: int, *, ends: bool) -> tuple[pd.DataFrame, Any]:
    """Return grids of one `step` as one table, and each as it lies in that."""
    first, last = min(grid.index[0] for grid in grids), max(grid.index[-1] for grid in grids)
    check_size((last - first).value // step + 1, sum(grid.shape[1] for grid in grids), step)
    if len(grids) == 1:
        return grids[0], grids
    if step % DAY and len({grid.index[0].value % step for grid in grids}) > 1:
        # Sensors that are out of step are stamped with the edges of the clock's own bins.
        side, midnight = -1 if ends else 1, first.normalize()
        grids = [
            grid.shift(freq=-side * (side * (grid.index[0] - midnight) % pd.Timedelta(step)))
            for grid in grids
        ]
    frame, _ = regularize(pd.concat(grids, axis=1, sort=True), cadence=pd.Timedelta(step), kinds={})
    return frame, grids
