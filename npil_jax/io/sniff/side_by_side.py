"""Split a sheet that holds several tables next to each other, each with its own times."""

import re
from itertools import groupby, pairwise

import numpy as np
import pyarrow.compute as pc

from npil_jax.errors import InputError
from npil_jax.io.apply.cells import is_filled
from npil_jax.io.apply.times import TimeParser, time_columns
from npil_jax.io.formats.source import Chunk, Source
from npil_jax.io.layout.draft import Draft
from npil_jax.io.layout.matching import stated_columns
from npil_jax.io.log import Guess
from npil_jax.io.numbers import MISSING, is_number
from npil_jax.io.options import Options, matching
from npil_jax.io.sniff.cells import sample
from npil_jax.io.sniff.spelling import settle_spelling
from npil_jax.io.sniff.time_columns import find_styles, guess_time_roles
from npil_jax.io.time.stamps import HOUR_US, MOST_OFFSET_HOURS, NO_TIME
from npil_jax.meters import lexicon
from npil_jax.meters.lexicon import words

# This share of a timeline's steps run one way. The hour that repeats in autumn is the only way back.
_ONE_WAY = 0.9


def guess_tables(source: Source, draft: Draft) -> Guess:
    """Guess the columns of each table that stands beside another, unless the layout gives all their roles."""
    first, options = source.first, Options(dayfirst=draft.options.dayfirst)
    if len(first) < 4 or len(stated_columns(draft.given.columns, list(first))) == len(first):
        return Guess(None)  # Two tables have a time and a reading each.
    groups = _column_groups(first)
    tables = groups[:1]
    for group in groups[1:]:
        if _keeps_own_time(first, tables[-1], group, options):
            tables.append(group)
        else:
            tables[-1] = tables[-1] + group
    if len(tables) < 2:
        return Guess(None)
    chosen = [table for table in tables if matching(draft.options.time_column or "", table)]
    return Guess(chosen or tables, "Each of these groups of columns has times of its own.")


def _column_groups(first: Chunk) -> list[list[str]]:
    """Group the columns by length, or else cut them where dates follow readings or readings follow dates."""
    top = {
        name: [str(cell).strip() for cell in cells[:5].to_pylist() if cell not in ("", None)]
        for name, cells in first.items()
    }
    styles = find_styles(top)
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
    chunk, draft = {name: first[name] for name in names}, Draft(options)
    time, _ = time_columns(
        guess_time_roles(chunk, {name: sample(chunk[name], MISSING) for name in names}, {}, draft)
    )
    spelling = settle_spelling(Source("", lambda: iter([chunk])), time, draft)
    return time.day[0], TimeParser(time, spelling).read(chunk).ticks
