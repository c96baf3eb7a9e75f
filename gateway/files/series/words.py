"""What headings and labels mean, in the languages of the portals that users download from."""

import re
import unicodedata
from enum import StrEnum
from functools import lru_cache

UNITS = {"kw": 1.0, "w": 1e-3, "mw": 1e3, "kwh": 1.0, "wh": 1e-3, "mwh": 1e3}
"""In kW or kWh."""


class Part(StrEnum):
    """What a column of numbers, or a kind of row, stands for."""

    IMPORT = "import"
    EXPORT = "export"
    NET = "net"
    USE = "consumption"
    GENERATION = "generation"
    UNKNOWN = "values"
    MONEY = "money"
    OTHER = "another quantity"
    LABEL = "label"


def _any(*alternatives: str) -> re.Pattern[str]:
    return re.compile("|".join(alternatives))


# All patterns are matched against `plain` text. The numbers with dots are OBIS codes (IEC 62056).
_EXPORT = _any(
    r"receiv|export|\bfeed ?in|\bfed\b|return|inje[ck]|einspeis|eingespeist|ruckliefer|\bsold\b",
    r"uberschuss|terug ?(ge)?lever\w*|\bto (the )?grid|outflow|reverse|surplus|vertid|excedent",
    r"immess|immission|oddan|dodavka|myynti|inmat|\b[ap] ?-(?!\s?\w)|(?<!\S)-[ap]\b",
    r"\b2\.(8|9|29|5)\.\d|\bkwh? (rec|out)\b|^as kwh",
)
_IMPORT = _any(
    r"import|deliver|\b(netz|strom|wirk|energie)?bezug|afname|offtake|levering|geleverd|purchas",
    r"from (the )?grid|inflow|soutir|prelev|preliev|pobran|pobor|odber|uttag|\b[ap] ?\+|\+[ap]\b",
    r"\b1\.(8|9|29|5)\.\d|\bkwh? del\b|^ae kwh|grid (consum|usage)",
)
_GENERATION = _any(r"generat|produ[ckz](?!t\b)|solar|\bpv|erzeug|ertrag|yield|opwek|tuotanto")
_NET = _any(r"^net(to)?\b|\bnet (usage|consum|energy|load|power|kw)|netotettu|saldo|bilans")
POWER = _any(r"demand|load|power|leistung|puissance|vermogen|potenza|potencia|\beffekt|\bteho")
ENERGY = _any(
    r"usage|consum|consom|energ|verbrauch|verbruik|forbru[gk]|forbrukning|kulutus|zuzycie",
    r"spotreba|tarbimine|使用量",
)
OTHER = _any(
    r"va?rh?\b|\bk?vah?\b|kva|rea[ck]tiv|reattiv|blind|apparent|schein|induc|capacit|factor|\bpf\b",
    r"\btemp(erat\w*)?\b|lampotila|°|carbon|co2|volt|\bamps?\b|ampere|frequen|\bhz\b|%|percent",
    r"humid|irradia|\bgas\b|therms?\b|\bccf\b|\bm3\b|water|\b[3-8]\.(8|9|29)\.\d|\bq ?[+-]",
    r"(?<!wh )(?<!w )\([av]\)|\[[av]\]|intensit",
)
CURRENCIES = {"€": "EUR", "£": "GBP", "euro": "EUR", "zł": "PLN", "円": "JPY"} | {
    code.lower(): code
    for code in re.findall(r"\w+", "USD EUR GBP CHF DKK NOK SEK PLN CZK HUF CAD AUD NZD JPY INR")
}
PRICE = _any(
    r"price|preis|prijs|prix|pre[cz]|\bpris|hinta|\bcena|lb?mp|\brate\b|\brrp\b|\bhoep\b|\bspp\b",
    r"\b(pun|pld)\b|/ ?[km]wh|per.?[km]wh|per (kilo|mega) ?watt",
)
MONEY = _any(
    PRICE.pattern,
    r"cost|charges?\b|credit|kosten|betrag|montant|\bimporte\b|[$€£]|\b(usd|eur|gbp|tax|vat)\b",
)
METER = _any(
    r"meter(?! ?(type|read))|serial|\b(mpan|mprn|nmi|ean|prm|pdl|pod|cups|icp|esiid)\b",
    r"zahl(er|punkt)(?!stand)|compteur|contador|malepunkt",
)
NAME = _any(
    METER.pattern,
    r"id\b|\bid|number|\b(no|nr|num|ref)\b|nummer|account|customer|\bsite|name|address|code|tunnus",
    r"channel|node|zone|version|\bunnamed|^index$",
)
FLAG = _any(r"qualit|kvalit|status|flag|laatu|valid|estimat|\bnotes?\b|comment|\bdst\b|repeated")
CALENDAR = _any(
    r"duration|length|resolu|^(interval|period|year|month|day|hour|minutes?|week|weekday|quarter)$",
    r"settlement period|day of|offset|^pas\b",
)
UNIT_COLUMN = _any(r"^(\w+ )?units?$|^uom|unit of|einheit(?!s)|eenheid|^unit[ea]$|unidad|enhe[dt]$")
VALUE = _any(r"val[ueo]|wert|waarde|quantit|volum|amount|menge|mængde|maara|^column")
REGISTER = _any(r"cumul|register|reading|index|stand\b|odometer|lifetime")
WHOLE = _any(r"\b(total|totaal|totale|gesamt\w*|summe|sum|main|mains|site|whole|grid)\b")
SECONDARY = _any(
    r"\b(max|min)(imum|imal\w*)?\b|forecast|prognos|predict|baseline|previous|contract",
    r"\b(daily|monthly)\b",
)
BAND = _any(
    r"\b((on|off|mid|super off) ?)?peak\b|\bshoulder\b|\b([tlf]|tariff? ?|rate ?|phase ?)[1-3]\b",
    r"\bphase ?[abc]\b|\b(ht|nt|hp|hc|day|night|dag|nacht|jour|nuit|dal|piek|normaal|laag|hoog)\b",
    r"controlled ?load|general ?usage|(?<=\b[12]\.8\.)[1-4]",
    r"\b(hoch|nieder|normaa?l|dal|piek|laag|hoog|dag|nacht|tag)tarie?f\b|\b(pleines?|creuses?)\b",
    r"\b(low|normal|high(?= (tari|rate)|.*wh\b)|(hog|lag)last)\b",
    r"\b(p[1-6]|punta|llano|valle|ponta|cheias?|vazio)\b",
)
_UNIT = re.compile(
    r"(?<![a-z])(kilo ?|mega ?|k ?|m(?: (?=wh))?|)(?:watts?|w)"
    r"(?:[ .·*]?(h)(?:ours?|rs?|s)?)?(?![a-z])"
)
_STARTS = _any(r"start|begin|debut|inicio|inizio|^alku|\b(from|von|ab|van|fra|fran|desde|od)\b")
_ENDS = _any(
    r"\bend(ing|e|time|date|datetime|datum|uhrzeit|zeit)?\b|(hour|period|interval|time)end",
    r"(?<!week)ende?$|^(eind|slut|loppu)|\b(to|until|bis|tot|til|till|fin|fine|hasta|he)\b",
    r"^settlementdate$",  # the Australian market's name for the end of an interval
)
_TIMES = _any(
    r"time|date|\bhours?\b|^(ts|dt|hr|day|tag|dag|dia|data|hora|ora|uur|mtu)\b|period|^interval",
    r"zeit|datum|dato\b|tijd|heure|horodat|fecha|giorno|stunde|aika|\btid|godzina|czas|日時|時刻",
)
_NOT_TIMES = _any(r"zone$|update|created|revis|publish|length|duration|kw|mw|wh\b|flag|\d{4}")


@lru_cache(maxsize=4096)
def plain(text: str) -> str:
    """In lower case and without accents, with the words of a_name and AName set apart."""
    text = re.sub(r"(?<=[a-z]{2})(?<!k)(?=[A-Z])|(?<=k)(?=[A-UX-Z])", " ", text[:300])
    text = unicodedata.normalize("NFKD", text).casefold().replace("квт", "kw").replace("ч", "h")
    text = re.sub(r"[\u0300-\u036f]", "", text)
    return re.sub(r"_|(?<=\w\w)-(?=[a-z])", " ", text).strip()


def units_in(text: str) -> set[str]:
    spaced = re.sub(r"(?<=[a-z]{3})(?=kwh?\b)", " ", plain(text))
    found = _UNIT.findall(re.sub(r"wh ?/ ?h\b", "w", spaced))
    return {f"{prefix[:1]}w{hours}" for prefix, hours in found}


def is_unit(text: str) -> bool:
    return bool(_UNIT.fullmatch(plain(text).strip("()[] ")))


def unit_text(unit: str) -> str:
    return unit.replace("w", "W").replace("m", "M")


def subject(text: str) -> str:
    """What a heading speaks of, without its unit or the words that only say power or energy."""
    words = re.findall(r"[^\W_]+", _UNIT.sub(" ", plain(text)))
    general = _any(POWER.pattern, ENERGY.pattern, r"^(in|value|active|real|avg|average|mean)$")
    return " ".join(word for word in words if not general.search(word))


def flow_in(text: str) -> Part:
    """Which energy the text speaks of."""
    label = plain(text)
    if OTHER.search(label):
        return Part.OTHER
    sent, taken = _EXPORT.search(label), _IMPORT.search(_EXPORT.sub(" ", label))
    if sent or taken:
        return Part.NET if sent and taken else Part.EXPORT if sent else Part.IMPORT
    if _GENERATION.search(label):
        return Part.GENERATION
    if _NET.search(label):
        return Part.NET
    return Part.USE if POWER.search(label) or ENERGY.search(label) else Part.UNKNOWN


def currencies_in(text: str) -> set[str]:
    tokens = re.findall(r"[€£円]|[^\W\d_]+", plain(text))
    return {CURRENCIES[token] for token in tokens if token in CURRENCIES}


def marks_ends(heading: str) -> bool | None:
    """Whether the heading says that times end their interval, or None if it does not say."""
    label = plain(heading)
    return False if _STARTS.search(label) else True if _ENDS.search(label) else None


def names_times(heading: str) -> bool:
    label = plain(heading)
    named = _TIMES.search(label) or marks_ends(heading) is not None
    return bool(named) and not _NOT_TIMES.search(label) and len(label) <= 64
