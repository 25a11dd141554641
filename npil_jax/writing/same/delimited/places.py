"""Find the channel and the time of each cell, by giving the reader serial numbers in place of readings."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from jaxtyping import Bool, Float, Int

from npil_jax.io.apply.times import TimeParser, time_columns
from npil_jax.io.formats.source import Source
from npil_jax.io.layout.value import Column, Layout
from npil_jax.io.numbers import MISSING
from npil_jax.io.probing import placed_rows
from npil_jax.io.readings import Quality, Readings
from npil_jax.io.time.patterns import Spelling
from npil_jax.io.time.stamps import NO_TIME
from npil_jax.io.time.zones import zone_of_offsets
from npil_jax.meters.cadence import ONE_DAY
from npil_jax.meters.periods import in_zone
from npil_jax.writing.same.delimited.sheet import Sheet

Numbers = Int[np.ndarray, " cell"]
CellMask = Bool[np.ndarray, "row column"]
# Each sensor, with the row, the column and the factor of each channel's readings. A row of -1 is none.
Probe = list[tuple[Readings, dict[str, tuple[np.ndarray, ...]]]]
# Serial numbers are this far from whole ones, so that none is a mark for a missing reading.
_ODD = 0.40625


class Form(NamedTuple):
    """What a file's layout makes of its columns, which stand in the file's order."""

    source: Source
    layout: Layout
    columns: dict[str, Column]
    step: pd.Timedelta

    @property
    def values(self) -> list[int]:
        """The places of the columns of readings."""
        return [at for at, each in enumerate(self.columns.values()) if each.role == "value" or each.is_slot]

    @property
    def has_slots(self) -> bool:
        return any(column.is_slot for column in self.columns.values())


class Cells(NamedTuple):
    """One channel's cells. The table holds their numbers times their `factors`."""

    sensor: int
    rows: Numbers
    columns: Numbers
    times: pd.DatetimeIndex
    factors: Float[np.ndarray, " cell"]
    is_invalid: Bool[np.ndarray, " cell"]


class Series(NamedTuple):
    """One sensor's rows, and the time of each: its stamp, or its midnight if it holds a day."""

    rows: Numbers
    times: pd.DatetimeIndex


@dataclass(frozen=True)
class Places:
    """Where a sheet's readings lie."""

    sheet: Sheet
    form: Form

    @cached_property
    def body(self) -> list[int]:
        """The rows that may hold readings."""
        layout, rows, width = self.form.layout, self.sheet.rows, len(self.form.columns)
        first, end = layout.first_row - 1 if layout.first_row else layout.header or 0, len(rows)
        while layout.footer and rows[end - 1] in ([], [""]):
            end -= 1
        return [
            at
            for at in range(first, end - (layout.footer or 0))
            if "".join(rows[at]).strip(' \t"\0\x1a') and not "".join(rows[at][width:]).strip(' \t"')
        ]

    def texts(self, column: int) -> list[str]:
        """Return a column's text in each row of the `body`."""
        return [self.sheet.text(row, column) for row in self.body]

    @cached_property
    def channels(self) -> dict[str, Cells]:
        """Each channel's cells, by the name that it has in the table."""
        found, probe = {}, self._read(~self._spare()) if self.form.has_slots else self._opening
        for sensor, (readings, places) in enumerate(probe):
            for name, (rows, columns, factors) in places.items():
                known = (rows >= 0) & ~readings.start.isna()
                is_invalid = readings.quality.get(name, np.zeros(len(rows))) == Quality.INVALID
                parts = rows, columns, readings.start, factors, is_invalid
                found[name] = Cells(sensor, *(part[known] for part in parts))
        return found

    @cached_property
    def series(self) -> dict[int, Series]:
        """Each sensor's rows."""
        found = {}
        for cells in {cells.sensor: cells for cells in self.channels.values() if len(cells.rows)}.values():
            rows, first = np.unique(cells.rows, return_index=True)
            found[cells.sensor] = Series(rows, self.row_times(cells.times[first]))
        return found

    def row_times(self, stamps: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """Return the times of the rows in which readings with these stamps belong."""
        if not self.form.has_slots:
            return stamps
        opens = self._clock(self._days.times)[0]
        return _midnights(self._clock(stamps) - (opens - opens.normalize()), self.zone)

    @property
    def zone(self) -> tzinfo | None:
        """The zone in which the reader takes local times."""
        return self._opening[0][0].wall_zone

    @cached_property
    def written_zones(self) -> list[tzinfo | None]:
        """The zones whose clocks the file's columns may follow, the likeliest first."""
        layout, zones = self.form.layout, [self.zone, self._opening[0][0].start.tz, UTC]
        if self.zone is None and zones[1] is None:
            return [None]
        if not (layout.first_time or layout.ignore_offsets):
            spelling = Spelling(layout.time_format or "plain", layout.months or ())
            stamps = TimeParser(time_columns(self.form.columns)[0], spelling).read_uncounted(self._labels)
            if stamps.offsets is not None:
                known = ~np.isnan(stamps.offsets) & (stamps.ticks != NO_TIME)
                zones.insert(0, zone_of_offsets(stamps.take(known)))
        return [zone for zone in dict.fromkeys(zones) if zone is not None]

    def _clock(self, times: pd.DatetimeIndex) -> pd.DatetimeIndex:
        return times if times.tz is None else times.tz_convert(self.zone or times.tz).tz_localize(None)

    @cached_property
    def _labels(self) -> dict[str, pa.Array]:
        values = set(self.form.values)
        return {
            name: pa.array(self.texts(at), pa.string())
            for at, name in enumerate(self.form.columns)
            if at not in values
        }

    @cached_property
    def _opening(self) -> Probe:
        """The probe of every cell, or in a row that holds a day, only of its first."""
        tagged = np.ones((len(self.body), len(self.form.values)), bool)
        tagged[:, 1:] = not self.form.has_slots
        return self._read(tagged)

    def _read(self, tagged: CellMask) -> Probe:
        form, body, values = self.form, np.array(self.body), np.array(self.form.values)
        layout = replace(form.layout, blocks=False, tables=())

        def sensors(numbers: np.ndarray) -> list[Readings]:
            own = (pa.array(cells, mask=~mask) for cells, mask in zip(numbers.T, tagged.T, strict=True))
            chunk = {name: self._labels[name] if name in self._labels else next(own) for name in form.columns}
            return placed_rows(replace(form.source, chunks=lambda: iter([chunk])), layout)

        serials = sensors(np.arange(tagged.size).reshape(tagged.shape) + _ODD)
        may_scale = any(column.role == "unit" for column in form.columns.values()) or any(
            "scale" in entry for entry in layout.channels.values()
        )
        units = sensors(np.full(tagged.shape, _ODD)) if may_scale else None
        found: Probe = []
        for at, readings in enumerate(serials):
            places: dict[str, tuple[np.ndarray, ...]] = {}
            for name, numbers in readings.values.items():
                factors = units[at].values[name] / _ODD if units else np.ones(len(numbers))
                serial = np.nan_to_num(numbers / factors).astype(np.int64)
                rows, columns = np.divmod(serial, len(values))
                places[name] = np.where(np.isnan(numbers), -1, body[rows]), values[columns], factors
            found.append((readings, places))
        return found

    def _spare(self) -> CellMask:
        """Mark the blank cells that are only room for the hours of a longer day."""
        form = self.form
        spare = np.zeros((len(self.body), len(form.values)), bool)
        per_day, lengths = ONE_DAY // form.step, np.full(len(self.body), ONE_DAY // form.step)
        days = self._clock(self._days.times)
        own = (_midnights(days + ONE_DAY, self.zone) - _midnights(days, self.zone)) // form.step
        lengths[np.searchsorted(self.body, self._days.rows)] = own
        is_blank = np.array([[text.lower() in MISSING for text in self.texts(at)] for at in form.values]).T
        for slots in _slots_by_channel(list(form.columns.values())).values():
            at, roles = list(slots), pd.Index([column.role for column in slots.values()])
            if roles[0] != "slot":
                spare[:, at] = roles.duplicated() & (lengths <= per_day)[:, None]
                continue
            counts = np.array([column.at or count for count, column in enumerate(slots.values(), 1)])
            counts += 1 - counts.min()
            # A day's count runs straight through a clock change only if it then ends with the day.
            last = np.where(is_blank[:, at], 0, counts).max(axis=1)
            is_straight = ((last == 0) & (lengths <= counts.max())) | (last == lengths) | (last > per_day)
            spare[:, at] = counts > np.where(is_straight, lengths, per_day)[:, None]
        return spare & is_blank

    @cached_property
    def _days(self) -> Series:
        """The rows that hold a day, each with the stamp of its first reading."""
        parts = [
            (rows[known], readings.start[known])
            for readings, places in self._opening
            for rows, _, _ in places.values()
            for known in [(rows >= 0) & ~readings.start.isna()]
        ]
        rows, (times, *more) = zip(*parts, strict=True)
        return Series(np.concatenate(rows), times.append(more))


def _midnights(clock: pd.DatetimeIndex, zone: tzinfo | None) -> pd.DatetimeIndex:
    return in_zone(clock.normalize(), zone)


def _slots_by_channel(columns: list[Column]) -> Mapping[str, dict[int, Column]]:
    """Return each channel's columns, by their places among the columns of readings."""
    channels: dict[str, dict[int, Column]] = {}
    for at, column in enumerate(column for column in columns if column.is_slot):
        channels.setdefault(column.name, {})[at] = column
    return channels
