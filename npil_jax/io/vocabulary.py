"""The words by which exports in many languages name their columns. Each pattern is for `words(name)`."""

import re
import unicodedata
from functools import lru_cache

TIME = re.compile(
    r"(?<!life)(?<!life )time|date|stamp|epoch|unix|zeit|datum|tijd|fecha|heure|"
    r"\b(ts|t|dt|utc|start|from|created|updated)\b"
)
END = re.compile(
    r"\b(end|ending|until|to|stop|bis|tot|til|till|fin|fine|fim|ende|eind|einde|slut|hasta)\b|\bdo$|"
    r"^(end|eind|slut|loppu)(zeit|tijd|tid|datum|time|date|aika)"
)
UNIT = re.compile(
    r"(.* )?(units?|uom|unit of measure(ment)?|\w*(einheit|eenheid|enhed|enhet|yksikko)|unit[ea]|unidade?|"
    r"jednot?s?t?ka)( \d+)?"
)
QUALITY = re.compile(
    r"status|statut|\bstato\b|estado|\btila\b|qualit|kwalit|kvalit|calidad|qualidade|laatu|jakosc|\bflags?\b|"
    r"valid|gultig|estim|schatz|ersatzwert|substitut|interpol|imputed|\bnature\b|obtencion|"
    r"(read|reading|value|data) type|tipo (de |di )?(lectura|dato|leitura)|messart|wertart|messmethode"
)
SENSOR = re.compile(
    r"(.* )?(entity|statistic|sensor|register|channel|meter|device|variable|metric|measurement|parameter|"
    r"series|field|topic|tag|obis|phase|circuit|appliance|house|household|site|"
    r"customer|name|\w*id)( id| name| code)?"
)
REMARK = re.compile(r"comment|\bnotes?\b|remark|bemerkung|hinweis|opmerking|observa|remarque|kommentar")


@lru_cache(4096)
def words(name: str) -> str:
    """Return a name as lower-case words without accents, however it joined them."""
    plain = "".join(char for char in unicodedata.normalize("NFKD", name) if not unicodedata.combining(char))
    return re.sub(r"[\W_]+", " ", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", plain)).strip().lower() or name
