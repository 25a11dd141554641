"""Every word by which exports, in many languages, say what their columns, flags and channels are.

Only guesses use it. Unless its section says otherwise, a pattern is for `words(text)`.
"""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

# Times.
TIME = re.compile(
    r"(?<!life)(?<!life )time|date|stamp|epoch|unix|zeit|datum|tijd|fecha|heure|日時|日付|時刻|"
    r"\b(ts|t|dt|utc|start|from|created|updated|dato|tid(spunkt?)?|(alku)?aika|ajankohta|czas|cas)\b"
)
START = re.compile(r"start|from|begin")
END = re.compile(
    r"\b(end|ending|until|to|stop|bis|tot|til|till|fin|fine|fim|ende|eind|einde|slut|hasta|koniec|konec)\b|"
    r"\bdo$|終了|^(end|eind|slut|loppu)(zeit|tijd|tid|datum|time|date|aika)"
)
# A name such as "von - bis" is that of a whole interval.
FROM = re.compile(r"\b(begin\w*|vo[nm]|van|fran?|od|desde|d[eu]|dal(le)?|debut|ini[cz]io|alku) $")
HOUR = re.compile(
    r"hours?|hr|he|hour (of day|(end|beginn|start)ing)|stunde|uur|heure|hora|ora|timme|tunti|klo?|godzina|"
    r"hodina|時"
)
CALENDAR_FIELD = re.compile(
    r"(?P<year>year|jahr|jaar|annee|ann?o|ar|vuosi|rok|年)|"
    r"(?P<month>month|monat|maand|mois|mese?|manad|maned|kuukausi|miesiac|mesic|月)|"
    rf"(?P<day>day|tag|dag|jour|dia|giorno|paiva|dzien|den|日)|(?P<hour>{HOUR.pattern})|"
    r"(?P<minute>minu+t+[eoia]?|分)|(?P<second>se[ck][ou]nd[eo]?|segundo|秒)"
)
PERIOD = re.compile(r"(.* )?(period[oe]?|interval|slot|half ?hour|hh|sp)( (no|nr|number|id))?")
ABOUT_TIME = re.compile(
    r"year|month|day|hour|minute|second|week|weekday|day of (week|year)|(utc |time ?zone |tz )offset|"
    r"(duration|dauer|duur|duree|durata|duracion|interval+|interval length)( (s|seconds|min|minutes))?|"
    r"(is )?dst"
)
# When a row or a file was made, which is seldom when its readings were taken.
ISSUED = re.compile(
    r"creat|updat|modif|revis|receiv|upload|download|insert|publish|generated|exported|issued|fetched|retrieved"
)
OTHER_TIME = re.compile(rf"\b(max|min|peak|local|utc|gmt|unix|epoch)|reset|{ISSUED.pattern}")

# Zones.
ZONE = re.compile(
    r"time ?zone|zeitzone|tijdzone|tids?s?[zs]one?|aikavyohyke|fuseau( horaire)?|"
    r"(zona|huso|fuso) h?orari[oa]|strefa czasowa"
)
ZONE_COLUMN = re.compile(
    rf"(.* )?({ZONE.pattern}|tz|(utc|gmt) ?(offset|diff\w*|versatz)|offset (from |to )?(utc|gmt))"
    r"( ?(offset|name|id))?( (in )?(h|hours?|min|mins|minutes|s|sec|seconds|ms))?|offset (in )?min(s|utes)?"
)
ZONE_FOLLOWS = re.compile(
    rf"{ZONE.pattern}|\b(times|time ?stamps|zeiten|zeitangaben|tijden)( \w+){{0,2}} in\b"
)
# The words that may stand before that. Any other, such as "billing" or "peak", may speak of other times.
OF_THE_TABLE = re.compile(
    r"((all|alle|the|die|de|le|la|el|il|please|note|that|hinweis|dates?|and|local|data|meter|site|device|"
    r"logger|interval|reading|start|end) )*"
)
LOCAL = re.compile(r"\blo[ck]a+l|ortszeit")
UTC = re.compile(
    r"(?<![a-z])(date|time|datetime|timestamp)?(utc|gmt)(date|time|datetime|timestamp)?(?![a-z])"
)
NOT_UTC = re.compile(r"\b(not|non|nicht|niet|pas)( in| en)? (utc|gmt)\b")
BESIDE_UTC = re.compile(r"\b(not|nicht|niet|pas|from|offset)\b")

# What names a row's meter, and other columns that hold no readings.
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
PLACE = re.compile(r"flat|apartment|unit|room|plug|socket|outlet|zone|node|port|station|wohnung")
SERIES_KEY = re.compile(
    r"\b(name|type|label|direction|classifier|target|mpan|nmi|ean|serial( number)?|"
    r"(meter|metering point|sensor|entity|statistic|channel|register|device|site|system)( id| number)?)$"
)
IDENTIFIER = re.compile(
    r"(.* )?(id|oid|mrid|[ug]uid|ean|mpan|mprn|nmi|postcode|zip|plz|cups|prm|pdl|esiid|gsrn|malo|melo)"
    r"( code)?|(.* )?(serial|meter|account|customer|contract|premise) (number|no|nr)|"
    r"(data|meter|sensor|device|house|site|customer)id|\w+(nummer|nr|numero|tunnus)|"
    rf"(numero|cislo|numer|nr) .*|no? (d[eu] )?({OWNER.pattern})|"
    r"zahlpunkt\w*|(meter |ct )?multiplier|wandlerfaktor"
)
COORDINATE = re.compile(
    r"(.* )?((?P<whole>(lat|long)itud(e|ine)?|(breiten|la?e?ngen|breedte|lengte)gra+d|[緯経]度)|"
    r"(?P<north>lat|breite)|(?P<east>lon|long|lng|lange))( (deg|degrees?|dd|n|e|wgs ?84))*"
)
CODE = re.compile(r"(.* )?(serial|number|no|nr|code|status|quality|flag)|table")
TARIFF = re.compile(r"tarie?ff?[ae]?( indicator)?|fascia|strefa")
TYPE = re.compile(r"typ[eo]?")
ROW_NUMBER = re.compile(
    r"column 1|index|#|row|line|zeile|(.* )?(n[or]|seq(uence)?)|(record|row|line)( number| rn)?|unnamed.*"
)
# How many parts went into each row.
TALLY = re.compile(
    r"\w+s reporting|reporting \w+s|(samples?|readings?|records?) count|"
    r"(n|num|number of|anzahl) (samples|readings|records|messwerte)"
)
SWITCH = re.compile(r"(.* )?(state|mode|relay|switch)")
VALUE = re.compile(r"state|value|val|y|reading|volume|quantity|amount|wert|waarde|valeur|column \d+")
UNIT = re.compile(
    r"(?:(?P<of>.*?) )?(units?|uom|unit (name|of measure(ment)?)|\w*(einheit|eenheid|enhed|enhet|yksikko)|"
    r"unit[ea]|unidade?|jednot?s?t?ka|単位)( \d+)?"
)
EVERY = re.compile(r"\b(all|every|each|alle|jede\w?|elke|tou[st]e?s?|chaque|tod[ao]s|cada|tutt[ei]|ogni)\b")
SUM = re.compile(r"total|\bsum|gesamt|totaal|somme|yhteensä|celkem|razem", re.I)
_DIRECTIONS = {
    "in": re.compile(
        r"\b(import(ed)?|delivered|consum(ption|ed|o)|consommation|offtake|(netz)?bezug|verbrauch|afname|"
        r"levering|verbruik|soutirage|prelievo|forbru[gk]|forbrukning|kulutus|pobor|odber)\b|買電"
    ),
    "out": re.compile(
        r"\b(export(ed)?(?! (on|by|at|of|vom|date)\b)|received|feed ?in|injec\w+|(netz)?einspeisung|abgabe|"
        r"teruglevering|immissione|vertid[oa]|excedentes?|produ[ck][st]\w+|tuotanto|oddanie|dodavka)\b|売電"
    ),
}

# Status columns, and their cells.
QUALITY = re.compile(
    r"status|statut|\bstato\b|estado|\btila\b|qualit|kwalit|kvalit|calidad|qualidade|laatu|jakosc|\bflags?\b|"
    r"valid|gultig|estim|schatz|ersatzwert|substitut|interpol|imputed|\bnature\b|obtencion|"
    r"(read|reading|value|data) type|tipo (de |di )?(lectura|dato|leitura)|messart|wertart|messmethode|"
    r"^stav( \d+)?$|品質|状態"
)
SURELY_QUALITY = re.compile(r"status|flag|qualit")
REMARK = re.compile(r"comment|\bnotes?\b|remark|bemerkung|hinweis|opmerking|observa|remarque|kommentar")
KIND_OF_ROW = re.compile(
    r"(.* )?(source|origine?|method|herkunft|quelle|bron)|(typ[eo]?|tipo)( .*)?|column \d+"
)
ESTIMATED = re.compile(
    r"estim|\best\b|substitu|sostitu|sustitu|interpol|extrapol|imputed|calcul|calcol|derived|projected|"
    r"modell?ed|\bfilled|edited|replace|reconstit|ricostr|corri[gj]|corrected|stimat|schatz|schaetz|ersatz|"
    r"ersetzt|[be]e?rechnet|geschat|schatting|berekend|arvio|korjattu|uppskatt|ber[aeæ]k?g?n[ae][dt]|"
    r"anslaet|skønnet|stipulert|szacow|odhad|nahradn|dopocit|becsult|推定|推計|補完|補間"
)
INVALID = re.compile(
    r"\b(in|un|on|o|u|ne)(valid|gu?e?ltig|geldig|gyldig|giltig|platn)(?!at)|\b(not|non|no|nicht|niet) "
    r"(valid[eoa]?|gultig|geldig|ok|available|disponible|read|measured|gemessen)\b|missing|\bbad\b|error|"
    r"erreur|\bfault|failed|corrupt|rejected|\bnull\b|unavailable|\b(no|keine?|geen|sin|sem) (dat|wert|read|"
    r"lectura|gegevens|dados)|fehl|gestort|storung|ontbre|\bfout|manqu|absent|manca|mangl|saknas|puuttu|"
    r"virhe|\bfalta|\bbrak\b|chyb|neznama hodnota|欠測|欠損|無効"
)
UNUSED = re.compile(r"^(no|zero|geen|kein|pas de|sin|sem) (consum|verbr|consom|usage|use\b)")
MEASURED = re.compile(
    r"^(ok|good|normal|final|raw|true|read|real[ei]?|reel(le)?|brute?)\b|actual|valid|measur|meter|verif|"
    r"provisional|preliminary|gu?e?ltig|gemessen|messwert|wahr|abgelesen|vorlaufig|geldig|gemeten|gelezen|"
    r"voorlopig|mesur|medid|misurat|effettiv|mitattu|\bmalt\b|uppmatt|godk|namer|meren|rzeczyw|"
    r"zmierz|avlest|avlast|aflæst|正常|実績|実測|確定"
)
VALID = re.compile(r"valid[eoa]?|gu?e?ltig|geldig")
FAULT = re.compile(r"error|erreur|fault|fail|fehler|storung|fout|virhe|\bbad\b")
DENIED = re.compile(r"\b(not?|non|nicht|niet|kein|sans|nao) (error|fault|fehler|erreur|estim|subst|gesch)")
# NEM12's and the UK's letters, with NEM12's method numbers; Austria's L1 to L3; the German W, E, V and G.
STATUS_CODE = re.compile(
    r"(?P<measured>[arwvm]|l1|act)|(?P<estimated>[esf](?:\d\d)?|l[23]|sub|[es] \w+|\*+)|"
    r"(?P<missing>[nx]|err|inv|nok)"
)
YES = re.compile(r"true|yes|y|1( 0)?|x|ja|j|oui|si|sim|kylla|wahr|t")
NO = re.compile(r"false|no|n|0( 0)?|nein|nee|non|nao|ei|falsch|f")
DEVICE_STATE = re.compile(r"on|off|idle|standby|running|(dis)?charging")
STATE_CELL = re.compile(r"on|off|true|false|yes|no|ok|good|bad|(in)?valid|actual|measured|estimated?|")
# The first that fits counts, since "missing, estimated" has a value to keep.
MEANINGS = {"estimated": ESTIMATED, "missing": INVALID, "zero": UNUSED, "measured": MEASURED}

# The keys of JSON and XML. Exponents are those of Green Button and DLMS.
TIME_KEY = re.compile(
    r"time|date|stamp|epoch|unix|zeit|datum|tijd|fecha|"
    r"\b(ts|t|x|dt|at|tid|day|utc|start|end|from|to|index|lu|reset)$"
)
ID_KEY = re.compile(r"\b(id|mrid)$")
DATE_KEY = re.compile(r"date|day|datum|dato|fecha")
CLOCK_KEY = re.compile(r"(.* )?(hour|time|period|interval|slot)")
VALUE_KEY = re.compile(r"(.* )?(value|val|y|quantity|reading)")
EXPONENT = re.compile(r"power of ?(ten|10)( multiplier)?|scaler|exponent")
FACTOR = re.compile(r"multiplier|scale|scal(e|ing) factor")
DIVISOR = re.compile(r"divisor|divider")
# A transformer's ratio is stated for the record, and the values may or may not include it.
RATIO = re.compile(r".+ multiplier")

# What a channel measures. These patterns are for case-folded names, with their accents.
ENERGY = re.compile(r"energ|énerg|sub metering|電力量")
# A state never switches off. "Photovoltaic", "Tempo" and "extension" name none.
STATE = re.compile(r"volt(?!ai)|freq|temp(?!o)|humid|price|spannung|(?<!ex)tension")
POWER = re.compile(r"power|demand|wattage|leistung|vermogen|puissance|poten[cz]|\b(effekt|teho|moc)\b|výkon")
LEVEL = re.compile(rf"{STATE.pattern}|{POWER.pattern}|current")
USAGE = re.compile(
    r"consum|consom|usage|volume|verbrauch|verbruik|förbruk|forbru|tarif|electricity|\bgas\b|"
    r"import|export|offtake|injection|deliver|return|feed in|bezug|einspeis|afname|yield|"
    r"levering|kulutus|zużycie|spotřeba|prelievo|generat|produ[ck]|\b(net|costs?|kosten)\b|"
    r"ertrag|erzeugung|lieferung|opwek|soutirage|immissione|tuotanto|pobór|odběr|dodávka|使用量|発電量"
)
TOTAL = re.compile(
    r"cumul|counter|lifetime|z(ä|ae|a)hlerstand|meterstand|\bindex\b|\bstand(?! ?by|ard|ing|ort)"
)
DAILY = re.compile(r"today|daily|heute|tages|vandaag|aujourd|hoy\b|oggi|\b(e ?)?day\b")
NEVER_STEADY = re.compile(r"total|reading|export|return|inject|einspeis|feed in|solar|yield|generat|produc")
PRICE = re.compile(r"price|preis|prijs|prix|precio|prezzo|intensity")
CONSUMED = re.compile(r"consum|usage|verbr")
MONEY = re.compile(r"cost|kost|co[uû]t|amount due|charge\b|betrag|bedrag|[€$£]|\b(eur|usd|gbp)\b")
SOLAR = re.compile(r"(?i)(?<![a-z])pv(?![a-z])|solai?r|(ph|f)otovolt|zonne|inverter|wechselrichter")


@lru_cache(4096)
def words(text: str) -> str:
    """Return a name as lower-case words without accents, however it joined them."""
    plain = "".join(char for char in unicodedata.normalize("NFKD", text) if not unicodedata.combining(char))
    return re.sub(r"[\W_]+", " ", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", plain)).strip().lower() or text


def names_a_sensor(name: str) -> bool:
    """Return whether a column's name says that it tells meters or places apart."""
    title = words(name)
    is_owner = any(OWNER.fullmatch(word) or PLACE.fullmatch(word) for word in title.split())
    return bool(is_owner or SENSOR.fullmatch(title) or title.endswith(("nr", "nummer")))


def direction_in(text: str) -> str:
    """Return "in" for a text that names energy taken, "out" for energy given, and "" for both or neither."""
    named = [direction for direction, pattern in _DIRECTIONS.items() if pattern.search(words(text))]
    return named[0] if len(named) == 1 else ""


def name_both_directions(texts: Iterable[str]) -> bool:
    """Return whether some of the texts name energy taken, and others energy given."""
    return {*map(direction_in, texts)} >= {*_DIRECTIONS}
