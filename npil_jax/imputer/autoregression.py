"""Stage 5: estimate all channels together, from every reading of all of them, by a vector autoregression.

With `x` the table less its mean day, the shocks `e[t] = x[t] - sum(A[lag] @ x[t - lag])` are taken to be
Gaussian with precision `P`. The expected missing cells are then those that minimise `sum(e[t] @ P @ e[t])`,
which conjugate gradients find by matrix products alone. `A` and `P` are fitted by stochastic EM.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from npil_jax.imputer.backend import (
    Array,
    conjugate_gradients,
    decay,
    divide,
    namespace,
    nearest_true,
    scan,
    solve,
    solve_columns,
    vmap,
)
from npil_jax.imputer.calendar import WEEK
from npil_jax.imputer.hashing import uniform

# The mean day has no finer detail than this many waves a day.
HARMONICS = 12
# At a finer cadence than this many rows a day, yesterday's row says less than those a little way back.
MAX_DAILY_SLOTS, NEAR_LAGS = 96, (1, 2, 3, 6, 15, 40)
# The cost grows with the square of the width, so a wide table has fewer lags: about this many in all.
LAGGED_CHANNELS, FEWEST_LAGS = 128, 2
# The weights are shrunk towards one autoregression for all channels, by this many rows for each channel.
RIDGE = 0.2
# Beyond the first, a lag links channels only while each weight has this many rows. Else it is held back.
ROWS_PER_WEIGHT, HELD_BACK = 40, 1e3
# Even an exact relation keeps this share of the shocks' variance, and this much more, for float32's sake.
RELATIVE_JITTER, JITTER = 1e-4, 1e-7
# The ridge treats no channel as varying less than this.
LEAST_VARIANCE = 1e-3
ROUNDS = 10
# A drawn cell only echoes the last round, so a row's shocks count as one over its missing cells plus this.
# An exact relation would otherwise take many more rounds to show.
WHOLE_ROW = 2
# EM starts from the first guess, with noise of this share of the size of its steps.
ROUGHNESS = 0.2
# The most steps of conjugate gradients, and the mean squared error at which they stop, in units of the
# variance that a cell has when all else is known. A draw need not be as exact as an estimate.
DRAW_STEPS, DRAW_TOLERANCE = 20, 1e-3
ESTIMATE_STEPS, ESTIMATE_TOLERANCE = 150, 1e-5
# A large table gets fewer steps: about this many cells in all, but at least this many steps.
STEPPED_CELLS, FEWEST_STEPS = 10**7, 12
# The first guess lets a residual fade into a gap within this share of a day.
MEMORY_DAYS = 0.1
# NumPy stacks about this many delayed cells at once, to stay in cache, but no fewer rows than this.
CACHED_CELLS, FEWEST_ROWS = 2**16, 1024

ByChannel = Float[Array, "channel time"]
Mask = Bool[Array, "channel time"]
Square = Float[Array, "channel channel"]


class Dynamics(NamedTuple):
    """A vector autoregression.

    Attributes:
        mean_day: each channel's weight on each of the day's waves.
        weights: `A`, with the lags side by side.
        precision: `P`.
    """

    mean_day: Float[Array, "channel wave"]
    weights: Float[Array, "channel lag*channel"]
    precision: Square


class Table(NamedTuple):
    """Standardised readings, with each row's usual values and time of day."""

    values: ByChannel
    mask: Mask
    usual: ByChannel
    slot: Int[Array, " time"]


class Joint(NamedTuple):
    """The estimate of each cell, and from 0 to 1 how far its most related channels were read at that time."""

    values: Float[Array, "*cell"]
    informed: Float[Array, "*cell"]


def estimate(dynamics: Dynamics, table: Table, slots: int) -> Joint:
    """Return the expected value of every cell, given the readings."""
    mean = dynamics.mean_day @ _waves(table.slot, slots)
    start, lags = _first_guess(table, slots) - mean, choose_lags(len(mean), slots)
    expected = _condition(dynamics, lags, start, table.mask, 0, (count_steps(mean.size), ESTIMATE_TOLERANCE))
    return Joint(mean + expected, relatedness(dynamics) @ table.mask.astype(np.float32))


def fit(seed: Int[Array, ""], table: Table, slots: int, steps: int) -> tuple[Dynamics, Joint]:
    """Fit to a draw of the missing cells, and draw them again, in turn. Then estimate them in `steps`."""
    xp, (width, rows), mask = namespace(table.values), table.mask.shape, table.mask
    waves, guess, lags = _waves(table.slot, slots), _first_guess(table, slots), choose_lags(width, slots)
    each_wave = xp.eye(len(waves), dtype=np.float32)
    to_waves = waves.T @ solve_columns(waves @ waves.T + each_wave, each_wave)
    readings = mask.sum().astype(np.float32) / width + 1
    emphasis = 1 / (WHOLE_ROW + (~mask).sum(axis=0).astype(np.float32))
    emphasis = xp.sqrt(emphasis / emphasis.mean())
    cell = xp.arange(width * rows).reshape(width, rows)

    def fit_round(
        state: tuple[ByChannel, Dynamics], number: Array
    ) -> tuple[tuple[ByChannel, Dynamics], None]:
        drawn, before = state
        mean_day = drawn @ to_waves
        mean = mean_day @ waves
        weights, shocks = _fit_weights(drawn - mean, lags, readings, before.precision)
        shocks = shocks * emphasis
        precision = _fit_precision(shocks, before.precision, readings)
        dynamics, is_last = Dynamics(mean_day, weights, precision), number == ROUNDS - 1
        # The shocks of other times, under random signs, have the right covariance without factorising it.
        signs = xp.where(is_last, 0, _signs(seed - number - 1, cell[0]))
        fresh = signs * xp.roll(shocks, (number + 1) * rows // (ROUNDS + 1), axis=1)
        effort = (
            xp.where(is_last, steps, min(steps // 4, DRAW_STEPS)),
            xp.where(is_last, ESTIMATE_TOLERANCE, DRAW_TOLERANCE),
        )
        start = xp.where(is_last, guess, drawn) - mean
        return (mean + _condition(dynamics, lags, start, mask, fresh, effort), dynamics), None

    # A first guess is too smooth, and EM would be slow to unlearn that.
    roughness = xp.sqrt(divide((xp.diff(guess - table.usual) ** 2).sum(axis=1), mask.sum(axis=1)))[:, None]
    drawn = xp.where(mask, guess, guess + roughness * ROUGHNESS * _signs(seed - ROUNDS - 1, cell))
    identity = xp.eye(width, dtype=np.float32)
    start = Dynamics(guess @ to_waves, xp.zeros((width, width * len(lags)), np.float32), identity / JITTER)
    (expected, dynamics), _ = scan(fit_round, (drawn, start), xp.arange(ROUNDS))
    return dynamics, Joint(expected, relatedness(dynamics) @ mask.astype(np.float32))


def relatedness(dynamics: Dynamics) -> Square:
    """Return each channel's share in what the others tell of a channel, by squared partial correlations."""
    xp, precision = namespace(dynamics.precision), dynamics.precision
    strengths = xp.where(xp.eye(len(precision), dtype=bool), 0, precision**2 / xp.diag(precision))
    return divide(strengths, strengths.sum(axis=1, keepdims=True))


def count_steps(cells: int) -> int:
    """Return the most steps that an estimate of a table may take."""
    return min(max(STEPPED_CELLS // cells, FEWEST_STEPS), ESTIMATE_STEPS)


def choose_lags(width: int, slots: int) -> tuple[int, ...]:
    """Return the lags in rows, the most telling first."""
    period = slots if slots > 1 else WEEK
    lags = NEAR_LAGS if slots > MAX_DAILY_SLOTS else (1, 2, period, period + 1, 3, 2 * period)
    return tuple(dict.fromkeys(lags))[: max(LAGGED_CHANNELS // width, FEWEST_LAGS)]


def _waves(slot: Int[Array, " time"], slots: int) -> Float[Array, "wave time"]:
    """Return a constant, and the sines and cosines of the time of day."""
    wave = np.arange(min(2 * HARMONICS + 1, slots))[:, None]
    # The quarter of a row keeps the fastest wave from being sampled only at its zeros.
    turns = (wave + 1) // 2 * (np.arange(slots) + 0.25) / slots + wave % 2 / 4
    return namespace(slot).take(np.cos(2 * np.pi * turns).astype(np.float32), slot, axis=1)


def _signs(seed: Int[Array, ""], cell: Int[Array, "*shape"]) -> Float[Array, "*shape"]:
    return 2 * (uniform(seed, cell) < 0.5).astype(np.float32) - 1


def _first_guess(table: Table, slots: int) -> ByChannel:
    """Fill each gap with the usual day, and let the residuals at its edges fade into it."""

    def bridge(residuals: Float[Array, " time"], mask: Bool[Array, " time"]) -> Float[Array, " time"]:
        (before, after), times = nearest_true(mask), np.arange(len(mask), dtype=np.int32)
        left, right = (residuals.take(edge, mode="clip") for edge in (before, after))
        share = divide(times - before, after - before)
        distance = 2 * share * (after - times).astype(np.float32)
        return (left + share * (right - left)) * decay(distance / max(2, MEMORY_DAYS * slots))

    residuals = namespace(table.values).where(table.mask, table.values - table.usual, 0)
    return table.usual + vmap(bridge, residuals, table.mask)


def _delay(table: ByChannel, lags: tuple[int, ...]) -> Float[Array, "lag*channel time"]:
    """Stack delayed copies of a table, which is 0 before it starts."""
    xp, longest, (width, rows) = namespace(table), max(lags), table.shape
    padded = xp.concatenate([xp.zeros((width, longest), table.dtype), table], axis=1)
    return xp.concatenate([padded[:, longest - lag : longest - lag + rows] for lag in lags])


def _convolve(
    weights: Float[Array, "channel lag*channel"], table: ByChannel, lags: tuple[int, ...]
) -> ByChannel:
    """Return `weights @ _delay(table, lags)`. A negative lag looks ahead, to 0 beyond the end."""
    xp, reach, (width, rows) = namespace(table), max(map(abs, lags)), table.shape
    margin = xp.zeros((width, reach), table.dtype)
    padded = xp.concatenate([margin, table, margin], axis=1)
    step, parts = max(CACHED_CELLS // weights.shape[1], FEWEST_ROWS) if xp is np else rows, []
    for start in range(reach, reach + rows, step):
        stop = min(start + step, reach + rows)
        parts.append(weights @ xp.concatenate([padded[:, start - lag : stop - lag] for lag in lags]))
    return xp.concatenate(parts, axis=1)


def _fit_weights(
    table: ByChannel, lags: tuple[int, ...], readings: Float[Array, ""], precision: Square
) -> tuple[Float[Array, "channel lag*channel"], ByChannel]:
    """Return the weights of a ridge regression on the past, and the shocks that it leaves."""
    xp, (width, rows), count = namespace(table), table.shape, len(lags)
    past = _delay(table, lags)
    gram, moments = past @ past.T, past @ table.T
    # Weighted by the precision, what all channels share counts once, and not once for each.
    own_gram = xp.einsum("cd,icjd->ij", precision, gram.reshape(count, width, count, width))
    own_moments = xp.einsum("cd,icd->i", precision, moments.reshape(count, width, width))
    jitter = RELATIVE_JITTER * own_gram[0, 0] + LEAST_VARIANCE
    shared = solve(own_gram + jitter * xp.eye(count, dtype=np.float32), own_moments)
    prior = xp.kron(shared[:, None], xp.eye(width, dtype=np.float32))

    is_spare = np.repeat(np.arange(count), width) * ROWS_PER_WEIGHT * width > rows
    penalty = (RIDGE * width / readings + RELATIVE_JITTER / 10) * (xp.diag(gram) + LEAST_VARIANCE * rows)
    penalty = xp.where(is_spare, HELD_BACK * penalty, penalty)
    weights = solve_columns(gram + xp.diag(penalty), moments + penalty[:, None] * prior).T
    return weights, table - weights @ past


def _fit_precision(shocks: ByChannel, before: Square, readings: Float[Array, ""]) -> Square:
    """Return the shocks' precision, steadied by adding some variance to each channel.

    That follows what the others left unexplained in the round `before`, so an exact relation stays exact.
    """
    xp, (width, rows) = namespace(shocks), shocks.shape
    covariance = shocks @ shocks.T / rows
    added = (
        xp.minimum(width / readings, 0.5) / xp.diag(before) + RELATIVE_JITTER * xp.diag(covariance) + JITTER
    )
    precision = solve_columns(covariance + xp.diag(added), xp.eye(width, dtype=np.float32))
    return (precision + precision.T) / 2


def _condition(
    dynamics: Dynamics,
    lags: tuple[int, ...],
    start: ByChannel,
    mask: Mask,
    shocks: ByChannel | float,
    effort: tuple[Array, Array],
) -> ByChannel:
    """Move the cells outside the mask until the table's shocks are as near as can be to `shocks`."""
    xp, width = namespace(start), len(start)
    to_shocks = xp.concatenate([xp.eye(width, dtype=np.float32), -dynamics.weights], axis=1)
    from_shocks = to_shocks.T @ dynamics.precision
    diagonal = (from_shocks * to_shocks.T).sum(axis=1).reshape(-1, width, 1).sum(axis=0)
    backwards = from_shocks.reshape(-1, width, width).swapaxes(0, 1).reshape(width, -1)
    leads = 0, *(-lag for lag in lags)

    def shocks_of(table: ByChannel) -> ByChannel:
        return table - _convolve(dynamics.weights, table, lags)

    def gradient(errors: ByChannel) -> ByChannel:
        return xp.where(mask, 0, _convolve(backwards, errors, leads))

    def curvature(move: ByChannel) -> ByChannel:
        return gradient(shocks_of(move))

    downhill, (steps, tolerance) = gradient(shocks - shocks_of(start)), effort
    return start + conjugate_gradients(curvature, downhill, diagonal, steps, tolerance * (~mask).sum())
