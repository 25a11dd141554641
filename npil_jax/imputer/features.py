"""Describe the surroundings of a cell: its own channel on both sides, and its covariates."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from npil_jax.imputer.backend import Array, decay, divide, namespace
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
    take,
)

# Means are taken over this many spans on each side, from three steps to two days.
WINDOWS = 5
# A channel stands still if it changes by less than this share of what it usually does.
STILL = 0.1
OWN_REGRESSORS = 21
# The places, among the regressors, of the means over the longer spans.
LONG_MEANS = slice(4, 8)

Cells = Float[Array, " cell"]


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


class _Own(NamedTuple):
    """What a covariate's features need to know of the target."""

    times: Int[Array, " cell"]
    gap: Gap
    reach: Int[Array, " cell"]
    usual: Cells
    ends: Sides
    carried: Float[Array, "3 cell"]


def describe(
    track: Track,
    texture: Texture,
    covariates: list[Covariate],
    times: Int[Array, " cell"],
    margins: Int[Array, "source side cell"],
    slots: int,
) -> Features:
    """Describe cells of a track. It and each covariate overlook their readings within their `margins`."""
    xp, gap = namespace(times), locate(track, times, margins[0])
    spread, depth = texture.spread[times], depth_of(gap.distance, slots)
    # In a pretended gap of several days the nearest days are still there, so no such gap may lean on them.
    remote = (gap.distances.sum(axis=0) / slots - 1.5).clip(0, 1) * (4 * gap.distance / slots).clip(0, 1)
    usual = track.usual[times] - remote * texture.recent[times]
    reach = xp.minimum(2 * gap.distance + 2, slots).astype(np.int32)
    widths = np.geomspace(3, max(2 * slots, 48), WINDOWS).round().astype(np.int32)
    first, last = track.window(gap.edges, xp.stack(xp.broadcast_arrays(*widths, reach))[:, None])
    beside = gap.edges + OUTWARDS * np.arange(3)[:, None, None]
    run_ends = xp.take_along_axis(texture.run_ends, gap.edges, axis=1)

    values = take(track.values, xp.concatenate([beside, (run_ends + OUTWARDS)[None]]))
    residuals, means = take(track.residuals, beside[:2]), mean_of(track.residual_sums, first, last)
    surprises = mean_of(
        texture.surprise_sums, *(xp.concatenate([gap.edges[None], end[-3:]]) for end in (first, last))
    )
    changes = abs(mean_of(texture.change_sums, first + 1, last))
    restlessness = changes[-2].sum(axis=0) / (divide(texture.change_sums[-1], track.count) + 1e-9)
    age, spacing = (
        abs(take(track.times, end) - gap.times).astype(np.float32) for end in (run_ends, beside[1])
    )

    line, carried = gap.line(values[0]), gap.line(xp.concatenate([residuals, means]))
    bend = carried[0] + usual - line
    regressors = [
        carried,
        (spread + LEAST_SPREAD) * gap.line(surprises),
        bend,
        usual,
        means[-2].mean(axis=0),
        residuals[0].mean(axis=0),
        # Loads are skewed: a lone spike at an edge soon ends, and a step or an unsettled hour means more.
        gap.line(_median_of_three(*values[:3])) - line,
        abs(values[0, 0] - values[0, 1]) * 4 * gap.shares[0] * gap.shares[1],
        spread - 1,
        remote * _nearest_days(track, texture, times, gap, slots),
        # A channel that stood still for days on both sides, such as a heater in summer, did so between.
        decay(restlessness / STILL) * (line - usual),
    ]
    levels = [usual, values, usual + means]
    shifts = [values[0, 0] - values[0, 1], values[0] - values[1]]
    context = [
        depth / 2 - 1,
        4 * gap.shares[0] - 2,
        spread - 1,
        _log_steps(xp.stack([gap.distances, spacing, age, age + gap.distances])),
        xp.log(changes[1:3] + 0.003) / 2 + 1.5,
        squash(values[0]),
        squash(usual),
    ]

    own = _Own(times, gap, reach, usual, values[0], xp.stack([carried[0], bend, carried[-1]]))
    borrowed = [_borrow(own, *pair) for pair in zip(covariates, margins[1:], strict=True)]
    regressors += [extra for extra, _ in borrowed]
    # The network's inputs have one shape, however few covariates there are.
    nothing = Candidates(
        xp.stack([usual, usual]), *(xp.zeros((rows, len(times)), np.float32) for rows in (5, 6))
    )
    for extra in ([candidates for _, candidates in borrowed] + [nothing, nothing])[:2]:
        levels, shifts, context = [*levels, extra.levels], [*shifts, extra.shifts], [*context, extra.context]
    return Features(
        usual, spread, depth, _rows(*regressors), Candidates(_rows(*levels), _rows(*shifts), _rows(*context))
    )


def _borrow(
    own: _Own, covariate: Covariate, margins: Places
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
    nearest = xp.where(gap.distances < own.gap.distances, xp.sign(slope) * ends, own.ends)
    merged = (line_shares(xp.minimum(gap.distances, own.gap.distances)) * nearest).sum(axis=0)
    merged = merged - own.gap.line(own.ends)
    informed = xp.maximum(1 - gap.distance / (own.gap.distance + 1e-3), 0)
    regressors = _rows(
        slope * (now - own.gap.line(at_edges)),
        slope * informed * (now - usual),
        slope * informed * outside,
        slope * (usual - slope * own.usual),
        slope**2 * merged,
        # With news from inside the gap, the target's own edges count differently.
        slope**2 * informed * own.carried,
    )
    trends = ends - take(track.values, gap.edges + OUTWARDS)
    context = _rows(
        _log_steps(gap.distances),
        4 * gap.shares[0] - 2,
        xp.log((gap.distance + 0.3) / (own.gap.distance + 0.3)).clip(-3, 3) / 2,
        squash(now),
        squash(8 * (ends[0] - ends[1])) / 2,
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


def _log_steps(steps: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    xp = namespace(steps)
    return xp.log(xp.minimum(steps, 1e5) + 0.5) / 2 - 1


def _rows(*parts: Float[Array, "*batch cell"]) -> Float[Array, "row cell"]:
    return namespace(parts[0]).concatenate([part.reshape(-1, part.shape[-1]) for part in parts])
