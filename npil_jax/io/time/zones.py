"""Place clock readings in absolute time, through both clock changes."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from itertools import chain, product
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from npil_jax.errors import InputError
from npil_jax.io.options import Log
from npil_jax.io.time.stamps import DAY_US, FARTHEST_US, HOUR_US, Stamps
from npil_jax.wording import flag

Micros = Int[np.ndarray, " row"]

# One zone for each common rule of summer time.
_RULES = (
    *("Europe/Brussels", "Europe/London", "Europe/Athens", "America/New_York", "America/Chicago"),
    *("America/Denver", "America/Los_Angeles", "Australia/Sydney", "Australia/Adelaide", "Pacific/Auckland"),
)


class ClockChange(NamedTuple):
    """An hour that local times skip or repeat, and a zone whose clocks change then."""

    hour: pd.Timestamp
    zone: str
    repeated: bool

    def __str__(self) -> str:
        sign = (
            "comes twice, as when clocks go back" if self.repeated else "is absent, as when clocks go forward"
        )
        return f"The hour from {self.hour} {sign}"


def parse_zone(tz: str | tzinfo | None) -> tzinfo | None:
    if tz is None or isinstance(tz, tzinfo):
        return tz
    try:
        if offset := re.fullmatch(r"(?:UTC)?([-+])(\d\d?)(?::?(\d\d))?", tz):
            return timezone(
                int(f"{offset[1]}1") * timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
            )
        return UTC if tz.upper() == "UTC" else ZoneInfo(tz)
    except (KeyError, ValueError, OSError, TypeError):
        raise InputError(
            f"{tz!r} is no time zone: {flag('tz')} takes Europe/London, UTC, +01:00 or such."
        ) from None


def as_index(ticks: Micros, zone: tzinfo | None = None) -> pd.DatetimeIndex:
    """Return microseconds as an index: clock readings without a zone, and UTC shown in it with one."""
    index = pd.DatetimeIndex(ticks.view("M8[us]"), copy=False)
    return index if zone is None else index.tz_localize(UTC).tz_convert(zone)


def zone_of_offsets(stamps: Stamps, log: Log) -> tzinfo:
    """Return a zone in which the stamps read as the file wrote them, or UTC."""
    assert stamps.offsets is not None
    if np.isnan(stamps.offsets).any():
        raise InputError(
            f"Only some of the times have a UTC offset: give the others' zone with {flag('tz')}."
        )
    if (stamps.offsets == stamps.offsets[0]).all():
        return timezone(timedelta(hours=float(stamps.offsets[0]))) if stamps.offsets[0] else UTC
    rows = slice(None, None, max(1, len(stamps.ticks) // 20_000))
    utc = _to_utc(stamps.take(rows))
    for zone in _zones():
        if (as_index(utc, zone).tz_localize(None).asi8 == stamps.ticks[rows]).all():
            log.note(
                f"The times' offsets change as in {zone}, so they are shown in it; {flag('tz')} overrides."
            )
            return zone
    log.note(f"The times have several offsets and are shown in UTC; {flag('tz')} shows them in local time.")
    return UTC


def place(stamps: Stamps, zone: tzinfo | None, log: Log) -> pd.DatetimeIndex:
    """Return one sensor's stamps, in file order, as an index. A time that the clocks skipped gives NaT."""
    if zone is None:
        _look_for_clock_changes(stamps.ticks, log)
        return as_index(stamps.ticks)
    if stamps.offsets is None:
        return as_index(_localize(stamps.ticks, zone, log), zone)
    ticks, local = _to_utc(stamps), np.isnan(stamps.offsets)
    if local.any():
        ticks[local] = _localize(stamps.ticks[local], zone, log)
    return as_index(ticks, zone)


def _to_utc(stamps: Stamps) -> Micros:
    assert stamps.offsets is not None
    if len(stamps.ticks) and (stamps.offsets == stamps.offsets[0]).all():
        return stamps.ticks - round(stamps.offsets[0] * 60) * (HOUR_US // 60)
    return stamps.ticks - np.rint(np.nan_to_num(stamps.offsets) * 60).astype(np.int64) * (HOUR_US // 60)


def _localize(wall: Micros, zone: tzinfo, log: Log) -> Micros:
    # Offsets change on the quarter hour, so the slow look-up is needed once for each.
    quarter, quarters = pd.factorize(wall - wall % (HOUR_US // 4))
    index = as_index(quarters.clip(-2 * FARTHEST_US, 2 * FARTHEST_US))  # A zone may push 9999 over the edge.
    readings = [
        index.tz_localize(zone, ambiguous=np.full(len(index), summer), nonexistent="NaT")
        for summer in (True, False)
    ]
    first, second = np.sort([reading.asi8 for reading in readings], axis=0)
    ticks = wall - quarters[quarter] + first[quarter]
    repeated = np.flatnonzero((first != second)[quarter])
    newest_first = _runs_backwards(wall) if len(repeated) else False
    for day in np.unique(wall[repeated] // DAY_US):
        rows = repeated[wall[repeated] // DAY_US == day][:: -1 if newest_first else 1]
        shift, offset = (second - first)[quarter[rows[0]]], ticks[rows[0]] - wall[rows[0]]
        rows = _with_closing_stamps(wall, rows, shift, newest_first=newest_first)
        later = _second_pass(wall[rows], log)
        ticks[rows] = wall[rows] + offset + shift * later
    skipped = np.flatnonzero(readings[0].isna()[quarter])
    ticks[skipped] = pd.NaT.value
    # A logger that stamps each interval's end writes 02:00 for the very moment of the change.
    for row in skipped[wall[skipped] % HOUR_US == 0]:
        if wall[row] + HOUR_US not in wall:
            ticks[row] = as_index(wall[[row]]).tz_localize(zone, nonexistent="shift_forward").asi8[0]
    return ticks


def _with_closing_stamps(wall: Micros, rows: Micros, length: int, *, newest_first: bool) -> Micros:
    """Return the rows of a repeated hour, oldest first, counting a stamp that closes the hour as within it.

    A logger that stamps each interval's end may run from 02:15 to 03:00 twice, not from 02:00 to 02:45.
    """
    start = wall[rows].min() // length * length
    closing = np.setdiff1d(np.flatnonzero(wall == start + length), rows)
    within = np.union1d(rows[wall[rows] > start], closing)
    goes_back = np.isin(closing + (-1 if newest_first else 1), within).any()
    if not goes_back or np.count_nonzero(wall[rows] == start) > 1:
        return rows
    return within[::-1] if newest_first else within


def _runs_backwards(wall: Micros) -> bool:
    return bool(np.sign(np.diff(wall)).sum() < 0)


def _second_pass(wall: Micros, log: Log) -> Bool[np.ndarray, " row"]:
    """Mark the rows of a repeated hour that were read after the clocks went back."""
    steps = np.diff(wall)
    for back in (np.flatnonzero(steps < 0), np.flatnonzero(steps == 0)):
        if len(back) == 1 and (steps < 0).sum() <= 1:
            return np.arange(len(wall)) > back[0]
    if (steps < 0).any():
        day = as_index(wall)[0].date()
        log.warn(
            f"The repeated hour of {day} is out of order: each time's first row is taken as the earlier."
        )
    return pd.Index(wall).duplicated()


def _look_for_clock_changes(wall: Micros, log: Log) -> None:
    """Stop at an hour that comes twice on the night of a clock change, and warn of one that is absent."""
    for change in find_clock_changes(as_index(wall)):
        advice = f"give the zone, such as {change.zone}, with {flag('tz')}"
        if change.repeated:
            raise InputError(f"{change}: {advice}, or UTC to take the times as they stand.")
        log.warn(f"{change}: if so, {advice}.")


def find_clock_changes(times: pd.DatetimeIndex) -> list[ClockChange]:
    """Return the clock changes that times without a zone show, in their rows' own order."""
    if times.tz is not None:
        return []
    wall = (times if times.unit == "us" else times.as_unit("us")).asi8
    days = wall // DAY_US
    nights = wall[(days % 7 == 3) & (wall - days * DAY_US < 7 * HOUR_US)]  # Day 3 was a Sunday.
    found: dict[pd.Timestamp, ClockChange] = {}
    for change in chain.from_iterable(map(_changes_on, np.unique(nights // DAY_US).tolist())):
        hours_on = (nights - change.hour.value // 1000) // HOUR_US
        before, within, after = (nights[hours_on == shift] for shift in (-1, 0, 1))
        if change.repeated:
            shows = _comes_twice(within, np.concatenate([before, after]))
        else:
            shows = bool(not len(within) and len(before) and len(after) and change.hour.month in (3, 9, 10))
        if shows:
            found.setdefault(change.hour, change)
    return list(found.values())


@lru_cache(1)
def _zones() -> list[ZoneInfo]:
    # ZoneInfo itself remembers only eight, and would read each from disk again and again.
    return [ZoneInfo(name) for name in _RULES]


@lru_cache(4096)
def _changes_on(day: int) -> list[ClockChange]:
    """Return the changes that the common rules make in the small hours of a day, counted from 1970."""
    if abs(day) * DAY_US > FARTHEST_US:
        return []
    midnight, changes = datetime(1970, 1, 1) + timedelta(days=day), []
    hours = [midnight + timedelta(hours=hour) for hour in (1, 2, 3)]
    for zone, hour in product(_zones(), hours):
        before, after = (zone.utcoffset(hour.replace(fold=fold)) or timedelta() for fold in (0, 1))
        if before != after:
            changes.append(ClockChange(pd.Timestamp(hour), zone.key, repeated=before > after))
    return changes


def _comes_twice(within: Micros, around: Micros) -> bool:
    """Whether an hour has about twice the rows of the two next to it, and steps back in time."""
    steps = np.diff(within)
    turns = (steps == 0).any() or ((steps < 0).any() and (steps > 0).any())
    return bool(turns and len(around) and len(within) >= 0.8 * len(around) and pd.Index(around).is_unique)
