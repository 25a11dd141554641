"""From each sensor's readings to the one table that `read` returns."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from npil_jax.errors import InputError
from npil_jax.io.align import align
from npil_jax.io.intervals import common_multiple
from npil_jax.io.options import Log, Options
from npil_jax.io.readings import Quality, Readings, by_channel, concatenate
from npil_jax.meters.blanks import describe_zeros, guess_blanks, zero_blanks
from npil_jax.meters.cadence import describe_step, parse_cadence
from npil_jax.meters.flags import pack_estimated
from npil_jax.meters.grid import GridFacts
from npil_jax.meters.kinds import Kind
from npil_jax.wording import flag

# A larger file is not put on its own grid as well, so its blanks are judged on the grid asked for.
_MOST_VALUES_TWICE = 3_000_000


def to_table(
    sensors: Sequence[Readings], names: Sequence[str], kinds: Mapping[str, Kind], options: Options, log: Log
) -> tuple[pd.DataFrame, GridFacts]:
    """Put the sensors' channels side by side on one grid.

    Args:
        sensors: All that was read. Channels that are not wanted may still explain a wanted one's blanks.
        names: The channels to return.
        kinds: Every channel's kind.
        options: Their cadence, duplicates and blanks count here.
        log: Takes the remarks.

    Returns:
        The table, with kinds, units and estimated rows in its `attrs`, and what making the grid took.
    """
    wanted, ends = set(names), sensors[0].marks_ends
    rows = sum(len(readings.start) for readings in sensors if wanted & set(readings.values))
    options = _with_whole_intervals(sensors, wanted, kinds, options, log)
    zeroed = None
    if options.blanks == "auto" and (options.cadence is not None or len(names) < len(kinds)):
        zeroed = _zeroed_on_own_grid(sensors, wanted, kinds, options, log)
    chosen = [readings.only(kept) for readings in zeroed or sensors if (kept := _among(readings, wanted))]
    frame, facts = align([readings.to_frame() for readings in chosen], options, kinds, log, ends=ends)
    frame = frame if list(frame) == list(names) else frame[list(names)]
    frame.attrs = _attrs(chosen, names, kinds)
    if options.blanks == "gaps":
        frame.attrs["blanks"] = "gaps"
    elif zeroed is None:
        meanings = guess_blanks(frame, frame.attrs["kinds"])
        frame, zeros = zero_blanks(frame, meanings)
        log.notes += describe_zeros(meanings, zeros)
    if estimated := _estimated(chosen, frame, kinds, replace(options, cadence=facts.cadence)):
        frame.attrs["estimated"] = {
            name: pack_estimated(frame.index, rows) for name, rows in estimated.items()
        }
        counts = ", ".join(f"{rows.sum():,} of {name!r}" for name, rows in list(estimated.items())[:8])
        log.note(f"Some readings are estimates ({counts}). They keep their values, and are marked.")
    return frame, replace(facts, rows=rows)


def _with_whole_intervals(
    sensors: Sequence[Readings], wanted: set[str], kinds: Mapping[str, Kind], options: Options, log: Log
) -> Options:
    """Where the file's own ends show that energy changes its pace, ask for a step that fits all."""
    energy = [one for one in sensors if any(kinds[name] == "energy" for name in _among(one, wanted))]
    if not (step := max(map(common_multiple, energy), default=0)):
        return options
    change = "The energy comes in intervals of several lengths"
    if options.cadence is None:
        log.warn(f"{change}, so all is summed to {describe_step(step)}.")
        return replace(options, cadence=pd.Timedelta(step))
    if parse_cadence(options.cadence) < step:
        raise InputError(
            f"{change}, which cannot be split: choose {describe_step(step)} or more with {flag('cadence')}."
        )
    return options


def _among(readings: Readings, wanted: set[str]) -> list[str]:
    return [name for name in readings.values if name in wanted]


def _attrs(sensors: Sequence[Readings], names: Sequence[str], kinds: Mapping[str, Kind]) -> dict:
    units = {name: unit for readings in sensors for name, unit in readings.units.items()}
    return {
        "kinds": {name: kinds[name] for name in names},
        "units": {name: units[name] for name in names if name in units},
    }


def _zeroed_on_own_grid(
    sensors: Sequence[Readings], wanted: set[str], kinds: Mapping[str, Kind], options: Options, log: Log
) -> list[Readings] | None:
    """Return the readings with 0 for the blanks that mean it, or None if that must wait for the final grid.

    Blanks are judged beside all other channels, and before binning. Otherwise an hour with 30 minutes of
    sun and 30 of blanks would get the mean of the sunny half.
    """
    if sum(len(readings.start) * len(readings.values) for readings in sensors) > _MOST_VALUES_TWICE:
        return None
    frames = [readings.to_frame() for readings in sensors]
    try:
        own, facts = align(frames, replace(options, cadence=None), kinds, Log(), ends=sensors[0].marks_ends)
    except InputError:
        return None
    if options.cadence is not None and facts.cadence.value > parse_cadence(options.cadence):
        return None
    own.attrs = _attrs(sensors, list(own), kinds)
    meanings = guess_blanks(own, own.attrs["kinds"])
    zeroed, counts = zero_blanks(own, meanings)
    notes = describe_zeros(meanings, counts)
    were_zeroed = by_channel(own.isna() & zeroed.notna()) if notes else {}
    zeros = {name: own.index[rows] for name, rows in were_zeroed.items() if name in wanted}
    if any(map(len, zeros.values())):
        log.notes += notes
    return [_with_zeros(readings, zeros) for readings in sensors]


def _with_zeros(readings: Readings, zeros: Mapping[str, pd.DatetimeIndex]) -> Readings:
    if not (own := {name: zeros[name] for name in readings.values if len(zeros.get(name, ()))}):
        return readings
    first, *others = own.values()
    absent = first.append(others).difference(readings.start).as_unit(readings.start.unit)
    blank = {name: np.full(len(absent), np.nan, values.dtype) for name, values in readings.values.items()}
    whole = concatenate([readings, Readings(absent, blank)])
    values = {
        name: np.where(whole.start.isin(times) & np.isnan(whole.values[name]), 0, whole.values[name])
        for name, times in own.items()
    }
    whole = replace(whole, values={**whole.values, **values})
    return whole.take(whole.start.argsort(kind="stable")) if len(absent) else whole


def _estimated(
    sensors: Sequence[Readings], frame: pd.DataFrame, kinds: Mapping[str, Kind], options: Options
) -> dict[str, np.ndarray]:
    """Return the rows of `frame` that hold an estimate, by sending the marks the way that the values went."""
    marks = [
        {name: flags == Quality.ESTIMATED for name, flags in readings.quality.items()} for readings in sensors
    ]
    if not (flagged := [name for own in marks for name, rows in own.items() if rows.any()]):
        return {}
    frames = []
    for readings, own in zip(sensors, marks, strict=True):
        shares = {
            name: np.where(np.isnan(values), np.float32("nan"), own.get(name, False))
            for name, values in readings.values.items()
        }
        frames.append(pd.DataFrame(shares, readings.start, copy=False))
    averaged: dict[str, Kind] = {name: "level" if kind == "energy" else kind for name, kind in kinds.items()}
    options = replace(options, duplicates="mean") if options.duplicates == "auto" else options
    binned, _ = align(frames, options, averaged, Log(), ends=sensors[0].marks_ends)
    rows = {name: (binned[name].reindex(frame.index) > 0).to_numpy() for name in flagged}
    return {name: rows[name] for name in frame if name in rows and rows[name].any()}
