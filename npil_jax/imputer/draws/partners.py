"""Find the channels that each channel must agree with, and how."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from npil_jax.imputer.backend import Array, namespace
from npil_jax.imputer.draws.arrays import TINY, as_float, lax_map
from npil_jax.imputer.draws.pool import step_to_nearest
from npil_jax.imputer.draws.statistics import MOST_ROWS

# Enough for a total and its three phases, or a main meter and its largest appliances.
PARTNERS = 4
# A regression that explains less than this share of the variance only blurs the pasted stretch.
WEAKEST = 0.15
# Keeps the regression solvable when two partners are the same.
RIDGE = 1e-5
# A rule needs this many rows that could have broken it, and may be broken by this share of them.
EVIDENCE, EXCEPTIONS = 10, 0.03


class Partners(NamedTuple):
    """One channel's partners. A subset of them is numbered by its bits.

    Attributes:
        channel: their columns.
        slopes: of the channel's change from one day to the next on that of each subset of them.
        explained: the share of that change's variance that each subset explains.
        excludes: whether the partner and the channel are never above zero together.
        is_above, is_below: whether the partner always reads at least as much, or at most as much.
        complete: for each row, the nearest in which the channel and all its partners were measured.
    """

    channel: Int[Array, " partner"]
    slopes: Float[Array, "subset partner"]
    explained: Float[Array, " subset"]
    excludes: Bool[Array, " partner"]
    is_above: Bool[Array, " partner"]
    is_below: Bool[Array, " partner"]
    complete: Int[Array, " time"]

    @property
    def are_informative(self) -> Bool[Array, ""]:
        return (self.explained > 0).any() | (self.excludes | self.is_above | self.is_below).any()


def subset_of(chosen: Bool[Array, "partner cell"]) -> Int[Array, " cell"]:
    """Return the number of the subset of partners that is chosen at each cell."""
    return (chosen * 2 ** np.arange(len(chosen), dtype=np.int32)[:, None]).sum(axis=0)


def find_partners(readings: Float[Array, "channel time"], slots: int) -> Partners:
    """Return every channel's partners, stacked. `readings` is NaN in the gaps."""
    xp = namespace(readings)
    (channels, rows), mask = readings.shape, ~xp.isnan(readings)
    lag, stride = max(min(slots, rows // 4), 1), -(-rows // MOST_ROWS)
    change = (readings - xp.roll(readings, lag, axis=1))[:, ::stride]
    readings, paired = readings[:, ::stride], ~xp.isnan(change)
    change = xp.where(paired, change, 0)
    size = xp.sqrt((change**2).sum(axis=1) / xp.maximum(paired.sum(axis=1), 1)) + TINY
    change /= size[:, None]

    def products(one: Array, other: Array) -> Array:
        return as_float(one) @ as_float(other).T

    is_on, known = readings > 0, ~xp.isnan(readings)
    on_while_known = products(is_on, known)
    by_chance = on_while_known * on_while_known.T / xp.maximum(products(known, known), 1)
    excludes = (by_chance >= EVIDENCE) & (products(is_on, is_on) <= EXCEPTIONS * by_chance)
    closeness = abs(products(change, change)) / change.shape[1] + excludes
    closeness = xp.where(xp.eye(channels, dtype=bool), -1, closeness)

    def relate(own: Int[Array, ""]) -> Partners:
        others = xp.argsort(-closeness[own])[: min(PARTNERS, channels - 1)]
        slopes, explained = _regress(change[own], paired[own], change[others], paired[others])
        return Partners(
            channel=others,
            slopes=slopes * size[own] / size[others],
            explained=explained,
            excludes=excludes[own, others],
            is_above=_never_exceeds(readings[own], readings[others]),
            is_below=_never_exceeds(readings[others], readings[own]),
            complete=xp.arange(rows, dtype=np.int32) + step_to_nearest(mask[own] & mask[others].all(axis=0)),
        )

    return lax_map(relate, xp.arange(channels, dtype=np.int32))


def _regress(own: Array, own_known: Array, others: Array, others_known: Array) -> tuple[Array, Array]:
    """Fit each subset of the partners, on the rows where all of that subset are known."""
    xp, count = namespace(own), len(others)
    subsets = np.arange(2**count, dtype=np.int32)[:, None]
    member = (subsets >> np.arange(count)) % 2 == 1
    usable = as_float(own_known & ((subset_of(others_known) & subsets) == subsets))
    rows, unknowns = usable.sum(axis=1), member.sum(axis=1)
    columns = xp.concatenate([others, own[None]])
    grams = (usable @ (columns[:, None] * columns).reshape(-1, len(own)).T).reshape(-1, count + 1, count + 1)
    used, identity = np.pad(member, ((0, 0), (0, 1)), constant_values=True), np.eye(count + 1, dtype=bool)
    system = (
        xp.where(used[:, None] & used[..., None], grams, 0) + identity * RIDGE * (rows + 1)[:, None, None]
    )
    # Gauss-Jordan elimination leaves the slopes in the last column, above the residual sum of squares.
    for pivot in range(count):
        line = system[:, None, pivot] / system[:, pivot, pivot, None, None]
        system = xp.where(identity[pivot, :, None], line, system - system[..., pivot, None] * line)
    explained = 1 - system[:, -1, -1] / (grams[:, -1, -1] + TINY)
    is_useful = explained > WEAKEST + unknowns / xp.maximum(rows - EVIDENCE * unknowns, 1)
    slopes = xp.where(is_useful[:, None], system[:, :-1, -1], 0)
    return slopes, xp.where(is_useful, xp.minimum(explained, 1), 0)


def _never_exceeds(part: Array, total: Array) -> Bool[Array, " partner"]:
    """Allow a few exceptions, in number and in amount, since two meters are never read at one instant."""
    xp = namespace(part)
    excess = part - total
    known = ~xp.isnan(excess)
    count, amount = known.sum(axis=-1), xp.where(known, abs(part), 0).sum(axis=-1)
    is_rare = (excess > 0).sum(axis=-1) <= EXCEPTIONS * count
    is_small = xp.where(excess > 0, excess, 0).sum(axis=-1) < EXCEPTIONS * amount
    return (count >= EVIDENCE / EXCEPTIONS) & is_rare & is_small
