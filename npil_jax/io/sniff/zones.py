"""Decide in which zone a table's times were written, and in which to show them."""

import re
from datetime import UTC, timezone, tzinfo
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from jaxtyping import Float

from npil_jax.errors import InputError
from npil_jax.io.apply.placement import Placement
from npil_jax.io.apply.rows import Rows, Table
from npil_jax.io.layout.draft import Draft
from npil_jax.io.layout.value import Column
from npil_jax.io.log import Guess, to_settle
from npil_jax.io.options import listing
from npil_jax.io.readings import Readings
from npil_jax.io.sniff.zone_column import changes_by_utc, holds_zones, judge_offsets
from npil_jax.io.sniff.zone_names import StatedZone, says_local, says_utc, zone_in_name, zone_in_titles
from npil_jax.io.time.stamps import DAY_US, Stamps
from npil_jax.io.time.zones import (
    find_clock_changes,
    follows_summer_time,
    offsets_at,
    offsets_in,
    parse_zone,
    place_named,
    zone_name,
    zone_of_offsets,
)
from npil_jax.wording import flag

# What may be a zone at the end of a stamp, such as "JST" or "[Europe/Berlin]".
_ZONE_SUFFIX = re.compile(r"[\dM][ (\[]+([A-Z]{1,3}T|[A-Z][A-Za-z]+/[-+/\w]+)[)\]]?$")


class _Verdict(NamedTuple):
    """Where times were written: in a `zone`, or as a `column` says. They are `shown` there by default."""

    evidence: str
    zone: tzinfo | None = None
    column: str | None = None
    shown: tzinfo | None = None
    in_doubt: bool = False


def settle_zones(table: Table, rows: Rows, draft: Draft) -> Placement:
    """Return how to place a table's times, and give its columns of zones their role in place.

    The stamps' own offsets count first, then the layout's zone, its column of zones, and last `tz`.
    """
    given, cells = draft.given, table.source.first[table.times.time.day[0]]
    stored = cells.type.tz if pa.types.is_timestamp(cells.type) and not table.times.time.clock else None
    stamps, stated = Stamps(rows.stamps.ticks) if given.ignore_offsets else rows.stamps, draft.zone
    placement = Placement(rows._replace(stamps=stamps), table.times.spelling.step, shown=draft.tz)
    candidates = [name for name in table.having("label") if holds_zones(name, rows.labels[name].categories)]

    if (stored or table.times.spelling.format == "unix") and not given.ignore_offsets:
        verdict = _Verdict("", UTC, shown=stated or parse_zone(stored))
    elif stated or (stamps.offsets is not None and not np.isnan(stamps.offsets).any()):
        verdict = _Verdict("", stated)
    elif table.having("zone") or given.zone:
        verdict = _Verdict("", column=next(iter(table.having("zone")), None))
    else:
        verdict = _guess(table, placement, candidates, draft.tz)
        name = None if verdict.column else zone_name(verdict.zone or draft.tz)
        draft.settle("zone", lambda: Guess(name or "local", verdict.evidence, verdict.in_doubt))
        if (verdict.zone or verdict.column) and not verdict.in_doubt:
            draft.note(verdict.evidence)
    for name in candidates:
        table.columns[name] = Column("zone" if name == verdict.column else "ignored")
        draft.record_column(name, table.columns[name], f"Holds {listing(rows.labels[name].categories, 3)}.")

    placement.written, placement.column = verdict.zone, verdict.column
    placement.shown = draft.tz or verdict.shown or verdict.zone
    if placement.shown is None and stamps.offsets is not None and not verdict.column:
        placement.shown = zone_of_offsets(stamps)
    is_found = not draft.tz and placement.shown not in (None, placement.written)
    if is_found and not isinstance(placement.shown, timezone):
        draft.note(f"The times are shown in {placement.shown}, whose clock the file follows.")
        draft.record(("tz",), zone_name(placement.shown), "The file follows this zone's clock.")
    return placement


def check_local_times(readings: Readings, draft: Draft) -> None:
    """Without a zone, stop at a clock change's repeated hour, and warn of its absent one."""
    for change in find_clock_changes(readings.start):
        setting = f'the zone, such as "{change.zone}", or "UTC" to take the times as they stand,'
        if change.repeated:
            raise InputError(f"{change}. {to_settle(setting, 'tz')}")
        if draft.given.zone is None:
            draft.ask(f"{change}.", setting, "tz")
            draft.record(("zone",), "local", f"{change}.", in_doubt=True)


def _guess(table: Table, placement: Placement, columns: list[str], asked: tzinfo | None) -> _Verdict:
    """Go by the time column's name, a column of zones, or the titles. "Time (CET)" yields to a column."""
    time, rows = table.times.time, placement.rows
    title = " ".join(time.names)
    if says_utc(title):
        return _Verdict(f"{title!r} names UTC.", UTC)
    named = zone_in_name(title, asked)
    # Converting its midnight would move a day's reading to the day before.
    is_daily = not time.clock and not (rows.stamps.ticks % DAY_US).any()
    if columns and not is_daily and not (named and not named.is_abbreviation):
        return _by_column(columns, rows, asked, is_local=bool(time.counts) or says_local(title))
    if asked is not None and not is_daily and not named:
        first = "".join(table.source.first[time.day[0]][:50].cast(pa.string()).drop_null().to_pylist()[:1])
        suffix = _ZONE_SUFFIX.search(first.replace("\xa0", " ")) if rows.stamps.offsets is None else None
        own = [f"Time zone ({suffix[1]})"] if suffix else []
        named = zone_in_titles([*own, *table.source.titles], asked)
        named = None if named and named.likely is UTC and says_local(title) else named
    if named is None or (is_daily and asked):
        return _Verdict(f"The file names no zone{', so this is the one given' if asked else ''}.")
    if named.doubt:
        return _Verdict(f"{named.doubt}, so the times are taken to be in {asked}.", in_doubt=True)
    return _by_name(named, placement, asked)


def _by_name(stated: StatedZone, placement: Placement, asked: tzinfo | None) -> _Verdict:
    """Return the stated zone, with or without summer time as the record's clock changes show."""
    label, zone, seasonal, fixed, _ = stated
    rows, ticks = placement.rows, placement.rows.stamps.ticks
    if seasonal and fixed:
        counts_through = rows.days is not None and placement.counted_offsets(seasonal, slice(1)) is not None
        if (follows := counts_through or follows_summer_time(ticks, _sizes(rows), seasonal)) is not None:
            zone = seasonal if follows else fixed
        elif (offsets_at(ticks, seasonal) != offsets_at(ticks, fixed)).any():
            if zone is seasonal:
                doubt = (
                    f"{label!r} is taken to follow summer time, as in {seasonal}. If the meter's clock "
                    f"keeps one offset all year, give {fixed} with {flag('tz')}."
                )
                return _Verdict(doubt, zone, in_doubt=True)
            if seasonal is asked:
                doubt = (
                    f"{label!r} is taken to hold all year, which moves some times by an hour, but they may "
                    f"follow {asked}."
                )
                return _Verdict(doubt, zone, in_doubt=True)
    return _Verdict(f"The file gives its times as {label!r}, so they are read in {zone}.", zone)


def _by_column(columns: list[str], rows: Rows, asked: tzinfo | None, *, is_local: bool) -> _Verdict:
    """Go by a column of zones, which may only say where the meter stands while the times are UTC."""
    ticks, is_local = rows.stamps.ticks, is_local or rows.stamps.offsets is not None
    as_utc = (
        "The times run straight through a clock change of the zone in {!r}, so they are taken as UTC, "
        "though they may be winter time all year."
    )
    # A place leaves no doubt about signs or summer time.
    for name in columns:
        if all(places := [place_named(label) for label in rows.labels[name].categories if label]):
            if (follows := is_local or _follows_own_zones(name, rows)) is False:
                return _Verdict(as_utc.format(name), UTC, shown=places[0], in_doubt=True)
            if follows:
                return _Verdict(f"{name!r} gives the zone of each time.", column=name)
            doubt = (
                f"The times are taken as local to the zone in {name!r}, though no clock change confirms it"
            )
            return _Verdict(f"{doubt}: they may be UTC.", column=name, in_doubt=True)
    for name in columns:
        if (offsets := offsets_in(rows.labels[name])) is not None:
            is_reversed, doubt = judge_offsets(name, rows.labels[name], offsets, ticks, asked)
            if is_reversed:
                return _Verdict(f"{name!r} counts the minutes that {asked} is behind UTC.", asked)
            if not is_local and changes_by_utc(ticks, offsets):
                shown = zone_of_offsets(Stamps.from_utc(ticks, offsets))
                return _Verdict(as_utc.format(name), UTC, shown=shown, in_doubt=True)
            evidence = doubt or f"{name!r} gives the zone of each time."
            return _Verdict(evidence, column=name, in_doubt=bool(doubt))
    labels = listing(rows.labels[columns[0]].categories, 3)
    return _Verdict(
        f"The zone in {columns[0]!r} ({labels}) is not understood, so the times are taken as local.",
        in_doubt=True,
    )


def _follows_own_zones(column: str, rows: Rows) -> bool | None:
    """Return what `follows_summer_time` says of the rows of each place, taken together."""
    sizes, cells, verdicts = _sizes(rows), rows.labels[column], set()
    for label in cells.categories:
        zone, own = place_named(label), cells == label
        # Where local time is UTC, there is nothing to doubt.
        if zone and offsets_at(rows.stamps.ticks[own], zone).any():
            verdicts.add(follows_summer_time(rows.stamps.ticks[own], sizes[own], zone))
    if not verdicts or True in verdicts:
        return True
    return False if False in verdicts else None


def _sizes(rows: Rows) -> Float[np.ndarray, " row"]:
    """Return the sum of each row's readings, without their signs."""
    sizes = (np.abs(np.nan_to_num(values)) for values in rows.values.values())
    return sum(sizes, np.zeros(len(rows.stamps.ticks)))
