"""Zones as cells, column names and title lines spell them."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from npil_jax.io.time.stamps import offset_of
from npil_jax.io.time.zones import common_zones, hours_ahead, place_named
from npil_jax.meters import lexicon
from npil_jax.meters.lexicon import words

_PLACE = re.compile(r"[A-Z][A-Za-z]+(?:/[A-Z][-+\w]*)+")
_OFFSET = re.compile(r"(?i)(?:utc|gmt) ?[-+\u2212] ?\d+(?:[:.,]\d+)?|(?<=[(\[])[-+\u2212]\d\d:?\d\d(?=[)\]])")
_ABBREVIATION = re.compile(r"\b([ce]es?t|mes?z|bst|[ecmp][sd]t|(?:ae|nz)[sd]t)\b")
# Any other abbreviation is told from a word only by its brackets, as in "Time (JST)".
_BRACKETED = re.compile(r"[(\[](?!ACT|DST|INT|LAST|NET)([A-Z]{2}[SD]?T|[ECMP]T)[)\]]")
# "Est." is short for estimated, and "est" and "cet" are French words. "time_est" and "Time cet" name zones.
_MERE_WORD = re.compile(r"\b[Ee]st\b|\bEST\.(?=.)|\b[Cc]et(?= \w)")
# Australia, Bangladesh and Malaysia use these too. They span three hours in the United States.
_SHARED_ABBREVIATIONS, _NEARBY_HOURS = ("est", "edt", "bst", "mst", "pst"), 3
_IN_ENGLISH = {"mez": "cet", "mesz": "cest"}
_CLAUSE_END = re.compile(r"[;|]|(?<![Ee][Ss][Tt])\. ")
# Windows calls British time "GMT Standard Time", summer time included.
_BRITISH_TIME = re.compile(r"\bgmt (standard|daylight) time\b")
# One of these days is in winter and the other in summer, on either side of the equator.
_SEASONS = (datetime(2024, 1, 15), datetime(2024, 7, 15))


class StatedZone(NamedTuple):
    """The zone that a file gives for its times. "CET" and "UTC+1" leave open whether it has summer time.

    Attributes:
        label: The zone as the file spells it.
        likely: What it means, unless the times show otherwise.
        seasonal: What it means if the meter's clock follows summer time. None if there is no such doubt.
        fixed: What it means if the clock keeps one offset all year. None if there is no such doubt.
        doubt: Why the label is not obeyed, if it is not. `likely` is then the user's zone.
    """

    label: str
    likely: tzinfo
    seasonal: tzinfo | None = None
    fixed: tzinfo | None = None
    doubt: str = ""

    @property
    def is_abbreviation(self) -> bool:
        """Whether the label is one such as "CET", and no place or offset."""
        return self.label.isalpha()


def says_utc(name: str) -> bool:
    """Return whether a name such as "TimestampUTC" says UTC, as "UTC+1" and "GMT/BST" do not."""
    title = words(name)
    is_british = "bst" in title.split() or _BRITISH_TIME.search(title)
    is_denied = lexicon.NOT_UTC.search(title)
    return bool(lexicon.UTC.search(title)) and not (_OFFSET.search(name) or is_british or is_denied)


def zone_in_name(name: str, asked: tzinfo | None) -> StatedZone | None:
    """Return the zone in a text such as "Time (America/Denver)", "Time UTC+1" or "Time (CET)".

    Args:
        name: The time column's name, or a title line.
        asked: The zone that the user gave. Without one, an abbreviation is left alone, as nothing shifts.
    """
    for label in _PLACE.findall(name):
        if zone := place_named(label):
            return StatedZone(label, zone)
    if _BRITISH_TIME.search(words(name)):
        return StatedZone("GMT Standard Time", ZoneInfo("Europe/London"))
    if (found := _OFFSET.search(name)) and _is_zone_offset(hours := hours_ahead(found[0])):
        return _by_offset(found[0], hours, asked)
    labels = _ABBREVIATION.findall(words(_MERE_WORD.sub(" ", name))) or _BRACKETED.findall(name)
    if asked is None or not labels:
        return None
    stated = _by_abbreviation(label := labels[0].lower(), asked)
    if stated and (len(labels) > 1 or "gmt" in words(name).split()):  # "CET/CEST" names both seasons.
        return StatedZone(stated.label, stated.likely)
    if stated and not _may_be_namesake(label, asked):
        return stated
    # Zones such as Singapore's have no letters in the database, so their own cannot be recognised.
    if stated or not any(own[0] in "+-" for own in _seasons(asked) if isinstance(asked, ZoneInfo)):
        return StatedZone(label, asked, doubt=f"The zone in {name!r} is not understood")
    return None


def zone_in_titles(lines: Iterable[str], asked: tzinfo) -> StatedZone | None:
    """Return the zone in a line such as "Time zone: UTC", but not in "Exported at 12:00 UTC".

    One in a line such as "Billing time zone: UTC" is in doubt, unless it is the zone that the user `asked`.
    """
    doubtful = []
    for clause in (clause.strip() for line in lines for clause in _CLAUSE_END.split(line)):
        title = words(clause)
        if lexicon.UTC.fullmatch(title) or _ABBREVIATION.fullmatch(title) or _OFFSET.fullmatch(clause):
            is_plain = True
        elif opening := lexicon.ZONE_FOLLOWS.search(title):
            is_plain = bool(lexicon.OF_THE_TABLE.fullmatch(title[: opening.start()]))
        else:
            continue
        stated = zone_in_name(clause, asked)
        if stated is None and says_utc(clause) and not says_local(clause):
            stated, is_plain = _by_utc_word(clause, asked), is_plain and not lexicon.BESIDE_UTC.search(title)
        if stated is None:
            continue
        # Portals show a zone with summer time by its winter offset, as in "(UTC+01:00) Amsterdam".
        stated = stated._replace(likely=asked) if stated.seasonal is asked else stated
        if is_plain:
            return stated
        if _offsets(stated.likely) != _offsets(asked):
            doubt = f"{clause[:70]!r} may not be about the table's times"
            doubtful.append(StatedZone(stated.label, asked, doubt=doubt))
    return next(iter(doubtful), None)


def says_local(name: str) -> bool:
    """Return whether a name such as "Local time" says that its times are local."""
    return bool(lexicon.LOCAL.search(words(name)))


def _is_zone_offset(hours: float) -> bool:
    """No zone lies within an hour of UTC, so "Time (-00:30)" tells of an interval."""
    return hours == 0 or abs(hours) >= 1


def _may_be_namesake(label: str, asked: tzinfo) -> bool:
    """Whether an abbreviation may mean something else where the user is, as "EST" does in Sydney."""
    if label not in _SHARED_ABBREVIATIONS or label in _seasons(asked) or _offsets(asked) == {0}:
        return False
    return all(abs(hours - offset_of(label)) > _NEARBY_HOURS for hours in _offsets(asked))


def _by_utc_word(clause: str, asked: tzinfo) -> StatedZone:
    """British time with its summer time goes by "GMT", and by "(UTC) Dublin, London" in a list of zones."""
    has_summer_time = _offsets(asked) == {0, 1}
    if has_summer_time and (found := re.search(r"(?i)gmt|(?<=\()utc(?=\) (?!coord)\w)", clause)):
        return StatedZone(found[0].upper(), asked, asked, UTC)
    return StatedZone("UTC", UTC)


def _by_offset(label: str, hours: float, asked: tzinfo | None) -> StatedZone:
    fixed = timezone(timedelta(hours=hours))
    if asked is not None and hours in _offsets(asked):
        return StatedZone(label, fixed, asked, fixed)
    seasonal = next((zone for zone in common_zones() if min(_offsets(zone)) == hours), None)
    return StatedZone(label, fixed, seasonal, fixed) if seasonal else StatedZone(label, fixed)


def _by_abbreviation(label: str, asked: tzinfo) -> StatedZone | None:
    """Most exports write "CET" for the local clock, summer time included."""
    if len(label) == 2 and f"{label[0]}st" in _seasons(asked):  # "ET" is EST and EDT.
        return StatedZone(label.upper(), asked)
    name = _IN_ENGLISH.get(label, label)
    hours = _seasons(asked).get(name, offset_of(name))
    if np.isnan(hours):
        return None
    if _offsets(asked) == {hours}:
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


def _offsets(zone: tzinfo) -> set[float]:
    return set(_seasons(zone).values())
