"""Green Button XML (NAESB ESPI), as North American utilities give it."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from itertools import pairwise
from typing import NamedTuple
from xml.etree.ElementTree import Element
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from npil_jax.errors import InputError
from npil_jax.io.formats.atom import IntervalBlock, linked_blocks
from npil_jax.io.formats.header_rows import unique_names
from npil_jax.io.formats.source import Decoded, Wanted
from npil_jax.io.layout.draft import Draft
from npil_jax.io.options import as_list, listing, select
from npil_jax.io.readings import About, Quality, Readings
from npil_jax.meters.kinds import Kind

# The codes are those of the ESPI schema.
_AMOUNTS = {
    **{72: "Wh", 71: "VAh", 73: "VArh", 31: "J", 132: "BTU", 169: "therm"},
    **{42: "m3", 119: "ft3", 128: "US gal", 134: "L"},
}
_LEVELS = {38: "W", 61: "VA", 63: "VAr", 29: "V", 5: "A", 33: "Hz", 23: "°C", 65: "power factor"}
_NET = 4
_DIRECTIONS = {1: "delivered", 19: "received", _NET: "net", 20: "total"}
_PHASES = {128: "phase A", 64: "phase B", 32: "phase C"}
_DELTA, _CUMULATIVE = 4, (1, 2, 3, 9)  # How readings accumulate.
_LARGEST_POWER = 12
_NO_RULE = "FFFFFFFF"  # In place of the start of summer time.
# Edited, from a reference day, interpolated, questionable, forecast, mixed, and adjusted for weather.
_NOT_MEASURED = (7, 8, 9, 10, 12, 13, 15)
# The zones with summer time. A feed's own is the first with its offset whose clocks change in its months.
_ZONES = (
    *("America/Anchorage", "America/Los_Angeles", "America/Denver", "America/Chicago", "America/New_York"),
    *("America/Halifax", "America/St_Johns", "America/Mexico_City", "America/Mazatlan", "Europe/London"),
    *("Europe/Brussels", "Europe/Athens", "Australia/Sydney", "Australia/Adelaide", "Pacific/Auckland"),
)
# Up to so many daily readings among a series' intervals stand for days on which the meter gave no more.
_FEW_DAYS = 0.02
# Each period's name and longest length in hours. Clock changes give a day 23 or 25.
_PERIODS = {"intervals": 22, "daily": 26, "billing": np.inf}
_KEY_TAGS = ("uom", "flowDirection", "accumulationBehaviour", "phase", "tou", "cpp", "consumptionTier")
_LAST_SECOND = 4_102_444_800  # The year 2100.


class _ChannelKey(NamedTuple):
    """What a series measures and where, with the schema's codes."""

    point: object
    title: str
    unit: int | None
    direction: int | None
    accumulation: int | None
    phase: int | None
    tariff: tuple[int | None, ...]


def open_green_button(feed: Element, table: Wanted, draft: Draft) -> Decoded:
    """Return a channel for each usage point and kind of reading, in the zone that the feed gives."""
    blocks = linked_blocks(feed)
    series = _finest(_merged(_series(blocks)), table, draft)
    names = _names([channel for channel, _ in series])
    if feed.find(".//IntervalReading/cost") is not None:
        draft.note("The readings' costs are left out.")
    zone = _zone(blocks[0].time_parameters, pd.Timestamp(series[0][1].start.iloc[0], unit="s").year)
    readings = [_readings(name, *one, zone, draft) for name, one in zip(names, series, strict=True)]
    return Decoded("Green Button XML", readings)


def _series(blocks: list[IntervalBlock]) -> list[tuple[_ChannelKey, pd.DataFrame]]:
    """Return the readings of each MeterReading."""
    rows: dict[tuple[_ChannelKey, object], list[tuple[float, float, float, bool]]] = {}
    for block in blocks:
        facts = block.reading_type.element if block.reading_type else Element("ReadingType")
        point = block.point
        unit, direction, accumulation, phase, *tariff = (_code(facts, tag) for tag in _KEY_TAGS)
        place = point and (point.address or point.place)
        title = point.title or point.address.rpartition("/")[2] if point else ""
        channel = _ChannelKey(place, title, unit, direction, accumulation, phase, tuple(tariff))
        rows.setdefault((channel, block.meter_reading), []).extend(_rows(block, facts))
    if not any(rows.values()):
        raise InputError("The Green Button file has no interval readings: download the usage, not the bills.")
    columns = ["start", "length", "value", "estimated"]
    return [(channel, pd.DataFrame(found, columns=columns)) for (channel, _), found in rows.items() if found]


def _rows(block: IntervalBlock, facts: Element) -> Iterator[tuple[float, float, float, bool]]:
    """Yield each reading's start and length in seconds, its value, and whether it is an estimate."""
    power, usual_length = _code(facts, "powerOfTenMultiplier") or 0, _number(facts, "intervalLength")
    if abs(power) > _LARGEST_POWER:
        raise InputError(f"The Green Button file is damaged: {power} is no powerOfTenMultiplier.")
    usual_quality = _code(facts, "defaultQuality")
    following = _number(block.element.find("interval"), "start")
    for reading in block.element.findall("IntervalReading"):
        period = reading.find("timePeriod")
        start, length = _number(period, "start", following), _number(period, "duration", usual_length)
        start = start / 1000 if start > 100 * _LAST_SECOND else start  # Some write milliseconds.
        if not 0 <= start < _LAST_SECOND or length < 0 or length > _LAST_SECOND:
            raise InputError("The Green Button file is damaged: a reading has no time, or an impossible one.")
        following, value = start + length, _number(reading, "value")
        codes = [_code(quality, "quality") for quality in reading.findall("ReadingQuality")]
        estimated = any(code in _NOT_MEASURED for code in codes or [usual_quality])
        # Dividing by 1000 gives the nearest float, which multiplying by 0.001 may miss.
        yield start, length, value * 10**power if power >= 0 else value / 10**-power, estimated


def _number(parent: Element | None, tag: str, default: float = np.nan) -> float:
    if parent is None or not (text := parent.findtext(tag, "").strip()):
        return default
    with suppress(ValueError):
        if abs(number := float(text)) < 1e30:
            return number
    raise InputError(f"The Green Button file is damaged: its {tag} {text[:30]!r} is not a number.")


def _code(parent: Element, tag: str) -> int | None:
    return None if np.isnan(number := _number(parent, tag)) else int(number)


def _merged(series: list[tuple[_ChannelKey, pd.DataFrame]]) -> list[tuple[_ChannelKey, pd.DataFrame]]:
    """Join the series of one channel, such as each month's, unless they disagree like two meters."""
    groups: dict[
        _ChannelKey, list[tuple[_ChannelKey, dict[tuple[float, float], float], list[pd.DataFrame]]]
    ] = {}
    for channel, rows in series:
        rows["period"] = _periods(rows)
        values = dict(zip(zip(rows.start, rows.length.fillna(0), strict=True), rows.value, strict=True))
        for first, known, parts in (group := groups.setdefault(channel._replace(tariff=()), [])):
            disagreeing = sum(known.get(time, value) != value for time, value in values.items())
            # A series may revise another, but a tariff's readings never replace those of another tariff.
            if disagreeing <= len(values) / 2 * (first.tariff == channel.tariff):
                known |= values
                parts.append(rows)
                break
        else:
            group.append((channel, values, [rows]))
    return [(channel, pd.concat(parts)) for group in groups.values() for channel, _, parts in group]


def _periods(rows: pd.DataFrame) -> np.ndarray:
    """Name each reading's period. One without a length goes by the pace of its series."""
    pace = rows.start.drop_duplicates().sort_values().diff().dropna()
    hours = rows.length.where(rows.length > 0, pace.median() if len(pace) else np.inf) / 3600
    classes = np.searchsorted(list(_PERIODS.values()), hours)
    is_rare = np.sum(classes == 1) <= max(1, _FEW_DAYS * np.sum(classes == 0)) and 0 in classes
    return np.array(list(_PERIODS))[np.where(is_rare & (classes == 1), 0, classes)]


def _finest(
    series: list[tuple[_ChannelKey, pd.DataFrame]], table: Wanted, draft: Draft
) -> list[tuple[_ChannelKey, pd.DataFrame]]:
    """Keep the readings of the period that `table` names, or else of the shortest."""
    present = [name for name in _PERIODS if any((rows.period == name).any() for _, rows in series)]
    period = select(as_list(table), present, "table")[0] if table else present[0]
    if len(present) > 1 and not table:
        draft.choose_table(period, f"Read the table {period!r} and not {listing(present[1:])}")
    return [(channel, kept) for channel, rows in series if len(kept := rows[rows.period == period])]


def _names(channels: list[_ChannelKey]) -> list[str]:
    titles = {channel.point: channel.title for channel in channels}
    uses = Counter(titles.values())
    points = {
        point: title if title and uses[title] == 1 else f"{title or 'meter'} {number}"
        for number, (point, title) in enumerate(titles.items(), 1)
    }
    names = []
    for channel in channels:
        words = (
            points[channel.point] if len(points) > 1 else "",
            _DIRECTIONS.get(channel.direction or 0, "reading"),
            _PHASES.get(channel.phase or 0, ""),
            "register" if channel.accumulation in _CUMULATIVE and channel.unit in _AMOUNTS else "",
            f"({_unit(channel)})" if channel.unit else "",
        )
        names.append(" ".join(filter(None, words)))
    return unique_names(names)


def _unit(channel: _ChannelKey) -> str:
    return (_AMOUNTS | _LEVELS).get(channel.unit or 0, f"unit code {channel.unit}")


def _readings(name: str, channel: _ChannelKey, rows: pd.DataFrame, zone: tzinfo, draft: Draft) -> Readings:
    kind = _kind(channel, rows)
    if kind == "energy" and channel.accumulation in _CUMULATIVE:
        name = re.sub(r" register(?= \()", " usage", name)
        draft.doubt(
            f"{name!r} is said to be a register, but falls as often as use does: it is taken as energy.",
            "channels",
            "its kind",
        )
    start, end = (
        pd.to_datetime(seconds.round().to_numpy(), unit="s", utc=True).as_unit("us").tz_convert(zone)
        for seconds in (rows.start, rows.start + rows.length.where(rows.length > 0))
    )
    return Readings(
        start,
        {name: rows.value.to_numpy()},
        {name: About(_unit(channel) if channel.unit in _AMOUNTS | _LEVELS else "", kind=kind)},
        end=None if kind == "register" or end.isna().all() else end,
        quality={name: np.where(rows.estimated, Quality.ESTIMATED, Quality.MEASURED).astype(np.int8)},
    )


def _kind(channel: _ChannelKey, rows: pd.DataFrame) -> Kind | None:
    if channel.unit in _LEVELS:
        return "level"
    if channel.accumulation not in _CUMULATIVE:
        return "energy" if channel.accumulation == _DELTA else None
    if channel.direction == _NET:  # A net register falls by right, so the readings have to tell.
        return None
    # Use falls in about half of its steps, and a register only when it is reset.
    steps = rows.sort_values("start").value.dropna().diff()
    return "energy" if (steps < 0).sum() > max(1, 0.5 * (steps > 0).sum()) else "register"


def _zone(parameters: Element | None, year: int) -> tzinfo:
    """Return the zone to show a `year` in. The times are absolute, so an odd zone moves no reading."""
    hours = _number(parameters, "tzOffset") / 3600
    # Real zones lie whole quarters of an hour, and at most 14 hours, from UTC.
    if parameters is None or not abs(hours) <= 14 or not (4 * hours).is_integer():
        return UTC
    winter, rule = timedelta(hours=hours), parameters.findtext("dstStartRule", "").strip().upper()
    fitting = []
    for zone in map(ZoneInfo, _ZONES) if _code(parameters, "dstOffset") and rule != _NO_RULE else ():
        offsets = [
            zone.utcoffset(datetime(year + month // 12, month % 12 + 1, 1)) or winter for month in range(13)
        ]
        # A rule's first digit is its month.
        months = [f"{month:X}" for month, (old, new) in enumerate(pairwise(offsets), 1) if new > old]
        if (
            min(offsets) == winter
            and months
            and (rule[:1] in months or not re.fullmatch("[1-9A-C][0-9A-F]{7}", rule))
        ):
            fitting.append(zone)
    return next(iter(fitting), timezone(winter))
