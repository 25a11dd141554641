"""Guess what each column of a table is for: time, readings, a label, or nothing."""

import re
from collections.abc import Iterable
from itertools import takewhile

import pyarrow as pa
import pyarrow.compute as pc

from npil_jax.errors import InputError
from npil_jax.io.apply.cells import Columns
from npil_jax.io.apply.rows import having
from npil_jax.io.formats.source import Chunk, Source
from npil_jax.io.layout.checks import END_ROLES, LABEL_ROLES, TIME_ROLES, UNUSED_ROLES
from npil_jax.io.layout.draft import Draft
from npil_jax.io.layout.matching import stated_columns
from npil_jax.io.layout.value import Column
from npil_jax.io.numbers import as_markers, is_number
from npil_jax.io.options import listing, matching
from npil_jax.io.sniff.cells import Samples, count_distinct, mostly, sample
from npil_jax.io.sniff.slots import guess_slots
from npil_jax.io.sniff.status import is_estimated_column, is_named_as_flag, recovery_columns
from npil_jax.io.sniff.time_columns import calendar_fields, find_styles, guess_time_roles
from npil_jax.io.sniff.zone_column import holds_zones
from npil_jax.meters import lexicon
from npil_jax.meters.kinds import names_a_quantity
from npil_jax.meters.lexicon import words
from npil_jax.meters.units import unit_in

_CALENDAR_NUMBER = r"([0-3]?\d?\d|(19|20)\d\d(\d\d){0,2})(\.0+)?"
# Readings this large do not stay the same all through a table, unless they are a register's.
_SERIAL = r"""=?["']?(\d{6,}|0\d{3,}|\d[.,]\d+[eE]\+1\d)"?"""
# A column of codes or states has at most so many different cells.
_MOST_CODES = 10
# A column of labels may have so many different cells, or else each must come three times on average.
_MANY_LABELS = 50
# Fewer cells than this may be equal by chance.
_FEW_CELLS = 10
# The numbers of a meter and of the one that replaced it lie further apart than two readings of a register.
_SERIALS_APART = 1000
# The share of rows that differ, if most repeat another's time and if nearly all are told apart.
_REPEATING, _TOLD_APART = 0.7, 0.98
_BARS = "the error bars of an earlier recovery"
# The reason for each column that is left out, or else its role.
_Verdicts = dict[str, str]


class NoReadingsError(InputError):
    """A table has times, but no column of numbers."""


def settle_columns(source: Source, draft: Draft) -> Columns:
    """Give each column its role, judging by the first rows. A "label" is settled once all are parsed."""
    chunk, markers = source.first, as_markers(draft.given.missing or ())
    columns = stated_columns(draft.stated("columns"), list(chunk))
    if draft.options.time_column:
        columns = {name: each for name, each in columns.items() if each.role not in (*TIME_ROLES, *END_ROLES)}
    for name in having(columns, ("ignored", *UNUSED_ROLES)):
        # Text that changes is judged once all rows are parsed.
        cells = [] if columns[name].role == "ignored" else sample(chunk[name], markers)
        has_changed = len({*filter(is_number, cells)}) > (columns[name].role == "constant")
        if has_changed or _is_asked_for(name, draft):
            del columns[name]
    if ignored := having(columns, ["ignored"]):
        draft.note(f"Left out, as the layout says: {listing(ignored)}.")
    timed = having(columns, (*TIME_ROLES, *END_ROLES))
    samples = {
        name: sample(cells, markers) for name, cells in chunk.items() if name not in columns or name in timed
    }
    try:
        columns |= guess_time_roles(chunk, samples, columns, draft)
    finally:  # Even without times, a saved layout should list the other columns.
        verdicts = _verdicts(source, samples, columns, draft)
        for name, verdict in verdicts.items():
            columns[name] = Column(verdict if verdict in ("value", "label") else "ignored")
            example = f", such as {samples[name][0][:40]!r}" if samples[name] and verdict != "value" else ""
            what = {"value": "numbers", "label": "text", "empty": "nothing"}
            column = Column("empty") if verdict == "empty" else columns[name]
            draft.record_column(name, column, f"Holds {what.get(verdict, verdict)}{example}.")
    draft.left_out |= {
        name: why for name, why in verdicts.items() if columns[name].role == "ignored" and why != _BARS
    }
    columns = {name: columns[name] for name in chunk}
    columns |= guess_slots(columns, verdicts, draft)
    if not any(column.role == "value" or column.is_slot for column in columns.values()):
        raise NoReadingsError(f"No column holds numeric readings; the columns are {listing(chunk)}.")
    return columns


def _verdicts(source: Source, samples: Samples, settled: Columns, draft: Draft) -> _Verdicts:
    """Judge the columns that have no role yet."""
    chunk, derived, coordinates = source.first, recovery_columns(samples), _coordinates(samples)
    styles, times = find_styles(samples), having(settled, TIME_ROLES)
    # On its own, "Tag" or "HR" may be anything.
    calendar = fields.values() if len(fields := calendar_fields(samples)) > 1 else ()
    leading = set(takewhile(lambda name: name not in times, chunk))

    def judge(name: str, cells: list[str]) -> str:
        numeric = _is_numeric(cells)
        if name in derived:
            return _BARS
        if is_estimated_column(name, samples):
            return "label"
        if numeric and _is_asked_for(name, draft):
            return "value"
        if holds_zones(name, cells):
            return "label"
        if name in styles or _tells_time(name, cells, name in calendar):
            return "another time"
        if lexicon.TALLY.fullmatch(words(name)) or (name in leading and _counts_rows(name, chunk[name])):
            return "a count, not a reading"
        if _is_flag(name, cells):
            return "label"
        if not cells and _describes_rows(name):
            return "empty"
        if numeric and name not in coordinates and (name in source.units or not _is_identifier(name, cells)):
            return "value"
        if count_distinct([chunk[name]]) <= max(_MANY_LABELS, len(chunk[name]) // 3):
            return "label"
        return "an identifier" if numeric else "text"

    verdicts = {name: judge(name, cells) for name, cells in samples.items() if name not in settled}
    values = [name for name, verdict in verdicts.items() if verdict == "value"]
    serials = [name for name in values if name not in source.units and _is_serial(name, samples[name])]
    serials = [name for name in serials if not _is_asked_for(name, draft)]
    has_stated = any(column.role == "value" or column.is_slot for column in settled.values())
    if has_stated or any(samples[name] for name in values if name not in serials):
        verdicts |= dict.fromkeys(serials, "label")
    values = [name for name in values if verdicts[name] == "value"]
    labels = [name for name, verdict in verdicts.items() if verdict == "label"]
    keys = [*times, *having(settled, LABEL_ROLES), *labels]
    if times and len(values) + has_stated > 1 and (key := _numbered_sensors(chunk, keys, values)):
        verdicts[key] = "label"
    return verdicts


def _is_asked_for(name: str, draft: Draft) -> bool:
    """Whether the user named this very column as a channel, and not by a pattern."""
    return any(matching(wanted, [name]) for wanted in draft.options.channels or () if "*" not in wanted)


def _coordinates(names: Iterable[str]) -> set[str]:
    """Return the columns of latitude and longitude. Without its partner, "lat" or "long" may be anything."""
    found = {name: match for name in names if (match := lexicon.COORDINATE.fullmatch(words(name)))}
    is_pair = all(any(match[axis] for match in found.values()) for axis in ("north", "east"))
    return {name for name, match in found.items() if is_pair or match["whole"]}


def _tells_time(name: str, cells: list[str], is_field: bool) -> bool:
    """Whether a column gives a part of the time. "Day" may also hold what was used by day, or today."""
    if (is_field or words(name) in ("day", "week", "month", "year")) and cells and _is_numeric(cells):
        return mostly(_CALENDAR_NUMBER, cells)
    return bool(lexicon.ABOUT_TIME.fullmatch(words(name)))


def _is_flag(name: str, cells: list[str]) -> bool:
    """Whether a column is named for flags or remarks, and holds text or a few codes."""
    if not (is_named_as_flag(name) or lexicon.REMARK.search(words(name))):
        return False
    if _is_numeric(cells) and unit_in(name) and not lexicon.SURELY_QUALITY.search(words(name)):
        return False  # "Estimated kWh"
    are_codes = len(set(cells)) <= _MOST_CODES and all(re.fullmatch(r"-?\d+(\.0)?", cell) for cell in cells)
    return are_codes or not _is_numeric(cells)


def _counts_rows(name: str, cells: pa.Array) -> bool:
    """Whether a column numbers the rows, under a name in any language."""
    top = cells[:20].cast(pa.string()).to_pylist()
    counts = any(top == [str(first + row) for row in range(20)] for first in (0, 1))
    return counts and not names_a_quantity(name) and not lexicon.ROW_NUMBER.fullmatch(words(name))


def _describes_rows(name: str) -> bool:
    """Whether an empty column was meant for a time or a label, and is no dead channel."""
    is_time = lexicon.TIME.search(words(name)) and not names_a_quantity(name)
    return bool(is_time or lexicon.TARIFF.fullmatch(words(name)) or lexicon.TYPE.fullmatch(words(name)))


def _is_serial(name: str, cells: list[str]) -> bool:
    """Whether a column is a meter's or an account's number, in any language: long, whole and unchanging."""
    if names_a_quantity(name) or len(cells) < _FEW_CELLS or not mostly(_SERIAL, cells):
        return False
    numbers = sorted({int(re.sub(r"\D", "", cell)) for cell in cells if re.fullmatch(_SERIAL, cell)})
    return len(numbers) == 1 or (len(numbers) == 2 and numbers[1] - numbers[0] > _SERIALS_APART)


def _is_numeric(cells: list[str]) -> bool:
    """Whether most cells are numbers, or most different ones: a meter may be "offline" for long."""
    if all(map(is_number, cells[::10])):
        return True
    return any(2 * sum(map(is_number, group)) >= len(group) for group in (cells, set(cells)))


def _is_identifier(name: str, cells: list[str]) -> bool:
    """Whether a column of numbers names a meter, a row, a tariff or a state, and measures nothing."""
    title, distinct = words(name), len(set(cells))
    if cells and lexicon.IDENTIFIER.fullmatch(title):
        return not (names_a_quantity(name) and distinct > _MOST_CODES)  # "Verbrauch Zählernummer"
    if not mostly(r"""=?["']?\d+"?""", cells):
        return False
    if lexicon.ROW_NUMBER.fullmatch(title) and distinct == len(cells):
        return True
    if lexicon.TARIFF.fullmatch(title):
        return mostly(r"0*\d", cells)
    if lexicon.CODE.fullmatch(title):
        return distinct <= _MOST_CODES
    # No reading has as many digits as a metering point's number.
    return mostly(".{13,}", cells) or (distinct == 1 and bool(lexicon.OWNER.fullmatch(title)))


def _numbered_sensors(chunk: Chunk, keys: list[str], values: list[str]) -> str | None:
    """Return a column of a few numbers without which most rows would repeat another's time and labels."""
    known = [chunk[name] for name in keys]
    if not pa.types.is_string(known[0].type) and pc.all(pc.less(known[0][:-1], known[0][1:])).as_py():
        return None
    rows, distinct = len(known[0]), count_distinct(known)
    if not _FEW_CELLS <= distinct <= _REPEATING * rows:
        return None
    for name in values:
        few = count_distinct([chunk[name]]) <= 2 * rows / distinct
        if few and count_distinct([*known, chunk[name]]) > _TOLD_APART * rows:
            return name
    return None
