"""Writes AIDX messages that IATA's schema accepts. A time is "HH:MM" on the 14th, or "DD HH:MM"."""

from datetime import datetime


def iso(clock):
    day, _, time = clock.rpartition(" ")
    return f"2027-01-{day or 14}T{time}:00Z"


def at(clock):
    return datetime.fromisoformat(iso(clock)).timestamp()


def tag(name, text="", **attributes):
    """None makes it nil."""
    start = " ".join([name, *(f'{key}="{value}"' for key, value in attributes.items())])
    return f'<{start} xsi:nil="true"/>' if text is None else f"<{start}>{text}</{name}>"


def identity(flight, day=14, repeat=""):
    """`flight` is as "QX 15 EWR IAH"."""
    names = ("Airline", "FlightNumber", "DepartureAirport", "ArrivalAirport")
    named = "".join(map(tag, names, flight.split())) + tag("OriginDate", f"2027-01-{day}")
    return named + (tag("RepeatNumber", repeat) if isinstance(repeat, int) else repeat)


def link(flight, day=14, sequence=None):
    marked = {"FlightSequence": sequence} if sequence else {}
    return tag("AssociatedFlightLegAircraft", flight and identity(flight, day), **marked)


def stand(name, end, usage="Actual"):
    position = tag("AircraftParkingPosition", name, Qualifier="Gate")
    return tag("AirportResources", tag("Resource", position, DepartureOrArrival=end), Usage=usage)


def leg(flight, day=14, *, repeat="", action="", status="", bound="", more="", info="", **times):
    """A time's key is its qualifier and its type, as OFB_SCT."""
    data = "".join(tag("OperationalStatus", code) for code in status.split())
    data += "".join(tag("PlannedArrivalAptHistory", code) for code in bound.split()) + more
    for key, clock in times.items():
        qualifier, _, kind = key.partition("_")
        attributes = {"OperationQualifier": qualifier} | ({"TimeType": kind} if kind else {})
        data += tag("OperationTime", clock and iso(clock), CodeContext="9750", **attributes)
    data += info and tag("AircraftInfo", info)
    head = tag("LegIdentifier", identity(flight, day, repeat))
    return tag("FlightLeg", head + (action and tag("SpecialAction", action)) + tag("LegData", data))


def message(*parts, root="FlightLegNotifRQ", **attributes):
    sender = tag("Originator", CompanyShortName="AODB") if root == "FlightLegNotifRQ" else ""
    spaces = {
        "xmlns": "http://www.iata.org/IATA/2007/00",
        "xmlns:xsi": "http://www.w3.org/2001/XMLSchema-instance",
    }
    return tag(f"IATA_AIDX_{root}", sender + "".join(parts), Version="17.1", **spaces | attributes)
