"""The feed as IATA AIDX messages, in any version's namespace and in any envelope.

This module reads the message and finds which ends of each leg are here. `aidx_leg` reads a leg, and
`aidx_codes` says what is done with each code.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from lxml import etree

from protocols.document import DocumentError, parse_time
from protocols.flights.aidx_leg import Element, FlightLeg
from protocols.flights.codes import Airport
from protocols.flights.news import Bulletin, Ignored, LegNews

_FAMILY = "IATA_AIDX_"
_WITH_LEGS = ("IATA_AIDX_FlightLegNotifRQ", "IATA_AIDX_FlightLegRS")
_WITHOUT_LEGS = (
    *("IATA_AIDX_FlightLegRQ", "IATA_AIDX_FuelNotifRQ"),
    *(f"IATA_AIDX_FlightLegLinkGroundMovement{kind}" for kind in ("NotifRQ", "RQ", "RS")),
)
# A judgement: enough of a sender's own words, or of its codes, to act on.
_LONGEST_QUOTE, _MOST_REASONS = 200, 6


class AidxMessage(NamedTuple):
    """One message of a body, which may hold several."""

    legs: list[Element]
    stamp: str | None
    void: str | None
    """Why its legs do not count, if they do not."""
    errors: str
    warnings: str


def read_aidx(payload: bytes, here: Airport) -> Bulletin:
    """If this airport has no code, every leg is taken to leave from it."""
    messages = read_messages(payload)
    stamps = [each.stamp for each in messages if each.stamp and not each.void]
    bulletin = Bulletin(
        max((parse_time("TimeStamp", stamp, utc_if_bare=True) for stamp in stamps), default=None)
    )
    number = 0
    for message in messages:
        if message.void:
            bulletin.ignored.append(f"the message: {message.void}")
        elif message.errors:
            bulletin.refused.append(
                f"the message: it reports an error ({message.errors}); take that to its sender"
            )
        elif message.warnings:
            bulletin.ignored.append(f"the message: its sender warns ({message.warnings})")
        elif not message.legs:
            bulletin.ignored.append("the message: it holds no FlightLeg")
        for element in message.legs:
            number += 1
            if not message.void:
                _add_leg(bulletin, f"FlightLeg {number}", element, here)
    return bulletin


def read_messages(payload: bytes) -> list[AidxMessage]:
    """Raises DocumentError if there is none."""
    root = _parse(payload)
    bodies = _bodies(root)
    # A SOAP service may carry the message as the text of an element.
    for text in () if bodies else root.itertext():
        if isinstance(text, str) and _FAMILY in text and text.lstrip().startswith("<"):
            bodies += _bodies(_parse(re.sub(r"^\s*<\?xml.*?\?>", "", text).encode()))
    if bodies:
        return [_message(body) for body in bodies]
    if fault := _quoted(root.iter("{*}Fault")):
        raise DocumentError(f"it is a SOAP fault ({fault}); take that to its sender")
    raise DocumentError(f"the XML holds no {_WITH_LEGS[0]}; send AIDX or JSON")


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


def _bodies(root: Element) -> list[Element]:
    return list(root.iter(*(f"{{*}}{name}" for name in (*_WITH_LEGS, *_WITHOUT_LEGS))))


def _message(body: Element) -> AidxMessage:
    name, void = body.tag.rpartition("}")[2], None
    if name not in _WITH_LEGS:
        void = f"an {name} tells nothing from which duties are made"
    elif body.get("Target", "").strip().lower() == "test":
        void = "its Target is Test, so its flights are not real"
    elif body.get("TransactionStatusCode") == "Rollback":
        void = "it is a Rollback, which undoes nothing here; send the legs again as they are"
    return AidxMessage(
        body.findall("{*}FlightLeg"),
        body.get("TimeStamp"),
        void,
        _quoted(body.iterfind("{*}Errors")),
        _quoted(body.iterfind("{*}Warnings")),
    )


def _quoted(elements: Iterator[Element]) -> str:
    """The codes and words of errors, warnings or a fault, on one line."""
    parts = [
        part
        for element in elements
        for each in element.iter("*")
        for part in (each.get("Code"), each.get("Type"), each.get("ShortText"), each.text)
    ]
    words = " ".join(" ".join(filter(None, parts)).split())
    return (words[:_LONGEST_QUOTE] or "with no text") if parts else ""


def _add_leg(bulletin: Bulletin, place: str, element: Element, here: Airport) -> None:
    """A leg that comes back to where it left has both its ends here."""
    try:
        leg = FlightLeg(element)
    except DocumentError as error:
        bulletin.add(place, _raise, error)
        return
    leaves = not (here.codes and leg.name.origin) or here.is_named(leg.name.origin)
    lands = any(map(here.is_named, (leg.name.destination, *leg.bound_for)))
    if leaves:
        bulletin.add(place, _news, leg, here, False)
    if lands:
        bulletin.add(place, _news, leg, here, True)
    if not (leaves or lands):
        bulletin.add(place, _passing, leg, here)
    elif unknown := leg.unknown_codes():
        codes = ", ".join(unknown[:_MOST_REASONS])
        bulletin.ignored.append(f"{place}: its status or action {codes} is unknown, and is ignored")


def _raise(error: DocumentError) -> LegNews:
    raise error


def _news(leg: FlightLeg, here: Airport, arrives: bool) -> LegNews:
    if leg.general_aviation and not (leg.name.carrier and leg.name.number):
        raise Ignored("it is general aviation, with no flight number")
    news = leg.news(here, arrives=arrives)
    if not (here.codes or any(news.times.values())) and leg.has_arrival_times():
        raise DocumentError(
            "it has only an arrival's times, and this airport's code is not known; set airport "
            "under [dispatch] in the site file"
        )
    if news == LegNews(news.name, arrives) and (reasons := dict.fromkeys(leg.passed_over())):
        raise Ignored("; ".join(list(reasons)[:_MOST_REASONS]))
    return news


def _passing(leg: FlightLeg, here: Airport) -> LegNews:
    """It may yet be one that was diverted here, since an update need not say so again."""
    origin, destination = leg.name.origin, leg.final_airport
    way = f"it flies from {origin} to {destination or 'an airport that is not named'}"
    if not (here.can_tell(origin) and here.can_tell(destination)):
        raise DocumentError(
            f"{way}, and this airport is known only as {here.codes[0]}; under [dispatch] in the "
            "site file, set airport to its IATA code and airport_icao to its ICAO code"
        )
    stray = f"{way}, and this airport is {here.codes[0]}"
    try:
        return replace(leg.news(here, arrives=True), stray=stray)
    except DocumentError:
        raise Ignored(stray) from None
