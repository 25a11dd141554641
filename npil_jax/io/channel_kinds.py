"""Settle the kind of each channel of a file, and say what was settled."""

from collections.abc import Mapping

import pandas as pd

from npil_jax.io.options import Log, Options, flag, listing, select
from npil_jax.meters.cadence import DAY, parse_cadence
from npil_jax.meters.kinds import Judgement, Kind, judge_kind
from npil_jax.meters.resets import as_increments, false_zeros, restarts_daily

_MEANINGS = {"level": "a level, like W or V", "energy": "energy per interval", "register": "a running total"}


def choose_kinds(
    frames: list[pd.DataFrame], units: Mapping[str, str], stored: Mapping[str, Kind], options: Options
) -> tuple[dict[str, Kind], dict[str, Judgement]]:
    """Return each channel's kind, from the user, the file or its readings, and the last ones' judgements."""
    readings = {name: frame[name] for frame in frames for name in frame}
    kinds = {name: kind for name, kind in stored.items() if name in readings}
    given = {"*": options.kinds} if isinstance(options.kinds, str) else options.kinds or {}
    for wanted, kind in given.items():
        kinds |= dict.fromkeys(select([str(wanted)], list(readings), "channel"), kind)
    judged = {
        name: judge_kind(readings[name], f"{name} {units[name]}") for name in readings if name not in kinds
    }
    return kinds | {name: judgement.kind for name, judgement in judged.items()}, judged


def sum_daily_counters(
    frames: list[pd.DataFrame], kinds: dict[str, Kind], options: Options, log: Log
) -> tuple[list[pd.DataFrame], dict[str, Kind]]:
    """At a cadence of days, turn counters that restart daily into energy: each midnight they only read 0."""
    if options.cadence is None or parse_cadence(options.cadence) < DAY:
        return frames, kinds
    frames, kinds = [frame.copy(deep=False) for frame in frames], dict(kinds)
    for frame in frames:
        for name in frame:
            if kinds[name] == "register" and restarts_daily(frame[name].dropna().sort_index(kind="stable")):
                frame[name], kinds[name] = as_increments(frame[name]).to_numpy(), "energy"
                log.warn(f"{name!r} restarts every day, so at this cadence it becomes energy per interval.")
    return frames, kinds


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
    for name in (name for name in kinds if kinds[name] == "register"):
        readings = frame[name].dropna()
        changes, zeros = readings.diff(), int(false_zeros(readings).sum())
        if 2 * zeros > (readings[readings.ne(0).cummax()] == 0).sum():
            log.warn(
                f"The register {name!r} reads 0 in {zeros:,} row(s) and then carries on: "
                f"if those are no readings, name 0 with {flag('missing')}."
            )
        elif falls := int((changes < 0).sum()):
            log.note(
                f"The register {name!r} falls {falls:,} time(s), most at {changes.idxmin()}: "
                "a reset, a rollover or a false reading. It is kept as it is."
            )
