"""What a channel measures, which decides how it is binned and filled."""

import re
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from npil_jax.meters import lexicon
from npil_jax.meters.resets import MIN_RESTARTS, restarts_daily, without_false_zeros
from npil_jax.meters.units import is_per_amount, is_ratio, period_of_rate, unit_in

# level: W or V at an instant. energy: Wh used in each interval. register: a running total.
Kind = Literal["level", "energy", "register"]
MEANINGS = {"level": "a level, like W or V", "energy": "energy per interval", "register": "a running total"}

_ENERGY_UNIT = re.compile(r"(wh|vah|varh)s?\b|\b([kmg]j|m3|m³|ccf|therms?|(kilo)?watt[- ]?hours?)\b")
_LEVEL_UNIT = re.compile(r"\b([km]?(w|va|var)|v|vln|hz|pf|(kilo)?watts?|volts?|amps?)\b|°|%")

# "Consumption" every few seconds is power; every quarter of an hour it is energy.
_SHORTEST_USAGE_HOURS = 5 / 60
# A register's falls are resets, rollovers or glitches, so it has at most this many for each rise.
_MOST_FALLS = 0.1
# A name such as "counter" makes a register of readings that fall up to this often for each rise.
_MOST_FALLS_OF_A_TOTAL = 0.3
# The rises that show a counter, if its name fits one and if not.
_FEW_RISES, _MANY_RISES = 3, 10
# A load on a timer also stops at one time of day, but it rises only once or twice before. These are the
# rises for each fall with which a channel may be a daily counter, and with which it is one.
_MAYBE_DAILY, _SURELY_DAILY = 1.5, 2.5
# A total is this many times larger than what it changes by. An interval's energy is not.
_TOTAL_OVER_CHANGE = 100
# No load above this many kW is perfectly steady.
_MOST_STEADY_KW = 100
# Readings that fall this often for each rise count nothing.
_FALLS_OF_A_LOAD = 0.5
# No load keeps rising for this many hours, nor rises this often without a fall.
_LONGEST_CLIMB_HOURS, _LONGEST_CLIMB = 18, 100


class Judgement(NamedTuple):
    """A channel's kind, why it was chosen, and what else it may well be where that evidence is thin."""

    kind: Kind
    evidence: str
    rival: Kind | None = None


def may_share_unit(name: str) -> bool:
    """Return whether a unit that is given for a whole table can be this column's, going by its name."""
    label = _as_label(name)
    return not (
        unit_in(name) or any(word.search(label) for word in (lexicon.LEVEL, lexicon.PRICE, lexicon.MONEY))
    )


def names_a_quantity(name: str) -> bool:
    """Return whether a name holds a unit, or a word for something that meters measure."""
    known = (lexicon.ENERGY, lexicon.LEVEL, lexicon.USAGE, lexicon.TOTAL, lexicon.NEVER_STEADY)
    return bool(unit_in(name)) or any(word.search(_as_label(name)) for word in known)


def names_a_price(name: str) -> bool:
    """Return whether a name is that of a price or such, which may hold for weeks and then leap."""
    label = _as_label(name)
    return is_per_amount(name) or bool(lexicon.PRICE.search(label) and not lexicon.CONSUMED.search(label))


def names_a_state(name: str) -> bool:
    """Return whether a name is that of a voltage, a temperature, a price or such, and not of a load."""
    return bool(lexicon.STATE.search(name.casefold())) or "factor" in name.casefold() or names_a_price(name)


def states_kind(label: str) -> bool:
    """Return whether a name and unit say outright whether the readings are to be summed or averaged."""
    known = (_ENERGY_UNIT, _LEVEL_UNIT, lexicon.ENERGY, lexicon.LEVEL, lexicon.PRICE, lexicon.MONEY)
    return is_ratio(label) or any(word.search(_as_label(label)) for word in known)


def is_level_by_default(kind: str, label: str, *, has_unit: bool) -> bool:
    """Return whether a guessed kind is a level only for want of a unit or a telling name."""
    return kind == "level" and not has_unit and not states_kind(label)


def judge_kind(readings: pd.Series, label: str) -> Judgement:
    """Judge a channel by its name and unit (`label`), and by whether its readings keep rising."""
    label = _as_label(label)
    if names_a_price(label) or is_ratio(label):
        is_sure = lexicon.PRICE.search(label) or is_per_amount(label, surely=True) == is_per_amount(label)
        return Judgement("level", "It is named as a price or a flow.", None if is_sure else "energy")
    is_energy = bool(_ENERGY_UNIT.search(label))
    if not is_energy and _LEVEL_UNIT.search(label):
        return Judgement("level", "Its unit is that of a level.")
    is_energy = is_energy or bool(lexicon.ENERGY.search(label))
    says_level = not is_energy and lexicon.LEVEL.search(label)
    says_usage, says_total = lexicon.USAGE.search(label), lexicon.TOTAL.search(label)
    if says_level and not (says_usage or says_total):
        return Judgement("level", "It is named as a level.")

    readings = _in_order(readings)
    # A rate is not settled at once, since inverters also call their daily counter "kWh/day".
    if is_rate := bool(period_of_rate(label)):
        plain = Judgement("level", "Its unit is a rate.")
    elif is_energy:
        plain = Judgement("energy", "Its name or unit is that of energy, and it does not keep rising.")
    elif says_usage and not says_level and _usual_hours(readings) >= _SHORTEST_USAGE_HOURS:
        plain = Judgement("energy", "It is named as usage, and its rows are minutes or more apart.")
    else:
        plain = Judgement("level", "Nothing says that it is energy, and it does not keep rising.")
    rises, falls = _count_changes(readings)
    is_named = bool(is_energy or says_usage or says_total)
    if (says_total and falls <= _MOST_FALLS_OF_A_TOTAL * rises) or _counts(readings, rises, falls, is_named):
        return Judgement("register", f"It rises {rises:,} time(s), and falls {falls:,}.")
    is_daily = lexicon.DAILY.search(label)
    needed = max(_FEW_RISES if is_named else _MANY_RISES, falls + 1, 0 if is_daily else _MAYBE_DAILY * falls)
    if rises >= needed and restarts_daily(readings):
        if not is_daily and rises < _SURELY_DAILY * falls:
            return Judgement(plain.kind, "It falls at one time of day, but seldom rises before.", "register")
        rival = None if is_daily or falls >= MIN_RESTARTS else plain.kind
        return Judgement("register", "It rises through each day, and starts again.", rival)
    if (is_energy or says_usage) and not (falls or is_rate):
        return _judge_without_falls(readings, rises, label, plain)
    if is_energy and _runs_both_ways(readings):
        return Judgement("level", "It moves both ways by little, like a net total, which has no sum.")
    return plain


def contradict_kind(readings: pd.Series, label: str, kind: Kind) -> Judgement | None:
    """Return what a channel is, if its numbers rule out the `kind` that it was given.

    That happens when a kind outlives `diff` or `cumsum`. Whatever a real meter may do passes: a register that
    restarts, shows false zeros or runs backwards, and a load that climbs for a morning.
    """
    rises, falls = _count_changes(readings := _in_order(readings))
    if kind == "register":
        if falls <= max(_FALLS_OF_A_LOAD * rises, 1):
            return None
        changes = np.diff(readings.to_numpy())
        is_slight = -_TOTAL_OVER_CHANGE * np.median(changes[changes < 0]) < readings.abs().median()
        judged = judge_kind(readings, label)
        if is_slight or "register" in (judged.kind, judged.rival):
            return None
        return Judgement("energy", f"It falls {falls:,} time(s) for {rises:,} rise(s), and by much.")
    if not _keeps_rising(rises, falls) or (kind == "level" and (falls or names_a_state(label))):
        return None
    is_long = readings.index[-1] - readings.index[0] >= pd.Timedelta(hours=_LONGEST_CLIMB_HOURS)
    if is_long or (kind == "energy" and rises >= _LONGEST_CLIMB and not falls):
        return Judgement("register", f"It rises {rises:,} time(s), and falls {falls:,}.")
    return None


def _in_order(readings: pd.Series) -> pd.Series:
    # A fleet's channels share one index, which remembers its order.
    readings = readings if readings.index.is_monotonic_increasing else readings.sort_index(kind="stable")
    present = ~np.isnan(values := readings.to_numpy())
    return readings if present.all() else pd.Series(values[present], readings.index[present], copy=False)


def _keeps_rising(rises: int, falls: int) -> bool:
    return rises >= _MANY_RISES and falls <= _MOST_FALLS * rises


def _counts(readings: pd.Series, rises: int, falls: int, may_flicker: bool) -> bool:
    """Whether readings rise like a register's, but for false zeros and perhaps a last digit that flickers."""
    if may_flicker and falls:
        # A dip is undone by a rise, so neither counts.
        changes = np.diff(readings.to_numpy())
        dips = int(np.count_nonzero((changes < 0) & (changes > -1.5 * np.abs(changes[changes != 0]).min())))
        if rises - dips >= dips / 2 and _keeps_rising(rises - dips, falls - dips):
            return True
    # Each zero explains one fall at most, and counting them spares most channels the search.
    if falls - np.count_nonzero(readings.to_numpy() == 0) > _MOST_FALLS * rises:
        return False
    return _keeps_rising(*_count_changes(without_false_zeros(readings)))


def _runs_both_ways(readings: pd.Series, *, min_readings: int = 50, most: float = 0.9) -> bool:
    """Whether energy is a total such as net import, which keeps moving, but by little. It has no sum."""
    if len(readings) <= min_readings:
        return False
    changes, least = np.abs(np.diff(readings.to_numpy())), np.abs(readings.to_numpy()).min()
    return bool(np.mean(_TOTAL_OVER_CHANGE * changes < least) >= most > np.mean(changes == 0))


def _as_label(name: str) -> str:
    return re.sub(r"[_.\s]+", " ", f"{name} {unit_in(name)}".casefold())


def _judge_without_falls(readings: pd.Series, rises: int, label: str, plain: Judgement) -> Judgement:
    """Tell a total that hardly moves, such as export in winter, from a load that is steady or mostly off."""
    if len(readings) < 3 or not readings.any():
        return plain
    kwh = readings.iloc[0] / (1000 if re.search(r"\b(wh|vah|varh)\b", label) else 1)
    is_still = readings.iloc[0] > _TOTAL_OVER_CHANGE * np.ptp(readings.to_numpy())
    if is_still and plain.kind == "energy":
        if kwh > _MOST_STEADY_KW * _usual_hours(readings):
            return Judgement("register", "It hardly moves, and is too large for a steady load.")
        if lexicon.NEVER_STEADY.search(label):
            return Judgement("register", "It hardly moves, and its name is not a steady load's.", "energy")
    # A total stays where it has got to, while a load that starts at the very end shows no such thing.
    starts_late = (readings == 0).mean() > 0.5 and np.count_nonzero(readings) <= 2 * rises
    if rises >= _FEW_RISES and not starts_late:
        rival = None if is_still else plain.kind
        return Judgement("register", f"It rises {rises:,} time(s), and never falls.", rival)
    return Judgement(
        plain.kind, "It never falls, but hardly rises.", "register" if plain.kind == "energy" else None
    )


def _count_changes(readings: pd.Series) -> tuple[int, int]:
    changes = np.diff(readings.to_numpy())
    return int((changes > 0).sum()), int((changes < 0).sum())


def _usual_hours(readings: pd.Series) -> float:
    steps = np.diff(readings.index.asi8)
    per_hour = pd.Timedelta("1h") / pd.Timedelta(1, readings.index.unit)
    return float(np.median(steps[steps > 0])) / per_hour if steps.any() else 0.0
