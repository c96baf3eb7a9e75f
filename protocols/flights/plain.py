"""The feed as JSON: flights by their A-CDM times, duties, head counts, holds and weather."""

import re
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime
from functools import partial
from typing import Any, cast

from protocols.document import DocumentError, Fields, load_json
from protocols.flights.news import (
    Bulletin,
    DemandNews,
    DutyCancelled,
    DutyNews,
    HoldNews,
    LegName,
    LegNews,
    LegStatus,
    News,
    WeatherNews,
    parse_date,
)

ARRIVAL_MILESTONES = {
    "SIBT": "scheduled in-block time",
    "EIBT": "estimated in-block time",
    "AIBT": "actual in-block time",
    "ELDT": "estimated landing time",
    "ALDT": "actual landing time",
}
DEPARTURE_MILESTONES = {
    "SOBT": "scheduled off-block time",
    "EOBT": "estimated off-block time",
    "TOBT": "target off-block time",
    "TSAT": "target start-up approval time",
    "AOBT": "actual off-block time",
}
MILESTONES = ARRIVAL_MILESTONES | DEPARTURE_MILESTONES
_NAME_KEYS = ("flight", "carrier", "date", "origin_date", "origin", "destination", "repeat")
_LEG_TEXTS = ("stand", "aircraft", "registration")
# AIDX's RepeatNumber has at most two digits.
_MOST_REPEATS = 99
DESIGNATOR = re.compile(r"([A-Z]{3}|[A-Z0-9]{2}) ?([0-9]{1,4}[A-Z]?)")
_STATUS: dict[bool | None, LegStatus | None] = {True: "cancelled", False: "reinstated", None: None}
_DUTY_AMOUNTS = ("energy_kwh", "distance_km", "payload_kg", "miss_cost")


def read_json(payload: bytes) -> Bulletin:
    """One flight, or a list of flights, may also stand alone."""
    given = load_json(payload)
    fields = Fields({"flights": given} if isinstance(given, list) else given)
    bulletin = Bulletin(fields.time("time"))
    if "flight" in fields:
        bulletin.add("the flight", _flight, given)
        return bulletin
    fields.only("time", *_LISTS, "hold", "weather")
    for key, read in _LISTS.items():
        for number, item in enumerate(fields.items(key), 1):
            bulletin.add(f"{key}, item {number}", read, item)
    for key, read_one in (("hold", _hold), ("weather", _weather)):
        if fields.get(key) is not None:
            bulletin.add(key, read_one, fields.get(key))
    return bulletin


def _flight(item: Any) -> LegNews:
    """A whole turnaround, under the number of its departure."""
    fields = Fields(item, "it")  # an airport's database has many more keys, which are let be
    return LegNews(
        _name(fields),
        False,
        {name: time for name in MILESTONES if (time := fields.time(name))},
        _STATUS[fields.flag("cancelled")],
        fields.text("stand"),
        fields.text("aircraft"),
        inbound_cancelled=fields.flag("arrival_cancelled"),
    )


def _leg(item: Any, *, arrives: bool) -> LegNews:
    """An arrival or a departure alone. A key that is null clears what was known."""
    fields = Fields(item, "it")
    milestones = ARRIVAL_MILESTONES if arrives else DEPARTURE_MILESTONES
    flags = ("cancelled", "diverted") if arrives else ("cancelled",)
    fields.only(*_NAME_KEYS, *milestones, *_LEG_TEXTS, *flags, "linked")
    status, diverted = _STATUS[fields.flag("cancelled")], fields.flag("diverted")
    if diverted is not None and status != "cancelled":
        status = "diverted" if diverted else status or "operating"
    stand, aircraft, tail = (fields.text(k) or "" if k in fields else None for k in _LEG_TEXTS)
    return LegNews(
        _full_name(fields),
        arrives,
        {name: fields.time(name) for name in milestones if name in fields},
        status,
        stand,
        aircraft,
        tail,
        _linked(fields.get("linked")),
        unlinked="linked" in fields and fields.get("linked") is None,
        arrival_listed=not arrives,
    )


def _linked(given: Any) -> LegName | None:
    if given is None:
        return None
    fields = Fields({"flight": given} if isinstance(given, str) else given, "linked")
    fields.only(*_NAME_KEYS)
    return _full_name(fields)


def _name(fields: Fields) -> LegName:
    fields.need("flight")
    carrier, number = fields.text("carrier"), (fields.text("flight") or "").upper()
    whole = DESIGNATOR.fullmatch(number) if not number.isdecimal() else None
    if whole and (carrier or whole[1]).upper() == whole[1]:
        carrier, number = whole[1], whole[2]
    if not carrier:
        raise DocumentError("carrier is missing; add it, or write flight like UA1545")
    return LegName(carrier, number, local_date=parse_date("date", fields.text("date")))


def _full_name(fields: Fields) -> LegName:
    repeat = fields.number("repeat", 1, _MOST_REPEATS)
    if repeat and not repeat.is_integer():
        raise DocumentError(f"repeat is {repeat:g}; send a whole number")
    return replace(
        _name(fields),
        origin=(fields.text("origin") or "").upper() or None,
        destination=(fields.text("destination") or "").upper() or None,
        origin_date=parse_date("origin_date", fields.text("origin_date")),
        repeat=int(repeat) if repeat else None,
    )


def _duty(item: Any) -> DutyNews | DutyCancelled:
    fields = Fields(item, "it")
    when = ("start", "minutes", "earliest", "latest")
    fields.only("id", *when, "kind", "vehicle", *_DUTY_AMOUNTS, "stand", "after", "cancelled")
    fields.need("id")
    name = fields.text("id") or ""
    if fields.flag("cancelled"):
        return DutyCancelled(name)
    fields.need("start", "minutes")
    after = tuple(Fields({"after": other}).text("after") or "" for other in fields.items("after"))
    return DutyNews(
        name,
        cast(datetime, fields.time("start")),
        fields.number("minutes") or 0.0,
        fields.time("earliest"),
        fields.time("latest"),
        fields.text("kind"),
        fields.text("vehicle"),
        **{key: fields.number(key) for key in _DUTY_AMOUNTS},
        stand=fields.text("stand"),
        after=after,
    )


def _demand(item: Any) -> DemandNews:
    fields = Fields(item, "it")
    fields.only("kind", "start", "counts", "energy_kwh", "miss_cost")
    fields.need("kind", "start", "counts", "energy_kwh")
    counts = tuple(fields.items("counts"))
    if any(type(count) is not int for count in counts):
        raise DocumentError("counts must be whole numbers; correct them")
    return DemandNews(
        fields.text("kind") or "",
        cast(datetime, fields.time("start")),
        counts,
        fields.number("energy_kwh") or 0.0,
        fields.number("miss_cost"),
    )


def _hold(item: Any) -> HoldNews:
    fields = Fields(item, "it")
    fields.only("start", "end", "released")
    hold = HoldNews(fields.time("start"), fields.time("end"), bool(fields.flag("released")))
    if not (hold.start or hold.end or hold.released):
        raise DocumentError("it is empty; give start, end or released")
    return hold


def _weather(item: Any) -> WeatherNews:
    fields = Fields(item, "it")
    fields.only("condition", "temperature_c")
    fields.need("condition")
    return WeatherNews((fields.text("condition") or "").lower(), fields.number("temperature_c"))


_LISTS: dict[str, Callable[[Any], News]] = {
    "flights": _flight,
    "arrivals": partial(_leg, arrives=True),
    "departures": partial(_leg, arrives=False),
    "duties": _duty,
    "demand": _demand,
}
