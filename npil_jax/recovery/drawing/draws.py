"""Draw whole tables from a recovery, under the same rules as its estimate."""

import operator
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import overload

import numpy as np

from npil_jax.meters.runs import Positions, RowValues
from npil_jax.recovery.drawing.patches import Patches, Unfilled
from npil_jax.recovery.filling.registers import accumulate, to_load
from npil_jax.recovery.finishing import finish
from npil_jax.recovery.record import Channel, Record, Table, without

# Draws that are made together hold at most this many drawn values.
BATCH_CELLS = 2**26
# The load of a register is taken to stay below this quantile, when a reset is told from a correction.
HIGH_LOAD = 0.95


class DrawMaker:
    """Makes the draws of one recovery. It does no work until the first is asked for."""

    def __init__(self, record: Record) -> None:
        self.record = record

    @cached_property
    def _patches(self) -> Patches:
        return Patches(list(map(_unfilled, self.record.channels)), self.record)

    def columns(
        self, seed: int, numbers: Sequence[int], *, redraw: bool = False
    ) -> Iterator[list[RowValues]]:
        """Yield the channels of each numbered draw.

        With `redraw`, the rows that the source estimated are drawn too, where no register pins them down.
        """
        channels, patches = self.record.channels, self._patches
        batch, free = max(BATCH_CELLS // max(patches.cells, 1), 1), _unpinned(channels) if redraw else {}
        for first in range(0, len(numbers), batch):
            for fills in patches.draw(seed, numbers[first : first + batch]):
                for at, channel in enumerate(channels):
                    if channel.history:
                        fills[at] = _count_up(
                            channel, fills[at], patches.channels[at].readings, patches.slots
                        )
                redrawn = {at: fills[at][rows] for at, rows in free.items()}
                finish(channels, fills)
                for at, values in redrawn.items():
                    fills[at][free[at]] = values
                yield fills


class Draws(Sequence[Table]):
    """Tables that are drawn when they are asked for. A draw depends only on the seed and its number."""

    def __init__(self, maker: DrawMaker, seed: int, numbers: range) -> None:
        self._maker, self._seed, self._numbers = maker, seed, numbers

    def __len__(self) -> int:
        return len(self._numbers)

    def __iter__(self) -> Iterator[Table]:
        return map(self._maker.record.table, self._maker.columns(self._seed, self._numbers))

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
        return self._maker.record.table(columns)

    def __repr__(self) -> str:
        return f"<{len(self):,} draw(s) with seed {self._seed}, each made on demand>"


def _unpinned(channels: Sequence[Channel]) -> dict[int, Positions]:
    """Return each load's rows that came as estimates, and lie between no two readings of its register."""
    rows = {at: channel.flagged for at, channel in enumerate(channels) if not channel.history}
    for register in channels:
        if tie := register.tie:
            read, counted = np.flatnonzero(~np.isnan(register.trusted)), rows[tie.energy] + tie.lag
            rows[tie.energy] = rows[tie.energy][(counted <= read[0]) | (counted > read[-1])]
    return rows


def _unfilled(channel: Channel) -> Unfilled:
    """Return what the sampler sees of a channel, which for a register is its load."""
    if not channel.history:
        return Unfilled(channel.trusted, without(channel.band.T, channel.suspect).T)
    steps = np.diff(without(channel.band[0].astype(float), channel.unseen), prepend=np.nan)
    load = to_load(channel.trusted.astype(float), channel.history)
    # A fall is no load, and nor is a leap to a new meter.
    steps[(steps < 0) | (steps > np.nanmax(load, initial=0))] = np.nan
    return Unfilled(load, np.broadcast_to(steps, (3, len(steps))))


def _count_up(channel: Channel, load: RowValues, measured_load: RowValues, slots: int) -> RowValues:
    """Fill a register from a drawn load."""
    assert channel.history
    register, known = channel.trusted, measured_load[~np.isnan(measured_load)]
    load = np.nan_to_num(load)
    high = np.quantile(known, HIGH_LOAD) if len(known) else 0
    loads = np.stack([load, np.zeros_like(load), np.fmax(load, high)])
    return accumulate(register.astype(float), loads, channel.history, slots)[0].astype(register.dtype)
