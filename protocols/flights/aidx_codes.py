"""What the gateway does with each code of AIDX: it is followed, or ignored for a stated reason.

The codes are those of IATA's schema 17.1, and those that speak of a flight in lists 1245, 2005 and
9750 of its Code Set Directory 18.1. `CodeContext` is not read, since senders often give a wrong one
or none.
"""

from enum import Enum, auto
from typing import TypeVar

_Meaning = TypeVar("_Meaning")


class Effect(Enum):
    """What a status or an action does to a leg."""

    CANCELS = auto()
    REINSTATES = auto()
    NOT_OPERATING = auto()
    OPERATING = auto()
    DIVERTS = auto()
    RETURNS = auto()
    """The aircraft is back on its stand, so it must leave again."""
    DELETES = auto()


def _each(codes: str, meaning: _Meaning) -> dict[str, _Meaning]:
    return dict.fromkeys(codes.split(), meaning)


# These serve as a status, and as the qualifier of a time.
_OTHER_STEPS = (
    _each("CHK CHC GTO GTG BUS BST FCT BEN GCL FCL GFR TDP", "it is about the passengers")
    | _each("BAG BCL FBG LBG FBA LBA", "it is about the baggage hall")
    | _each(
        "ABA ABD JET DOP DCL DIS CGT CRD FST FND MST MND UNS WAB RDT ENG DIR DIC DIE ADC",
        "duties are timed from the blocks, not from the steps of a turnaround",
    )
    | _each(
        "TKO CTO AI EO ATC INI SEQ GRD HST HEN MZC MZO FIR STE STK STX THM TEN FIN LAN RC",
        "it is about the aircraft's way, not its time on the stand",
    )
)
_FOLLOWED_STEPS = "OFB OFS PBK SAT SRT ONB ONS TDN SCD ED AD SCA EB OB EA AA"

# A text is the reason to ignore the code.
STATUSES: dict[str, Effect | str] = {
    **_each("DX SO", Effect.CANCELS),
    "SQ": Effect.REINSTATES,
    "NOP": Effect.NOT_OPERATING,
    "OP": Effect.OPERATING,
    # Diverted, re-routed, its landing cancelled, or turned back in the air
    **_each("DV DIV D RT LX FR RFA", Effect.DIVERTS),
    **_each("GRT RR RST", Effect.RETURNS),
    **_each("SCH SCT", "only SQ reinstates a flight"),
    **_each(f"{_FOLLOWED_STEPS} DEL EAR E LA SP S NIT NIL", "it moves no duty without a time"),
    **_each("SA SB SC SD SE SF SG SH SI SJ SK SL SM SN 741 749", "it is about the passengers"),
    **_each("7CG 7DO 7IN 7NS 745 FL FS F SPE", "it only describes the flight"),
    **_OTHER_STEPS,
}
ACTIONS: dict[str, Effect | str] = {
    "DELETE": Effect.DELETES,
    **_each("LOCKDOWN DONOTDISPLAY", "it hides a flight, whose work must still be done"),
}

# Each milestone's OperationQualifier/TimeType, best first. The codes with no TimeType are the older
# form, which holds both in one.
DEPARTURE_TIMES = {
    "SOBT": ("OFB/SCT", "SCD"),
    "EOBT": ("OFB/EST", "OFB/HET", "OFB/CAL", "OFB/PLN", "ED"),
    "TOBT": ("OFB/TAR",),
    "TSAT": ("SAT/TAR", "SRT/TAR"),
    "AOBT": ("OFB/ACT", "PBK/ACT", "OFS/ACT", "AD"),
}
ARRIVAL_TIMES = {
    "SIBT": ("ONB/SCT", "SCA"),
    "EIBT": ("ONB/EST", "ONB/HET", "ONB/TAR", "ONB/CAL", "ONB/PLN", "EB"),
    "AIBT": ("ONB/ACT", "ONS/ACT", "OB"),
    "ELDT": ("TDN/EST", "TDN/HET", "TDN/TAR", "TDN/CAL", "EA"),
    "ALDT": ("TDN/ACT", "AA"),
}
_QUALIFIERS = (
    _OTHER_STEPS
    | _each("DX DV DIV RT LX FR RFA GRT RR RST", "the status is followed, not its time")
    | _each("SCH DEL EAR SPE", "it is no step of a flight")
)
_TIME_TYPES = (
    _each("ACL ALL COL EAL ENL ESL HEL HIL HNL LAL NIL REL SCL STL L LT", "it is in local time")
    | _each("ALT COT EAT LAT RET HIT STT ENT", "it is a slot or a bound, not an estimate")
    | _each("NIT HNT", "it only says when more will be known")
    | _each("EET FLT MNG", "it is a duration")
)


def why_not_followed(qualifier: str, time_type: str) -> str:
    """For an OperationTime that gives no milestone at either end of a leg."""
    if reason := _QUALIFIERS.get(qualifier) or _TIME_TYPES.get(time_type):
        return reason
    if qualifier in _FOLLOWED_STEPS.split():
        return "it is none of the milestones from which duties are timed"
    return "IATA's directory has no such time"
