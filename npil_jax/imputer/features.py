"""Describe the surroundings of a cell: its own channel on both sides, and its covariates."""

from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from npil_jax.imputer.backend import Array, Cells, decay, divide, namespace, take
from npil_jax.imputer.depth import depth_of
from npil_jax.imputer.tracks import (
    FAR,
    LEAST_SPREAD,
    OUTWARDS,
    Gap,
    Places,
    Sides,
    Texture,
    Track,
    line_shares,
    locate,
    mean_of,
)

# Means are taken over this many spans on each side, from a few rows to two days.
WINDOWS, SHORTEST_WINDOW = 5, 3
# At a coarse cadence two days are too few rows, so the longest span has at least this many.
MIN_LONGEST_WINDOW = 48
# A gap loses sight of the nearest days once it lasts this many days, and wholly so a day later.
REMOTE_DAYS = 1.5
# Even then, a cell within this share of a day of the readings still sees them in part.
REMOTE_DISTANCE = 1 / 4
# A channel stands still if it changes by less than this share of what it usually does.
STILL = 0.1
# The network tells no smaller changes apart, in standard deviations, and no longer times, in rows.
LEAST_CHANGE, MOST_STEPS = 0.003, 1e5
# Two distances are compared with this many rows added to each, and up to this log ratio.
DISTANCE_OFFSET, MOST_LOG_RATIO = 0.3, 3
# A covariate's step across its own gap is small beside its level, so the network sees it this much larger.
STEP_GAIN = 8

# The network reads the clock from waves with these many turns a day, and of this height. They fade within
# this share of a day from the readings, where it would only learn the usual day again, with more noise.
CLOCK_TURNS, CLOCK_GAIN, CLOCK_DAYS = np.array([[1], [2], [4]], np.float32), 2, 0.2

# How many regressors `describe` takes from the channel itself, and the places of the longer means among them.
OWN_REGRESSORS = 21
LONG_MEANS = slice(4, 8)
# The network sees this many covariates, and this many rows of shifts and of context from each.
NETWORK_COVARIATES, COVARIATE_SHIFTS, COVARIATE_CONTEXT = 2, 5, 6


class Candidates(NamedTuple):
    """What the network chooses among.

    Attributes:
        levels: candidate estimates.
        shifts: candidate corrections.
        context: what tells how far to trust each of them, scaled to be of order 1.
    """

    levels: Float[Array, "level cell"]
    shifts: Float[Array, "shift cell"]
    context: Float[Array, "context cell"]


class Features(NamedTuple):
    """Everything that the regression and the network know about some cells."""

    usual: Cells
    spread: Cells
    depth: Cells
    regressors: Float[Array, "regressor cell"]
    candidates: Candidates


class Covariate(NamedTuple):
    """Another channel, or a blend of others, and the target's correlation with it."""

    track: Track
    slope: Float[Array, ""]


class _Target(NamedTuple):
    """The cells that are described, in their own channel.

    Attributes:
        reach: a span of rows about as long as the gap.
        remote: from 0 to 1, how far the nearest days are out of sight.
        values: the three readings nearest to each edge, and then the level before the last switch.
        residuals: of the two readings nearest to each edge.
        means: of the residuals beside each edge, over each of the `WINDOWS` and then over `reach`.
        surprises: likewise of the surprises, for the edge itself and the last three of those spans.
        changes: likewise of the absolute changes.
    """

    times: Int[Array, " cell"]
    gap: Gap
    reach: Int[Array, " cell"]
    remote: Cells
    usual: Cells
    spread: Cells
    depth: Cells
    values: Float[Array, "4 side cell"]
    residuals: Float[Array, "2 side cell"]
    means: Float[Array, "span side cell"]
    surprises: Float[Array, "4 side cell"]
    changes: Float[Array, "span side cell"]


def describe(
    track: Track,
    texture: Texture,
    covariates: list[Covariate],
    times: Int[Array, " cell"],
    margins: Int[Array, "source side cell"],
    slots: int,
) -> Features:
    """Describe cells of a track. It and each covariate overlook their readings within their `margins`."""
    xp, own = namespace(times), _look_around(track, texture, times, margins[0], slots)
    regressors, carried = _own_regressors(own, track, texture, slots)
    borrowed = [_borrow(own, carried, *pair) for pair in zip(covariates, margins[1:], strict=True)]
    # The network's inputs have one shape, however few covariates there are.
    nothing = Candidates(
        levels=xp.stack([own.usual, own.usual]),
        shifts=xp.zeros((COVARIATE_SHIFTS, len(times)), np.float32),
        context=xp.zeros((COVARIATE_CONTEXT, len(times)), np.float32),
    )
    seen = ([each for _, each in borrowed] + [nothing] * NETWORK_COVARIATES)[:NETWORK_COVARIATES]
    candidates = zip(_own_candidates(own, track, texture, slots), *seen, strict=True)
    return Features(
        usual=own.usual,
        spread=own.spread,
        depth=own.depth,
        regressors=_rows(*regressors, *(each for each, _ in borrowed)),
        candidates=Candidates(*(_rows(*parts) for parts in candidates)),
    )


def _look_around(
    track: Track, texture: Texture, times: Int[Array, " cell"], margins: Places, slots: int
) -> _Target:
    xp, gap = namespace(times), locate(track, times, margins)
    # In a pretended gap of several days the nearest days are still there, so no such gap may lean on them.
    is_long = (gap.distances.sum(axis=0) / slots - REMOTE_DAYS).clip(0, 1)
    remote = is_long * (gap.distance / REMOTE_DISTANCE / slots).clip(0, 1)
    reach = xp.minimum(2 * gap.distance + 2, slots).astype(np.int32)
    first, last = track.window(gap.edges, xp.stack(xp.broadcast_arrays(*_widths(slots), reach))[:, None])
    beside = gap.edges + OUTWARDS * np.arange(3)[:, None, None]
    before_switch = _run_ends(texture, gap) + OUTWARDS
    surprise_spans = (xp.concatenate([gap.edges[None], end[-3:]]) for end in (first, last))
    return _Target(
        times=times,
        gap=gap,
        reach=reach,
        remote=remote,
        usual=track.usual[times] - remote * texture.recent[times],
        spread=texture.spread[times],
        depth=depth_of(gap.distance, slots),
        values=take(track.values, xp.concatenate([beside, before_switch[None]])),
        residuals=take(track.residuals, beside[:2]),
        means=mean_of(track.residual_sums, first, last),
        surprises=mean_of(texture.surprise_sums, *surprise_spans),
        changes=abs(mean_of(texture.change_sums, first + 1, last)),
    )


@cache
def _widths(slots: int) -> Int[np.ndarray, " span"]:
    return np.geomspace(SHORTEST_WINDOW, max(2 * slots, MIN_LONGEST_WINDOW), WINDOWS).round().astype(np.int32)


def _own_regressors(
    own: _Target, track: Track, texture: Texture, slots: int
) -> tuple[list[Float[Array, "*row cell"]], Float[Array, "3 cell"]]:
    """Return the regressors from the channel itself, and the three of them that covariates may discount."""
    xp, gap, ends = namespace(own.times), own.gap, own.values[0]
    line, carried = gap.line(ends), gap.line(xp.concatenate([own.residuals, own.means]))
    # How far the usual day departs from a straight line across the gap.
    bend = carried[0] + own.usual - line
    restlessness = own.changes[-2].sum(axis=0) / (divide(texture.change_sums[-1], track.count) + 1e-9)
    regressors = [
        carried,
        (own.spread + LEAST_SPREAD) * gap.line(own.surprises),
        bend,
        own.usual,
        own.means[-2].mean(axis=0),
        own.residuals[0].mean(axis=0),
        # Loads are skewed: a lone spike at an edge soon ends, and a step or an unsettled hour means more.
        gap.line(_median_of_three(*own.values[:3])) - line,
        abs(ends[0] - ends[1]) * 4 * gap.shares[0] * gap.shares[1],
        own.spread - 1,
        own.remote * _nearest_days(track, texture, own.times, gap, slots),
        # A channel that stood still for days on both sides, such as a heater in summer, did so between.
        decay(restlessness / STILL) * (line - own.usual),
    ]
    return regressors, xp.stack([carried[0], bend, carried[-1]])


def _own_candidates(own: _Target, track: Track, texture: Texture, slots: int) -> Candidates:
    """The plain numbers here only shift and scale each piece of context to lie between about -2 and 2."""
    xp, gap, ends = namespace(own.times), own.gap, own.values[0]
    # The time since the last switch, and that between the two readings nearest to each edge.
    age, spacing = (
        abs(take(track.times, places) - gap.times).astype(np.float32)
        for places in (_run_ends(texture, gap), gap.edges + OUTWARDS)
    )
    angles = 2 * np.pi * CLOCK_TURNS * texture.clock[own.times]
    context = _rows(
        own.depth / 2 - 1,
        _position(gap),
        own.spread - 1,
        _log_steps(xp.stack([gap.distances, spacing, age, age + gap.distances])),
        xp.log(own.changes[1:3] + LEAST_CHANGE) / 2 + 1.5,
        squash(ends),
        squash(own.usual),
        # A thermostat or a timer acts on the hour, so the clock decides which edge a cell takes after.
        CLOCK_GAIN * decay(gap.distance / (CLOCK_DAYS * slots)) * xp.stack([xp.sin(angles), xp.cos(angles)]),
        squash(ends - own.residuals[0]),
        take(texture.spread, gap.times) - 1,
    )
    levels = _rows(own.usual, own.values, own.usual + own.means, own.usual + own.residuals[0])
    return Candidates(levels, _rows(ends[0] - ends[1], ends - own.values[1]), context)


def _borrow(
    own: _Target, carried: Float[Array, "3 cell"], covariate: Covariate, margins: Places
) -> tuple[Float[Array, "regressor cell"], Candidates]:
    """Compare a covariate at the cells with its usual value, and with its value at the gap's edges."""
    xp, (track, slope) = namespace(own.times), covariate
    gap = locate(track, own.times, margins)
    ends, usual = take(track.values, gap.edges), track.usual[own.times]
    now = gap.line(ends)

    # Its value at each of the target's edges, without the readings that it is meant to overlook.
    around = track.nearest(own.gap.times[:, None])
    around = xp.where((around > gap.edges[0]) & (around < gap.edges[1]), gap.edges, around)
    shares = line_shares(abs(take(track.times, around) - own.gap.times[:, None]).astype(np.float32))
    at_edges = (shares * take(track.values, around)).sum(axis=1)
    outer = xp.stack([xp.minimum(around[0, 0], gap.edges[0]), xp.maximum(around[1, 1], gap.edges[1])])
    outside = own.gap.line(mean_of(track.residual_sums, *track.window(outer, own.reach)))

    # A straight line between the nearest readings of either channel is best if the two are twins.
    nearest = xp.where(gap.distances < own.gap.distances, xp.sign(slope) * ends, own.values[0])
    merged = (line_shares(xp.minimum(gap.distances, own.gap.distances)) * nearest).sum(axis=0)
    merged = merged - own.gap.line(own.values[0])
    # From 0 to 1, how much nearer to a reading the covariate is than the target.
    informed = xp.maximum(1 - gap.distance / (own.gap.distance + 1e-3), 0)
    regressors = _rows(
        slope * (now - own.gap.line(at_edges)),
        slope * informed * (now - usual),
        slope * informed * outside,
        slope * (usual - slope * own.usual),
        slope**2 * merged,
        # With news from inside the gap, the target's own edges count differently.
        slope**2 * informed * carried,
    )
    distance_ratio = (gap.distance + DISTANCE_OFFSET) / (own.gap.distance + DISTANCE_OFFSET)
    trends = ends - take(track.values, gap.edges + OUTWARDS)
    context = _rows(
        _log_steps(gap.distances),
        _position(gap),
        xp.log(distance_ratio).clip(-MOST_LOG_RATIO, MOST_LOG_RATIO) / 2,
        squash(now),
        squash(STEP_GAIN * (ends[0] - ends[1])) / 2,
    )
    shifts = _rows(abs(slope) * merged, slope * (now - at_edges), slope * trends)
    return regressors, Candidates(slope * ends, shifts, context)


def squash(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Keep small values, and take about the square root of large ones."""
    return values / namespace(values).sqrt(1 + abs(values))


def _nearest_days(track: Track, texture: Texture, times: Int[Array, " cell"], gap: Gap, slots: int) -> Cells:
    """Return how far the same time of day, on the days beside the gap, lay from what the season expects."""
    days = -(-abs(gap.times - times) // slots)
    places = track.nearest(times + OUTWARDS * slots * days)
    at = take(track.times, places)
    return gap.line((take(track.residuals, places) + take(texture.recent, at)) * (abs(at) < FAR))


def _median_of_three(first: Sides, second: Sides, third: Sides) -> Sides:
    xp = namespace(first)
    return xp.maximum(xp.minimum(first, second), xp.minimum(xp.maximum(first, second), third))


def _run_ends(texture: Texture, gap: Gap) -> Places:
    """Return the furthest reading on each side that no switch separates from the gap's edge."""
    return namespace(gap.edges).take_along_axis(texture.run_ends, gap.edges, axis=1)


def _position(gap: Gap) -> Cells:
    """Return 2 at a gap's left edge, and -2 at its right."""
    return 4 * gap.shares[0] - 2


def _log_steps(steps: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    xp = namespace(steps)
    return xp.log(xp.minimum(steps, MOST_STEPS) + 0.5) / 2 - 1


def _rows(*parts: Float[Array, "*batch cell"]) -> Float[Array, "row cell"]:
    return namespace(parts[0]).concatenate([part.reshape(-1, part.shape[-1]) for part in parts])
