"""What a channel measures, which decides how it is binned and filled."""

import re
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from npil_jax.meters import lexicon
from npil_jax.meters.resets import MIN_RESTARTS, MOST_FALLS, false_zeros, keeps_rising, restarts_daily
from npil_jax.meters.units import is_per_amount, is_ratio, period_of_rate, unit_in

# level: W or V at an instant. energy: Wh used in each interval. register: a running total.
Kind = Literal["level", "energy", "register"]

_ENERGY_UNIT = re.compile(r"(wh|vah|varh)s?\b|\b([kmg]j|m3|m³|ccf|therms?|(kilo)?watt[- ]?hours?)\b")
_LEVEL_UNIT = re.compile(r"\b([km]?(w|va|var)|v|vln|hz|pf|(kilo)?watts?|volts?|amps?)\b|°|%")

# "Consumption" every few seconds is power; every quarter of an hour it is energy.
_SHORTEST_USAGE_HOURS = 5 / 60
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


class Judgement(NamedTuple):
    """A channel's kind, and any doubt about it."""

    kind: Kind
    rival: Kind | None = None  # What else the channel may well be, where the evidence is thin.


def infer_kind(readings: pd.Series, label: str) -> Kind:
    """Judge a channel by its name and unit (`label`), and by whether its readings keep rising."""
    return judge_kind(readings, label).kind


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


def names_a_state(name: str) -> bool:
    """Return whether a name is that of a voltage, a temperature, a price or such, and not of a load."""
    label = name.casefold()
    return bool(lexicon.STATE.search(label)) or "factor" in label or is_per_amount(name)


def states_kind(label: str) -> bool:
    """Return whether a name and unit say outright whether the readings are to be summed or averaged."""
    known = (_ENERGY_UNIT, _LEVEL_UNIT, lexicon.ENERGY, lexicon.LEVEL, lexicon.PRICE, lexicon.MONEY)
    return is_ratio(label) or any(word.search(_as_label(label)) for word in known)


def judge_kind(readings: pd.Series, label: str) -> Judgement:
    """Return what `infer_kind` does, and whether it is in doubt."""
    label = _as_label(label)
    is_energy = bool(_ENERGY_UNIT.search(label))
    is_price = lexicon.PRICE.search(label) and not re.search("consum|usage|verbr", label)
    if is_price or is_ratio(label) or (not is_energy and _LEVEL_UNIT.search(label)):
        return Judgement("level")
    is_energy = is_energy or bool(lexicon.ENERGY.search(label))
    says_level = not is_energy and lexicon.LEVEL.search(label)
    says_usage, says_total = lexicon.USAGE.search(label), lexicon.TOTAL.search(label)
    if says_level and not (says_usage or says_total):
        return Judgement("level")

    readings = readings.dropna()
    if not readings.index.is_monotonic_increasing:
        readings = readings.sort_index(kind="stable")
    is_usage = (
        says_usage and not (is_energy or says_level) and _usual_hours(readings) >= _SHORTEST_USAGE_HOURS
    )
    # A rate is not settled at once, since inverters also call their daily counter "kWh/day".
    is_rate = bool(period_of_rate(label))
    otherwise: Kind = "energy" if (is_energy or is_usage) and not is_rate else "level"
    rises, falls = _count_changes(readings)
    if (says_total and falls <= _MOST_FALLS_OF_A_TOTAL * rises) or _rises_but_for_zeros(
        readings, rises, falls
    ):
        return Judgement("register")
    is_daily = lexicon.DAILY.search(label)
    needed = _FEW_RISES if is_energy or says_usage or says_total else _MANY_RISES
    if rises >= max(needed, falls + 1, 0 if is_daily else _MAYBE_DAILY * falls) and restarts_daily(readings):
        if is_daily:
            return Judgement("register")
        if rises >= _SURELY_DAILY * falls:
            return Judgement("register", None if falls >= MIN_RESTARTS else otherwise)
        return Judgement(otherwise, "register")
    if (is_energy or says_usage) and not (falls or is_rate):
        return _judge_without_falls(readings, label, otherwise)
    return Judgement("level" if is_energy and _runs_both_ways(readings) else otherwise)


def _rises_but_for_zeros(readings: pd.Series, rises: int, falls: int) -> bool:
    """Whether the readings rise like a register's, once its false zeros are left out."""
    # Each zero explains one fall at most, and counting them spares most channels the search.
    if falls - np.count_nonzero(readings.to_numpy() == 0) > MOST_FALLS * rises:
        return False
    return keeps_rising(readings[~false_zeros(readings)].to_numpy())


def _runs_both_ways(readings: pd.Series, *, min_readings: int = 50, most: float = 0.9) -> bool:
    """Whether energy is a total such as net import, which keeps moving, but by little. It has no sum."""
    if len(readings) <= min_readings:
        return False
    changes, least = np.abs(np.diff(readings.to_numpy())), np.abs(readings.to_numpy()).min()
    return bool(np.mean(_TOTAL_OVER_CHANGE * changes < least) >= most > np.mean(changes == 0))


def _as_label(name: str) -> str:
    return re.sub(r"[_.\s]+", " ", f"{name} {unit_in(name)}".casefold())


def _judge_without_falls(readings: pd.Series, label: str, otherwise: Kind) -> Judgement:
    """Tell a total that hardly moves, such as export in winter, from a load that is steady or mostly off."""
    rises, _ = _count_changes(readings)
    if len(readings) < 3 or not readings.any():
        return Judgement(otherwise)
    kwh = readings.iloc[0] / (1000 if re.search(r"\b(wh|vah|varh)\b", label) else 1)
    is_still = readings.iloc[0] > _TOTAL_OVER_CHANGE * np.ptp(readings.to_numpy())
    if is_still and otherwise == "energy":
        if kwh > _MOST_STEADY_KW * _usual_hours(readings):
            return Judgement("register")
        if lexicon.NEVER_STEADY.search(label):
            return Judgement("register", otherwise)
    # A total stays where it has got to, while a load that starts at the very end shows no such thing.
    starts_late = (readings == 0).mean() > 0.5 and np.count_nonzero(readings) <= 2 * rises
    if rises >= _FEW_RISES and not starts_late:
        return Judgement("register", None if is_still else otherwise)
    return Judgement(otherwise, "register" if otherwise == "energy" else None)


def _count_changes(readings: pd.Series) -> tuple[int, int]:
    changes = np.diff(readings.to_numpy())
    return int((changes > 0).sum()), int((changes < 0).sum())


def _usual_hours(readings: pd.Series) -> float:
    steps = np.diff(readings.index.asi8)
    per_hour = pd.Timedelta("1h") / pd.Timedelta(1, readings.index.unit)
    return float(np.median(steps[steps > 0])) / per_hour if steps.any() else 0.0
