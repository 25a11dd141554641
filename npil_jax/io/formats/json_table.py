"""Make one table of the dated records in a JSON file. The rules for any table then apply to it."""

import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from itertools import chain, islice, takewhile
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from npil_jax.errors import InputError
from npil_jax.io.formats.json_records import BARE, TIME, Batch, Record, find_batches, is_time, parse_json
from npil_jax.io.formats.layout import unique_names
from npil_jax.io.formats.source import Source
from npil_jax.io.numbers import is_number
from npil_jax.io.options import Log, Options, flag, listing, select
from npil_jax.io.time.stamps import NO_TIME, StampParser, from_numbers, style_of
from npil_jax.io.vocabulary import words

# These patterns are for keys as lower-case words.
_TIME = re.compile(
    r"time|date|stamp|epoch|unix|zeit|datum|tijd|fecha|\b(ts|t|x|dt|at|tid|day|utc|start|end|from|to|index|lu|reset)$"
)
_END = re.compile(r"\b(end|to|until|stop)\b")
_CLOCK = re.compile(r"(.* )?(hour|time|period|interval|slot)")
_UNIT = re.compile(
    r"(?:(.*?) )?(?:units?|uom|unit of measure(?:ment)?|unit name|einheit|eenheid|enhed|unité)"
)
_NAME = re.compile(
    r"\b(name|type|label|direction|classifier|target|mpan|nmi|ean|serial( number)?|"
    r"(meter|metering point|sensor|entity|statistic|channel|register|device|site|system)( id| number)?)$"
)
_FACTOR = re.compile(r"\b(multiplier|scaler?|scal(e|ing) factor)$")
_IDENTIFIER = re.compile(r"\b(id|mrid)$")
# The quality codes of IEC 62325, which Eloverblik and other European hubs use.
_QUALITIES = {"A01": "measured", "A02": "missing", "A03": "estimated", "A04": "measured", "A05": "estimated"}
_INTERVALS_IN_A_DAY = {count * hours for count in (1, 2, 4, 12) for hours in (23, 24, 25)}
_SERIES = "series"


class _List(NamedTuple):
    """The dated records at one path."""

    batches: list[Batch]
    times: tuple[str, ...]  # The keys that say when.
    stamps: list[str]  # The different times.
    is_own: bool  # Whether the records have their times themselves.


def open_json(text: str, options: Options, log: Log) -> Source:
    """Return the list of records that `options.table` names, or else the longest and those of its pace."""
    documents = parse_json(text)
    by_path: dict[str, list[Batch]] = {}
    for batch in find_batches(documents):
        by_path.setdefault(".".join(batch.path) or "records", []).append(batch)
    lists = {path: found for path, batches in by_path.items() if (found := _dated(batches))}
    if all(len(found.stamps) == 1 for found in lists.values()):
        lists = _undated(by_path) or lists
    if not lists:
        raise InputError(
            "The JSON holds no list of records with a time and a number; "
            f"it starts {' '.join(text[:200].split())[:80]!r}. Export the readings, as records or as CSV."
        )
    chosen = [lists[path] for path in _chosen(lists, options, log)]
    batches = [batch for found in chosen for batch in found.batches]
    _warn_of_unused(batches, {path: rest for path, rest in by_path.items() if path not in lists}, log)
    columns, units = _with_units(_columns(batches, chosen[0].times), batches)
    chunk = {
        name: pa.array([cell if cell.isascii() else _storable(cell) for cell in cells], pa.string())
        for name, cells in columns.items()
    }
    rows = _count_records(batches)
    return Source("JSON Lines" if len(documents) > 1 else "JSON", lambda: iter([chunk]), rows, units=units)


def _warn_of_unused(batches: list[Batch], undated: dict[str, list[Batch]], log: Log) -> None:
    """Name what may bear on the readings: a multiplier around them, and long lists that have no times."""
    for key, factor in batches[0].context.items():
        if _FACTOR.search(words(key)) and is_number(factor) and factor not in ("0", "1", "1.0"):
            log.warn(f"The values are taken as they stand, without the file's {key[:70]!r} of {factor[:20]}.")
    for path, rest in undated.items():
        is_bare = is_number(rest[0].records[0].get(BARE, ""))
        if is_bare and 2 * _count_records(rest) >= _count_records(batches):
            log.left_out[path] = "numbers without times"


def _count_records(batches: list[Batch]) -> int:
    return sum(len(batch.records) for batch in batches)


def _storable(text: str) -> str:
    return text.encode(errors="replace").decode()  # JSON can hold half of a character.


def _dated(batches: list[Batch]) -> _List | None:
    """Return the records of one path with their times, or None if they are no readings."""
    own = _time_keys(_sample(batches))
    if not own:
        batches = [timed for batch in batches if (timed := _with_outer_time(batch))]
    sample = _sample(batches)
    times = own or _time_keys(sample)
    numbers = {key for key, cells in sample.items() if key not in times and any(map(is_number, cells))}
    if not times or all(_NAME.search(words(key)) or _IDENTIFIER.search(words(key)) for key in numbers):
        return None
    when = [times[0], *(key for key in sample if key not in times and _CLOCK.fullmatch(words(key)))]
    stamps = {
        " ".join([record.get(key, "") for key in when[:2]]): None
        for batch in batches
        for record in batch.records
    }
    return _List(batches, times, list(stamps), bool(own))


def _undated(by_path: dict[str, list[Batch]]) -> dict[str, _List]:
    """Return the longest list, whose times only the rules for tables can find: in several keys, say."""
    sizes = {path: _count_records(batches) for path, batches in by_path.items()}
    path = max(sizes, key=sizes.__getitem__, default="")
    if sizes.get(path, 0) < 3 or len(first := by_path[path][0].records[0]) < 2:
        return {}
    return {path: _List(by_path[path], (), list(first.values()), is_own=True)}


def _sample(batches: list[Batch]) -> dict[str, list[str]]:
    """Return the filled cells of some records from all over, by key."""
    records = [record for batch in batches for record in batch.records]
    sample: dict[str, list[str]] = {}
    for record in records[:20] + records[20 :: len(records) // 200 + 1]:
        for key, cell in record.items():
            if cell:
                sample.setdefault(key, []).append(cell)
    return sample


def _time_keys(sample: dict[str, list[str]]) -> tuple[str, ...]:
    """Return the keys that hold times, starts first. A bare number needs its key to vouch for it."""
    keys = [
        key
        for key, cells in sample.items()
        if 2 * sum(map(is_time, cells[:9])) > len(cells[:9])
        and (_TIME.search(words(key)) or not is_number(cells[0]))
    ]
    return tuple(
        sorted(keys, key=lambda key: (len(set(sample[key][:9])) == 1, bool(_END.search(words(key)))))
    )


def _with_outer_time(batch: Batch) -> Batch | None:
    """Return records with the time of the object around them, or counted on from it by a stated step."""
    context, records = batch.context, batch.records
    keys = _time_keys({key: [text] for key, text in context.items()})
    if not keys or "year" in map(str.lower, records[0]):
        return None
    position = next((key for key in records[0] if words(key) == "position"), None)
    is_bare = records[0].keys() == {BARE}
    if not position and not is_bare:
        key = "date" if keys[0] in records[0] else keys[0]
        return batch._replace(records=[{key: context[keys[0]]} | record for record in records])
    starts = [key for key in keys if re.search("start|from|begin", words(key))]
    start = context[(starts or keys)[0]]
    places = [record.get(position, "") if position else str(at) for at, record in enumerate(records, 1)]
    records = [{key: cell for key, cell in record.items() if key != position} for record in records]
    if times := _counted(start, _step(context), places):
        timed = [{"start": time} | record for time, record in zip(times, records, strict=True)]
    elif style_of(start) == "date" and not starts and len(records) in _INTERVALS_IN_A_DAY:
        timed = [{"date": start, "interval": at} | record for at, record in zip(places, records, strict=True)]
    else:
        return None
    return batch._replace(records=timed)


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
        return [(first + (int(place) - 1) * step).isoformat() for place in places]
    raise InputError(f"The JSON's intervals cannot be counted from {start[:40]!r}: check their positions.")


def _chosen(lists: dict[str, _List], options: Options, log: Log) -> list[str]:
    """Return the paths to read, whose records all give their times in the same way."""
    paths = list(lists)
    if options.table:
        ending = [path for path in paths if f".{options.table}.".lower() in f".{path}.".lower()]
        paths = (
            [options.table] if options.table in paths else ending or select([options.table], paths, "list")
        )
    main = max(paths, key=lambda path: (len(lists[path].stamps), lists[path].is_own))
    pace = _pace(lists[main]) if len(paths) > 1 else np.nan
    # Import beside export is one table. Days beside hours, or prices beside readings, are not.
    alike = [
        path
        for path in paths
        if path == main
        or (
            (lists[path].times, lists[path].is_own) == (lists[main].times, lists[main].is_own)
            and 0.6 < _pace(lists[path]) / pace < 1.6
        )
    ]
    if others := [path for path in paths if path not in alike and len(lists[path].stamps) > 1]:
        log.warn(f"Read the list {main!r} and not {listing(others)}; {flag('table')} chooses another.")
    return alike


def _pace(found: _List) -> float:
    """Return the usual step between a list's times, or NaN."""
    cells = pa.array([_storable(stamp) for stamp in found.stamps[:500]])
    if style_of(found.stamps[0]) == "unix":
        ticks = from_numbers(cells, "unix").ticks
    else:
        ticks = StampParser(lambda: [cells], dayfirst=True, log=Log()).parse(cells).ticks
    steps = np.diff(np.unique(ticks[ticks != NO_TIME]))
    return float(np.median(steps)) if len(steps) else np.nan


def _columns(batches: list[Batch], times: tuple[str, ...]) -> dict[str, list[str]]:
    """Return all records as columns, with one that names the series if there are several."""
    records = [record for batch in batches for record in _with_first_names(batch.records)]
    keys = list(dict.fromkeys(chain(times, chain.from_iterable(records))))
    if len(keys) * len(records) > 50 * sum(map(len, records)) + 10**6:
        raise InputError("The JSON's records share few of their keys, so they make no table.")
    columns = [[record.get(key, "") for record in records] for key in keys]
    shared = _shared_start([key.split(".")[:-1] for key in keys])
    names = [_storable(key.split(".", shared)[-1] or _bare_name(batches)) for key in keys]
    for at, name in enumerate(names):
        if at < len(times) and style_of(columns[at][0]) == "unix" and TIME not in name.lower():
            names[at] = f"{name} {TIME}"
        elif words(name).endswith("quality") and set(columns[at]) <= {"", *_QUALITIES}:
            names[at], columns[at] = "quality", [_QUALITIES.get(code, "") for code in columns[at]]
    series = _series_names(batches, "".join(times[:1]))
    if len(set(series)) > 1:
        names.append(_SERIES)
        columns.append(_by_record(series, batches))
    return dict(zip(unique_names(names), columns, strict=True))


def _shared_start(paths: list[list[str]]) -> int:
    """Count the keys that all paths start with."""
    return len(list(takewhile(lambda keys: len(set(keys)) == 1, zip(*paths, strict=False))))


def _bare_name(batches: list[Batch]) -> str:
    """Name values that have no key after their list, such as "kWh", unless its name says nothing."""
    names = {"".join(batch.path[-1:]).rpartition(".")[2] for batch in batches}
    return "value" if len(names) > 1 or names & {"", "data", "values"} else names.pop()


def _by_record(texts: Iterable[str], batches: list[Batch]) -> list[str]:
    return [text for text, batch in zip(texts, batches, strict=True) for _ in batch.records]


def _with_first_names(records: list[Record]) -> list[Record]:
    """Repeat the sensor and unit that only a list's first record states, as in Home Assistant's history."""
    if len(records) < 2 or not any(
        words(key).endswith("entity id") for key in records[0].keys() - records[1]
    ):
        return records
    stated = {key: cell for key, cell in records[0].items() if key not in records[1] and not is_time(cell)}
    return [stated | record for record in records]


def _series_names(batches: list[Batch], time: str) -> list[str]:
    """Name each batch by what tells it from the others. The pages of one series get the same name."""
    paths = [".".join(batch.path).split(".") for batch in batches]
    first, last = (_shared_start([path[::way] for path in paths]) for way in (1, -1))
    names = [" ".join(path[first : len(path) - last]) for path in paths]
    keys = list(islice(dict.fromkeys(key for batch in batches for key in batch.context), 100))
    labels = {key: [batch.context.get(key, "")[:200] for batch in batches] for key in keys}
    labels = {key: texts for key, texts in labels.items() if len(set(texts)) > 1}
    rows = _count_records(batches)
    clashes = None
    for key in sorted(
        labels, key=lambda key: (not _NAME.search(words(key)), not _IDENTIFIER.search(words(key)))
    ):
        finer = [f"{name} {text}".strip() for name, text in zip(names, labels[key], strict=True)]
        if len(set(finer)) == len(set(names)) or style_of(labels[key][0]) in ("stamp", "date"):
            continue
        if _NAME.search(words(key)):
            names, clashes = finer, None
            continue
        clashes = _clashes(batches, names, time) if clashes is None else clashes
        # Half of a short series is as telling as a tenth of all records. A stray duplicate or two is not.
        shortest = min(Counter(_by_record(finer, batches)).values())
        many = min(0.1 * rows, shortest / 2) if shortest > 2 else 0.1 * rows
        if clashes > many and clashes - (left := _clashes(batches, finer, time)) > many:
            names, clashes = finer, left
    return names


def _clashes(batches: list[Batch], names: list[str], time: str) -> int:
    """Count the records that differ from another batch's of the same name and time."""
    seen: dict[tuple[str, str], tuple[Batch, Record]] = {}
    count = 0
    for name, batch in zip(names, batches, strict=True):
        for record in batch.records:
            source, first = seen.setdefault((name, record.get(time, "")), (batch, record))
            count += source is not batch and first != record
    return count


def _with_units(
    columns: dict[str, list[str]], batches: list[Batch]
) -> tuple[dict[str, list[str]], dict[str, str]]:
    """Return the columns, and the units stated for one of them. Any other unit becomes a column."""
    by_words = {words(name): name for name in columns}
    units, general = {}, {}
    for name, cells in columns.items():
        if (found := _UNIT.fullmatch(words(name))) and not any(map(is_number, cells[:100])):
            owner = by_words.get(found[1]) or by_words.get(f"{found[1]} value")
            if owner and len(stated := set(cells) - {""}) == 1:
                units[name] = (owner, stated.pop())
            else:
                general[name] = cells
    rest = {name: cells for name, cells in columns.items() if name not in units}
    if len(general) == 1:
        rest["unit"] = rest.pop(next(iter(general)))
    elif not general and not units and any(outer := [_outer_unit(batch.context) for batch in batches]):
        rest["unit"] = _by_record(outer, batches)
    # The units may also be listed by column, as in {"units": {"power": "W"}}.
    listed = {key.rpartition(".")[2]: text for key, text in batches[0].context.items() if "units." in key}
    return rest, {name: listed[name] for name in rest if name in listed} | dict(units.values())


def _outer_unit(context: Record) -> str:
    for key, text in context.items():
        if (found := _UNIT.fullmatch(words(key))) and not re.search(
            "time|price|cost|interval", found[1] or ""
        ):
            return text[:50]
    return ""
