"""Guess how a table spells its times and its numbers."""

import re
from collections.abc import Iterable
from datetime import date
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa

from npil_jax.errors import InputError
from npil_jax.io.apply.cells import Columns
from npil_jax.io.apply.rows import having
from npil_jax.io.apply.times import COUNTED, TimeColumns, TimeParser, as_counts
from npil_jax.io.formats.source import Source, count_rows
from npil_jax.io.layout.checks import DATE_ORDERS
from npil_jax.io.layout.draft import Draft
from npil_jax.io.log import Guess, to_settle
from npil_jax.io.numbers import EITHER_MARK, MISSING, OTHER_MARK, evident_mark, grouping_mark
from npil_jax.io.sniff.cells import sample
from npil_jax.io.sniff.time_columns import PER_DAY, commonest_style
from npil_jax.io.time.dates import is_swapped, parse_date
from npil_jax.io.time.patterns import Spelling
from npil_jax.io.time.stamps import DAY_US, NO_TIME, dates_in_doubt
from npil_jax.meters.cadence import describe_step, parse_cadence
from npil_jax.wording import flag

_FORMATS = {order: name for name, order in DATE_ORDERS.items()}
# So many different dates hold one past the 12th, since only 144 in a year do not.
_ENOUGH_DATES = 150
# Dates follow one another across a weekend at most. With day and month swapped, they lie a month apart.
_FOLLOWING_DAYS, _MONTH_DAYS = 3, 28
# A column's first cells nearly always show its decimal mark.
_FIRST_CELLS = 2000


def settle_spelling(source: Source, time: TimeColumns, draft: Draft) -> Spelling:
    """Return how the columns `time` are spelled."""
    format = draft.settle("time_format", lambda: _guess_format(source, time, draft.options.dayfirst))
    spelling = draft.spelling._replace(format=format or "plain")
    return _with_numbering(source, TimeParser(time, spelling), draft) if time.counts else spelling


def _guess_format(source: Source, time: TimeColumns, dayfirst: bool | None) -> Guess:
    if pa.types.is_timestamp((cells := source.first[time.day[0]]).type):
        return Guess(None)
    examples = sample(cells, MISSING)
    style, example = commonest_style(examples) if len(time.day) == 1 else None, "".join(examples[:1])[:40]
    if style == "unix":
        return Guess("unix", f"{example!r} has the size of Unix time.")
    if style == "serial":
        count = "spreadsheet 1904" if source.counts_from_1904 else "spreadsheet"
        return Guess(count, f"{example!r} has the size of a spreadsheet's count of days.")
    dates, rows, parser = set(), 0, TimeParser(time._replace(clock=[]), Spelling())
    for chunk in source.filled_chunks():
        dates |= dates_in_doubt(parser.text(chunk))
        rows += count_rows(chunk)
        if not 0 < len(dates) <= _ENOUGH_DATES:
            break
    if not dates:
        return Guess(
            "plain", f'Times are spelled like {example!r}. A pattern such as "%d.%m.%Y %H:%M" reads others.'
        )
    if dayfirst is not None:
        order = "dmy" if dayfirst else "mdy"
        if wrong := [text for text in sorted(dates) if is_swapped(text, order)]:
            raise InputError(f"The date {wrong[0]!r} is not {_FORMATS[order]}: check {flag('dayfirst')}.")
        return Guess(_FORMATS[order], "As given.")
    return _guess_order(sorted(dates), several_a_day=rows > 2 * len(dates))


def _guess_order(dates: list[str], *, several_a_day: bool) -> Guess:
    """Choose the order in which a file's dates exist and lie close together, or ask for it."""
    example = dates[0]
    orders = ["dmy", "mdy", "ymd"] if re.search(r"\d\d\D\d\d\D\d\d$", example) else ["dmy", "mdy"]
    readings = {order: [parse_date(text, order) for text in dates] for order in orders}
    fewest = min(days.count(None) for days in readings.values())
    fitting = [order for order in orders if readings[order].count(None) == fewest]
    if fewest and (mixed := [text for text in dates if is_swapped(text, fitting[0])]):
        raise InputError(
            f"The dates mix day first and month first (see {mixed[0]!r}). "
            + to_settle("a time_format with a pattern for each spelling")
        )
    if fitting[1:] and fitting[-1] == "ymd" and _spread(readings["ymd"]) >= _spread(readings[fitting[0]]):
        fitting.pop()  # A two-digit year comes last unless the dates say otherwise.
    if len(fitting) == 1:
        return Guess(_FORMATS[fitting[0]], f"Dates such as {dates[-1]!r} exist only in this order.")
    if all(readings[order] == readings[fitting[0]] for order in fitting):
        return Guess(None)  # Either order reads these dates alike, and the next file may not.
    best, second = sorted(fitting, key=lambda order: _spread(readings[order]))[:2]
    if (
        several_a_day
        and _spread(readings[best]) <= _FOLLOWING_DAYS
        and _spread(readings[second]) >= _MONTH_DAYS
    ):
        reason = "which makes them follow one another"
    elif "." in example and "dmy" in fitting:
        best, reason = "dmy", "as is usual with dots"
    else:
        raise InputError(
            f"Dates such as {example!r} may be day first or month first: say which with "
            f"{flag('dayfirst', True)} or {flag('dayfirst', False)}, or as the layout's time_format."
        )
    return Guess(
        _FORMATS[best], f"Dates such as {example!r} are read {_FORMATS[best]}, {reason}.", True, "dayfirst"
    )


def _spread(dates: Iterable[date | None]) -> int:
    """Return the typical number of days from one date to the next."""
    days = sorted({day.toordinal() for day in dates if day})
    steps = sorted(later - earlier for earlier, later in pairwise(days))
    return steps[(len(steps) - 1) // 2] if steps else 0


def _with_numbering(source: Source, parser: TimeParser, draft: Draft) -> Spelling:
    """Work out from all of a table's rows where the count starts, and how long an interval is."""
    step = COUNTED[parser.time.counts] or (draft.given.step and parse_cadence(draft.given.step) // 1000)
    if step and (first := draft.given.first_number) is not None:
        return parser.spelling._replace(first_number=first, step=step)
    parts = (
        (parser.read_uncounted(chunk).ticks, as_counts(chunk[parser.time.clock[0]]))
        for chunk in source.filled_chunks()
    )
    days, numbers = map(np.concatenate, zip(*parts, strict=True))
    highest = pd.Series(numbers).groupby(days).max().drop(NO_TIME, errors="ignore").dropna()
    # Days that are cut short, and the one that is an hour longer, are not the usual day.
    usual = int(highest.quantile(0.75, interpolation="higher")) if len(highest) else 24
    is_clock = COUNTED[parser.time.counts] and highest.max() * COUNTED[parser.time.counts] < DAY_US
    first = draft.settle(
        "first_number",
        lambda: Guess(int(not (is_clock or (numbers == 0).any())), f"Each day counts up to {usual}."),
    )
    if not step:
        per_day = min(PER_DAY, key=lambda count: abs(count - usual))
        if abs(usual + 1 - first - per_day) > per_day // 24:
            raise InputError(
                f"A day's intervals are numbered up to {usual}, which does not tell their length. "
                + to_settle("the step")
            )
        step = DAY_US // per_day
        draft.record(("step",), describe_step(1000 * step), f"A day has {per_day} intervals.")
    if first:
        draft.note(
            f"Each day's intervals of {describe_step(1000 * step)} count from {first}, which starts at 00:00."
        )
    return parser.spelling._replace(first_number=first, step=step)


def settle_marks(source: Source, columns: Columns, draft: Draft) -> dict[str, str | None]:
    """Return the decimal mark of each column of readings, or None if nothing shows it."""
    stated = {name: columns[name].decimal or draft.given.decimal for name in having(columns, ["value"])}
    cells = {name: source.first[name] for name, mark in stated.items() if not mark}
    own = {
        name: evident_mark(column[:_FIRST_CELLS]) or evident_mark(column) for name, column in cells.items()
    }
    shown = {*own.values(), source.decimal} - {None}
    guess = Guess(next(iter(shown)), "The numbers show it.") if len(shown) == 1 else Guess(None)
    for name in (name for name in cells if not own[name] and pa.types.is_string(cells[name].type)):
        if (grouping := grouping_mark(cells[name])) and not shown:
            example = next(cell for cell in cells[name].to_pylist() if grouping in (cell or ""))
            evidence = f"{example!r} in {name!r} is read as thousands, as smaller numbers have no decimals."
            guess = Guess(OTHER_MARK[grouping], evidence, True, "decimal")
    if not guess.value and source.separator != ";" and not shown:  # Semicolons go with decimal commas.
        has_commas = any(
            re.match(EITHER_MARK, cell) and "," in cell
            for name in cells
            for cell in sample(cells[name], MISSING)
        )
        guess = Guess(None) if has_commas else Guess(".", "No number shows it, and the point is usual.")
    usual = draft.settle("decimal", lambda: guess) if cells else None
    for name in (name for name in cells if own[name] and len(shown) > 1):
        draft.record_column(name, columns[name]._replace(decimal=own[name]), "Its numbers show this mark.")
    return {name: mark or own[name] or usual for name, mark in stated.items()}
