"""Units as names, headers and title lines spell them, brought to one spelling such as "kWh"."""

import re
from collections.abc import Iterable
from functools import lru_cache
from unicodedata import normalize

from npil_jax.meters import lexicon

_BASES = {
    "Wh": r"w[ .·*]?h|watt[-_ ]?(?:hours?|hrs?|stunden?|uur|heures?|ora|hora)|вт[ .·*⋅]?(?:ч|год)",
    "varh": r"varh",
    "VAh": r"vah",
    "W": r"w|watts?|вт",
    "var": r"var",
    "VA": r"va",
}
_PREFIXES = {"k": "k", "kilo": "k", "к": "k", "m": "M", "mega": "M", "g": "G"}
_FACTORS = {"m": 1e-3, "": 1.0, "k": 1e3, "M": 1e6, "G": 1e9}
_OTHERS = {"m3": "m³", "mj": "MJ", "gj": "GJ", "hz": "Hz", "°c": "°C", "°f": "°F", "%": "%"}
_OTHERS |= {"ccf": "CCF", "therm": "therm", "therms": "therm", "volt": "V", "volts": "V", "amps": "A"}
# On their own these are units, but in a name they may be phases or labels.
_LETTERS = {"v", "a"}

_NO_LETTER_BEFORE, _NO_LETTER_AFTER = r"(?<![^\W\d_])", r"(?![^\W\d_])"
_ELECTRIC = {
    base: re.compile(rf"{_NO_LETTER_BEFORE}({'|'.join(_PREFIXES)}|)(?:{spellings})s?{_NO_LETTER_AFTER}", re.I)
    for base, spellings in _BASES.items()
}
_OTHER = re.compile(rf"(?:{_NO_LETTER_BEFORE}|(?=[°%]))({'|'.join(_OTHERS)}){_NO_LETTER_AFTER}", re.I)
_JOINED = re.compile(r"(?<=[a-z])(?<![Pp]ea)(kWh|K[Ww]h?|(?<![kK])(?<!\b[mM])Wh)(?![a-z])|\b(k?Wh)(?=[A-Z])")
_FUEL = r"m[3³]|[mg]j|therms?|ccf"
_AMOUNT = rf"(?:[km]?wh|{_FUEL})"
_SIGNS = "$¢£¤¥֏؋৳฿៛\u20a0-\u20c0﷼￠￡￥円元원"
_MONEY = (
    "eur|euros?|usd|gbp|chf|aud|cad|nzd|sek|nok|dkk|pln|czk|huf|inr|[øö]re|kr|kč|zł|ft|rs|rappen|pence|"
    "dollars?|cent(s|imes?|avos?|esimi)?|snt|senttiä?|groszy?|paise"
)
# "Energy / kWh" only names a unit, so a ratio needs money or a mass above the line.
_PER_AMOUNT = re.compile(
    rf"(\bper|\bpro|[{_SIGNS}]|co[2₂] ?(eq?)?|\b({_MONEY}))[ /]*{_AMOUNT}|"
    rf"\b(p|ct?|k?g|gr|lbs?|rp|cost) ?/ ?{_AMOUNT}"
)
# Most other currencies have three letters, but so has the last word of "Total use/kWh".
_PER_AMOUNT_PERHAPS = re.compile(rf"(\w |[(\[])(?!use|gas|net|day|out|sum|tag|tot)[^\W\d_]{{3}}/{_AMOUNT}")
_FLOW = re.compile(rf"wh ?/ ?hr?\b|({_FUEL}) ?/ ?(hr?|min|s)\b")
_PER_WORD = r"[ _](?:per|pro|par|por|al)[ _]"
_PERIODS = {
    "min": "min|minute",
    "h": "h|hr|hour|stunde|uur|heure|h?ora",
    "day": "d|day|24 ?h|tag|dag|dygn|j|jour|d[ií]a|giorno",
    "week": "wk|week|woche|semaine|semana",
    "month": "month|monat|maand|mois|mese?",
    "year": "a|yr|year|annum|jahr|jaar|an|a[nñ]n?o",
}
# "kWh/day", but not the tariffs in "kWh/Day rate" and "kWh/Tag/Nacht".
_PER_PERIOD = {
    period: re.compile(
        rf"(?:wh|varh|vah|{_FUEL})(?: ?/ ?|{_PER_WORD})(?:{spellings})"
        rf"{_NO_LETTER_AFTER}(?![ _/-]*(?:rate|tarif|night|nacht|nuit))",
        re.I,
    )
    for period, spellings in _PERIODS.items()
}
_QUANTITY = re.compile(r"\d[\s,;]*[^\W\d_]+")


def is_per_amount(text: str, *, surely: bool = False) -> bool:
    """Return whether `text` names something per unit of energy or gas, such as a price."""
    text = re.sub(r"[_.\s]+", " ", text.casefold())
    return bool(_PER_AMOUNT.search(text) or (not surely and _PER_AMOUNT_PERHAPS.search(text)))


def is_ratio(text: str) -> bool:
    """Return whether `text` names something per amount, or a flow such as m³/h. Neither can be summed."""
    return is_per_amount(text) or bool(_FLOW.search(text.casefold().replace("_", " ")))


def period_of_rate(text: str) -> str:
    """Return the "day" of a rate such as "kWh/day" or "m3 pro Tag", or "" if `text` names no rate."""
    return next((period for period, pattern in _PER_PERIOD.items() if pattern.search(text)), "")


def is_unit(cell: str) -> bool:
    """Return whether `cell` holds a unit and nothing else."""
    bare = normalize("NFKC", cell).strip("[]() ")
    return bare.lower() in {*_OTHERS, *_LETTERS} or any(unit.fullmatch(bare) for unit in _ELECTRIC.values())


@lru_cache(4096)
def unit_in(text: str) -> str:
    """Return the unit that a name or a cell holds, or "" if it holds none."""
    if is_ratio(text):
        return ""
    unit, period = _plain_unit(text), period_of_rate(text)
    return f"{unit}/{period}" if unit and period else unit


def _plain_unit(text: str) -> str:
    text = _JOINED.sub(r" \1\2 ", normalize("NFKC", text))
    for base, pattern in _ELECTRIC.items():
        if found := pattern.search(text):
            is_milli = found[1] == "m" and not found[0].islower()
            return ("m" if is_milli else _PREFIXES.get(found[1].lower(), "")) + base
    if found := _OTHER.search(text):
        return _OTHERS.get(found[1].lower(), "")
    if re.search(r"^V$|[\[(]V[\])]", text.strip()):
        return "V"
    return "A" if re.search(r"(?i)(^|current|strom|stroom|courant|corrente)\W*[\[(]A[\])]", text) else ""


def in_kilo(unit: str) -> tuple[float, str] | None:
    """Return how many kW, kWh, kVA or such a unit of power or energy is, and its base, such as "Wh"."""
    found = re.fullmatch(rf"([mkMG]?)({'|'.join(_BASES)})", unit)
    return (_FACTORS[found[1]] / 1e3, found[2]) if found else None


def conversion(source: str, target: str) -> float | None:
    """Return what turns readings in `source` into `target`, as 1000 for kW and W, or None if nothing does."""
    if source == target:
        return 1.0
    # Milliwatts are left out, since "mW" is as often a slip for MW.
    old, new = (re.fullmatch(rf"([kMG]?)({'|'.join(_BASES)})", unit_in(text)) for text in (source, target))
    return _FACTORS[old[1]] / _FACTORS[new[1]] if old and new and old[2] == new[2] else None


def stated_unit(lines: Iterable[str]) -> str:
    """Return the unit that title or closing lines give for a table's readings, if they give just one.

    "Values in kWh" and "Total: 58 kWh" give one, and "Battery: 10 kWh" does not. "Use in kWh per day" and
    "Total: 58 kWh, 2 kWh/day" tell of the table's step or its mean, so they give no rate.
    """
    units = {
        _plain_unit(line)
        if lexicon.SUM.search(line)
        else unit_in(re.sub(_PER_WORD, " ", _without_quantities(line)))
        for line in lines
        if not is_ratio(line)
    }
    units -= {"", "%", "A"}
    return units.pop() if len(units) == 1 else ""


def _without_quantities(line: str) -> str:
    # A year or a meter's number before a unit is no quantity.
    return _QUANTITY.sub(" ", re.sub(r"\b(\d{6,}|20\d\d)\b|\d+[-/:]\d+", "", line))
