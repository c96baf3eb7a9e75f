"""The feed as IATA AIDX flight leg notifications, in any version's namespace."""

from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

from lxml import etree

from protocols.document import DocumentError, parse_time
from protocols.flights.news import Bulletin, Ignored, LegName, LegNews, parse_date

Element = etree._Element

_ROOTS = ("IATA_AIDX_FlightLegNotifRQ", "IATA_AIDX_FlightLegRS")
# A leg leaves one airport and reaches another, so only one of these tables is about this one.
_LEAVING = {
    ("OFB", "SCT"): "SOBT",
    ("OFB", "EST"): "EOBT",
    ("OFB", "CAL"): "EOBT",
    ("OFB", "TAR"): "TOBT",
    ("SRT", "TAR"): "TSAT",
    ("OFB", "ACT"): "AOBT",
}
_ARRIVING = {
    ("ONB", "SCT"): "SIBT",
    ("ONB", "EST"): "EIBT",
    ("ONB", "ACT"): "AIBT",
    ("TDN", "EST"): "ELDT",
    ("TDN", "ACT"): "ALDT",
}
_CANCELLED = "DX"


class Leg(NamedTuple):
    """One leg of a message, whichever airport it leaves from."""

    number: int
    """Its place in the message."""
    origin: str
    destination: str
    news: LegNews
    """With the times at both of its ends."""


def read_aidx(payload: bytes, airport: str | None) -> Bulletin:
    """Without `airport`, every leg is taken to leave from here."""
    bodies = _bodies(payload)
    stamp = bodies[0].get("TimeStamp")
    bulletin = Bulletin(parse_time("TimeStamp", stamp, utc_if_bare=True) if stamp else None)
    for number, leg in enumerate(_legs(bodies), 1):
        bulletin.add(f"FlightLeg {number}", _leg, leg, airport and airport.upper())
    return bulletin


def read_legs(payload: bytes) -> tuple[list[Leg], list[str]]:
    """Every leg of a saved message, and why any could not be read."""
    legs, refused = [], []
    for number, leg in enumerate(_legs(_bodies(payload)), 1):
        try:
            news = _news(name := _identifier(leg), leg, leaving=True)
            arrival = {
                milestone: time for milestone, time in _times(leg, _ARRIVING).items() if time
            }
        except DocumentError as error:
            refused.append(f"FlightLeg {number}: {error}")
            continue
        origin, destination = _text(name, "DepartureAirport"), _text(name, "ArrivalAirport")
        legs.append(
            Leg(number, origin, destination, replace(news, times={**news.times, **arrival}))
        )
    return legs, refused


def _bodies(payload: bytes) -> list[Element]:
    root = _parse(payload)
    bodies = list(root.iter(*(f"{{*}}{name}" for name in _ROOTS)))  # also inside a SOAP envelope
    if not bodies:
        raise DocumentError(f"the XML holds no {_ROOTS[0]}; send AIDX or JSON")
    return bodies


def _legs(bodies: list[Element]) -> list[Element]:
    return [leg for body in bodies for leg in body.iterfind("{*}FlightLeg")]


def _identifier(leg: Element) -> Element:
    if not (names := _all(leg, "LegIdentifier")):
        raise DocumentError("LegIdentifier is missing; add it")
    return names[0]


def _parse(payload: bytes) -> Element:
    parser = etree.XMLParser(
        resolve_entities=False, no_network=True, load_dtd=False, remove_comments=True
    )
    try:
        root = etree.fromstring(payload.lstrip(), parser)
    except etree.XMLSyntaxError as error:
        raise DocumentError(f"it is not well-formed XML ({error.msg:.100}); correct it") from None
    if root.getroottree().docinfo.internalDTD is not None:
        raise DocumentError("it has a DOCTYPE, which AIDX never needs; remove that")
    return root


def _all(element: Element, path: str) -> list[Element]:
    return element.findall("/".join(f"{{*}}{step}" for step in path.split("/")))


def _text(element: Element, path: str) -> str:
    return next((found.text or "" for found in _all(element, path)), "").strip().upper()


def _leg(leg: Element, airport: str | None) -> LegNews:
    own = _identifier(leg)
    if airport is None or _text(own, "DepartureAirport") in (airport, ""):
        return _news(own, leg, leaving=True)
    if _text(own, "ArrivalAirport") == airport:
        for onward in _all(leg, "LegData/AssociatedFlightLegAircraft"):
            name = next(iter(_all(onward, "LegIdentifier")), onward)
            downline = onward.get("FlightSequence", "").lower() == "downline"
            if downline or _text(name, "DepartureAirport") == airport:
                return _news(name, leg, leaving=False)
    raise Ignored("it neither leaves from here nor names a flight that does")


def _news(name: Element, leg: Element, *, leaving: bool) -> LegNews:
    carrier, number = _text(name, "Airline"), _text(name, "FlightNumber")
    said = _times(leg, _LEAVING if leaving else _ARRIVING)
    times = {milestone: time for milestone, time in said.items() if time}
    day = parse_date("OriginDate", _text(name, "OriginDate"))
    if not (carrier and number and (day or times)):
        raise DocumentError("the flight needs Airline, FlightNumber and OriginDate; add them")
    codes = {(s.text or "").strip().upper() for s in _all(leg, "LegData/OperationalStatus")} - {""}
    kinds = (_text(leg, f"LegData/AircraftInfo/Aircraft{kind}") for kind in ("SubType", "Type"))
    return LegNews(
        LegName(carrier, number, _text(name, "OperationalSuffix"), origin_date=day),
        False,
        said,
        # The departure may still go with another aircraft when the inbound leg is cancelled.
        ("cancelled" if _CANCELLED in codes else "reinstated") if codes and leaving else None,
        stand=_stand(leg) if leaving else None,
        aircraft=next(filter(None, kinds), "")[:20] or None,
    )


def _stand(leg: Element) -> str | None:
    """The actual one, or else the planned. A leg also names its stand at the other airport."""
    stands = {
        resources.get("Usage", "").lower(): stand
        for resources in _all(leg, "LegData/AirportResources")
        for resource in _all(resources, "Resource")
        if resource.get("DepartureOrArrival", "Departure").lower() == "departure"
        and (stand := _text(resource, "AircraftParkingPosition")[:40])
    }
    return stands.get("actual") or next(iter(stands.values()), None)


def _times(leg: Element, table: dict[tuple[str, str], str]) -> dict[str, datetime | None]:
    """None for a time that is nil, which withdraws it."""
    times: dict[str, datetime | None] = {}
    for element in _all(leg, "LegData/OperationTime"):
        key = (element.get("OperationQualifier", ""), element.get("TimeType", ""))
        if (milestone := table.get(key)) and not times.get(milestone):
            text, place = (element.text or "").strip(), f"OperationTime {'/'.join(key)}"
            times[milestone] = parse_time(place, text, utc_if_bare=True) if text else None
    return times
