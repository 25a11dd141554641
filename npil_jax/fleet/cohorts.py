"""Divide a batch's meters into cohorts, each of which is one table for `recover`.

A cohort shares a step and a clock, so no meter is resampled. Its spans may differ a little: the rows outside
a meter's own span are then left empty by `ends="leave"`, and cut off again.
"""

from collections.abc import Callable, Iterator, Sequence

import pandas as pd

from npil_jax.fleet.reading import Meter
from npil_jax.meters.suspect import list_suspects
from npil_jax.recovery.filling.record import MAX_CHANNELS

# A meter spans at least this share of its cohort's rows. The model takes the rest for an outage.
LEAST_SPANNED = 0.5
# A batch's rows do not bound the memory of a fit, if they hold several channels or leave long gaps.
MAX_CELLS = 4_000_000


def form_cohorts(meters: Sequence[Meter], may_pad: Callable[[Meter], bool]) -> Iterator[list[Meter]]:
    """Yield the cohorts. One with a meter that must not be padded has just that meter's span."""
    spans: dict[tuple, list[Meter]] = {}
    for meter in meters:
        index = meter.frame.index
        spans.setdefault((meter.step, str(index.tz), index[0], index[-1], len(index)), []).append(meter)
    cohorts: list[list[Meter]] = []
    growing: list[list[Meter]] = []
    for alike in sorted(spans.values(), key=lambda alike: -len(alike[0].frame)):
        if not all(map(may_pad, alike)):
            cohorts.append(alike)
        elif cohort := next((each for each in growing if _fits(alike[0], each)), None):
            cohort += alike
        else:
            growing.append(alike)
    for cohort in (*cohorts, *growing):
        # `recover` would cut a wider table anywhere, even between one meter's channels.
        channels = min(MAX_CHANNELS, MAX_CELLS // len(common_grid(cohort)))
        size = max(channels // max(meter.frame.shape[1] for meter in cohort), 1)
        count = -(-len(cohort) // size)
        yield from (
            cohort[at * len(cohort) // count : (at + 1) * len(cohort) // count] for at in range(count)
        )


def has_open_end(meter: Meter, *, repair: bool = False) -> bool:
    """Whether a channel lacks the meter's first or last reading, or will once it is repaired."""
    ends = meter.frame.iloc[[0, -1]]
    if repair and list_suspects(meter.frame)[["start", "end"]].isin(list(ends.index)).to_numpy().any():
        return True
    return bool(ends.isna().to_numpy().any())


def common_grid(cohort: Sequence[Meter]) -> pd.DatetimeIndex:
    grid = cohort[0].frame.index
    for index in (meter.frame.index for meter in cohort):
        if index[0] < grid[0] or index[-1] > grid[-1]:
            grid = grid.union(index)
    return grid


def _fits(meter: Meter, cohort: Sequence[Meter]) -> bool:
    """Whether a meter, which is no longer than any in the cohort, lies on its grid and spans enough of it."""
    own, first = meter.frame.index, cohort[0].frame.index
    if meter.step != cohort[0].step or str(own.tz) != str(first.tz):
        return False
    shared = own[own.slice_indexer(first[0], first[-1])]
    if not len(shared) or not shared.equals(first[first.slice_indexer(own[0], own[-1])]):
        return False
    return len(own) >= LEAST_SPANNED * len(common_grid([*cohort, meter]))
