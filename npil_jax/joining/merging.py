"""Lay several files' readings on one grid. A measured one beats an estimate, and otherwise the later wins."""

from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import tzinfo
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from npil_jax.errors import InputError
from npil_jax.io.log import Log
from npil_jax.meters.cadence import ONE_DAY, ONE_HOUR, describe_step
from npil_jax.meters.grid import check_size
from npil_jax.meters.kinds import Kind
from npil_jax.meters.periods import steps_from
from npil_jax.meters.runs import RowValues
from npil_jax.wording import flag

# An interval that starts within this share of its length from the grid is meant to lie on it.
_JITTER = 0.1
# Readings are equal to within float32's digits. So many that are equal in another way are no accident.
_EQUAL, _TELLING = 1e-6, 4


class Rank(IntEnum):
    """What a cell holds, from the weakest to the strongest."""

    NOTHING = 0
    BLANK_AS_ZERO = 1
    ESTIMATE = 2
    MEASURED = 3


class Track(NamedTuple):
    """One channel on a grid. `band` holds its values, and then any lower and upper bounds."""

    band: Float[np.ndarray, "bound row"]
    ranks: Int[np.ndarray, " row"]


class Part(NamedTuple):
    """Some channels, whose rows lie between `edges`. A register is read at the edge that stamps its row."""

    name: str
    edges: pd.DatetimeIndex
    step: pd.Timedelta
    ends: bool
    tracks: dict[str, Track]

    @property
    def stamps(self) -> pd.DatetimeIndex:
        return self.edges[1:] if self.ends else self.edges[:-1]


def empty_part(parts: Sequence[Part], step: pd.Timedelta, ends: bool, anchor: Part) -> Part:
    """Return a grid that holds all the parts, in step with the `anchor` or else with its midnight."""
    origin = anchor.edges[0] if anchor.step == step else anchor.edges[0].normalize()
    first, last = min(part.edges[0] for part in parts), max(part.edges[-1] for part in parts)
    check_size((last - first) // step, max(len(part.tracks) for part in parts), step.value)
    earlier, later = (max(span // step + 3, 0) for span in (origin - first, last - origin))
    origin = origin.as_unit("us" if step.value % 1000 == 0 and not origin.nanosecond else "ns")
    edges = steps_from(origin, -step, earlier)[::-1].append(
        [pd.DatetimeIndex([origin]).as_unit(origin.unit), steps_from(origin, step, later)]
    )
    return Part(", ".join(part.name for part in parts), edges, step, ends, {})


def merge(parts: Sequence[Part], grid: Part, kinds: Mapping[str, Kind], log: Log) -> Part:
    """Return the parts on the grid, without its rows that none reaches, and count what each changed."""
    tracks: dict[str, Track] = {}
    reach = []
    for at, part in enumerate(parts):
        counts: Counter[str] = Counter()
        for name, own in part.tracks.items():
            rows, new = _on_grid(part, own, grid, (name, kinds[name]), log)
            reach += [*rows[:1], *rows[-1:]]
            old = tracks[name] = _with_room(tracks.get(name), new, len(grid.edges) - 1)
            was, ranks = old.band[0, rows], old.ranks[rows]
            is_equal = np.isclose(new.band[0], was, rtol=_EQUAL, atol=0)
            wins = (new.ranks > ranks) | ((new.ranks == ranks) & (ranks > Rank.NOTHING) & ~is_equal)
            both = (ranks == Rank.MEASURED) & (new.ranks == Rank.MEASURED)
            if (both & ~is_equal).sum() >= max(_TELLING, both.sum() / 2):
                _check_overlap(
                    np.where(both, was, np.nan),
                    np.where(both, new.band[0], np.nan),
                    f"{part.name}: {name!r}",
                    grid.step,
                    log,
                )
            counts["added"] += int((wins & (ranks < Rank.ESTIMATE) & (new.ranks > Rank.BLANK_AS_ZERO)).sum())
            counts["replaced"] += int((wins & (ranks == Rank.ESTIMATE)).sum())
            counts["changed"] += int((wins & both).sum())
            old.band[:, rows[wins]] = np.nan
            old.band[: len(new.band), rows[wins]], old.ranks[rows[wins]] = new.band[:, wins], new.ranks[wins]
        if at:
            line = (
                f"{part.name} adds {counts['added']:,} reading(s), replaces {counts['replaced']:,} "
                f"estimate(s), and changes {counts['changed']:,} measured reading(s)."
            )
            log.warn(line) if counts["changed"] else log.note(line, is_change=bool(counts["replaced"]))
    return cut(grid._replace(tracks=tracks), slice(min(reach), max(reach) + 1))


def cut(part: Part, rows: slice) -> Part:
    tracks = {name: Track(each.band[:, rows], each.ranks[rows]) for name, each in part.tracks.items()}
    return part._replace(edges=part.edges[rows.start : rows.stop + 1], tracks=tracks)


def in_zone(part: Part, zone: tzinfo | None) -> Part:
    return part if zone is None else part._replace(edges=part.edges.tz_convert(zone))


def _with_room(old: Track | None, new: Track, rows: int) -> Track:
    """Return a track that can take the new one's bounds and digits."""
    if old is None:
        return Track(np.full((len(new.band), rows), np.nan, new.band.dtype), np.zeros(rows, np.int8))
    more = np.full((max(len(new.band) - len(old.band), 0), rows), np.nan, new.band.dtype)
    return old._replace(band=np.concatenate([old.band, more]))


def _on_grid(
    part: Part, track: Track, grid: Part, channel: tuple[str, Kind], log: Log
) -> tuple[np.ndarray, Track]:
    """Return the grid's rows that a channel reaches, and what it gives each."""
    (name, kind), edges, own = channel, grid.edges.as_unit("ns").asi8, part.edges.as_unit("ns").asi8
    if kind == "register":
        times = part.stamps.as_unit("ns").asi8
        nearest = np.searchsorted(edges[:-1] + np.diff(edges) // 2, times)
        is_near = np.abs(edges[nearest] - times) <= part.step.value // 2
        rows, first = np.unique(nearest[is_near] - grid.ends, return_index=True)
        return rows, Track(track.band[:, is_near][:, first], track.ranks[is_near][first])
    cells = np.searchsorted(edges, own[:-1] + np.diff(own) // 2, "right") - 1
    beyond = np.maximum(edges[cells] - own[:-1], own[1:] - edges[cells + 1])
    if kind == "energy" and beyond.max() > _JITTER * part.step.value:
        raise InputError(
            f"{part.name}: The interval of {name!r} from {part.edges[beyond.argmax()]} lies across two "
            f"of the joined steps of {describe_step(grid.step.value)}: "
            f"check {flag('tz')} and {flag('cadence')}."
        )
    rows, starts = np.unique(cells, return_index=True)
    if len(rows) == len(cells) and part.step == grid.step:
        return rows, track
    present = track.ranks > Rank.NOTHING
    sums = np.add.reduceat(np.where(present, track.band[0], 0), starts, dtype=float)
    covered = np.add.reduceat(np.where(present, np.diff(own), 0), starts)
    is_whole = covered > (np.diff(edges)[rows] - part.step.value // 2 if kind == "energy" else 0)
    if (partial := ~is_whole & (covered > 0)).any():
        log.warn(
            f"{part.name} covers {partial.sum():,} step(s) of {describe_step(grid.step.value)} only in part "
            f"(first from {grid.edges[rows[partial][0]]}), so its {sums[partial].sum():.6g} "
            f"of {name!r} in those are left out."
        )
    values = sums if kind == "energy" else sums / np.maximum(np.add.reduceat(present, starts, dtype=int), 1)
    has_estimate = np.logical_or.reduceat(track.ranks == Rank.ESTIMATE, starts)
    ranks = np.where(has_estimate, Rank.ESTIMATE, np.maximum.reduceat(track.ranks, starts))
    return rows, Track(np.where(is_whole, values, np.nan)[None], np.where(is_whole, ranks, Rank.NOTHING))


def _check_overlap(old: RowValues, new: RowValues, subject: str, step: pd.Timedelta, log: Log) -> None:
    """Where most readings of two files differ, look for a change of unit or of clock behind that."""

    def mostly_equal(first: RowValues, second: RowValues, tolerance: float) -> bool:
        telling = (np.abs(first) > 0) & (np.abs(second) > 0)
        equal = np.isclose(first, second, rtol=tolerance, atol=0)[telling]
        return bool(equal.sum() >= max(_TELLING, 0.8 * len(equal)))

    for factor in (1000, 0.001):
        if mostly_equal(old * factor, new, 0.05):
            raise InputError(
                f"{subject} is {factor:g} times what the files before it hold for the same times, so its "
                f"unit differs: state the unit or a scale with {flag('layout')}."
            )
    lags = {1, *(hours * ONE_HOUR // step for hours in range(1, 15) if step < ONE_DAY)} - {0}
    for lag in sorted(lags):
        if mostly_equal(old[:-lag], new[lag:], _EQUAL) or mostly_equal(old[lag:], new[:-lag], _EQUAL):
            log.warn(
                f"{subject} has the readings of the files before it, but {describe_step(lag * step.value)} "
                f"apart, so its zone or its stamps differ. State those with {flag('layout')}."
            )
            return
