"""Place clock readings in absolute time, through both clock changes."""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from itertools import chain, product
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from npil_jax.errors import InputError
from npil_jax.io.log import Log
from npil_jax.io.time.stamps import (
    DAY_US,
    FARTHEST_US,
    HOUR_US,
    MOST_OFFSET_HOURS,
    Stamps,
    central_time,
    offset_of,
)
from npil_jax.meters.grid import as_stamps
from npil_jax.wording import flag

Micros = Int[np.ndarray, " row"]
# An offset as a count of hours, minutes or smaller units. "+0100" is no such count.
OFFSET_NUMBER = re.compile(r"(?![-+][01]\d{3}$)[-+]?\d+([.,]\d+)?")
# An hour in hours, minutes, seconds and milliseconds.
_HOUR_IN_UNITS = (1, 60, 3600, 3_600_000)

# One zone for each common rule of summer time.
_RULES = (
    *("Europe/Brussels", "Europe/London", "Europe/Athens", "America/New_York", "America/Chicago"),
    *("America/Denver", "America/Los_Angeles", "Australia/Sydney", "Australia/Adelaide", "Pacific/Auckland"),
)
# Looking up a zone is slow, so it is done for about so many rows: enough to see both seasons, and enough
# to see each hour of two years.
_SEASON_ROWS, _CHANGE_ROWS = 1000, 20_000
# The common rules all change the clocks on a Sunday, as day 3 of 1970 was, counting from 0.
_SUNDAY = 3
# The months in which clocks go forward today. An absent hour is too weak a sign to ask about older rules.
_FORWARD_MONTHS = (3, 9, 10)
# Rows keep an order if their steps one way outnumber the others by this share of all.
_ONE_WAY = 0.2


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
    """Return the zone that an option such as "Europe/London", "UTC" or "+01:00" names."""
    if tz is None or isinstance(tz, tzinfo):
        return tz
    try:
        if offset := re.fullmatch(r"(?:UTC)?([-+])(\d\d?)(?::?(\d\d))?", tz):
            size = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
            return timezone(-size if offset[1] == "-" else size)
        return UTC if tz.upper() == "UTC" else ZoneInfo(tz)
    except (KeyError, ValueError, OSError, TypeError):
        raise InputError(
            f"{tz!r} is no time zone: {flag('tz')} takes Europe/London, UTC, +01:00 or such."
        ) from None


def zone_name(zone: tzinfo | None) -> str | None:
    """Return the text that `parse_zone` takes for a zone, if there is one."""
    with suppress(InputError):
        return str(zone) if zone is not None and parse_zone(str(zone)) else None
    return None


def place_named(label: str) -> tzinfo | None:
    """Return the zone of a place such as "Europe/Berlin", and None for other text such as "Date/Time"."""
    with suppress(InputError):
        return parse_zone(label) if re.fullmatch(r"[A-Za-z]+(/[-+\w]+)+", label) else None
    return None


def hours_ahead(label: str) -> float:
    """Return the hours ahead of UTC in an abbreviation, an offset, or a number in any unit; or else NaN."""
    text = re.sub(r"[ ()]|(?<=:\d\d):00$", "", label.lower().replace("\u2212", "-"))
    text = re.sub(r"^(utc|gmt)(?=[-+]\d\d?[.,])", "", text)
    if not OFFSET_NUMBER.fullmatch(text):
        return offset_of(re.sub(r"^(?=\d\d?:)", "+", text))
    sizes = (float(text.replace(",", ".")) / hour for hour in _HOUR_IN_UNITS)
    return next((hours for hours in sizes if abs(hours) <= MOST_OFFSET_HOURS and hours % 0.25 == 0), np.nan)


def offsets_in(cells: pd.Categorical) -> Float[np.ndarray, " row"] | None:
    """Return each row's hours ahead of UTC, if all filled cells give some. A lone offset holds for all."""
    labels = [label for label in cells.categories if label]
    central = central_time(map(str.lower, labels))
    hours = {label: central.get(label.lower(), hours_ahead(label)) for label in labels}
    if not labels or np.isnan(list(hours.values())).any():
        return None
    blank = hours[labels[0]] if len(labels) == 1 else np.nan
    return np.array([hours.get(label, blank) for label in cells.categories], np.float32)[cells.codes]


def as_index(ticks: Micros, zone: tzinfo | None = None) -> pd.DatetimeIndex:
    """Return microseconds as an index: clock readings without a zone, and UTC shown in it with one."""
    return as_stamps(ticks, "us", zone)


def zone_of_offsets(stamps: Stamps) -> tzinfo:
    """Return a zone in which the stamps read as the file wrote them, or UTC."""
    assert stamps.offsets is not None
    if np.isnan(stamps.offsets).any():
        raise InputError(
            f"Only some of the times have a UTC offset: give the others' zone with {flag('tz')}."
        )
    if (stamps.offsets == stamps.offsets[0]).all():
        return timezone(timedelta(hours=float(stamps.offsets[0]))) if stamps.offsets[0] else UTC
    return common_zone_of(stamps) or UTC


def common_zone_of(stamps: Stamps) -> ZoneInfo | None:
    """Return a zone whose offsets change just when those of the stamps do, if a common one does."""
    sample = stamps.take(slice(None, None, max(1, len(stamps.ticks) // _CHANGE_ROWS)))
    utc = sample.to_utc()
    fitting = (
        zone for zone in common_zones() if (as_index(utc, zone).tz_localize(None).asi8 == sample.ticks).all()
    )
    return next(fitting, None)


def place(stamps: Stamps, zone: tzinfo | None, log: Log) -> pd.DatetimeIndex:
    """Return one sensor's stamps, in file order, as an index. A time that the clocks skipped gives NaT."""
    if zone is None or (zone is UTC and stamps.offsets is None):
        return as_index(stamps.ticks, zone)
    if stamps.offsets is None:
        return as_index(_localize(stamps.ticks, zone, log), zone)
    ticks, local = stamps.to_utc(), np.isnan(stamps.offsets)
    if local.any():
        ticks[local] = _localize(stamps.ticks[local], zone, log)
    return as_index(ticks, zone)


def offsets_at(ticks: Micros, zone: tzinfo) -> Float[np.ndarray, " sample"]:
    """Return a zone's hours ahead of UTC at the moments that `sampled_rows` picks."""
    ticks = ticks[sampled_rows(len(ticks))].clip(-FARTHEST_US, FARTHEST_US)
    return (as_index(ticks, zone).tz_localize(None).asi8 - ticks) / HOUR_US


def sampled_rows(rows: int) -> slice:
    """Return enough of so many rows to show both seasons."""
    return slice(None, None, max(1, rows // _SEASON_ROWS))


def _localize(wall: Micros, zone: tzinfo, log: Log) -> Micros:
    # Offsets change on the quarter hour, so the slow look-up is needed once for each.
    quarter, quarters = pd.factorize(wall - wall % (HOUR_US // 4))
    # A zone may push the year 9999 over the edge.
    summer, winter = both_passes(quarters.clip(-2 * FARTHEST_US, 2 * FARTHEST_US), zone)
    first, second = np.sort([summer.asi8, winter.asi8], axis=0)
    ticks = wall - quarters[quarter] + first[quarter]
    repeated = np.flatnonzero((first != second)[quarter])
    ways = np.sign(np.diff(wall)) if len(repeated) else repeated
    lead = int(ways.sum())
    newest_first, is_shuffled = lead < 0, abs(lead) < _ONE_WAY * int(np.count_nonzero(ways))
    for day in np.unique(wall[repeated] // DAY_US):
        rows = repeated[wall[repeated] // DAY_US == day][:: -1 if newest_first else 1]
        shift, offset = (second - first)[quarter[rows[0]]], ticks[rows[0]] - wall[rows[0]]
        rows = _with_closing_stamps(wall, rows, shift, newest_first=newest_first)
        later = _second_pass(wall[rows], log, is_shuffled=is_shuffled)
        ticks[rows] = wall[rows] + offset + shift * later
    skipped = np.flatnonzero(summer.isna()[quarter])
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


def _second_pass(wall: Micros, log: Log, *, is_shuffled: bool) -> Bool[np.ndarray, " row"]:
    """Mark the rows of a repeated hour that were read after the clocks went back."""
    steps = np.diff(wall)
    for back in (np.flatnonzero(steps < 0), np.flatnonzero(steps == 0)):
        if len(back) == 1 and (steps < 0).sum() <= 1 and not is_shuffled:
            return np.arange(len(wall)) > back[0]
    if is_shuffled or (steps < 0).any():
        day = as_index(wall)[0].date()
        log.warn(
            f"The repeated hour of {day} is out of order: each time's first row is taken as the earlier."
        )
    return pd.Index(wall).duplicated()


def find_clock_changes(times: pd.DatetimeIndex) -> list[ClockChange]:
    """Return the clock changes that times without a zone show, in their rows' own order."""
    if times.tz is not None:
        return []
    wall = (times if times.unit == "us" else times.as_unit("us")).asi8
    days = wall // DAY_US
    nights = wall[(days % 7 == _SUNDAY) & (wall - days * DAY_US < 7 * HOUR_US)]
    found: dict[pd.Timestamp, ClockChange] = {}
    for change in chain.from_iterable(map(_changes_on, np.unique(nights // DAY_US).tolist())):
        hours_on = (nights - change.hour.value // 1000) // HOUR_US
        before, within, after = (nights[hours_on == shift] for shift in (-1, 0, 1))
        if change.repeated:
            shows = _comes_twice(within, np.concatenate([before, after]))
        else:
            shows = bool(
                not len(within) and len(before) and len(after) and change.hour.month in _FORWARD_MONTHS
            )
        if shows:
            found.setdefault(change.hour, change)
    return list(found.values())


def follows_summer_time(wall: Micros, sizes: Float[np.ndarray, " row"], zone: tzinfo) -> bool | None:
    """Judge whether times without an offset were read off a zone's clocks.

    Args:
        wall: The times, of any number of sensors and in any order.
        sizes: The size of each row's readings, which is 0 for a row that only holds a place.
        zone: The zone.

    Returns:
        True if they skip or repeat an hour as its clocks do, False if they have readings all through a
        skipped hour, and None if they show neither. Many local exports drop the repeated hour, so its
        absence shows nothing.
    """
    by_hour = pd.Series(sizes).groupby(wall.clip(-FARTHEST_US, FARTHEST_US) // HOUR_US).agg(["size", "sum"])
    hours = by_hour.index.to_numpy() + 1  # An hour that is skipped has no rows, but the one before it has.
    summer, winter = both_passes(hours * HOUR_US, zone)
    verdict = None
    for hour, is_skipped in zip(hours[summer != winter], summer.isna()[summer != winter], strict=True):
        rows, sums = by_hour.reindex(hour + np.arange(-1, 3), fill_value=0).to_numpy().T
        before, within, _, later = rows
        is_changed = within < before / 2 if is_skipped else within > 1.5 * before
        if is_changed and before == later:
            return True
        # A reading that is written at both 02:00 and 03:00 is one reading.
        if is_skipped and within >= before and 0 < sums[1] != sums[2] > 0:
            verdict = False
    return verdict


def both_passes(wall: Micros, zone: tzinfo) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """Place times as summer time and as winter time. They differ in a repeated hour; a skipped one is NaT."""
    summer, winter = (
        as_index(wall).tz_localize(zone, ambiguous=np.full(len(wall), is_summer), nonexistent="NaT")
        for is_summer in (True, False)
    )
    return summer, winter


@lru_cache(1)
def common_zones() -> list[ZoneInfo]:
    """Return one zone for each common rule of summer time."""
    # ZoneInfo itself remembers only eight, and would read each from disk again and again.
    return [ZoneInfo(name) for name in _RULES]


@lru_cache(4096)
def _changes_on(day: int) -> list[ClockChange]:
    """Return the changes that the common rules make in the small hours of a day, counted from 1970."""
    if abs(day) * DAY_US > FARTHEST_US:
        return []
    midnight, changes = datetime(1970, 1, 1) + timedelta(days=day), []
    hours = [midnight + timedelta(hours=hour) for hour in (1, 2, 3)]
    for zone, hour in product(common_zones(), hours):
        before, after = (zone.utcoffset(hour.replace(fold=fold)) or timedelta() for fold in (0, 1))
        if before != after:
            changes.append(ClockChange(pd.Timestamp(hour), zone.key, repeated=before > after))
    return changes


def _comes_twice(within: Micros, around: Micros) -> bool:
    """Whether an hour has about twice the rows of the two next to it, and steps back in time."""
    steps = np.diff(within)
    turns = (steps == 0).any() or ((steps < 0).any() and (steps > 0).any())
    # The rows of two passes equal those of both neighbours, less a few that are lost.
    return bool(turns and len(around) and len(within) >= 0.8 * len(around) and pd.Index(around).is_unique)
