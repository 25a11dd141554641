"""What a channel measures, which decides how it is binned and filled."""

import re
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from npil_jax.meters.resets import false_zeros, keeps_rising, restarts_daily
from npil_jax.meters.units import is_ratio, unit_in

# level: W or V at an instant. energy: Wh used in each interval. register: a running total.
Kind = Literal["level", "energy", "register"]

_ENERGY_UNIT = re.compile(r"(wh|vah|varh)s?\b|\b([kmg]j|m3|m³|ccf|therms?|(kilo)?watt[- ]?hours?)\b")
_LEVEL_UNIT = re.compile(r"\b([km]?(w|va|var)|v|vln|hz|pf|(kilo)?watts?|volts?|amps?)\b|°|%")
_ENERGY_WORD = re.compile(r"energ|énerg|sub metering|電力量")
_LEVEL_WORD = re.compile(
    r"power|volt|current|freq|demand|temp|humid|price|wattage|leistung|spannung|vermogen|puissance|tension|poten[cz]|"
    r"\b(effekt|teho|moc)\b|výkon"
)
_USAGE_WORD = re.compile(
    r"consum|consom|usage|volume|verbrauch|verbruik|förbruk|forbru|tarif|electricity|\bgas\b|"
    r"import|export|offtake|injection|deliver|return|feed in|bezug|einspeis|afname|yield|"
    r"levering|kulutus|zużycie|spotřeba|prelievo|generat|produ[ck]|\b(net|costs?|kosten)\b|"
    r"ertrag|erzeugung|lieferung|opwek|soutirage|immissione|tuotanto|pobór|odběr|dodávka|使用量|発電量"
)
_TOTAL_WORD = re.compile(r"cumul|counter|lifetime|z(ä|ae|a)hlerstand|meterstand|\bindex\b")
_DAILY_WORD = re.compile(r"today|daily|heute|tages|vandaag|aujourd|hoy\b|oggi|\b(e ?)?day\b")
_NEVER_STEADY = re.compile(r"total|reading|export|return|inject|einspeis|feed in|solar|yield|generat|produc")
_PRICE_WORD = re.compile(r"price|preis|prijs|prix|precio|prezzo|intensity")
_MONEY_WORD = re.compile(r"cost|kost|co[uû]t|amount due|charge\b|betrag|bedrag|[€$£]|\b(eur|usd|gbp)\b")


class Judgement(NamedTuple):
    kind: Kind
    rival: Kind | None = None  # What else the channel may well be, where the evidence is thin.


def infer_kind(readings: pd.Series, label: str) -> Kind:
    """Judge a channel by its name and unit (`label`), and by whether its readings keep rising."""
    return judge_kind(readings, label).kind


def may_share_unit(name: str) -> bool:
    """Return whether a unit that is given for a whole table can be this column's, going by its name."""
    label = _as_label(name)
    return not (unit_in(name) or any(word.search(label) for word in (_LEVEL_WORD, _PRICE_WORD, _MONEY_WORD)))


def names_a_quantity(name: str) -> bool:
    """Return whether a name holds a unit, or a word for something that meters measure."""
    known = (_ENERGY_WORD, _LEVEL_WORD, _USAGE_WORD, _TOTAL_WORD, _NEVER_STEADY)
    return bool(unit_in(name)) or any(word.search(_as_label(name)) for word in known)


def states_kind(label: str) -> bool:
    """Return whether a name and unit say outright whether the readings are to be summed or averaged."""
    known = (_ENERGY_UNIT, _LEVEL_UNIT, _ENERGY_WORD, _LEVEL_WORD, _PRICE_WORD, _MONEY_WORD)
    return is_ratio(label) or any(word.search(_as_label(label)) for word in known)


def judge_kind(readings: pd.Series, label: str) -> Judgement:
    """Return what `infer_kind` does, and whether it is in doubt."""
    label = _as_label(label)
    is_energy = bool(_ENERGY_UNIT.search(label))
    is_price = _PRICE_WORD.search(label) and not re.search("consum|usage|verbr", label)
    if is_price or is_ratio(label) or (not is_energy and _LEVEL_UNIT.search(label)):
        return Judgement("level")
    is_energy = is_energy or bool(_ENERGY_WORD.search(label))
    says_level = not is_energy and _LEVEL_WORD.search(label)
    says_usage, says_total = _USAGE_WORD.search(label), _TOTAL_WORD.search(label)
    if says_level and not (says_usage or says_total):
        return Judgement("level")

    readings = readings.dropna()
    if not readings.index.is_monotonic_increasing:
        readings = readings.sort_index(kind="stable")
    # "Consumption" every few seconds is power; every quarter of an hour it is energy.
    is_usage = says_usage and not (is_energy or says_level) and _usual_hours(readings) >= 5 / 60
    otherwise: Kind = "energy" if is_energy or is_usage else "level"
    rises, falls = _count_changes(readings)
    # A few falls are resets, rollovers or glitches. The name decides how much evidence is enough.
    may_keep_rising = falls - np.count_nonzero(readings.to_numpy() == 0) <= 0.1 * rises  # Spares the search.
    if (says_total and falls <= 0.3 * rises) or (
        may_keep_rising and keeps_rising(readings[~false_zeros(readings)].to_numpy())
    ):
        return Judgement("register")
    needed = 3 if is_energy or says_usage or says_total else 10
    is_daily = _DAILY_WORD.search(label)
    if rises >= max(needed, falls + 1, 0 if is_daily else 1.5 * falls) and restarts_daily(readings):
        # A load on a timer also stops at one time of day, but it rises only once or twice before.
        if is_daily:
            return Judgement("register")
        if rises >= 2.5 * falls:
            return Judgement("register", None if falls >= 3 else otherwise)
        return Judgement(otherwise, "register")
    if (is_energy or says_usage) and not falls:
        return _judge_without_falls(readings, label, otherwise)
    if is_energy and len(readings) > 50:
        changes, least = np.abs(np.diff(readings.to_numpy())), np.abs(readings.to_numpy()).min()
        if np.mean(100 * changes < least) >= 0.9 > np.mean(changes == 0):
            return Judgement("level")  # A total that runs both ways, such as net import, must not be summed.
    return Judgement(otherwise)


def _as_label(name: str) -> str:
    return re.sub(r"[_.\s]+", " ", f"{name} {unit_in(name)}".casefold())


def _judge_without_falls(readings: pd.Series, label: str, otherwise: Kind) -> Judgement:
    """Tell a total that hardly moves, such as export in winter, from a load that is steady or mostly off."""
    rises, _ = _count_changes(readings)
    if len(readings) < 3 or not readings.any():
        return Judgement(otherwise)
    kwh = readings.iloc[0] / (1000 if re.search(r"\b(wh|vah|varh)\b", label) else 1)
    is_still = readings.iloc[0] > 100 * np.ptp(readings.to_numpy())
    if is_still and otherwise == "energy":
        if kwh > 100 * _usual_hours(readings):  # As energy, a load of over 100 kW that never varies.
            return Judgement("register")
        if _NEVER_STEADY.search(label):
            return Judgement("register", otherwise)
    # A total stays where it has got to, while a load that starts at the very end shows no such thing.
    starts_late = (readings == 0).mean() > 0.5 and np.count_nonzero(readings) <= 2 * rises
    if rises >= 3 and not starts_late:
        return Judgement("register", None if is_still else otherwise)
    return Judgement(otherwise, "register" if otherwise == "energy" else None)


def _count_changes(readings: pd.Series) -> tuple[int, int]:
    changes = np.diff(readings.to_numpy())
    return int((changes > 0).sum()), int((changes < 0).sum())


def _usual_hours(readings: pd.Series) -> float:
    steps = np.diff(readings.index.asi8)
    per_hour = pd.Timedelta("1h") / pd.Timedelta(1, readings.index.unit)
    return float(np.median(steps[steps > 0])) / per_hour if steps.any() else 0.0
