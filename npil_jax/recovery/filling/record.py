"""Fill a whole record: run the windows, fade them into each other, and finish each channel."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from tqdm import tqdm

from npil_jax.meters.daylight import dark_hours
from npil_jax.meters.runs import RowValues
from npil_jax.recovery.filling import windows
from npil_jax.recovery.filling.learned import Learned
from npil_jax.recovery.filling.plain import linear
from npil_jax.recovery.filling.task import Method, interpolate
from npil_jax.recovery.record import Record, SeriesBands
from npil_jax.recovery.self_test import audit, holdout

# A window with less than this share of a channel's mean count of readings lies mostly inside an outage.
STARVED = 0.25
# A wider table is fitted in groups of neighbouring channels, so that time and memory grow linearly.
MAX_CHANNELS = 256
# A starved window's own estimate fades out over this distance from its readings.
OWN_REACH = pd.Timedelta(hours=6)


def fill_record(record: Record, method: Method, progress: bool) -> Float[np.ndarray, "channel field length"]:
    """Give each channel its `band` in its own float type, and return the tallies of the hidden readings."""
    channels, index = record.channels, record.covered
    histories = [channel.history for channel in channels]
    spec = windows.FillSpec(
        method, record.columns, record.cadence, histories, record.ties.found, record.coverage
    )
    # If nothing is to be estimated, no model need be fitted to what stands in for suspect readings.
    is_whole = not any(len(channel.gaps.starts) or len(channel.flagged) for channel in channels)
    columns = [channel.kept if is_whole else channel.trusted for channel in channels]
    counts = [np.count_nonzero(~np.isnan(column)) for column in columns]
    alive = [channel for channel, count in enumerate(counts) if count]
    bands = [np.zeros((3, len(column)), column.dtype) for column in columns]
    tallies = np.zeros((len(columns), len(audit.Tally._fields), holdout.CLASSES))
    groups = np.array_split(alive, -(-len(alive) // MAX_CHANNELS)) if alive else []
    plan = windows.plan(len(index), len(groups[0]), spec.cadence) if alive else []
    tiles = ((group, *each) for group in groups for each in zip(plan, windows.fades(plan), strict=True))
    total, style = len(groups) * len(plan), "Recovering {percentage:3.0f}%|{bar}| {elapsed}"
    with tqdm(total=total, disable=not progress, bar_format=style) as bar:
        for number, (group, window, fade) in enumerate(tiles):
            readings = np.array([columns[channel][window] for channel in group], float)
            parts, tally = windows.fill_window(
                spec.select(group.tolist(), window),
                readings,
                index[window],
                np.random.default_rng([record.seed, number]),
                lambda share: bar.update(min(share, total - bar.n)),
            )
            tallies[group] += tally
            for row, channel in enumerate(group):
                part, column = parts[:, row], columns[channel]
                own = np.flatnonzero(~np.isnan(readings[row]))
                fair_share = counts[channel] * len(fade) / len(index)
                if np.isnan(part[0, 0]) or len(own) < STARVED * fair_share:
                    usual = _usual_hours(spec.load(channel, column), index, window, spec.coverage)
                    part = _fade_to_usual(part, own, usual, spec)
                bands[channel][:, window] += fade * part
            del parts, part
            bar.update(number + 1 - bar.n)
    for channel, (column, band) in enumerate(zip(columns, bands, strict=True)):
        _finish(spec, channel, column, band, index)
        channels[channel].band = band
    return tallies


def _usual_hours(record: RowValues, index: pd.DatetimeIndex, window: slice, coverage: float) -> SeriesBands:
    """Fill a window with the mean and the spread, by hour of the day, of the record's nearest readings."""
    times, size = np.flatnonzero(~np.isnan(record)), window.stop - window.start
    if not len(times):
        return np.zeros((3, size))
    middle = np.searchsorted(times, window.start + size // 2)
    times = times[max(middle - size // 2, 0) : middle + size // 2]
    by_hour = pd.Series(record[times], dtype=float).groupby(index[times].hour)
    table = [by_hour.mean(), by_hour.quantile((1 - coverage) / 2), by_hour.quantile((1 + coverage) / 2)]
    clock = index[window].hour + index[window].minute / 60 - 0.5
    bands = np.array([np.interp(clock, column.index, column, period=24) for column in table])
    return np.stack([bands[0], bands.min(axis=0), bands.max(axis=0)])


def _fade_to_usual(
    part: SeriesBands, own: np.ndarray, usual: SeriesBands, spec: windows.FillSpec
) -> SeriesBands:
    """Pass from a starved window's own bands, beside its `own` readings, to the record's `usual` ones."""
    if np.isnan(part[0, 0]):
        return usual
    times, own = np.arange(part.shape[1]), np.concatenate([[-np.inf], own, [np.inf]])
    after = np.searchsorted(own, times)
    distance = np.minimum(times - own[after - 1], own[after] - times)
    return part + np.minimum(distance * (spec.cadence / OWN_REACH), 1) * (usual - part)


def _finish(
    spec: windows.FillSpec, channel: int, column: RowValues, band: SeriesBands, index: pd.DatetimeIndex
) -> None:
    """Apply, in place, the rules that need the whole channel."""
    missing = np.isnan(column)
    if missing.all():
        band[:] = np.nan
        return
    if spec.histories[channel]:
        band[:] = spec.accumulate(channel, column.astype(float), band)
    else:
        low, high = np.nanmin(column), np.nanmax(column)
        if spec.method is linear:
            # A gap may outlast a window, and its line needs both of its ends.
            times = np.flatnonzero(missing)
            line = interpolate(column, times)
            band[:, times] += line - band[0, times]
            band[0, times] = line
        elif low == 0 and isinstance(spec.method, Learned) and len(dark := dark_hours(column, index)):
            band[:2, missing & index.hour.isin(dark)] = 0
        if low == high:
            band[:] = low
        elif low >= 0:
            np.maximum(band, 0, out=band)
        np.minimum(band[1], band[0], out=band[1])
        np.maximum(band[2], band[0], out=band[2])
    np.copyto(band, column, where=~missing)
