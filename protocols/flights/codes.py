"""Airports and airlines, which one sender names by IATA's code and another by ICAO's."""

from dataclasses import dataclass

# ICAO's and IATA's designators of the larger passenger and cargo airlines. Any other airline is
# known only by the code that is sent.
_AIRLINES = """
    AAL:AA ACA:AC AMX:AM ASA:AS AAY:G4 ASH:YV DAL:DL EDV:9E ENY:MQ FFT:F9 HAL:HA JBU:B6 JIA:OH
    JZA:QK NKS:NK POE:PD QXE:QX RPA:YX SCX:SY SKW:OO SWA:WN TSC:TS UAL:UA VIV:VB VOI:Y4 WJA:WS
    ARG:AR AVA:AV AZU:AD CMP:CM GLO:G3 LAN:LA TAM:JJ
    AEA:UX AEE:A3 AFL:SU AFR:AF AUA:OS BAW:BA BEL:SN BTI:BT CFG:DE DLH:LH EIN:EI EWG:EW EXS:LS
    EZY:U2 FIN:AY IBE:IB ICE:FI ITY:AZ KLM:KL LGL:LG LOG:LM LOT:LO PGT:PC RYR:FR SAS:SK SWR:LX
    SXS:XQ TAP:TP THY:TK TOM:BY TRA:HV TVF:TO VIR:VS VLG:VY VOE:V7 WIF:WF WZZ:W6
    ABY:G9 ELY:LY ETD:EY ETH:ET FDB:FZ GFA:GF KAC:KU KQA:KQ MSR:MS OMA:WY QTR:QR RAM:AT RJA:RJ
    SAA:SA SVA:SV UAE:EK
    AAR:OZ AIC:AI ANA:NH AXM:AK CAL:CI CCA:CA CEB:5J CES:MU CHH:HU CPA:CX CSN:CZ CXA:MF EVA:BR
    GIA:GA HVN:VN IGO:6E JAL:JL KAL:KE LNI:JT MAS:MH PAL:PR SIA:SQ TGW:TR THA:TG VJC:VJ
    ANZ:NZ FJI:FJ JST:JQ QFA:QF VOZ:VA
    ABX:GB BCS:QY CKS:K4 CLX:CV FDX:FX GTI:5Y UPS:5X
"""
_OTHER_CODE = {
    one: other
    for icao, _, iata in (pair.partition(":") for pair in _AIRLINES.split())
    for one, other in ((icao, iata), (iata, icao))
}


def airline_codes(carrier: str) -> tuple[str, ...]:
    """The code that is given, and the same airline's other code if it is known."""
    other = _OTHER_CODE.get(carrier.strip().upper())
    return (carrier, other) if other else (carrier,)


def same_airport(one: str | None, other: str | None) -> bool:
    """In North America the ICAO code is the IATA code after K, C or P."""
    short, long = sorted(((one or "").upper(), (other or "").upper()), key=len)
    return bool(short) and (
        short == long or (len(long) == 4 and long[0] in "KCP" and long[1:] == short)
    )


@dataclass(frozen=True, slots=True)
class Airport:
    """An airport, by each of its codes that is known."""

    codes: tuple[str, ...]

    def is_named(self, code: str | None) -> bool:
        return any(same_airport(code, own) for own in self.codes)

    def can_tell(self, code: str | None) -> bool:
        """Whether that code is of a form in which this airport's own is known."""
        american = any(len(own) == 4 and own[0].upper() in "KCP" for own in self.codes)
        return not code or american or any(len(own) == len(code) for own in self.codes)
