"""Tells a wide-body from a narrow-body, by IATA code, ICAO designator or common name.

The codes are those of IATA's SSIM appendix A and of ICAO Doc 8643. Both give a family one stem, as
77W and B77W, so a row holds a family and not each of its variants. "Narrow" is every aircraft with
at most one aisle, down to the turboprops.
"""

import re
from enum import StrEnum
from functools import lru_cache


class Body(StrEnum):
    """The size of an aircraft, as far as its ground work goes."""

    NARROW = "narrow"
    WIDE = "wide"
    UNKNOWN = "unknown"


# A name is matched from its start, as capitals and digits with single spaces between them. What
# follows the family is a variant, whose digits say nothing: a 737-330 is no A330.
_END = r"(?:F|SF|BCF|BDSF|P2F|ER|ERF|LR|NEO|W)?\b"
_WIDE = (
    r"WIDE ?(?:BOD(?:Y|IED))?\b|WB\b|TWIN ?AISLE",
    rf"A ?300|300 (?:600|B)|A30[6B]{_END}|AB[346FXY]\b",
    rf"A ?3[13458]0|A?(?:31[023FXY]|3[3458][0-9A-Z]){_END}",
    rf"(?:B ?)?7[4678]7|B?7[4678][0-9A-Z]{_END}|DREAMLINER|JUMBO",
    r"DC ?10|D1[01CFMXY]\b|MD ?1[01]|M1[1FM]\b",
    r"L ?1011?\b|L1[015F]\b|TRISTAR",
    r"IL ?[89]6|IL[9W]\b|I9[3FMXY]\b",
)
_NARROW = (
    r"NARROW ?(?:BOD(?:Y|IED))?\b|NB\b|SINGLE ?AISLE|REGIONAL|TURBOPROP",
    rf"A ?(?:31[89]|32[01])|A?(?:31[89ABNW]|32[0-9A-Z]){_END}|A(?:19|20|21)N{_END}",
    r"A ?220|22[013]\b|BCS[13]\b|CS ?[13](?:00)?\b|C ?SERIES",
    rf"(?:B ?)?7[01235]7|B?7[01235][0-9A-Z]{_END}",
    r"B3[789X]M\b|B?7M[1789J]\b|7S[78]\b|MAX ?(?:[789]|10)\b",
    r"DC ?[389]|D[89][1-9CFLMQTXY]\b|MD ?[89][0-8]|M(?:8[0-8F]|90)\b",
    r"(?:E|ERJ|EMB) ?(?:1[1-479][05]|29[05])|ERJ|E ?JET|E[79][05][LSW]?\b|E[34]5[LX]\b",
    r"ER[34D]\b|EM[2J]\b|E7W\b|29[05]\b",
    r"CRJ|CR[1279AFK]\b|CL ?(?:60|65)",
    r"DHC|DH8[A-D]?\b|DH[1-7LT]\b|Q ?[1-4]00",
    r"ATR|AT[47][2-6]\b|AT[457DFZ]\b|ATP\b",
    r"F ?(?:27|28|50|70|100)\b|F2[1-4]\b|100\b",
    r"B46[1-3]\b|14[1236FXYZ]\b|RJ ?(?:70|85|1H|100)\b|AR[178J]\b|JS ?[34][12]\b|J[34][12]\b",
    r"SF ?34|SF[3BF]\b|SB20\b|S20\b|[DJ][23]28\b|D[23]8\b|FRJ\b|SH3[36]\b|SH[36]\b",
    r"SU9[5S]?\b|SSJ|C ?9[01]9\b|ARJ|AJ27\b|C27\b|MC ?2[13]",
    r"TU ?(?:134|154|204|214)|T(?:154|204?)\b",
    r"B190\b|B350\b|BE[12HS]\b|BE20\b|C208\b|C40[28]\b|CN[1ACJ]\b|PC ?(?:12|24)|PL2\b",
    r"SW[34M]\b|L ?410|L4T\b|BN2[PT]?\b|BNI\b|AN ?2[46]\b|YK4[02]\b|YK[24]\b",
)
_FAMILIES = {Body.WIDE: re.compile("|".join(_WIDE)), Body.NARROW: re.compile("|".join(_NARROW))}
# Makers and lines with no wide-body, whatever number follows: a Saab 340, a King Air 350.
_ONLY_NARROW = re.compile(
    r"\b(?:EMBRAER|BOMBARDIER|CANADAIR|DE ?HAVILLAND|DASH ?[78]|TWIN OTTER|FOKKER|SAAB|DORNIER"
    r"|SHORTS|BAE|BRITISH AEROSPACE|AVRO|JETSTREAM|SUKHOI|SUPERJET|TUPOLEV|CESSNA|CITATION|BEECH"
    r"|KING AIR|PILATUS|PIPER|GULFSTREAM|LEARJET|DASSAULT|FALCON|CHALLENGER)"
)
# The Belugas and the Dreamlifter bear an airliner's number, but are not loaded as one is.
_OUTSIZE = re.compile(r"BELUGA|DREAMLIFTER|600 ?ST\b|743L|LCF\b|^A337$|^33B$")
# Words that leave the size open.
_FILLER = re.compile(
    r"\b(?:AIRBUS|INDUSTRIE|BOEING|MCDONNELL|DOUGLAS|LOCKHEED|ILYUSHIN|COMAC|IRKUT|ANTONOV"
    r"|MITSUBISHI|AEROSPATIALE|ALENIA|FREIGHTER|CARGO|PASSENGER)"
)


@lru_cache(maxsize=1024)
def aircraft_body(name: str | None) -> Body:
    """The size of `77W`, `B77W` or `Boeing 777-300ER`. It never guesses."""
    words = re.sub(r"[^A-Z0-9]+", " ", (name or "").upper()).strip()
    if _OUTSIZE.search(words):
        return Body.UNKNOWN
    if _ONLY_NARROW.search(words):
        return Body.NARROW
    model = " ".join(_FILLER.sub("", words).split())
    return next((body for body, names in _FAMILIES.items() if names.match(model)), Body.UNKNOWN)
