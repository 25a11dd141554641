"""Give a NEM12 file back. Only the days that gain a substitute are written anew."""

import math
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import date, datetime
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from npil_jax.errors import InputError
from npil_jax.files import atomic_file
from npil_jax.io.formats import nem12
from npil_jax.io.formats.nem12 import MARKET_TIME, Day, Stream
from npil_jax.io.log import Log
from npil_jax.io.readings import Quality
from npil_jax.meters.cadence import ONE_DAY, describe_step
from npil_jax.meters.runs import RowMask, RowValues
from npil_jax.recovery.result import Recovery
from npil_jax.wording import flag
from npil_jax.writing.record import columns_of, filled_columns, starts_of, step_of
from npil_jax.writing.request import Request, Writer

Intervals = Float[np.ndarray, " interval"]
IntervalMask = Bool[np.ndarray, " interval"]
# A quality with its method, a reason's code, and the reason in words.
Mark = tuple[str, ...]

_ADVICE = "Its substitutes are npil's estimates, not those of a metering provider, and are not for billing."
# No method in the specification names a learned model: 18 is "alternate", and 17 a straight line.
_LEARNED, _LINEAR = "S18", "S17"
_REASON = ("78", "Estimated by npil")  # 78 is null data.
_ACTUAL, _NULL, _VARIABLE = ("A", "", ""), ("N", "", ""), ("V", "", "")
# For estimates: a thousandth of a kWh, whatever the unit's prefix, unless the file itself gives more.
_DECIMALS = {"": 0, "k": 3, "M": 6}
_BYTE_ORDER_MARK = "\xef\xbb\xbf"


class _File(NamedTuple):
    """The source. Its text is Latin-1, which gives every byte back whatever the real encoding is."""

    opening: str
    lines: list[str]  # With their endings.
    separator: str

    def cells(self, number: int) -> list[str]:
        return nem12.cells_of(self.lines[number], self.separator)


class _Grid(NamedTuple):
    """Where the table's rows lie in the market's days."""

    first_day: date
    lead: int  # The steps from that day's midnight to the first row.
    per_day: int

    def by_day(self, values: np.ndarray, absent: float) -> dict[date, np.ndarray]:
        tail = -(self.lead + len(values)) % self.per_day
        days = np.pad(values, (self.lead, tail), constant_values=absent).reshape(-1, self.per_day)
        return dict(zip(pd.date_range(self.first_day, periods=len(days)).date, days, strict=True))


class _Channel(NamedTuple):
    """A column of the table, and the 300 rows of each of its days, in the file's order."""

    position: int
    days: dict[date, list[Day]]

    @property
    def first(self) -> Day:
        return _in_force(self.days[min(self.days)])


def plan_nem12(source: Path, table: pd.DataFrame, request: Request) -> Writer | None:
    """Return the writer for a NEM12 source, or None for any other."""
    with source.open("rb") as stream:
        start = stream.read(16_384).decode("latin-1")
    opening = _BYTE_ORDER_MARK if start.startswith(_BYTE_ORDER_MARK) else ""
    # An archive may hold its members as they are, among bytes that no text has.
    if "\0" in start[:100] or not (separator := nem12.nem_separator(start.removeprefix(opening))):
        return None
    lines = [line.decode("latin-1") for line in source.read_bytes()[len(opening) :].splitlines(keepends=True)]
    channels = _find_channels(nem12.read_days(lines, separator, Log()), table, source)
    grid = _find_grid(table, channels)
    write = partial(_write, file=_File(opening, lines, separator), channels=channels, grid=grid)
    return Writer(partial(write, request=request), _ADVICE)


def _find_channels(days: list[Day], table: pd.DataFrame, source: Path) -> list[_Channel]:
    by_name = nem12.by_channel(days)
    channels = []
    for position, name in enumerate(table.columns):
        if name not in by_name:
            raise InputError(f"{source} has no stream {name!r}, so that channel cannot be written back.")
        dated = defaultdict(list)
        for day in by_name[name]:
            dated[day.date].append(day)
        channels.append(_Channel(position, dict(dated)))
    return channels


def _find_grid(table: pd.DataFrame, channels: Sequence[_Channel]) -> _Grid:
    if table.index.tz is None:
        raise InputError("The table has lost its time zone, so its rows cannot be found in the NEM12 file.")
    lengths = {day.stream.minutes for each in channels for rows in each.days.values() for day in rows}
    own = pd.Timedelta(minutes=math.lcm(*lengths))
    first = starts_of(table)[0].tz_convert(MARKET_TIME)
    lead, off_grid = divmod(first - first.normalize(), own)
    if step_of(table) != own or off_grid:
        raise InputError(
            f"NEM12 is written back at its own intervals of {describe_step(own.value)}, and the table has "
            f"others: leave out {flag('cadence')}."
        )
    return _Grid(first.date(), lead, ONE_DAY // own)


def _write(result: Recovery, file: _File, channels: list[_Channel], grid: _Grid, request: Request) -> None:
    method = _LINEAR if result.method == "linear" and not request.draw else _LEARNED
    editor = _Editor(file, (method, *_REASON))
    columns, estimates = filled_columns(result, request.draw), columns_of(result.estimated)
    for channel in channels:
        values = columns[channel.position].astype(float)
        _check_readings(channel, grid.by_day(np.where(estimates[channel.position], np.nan, values), np.nan))
        was_missing = result._source.channels[channel.position].missing_rows()
        for day, substitutes in _substitutes(channel, grid, values, was_missing):
            editor.substitute(day, substitutes)
    with atomic_file(request.path) as output:
        output.write(editor.text().encode("latin-1"))
    if editor.nulls:
        warnings.warn(
            f"{editor.nulls:,} interval(s) on days with substitutes were not filled, and are marked as null.",
            stacklevel=3,
        )


def _check_readings(channel: _Channel, measured: dict[date, RowValues]) -> None:
    """Refuse a table that is not this file's, or whose readings were changed on the way."""
    for when, (day, *others) in channel.days.items():
        if when in measured and not others:
            own = np.where(_is_blank(day), np.nan, day.values).reshape(len(measured[when]), -1)
            given = measured[when] * _scale(channel, day.stream)
            # Rows that join several intervals are a sum or a mean of them.
            fits = [np.isclose(given, joined, rtol=1e-5) for joined in (own.sum(1), own.mean(1))]
            if not (fits[0] | fits[1] | np.isnan(given + own.sum(1))).all():
                raise InputError(
                    f"The table's readings of {day.stream.suffix} on {when} are not those of the source."
                )


def _substitutes(
    channel: _Channel, grid: _Grid, values: RowValues, was_missing: RowMask
) -> Iterator[tuple[Day, Intervals]]:
    """Yield each day that gains substitutes, with NaN at its other intervals."""
    missing = grid.by_day(was_missing, False)
    dates = sorted(channel.days)
    for when, filled in grid.by_day(values, np.nan).items():
        rows = channel.days.get(when)
        day = _in_force(rows) if rows else _absent_day(channel, dates, when)
        blank = _is_blank(day).reshape(grid.per_day, -1)
        # A row's value goes to its blank intervals, or to all of them if its reading was discarded.
        replaced = (blank | ~blank.any(1, keepdims=True)) & missing[when][:, None]
        if len({row.stream.meter for row in rows or [day]}) == 1:
            replaced |= blank.all(1, keepdims=True)  # Blanks that were taken for zero.
        else:
            replaced &= blank  # The other meter may hold this part of the day.
        shares = filled * _scale(channel, day.stream)
        if day.stream.unit.endswith("h"):
            kept = np.where(replaced | blank, 0, day.values.reshape(blank.shape)).sum(1)
            shares = (shares - kept) / np.maximum(replaced.sum(1), 1)
        substitutes = np.where(replaced, np.maximum(shares, 0)[:, None], np.nan).ravel()
        if not np.isnan(substitutes).all():
            yield day, substitutes


def _in_force(rows: list[Day]) -> Day:
    """Return the latest revision of a day."""
    latest = rows[0]
    for row in rows[1:]:
        latest = nem12.later_revision(latest, row)
    return latest


def _absent_day(channel: _Channel, dates: list[date], when: date) -> Day:
    """Return a day of nulls that has no lines yet. It goes after the day before it, or before the first."""
    before = int(np.searchsorted(dates, when))  # type: ignore[call-overload]
    neighbour = _in_force(channel.days[dates[max(before - 1, 0)]])
    place, count = neighbour.lines.stop if before else neighbour.lines.start, len(neighbour.values)
    nulls = np.full(count, Quality.INVALID, np.int8)
    return Day(neighbour.stream, when, np.full(count, np.nan), nulls, "", range(place, place))


def _is_blank(day: Day) -> IntervalMask:
    return np.isnan(day.values) | (day.quality == Quality.INVALID)


def _scale(channel: _Channel, stream: Stream) -> float:
    """Return what turns the table's unit, which is that of the channel's first day, into the stream's."""
    return nem12.SCALES[channel.first.stream.prefix] / nem12.SCALES[stream.prefix]


class _Editor:
    """Collects the new lines of a file."""

    def __init__(self, file: _File, mark: Mark) -> None:
        self.nulls = 0
        self._file, self._mark = file, mark
        self._now = datetime.now(MARKET_TIME).strftime("%Y%m%d%H%M%S")
        self._ending = file.lines[0][len(file.lines[0].rstrip("\r\n")) :]
        self._lines = list(file.lines)
        self._inserted: dict[int, str] = defaultdict(str)  # By the line that it goes before.
        self._kinds = [line.partition(file.separator)[0].strip(' "\r\n') for line in file.lines]
        days = (line for line, kind in zip(file.lines, self._kinds, strict=True) if kind == "300")
        self._has_decimal_comma = file.separator != "," and any("," in line for line in days)

    def substitute(self, day: Day, substitutes: Intervals) -> None:
        count = len(substitutes)
        cells = self._file.cells(day.lines.start)[2:] if day.lines else []
        cells += [""] * (count + 5 - len(cells))
        values, marks = cells[:count], self._marks(day, tuple(cells[count : count + 3]))
        given = (len(cell.replace(",", ".").partition(".")[2]) for cell in values if "e" not in cell.lower())
        decimals = max(_DECIMALS[day.stream.prefix] if day.stream.unit.endswith("h") else 3, *given)
        if day.stream.unit.endswith("h"):
            # Rounding the running total keeps the day's energy, however small each part of it is.
            parts = np.diff(np.nancumsum(substitutes).round(decimals), prepend=0)
            substitutes = np.where(np.isnan(substitutes), np.nan, parts)
        for at, (value, is_blank) in enumerate(zip(substitutes, _is_blank(day), strict=True)):
            if not np.isnan(value):
                text = f"{value:.{decimals}f}"
                values[at] = text.replace(".", ",") if self._has_decimal_comma else text
                marks[at] = self._mark
            elif is_blank:
                values[at], marks[at] = "0", _NULL
                self.nulls += 1

        is_uniform = len(set(marks)) == 1
        # A later revision must stay the latest, even if its maker's clock was ahead of ours.
        closing = [*(marks[0] if is_uniform else _VARIABLE), max(self._now, day.updated), cells[count + 4]]
        rows = [["300", f"{day.date:%Y%m%d}", *values, *closing], *([] if is_uniform else _ranges(marks))]
        self._inserted[day.lines.start] += "".join(map(self._as_line, rows))
        for number in day.lines:
            if self._kinds[number] in ("300", "400"):
                self._lines[number] = ""

    def text(self) -> str:
        lines, closing = self._lines, self._inserted[len(self._lines)]
        if "900" not in self._kinds:
            closing += self._as_line(["900"])
        if closing and lines[-1] and not lines[-1].endswith(("\r", "\n")):
            closing = self._ending + closing
        body = "".join(self._inserted[number] + line for number, line in enumerate(lines))
        return self._file.opening + body + closing

    def _marks(self, day: Day, own: Mark) -> list[Mark]:
        """Return each interval's mark: that of its 400 row, or else the day's `own`."""
        marks = [_ACTUAL if own[0].upper() in ("", "V") else own] * len(day.values)
        for number in day.lines:
            if self._kinds[number] == "400":
                _, first, last, *mark = [*self._file.cells(number), "", ""][:6]
                marks[int(first) - 1 : int(last)] = [tuple(mark)] * (int(last) - int(first) + 1)
        return marks

    def _as_line(self, cells: Sequence[str]) -> str:
        separator = self._file.separator
        quoted = (
            '"' + cell.replace('"', '""') + '"' if separator in cell or '"' in cell else cell
            for cell in cells
        )
        return separator.join(quoted) + self._ending


def _ranges(marks: list[Mark]) -> Iterator[list[str]]:
    """Yield a 400 row for each run of one mark. Intervals are counted from 1, and both ends belong."""
    for mark, run in groupby(enumerate(marks, 1), lambda pair: pair[1]):
        numbers = [number for number, _ in run]
        yield ["400", str(numbers[0]), str(numbers[-1]), *mark]
