"""Describe the surroundings of a cell: its own channel on both sides, and the channels most like it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from npil_jax.recovery.practice import Cells
from npil_jax.recovery.task import Numbers, Steps
from npil_jax.recovery.track import LEAST_SPREAD, Track

# The network sees this many partners directly, and the rest through the regression.
NETWORK_PARTNERS = 2
WINDOWS = 5
# A channel stands still if it changes by less than this share of what it usually does.
STILL = 0.1
# Depth is the logarithm, to this base, of a cell's distance from the readings.
DEPTH_BASE = 3.0


class Features(NamedTuple):
    """Everything that the regression and the network know about some cells.

    Attributes:
        anchor: the usual value.
        depth: 0 for a lone missing reading, and 1 more each time the readings are three times as far.
        informed: bit p is set if partner p has readings much nearer than the channel's own.
        regressors: the first `own` come from the channel itself, and the rest from its `partners`.
        levels: candidate estimates.
        shifts: candidate corrections.
        context: what tells the network how far to trust each candidate.
    """

    anchor: Numbers
    depth: Numbers
    informed: Int[np.ndarray, " cell"]
    regressors: Float[np.ndarray, "cell regressor"]
    own: int
    partners: int
    levels: Float[np.ndarray, "level cell"]
    shifts: Float[np.ndarray, "shift cell"]
    context: Float[np.ndarray, "context cell"]


class _Gap(NamedTuple):
    """The readings either side of each cell, their distances, and the left one's share of a line."""

    left: Steps
    right: Steps
    to_left: Numbers
    to_right: Numbers
    share: Numbers

    @property
    def distance(self) -> Numbers:
        """The harmonic mean, to which a random walk's variance inside the gap is proportional."""
        return 2 * self.to_left * self.share

    def mix(self, left: Numbers, right: Numbers) -> Numbers:
        return right + self.share * (left - right)


class _Side(NamedTuple):
    residuals: list[Numbers]
    surprises: list[Numbers]
    restlessness: Numbers
    levels: list[Numbers]
    context: list[Numbers]


class _Loan(NamedTuple):
    """What one partner adds to the features."""

    regressors: list[Numbers]
    levels: list[Numbers]
    shifts: list[Numbers]
    context: list[Numbers]


def depth_of(distance: Numbers, day: int) -> Numbers:
    """Past two days, more distance changes little."""
    return np.log(np.clip(distance, 1, max(2 * day, DEPTH_BASE))) / np.float32(np.log(DEPTH_BASE))


def count_depths(day: int) -> int:
    """Count the whole depths that enclose every depth."""
    return int(depth_of(np.array(np.inf), day)) + 2


def describe(tracks: Sequence[Track], slopes: Sequence[float], cells: Cells, day: int) -> Features:
    """Describe cells of the first track. `slopes` are its correlations with the others; `day` is in steps."""
    track, times = tracks[0], cells.times
    gap = _locate(track, cells, 0)
    usual, spread, depth = track.usual[times], track.spread[times], depth_of(gap.distance, day)
    widths = np.geomspace(3, max(2 * day, 48), WINDOWS).round().astype(int).tolist()
    reach = np.minimum(2 * gap.distance + 2, day).astype(np.intp)
    left = _side(track, gap.left, gap.to_left, -1, [*widths, reach])
    right = _side(track, gap.right, gap.to_right, 1, [*widths, reach])

    first, last = left.levels[0], right.levels[0]
    own = [gap.mix(*pair) for pair in zip(left.residuals, right.residuals, strict=True)]
    own += [usual - gap.mix(first - left.residuals[0], last - right.residuals[0]), usual]
    own += [(left.residuals[-2] + right.residuals[-2]) / 2, (left.residuals[0] + right.residuals[0]) / 2]
    own += [
        (spread + LEAST_SPREAD) * gap.mix(*pair) for pair in zip(left.surprises, right.surprises, strict=True)
    ]
    # A channel that stood still for days on both sides, such as a heater in summer, probably did so between.
    own.append(np.exp(-(left.restlessness + right.restlessness) / STILL) * (gap.mix(first, last) - usual))
    levels = [usual, *left.levels, *right.levels]
    levels += [usual + mean for side in (left, right) for mean in side.residuals[2:]]
    shifts = [first - last, first - left.levels[1], last - right.levels[1]]
    context = [depth / 2 - 1, 4 * gap.share - 2, spread - 1, *left.context, *right.context]
    context += [np.arcsinh(level) for level in (first, last, usual)]

    informed, regressors, loans = np.zeros(len(times), np.intp), own.copy(), []
    for source, (partner, slope) in enumerate(zip(tracks[1:], slopes, strict=True), 1):
        other = _locate(partner, cells, source)
        informed += (other.distance < 0.4 * gap.distance) << (source - 1)
        loans.append(_borrow((track, gap), (partner, other), np.float32(slope), times, reach))
        regressors += loans[-1].regressors
    # The network's inputs have one shape, however few partners there are.
    zero = np.zeros(len(times), np.float32)
    loans += [_Loan([], [usual] * 2, [zero] * 5, [zero] * 6)] * NETWORK_PARTNERS
    for loan in loans[:NETWORK_PARTNERS]:
        levels, shifts, context = levels + loan.levels, shifts + loan.shifts, context + loan.context
    design = np.ascontiguousarray(np.array(regressors, np.float32).T)
    candidates = (np.array(rows, np.float32) for rows in (levels, shifts, context))
    return Features(usual, depth, informed, design, len(own), len(slopes), *candidates)


def _borrow(
    own: tuple[Track, _Gap], lender: tuple[Track, _Gap], slope: np.float32, times: Steps, reach: Steps
) -> _Loan:
    """Compare the partner at `times` with its usual value, and with its value at the edges of the gap."""
    (track, gap), (partner, other) = own, lender
    ends = partner.values[other.left], partner.values[other.right]
    now, usual = other.mix(*ends), partner.usual[times]
    edges = [_value_at(partner, other, track.times[edge].astype(np.intp)) for edge in (gap.left, gap.right)]
    last = np.minimum(partner.at_or_before(track.times[gap.left]), other.left)
    first = np.maximum(partner.at_or_after(track.times[gap.right]), other.right)
    around = gap.mix(
        partner.mean_residual(_reach(partner, last, -reach), last),
        partner.mean_residual(first, _reach(partner, first, reach)),
    )
    # A straight line between the nearest readings of either channel, which is best if the two are twins.
    sign, own_ends = np.copysign(np.float32(1), slope), (track.values[gap.left], track.values[gap.right])
    share = _share(np.minimum(gap.to_left, other.to_left), np.minimum(gap.to_right, other.to_right))
    merged = share * np.where(other.to_left < gap.to_left, sign * ends[0], own_ends[0])
    merged += (1 - share) * np.where(other.to_right < gap.to_right, sign * ends[1], own_ends[1])
    merged -= gap.mix(*own_ends)
    trends = ends[0] - partner.values[other.left - 1], ends[1] - partner.values[other.right + 1]
    return _Loan(
        regressors=[now - usual, now - gap.mix(*edges), around, usual - track.usual[times], merged],
        levels=[slope * end for end in ends],
        shifts=[abs(slope) * merged, *(slope * shift for shift in (now - edges[0], now - edges[1], *trends))],
        context=[
            _log_steps(other.to_left),
            _log_steps(other.to_right),
            4 * other.share - 2,
            np.log((other.distance + 0.3) / (gap.distance + 0.3)).clip(-3, 3) / 2,
            np.arcsinh(now),
            np.arcsinh(8 * (ends[0] - ends[1])) / 2,
        ],
    )


def _share(to_left: Numbers, to_right: Numbers) -> Numbers:
    return (to_right + 1e-3) / (to_left + to_right + 2e-3)


def _locate(track: Track, cells: Cells, source: int) -> _Gap:
    left = track.at_or_before(cells.times - cells.before[source])
    right = track.at_or_after(cells.times + cells.after[source])
    to_left = (cells.times - track.times[left]).astype(np.float32)
    to_right = (track.times[right] - cells.times).astype(np.float32)
    return _Gap(left, right, to_left, to_right, _share(to_left, to_right))


def _reach(track: Track, edge: Steps, steps: Steps | int) -> Steps:
    """Return the farthest reading fewer than `steps` after the one at `edge`, or before it if negative."""
    if np.all(np.less(steps, 0)):
        return np.minimum(track.at_or_after(track.times[edge] + steps + 1), edge)
    return np.maximum(track.at_or_before(track.times[edge] + steps - 1), edge)


def _side(track: Track, edge: Steps, distance: Numbers, way: int, widths: Sequence[Steps | int]) -> _Side:
    """Look away from the gap: `way` is -1 on its left and 1 on its right."""
    ends = [_reach(track, edge, way * width) for width in widths]
    spans = [(end, edge) if way < 0 else (edge, end) for end in ends]
    run_end = (track.run_first if way < 0 else track.run_last)[edge].astype(np.intp)
    age = np.abs(track.times[run_end] - track.times[edge]).astype(np.float32)
    return _Side(
        residuals=[track.residuals[edge], track.residuals[edge + way]]
        + [track.mean_residual(*span) for span in spans],
        surprises=[track.mean_surprise(*span) for span in [(edge, edge), *spans[-3:]]],
        restlessness=track.mean_change(*spans[-2]) * len(track.times) / (track.change_sums[-1] + 1e-9),
        levels=[track.values[index] for index in (edge, edge + way, edge + 2 * way, run_end + way)],
        context=[
            _log_steps(distance),
            _log_steps(np.abs(track.times[edge + way] - track.times[edge]).astype(np.float32)),
            _log_steps(age),
            _log_steps(age + distance),
            *(np.log(track.mean_change(*span) + 0.003) / 2 + 1.5 for span in spans[1:3]),
        ],
    )


def _value_at(track: Track, gap: _Gap, times: Steps) -> Numbers:
    """Interpolate a track at `times`, without the readings inside `gap`."""
    left, right = track.at_or_before(times), track.at_or_after(times)
    left = np.where((left > gap.left) & (left < gap.right), gap.left, left)
    right = np.where((right > gap.left) & (right < gap.right), gap.right, right)
    start, first = track.times[left], track.values[left]
    along = ((times - start) / np.maximum(track.times[right] - start, 1)).astype(np.float32)
    return first + along * (track.values[right] - first)


def _log_steps(steps: Numbers) -> Numbers:
    return np.log(np.minimum(steps, 1e5) + 0.5) / 2 - 1
