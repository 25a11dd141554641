"""Decide in which zone a table's times were written, and show them in the zone that was asked for."""

from dataclasses import dataclass
from datetime import UTC, tzinfo
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from npil_jax.io.options import Log
from npil_jax.io.table.parser import ParsedRows, TableParser
from npil_jax.io.table.zone_column import RowZones, holds_zones, read_zones
from npil_jax.io.time.stamps import FARTHEST_US, NO_TIME, Stamps
from npil_jax.io.time.zone_names import StatedZone, place_named, says_local, zone_in_titles
from npil_jax.io.time.zones import as_index, follows_summer_time, offsets_at, place, zone_of_offsets
from npil_jax.wording import flag


class SensorTimes(NamedTuple):
    """The fields of `Readings` that say when one sensor was read."""

    start: pd.DatetimeIndex
    end: pd.DatetimeIndex | None
    wall_clock: Int[np.ndarray, " row"] | None
    wall_zone: tzinfo | None


@dataclass
class Placement:
    """A table's times, with all that is needed to place those of any sensor.

    Attributes:
        stamps: The times as they were written, with any offsets that the table gives.
        lengths: Each interval's microseconds, if the table gives ends.
        written: The zone of the stamps that have no offset, unless `by_row` gives another.
        shown: The zone to show them in. If None, the first sensor that has a zone sets it.
        by_row: What a column of zones says of each row.
        by_clock: Whether the time columns hold local times, and not UTC or stamps with offsets.
    """

    stamps: Stamps
    lengths: Int[np.ndarray, " row"] | None
    written: tzinfo | None
    shown: tzinfo | None
    by_row: RowZones | None = None
    by_clock: bool = False

    def times_of(self, rows: np.ndarray | slice, log: Log) -> SensorTimes:
        """Place one sensor's rows."""
        stamps = self.stamps.take(rows)
        written = (self.by_row and self.by_row.zone_of(rows, stamps)) or self.written or self.shown
        is_utc = not self.by_clock and stamps.offsets is None
        start = as_index(stamps.ticks, written) if is_utc else place(stamps, written, log)
        end = None if self.lengths is None else _ends(start, self.lengths[rows], self.by_clock)
        wall_clock = stamps.ticks if (self.by_clock and stamps.offsets is None) or start.hasnans else None
        self.shown = self.shown or written
        if not (self.by_row or self.written):
            return SensorTimes(start, end, wall_clock, None)
        if written:
            start, end = start.tz_convert(self.shown), None if end is None else end.tz_convert(self.shown)
        return SensorTimes(start, end, wall_clock, written)


def find_placement(parser: TableParser, rows: ParsedRows, log: Log) -> tuple[Placement, list[str]]:
    """Return how to place a table's times, and its columns of zones.

    The stamps' own offsets count first, then the time column's name, a column of zones, the title lines,
    and last the user's zone. A name such as "Time (CET)" is vague, and yields to a column of zones.
    """
    times, stamps = parser.times, rows.stamps
    columns = {name: cells for name, cells in rows.labels.items() if holds_zones(name, cells.categories)}
    plain = Placement(stamps, rows.lengths, None, times.zone)
    plain.by_clock = not times.is_absolute and stamps.offsets is None
    has_offsets = stamps.offsets is not None and not np.isnan(stamps.offsets).any()
    if times.is_absolute or has_offsets or (times.stated and not times.stated.is_abbreviation):
        log.left_out |= dict.fromkeys(columns, "the times have their own zone")
    elif by_row := read_zones(columns, stamps, times.zone, log):
        return _by_column(plain, by_row, parser, rows, log), list(columns)

    if not (times.is_absolute or has_offsets) and (stated := _stated_zone(parser, stamps, log)):
        plain.written = _settled(stated, times.asked, rows, log)
        plain.shown = times.asked or plain.written
    if plain.shown is None and stamps.offsets is not None:
        plain.shown = zone_of_offsets(stamps, log)
    return plain, list(columns)


def _stated_zone(parser: TableParser, stamps: Stamps, log: Log) -> StatedZone | None:
    """Return the zone that the time column's name, the end of its stamps or a title line gives."""
    times, columns = parser.times, parser.columns.time
    if times.asked is None:
        return times.stated
    if columns.style == "date":  # Converting its midnight would move a day's reading to the day before.
        return None
    lines = [f"Time zone ({times.suffix})"] if times.suffix and stamps.offsets is None else []
    stated = times.stated or zone_in_titles([*lines, *parser.source.titles], times.asked, log)
    return None if stated and stated.likely is UTC and says_local(" ".join(columns.names)) else stated


def _settled(stated: StatedZone, asked: tzinfo | None, rows: ParsedRows, log: Log) -> tzinfo:
    """Return the stated zone, with or without summer time as the record's clock changes show."""
    label, zone, seasonal, fixed = stated
    if seasonal and fixed:
        ticks = rows.stamps.ticks
        # Numbered intervals have offsets on just those days whose length shows a clock change.
        follows = rows.stamps.offsets is not None or follows_summer_time(ticks, _sizes(rows), seasonal)
        if follows is not None:
            zone = seasonal if follows else fixed
        elif (offsets_at(ticks, seasonal) != offsets_at(ticks, fixed)).any():
            if zone is seasonal:
                log.warn(
                    f"{label!r} is taken to follow summer time, as in {seasonal}. If the meter's clock keeps "
                    f"one offset all year, give {fixed} with {flag('tz')}."
                )
            elif seasonal is asked:
                log.warn(
                    f"{label!r} is taken to hold all year, so some times move by an hour in {asked}. If the "
                    "meter's clock follows summer time, remove the offset from the column's name."
                )
    log.note(f"The file gives its times as {label!r}, so they are read in {zone}.")
    return zone


def _by_column(
    plain: Placement, by_row: RowZones, parser: TableParser, rows: ParsedRows, log: Log
) -> Placement:
    """Place the times by a column of zones, which may only say where the meter stands while they are UTC."""
    ticks, own = rows.stamps
    name = " ".join(parser.columns.time.names)
    # Dates and numbered intervals run straight through a clock change too, but they are a local day's.
    is_local = own is not None or parser.columns.time.style in ("date", "period") or says_local(name)
    if by_row.offsets is not None:
        stamps = Stamps(
            ticks, by_row.offsets if own is None else np.where(np.isnan(own), by_row.offsets, own)
        )
        is_utc = not is_local and by_row.changes_by_utc(ticks)
        stamps = Stamps.from_utc(ticks, by_row.offsets) if is_utc else stamps
    else:
        follows = is_local or _follows_own_zones(by_row, rows)
        is_utc = follows is False
        stamps = Stamps(ticks, np.zeros(len(ticks), np.float32)) if is_utc else rows.stamps
        if follows is None:
            log.warn(
                f"The times are taken as local to the zone in {by_row.column!r}, though no clock change "
                f"confirms it. If they are UTC, call their column '{name} UTC', and if not, '{name} local'."
            )
    if is_utc:
        log.warn(
            f"The times run straight through a clock change of the zone in {by_row.column!r}, so they are "
            f"taken as UTC. If they are winter time all year, add its offset to their name: '{name} UTC+1'."
        )
    return Placement(stamps, rows.lengths, None, plain.shown, by_row, plain.by_clock and not is_utc)


def _follows_own_zones(by_row: RowZones, rows: ParsedRows) -> bool | None:
    """Return what `follows_summer_time` says of the rows of each place, taken together."""
    sizes, verdicts = _sizes(rows), set()
    for label in by_row.cells.categories:
        zone, own = place_named(label), by_row.cells == label
        # Where local time is UTC, there is nothing to doubt.
        if zone and offsets_at(rows.stamps.ticks[own], zone).any():
            verdicts.add(follows_summer_time(rows.stamps.ticks[own], sizes[own], zone))
    if not verdicts or True in verdicts:
        return True
    return False if False in verdicts else None


def _sizes(rows: ParsedRows) -> Float[np.ndarray, " row"]:
    """Return the sum of each row's readings, without their signs."""
    return sum(
        (np.abs(np.nan_to_num(values)) for values in rows.values.values()), np.zeros(len(rows.stamps.ticks))
    )


def _ends(start: pd.DatetimeIndex, lengths: Int[np.ndarray, " row"], by_clock: bool) -> pd.DatetimeIndex:
    is_real = (lengths > 0) & (np.abs(start.asi8) + lengths < FARTHEST_US) & ~start.isna()
    start = start.where(is_real)
    end = start + pd.TimedeltaIndex(np.where(is_real, lengths, NO_TIME).view("m8[us]"))
    if not by_clock or start.tz is None:
        return end
    # By the clock, an interval across the change in spring seems an hour longer than it is.
    skipped = (end.tz_localize(None) - start.tz_localize(None)) - (end - start)
    return end - skipped.where(skipped > pd.Timedelta(0), pd.Timedelta(0))
