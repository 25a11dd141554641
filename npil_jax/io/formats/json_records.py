"""Parse JSON or JSON Lines, and find every list of records in it, however it is nested or turned."""

import json
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

from npil_jax.errors import InputError
from npil_jax.io.formats.header_rows import DATED
from npil_jax.io.formats.markup import MAX_DEPTH
from npil_jax.io.numbers import is_number, with_evident_point
from npil_jax.io.time.stamps import style_of
from npil_jax.meters.lexicon import words

Record = dict[str, str]  # Nested keys are joined with dots, and every value is text.
KeyPath = tuple[str, ...]

# The keys that are made up for a time that was itself a key, and for a value that had none.
TIME, BARE = "time", ""
# A list of up to so many numbers within a record, such as one for each phase, becomes columns.
_MAX_PARTS = 12
# Bounds on what is copied for each list or key, so that the work stays in step with the file's size.
_MAX_CONTEXT, _MAX_KEY = 100, 200
_TOO_DEEP = f"The JSON is nested over {MAX_DEPTH} deep, which no export of readings is."
_SPACE = re.compile(r"[\s,\x1e]*")


class Batch(NamedTuple):
    """One list of records."""

    path: KeyPath  # The keys that lead to it.
    context: Record  # The plain values of the objects around it, nearest first.
    records: list[Record]


def parse_json(text: str) -> list[Any]:
    """Return the documents in `text`, with numbers kept as the text that they were."""
    decoder = json.JSONDecoder(parse_float=with_evident_point, parse_int=str, parse_constant=str)
    documents, at = [], 0
    try:
        while (at := _SPACE.match(text, at).end()) < len(text):  # type: ignore[union-attr]
            document, at = decoder.raw_decode(text, at)
            documents.append(document)
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except json.JSONDecodeError as error:
        raise InputError(
            f"The JSON is cut short or damaged in line {error.lineno}, column {error.colno} "
            f"({error.msg.removesuffix(' at')}): fetch it again."
        ) from None
    return documents


def find_batches(
    node: Any, path: KeyPath = (), context: Record | None = None, depth: int = 0
) -> Iterator[Batch]:
    """Yield the lists of records within `node`, which `path` leads to."""
    records: list[Record] = []
    for item in _items(node):
        record: Record = {}
        lists: list[tuple[str, Any]] = []
        _flatten(item, "", record, lists, depth + 1)
        if lists:
            own = dict(islice(record.items(), _MAX_CONTEXT))
            # A key that an inner object has too is kept apart by a caret.
            outer = {f"^{key}" if key in own else key: text for key, text in (context or {}).items()}
            around = dict(islice((own | outer).items(), _MAX_CONTEXT))
            for key, inner in lists:
                yield from find_batches(inner, (*path, key) if key else path, around, depth + 1)
        if record:
            records.append(record)
    if records:
        yield Batch(path, context or {}, records)


def is_time(text: str) -> bool:
    """Return whether `text` can be a date or a time stamp."""
    return style_of(text) in DATED


def last_words(key: str) -> str:
    """Return the innermost part of a nested key, as lower-case words."""
    return words(key.rpartition(".")[2])


def _items(node: Any) -> list[Any]:
    """Return a list's items, or an object's by time, as objects where they are rows."""
    if isinstance(node, dict):
        return [_timed(time, item) for time, item in node.items()]
    if _are_rows(node):
        header = node[0] if all(isinstance(cell, str) and _is_name(cell) for cell in node[0]) else None
        return _named_rows(node[1:], header) if header else _named_rows(node, _made_up_names(node))
    return [item if isinstance(item, dict | list) else {BARE: item} for item in node]


def _timed(time: str, item: Any) -> dict[str, Any]:
    if not isinstance(item, dict | list):
        return {TIME: time, BARE: item}
    if isinstance(item, list) or _is_by_time(item):
        return {TIME: time, "value": item}
    return {"date" if TIME in item else TIME: time} | item


def _flatten(node: Any, name: str, record: Record, lists: list[tuple[str, Any]], depth: int) -> None:
    """Put the plain values within `node` in `record`, and its lists in `lists`."""
    if depth > MAX_DEPTH:
        raise InputError(_TOO_DEEP)
    if isinstance(node, list):
        if len(node) <= _MAX_PARTS and name and _is_plain(node):
            record |= {f"{name}.{at}": _text(part) for at, part in enumerate(node, 1)}
        elif node:
            lists.append((name, node))
    elif not isinstance(node, dict):
        record[name] = _text(node)
    elif _is_by_time(node):
        lists.append((name, node))
    else:
        prefix = f"{name[-_MAX_KEY:]}." if name else ""
        is_flat = not any(isinstance(inner, dict | list) for inner in node.values())
        rest, rows = (node, []) if is_flat else _turned(node)
        if rows:
            lists.append((name, rows))
        for key, inner in rest.items():
            if isinstance(inner, str):  # Nearly all values are, and a call for each would double the time.
                record[prefix + key] = inner
            else:
                _flatten(inner, prefix + key, record, lists, depth + 1)


def _turned(node: dict[str, Any]) -> tuple[dict[str, Any], list[Any]]:
    """Split an object into its other members and the rows that it holds by column, as pandas writes them."""
    if len(node) > 1 and all(key == str(at) for at, key in enumerate(node)):
        return {}, list(node.values())
    lists = {key: inner for key, value in node.items() if (inner := _as_list(value))}
    header = next((lists[key] for key in ("columns", "fields", "header", "headers") if key in lists), [])
    body = next((key for key, rows in lists.items() if _are_rows(rows) and len(rows[0]) == len(header)), None)
    if body:
        names = [
            _text(name.get("name", name.get("text")) if isinstance(name, dict) else name) for name in header
        ]
        rows = _named_rows(lists[body], names)
        if len(index := lists.get("index", [])) == len(rows) and is_time(_text(index[0])):
            rows = [_timed(_text(time), row) for time, row in zip(index, rows, strict=True)]
        return {key: value for key, value in node.items() if key not in lists}, rows
    columns = {key: cells for key, cells in lists.items() if _is_plain(cells)}
    times = [key for key, cells in columns.items() if len(cells) > 1 and is_time(_text(cells[0]))]
    if not times:
        return node, []
    columns = {key: cells for key, cells in columns.items() if len(cells) == len(columns[times[0]])}
    if by_row := [key for key in columns if isinstance(node[key], dict)]:  # Keys, not places, pair the cells.
        columns |= {key: [node[key].get(row) for row in node[by_row[0]]] for key in by_row}
    rows = _named_rows(list(zip(*columns.values(), strict=True)), list(columns))
    return {key: value for key, value in node.items() if key not in columns}, rows


def _as_list(value: Any) -> list[Any]:
    """Return a list's items, or an object's if its keys are row numbers, which are shorter than Unix time."""
    if isinstance(value, dict) and all(key.isdecimal() and len(key) < 8 for key in value):
        return list(value.values())
    return value if isinstance(value, list) else []


def _named_rows(rows: list[Any], names: list[str]) -> list[dict[str, Any]]:
    if len(set(names)) < len(names) or any(len(row) > len(names) for row in rows):
        raise InputError("The JSON's rows do not match its column names: export it as records, or as CSV.")
    return [dict(zip(names, row, strict=False)) for row in rows]


def _made_up_names(rows: list[list[Any]]) -> list[str]:
    width = max(map(len, rows))
    time = next((at for at, cell in enumerate(rows[0]) if is_time(_text(cell))), None)
    names = [BARE] * 2 if width == 2 and time is not None else [f"column_{at + 1}" for at in range(width)]
    return [TIME if at == time else name for at, name in enumerate(names)]


def _is_by_time(node: dict[str, Any]) -> bool:
    """Whether an object's keys are times. A lone number is more likely a meter's."""
    if not node or not is_time(first := next(iter(node))):
        return False
    # Meter numbers can look like Unix time too, but they hold whole lists.
    return not first.isdecimal() or not isinstance(node[first], list) or _is_plain(node[first])


def _are_rows(items: list[Any]) -> bool:
    return all(isinstance(row, list) and _is_plain(row) for row in items)


def _is_plain(items: list[Any]) -> bool:
    return not any(isinstance(item, dict | list) for item in items)


def _is_name(text: str) -> bool:
    return not is_number(text) and not is_time(text)


def _text(value: Any) -> str:
    return value if isinstance(value, str) else str(value).lower() if isinstance(value, bool) else ""
