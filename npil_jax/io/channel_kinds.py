"""Settle the kind of each channel of a file, and say what was settled."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import pandas as pd

from npil_jax.io.options import Log, Options, listing, select
from npil_jax.io.readings import Readings, by_channel
from npil_jax.meters.cadence import DAY, describe_step, parse_cadence
from npil_jax.meters.grid import GridFacts
from npil_jax.meters.kinds import Judgement, Kind, judge_kind, states_kind
from npil_jax.meters.resets import as_increments, restarts_daily
from npil_jax.wording import flag

_MEANINGS = {"level": "a level, like W or V", "energy": "energy per interval", "register": "a running total"}
# With fewer readings to a bin, they meet only where a logger jitters.
_CROWDED = 1.1


def choose_kinds(
    sensors: Sequence[Readings], options: Options
) -> tuple[dict[str, Kind], dict[str, Judgement]]:
    """Return each channel's kind, from the user, the file or its readings, and the last ones' judgements."""
    holders = {name: readings for readings in sensors for name in readings.values}
    kinds = {name: kind for readings in sensors for name, kind in readings.kinds.items() if name in holders}
    given = {"*": options.kinds} if isinstance(options.kinds, str) else options.kinds or {}
    for wanted, kind in given.items():
        kinds |= dict.fromkeys(select([str(wanted)], list(holders), "channel"), kind)
    judged = {
        name: judge_kind(_series(readings, name), _label(readings, name))
        for name, readings in holders.items()
        if name not in kinds
    }
    return kinds | {name: judgement.kind for name, judgement in judged.items()}, judged


def sum_daily_counters(
    sensors: Sequence[Readings], names: Sequence[str], kinds: dict[str, Kind], options: Options, log: Log
) -> tuple[list[Readings], dict[str, Kind]]:
    """At a cadence of days, turn counters that restart daily into energy: each midnight they only read 0."""
    if options.cadence is None or parse_cadence(options.cadence) < DAY:
        return list(sensors), kinds
    result, kinds = [], dict(kinds)
    for readings in sensors:
        values = dict(readings.values)
        for name in (name for name in values if kinds[name] == "register" and name in names):
            if restarts_daily((counter := _series(readings, name)).dropna().sort_index(kind="stable")):
                values[name], kinds[name] = as_increments(counter).to_numpy(), "energy"
                log.warn(f"{name!r} restarts every day, so at this cadence it becomes energy per interval.")
        result.append(replace(readings, values=values))
    return result, kinds


def warn_of_unitless(
    sensors: Sequence[Readings],
    frame: pd.DataFrame,
    judged: Mapping[str, Judgement],
    facts: GridFacts,
    log: Log,
) -> None:
    """Warn where several readings share a bin, and nothing says whether to sum or to average them."""
    if not facts.moved:
        return
    holders = {name: readings for readings in sensors for name in readings.values}
    counts = frame.count().to_dict()
    for kind, done, other in (("level", "averaged", "energy"), ("energy", "summed", "level")):
        doubtful = [
            name
            for name in frame
            if name in judged
            and judged[name].kind == kind
            and not (name in holders[name].units or states_kind(_label(holders[name], name)))
            and _series(holders[name], name).count() > _CROWDED * counts[name]
        ]
        if doubtful:
            log.warn(
                f"The file gives no unit for {listing(doubtful)}, whose readings are {done} in each "
                f"{describe_step(facts.cadence.value)} as {_MEANINGS[kind]}. If they are {_MEANINGS[other]}, "
                f"say {other!r} with {flag('kinds')}."
            )


def note_kinds(frame: pd.DataFrame, judged: Mapping[str, Judgement], log: Log) -> None:
    """Say which kinds were inferred, warn of those in doubt, and report each register's falls."""
    kinds = frame.attrs["kinds"]
    for kind, meaning in _MEANINGS.items():
        names = [name for name in kinds if name in judged and judged[name].kind == kind]
        for rival in (None, *_MEANINGS):
            if group := [name for name in names if judged[name].rival == rival]:
                doubt = f" on thin evidence (it may be {_MEANINGS[rival]})" if rival else ""
                say = log.warn if rival else log.note
                say(f"Taken as {meaning}{doubt}: {listing(group)}; {flag('kinds')} overrides.")
    registers = [name for name in kinds if kinds[name] == "register"]
    for name, readings in by_channel(frame[registers]).items() if registers else ():
        changes = readings.dropna().diff()
        if falls := int((changes < 0).sum()):
            log.note(
                f"The register {name!r} falls {falls:,} time(s), most at {changes.idxmin()}: "
                "a reset, a rollover or a false reading. It is kept as it is."
            )


def _series(readings: Readings, name: str) -> pd.Series:
    return pd.Series(readings.values[name], readings.start, copy=False)


def _label(readings: Readings, name: str) -> str:
    """Return all that the file calls a channel. A long table's one column of values may tell the kind."""
    return f"{name} {readings.units.get(name, '')} {readings.columns.get(name, '')}"
