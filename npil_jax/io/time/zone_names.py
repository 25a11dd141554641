"""Zones as cells, column names and title lines spell them."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import NamedTuple

import numpy as np

from npil_jax.errors import InputError
from npil_jax.io.options import Log
from npil_jax.io.time.stamps import MOST_OFFSET_HOURS, offset_of
from npil_jax.io.time.zones import common_zones, parse_zone
from npil_jax.io.vocabulary import words
from npil_jax.wording import flag

ZONE_WORD = re.compile(
    r"time ?zone|zeitzone|tijdzone|tids?s?[zs]one?|aikavyohyke|fuseau( horaire)?|"
    r"(zona|huso|fuso) h?orari[oa]|strefa czasowa"
)
# An offset as a count of hours, minutes or smaller units. "+0100" is no such count.
OFFSET_NUMBER = re.compile(r"(?![-+][01]\d{3}$)[-+]?\d+([.,]\d+)?")

# An hour in hours, minutes, seconds and milliseconds.
_HOUR_IN_UNITS = (1, 60, 3600, 3_600_000)
_UTC_WORD = re.compile(
    r"(?<![a-z])(date|time|datetime|timestamp)?(utc|gmt)(date|time|datetime|timestamp)?(?![a-z])"
)
_PLACE = re.compile(r"[A-Z][A-Za-z]+(?:/[A-Z][-+\w]*)+")
_OFFSET = re.compile(r"(?i)(?:utc|gmt) ?[-+\u2212] ?\d+(?:[:.,]\d+)?|(?<=[(\[])[-+\u2212]\d\d:?\d\d(?=[)\]])")
_ABBREVIATION = re.compile(r"\b([ce]es?t|mes?z|bst|[ecmp][sd]t|(?:ae|nz)[sd]t)\b")
# Any other abbreviation is told from a word only by its brackets, as in "Time (JST)".
_BRACKETED = re.compile(r"[(\[]([A-Z]{2}[SD]?T|[ECMP]T)[)\]]")
_IN_ENGLISH = {"mez": "cet", "mesz": "cest"}
_TIMES_ARE_IN = re.compile(r"\b(times|time ?stamps|zeiten|zeitangaben|tijden)( \w+){0,2} in\b")
# One of these days is in winter and the other in summer, on either side of the equator.
_SEASONS = (datetime(2024, 1, 15), datetime(2024, 7, 15))


class StatedZone(NamedTuple):
    """The zone that a file gives for its times. "CET" and "UTC+1" leave open whether it has summer time.

    Attributes:
        label: The zone as the file spells it.
        likely: What it means, unless the times show otherwise.
        seasonal: What it means if the meter's clock follows summer time. None if there is no such doubt.
        fixed: What it means if the clock keeps one offset all year. None if there is no such doubt.
    """

    label: str
    likely: tzinfo
    seasonal: tzinfo | None = None
    fixed: tzinfo | None = None

    @property
    def is_abbreviation(self) -> bool:
        """Whether the label is one such as "CET", and no place or offset."""
        return self.label.isalpha()


def says_utc(name: str) -> bool:
    """Return whether a name such as "TimestampUTC" says UTC, as "UTC+1" and "GMT/BST" do not."""
    title = words(name)
    return bool(_UTC_WORD.search(title)) and not _OFFSET.search(name) and "bst" not in title.split()


def zone_in_name(name: str, asked: tzinfo | None, log: Log) -> StatedZone | None:
    """Return the zone in a text such as "Time (America/Denver)", "Time UTC+1" or "Time (CET)".

    Args:
        name: The time column's name, or a title line.
        asked: The zone that the user gave. Without one, an abbreviation is left alone, as nothing shifts.
        log: Takes a warning if the zone is not understood.
    """
    for label in _PLACE.findall(name):
        if zone := place_named(label):
            return StatedZone(label, zone)
    if (found := _OFFSET.search(name)) and not np.isnan(hours := hours_ahead(found[0])):
        return _by_offset(found[0], hours, asked)
    labels = _ABBREVIATION.findall(words(name)) or _BRACKETED.findall(name)
    if asked is None or not labels:
        return None
    if not (stated := _by_abbreviation(labels[0].lower(), asked)):
        log.warn(
            f"The zone in {name!r} is not understood, so the times are taken to be in {asked}: "
            f"{flag('tz')} must name the zone that they were written in."
        )
    elif len(labels) > 1 or "gmt" in words(name).split():  # "CET/CEST" names both seasons.
        return StatedZone(stated.label, stated.likely)
    return stated


def zone_in_titles(lines: Iterable[str], asked: tzinfo, log: Log) -> StatedZone | None:
    """Return the zone in a line such as "Time zone: UTC", but not in "Exported at 12:00 UTC"."""
    for line in lines:
        title = words(line)
        is_alone = _UTC_WORD.fullmatch(title) or _ABBREVIATION.fullmatch(title) or _OFFSET.fullmatch(line)
        if not (is_alone or ZONE_WORD.search(title) or _TIMES_ARE_IN.search(title)):
            continue
        if stated := zone_in_name(line, asked, log):
            # Portals show a zone with summer time by its winter offset, as in "(UTC+01:00) Amsterdam".
            return stated._replace(likely=asked) if stated.seasonal is asked else stated
        if says_utc(line):
            is_british = "gmt" in title and "gmt" in _seasons(asked)
            return StatedZone("GMT", asked, asked, UTC) if is_british else StatedZone("UTC", UTC)
    return None


def place_named(label: str) -> tzinfo | None:
    """Return the zone of a place such as "Europe/Berlin", and None for other text such as "Date/Time"."""
    with suppress(InputError):
        return parse_zone(label) if re.fullmatch(r"[A-Za-z]+(/[-+\w]+)+", label) else None
    return None


def tidy_offset(label: str) -> str:
    """Return "(UTC +01:00)" or "+01:00:00" as a stamp would end."""
    return re.sub(r"[ ()]|(?<=:\d\d):00$", "", label.lower().replace("\u2212", "-"))


def hours_ahead(label: str) -> float:
    """Return the hours ahead of UTC in an abbreviation, an offset, or a number in any unit; or else NaN."""
    text = re.sub(r"^(utc|gmt)(?=[-+]\d\d?[.,])", "", tidy_offset(label))
    if not OFFSET_NUMBER.fullmatch(text):
        return offset_of(re.sub(r"^(?=\d\d?:)", "+", text))
    sizes = (float(text.replace(",", ".")) / hour for hour in _HOUR_IN_UNITS)
    return next((hours for hours in sizes if abs(hours) <= MOST_OFFSET_HOURS and hours % 0.25 == 0), np.nan)


def _by_offset(label: str, hours: float, asked: tzinfo | None) -> StatedZone:
    fixed = timezone(timedelta(hours=hours))
    if asked is not None and hours in _seasons(asked).values():
        return StatedZone(label, fixed, asked, fixed)
    seasonal = next((zone for zone in common_zones() if min(_seasons(zone).values()) == hours), None)
    return StatedZone(label, fixed, seasonal, fixed) if seasonal else StatedZone(label, fixed)


def _by_abbreviation(label: str, asked: tzinfo) -> StatedZone | None:
    """Most exports write "CET" for the local clock, summer time included."""
    name = _IN_ENGLISH.get(label, label)
    hours = _seasons(asked).get(name, offset_of(name))
    if np.isnan(hours):
        return None
    if set(_seasons(asked).values()) == {hours}:
        return StatedZone(label.upper(), asked)
    fixed = timezone(timedelta(hours=hours))
    seasonal = next((zone for zone in (asked, *common_zones()) if name in _seasons(zone)), None)
    return StatedZone(label.upper(), seasonal, seasonal, fixed) if seasonal else StatedZone(label, fixed)


def _seasons(zone: tzinfo) -> dict[str, float]:
    """Return a zone's abbreviations in lower case, each with its hours ahead of UTC."""
    return {
        str(zone.tzname(day)).lower(): (zone.utcoffset(day) or timedelta()) / timedelta(hours=1)
        for day in _SEASONS
    }
