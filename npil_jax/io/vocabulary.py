"""The words by which exports in many languages name their columns. Each pattern is for `words(name)`."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

import pyarrow as pa
import pyarrow.compute as pc

TIME = re.compile(
    r"(?<!life)(?<!life )time|date|stamp|epoch|unix|zeit|datum|tijd|fecha|heure|日時|日付|時刻|"
    r"\b(ts|t|dt|utc|start|from|created|updated|dato|tid(spunkt?)?|(alku)?aika|ajankohta|czas|cas)\b"
)
END = re.compile(
    r"\b(end|ending|until|to|stop|bis|tot|til|till|fin|fine|fim|ende|eind|einde|slut|hasta|koniec|konec)\b|\bdo$|終了|"
    r"^(end|eind|slut|loppu)(zeit|tijd|tid|datum|time|date|aika)"
)
UNIT = re.compile(
    r"(.* )?(units?|uom|unit of measure(ment)?|\w*(einheit|eenheid|enhed|enhet|yksikko)|unit[ea]|unidade?|"
    r"jednot?s?t?ka|単位)( \d+)?"
)
QUALITY = re.compile(
    r"status|statut|\bstato\b|estado|\btila\b|qualit|kwalit|kvalit|calidad|qualidade|laatu|jakosc|\bflags?\b|"
    r"valid|gultig|estim|schatz|ersatzwert|substitut|interpol|imputed|\bnature\b|obtencion|"
    r"(read|reading|value|data) type|tipo (de |di )?(lectura|dato|leitura)|messart|wertart|messmethode|"
    r"^stav( \d+)?$|品質|状態"
)
SENSOR = re.compile(
    r"(.* )?(entity|statistic|sensor|register|channel|meter|device|variable|metric|measurement|parameter|"
    r"series|field|topic|tag|obis|phase|circuit|appliance|house|household|site|"
    r"customer|name|\w*id)( id| name| code)?"
)
# Such a column names a sensor if it never changes, and holds what the sensor measured otherwise.
OWNER = re.compile(
    r"meter|sensor|channel|device|house|household|building|site|customer|account|phase|kunde|zahler|anlage|"
    r"konto|vertrag|klant|client|cliente|compteur|contador|contatore|contra[ct]t?o?|maler|mittari|licznik"
)
HOUR_NAME = re.compile(
    r"hours?|hr|he|hour (of day|(end|beginn|start)ing)|"
    r"stunde|uur|heure|hora|ora|timme|tunti|klo?|godzina|hodina|時"
)
ESTIMATED = re.compile(
    r"estim|\best\b|substitu|sostitu|sustitu|interpol|extrapol|imputed|calcul|calcol|derived|projected|"
    r"modell?ed|\bfilled|edited|replace|reconstit|ricostr|corri[gj]|corrected|stimat|schatz|schaetz|ersatz|"
    r"ersetzt|[be]e?rechnet|geschat|schatting|berekend|arvio|korjattu|uppskatt|ber[aeæ]k?g?n[ae][dt]|"
    r"anslaet|skønnet|stipulert|szacow|odhad|nahradn|dopocit|becsult|推定|推計|補完|補間"
)
_DIRECTIONS = {
    "in": re.compile(
        r"\b(import(ed)?|delivered|consum(ption|ed|o)|consommation|offtake|(netz)?bezug|verbrauch|afname|"
        r"levering|verbruik|soutirage|prelievo|forbru[gk]|forbrukning|kulutus|pobor|odber)\b|買電"
    ),
    "out": re.compile(
        r"\b(export(ed)?(?! (on|by|at|of|vom|date)\b)|received|feed ?in|injec\w+|(netz)?einspeisung|"
        r"abgabe|teruglevering|immissione|vertid[oa]|excedentes?|produ[ck][st]\w+|tuotanto|oddanie|dodavka)\b|売電"
    ),
}
REMARK = re.compile(r"comment|\bnotes?\b|remark|bemerkung|hinweis|opmerking|observa|remarque|kommentar")


def names_a_sensor(name: str) -> bool:
    """Return whether a column's name says that it tells meters or places apart."""
    is_place = re.search(
        r"\b(flat|apartment|unit|room|plug|zone|station|wohnung)\b|(nr|nummer)$", words(name)
    )
    return bool(is_place or SENSOR.fullmatch(words(name)) or any(map(OWNER.fullmatch, words(name).split())))


def direction_in(text: str) -> str:
    """Return "in" for a text that names energy taken, "out" for energy given, and "" for both or neither."""
    named = [direction for direction, pattern in _DIRECTIONS.items() if pattern.search(words(text))]
    return named[0] if len(named) == 1 else ""


def name_both_directions(texts: Iterable[str]) -> bool:
    """Return whether some of the texts name energy taken, and others energy given."""
    return {*map(direction_in, texts)} >= {*_DIRECTIONS}


def plain_forms(text: pa.Array) -> pa.Array:
    """Return text with full-width digits, no-break spaces and the like as their plain forms."""
    if pc.all(pc.string_is_ascii(text)).as_py() is not False:
        return text
    encoded = text.dictionary_encode()  # Arrow's own NFKC leaves accents apart from their letters.
    plain = [unicodedata.normalize("NFKC", cell) for cell in encoded.dictionary.to_pylist()]
    return pa.array(plain, pa.string()).take(encoded.indices)


@lru_cache(4096)
def words(name: str) -> str:
    """Return a name as lower-case words without accents, however it joined them."""
    plain = "".join(char for char in unicodedata.normalize("NFKD", name) if not unicodedata.combining(char))
    return re.sub(r"[\W_]+", " ", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", plain)).strip().lower() or name
