"""Try the autoregression on readings that it never saw, and settle how far each channel should follow it.

It wins where related channels report through a gap, and loses to the other stages where they do not. So it
is fitted to a few copies of the table with more gaps, and the examples that fall in those gaps judge it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from npil_jax.imputer import autoregression
from npil_jax.imputer.autoregression import Dynamics, Joint, Mask, Table
from npil_jax.imputer.backend import Array, Cells, divide, namespace, nearest_true, vmap
from npil_jax.imputer.calibration import Misses
from npil_jax.imputer.depth import nearness
from npil_jax.imputer.examples import LONGEST_SHARE, STRETCHES, Examples
from npil_jax.imputer.hashing import uniform
from npil_jax.imputer.tracks import Sides
from npil_jax.imputer.trees import map_leaves

# The copies hold about this many cells in all, and there are at most this many.
COPIED_CELLS, MOST_COPIES = 2**17, 6
SEEDS_PER_COPY = 100
# A longer table is represented by this many rows, in this many pieces.
MAX_ROWS, PIECES = 2**15, 16
# A copy loses this share of its readings. Up to the second share go to the table's own gaps, moved by whole
# days, and the rest to invented gaps.
HIDDEN_SHARE, MOVED_SHARE = 0.13, 0.1
# Of the stretches that get invented gaps, this share lose all channels at once.
STRIKES_ALL = 0.3
# No invented gap is longer than this many days.
LONGEST_DAYS = 2
# A channel's trust at a depth also rests on the neighbouring depths by this share, and on all channels as
# if they were this many of its own examples.
NEIGHBOUR_SHARE, PRIOR_EXAMPLES = 0.15, 400
# A gain that rests on a few stretches of time may be luck. So a share counts only once its square passes
# this many times its variance, and a clear one loses little.
DOUBT = 3
# Trust is settled for this many degrees of company: from no related reading at the time, to all of them.
COMPANIES = 4
# This many of the last depths lie about a day from the readings, or more.
FAR_DEPTHS = 2

Curves = Float[Array, "*channel company depth"]
Situation = Float[Array, "*channel company depth cell"]


class Coupling(NamedTuple):
    """The autoregression, and its use at each depth and in each degree of company.

    Attributes:
        trust: how far the estimate moves towards the autoregression's.
        narrowing: the factor by which that shrinks the intervals.
    """

    dynamics: Dynamics
    trust: Curves
    narrowing: Curves


class Copies(NamedTuple):
    """Copies of a table with more gaps, and what the autoregression made of each.

    Attributes:
        rows: the copies' row for each of the table's, or -1 if they leave it out.
        edges: the rows of the readings at or before, and at or after, each cell.
    """

    rows: Int[Array, " time"]
    edges: Int[Array, "copy side channel row"]
    joint: Joint


class Trial(NamedTuple):
    """The autoregression's error at each example. One whose reading it saw has no weight."""

    error: Float[Array, "*channel cell"]
    informed: Float[Array, "*channel cell"]
    weights: Float[Array, "*channel cell"]


class Guide(NamedTuple):
    """The autoregression's estimate of a table, and how far each channel follows it."""

    joint: Joint
    trust: Curves
    narrowing: Curves

    def follow(
        self, times: Int[Array, " cell"], near: Float[Array, "depth cell"], estimate: Cells, reach: Sides
    ) -> tuple[Cells, Sides]:
        """Improve one channel's estimates, and narrow their intervals to match."""
        situation = situate(self.joint.informed[times], near)
        move = along(self.trust, situation) * (self.joint.values[times] - estimate)
        return estimate + move, along(self.narrowing, situation) * reach


def guide(coupling: Coupling, table: Table, familiar: Float[Array, " channel"], slots: int) -> Guide:
    """Run the autoregression. Its relations hold only as far as the channels are `familiar` from the fit."""
    dynamics, trust, narrowing = coupling
    holds = (familiar * (1 - autoregression.relatedness(dynamics) @ (1 - familiar)))[:, None, None]
    return Guide(autoregression.estimate(dynamics, table, slots), holds * trust, 1 + holds * (narrowing - 1))


def fit_copies(seed: Int[Array, ""], table: Table, slots: int) -> tuple[Dynamics, Copies]:
    """Fit the autoregression to each copy. Return the mean of those fits too."""
    xp, rows = namespace(table.values), np.full(len(table.slot), -1, np.int32)
    # The trial must be no more exact than the estimates of the whole table will be.
    kept, steps = _kept_rows(len(rows), slots), autoregression.count_steps(table.mask.size)
    rows[kept] = np.arange(len(kept))
    if len(kept) < len(rows):
        table = map_leaves(lambda leaf: xp.take(leaf, kept, axis=-1), table)
    last_read = nearest_true(table.mask.T)[0].T

    def fit_copy(seed: Int[Array, ""]) -> tuple[Dynamics, Int[Array, "side channel row"], Joint]:
        mask = table.mask & ~_more_gaps(seed, table.mask, last_read, slots)
        dynamics, joint = autoregression.fit(seed, table._replace(mask=mask), slots, steps)
        return dynamics, xp.stack(nearest_true(mask.T)).mT, joint

    count = min(max(COPIED_CELLS // table.mask.size, 1), MOST_COPIES)
    fits, edges, joint = vmap(fit_copy, seed + SEEDS_PER_COPY * xp.arange(count))
    return map_leaves(lambda leaf: leaf.mean(axis=0), fits), Copies(xp.asarray(rows), edges, joint)


def _kept_rows(rows: int, slots: int) -> Int[np.ndarray, " row"]:
    """Choose evenly spread pieces. Where days are short enough, each starts at the same time of day."""
    if rows <= MAX_ROWS:
        return np.arange(rows)
    unit = slots if slots <= autoregression.MAX_DAILY_SLOTS else 1
    length = MAX_ROWS // PIECES // unit * unit
    starts = np.linspace(0, rows - length, PIECES).astype(int) // unit * unit
    return (starts[:, None] + np.arange(length)).ravel()


def _more_gaps(seed: Int[Array, ""], mask: Mask, last_read: Int[Array, "channel row"], slots: int) -> Mask:
    """Choose cells to hide: some of the table's own gaps on other days, and gaps of every length."""
    xp, (width, rows) = namespace(mask), mask.shape
    most = max(2, int(LONGEST_SHARE * rows))
    longest = min(LONGEST_DAYS * slots, most)
    row, channel = xp.arange(rows), xp.arange(width)[:, None]
    lost = (~mask).astype(np.float32).mean(axis=1, keepdims=True)
    # Gaps that start together are kept or dropped together.
    kept = ~mask & (uniform(seed, xp.maximum(last_read + 1, row // most * most)) * lost < MOVED_SHARE)
    period, chances = slots if rows >= 3 * slots else 1, uniform(seed + 1, xp.stack([row, row // longest]))
    moved = xp.roll(kept, period * (1 + (chances[0, -1] * (rows // period - 1)).astype(np.int32)), axis=1)

    length = (longest ** chances[1]).round().astype(np.int32)
    alone = uniform(seed + 2, row // longest) > STRIKES_ALL
    block = xp.maximum(row // length * length, row // longest * longest) + rows * xp.where(alone, channel, 0)
    return moved | (uniform(seed + 3, block) < HIDDEN_SHARE - xp.minimum(lost, MOVED_SHARE))


def try_examples(
    copies: Copies, examples: Examples, sources: Int[Array, " source"]
) -> tuple[Examples, Trial]:
    """Deal a channel's examples to the copies. One whose reading its copy hides takes that copy's gap.

    The `sources` are the channel and then its partners.
    """
    xp, row = namespace(examples.times), copies.rows[examples.times]
    copy = np.arange(len(row)) % len(copies.edges)
    margins = abs(copies.edges[copy, :, sources[:, None], row].mT - row)
    tried = (row >= 0) & (margins[0, 0] > 0)
    values, informed = (each[copy, sources[0], row] for each in copies.joint)
    trial = Trial(examples.truth - values, informed, xp.where(tried, examples.weights, 0))
    return examples._replace(margins=xp.where(tried, margins, examples.margins)), trial


def calibrate(dynamics: Dynamics, trial: Trial, misses: Misses) -> Coupling:
    """Find the share of the move to the autoregression's estimate that best removes the error."""
    xp, situation = namespace(trial), situate(trial.informed, misses.near)
    weights, move = situation * trial.weights[:, None, None], misses.error - trial.error
    gains, sizes = _pooled_sums(xp.stack([move * misses.error, move**2]) / misses.scale**2, weights)
    size = sizes.sum(axis=-1)
    best = divide(gains.sum(axis=-1), size)
    variance = divide(((gains - best[..., None] * sizes) ** 2).sum(axis=-1), size**2)
    # Alone and far from the readings it knows only the mean day, which the usual day always improves on.
    has_news = (np.arange(COMPANIES)[:, None] > 0) | (np.arange(best.shape[-1]) < best.shape[-1] - FAR_DEPTHS)
    trust = xp.where(has_news & (best > 0), (best - DOUBT * divide(variance, best)).clip(0, 1), 0)

    errors = xp.stack([misses.error, misses.error - along(trust, situation) * move])
    before, after = _pooled_sums(misses.scores(errors), weights).sum(axis=-1) + 1e-3
    return Coupling(dynamics, trust, after / before)


def situate(informed: Float[Array, "*channel cell"], near: Float[Array, "*channel depth cell"]) -> Situation:
    """Return each cell's weight at each point of a curve."""
    # The first related reading changes much, and so does the last, which may complete an exact sum.
    xp = namespace(informed)
    company = nearness((COMPANIES - 1) * 2 / np.pi * xp.arcsin(xp.sqrt(informed.clip(0, 1))), COMPANIES)
    return company[..., :, None, :] * near[..., None, :, :]


def along(curves: Curves, situation: Situation) -> Float[Array, "*channel cell"]:
    """Read curves at some cells."""
    return (curves[..., None, :] @ situation).sum(axis=(-3, -2))


def _pooled_sums(
    values: Float[Array, "kind channel cell"], weights: Situation
) -> Float[Array, "kind channel company depth stretch"]:
    """Add up values in each stretch of time, with a little of the neighbouring depths and of all channels."""
    xp, (channels, _, depths, _) = namespace(values), weights.shape
    by_stretch = weights.reshape(channels, COMPANIES * depths, STRETCHES, -1).swapaxes(1, 2)
    columns = xp.moveaxis(values, 0, -1).reshape(channels, STRETCHES, -1, len(values))
    sums = (
        (by_stretch @ columns)
        .transpose(3, 0, 2, 1)
        .reshape(len(values), channels, COMPANIES, depths, STRETCHES)
    )
    neighbours = np.eye(depths) + NEIGHBOUR_SHARE * (np.eye(depths, k=1) + np.eye(depths, k=-1))
    share = PRIOR_EXAMPLES / (weights.sum(axis=(0, -1)) + PRIOR_EXAMPLES)
    return neighbours.astype(np.float32) @ (sums + share[..., None] * sums.sum(axis=1, keepdims=True))
