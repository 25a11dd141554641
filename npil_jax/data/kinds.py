"""What a channel measures, which decides how it is binned and filled."""

import re
from typing import Literal

import numpy as np
import pandas as pd

# level: W or V at an instant. energy: Wh used in each interval. register: a running total.
Kind = Literal["level", "energy", "register"]

_ENERGY_UNIT = re.compile(r"(wh|vah|varh)s?\b|\b([kmg]j|m3|m³|ccf|therms?|(kilo)?watt[- ]?hours?)\b")
_LEVEL_UNIT = re.compile(r"\b([km]?(w|va|var)|v|vln|hz|pf|(kilo)?watts?|volts?|amps?)\b|°|%")
_ENERGY_WORD = re.compile(r"energ|énerg|sub metering")
_LEVEL_WORD = re.compile(
    r"power|volt|current|freq|demand|temp|humid|price|leistung|spannung|vermogen|puissance|tension|poten[cz]"
)
_USAGE_WORD = re.compile(
    r"consum|consom|usage|volume|verbrauch|verbruik|förbruk|forbru|tarif|electricity|\bgas\b|"
    r"import|export|offtake|injection|deliver|return|feed in|bezug|einspeis|afname|yield|"
    r"generat|produc|\b(net|costs?|kosten)\b"
)
_TOTAL_WORD = re.compile(r"cumul|counter|lifetime|z(ä|ae|a)hlerstand|meterstand|\bindex\b")


def infer_kind(readings: pd.Series, label: str) -> Kind:
    """Judge a channel by its name and unit (`label`), and by whether its readings keep rising."""
    label = re.sub(r"[_.\s]+", " ", label.casefold())
    is_energy = bool(_ENERGY_UNIT.search(label))
    if not is_energy and _LEVEL_UNIT.search(label):
        return "level"
    is_energy = is_energy or bool(_ENERGY_WORD.search(label))
    says_level = not is_energy and _LEVEL_WORD.search(label)
    says_usage, says_total = _USAGE_WORD.search(label), _TOTAL_WORD.search(label)
    if says_level and not (says_usage or says_total):
        return "level"

    readings = readings.dropna().sort_index(kind="stable")
    changes = np.diff(readings.to_numpy())
    rises, falls = int((changes > 0).sum()), int((changes < 0).sum())
    # A few falls are resets, rollovers or glitches. The name decides how much evidence is enough.
    needed = 0 if says_total else 3 if is_energy or says_usage else 10
    if rises >= needed and falls <= (0.3 if says_total else 0.1) * rises:
        return "register"
    if says_level:
        return "level"
    if is_energy and len(changes) >= 3 and not falls and readings.iloc[0] > 100 * np.ptp(readings.to_numpy()):
        return "register"  # A total that hardly moves, such as export in winter.
    if (
        is_energy
        and len(changes) >= 50
        and readings.abs().min() > 100 * np.quantile(np.abs(changes), 0.9) > 0
    ):
        return "level"  # A total that runs both ways, such as net import, must not be summed.
    # "Consumption" every few seconds is power; every quarter of an hour it is energy.
    if says_usage and not is_energy and len(readings) > 1:
        is_energy = readings.index.unique().diff().median() >= pd.Timedelta("5min")
    return "energy" if is_energy else "level"
