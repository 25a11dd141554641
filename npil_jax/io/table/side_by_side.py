"""Split a sheet that holds several tables next to each other, each with its own times."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial, reduce
from itertools import groupby, pairwise

import numpy as np
import pyarrow.compute as pc

from npil_jax.errors import InputError
from npil_jax.io.formats.source import Chunk, Source
from npil_jax.io.numbers import MISSING, is_number, shared_mark
from npil_jax.io.options import Log, Options, matching
from npil_jax.io.table.cells import is_filled, sample
from npil_jax.io.table.time_columns import find_styles, find_time
from npil_jax.io.table.time_parser import TimeParser
from npil_jax.io.time.stamps import HOUR_US, MOST_OFFSET_HOURS, NO_TIME
from npil_jax.meters import lexicon
from npil_jax.meters.lexicon import words

# This share of a timeline's steps run one way. The hour that repeats in autumn is the only way back.
_ONE_WAY = 0.9


def split_side_by_side(source: Source, first: Chunk, options: Options) -> list[Source]:
    """Return the tables that stand side by side in `source`, or none if it is one. `first` is its start."""
    if len(first) < 4:  # Two tables have a time and a reading each.
        return []
    groups = _column_groups(first, options)
    tables = groups[:1]
    for group in groups[1:]:
        if _keeps_own_time(first, tables[-1], group, options):
            tables.append(group)
        else:
            tables[-1] = tables[-1] + group
    if len(tables) < 2:
        return []
    tables = [table for table in tables if matching(options.time_column or "", table)] or tables
    source = replace(source, decimal=source.decimal or shared_mark(first.values()))
    return [_part(source, table, list(first), options) for table in tables]


def _column_groups(first: Chunk, options: Options) -> list[list[str]]:
    """Group the columns by length, or else cut them where dates follow readings or readings follow dates."""
    top = {
        name: [str(cell).strip() for cell in cells[:5].to_pylist() if cell not in ("", None)]
        for name, cells in first.items()
    }
    styles = find_styles(top, replace(options, time_column=None))
    names, dated = list(first), [name for name, style in styles.items() if style != "clock"]
    if len(dated) < 2:
        return [names]
    if groups := _by_length(first, dated):
        return groups
    roles = [
        (at, name in styles)
        for at, name in enumerate(names)
        if styles.get(name, "clock") != "clock" or (name not in styles and any(map(is_number, top[name])))
    ]
    runs = [(is_time, [at for at, _ in run]) for is_time, run in groupby(roles, lambda role: role[1])]
    if len(runs) < 4:
        return [names]
    starts_with_time, ends_with_time = runs[0][0], runs[-1][0]
    if starts_with_time or not ends_with_time:
        cuts = [run[0] for is_time, run in runs[:-1] if is_time][1:]
    else:
        cuts = [run[0] for is_time, run in runs[1:] if not is_time]
    return [names[start:stop] for start, stop in pairwise([0, *cuts, len(names)])]


def _by_length(first: Chunk, dated: list[str]) -> list[list[str]]:
    """Return the columns that end in the same row, if each such group has both dates and other columns."""
    groups: dict[int, list[str]] = {}
    for name, cells in first.items():
        if len(filled := pc.indices_nonzero(is_filled(cells))):
            groups.setdefault(filled[-1].as_py(), []).append(name)
    are_tables = all(0 < len({*names} & {*dated}) < len(names) for names in groups.values())
    return list(groups.values()) if are_tables and len(groups) > 1 else []


def _keeps_own_time(first: Chunk, left: list[str], right: list[str], options: Options) -> bool:
    """Whether the times of the right columns are a timeline, and not something said of each left row."""
    try:
        (_, base), (name, ticks) = (_times(first, group, options) for group in (left, right))
    except InputError:
        return _has_repeated_names(left, right)
    steps = np.diff(ticks[ticks != NO_TIME])
    if _has_repeated_names(left, [name]):
        return True
    is_steady = len(steps) and max(np.mean(steps > 0), np.mean(steps < 0)) > _ONE_WAY
    if not is_steady or lexicon.OTHER_TIME.search(words(name)) or lexicon.END.search(words(name)):
        return False
    both = (base != NO_TIME) & (ticks != NO_TIME)
    if (ticks != NO_TIME).sum() > both.sum() + 1 or not both.any():
        return True
    lags, step = (ticks - base)[both], np.median(np.abs(np.diff(base[base != NO_TIME])))
    spread = np.ptp(lags)
    is_other_zone = spread == HOUR_US and len(set(lags)) == 2 and (step < HOUR_US or lags.all())
    # The left times in another zone stay close to them, and keep their distance but for summer time.
    return bool(
        (spread >= step and not is_other_zone) or np.abs(lags).min() > max(step, MOST_OFFSET_HOURS * HOUR_US)
    )


def _has_repeated_names(left: list[str], right: list[str]) -> bool:
    """Whether a name comes again, but for a number."""
    stems = [{re.sub(r"[\d_.\s]+", "", name) for name in names} for names in (left, right)]
    return bool(stems[0] & stems[1] - {"column"})


def _times(first: Chunk, names: list[str], options: Options) -> tuple[str, np.ndarray]:
    options, chunk = replace(options, time_column=None), {name: first[name] for name in names}
    samples = {name: sample(cells, MISSING) for name, cells in chunk.items()}
    time = find_time(chunk, samples, find_styles(samples, options), options)
    return time.day[0], TimeParser(time, chunk, lambda: iter([chunk]), options, Log()).read(chunk).ticks


def _part(source: Source, names: list[str], order: list[str], options: Options) -> Source:
    # A name that came twice had its position added.
    stems = {name: name.removesuffix(f"_{order.index(name) + 1}") for name in names}
    new = {name: stem if stem in order and stem not in names else name for name, stem in stems.items()}
    new |= {name: name for name in matching(options.time_column or "", names)}
    new = new if len(set(new.values())) == len(new) else dict(zip(names, names, strict=True))
    units = {new[name]: unit for name, unit in source.units.items() if name in new}
    return replace(source, chunks=partial(_chunks, source, new), units=units, blocks=tuple)


def _chunks(source: Source, names: dict[str, str]) -> Iterator[Chunk]:
    """Yield some of the columns, without the blank rows below a shorter table."""
    for chunk in source.chunks():
        keep = reduce(pc.or_, (is_filled(chunk[name]) for name in names))
        yield {new: chunk[name].filter(keep) for name, new in names.items()}
