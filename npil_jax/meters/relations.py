"""Find the interval energy and the register that count the same thing."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from npil_jax.meters.channels import SAMPLE, Column, nearest
from npil_jax.meters.periods import Stamps
from npil_jax.meters.runs import Positions, RowValues

# The two are compared in sums over at least this many blocks of rows, which evens out a coarse register.
MIN_BLOCKS = 6
# A block should hold this many of the register's smallest steps, so that rounding stays within MISMATCH.
STEPS_PER_BLOCK = 50
# The sums may differ by this share of their size, and by this share of how much they vary.
MISMATCH, UNEXPLAINED = 0.02, 0.25
# Rises that differ by less than this share of the register may be equal but for float32's precision.
FLOAT_NOISE = 2.0**-21
# This share of the blocks must match, which leaves room for a few false readings.
MATCHING = 0.75
# This share of the rises lies within a tie's slack.
COVERED = 0.95


class Tie(NamedTuple):
    """An energy channel and its register.

    Attributes:
        energy, register: The channels' positions.
        lag: The energy of row t is in the register from row t + lag on: 0 if the two share a closing stamp,
            and 1 if the register is read as the interval starts.
        factor: The energy for each unit of the register.
        slack: How far rounding may put the two apart, in the energy's unit.
        is_lag_known: False if the other lag fits about as well, as when a coarse register is seldom read.
    """

    energy: int
    register: int
    lag: int
    factor: float
    slack: float
    is_lag_known: bool


def find_ties(columns: Sequence[Column], stamps: Stamps = "start") -> list[Tie]:
    """Pair energy channels with registers that rise by the same amounts, in whatever unit.

    A channel is compared with the nearest registers, and with the one in the same place among the registers.

    Args:
        columns: The channels, without their suspect readings.
        stamps: What the stamps mark. Ends settle the lag where the readings do not.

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
                ties.append(tie if tie.is_lag_known or stamps == "start" else tie._replace(lag=0))
                break
    return ties


def _tie(columns: Sequence[Column], energy: int, register: int) -> Tie | None:
    """Compare the rise from each reading to the next, however far apart, with the energy between them."""
    used, total = columns[energy].values, columns[register].values
    read = np.flatnonzero(~np.isnan(used) & ~np.isnan(total))[: 2 * SAMPLE]
    if len(read) <= 2 * MIN_BLOCKS:
        return None
    rises = np.diff(total[read].astype(float))
    spans = (used[read[0] + 1 - lag : read[-1] + 1 - lag] for lag in (0, 1))
    sums = np.stack([np.add.reduceat(span, read[:-1] - read[0], dtype=float) for span in spans])
    usable = (rises >= 0) & ~np.isnan(sums).any(axis=0)
    sums, rises, lengths = sums[:, usable], rises[usable], np.diff(read)[usable]
    if len(rises) < 2 * MIN_BLOCKS or sums.min() < 0 or not sums.any(axis=1).all():
        return None
    # The lag under which the energy correlates better with the rises.
    lag = int(np.argmax(sums @ rises / np.linalg.norm(sums, axis=1)))
    factor = _factor(sums[lag], rises, lengths, FLOAT_NOISE * np.abs(total[read]).max())
    if factor is None:
        return None
    misfits = np.abs(factor * rises - sums)
    is_lag_known = misfits[1 - lag].mean() > 2 * misfits[lag].mean()
    return Tie(energy, register, lag, factor, float(np.quantile(misfits[lag], COVERED)), bool(is_lag_known))


def _factor(amounts: RowValues, rises: RowValues, lengths: Positions, noise: float) -> float | None:
    """Return the energy for each unit of rise, if one factor holds over all spans, of `lengths` rows."""
    if not rises.any():
        return None
    smallest = rises[rises > 0].min()
    blocks = rises.sum() / (STEPS_PER_BLOCK * smallest)
    edges = np.linspace(0, len(rises), int(np.clip(blocks, MIN_BLOCKS, len(rises) // 2)), endpoint=False)
    used, risen, rows = (np.add.reduceat(series, edges.astype(int)) for series in (amounts, rises, lengths))
    busy = (used > 0) & (risen > 0)
    if busy.sum() < MIN_BLOCKS:
        return None
    used, risen, rows = (series[(used > 0) | (risen > 0)] for series in (used, risen, rows))
    factor = float(np.median(used[risen > 0] / risen[risen > 0]))
    rounding = 0.0
    # Units mostly differ by a power of ten, which rounding in the readings only blurs.
    if factor > 0 and abs(factor / (power := 10 ** np.round(np.log10(factor))) - 1) < MISMATCH:
        own_misfit, misfit = (np.median(np.abs(each * risen - used)) for each in (factor, power))
        # Unless its own factor fits ten times better, as a gas meter's 10.1 may.
        if own_misfit >= 0.1 * misfit:
            # A register that is seldom read never rises by just one step, but its rises differ by one.
            differences = np.diff(np.unique(rises))
            step = differences[differences > noise].min(initial=smallest)
            factor, rounding = float(power), MATCHING * power * step
    mismatch = np.quantile(np.abs(factor * risen - used), MATCHING) - rounding
    # Any two channels have more in a longer block, so that is no evidence.
    variation = np.std(used - rows * used.sum() / rows.sum())
    return factor if mismatch <= min(MISMATCH * used.mean(), UNEXPLAINED * variation) else None
