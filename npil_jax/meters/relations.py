"""Find the interval energy and the register that count the same thing."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from npil_jax.meters.channels import SAMPLE, Column, nearest
from npil_jax.meters.runs import Series

# The two are compared in sums over at least this many blocks of rows, which evens out a coarse register.
MIN_BLOCKS = 6
# A block should hold this many of the register's smallest steps, so that rounding stays within MISMATCH.
STEPS_PER_BLOCK = 50
# The sums may differ by this share of their size, and by this share of how much they vary.
MISMATCH, UNEXPLAINED = 0.02, 0.25


class Tie(NamedTuple):
    """An energy channel and its register.

    Attributes:
        energy, register: The channels' positions.
        lag: The energy of row t is in the register from row t + lag on: 0 if the two share a closing stamp,
            and 1 if the register is read as the interval starts.
        factor: The energy for each unit of the register.
        slack: How far rounding may put the two apart, in the energy's unit.
    """

    energy: int
    register: int
    lag: int
    factor: float
    slack: float


def find_ties(columns: Sequence[Column]) -> list[Tie]:
    """Pair energy channels with registers that rise by the same amounts, in whatever unit.

    A channel is compared with the nearest registers, and with the one in the same place among the registers.

    Args:
        columns: The channels, without their suspect readings.

    Returns:
        At most one tie for each energy channel, among those pairs of which one has a gap.
    """
    registers = [at for at, column in enumerate(columns) if column.kind == "register"]
    if not registers:
        return []
    flows = [at for at, column in enumerate(columns) if column.kind != "register" and not column.is_state]
    has_gap = [bool(np.isnan(column.values).any()) for column in columns]
    ties = []
    for rank, energy in enumerate(flows):
        for register in dict.fromkeys(registers[rank : rank + 1] + nearest(energy, registers)):
            if (has_gap[energy] or has_gap[register]) and (tie := _tie(columns, energy, register)):
                ties.append(tie)
                break
    return ties


def _tie(columns: Sequence[Column], energy: int, register: int) -> Tie | None:
    used, total = columns[energy].values, columns[register].values
    rows = np.flatnonzero(~np.isnan(used[1:-1]) & (total[1:-1] >= total[:-2]) & (total[2:] >= total[1:-1]))
    rows = rows[:SAMPLE] + 1
    amounts = used[rows].astype(float)
    if len(rows) < 2 * MIN_BLOCKS or amounts.min() < 0 or not amounts.any():
        return None
    rises = [total[rows + lag].astype(float) - total[rows + lag - 1] for lag in (0, 1)]
    lag = int(amounts @ rises[1] > amounts @ rises[0])
    factor = _factor(amounts, rises[lag])
    if factor is None:
        return None
    slack = np.quantile(np.abs(factor * rises[lag] - amounts), 0.95)
    return Tie(energy, register, lag, factor, float(slack))


def _factor(amounts: Series, rises: Series) -> float | None:
    """Return the energy for each unit of rise, if one factor holds throughout."""
    if not rises.any():
        return None
    smallest = rises[rises > 0].min()
    blocks = rises.sum() / (STEPS_PER_BLOCK * smallest)
    edges = np.linspace(0, len(rises), int(np.clip(blocks, MIN_BLOCKS, len(rises) // 2)), endpoint=False)
    used, risen = (np.add.reduceat(series, edges.astype(int)) for series in (amounts, rises))
    busy = (used > 0) & (risen > 0)
    if busy.sum() < MIN_BLOCKS:
        return None
    used, risen = used[(used > 0) | (risen > 0)], risen[(used > 0) | (risen > 0)]
    factor = float(np.median(used[risen > 0] / risen[risen > 0]))
    rounding = 0.0
    # Units mostly differ by a power of ten, which rounding in the readings only blurs.
    if factor > 0 and abs(factor / (power := 10 ** np.round(np.log10(factor))) - 1) < MISMATCH:
        is_exact = np.median(np.abs(factor * risen - used)) < 0.1 * np.median(np.abs(power * risen - used))
        factor, rounding = (factor, 0.0) if is_exact else (float(power), 0.75 * power * smallest)
    mismatch = np.quantile(np.abs(factor * risen - used), 0.75) - rounding
    return factor if mismatch <= min(MISMATCH * used.mean(), UNEXPLAINED * used.std()) else None
