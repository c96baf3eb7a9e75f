"""Reads the events in an oadrDistributeEvent, each on its own."""

import re
from dataclasses import replace
from datetime import datetime, timedelta

from protocols.demand_response.values import (
    Event,
    EventListing,
    Interval,
    PayloadError,
    ResponseCode,
    Signal,
    Unit,
    scaled,
)
from protocols.openadr.document import Element, child, children, content, name_of, result_of, text
from protocols.openadr.values import (
    MAX_INTERVALS,
    after,
    check_level,
    quoted,
    read_count,
    read_duration,
    read_number,
    read_time,
)

_SCALES = {"p": -12, "n": -9, "micro": -6, "m": -3, "c": -2, "d": -1, "none": 0, "k": 3, "M": 6}
_SCALES |= {"G": 9, "T": 12, "": 0}
_PREFIXED = re.compile(r"([kKMG]?)([wW][hH]?)")
_ITEMS: dict[str, Unit] = {
    "powerReal": "kW",
    "energyReal": "kWh",
    "currencyPerKWh": "per_kWh",
    "currencyPerKW": "per_kW",
}
_RATIOS = ("level", "multiplier", "priceMultiplier", "x-loadControlCapacity")
_RATIOS_AND_OFFSETS = (*_RATIOS, "x-loadControlLevelOffset", "x-loadControlPercentOffset")


def read_events(message: Element) -> EventListing:
    events = [_read_event(node) for node in children(message, "oadrEvent")]
    # An event without an id might be any of those that are known, so none counts as missing.
    complete = result_of(message)[0].startswith("2") and all(event.id for event in events)
    return EventListing(events, complete)


def _read_event(node: Element) -> Event:
    body = child(node, "eiEvent")
    head = child(body, "eventDescriptor")
    status = text(head, "eventStatus").lower()
    event = Event(
        id=text(head, "eventID"),
        program=text(head, "eiMarketContext"),
        test=text(head, "testEvent").lower() not in ("", "false"),
        needs_answer=text(node, "oadrResponseRequired") != "never",
        targets=tuple((name_of(t), content(t)) for t in children(body, "eiTarget/*")),
    )
    if status in ("cancelled", "canceled", "completed"):
        event = replace(event, status="completed" if status == "completed" else "cancelled")
    notes: list[str] = []
    try:
        if not event.id:
            raise PayloadError("it has no eventID")
        revision = read_count(text(head, "modificationNumber") or 0, "modificationNumber")
        event = replace(event, revision=revision, created=_created(head))
        # 1 is the highest priority, and 0 means none.
        event = replace(event, rank=read_count(text(head, "priority") or 0, "priority") or None)
        event = _with_period(event, child(body, "eiActivePeriod/properties"), notes)
        event = replace(event, signals=_signals(body, event, notes))
    except PayloadError as error:
        if event.status == "live" or not event.id:
            return replace(event, problem=str(error), code=ResponseCode.INVALID_DATA)
        notes.append(f"it is {event.status}, so it does not matter that {error}")
    return replace(event, notes=tuple(dict.fromkeys(notes)))


def _created(head: Element | None) -> datetime | None:
    try:
        return read_time(text(head, "createdDateTime"), "createdDateTime")
    except PayloadError:
        return None


def _with_period(event: Event, period: Element | None, notes: list[str]) -> Event:
    if period is None:
        raise PayloadError("it has no eiActivePeriod")
    start = read_time(text(period, "dtstart"), "the start", notes)
    length = read_duration(text(period, "duration"), "the duration", start)
    delay = read_duration(text(period, "tolerance/tolerate/startafter") or "PT0S", "startafter")
    # Rule 47: an event of no duration runs until it is cancelled.
    end = after(start, length) if length else None
    return replace(event, start=start, end=end, shift_range_s=(0.0, delay.total_seconds()))


def _signals(body: Element | None, event: Event, notes: list[str]) -> tuple[Signal, ...]:
    nodes = children(body, "eiEventSignals/eiEventSignal")
    if not nodes:
        raise PayloadError("it has no signal")
    return tuple(_signal(node, event, notes) for node in nodes)


def _signal(node: Element, event: Event, notes: list[str]) -> Signal:
    name, kind = text(node, "signalName"), text(node, "signalType")
    if not name:
        raise PayloadError("a signal has no signalName")
    simple = name.upper() == "SIMPLE"
    unit, exponent = (None, 0) if simple or kind in _RATIOS_AND_OFFSETS else _unit(node, name)
    intervals = []
    for place, start, end, raw in _periods(node, name, event, notes):
        value = read_number(raw, f"the value in {place}")
        if simple:
            check_level(value, f"the value in {place}")
        intervals.append(Interval(start, end, scaled(value, exponent)))
    if not intervals:
        raise PayloadError(f"signal {quoted(name)} has no interval inside the active period")
    classes = tuple(map(content, children(node, "eiTarget/endDeviceAsset")))
    return Signal(name, kind, tuple(intervals), unit, classes)


def _unit(signal: Element, name: str) -> tuple[Unit | None, int]:
    """The unit, and the power of ten that brings a value to it."""
    item = next((n for n in children(signal) if child(n, "itemUnits") is not None), None)
    if item is None:
        return None, 0
    code = text(item, "siScaleCode")
    if code not in _SCALES:
        raise PayloadError(f"signal {quoted(name)} has the unknown siScaleCode {quoted(code)}")
    exponent = _SCALES[code]
    unit = _ITEMS.get(name_of(item)) or _ITEMS.get(text(item, "itemDescription"))
    if watts := _PREFIXED.fullmatch(text(item, "itemUnits")):
        prefix = _SCALES[watts[1].replace("K", "k")]
        if prefix and exponent:
            raise PayloadError(f"signal {quoted(name)} is scaled twice: {watts[0]} and {code}")
        return "kWh" if len(watts[2]) == 2 else "kW", exponent + prefix - 3
    if unit in ("kW", "kWh"):
        return unit, exponent - 3
    if name_of(item) == "currency":
        return unit or ("per_kW" if name == "DEMAND_CHARGE" else "per_kWh"), exponent
    return unit or "other", exponent


def _periods(
    signal: Element, name: str, event: Event, notes: list[str]
) -> list[tuple[str, datetime, datetime | None, str]]:
    """Each interval's place, start, end and raw value, cut to the active period."""
    nodes = _in_order(children(signal, "intervals/interval"))
    if len(nodes) > MAX_INTERVALS:
        raise PayloadError(f"signal {quoted(name)} has more than {MAX_INTERVALS} intervals")
    periods = []
    cursor = event.start
    for number, node in enumerate(nodes, 1):
        place = f"interval {number} of signal {quoted(name)}"
        given = text(node, "dtstart")
        start = read_time(given, f"the start of {place}", notes) if given else cursor
        if start is None:
            raise PayloadError(f"{place} follows one that never ends")
        if not (raw := text(node, "signalPayload")):
            raise PayloadError(f"{place} has no value")
        length = read_duration(text(node, "duration") or "PT0S", f"the duration of {place}", start)
        if not length and number < len(nodes):
            length = _until_next(nodes[number], start, place)
        end = cursor = after(start, length) if length or number < len(nodes) else event.end
        inside = max(start, event.start or start), min(filter(None, (end, event.end)), default=None)
        if inside != (start, end):
            notes.append(f"signal {quoted(name)} is cut to the active period")
        if inside[1] is None or inside[0] < inside[1]:
            periods.append((place, *inside, raw))
    return periods


def _until_next(following: Element, start: datetime, place: str) -> timedelta:
    given = text(following, "dtstart")
    end = read_time(given, f"the start after {place}") if given else start
    return max(end - start, timedelta())


def _in_order(nodes: list[Element]) -> list[Element]:
    """Rule 2: uids number the intervals in order. Other uids say nothing about it."""
    uids = [text(node, "uid") for node in nodes]
    if set(uids) != {str(index) for index in range(len(nodes))}:
        return nodes
    return sorted(nodes, key=lambda node: int(text(node, "uid")))
