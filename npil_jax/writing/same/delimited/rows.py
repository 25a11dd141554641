"""Put in the rows that a file lacks, each in its place, with its time and labels but no readings yet."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from npil_jax.errors import InputError
from npil_jax.io.layout.checks import END_ROLES, TIME_ROLES
from npil_jax.io.layout.matching import named_by
from npil_jax.meters.cadence import ONE_DAY
from npil_jax.writing.same.delimited.places import Numbers, Places
from npil_jax.writing.same.delimited.sheet import Sheet
from npil_jax.writing.same.delimited.times import Timing, learn

# A label such as a meter's serial number lasts for so many rows on average. A count of rows does not.
_LASTING = 10


class _Rows(NamedTuple):
    """Rows of any sensors. New ones have the numbers of the rows that they go before."""

    rows: Numbers
    sensors: Numbers
    times: pd.DatetimeIndex

    def take(self, which: np.ndarray) -> "_Rows":
        return _Rows(self.rows[which], self.sensors[which], self.times[which])


def with_absent_rows(places: Places, lacking: Mapping[str, pd.DatetimeIndex]) -> tuple[Sheet, list[str]]:
    """Return the sheet with rows for the stamps that channels lack, and the columns left blank there."""
    wanted: dict[int, pd.DatetimeIndex] = {}
    for name, stamps in lacking.items():
        sensor = places.channels[name].sensor
        own = places.series[sensor].times
        times = places.row_times(stamps)
        times = (times.tz_convert(own.tz) if own.tz else times).as_unit(own.unit)
        times = times.difference(own) if places.form.has_slots else times
        wanted[sensor] = wanted.get(sensor, times).union(times).unique()
    if not any(map(len, wanted.values())):
        return places.sheet, []
    old = _stacked({sensor: series.times for sensor, series in places.series.items()})
    old = old._replace(rows=np.concatenate([series.rows for series in places.series.values()]))
    old = old.take(np.argsort(old.rows, kind="stable"))
    new = _in_place(_stacked(wanted), old, places)
    cells, unknown = _cells(places, old, new)
    added = defaultdict(list)
    for before, row in zip(new.rows.tolist(), cells, strict=True):
        added[before].append(row)
    return places.sheet.with_rows(added), unknown


def _stacked(times: Mapping[int, pd.DatetimeIndex]) -> _Rows:
    first, *others = times.values()
    sensors = np.repeat(list(times), list(map(len, times.values())))
    return _Rows(np.zeros(len(sensors), int), sensors, first.append(others))


def _in_place(new: _Rows, old: _Rows, places: Places) -> _Rows:
    """Return the new rows in the file's order, each with the row that it goes before."""
    both = _Rows(
        np.append(old.rows, new.rows), np.append(old.sensors, new.sensors), old.times.append(new.times)
    )
    count, ticks = len(old.rows), both.times.asi8
    clock = both.times.tz_convert(places.written_zones[0]).tz_localize(None) if both.times.tz else both.times
    ends = places.form.layout.stamps == "end" and not places.form.has_slots
    days = (clock - pd.Timedelta(int(ends), "us")).normalize().asi8
    # Meters that share a time keep their usual order.
    shared = pd.Series(ticks[:count]).groupby(ticks[:count])
    place = (shared.cumcount() - (shared.transform("size") - 1) / 2).groupby(old.sensors).mean()
    meters = place.rank(method="first")[both.sensors].to_numpy(int)

    def count_breaks(keys: np.ndarray) -> int:
        first, second, third = (np.sign(np.diff(key[:count])) for key in keys)
        return int((4 * first + 2 * second + third < 0).sum())

    # Days, and the times within them, may each run either way, and the meters may take turns at any level.
    ways = ((1, 1), (-1, -1), (-1, 1), (1, -1))
    orders = (
        np.insert([days * across, ticks * within], at, meters, axis=0)
        for across, within in ways
        for at in (2, 0, 1)
    )
    keys = min(orders, key=count_breaks)
    order = np.lexsort(keys[::-1])
    is_new, keys = order >= count, keys[:, order]
    known = pd.Series(np.arange(len(order))).mask(is_new)
    above, below = known.ffill().fillna(-1).to_numpy(int), known.bfill().fillna(-1).to_numpy(int)

    def likeness(neighbours: Numbers) -> Numbers:
        return np.where(neighbours < 0, -1, (keys[:, neighbours] == keys).cumprod(axis=0).sum(axis=0))

    # A row joins those of its own day or meter, below any line that heads them.
    both = both.take(order)
    rows = np.where(likeness(below) > likeness(above), both.rows[below], both.rows[above] + 1)
    return both._replace(rows=rows).take(is_new)


def _cells(places: Places, old: _Rows, new: _Rows) -> tuple[list[list[str]], list[str]]:
    sheet, form = places.sheet, places.form
    step = ONE_DAY if form.has_slots else form.step
    timing = Timing(places.written_zones, step, form.layout.midnight == "end" and not form.has_slots)
    kept = {name for key in form.layout.keep for name in named_by(key, list(form.columns))}
    before, after = _neighbours(old, new)
    nearest = np.where(before >= 0, before, after)
    columns, unknown, values = [], [], set(form.values)
    width = int(np.median([len(sheet.rows[row]) for row in old.rows]))
    for at, (name, column) in enumerate(form.columns.items()):
        raws, texts = ([look(row, at) for row in old.rows.tolist()] for look in (sheet.raw, sheet.text))
        example = next((raw for raw, text in zip(raws, texts, strict=True) if text), raws[0])
        blank = next((raw for raw, text in zip(raws, texts, strict=True) if not text), None)
        cells = [sheet.dressed("", example) if blank is None else blank] * len(new.rows)
        if column.fill_down:
            raws = pd.Series(raws).where(list(map(bool, texts))).ffill().fillna("").tolist()
        is_time = column.role in (*TIME_ROLES, *END_ROLES)
        is_fixed = pd.Series(texts).groupby(old.sensors).nunique().max() == 1
        if at in values or column.role == "status":
            pass
        elif column.role in ("meter", "direction", "unit") or name in kept or (is_fixed and not is_time):
            cells = [raws[row] for row in nearest]
        elif spell := learn(texts, old.times, timing, is_end=column.role in END_ROLES):
            cells = [sheet.dressed(text, example) for text in spell(new.times)]
        elif is_time:
            raise InputError(
                f"rows are absent, and no rule spells the times in {name!r} as {example.strip()!r}"
            )
        else:
            is_known = _is_lasting(texts, old.sensors) & (np.array(texts)[before] == np.array(texts)[after])
            is_known &= (before >= 0) & (after >= 0)
            cells = [
                raws[row] if known else cell
                for row, known, cell in zip(nearest, is_known, cells, strict=True)
            ]
            unknown += [name] * (not is_known.all())
        columns.append(cells)
    # A separator that closes each line, or columns that no row reaches, are no part of the layout.
    columns = columns[: max(width, max(form.values) + 1)]
    columns += [[sheet.raw(old.rows[0], at)] * len(new.rows) for at in range(len(columns), width)]
    return list(map(list, zip(*columns, strict=True))), unknown


def _neighbours(old: _Rows, new: _Rows) -> tuple[Numbers, Numbers]:
    """Return where among the `old` rows each new one's sensor was read last before it, and next; or -1."""
    before, after = np.full((2, len(new.rows)), -1)
    for sensor in np.unique(new.sensors):
        own, wanted = np.flatnonzero(old.sensors == sensor), new.sensors == sensor
        own = own[old.times[own].argsort()]
        at, padded = old.times[own].searchsorted(new.times[wanted]), np.append(own, -1)
        before[wanted], after[wanted] = padded[at - 1], padded[at]
    return before, after


def _is_lasting(texts: list[str], sensors: Numbers) -> bool:
    """Whether a label holds for long and never comes back, so that it held throughout a gap too."""
    labels = pd.Series(texts).groupby(sensors)
    runs = int((labels.shift() != pd.Series(texts)).sum())
    return runs == labels.nunique().sum() and _LASTING * runs <= len(texts)
