"""Find the lists of a JSON file that hold readings, give their records times, and choose among them."""

import re
from collections.abc import Set
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from npil_jax.errors import InputError
from npil_jax.io.formats.header_rows import LEAST_ROWS
from npil_jax.io.formats.json_records import BARE, Batch, Record, is_time, last_words
from npil_jax.io.formats.source import Wanted
from npil_jax.io.layout.draft import Draft
from npil_jax.io.numbers import is_number
from npil_jax.io.options import as_list, listing, select
from npil_jax.io.time.stamps import NO_TIME, from_numbers, from_text, style_of
from npil_jax.meters import lexicon
from npil_jax.meters.lexicon import words

# Lists whose steps are in this ratio keep one pace. Half or twice the step is another.
_SAME_PACE = (0.6, 1.6)
# A sample takes the first records and so many from all over, and a key is judged by its first cells.
_FIRST_RECORDS, _SPREAD_RECORDS, _FIRST_CELLS = 20, 200, 9
_INTERVALS_IN_A_DAY = {count * hours for count in (1, 2, 4, 12) for hours in (23, 24, 25)}


class DatedList(NamedTuple):
    """The dated records at one path."""

    batches: list[Batch]
    times: tuple[str, ...]  # The keys that say when.
    stamps: list[str]  # The different times.
    is_own: bool  # Whether the records have their times themselves.


def find_lists(by_path: dict[str, list[Batch]]) -> dict[str, DatedList]:
    """Return the lists of records that have times and numbers, by their paths."""
    lists = {path: found for path, batches in by_path.items() if (found := _dated(batches))}
    if all(len(found.stamps) == 1 for found in lists.values()):
        return _undated(by_path) or lists
    return lists


def _dated(batches: list[Batch]) -> DatedList | None:
    """Return the records of one path with their times, or None if they are no readings."""
    own = _time_keys(_sample(batches))
    if own:  # The object around a list of rows has the same path as they have.
        batches = [batch for batch in batches if any(record.keys() & own for record in batch.records)]
    else:
        first = batches[0].context
        varying = {
            key for batch in batches for key, text in batch.context.items() if text != first.get(key, text)
        }
        batches = [timed for batch in batches if (timed := _with_outer_time(batch, varying))]
    sample = _sample(batches)
    times = own or _time_keys(sample)
    numbers = {key for key, cells in sample.items() if key not in times and any(map(is_number, cells))}
    if not times or all(
        lexicon.SERIES_KEY.search(words(key)) or lexicon.ID_KEY.search(words(key)) for key in numbers
    ):
        return None
    when = [
        times[0],
        *(key for key in sample if key not in times and lexicon.CLOCK_KEY.fullmatch(words(key))),
    ]
    records = (record for batch in batches for record in batch.records)
    stamps = dict.fromkeys(" ".join([record.get(key, "") for key in when[:2]]) for record in records)
    return DatedList(batches, times, list(stamps), bool(own))


def _undated(by_path: dict[str, list[Batch]]) -> dict[str, DatedList]:
    """Return the longest list, whose times only the rules for tables can find: in several keys, say."""
    sizes = {path: count_records(batches) for path, batches in by_path.items()}
    path = max(sizes, key=sizes.__getitem__, default="")
    if sizes.get(path, 0) < LEAST_ROWS or len(first := by_path[path][0].records[0]) < 2:
        return {}
    return {path: DatedList(by_path[path], (), list(first.values()), is_own=True)}


def count_records(batches: list[Batch]) -> int:
    """Return the number of records in all batches."""
    return sum(len(batch.records) for batch in batches)


def storable(text: str) -> str:
    """Return text without the lone surrogates that JSON can hold and UTF-8 cannot."""
    return text.encode(errors="replace").decode()


def _sample(batches: list[Batch]) -> dict[str, list[str]]:
    """Return the filled cells of some records from all over, by key."""
    records = [record for batch in batches for record in batch.records]
    sample: dict[str, list[str]] = {}
    for record in records[:_FIRST_RECORDS] + records[_FIRST_RECORDS :: len(records) // _SPREAD_RECORDS + 1]:
        for key, cell in record.items():
            if cell:
                sample.setdefault(key, []).append(cell)
    return sample


def _time_keys(sample: dict[str, list[str]]) -> tuple[str, ...]:
    """Return the keys that hold times, starts first. A bare number needs its key to vouch for it."""
    first = {key: cells[:_FIRST_CELLS] for key, cells in sample.items()}
    keys = [
        key
        for key, cells in first.items()
        if 2 * sum(map(is_time, cells)) > len(cells)
        and (lexicon.TIME_KEY.search(words(key)) or not is_number(cells[0]))
    ]
    # A time that never changes is the download's, so it comes even after an end.
    return tuple(
        sorted(keys, key=lambda key: (len(set(first[key])) == 1, bool(lexicon.END.search(words(key)))))
    )


def _with_outer_time(batch: Batch, varying: Set[str]) -> Batch | None:
    """Return records with the time of an object around them, or counted on from it by a stated step.

    `varying` are the keys of the context that differ from list to list.
    """
    context, records = batch.context, batch.records
    keys = _time_keys({key: [text] for key, text in context.items()})
    if not keys or "year" in map(str.lower, records[0]):
        return None
    position = next((key for key in records[0] if words(key) == "position"), None)
    if not position and records[0].keys() != {BARE}:
        key = min(keys, key=lambda key: (key not in varying, bool(lexicon.ISSUED.search(words(key)))))
        name = "date" if key in records[0] else key
        return batch._replace(records=[{name: context[key]} | record for record in records])

    if (origin := _origin({key: context[key] for key in keys}, varying)) is None:
        return None
    start = context[origin]
    places = [record.get(position, "") if position else str(at) for at, record in enumerate(records, 1)]
    records = [{key: cell for key, cell in record.items() if key != position} for record in records]
    is_day = style_of(start) == "date" and not lexicon.START.search(words(origin))
    if times := _counted(start, _step(context), places):
        timed = [{"start": time} | record for time, record in zip(times, records, strict=True)]
    elif is_day and len(records) in _INTERVALS_IN_A_DAY:
        timed = [{"date": start, "interval": at} | record for at, record in zip(places, records, strict=True)]
    else:
        return None
    return batch._replace(records=timed)


def _origin(times: Record, varying: Set[str]) -> str | None:
    """Return the key of the time from which a list's intervals count: its own, rather than the file's."""
    starts = [key for key in times if lexicon.START.search(words(key))]
    days = [
        key for key in times if lexicon.DATE_KEY.fullmatch(last_words(key)) and style_of(times[key]) == "date"
    ]
    others = (
        key
        for key in times
        if not lexicon.END.search(words(key)) and not lexicon.ISSUED.search(last_words(key))
    )
    return min(starts + days, key=lambda key: key not in varying, default=next(others, None))


def _step(context: Record) -> pd.Timedelta | None:
    """Return the length of an interval, if it is stated with its unit."""
    for key, text in context.items():
        if re.fullmatch(r"P\d{1,3}D|PT\d{1,5}[HMS]", text):
            return pd.Timedelta(text)
        named = re.search(r"(?:interval|step|resolution|period).* (min|sec)", words(key))
        if named and re.fullmatch(r"[0-9]{1,5}", text):
            return pd.Timedelta(int(text), named[1])
    return None


def _counted(start: str, step: pd.Timedelta | None, places: list[str]) -> list[str] | None:
    """Return the start of each numbered interval."""
    if places == ["1"]:
        return [start]
    if not step:
        return None
    with suppress(ValueError, OverflowError):
        if style_of(start) == "unix":
            first = pd.Timestamp(from_numbers(pa.array([start]), "unix").ticks[0], unit="us", tz="UTC")
        else:
            first = pd.to_datetime(start, format="ISO8601")
        base = 0 if "0" in places else 1
        return [(first + (int(place) - base) * step).isoformat() for place in places]
    raise InputError(f"The JSON's intervals cannot be counted from {start[:40]!r}: check their positions.")


def choose_lists(lists: dict[str, DatedList], table: Wanted, draft: Draft) -> list[str]:
    """Return the paths to read, whose records all give their times in the same way."""
    paths = list(lists)
    if table:
        ending = {
            name: [path for path in paths if f".{name}.".lower() in f".{path}.".lower()]
            for name in as_list(table)
        }
        paths = [
            path
            for name in ending
            for path in ([name] if name in paths else ending[name] or select([name], paths, "list"))
        ]
    main = max(paths, key=lambda path: (len(lists[path].stamps), lists[path].is_own))
    pace = _pace(lists[main]) if len(paths) > 1 else np.nan
    # Import beside export is one table. Days beside hours, or prices beside readings, are not.
    alike = [
        path
        for path in paths
        if path == main
        or (
            (lists[path].times, lists[path].is_own) == (lists[main].times, lists[main].is_own)
            and _SAME_PACE[0] < _pace(lists[path]) / pace < _SAME_PACE[1]
        )
    ]
    if others := [path for path in paths if path not in alike and len(lists[path].stamps) > 1]:
        draft.choose_table(alike, f"Read the list {main!r} and not {listing(others)}")
    return alike


def _pace(found: DatedList) -> float:
    """Return the usual step between a list's times, or NaN."""
    cells = pa.array([storable(stamp) for stamp in found.stamps[:500]])
    if style_of(found.stamps[0]) == "unix":
        ticks = from_numbers(cells, "unix").ticks
    else:
        try:
            ticks = from_text(cells, "dmy").ticks
        except InputError:
            ticks = from_text(cells, "mdy").ticks
    steps = np.diff(np.unique(ticks[ticks != NO_TIME]))
    return float(np.median(steps)) if len(steps) else np.nan
