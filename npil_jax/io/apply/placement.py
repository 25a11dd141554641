"""Place a table's times in the zone that they were written in, and show them in the one asked for."""

from dataclasses import dataclass
from datetime import tzinfo
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from npil_jax.errors import InputError
from npil_jax.io.apply.rows import Rows
from npil_jax.io.log import Log, to_settle
from npil_jax.io.options import listing
from npil_jax.io.time.stamps import DAY_US, FARTHEST_US, HOUR_US, NO_TIME, Stamps
from npil_jax.io.time.zones import as_index, offsets_in, place, place_named, zone_of_offsets
from npil_jax.meters.cadence import describe_step
from npil_jax.meters.periods import in_zone


@dataclass
class Placement:
    """A table's times, with all that is needed to place those of any sensor.

    Attributes:
        rows: The table's rows.
        step: The microseconds of each counted interval, if its intervals are counted.
        written: The zone of the stamps that have no offset, unless `column` gives another.
        shown: The zone to show them in. If None, the first sensor that has a zone sets it.
        column: The column of zones or offsets, if there is one.
    """

    rows: Rows
    step: int
    written: tzinfo | None = None
    shown: tzinfo | None = None
    column: str | None = None

    def times_of(self, rows: np.ndarray | slice, log: Log) -> dict[str, Any]:
        """Return the fields of `Readings` that say when one sensor's rows were read."""
        stamps, written = self.stamps_with_offsets(rows), self._zone_of(rows)
        self.shown = self.shown or written or (None if stamps.offsets is None else zone_of_offsets(stamps))
        by_clock, written = self.rows.stamps.offsets is None, written or self.shown
        if stamps.offsets is None and self.rows.days is not None:
            stamps = Stamps(stamps.ticks, self.counted_offsets(written, rows))
        start, lengths = place(stamps, written, log), self.rows.lengths
        end = None if lengths is None else _ends(start, lengths[rows], by_clock)
        if written is not self.shown:
            start, end = start.tz_convert(self.shown), None if end is None else end.tz_convert(self.shown)
        has_changes = written is not None and written.utcoffset(None) is None
        wall_clock = stamps.ticks if has_changes and (stamps.offsets is None or start.hasnans) else None
        return {"start": start, "end": end, "wall_clock": wall_clock, "wall_zone": written}

    def counted_offsets(self, zone: tzinfo | None, rows: np.ndarray | slice) -> np.ndarray | None:
        """Return the offset at midnight for the days whose count runs straight through a clock change."""
        assert self.rows.days is not None
        offsets = {}
        for day, reach in self._odd_days.items():
            midnights = as_index(np.array([day, day + DAY_US]))
            start, end = in_zone(midnights, zone).asi8
            if reach == end - start:
                offsets[day] = (day - start) / HOUR_US
            elif reach > DAY_US + 2 * HOUR_US:
                raise InputError(
                    f"The file does not fit a step of {describe_step(1000 * self.step)}: the intervals of "
                    f"{midnights[0].date()} would take {reach / HOUR_US:g} hours. "
                    f"{to_settle('the right step')}"
                )
            elif reach > DAY_US:
                raise InputError(
                    f"{midnights[0].date()} has more than 24 hours of intervals, as when the clocks go back. "
                    + to_settle("the meter's zone, or the step and first_number,", "tz")
                )
        return pd.Series(self.rows.days[rows]).map(offsets).to_numpy(np.float32) if offsets else None

    @cached_property
    def _odd_days(self) -> pd.Series:
        """How far the intervals reach on the days when that is 23 hours, or over 24."""
        reach = pd.Series(self.rows.stamps.ticks - self.rows.days).groupby(self.rows.days).max() + self.step
        is_real = np.abs(reach.index) < FARTHEST_US
        return reach[((reach == DAY_US - HOUR_US) | (reach > DAY_US)) & (reach % self.step == 0) & is_real]

    @cached_property
    def _offsets(self) -> np.ndarray | None:
        return offsets_in(self.rows.labels[self.column]) if self.column else None

    def stamps_with_offsets(self, rows: np.ndarray | slice = slice(None)) -> Stamps:
        """Return the rows' stamps, with the offsets of a column of zones where they have none."""
        ticks, own = stamps = self.rows.stamps.take(rows)
        if self._offsets is None:
            return stamps
        beside = self._offsets[rows]
        return Stamps(ticks, beside if own is None else np.where(np.isnan(own), beside, own))

    def _zone_of(self, rows: np.ndarray | slice) -> tzinfo | None:
        if self.column is None:
            return self.written
        if self._offsets is not None:
            is_whole = not np.isnan(self._offsets[rows]).any()
            return zone_of_offsets(self.stamps_with_offsets(rows)) if is_whole else None
        names = [name for name in self.rows.labels[self.column][rows].unique() if name]
        if len(names) > 1 or not all(map(place_named, names)):
            raise InputError(
                f"{listing(names)} in {self.column!r} make no one zone for a channel. {to_settle('its zone')}"
            )
        return place_named(names[0]) if names else self.written


def _ends(start: pd.DatetimeIndex, lengths: Int[np.ndarray, " row"], by_clock: bool) -> pd.DatetimeIndex:
    is_real = (lengths > 0) & (np.abs(start.asi8) + lengths < FARTHEST_US) & ~start.isna()
    start = start.where(is_real)
    end = start + pd.TimedeltaIndex(np.where(is_real, lengths, NO_TIME).view("m8[us]"))
    if not by_clock or start.tz is None:
        return end
    # By the clock, an interval across the change in spring seems an hour longer than it is.
    skipped = (end.tz_localize(None) - start.tz_localize(None)) - (end - start)
    return end - skipped.where(skipped > pd.Timedelta(0), pd.Timedelta(0))
