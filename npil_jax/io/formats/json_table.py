"""Make one table of the dated records in a JSON file. The rules for any table then apply to it."""

import re
from collections import Counter
from collections.abc import Iterable
from itertools import chain, islice, takewhile

import pyarrow as pa

from npil_jax.errors import InputError
from npil_jax.io.formats.header_rows import unique_names
from npil_jax.io.formats.json_lists import (
    choose_lists,
    count_records,
    find_lists,
    storable,
)
from npil_jax.io.formats.json_multipliers import multiplied
from npil_jax.io.formats.json_records import BARE, TIME, Batch, Record, find_batches, is_time, parse_json
from npil_jax.io.formats.source import Source, Wanted
from npil_jax.io.layout.draft import Draft
from npil_jax.io.numbers import is_number
from npil_jax.io.time.stamps import style_of
from npil_jax.meters import lexicon
from npil_jax.meters.lexicon import words

# The quality codes of IEC 62325, which Eloverblik and other European hubs use.
_QUALITIES = {"A01": "measured", "A02": "missing", "A03": "estimated", "A04": "measured", "A05": "estimated"}
_SERIES = "series"
# A table may have this many cells for each that is filled, and so many more. A sparser one would fill memory.
_MOST_CELLS_PER_VALUE, _SPARE_CELLS = 50, 1_000_000
# A label that parts this share of all records from others of their time names a series.
_MANY_CLASHES = 0.1


def open_json(text: str, table: Wanted, draft: Draft) -> Source:
    """Return the list of records that `table` names, or else the longest and those of its pace."""
    documents = parse_json(text)
    by_path: dict[str, list[Batch]] = {}
    for batch in find_batches(documents):
        by_path.setdefault(".".join(batch.path) or "records", []).append(batch)
    if not (lists := find_lists(by_path)):
        raise InputError(
            "The JSON holds no list of records with a time and a number; "
            f"it starts {' '.join(text[:200].split())[:80]!r}. Export the readings, as records or as CSV."
        )
    chosen = [lists[path] for path in choose_lists(lists, table, draft)]
    batches = [batch for found in chosen for batch in found.batches]
    batches = [multiplied(batch, chosen[0].times, draft) for batch in batches]
    for path, rest in by_path.items():
        is_bare = path not in lists and is_number(rest[0].records[0].get(BARE, ""))
        if is_bare and 2 * count_records(rest) >= count_records(batches) and not draft.given.columns:
            draft.left_out[path] = "numbers without times"
    columns, units = _with_units(_columns(batches, chosen[0].times), batches)
    chunk = {
        name: pa.array([cell if cell.isascii() else storable(cell) for cell in cells], pa.string())
        for name, cells in columns.items()
    }
    rows = count_records(batches)
    return Source("JSON Lines" if len(documents) > 1 else "JSON", lambda: iter([chunk]), rows, units=units)


def _columns(batches: list[Batch], times: tuple[str, ...]) -> dict[str, list[str]]:
    """Return all records as columns, with one that names the series if there are several."""
    records = [record for batch in batches for record in _with_first_names(batch.records)]
    keys = list(dict.fromkeys(chain(times, chain.from_iterable(records))))
    if len(keys) * len(records) > _MOST_CELLS_PER_VALUE * sum(map(len, records)) + _SPARE_CELLS:
        raise InputError("The JSON's records share few of their keys, so they make no table.")
    columns = [[record.get(key, "") for record in records] for key in keys]
    shared = _shared_start([key.split(".")[:-1] for key in keys])
    names = [storable(key.split(".", shared)[-1] or _bare_name(batches)) for key in keys]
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
    only_in_first = records[0].keys() - records[1] if len(records) > 1 else ()
    if not any(words(key).endswith("entity id") for key in only_in_first):
        return records
    stated = {key: cell for key, cell in records[0].items() if key in only_in_first and not is_time(cell)}
    return [stated | record for record in records]


def _series_names(batches: list[Batch], time: str) -> list[str]:
    """Name each batch by what tells it from the others. The pages of one series get the same name."""
    paths = [".".join(batch.path).split(".") for batch in batches]
    first, last = (_shared_start([path[::way] for path in paths]) for way in (1, -1))
    names = [" ".join(path[first : len(path) - last]) for path in paths]
    keys = list(islice(dict.fromkeys(key for batch in batches for key in batch.context), 100))
    labels = {key: [batch.context.get(key, "")[:200] for batch in batches] for key in keys}
    labels = {key: texts for key, texts in labels.items() if len(set(texts)) > 1}
    rows = count_records(batches)
    clashes = None
    for key in sorted(labels, key=_naming_rank):
        finer = [f"{name} {text}".strip() for name, text in zip(names, labels[key], strict=True)]
        if len(set(finer)) == len(set(names)) or style_of(labels[key][0]) in ("stamp", "date"):
            continue
        if lexicon.SERIES_KEY.search(words(key)):
            names, clashes = finer, None
            continue
        clashes = _clashes(batches, names, time) if clashes is None else clashes
        # Half of a short series is as telling as a tenth of all records. A stray duplicate or two is not.
        shortest = min(Counter(_by_record(finer, batches)).values())
        many = min(_MANY_CLASHES * rows, shortest / 2 if shortest > 2 else rows)
        if clashes > many and clashes - (left := _clashes(batches, finer, time)) > many:
            names, clashes = finer, left
    return names


def _naming_rank(key: str) -> int:
    """Rank the keys that name a series before identifiers, and those before the rest."""
    return 2 * (not lexicon.SERIES_KEY.search(words(key))) + (not lexicon.ID_KEY.search(words(key)))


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
        if (found := lexicon.UNIT.fullmatch(words(name))) and not any(map(is_number, cells[:100])):
            owner = by_words.get(found["of"]) or by_words.get(f"{found['of']} value")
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
        found = lexicon.UNIT.fullmatch(words(key))
        if found and not re.search("time|price|cost|interval", found["of"] or ""):
            return text[:50]
    return ""
