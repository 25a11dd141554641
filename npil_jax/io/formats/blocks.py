"""Split a sheet whose readings come in blocks, each under its own header or title."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple
from unicodedata import normalize

from npil_jax.io.formats.column_names import Row, filled_rightwards
from npil_jax.io.formats.header_rows import (
    LEAST_ROWS,
    Header,
    count_cells,
    find_header,
    is_wordy,
    shape_of,
    time_positions,
)
from npil_jax.io.numbers import MISSING, is_number
from npil_jax.io.time.stamps import style_of
from npil_jax.meters import lexicon
from npil_jax.meters.lexicon import direction_in, words
from npil_jax.meters.units import stated_unit, unit_in

# A date or a time of day in a title. Blocks whose titles differ only in those continue each other.
_WHEN = re.compile(
    r"\d{1,4}[-/.]\d\d?[-/.]\d{2,4}\S*|\d\d?:\d\d\S*( ?[ap]m)?|(\d\d?\.? )?\w{3,9} (\d\d?,? )?20\d\d\b", re.I
)
_TOTAL_LINE = re.compile(rf"({lexicon.SUM.pattern}).*\d|\d[.,]\d+(?![.\d])\s*(k?wh)?$", re.I)
_BARE_TITLE = re.compile(r"(\w+: )?\S+( \(\w+\))?")  # "Export", "Export (kWh)" or "Unit: Wh"
# Rows are another series if they repeat over this share of the times, and differ at over this share of those.
_SAME_TIMES, _OTHER_READINGS = 0.5, 0.25
# A header is sought in so many lines above a run, with the help of so many of its rows.
_LINES_ABOVE, _SAMPLE_ROWS = 100, 50


class Block(NamedTuple):
    """All the rows that belong under one header and title."""

    heading: Header
    title: str  # The words that set it apart from the other blocks.
    rows: list[Row]


class _Run(NamedTuple):
    """Rows of readings that no other line interrupts."""

    heading: Header
    titles: list[str]
    rows: list[Row]
    has_header: bool  # Without a header of its own, the lines above it may be mere remarks.


@dataclass
class _JoinedRuns:
    """Runs that continue one another."""

    rows: list[Row] = field(default_factory=list)
    times: set[tuple[str, ...]] = field(default_factory=set)
    lines: set[tuple[str, ...]] = field(default_factory=set)

    def clashes_with(self, rows: list[Row]) -> bool:
        """Whether the rows cover the same times with other readings, and do not just overlap or revise."""
        known = [row for row, time in zip(rows, _keys(rows), strict=True) if time in self.times]
        changed = sum(tuple(row) not in self.lines for row in known)
        same_times = len(known) >= LEAST_ROWS and len(known) > _SAME_TIMES * min(len(rows), len(self.rows))
        return same_times and changed > _OTHER_READINGS * len(known)

    def add(self, rows: list[Row]) -> None:
        self.rows += rows
        self.times.update(_keys(rows))
        self.lines.update(map(tuple, rows))


def find_blocks(rows: Sequence[Row]) -> list[Block]:
    """Return the sheet's blocks, or none if its rows make one table."""
    runs = list(_runs(rows))
    if len(runs) < 2:
        return []
    # The first run also has the file's own title lines above it.
    cut = max(0, len(runs[0].titles) - len(runs[1].titles))
    file_titles = runs[0].titles[:cut]
    runs[0] = runs[0]._replace(titles=runs[0].titles[cut:])
    by_header: dict[tuple[str, ...], list[_Run]] = {}
    for run, subject in zip(runs, _subjects(runs), strict=True):
        # "A+" and "A-" differ, but letter case, spacing and brackets do not.
        names = (
            re.sub(r"[\s_()\[\]]+", "", normalize("NFKC", name)).casefold() for name in run.heading.names
        )
        by_header.setdefault((*names, *run.heading.units.values(), *subject), []).append(run)
    blocks = [block for family in by_header.values() for block in _by_title(family, file_titles)]
    if len(blocks) < 2 or (len(blocks) == 2 and len(blocks[0].rows) < LEAST_ROWS):
        return []
    shared = set.intersection(*(set(block.title.split()) for block in blocks))
    return [
        block._replace(title=" ".join(word for word in block.title.split() if word not in shared))
        for block in blocks
    ]


def may_open_block(line: str, time_column: str) -> bool:
    """Whether a line without a time may be another header, or the title of other readings."""
    is_unnamed = words(time_column).startswith("column ") and not re.search(r"\d[.,]\d", line)
    is_title = bool(direction_in(line) or unit_in(line)) and not re.search(r"\d[.,]\d+(?![.\d])", line)
    return (
        bool(lexicon.TIME.search(words(line))) or words(time_column) in words(line) or is_unnamed or is_title
    )


def _subjects(runs: list[_Run]) -> list[tuple[str, str]]:
    """Return each run's unit and direction, where titles give several. Such runs are never one series."""

    def in_force(stated: list[str]) -> list[str]:
        return filled_rightwards(stated) if len({*stated} - {""}) > 1 else [""] * len(stated)

    titles = [[line for line in run.titles if run.has_header or _BARE_TITLE.fullmatch(line)] for run in runs]
    units = in_force([stated_unit(lines) for lines in titles])
    directions = in_force([direction_in(" ".join(lines)) for lines in titles])
    return list(zip(units, directions, strict=True))


def _runs(rows: Sequence[Row]) -> Iterator[_Run]:
    """Yield each unbroken run of readings, with the header that holds for it and the titles above it."""
    rows = [row for row in rows if "".join(row).strip()]
    above: list[Row] = []
    headings: dict[str, Header] = {}
    openings: set[tuple[str, ...]] = set()
    title_keys: set[str] = set()
    header: Row = ()
    unit_rows: list[Row] = []
    heading = first = None
    for is_data, group in groupby(zip(_are_data(rows), rows, strict=True), lambda pair: pair[0]):
        run = [row for _, row in group]
        if not is_data:
            above = run[-_LINES_ABOVE:]
            continue
        time_at = (time_positions(run[0]) or [0])[0]
        opening = tuple(run[0][at] for at in _time_places(run[0]))
        if first is None:
            title_keys = {row[0] for row in above[:-1]}
        # Where the times start again, a full row of words is a header in any language.
        restarts = opening in openings and bool(above) and above[-1][0] not in title_keys
        is_named = restarts and is_wordy(above[-1]) and count_cells(above[-1]) >= count_cells(run[0]) > 1
        openings.add(opening)
        has_header = first is None or is_named or any(_is_header(row, time_at, first) for row in above)
        if has_header:
            if unit_rows and above[-1][: time_at + 1] == header[: time_at + 1]:
                above = [*above, *unit_rows]  # The units below the first header hold for the later ones.
            head = [*above, *run[:_SAMPLE_ROWS]]
            if (key := _WHEN.sub("", repr(above))) not in headings:  # A header may come again for each day.
                headings[key] = find_header(head)
            heading = headings[key]
            if first is None and heading.first_row > heading.header_row:
                header, *unit_rows = head[heading.header_row : heading.first_row]
            first = first or heading
            above = above[: heading.header_row] + above[heading.first_row :]
        assert heading is not None
        titles = [" ".join(" ".join(row).split()) for row in above]
        titles = [title for title in titles if not _TOTAL_LINE.search(_WHEN.sub("", title))]
        yield _Run(heading, titles, run, has_header)


def _are_data(rows: Sequence[Row]) -> list[bool]:
    """Mark the rows with a time and a number, and those with a time in the same place."""
    shapes = list(map(shape_of, rows))
    places, usual = {}, set()
    for shape, row in dict(zip(shapes, rows, strict=True)).items():
        times = time_positions(row)
        places[shape] = times[0] if times else None
        if times and any(is_number(cell.strip()) for at, cell in enumerate(row) if at != times[0]):
            usual.add(times[0])
    return [places[shape] in usual for shape in shapes]


def _is_header(row: Row, time_at: int, first: Header) -> bool:
    """Whether a row names the times below it. A remark or an error message does not."""
    cells = [cell.strip() for cell in row]
    if len(cells) <= time_at or count_cells(cells) < 2 or not is_wordy(cells):
        return False
    name = words(cells[time_at])
    return bool(lexicon.TIME.search(name)) or (name or f"column {time_at + 1}") in map(words, first.names)


def _by_title(runs: list[_Run], file_titles: list[str]) -> list[Block]:
    """Join the runs under one header, unless they cover the same times. Then their titles part them."""
    heading, file_unit = runs[0].heading, stated_unit(file_titles)
    heading = heading._replace(titles=tuple(dict.fromkeys([*file_titles, *heading.titles])))
    whole = _JoinedRuns()
    for run in runs:
        if whole.clashes_with(run.rows):
            break
        whole.add(run.rows)
    else:
        title = _WHEN.sub("", " ".join([*runs[0].titles, *heading.names]))
        return [Block(heading._replace(unit=stated_unit(runs[0].titles) or file_unit), title, whole.rows)]
    series: dict[str, list[_JoinedRuns]] = {}
    for run in runs:
        namesakes = series.setdefault(_WHEN.sub("", " ".join(run.titles)), [])
        if (own := next((one for one in namesakes if not one.clashes_with(run.rows)), None)) is None:
            namesakes.append(own := _JoinedRuns())
        own.add(run.rows)
    return [
        Block(heading._replace(unit=stated_unit([title]) or file_unit), title, one.rows)
        for title, namesakes in series.items()
        for one in namesakes
    ]


def _keys(rows: list[Row]) -> list[tuple[str, ...]]:
    """Return each row's time, with any labels, which in a long table tell its sensors apart already."""
    cells = [cell.strip() for cell in rows[0]]
    labels = [at for at, cell in enumerate(cells) if not is_number(cell) and cell.lower() not in MISSING]
    places = sorted({*_time_places(cells), *labels})
    return [tuple(row[at] for at in places if at < len(row)) for row in rows]


def _time_places(row: Row) -> list[int]:
    return time_positions(row) + [at for at, cell in enumerate(row) if style_of(cell.strip()) == "clock"]
