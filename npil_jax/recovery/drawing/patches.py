"""Run the sampler over a record of any size, a patch of whole days and of channels at a time."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from npil_jax.imputer import draws
from npil_jax.imputer.calendar import Calendar
from npil_jax.imputer.prediction import Prediction
from npil_jax.meters.holidays import on_holidays
from npil_jax.meters.runs import RowValues
from npil_jax.meters.tensor import calendar
from npil_jax.recovery.record import Record, SeriesBands

# The sampler needs about 150 bytes for each cell of a patch, and compares each pair of its channels.
MAX_CELLS, MAX_CHANNELS = 8_000_000, 1024
MIN_DAYS = 3
# A window with less than this share of a channel's mean count of readings borrows those of another.
STARVED = 0.4


class Unfilled(NamedTuple):
    """A channel's readings, and its estimate with bounds. Where that is NaN, the mean stands in."""

    readings: RowValues
    band: SeriesBands


class _Patch(NamedTuple):
    """The `channels` to fill in a `window` of rows, which the `lender`'s rows precede as further donors."""

    channels: list[int]
    window: slice
    lender: slice = slice(0, 0)


class Patches:
    """Fills the gaps of a record with draws."""

    def __init__(self, channels: Sequence[Unfilled], record: Record) -> None:
        self.channels, self.slots, self._index = channels, record.slots, record.covered
        self._holiday, self._weight = (
            on_holidays(record.covered, record.holidays),
            float(record.trusts_estimate),
        )
        self._missing = [np.isnan(channel.readings) for channel in channels]
        self.cells = sum(map(np.count_nonzero, self._missing))
        self._plan = list(self._cut())

    def draw(self, seed: int, numbers: Sequence[int]) -> Iterator[list[RowValues]]:
        """Yield the filled channels of each numbered draw."""
        if len(self._plan) == 1:
            for number in numbers:
                yield self._assemble([self._fill(0, self._only_sampler, seed, number)])
            return
        # Studying a patch costs more than drawing from it, so each is studied once for all the draws.
        drawn = []
        for place, patch in enumerate(self._plan):
            sampler = self._study(patch)
            drawn.append([self._fill(place, sampler, seed, number) for number in numbers])
            del sampler
        for at in range(len(numbers)):
            yield self._assemble([each[at] for each in drawn])

    @cached_property
    def _only_sampler(self) -> draws.Sampler:
        return self._study(self._plan[0])

    def _cut(self) -> Iterator[_Patch]:
        alive = [at for at, missing in enumerate(self._missing) if not missing.all()]
        for first in range(0, len(alive), MAX_CHANNELS):
            group = alive[first : first + MAX_CHANNELS]
            windows = _whole_days(len(self._index), self.slots, MAX_CELLS // len(group))
            lacking = np.array(
                [[np.count_nonzero(self._missing[at][rows]) for at in group] for rows in windows]
            )
            counts = np.array([[rows.stop - rows.start] for rows in windows]) - lacking
            is_fed = counts >= STARVED * counts.mean(axis=0)
            for place, rows in enumerate(windows):
                if lacking[place, is_fed[place]].any():
                    yield _Patch(np.compress(is_fed[place], group).tolist(), rows)
                # Channels that were lost together borrow together, and so stay consistent.
                borrowers: dict[int, list[int]] = {}
                for column in np.flatnonzero(~is_fed[place] & (lacking[place] > 0)):
                    lenders = np.flatnonzero(is_fed[:, column])
                    borrowers.setdefault(lenders[abs(lenders - place).argmin()], []).append(group[column])
                yield from (_Patch(channels, rows, windows[lender]) for lender, channels in borrowers.items())

    def _study(self, patch: _Patch) -> draws.Sampler:
        lent = patch.lender.stop - patch.lender.start
        # The lender is padded to whole days, so that rows a day apart keep the same time.
        lead = lent + -lent % self.slots
        size = lead + patch.window.stop - patch.window.start
        table = np.full((4, len(patch.channels), size), np.nan)
        for column, at in enumerate(patch.channels):
            readings, band = self.channels[at]
            table[0, column, :lent], table[0, column, lead:] = readings[patch.lender], readings[patch.window]
            estimates = band[:, patch.window]
            table[1:, column, lead:] = np.where(np.isnan(estimates), np.nanmean(table[0, column]), estimates)
        (values, *bands), places = table.swapaxes(1, 2), self._calendar(patch, lead)
        # The matrices are small. BLAS's idle threads would only spin.
        with threadpool_limits(1, "blas"), np.errstate(all="ignore"):
            return draws.prepare(values, ~np.isnan(values), places, Prediction(*bands), self._weight)

    def _calendar(self, patch: _Patch, lead: int) -> Calendar:
        """Place a patch's rows. The lender's keep their weekdays, in the weeks just before the window."""
        slot, day = _place(self._index, patch.window)
        if lead:
            lent_slot, lent_day = (
                np.pad(each, (0, lead - len(each)), "edge") for each in _place(self._index, patch.lender)
            )
            lent_day += (day[0] - lent_day[-1]) // 7 * 7
            slot, day = np.append(lent_slot, slot), np.append(lent_day, day)
        if (holiday := self._holiday) is not None:
            lent = holiday[patch.lender]
            holiday = np.append(np.pad(lent, (0, lead - len(lent))), holiday[patch.window])
        return Calendar(slot=slot, day=day, slots=self.slots, holiday=holiday)

    def _fill(self, place: int, sampler: draws.Sampler, seed: int, number: int) -> list[RowValues]:
        """Return the values drawn for each of a patch's channels, at its missing rows only."""
        channels, window, _ = self._plan[place]
        with np.errstate(all="ignore"):
            table = draws.draw(np.random.default_rng([seed, number, place]), sampler)
        columns = np.asarray(table).T[:, window.start - window.stop :]
        return [
            column[self._missing[at][window]].astype(self.channels[at].readings.dtype)
            for column, at in zip(columns, channels, strict=True)
        ]

    def _assemble(self, drawn: Sequence[list[RowValues]]) -> list[RowValues]:
        fills = [channel.readings.copy() for channel in self.channels]
        for patch, columns in zip(self._plan, drawn, strict=True):
            for at, values in zip(patch.channels, columns, strict=True):
                fills[at][patch.window][self._missing[at][patch.window]] = values
        return fills


def _whole_days(rows: int, slots: int, most_rows: int) -> list[slice]:
    """Cover the rows with the fewest windows of about equally many days."""
    days = -(-rows // slots)
    count = -(-days // max(most_rows // slots, MIN_DAYS))
    edges = [min(part * days // count * slots, rows) for part in range(count + 1)]
    return list(map(slice, edges[:-1], edges[1:]))


def _place(index: pd.DatetimeIndex, rows: slice) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows' slots, and their days counted from a Monday."""
    # The cadence is read off two rows, which a last window may not have.
    first = min(rows.start, len(index) - 2)
    places = calendar(index[first : rows.stop])
    days = places.day + (index[first].toordinal() - 1)
    return places.slot[rows.start - first :], days[rows.start - first :]
