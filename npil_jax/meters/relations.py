"""Find the interval energy and the register that count the same thing."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from npil_jax.meters.channels import SAMPLE, Column, nearest, sample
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
# A few rises confirm a pair if each is this near to its energy. One alone must be nearer still.
CLOSE, CLOSER = 0.005, 0.001
# An energy channel may be a register's if its mean is within this factor of the register's.
LIKELY = 1.5
# A pair that was stated is in doubt if its rises and its energy differ by more than this share.
DOUBTFUL = 0.1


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


# A tie without its channels.
Fit = tuple[int, float, float, bool]


class Ties(NamedTuple):
    """A table's ties, and the pairs of positions of energy and register that its user should hear of.

    Attributes:
        found: At most one tie for each energy channel.
        stated: Pairs that the user gave.
        likely: Pairs that are not tied, since there is too little to compare.
        doubtful: Pairs that are tied as stated, though their readings disagree.
    """

    found: list[Tie]
    stated: list[tuple[int, int]]
    likely: list[tuple[int, int]]
    doubtful: list[tuple[int, int]]


class _Spans(NamedTuple):
    """From each reading of a register to the next: its rise, the rows, and the energy under either lag.

    The energy is NaN where it has a gap.
    """

    rises: RowValues
    rows: Positions
    sums: Float[np.ndarray, "lag span"]

    def complete(self, lag: int) -> tuple[RowValues, RowValues]:
        """Return the energy and the rises of the spans in which either counted, if both ever did."""
        chosen = self.sums[lag] + self.rises > 0
        chosen &= self.sums[lag, chosen].sum() > 0 and self.rises[chosen].any()
        return self.sums[lag, chosen], self.rises[chosen]


def find_ties(columns: Sequence[Column], stated: Mapping[int, int], stamps: Stamps) -> Ties:
    """Pair energy channels with registers that rise by the same amounts, in whatever unit.

    A channel is compared with the nearest registers, and with the one in the same place among the registers.
    Pairs without a gap are left alone.

    Args:
        columns: The channels, without their suspect readings.
        stated: The position of the register that the user gave to each energy channel.
        stamps: What the stamps mark, which settles the lag where the readings do not.
    """
    ties, lag = Ties([], list(stated.items()), [], []), int(stamps == "start")
    registers = [at for at, column in enumerate(columns) if column.kind == "register"]
    flows = [at for at, column in enumerate(columns) if column.is_flow or at in stated] if registers else []
    has_gap = {at: not columns[at].present.all() for at in flows + registers}
    noise = {at: FLOAT_NOISE * np.fmax.reduce(np.abs(columns[at].values)) for at in registers}
    for rank, at in enumerate(flows):
        near = [stated[at]] if at in stated else registers[rank : rank + 1] + nearest(at, registers)
        for other in (other for other in dict.fromkeys(near) if has_gap[at] or has_gap[other]):
            energy, register = columns[at], columns[other]
            if (spans := _spans(energy.values, register.values)) is None:
                continue
            fit = _fit_many(spans, noise[other])
            if not fit and at not in stated and len(spans.complete(lag)[0]) >= 2 * MIN_BLOCKS:
                continue
            factor = _unit_factor(energy, register, spans)
            fit = fit or _fit_few(spans, factor, lag)
            if at in stated and not fit:
                fit, agrees = _fit_stated(spans, factor, lag)
                ties.doubtful.extend([] if agrees else [(at, other)])
            if fit:
                tie = Tie(at, other, *fit)
                ties.found.append(tie if tie.is_lag_known or lag else tie._replace(lag=0))
                break
            if has_gap[at] and _is_likely(energy, spans, factor):
                ties.likely.append((at, other))
    taken = {at for tie in ties.found for at in (tie.energy, tie.register)}
    return ties._replace(likely=[pair for pair in ties.likely if taken.isdisjoint(pair)])


def energy_between(energy: RowValues, read: Positions, lag: int) -> RowValues:
    """Add up the energy that a register counts from each of the rows at which it was `read` to the next."""
    return np.add.reduceat(energy[read[0] + 1 - lag : read[-1] + 1 - lag], read[:-1] - read[0], dtype=float)


def _spans(used: RowValues, total: RowValues) -> _Spans | None:
    """Return the spans over which a register rose or stood still, if there are any."""
    read = np.flatnonzero(~np.isnan(total))
    # In a long record, begin where the energy does.
    read = read[max(np.searchsorted(read, np.isnan(used).argmin()) - 1, 0) :][: 2 * SAMPLE]
    rises = np.diff(total[read].astype(float))
    if not (kept := rises >= 0).any():
        return None
    sums = np.stack([energy_between(used, read, lag) for lag in (0, 1)])
    return _Spans(rises[kept], np.diff(read)[kept], sums[:, kept])


def _unit_factor(energy: Column, register: Column, spans: _Spans) -> float:
    """Return the energy for each unit of rise that the units imply, or NaN if they cannot be converted.

    An unknown unit is taken to differ by the power of 1000 that fits best.
    """
    if energy.kilowatts and register.kilowatts:
        return register.kilowatts / energy.kilowatts
    if energy.unit and register.unit:
        return 1.0 if energy.unit == register.unit else np.nan
    ratio = _ratio_of_means(energy, spans)
    return 1000.0 ** np.round(np.log10(ratio) / 3) if ratio > 0 else np.nan


def _ratio_of_means(energy: Column, spans: _Spans) -> float:
    readings = sample(energy.values)
    if not len(readings) or not spans.rises.any():
        return np.nan
    return float(readings.mean() * spans.rows.sum() / spans.rises.sum())


def _is_likely(energy: Column, spans: _Spans, factor: float) -> bool:
    """Whether a channel is of the register's size, where the two can be compared or else on average."""
    sums, rises = spans.complete(0)
    ratio = (sums.sum() / rises.sum() if len(sums) else _ratio_of_means(energy, spans)) / factor
    return bool((energy.kind == "energy" or energy.kilowatts) and 1 / LIKELY < ratio < LIKELY)


def _fit_few(spans: _Spans, factor: float, usual_lag: int) -> Fit | None:
    """Confirm a pair by a few rises, all of which equal their energy in the units that the two have."""
    for lag in (usual_lag, 1 - usual_lag):
        sums, rises = spans.complete(lag)
        misfits = np.abs(factor * rises - sums)
        if len(sums) and (misfits <= (CLOSE if len(sums) > 1 else CLOSER) * sums).all():
            return lag, factor, float(misfits.max()), False
    return None


def _fit_stated(spans: _Spans, factor: float, lag: int) -> tuple[Fit | None, bool]:
    """Fit a pair that the user vouches for, and say whether its readings agree.

    If they do not, as when a register counts more than this channel, their usual ratio is the factor.
    """
    sums, rises = spans.complete(lag)
    if not len(sums):
        return ((lag, factor, 0.0, False), True) if factor > 0 else (None, False)
    ratio = float(sums.sum() / rises.sum())
    is_in_units = abs(ratio / factor - 1) <= DOUBTFUL
    misfits = np.abs((factor if is_in_units else ratio) * rises - sums)
    # Units that cannot be converted, such as m³ and kWh, only have to keep one ratio.
    agrees = (is_in_units or np.isnan(factor)) and misfits.sum() <= DOUBTFUL * sums.sum()
    return (lag, factor if is_in_units else ratio, float(np.quantile(misfits, COVERED)), False), bool(agrees)


def _fit_many(spans: _Spans, noise: float) -> Fit | None:
    """Find the lag and the factor under which many rises follow their energy, whatever the units."""
    usable = ~np.isnan(spans.sums).any(axis=0)
    rises, lengths, sums = (each[..., usable] for each in spans)
    if len(rises) < 2 * MIN_BLOCKS or sums.min() < 0 or not sums.any(axis=1).all():
        return None
    # The lag under which the energy correlates better with the rises.
    lag = int(np.argmax(sums @ rises / np.linalg.norm(sums, axis=1)))
    if (factor := _factor(sums[lag], rises, lengths, noise)) is None:
        return None
    misfits = np.abs(factor * rises - sums)
    is_lag_known = misfits[1 - lag].mean() > 2 * misfits[lag].mean()
    return lag, factor, float(np.quantile(misfits[lag], COVERED)), bool(is_lag_known)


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
