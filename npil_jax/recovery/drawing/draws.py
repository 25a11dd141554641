"""Draw whole tables from a recovery, under the same rules as its estimate."""

import operator
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple, overload

import numpy as np

from npil_jax.meters.holidays import Days
from npil_jax.meters.runs import Positions, RowMask, RowValues, mask_of, rows_of
from npil_jax.recovery.drawing.patches import Patches, Unfilled
from npil_jax.recovery.filling.task import SeriesBands
from npil_jax.recovery.finishing.finish import finish
from npil_jax.recovery.labels import Labels, Table
from npil_jax.recovery.preparing.channels import Prepared
from npil_jax.recovery.registers.load import accumulate, to_load

# Draws that are made together hold at most this many drawn values.
BATCH_CELLS = 2**26
# The load of a register is taken to stay below this quantile, when a reset is told from a correction.
HIGH_LOAD = 0.95
_NO_READINGS = np.zeros(0)


class Recovered(NamedTuple):
    """What draws and totals need of one channel. It shares no memory with the table that was given.

    Attributes:
        band: the finished estimate and its bounds.
        rules: the channel as it was prepared, without its readings, which `band` holds.
        unseen: the rows that were kept but not learned from.
    """

    band: SeriesBands
    rules: Prepared
    unseen: Positions

    @classmethod
    def of(cls, channel: Prepared, band: SeriesBands) -> "Recovered":
        unseen = np.flatnonzero(
            np.isnan(channel.trusted) & ~np.isnan(channel.kept) if channel.has_unseen else []
        )
        return cls(band, channel._replace(kept=_NO_READINGS, trusted=_NO_READINGS), unseen)

    @property
    def suspect(self) -> Positions:
        return np.setdiff1d(self.unseen, self.rules.flagged) if len(self.unseen) else self.unseen

    def count_readings(self) -> int:
        starts, stops, _ = self.rules.gaps
        return int(self.band.shape[1] - (stops - starts).sum())

    def estimated_rows(self) -> RowMask:
        """Mark the estimates, whether ours or the source's."""
        starts, stops, filled = self.rules.gaps
        estimated = mask_of(starts[filled], stops[filled], self.band.shape[1])
        estimated[self.rules.flagged] = True
        return estimated

    def given(self) -> RowValues:
        """Return the readings as they were before any repair."""
        readings, (rows, discarded) = self.prepared().kept, self.rules.discarded
        readings[rows] = discarded
        return readings

    def prepared(self) -> Prepared:
        """Return the channel with its readings again."""
        kept = self.band[0].copy()
        kept[rows_of(self.rules.gaps.starts, self.rules.gaps.stops)] = np.nan
        trusted = kept.copy() if len(self.unseen) else kept
        trusted[self.unseen] = np.nan
        return self.rules._replace(kept=kept, trusted=trusted)


class DrawMaker:
    """Makes the draws of one recovery. It does no work until the first is asked for."""

    def __init__(
        self, channels: Sequence[Recovered], labels: Labels, *, trusts_estimate: bool, holidays: Days | None
    ) -> None:
        self._holidays = holidays
        self.channels, self.labels, self.trusts_estimate = channels, labels, trusts_estimate

    @cached_property
    def _prepared(self) -> list[Prepared]:
        return [channel.prepared() for channel in self.channels]

    @cached_property
    def _patches(self) -> Patches:
        unfilled = [_unfilled(*pair) for pair in zip(self._prepared, self.channels, strict=True)]
        return Patches(unfilled, self.labels.covered, float(self.trusts_estimate), self._holidays)

    @property
    def slots(self) -> int:
        """The rows in a day."""
        return self._patches.slots

    def columns(
        self, seed: int, numbers: Sequence[int], *, redraw: bool = False
    ) -> Iterator[list[RowValues]]:
        """Yield the channels of each numbered draw.

        With `redraw`, the rows that the source estimated are drawn too, where no register pins them down.
        """
        batch = max(BATCH_CELLS // max(self._patches.cells, 1), 1)
        for first in range(0, len(numbers), batch):
            for fills in self._patches.draw(seed, numbers[first : first + batch]):
                yield self._finish(fills, redraw)

    @cached_property
    def _unpinned(self) -> list[Positions]:
        """Each channel's rows that came as estimates, and lie between no two readings of its register."""
        rows = [channel.flagged for channel in self._prepared]
        for register in self._prepared:
            if register.tie and len(read := np.flatnonzero(~np.isnan(register.trusted))):
                counted = rows[register.tie.energy] + register.tie.lag
                rows[register.tie.energy] = rows[register.tie.energy][
                    (counted <= read[0]) | (counted > read[-1])
                ]
        return rows

    def _finish(self, fills: list[RowValues], redraw: bool) -> list[RowValues]:
        redrawn = {}
        for at, (channel, unfilled) in enumerate(zip(self._prepared, self._patches.channels, strict=True)):
            if channel.is_register:
                fills[at] = _count_up(channel, fills[at], unfilled.readings, self.slots)
            elif redraw:
                redrawn[at] = fills[at][self._unpinned[at]]
        finish(self._prepared, fills)
        for at, values in redrawn.items():
            fills[at][self._unpinned[at]] = values
        return fills


class Draws(Sequence[Table]):
    """Tables that are drawn when they are asked for. A draw depends only on the seed and its number."""

    def __init__(self, maker: DrawMaker, seed: int, numbers: range) -> None:
        self._maker, self._seed, self._numbers = maker, seed, numbers

    def __len__(self) -> int:
        return len(self._numbers)

    def __iter__(self) -> Iterator[Table]:
        return map(self._maker.labels.table, self._maker.columns(self._seed, self._numbers))

    @overload
    def __getitem__(self, place: int) -> Table: ...
    @overload
    def __getitem__(self, place: slice) -> "Draws": ...
    def __getitem__(self, place: int | slice) -> "Table | Draws":
        if isinstance(place, slice):
            return Draws(self._maker, self._seed, self._numbers[place])
        if not -len(self) <= operator.index(place) < len(self):
            raise IndexError(f"There is no draw {place} among {len(self)}.")
        (columns,) = self._maker.columns(self._seed, [self._numbers[place]])
        return self._maker.labels.table(columns)

    def __repr__(self) -> str:
        return f"<{len(self):,} draw(s) with seed {self._seed}, each made on demand>"


def _unfilled(channel: Prepared, recovered: Recovered) -> Unfilled:
    """Return what the sampler sees of a channel, which for a register is its load."""
    if not channel.history:
        suspect = recovered.suspect
        band = recovered.band.copy() if len(suspect) else recovered.band
        band[:, suspect] = np.nan
        return Unfilled(channel.trusted, band)
    filled = recovered.band[0].astype(float)
    filled[recovered.unseen] = np.nan
    steps = np.diff(filled, prepend=np.nan)
    load = to_load(channel.trusted.astype(float), channel.history)
    # A fall is no load, and nor is a leap to a new meter.
    steps[(steps < 0) | (steps > np.nanmax(load, initial=0))] = np.nan
    return Unfilled(load, np.broadcast_to(steps, (3, len(steps))))


def _count_up(channel: Prepared, load: RowValues, measured_load: RowValues, slots: int) -> RowValues:
    """Fill a register from a drawn load."""
    assert channel.history
    register, known = channel.trusted, measured_load[~np.isnan(measured_load)]
    load = np.nan_to_num(load)
    high = np.quantile(known, HIGH_LOAD) if len(known) else 0
    loads = np.stack([load, np.zeros_like(load), np.fmax(load, high)])
    return accumulate(register.astype(float), loads, channel.history, slots)[0].astype(register.dtype)
