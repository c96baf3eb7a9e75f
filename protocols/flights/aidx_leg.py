"""One FlightLeg of AIDX, as news of its departure or of its arrival.

An element that is left out says nothing. One that is nil or empty clears what was said before.
"""

import re
from collections.abc import Iterator
from datetime import date, datetime

from lxml import etree

from protocols.document import DocumentError, parse_time, shown
from protocols.flights.aidx_codes import (
    ACTIONS,
    ARRIVAL_TIMES,
    DEPARTURE_TIMES,
    STATUSES,
    Effect,
    why_not_followed,
)
from protocols.flights.codes import Airport, same_airport
from protocols.flights.news import LegName, LegNews, LegStatus, parse_date

Element = etree._Element
_Children = dict[str, list[Element]]
"""By name, without the namespace."""

# A judgement: the schema's codes have at most 10 characters. It bounds what reaches the store.
_LONGEST_CODE = 40
# What a system that keeps no origin date sends for one.
_NO_DATE = date(2000, 1, 1)
# The codes of a type that has none.
_NO_TYPE = ("ZZZ", "ZZZZ")
_MILESTONE_CODES = {
    code for end in (DEPARTURE_TIMES, ARRIVAL_TIMES) for codes in end.values() for code in codes
}


class FlightLeg:
    """Raises DocumentError for a leg with no name, and `news` does for a time that is wrong."""

    def __init__(self, element: Element) -> None:
        self._parts = parts = _children(element)
        names = parts.get("LegIdentifier") or parts.get("GeneralAviationLegIdentifier")
        if not names:
            raise DocumentError("LegIdentifier is missing; add it")
        self._identifier, self._leg_data = names[0], _children(*parts.get("LegData", ()))
        self.name = _name(names[0])
        self.general_aviation = "LegIdentifier" not in parts
        self.bound_for = list(filter(None, map(_code, self._data("PlannedArrivalAptHistory"))))
        """Each airport that it has been bound for, the present one last. Often none is given."""

    @property
    def final_airport(self) -> str | None:
        return self.bound_for[-1] if self.bound_for else self.name.destination

    def news(self, here: Airport, *, arrives: bool) -> LegNews:
        """An aircraft that is now bound elsewhere has that airport's times and stand."""
        effects = self._effects(arrives)
        times = self._times(ARRIVAL_TIMES if arrives else DEPARTURE_TIMES)
        name = self.name
        if not (name.carrier and name.number and (name.origin_date or self._data("OperationTime"))):
            raise DocumentError("the flight needs Airline, FlightNumber and OriginDate; add them")
        status = self._status(effects, self._course(here, effects) if arrives else None)
        if arrives and self.bound_for and not here.is_named(self.final_airport):
            return LegNews(name, arrives, status=status)
        if Effect.RETURNS in effects and not arrives:  # the first attempt's times are void
            times = dict.fromkeys(("TOBT", "TSAT", "AOBT")) | times
        linked, unlinked = self._link(here, arrives)
        info = _children(*self._data("AircraftInfo"))
        return LegNews(
            name,
            arrives,
            times,
            status,
            stand=self._stand(arrives),
            aircraft=_aircraft(info),
            registration=_text(info, "Registration") if "Registration" in info else None,
            linked=linked,
            unlinked=unlinked,
        )

    def has_arrival_times(self) -> bool:
        return any(self._times(ARRIVAL_TIMES).values())

    def unknown_codes(self) -> list[str]:
        """Its statuses and actions that no table has. One of them might mean a cancellation."""
        return [shown(code) for code, meaning in self._meanings() if meaning is None]

    def passed_over(self) -> Iterator[str]:
        """Why each of its codes gives no news, for an end of which there is none."""
        for code, meaning in self._meanings():
            if isinstance(meaning, str):
                yield f"{code} is ignored, as {meaning}"
            elif meaning:
                yield f"{code} is about the other end of the leg"
        for element in self._data("OperationTime"):
            if (code := _time_code(element)) in _MILESTONE_CODES:
                yield f"{code} is a time at the other airport"
            else:
                qualifier, _, time_type = code.partition("/")
                yield f"{code} is ignored, as {why_not_followed(qualifier, time_type)}"

    def _data(self, name: str) -> list[Element]:
        return sorted(self._leg_data.get(name, ()), key=_repeat_index)

    def _meanings(self, *, leaving: bool = False) -> Iterator[tuple[str, Effect | str | None]]:
        """What is said of an arrival alone is no news of `leaving`. The reverse does not hold."""
        operational = [status for status in self._data("OperationalStatus") if _code(status)]
        for status in operational or self._data("PublicStatus"):
            elsewhere = leaving and _attribute(status, "FlightLegScope") == "ARRIVAL"
            if (code := _code(status)) and not elsewhere:
                yield code, STATUSES.get(code)
        if action := _text(self._parts, "SpecialAction"):
            yield action, ACTIONS.get(action)

    def _effects(self, arrives: bool) -> list[Effect]:
        meanings = self._meanings(leaving=not arrives)
        return [meaning for _, meaning in meanings if isinstance(meaning, Effect)]

    def _status(self, effects: list[Effect], course: LegStatus | None) -> LegStatus | None:
        if Effect.DELETES in effects:
            return "deleted"
        fates = [effect for effect in effects if effect in (Effect.CANCELS, Effect.REINSTATES)]
        if fates[-1:] == [Effect.CANCELS]:
            return "cancelled"
        repeats = _all(self._identifier, "RepeatNumber")
        replaced = any(_attribute(repeat, "CurrentInd") in ("FALSE", "0") for repeat in repeats)
        if replaced or Effect.NOT_OPERATING in effects:
            return "not operating"
        if fates and course != "diverted":
            return "reinstated"
        return course or ("operating" if Effect.OPERATING in effects else None)

    def _course(self, here: Airport, effects: list[Effect]) -> LegStatus | None:
        """Whether a diversion takes it away from here or brings it here.

        The list of airports outranks the status, which stays the same whichever way it turns.
        """
        if not all(map(here.is_named, [self.name.destination, *self.bound_for])):
            if not self.bound_for:
                return None
            return "operating" if here.is_named(self.final_airport) else "diverted"
        return "diverted" if Effect.DIVERTS in effects else None

    def _times(self, milestones: dict[str, tuple[str, ...]]) -> dict[str, datetime | None]:
        said: dict[str, str] = {}
        for element in self._data("OperationTime"):
            code = _time_code(element)
            said[code] = (element.text or "").strip() or said.get(code, "")
        return {
            milestone: next((_time(code, said[code]) for code in given if said[code]), None)
            for milestone, codes in milestones.items()
            if (given := [code for code in codes if code in said])
        }

    def _stand(self, arrives: bool) -> str | None:
        """The actual one, or else the planned. A leg also names its stand at the other airport."""
        end = "ARRIVAL" if arrives else "DEPARTURE"
        stands = [
            (bool(_code(position)), _attribute(resources, "Usage") == "ACTUAL", _code(position))
            for resources in self._data("AirportResources")
            for resource in _all(resources, "Resource")
            if _attribute(resource, "DepartureOrArrival") in (end, "")
            for position in _all(resource, "AircraftParkingPosition")
        ]
        return max(stands)[-1] if stands else None

    def _link(self, here: Airport, arrives: bool) -> tuple[LegName | None, bool]:
        """The aircraft's next or last leg here, and whether its link is withdrawn."""
        marked: dict[str, list[Element]] = {}
        for element in self._data("AssociatedFlightLegAircraft"):
            marked.setdefault(_attribute(element, "FlightSequence"), []).append(element)
        elements = marked.get("DOWNLINE" if arrives else "UPLINE") or marked.get("", [])
        names = [_name(next(iter(_all(each, "LegIdentifier")), each)) for each in elements]
        names = [name for name in names if name.carrier and name.number]
        if elements and not names:
            return None, True
        if arrives:
            onward = [name for name in names if not name.origin or here.is_named(name.origin)]
            return max(reversed(onward), key=self._as_next, default=None), False
        inbound = [n for n in names if not n.destination or here.is_named(n.destination)]
        return min(inbound, key=self._as_last, default=None), False

    # Before version 16.1 no link is marked as upline or downline, and the aircraft's legs before
    # and after an arrival may both leave from here. They are told apart by their dates, then by
    # which of them fits the other end of this leg, and lastly by their order.
    def _as_next(self, name: LegName) -> tuple[date, bool]:
        return name.origin_date or date.min, not same_airport(name.destination, self.name.origin)

    def _as_last(self, name: LegName) -> tuple[date, bool]:
        return name.origin_date or date.max, same_airport(name.origin, self.name.destination)


def _name(element: Element) -> LegName:
    parts = _children(element)
    dated = _text(parts, "OriginDate") or _text(parts, "PlannedDepartureDateTime")
    day, repeat = parse_date("OriginDate", dated), _text(parts, "RepeatNumber")
    if not re.fullmatch(r"[0-9]{0,2}", repeat):
        raise DocumentError(f"RepeatNumber is {shown(repeat)}; write a number from 1 to 99")
    return LegName(
        _text(parts, "Airline"),
        _text(parts, "FlightNumber"),
        _text(parts, "OperationalSuffix"),
        _text(parts, "DepartureAirport") or None,
        _text(parts, "ArrivalAirport") or None,
        None if day == _NO_DATE else day,
        int(repeat or 0) or None,
    )


def _aircraft(info: _Children) -> str | None:
    """Many systems keep no subtype and always send a nil one, so that clears nothing."""
    types = info.get("AircraftType", [])
    codes = filter(None, map(_code, [*info.get("AircraftSubType", ()), *types]))
    return min(codes, key=_NO_TYPE.__contains__, default="" if types else None)


def _time_code(element: Element) -> str:
    qualifier, kind = _attribute(element, "OperationQualifier"), _attribute(element, "TimeType")
    return qualifier if qualifier in _MILESTONE_CODES or not kind else f"{qualifier}/{kind}"


def _time(code: str, text: str) -> datetime:
    """The schema also allows a date alone, which must not pass for midnight."""
    place = f"OperationTime {code}"
    if not re.search(r"\d[Tt ]\d", text):
        raise DocumentError(f"{place} is {shown(text)}; write both the date and the time of day")
    return parse_time(place, text, utc_if_bare=True)


def _children(*elements: Element) -> _Children:
    found: _Children = {}
    for element in elements:
        for child in element.iterchildren("*"):
            found.setdefault(child.tag.rpartition("}")[2], []).append(child)
    return found


def _all(element: Element, name: str) -> list[Element]:
    return _children(element).get(name, [])


def _code(element: Element) -> str:
    return (element.text or "").strip().upper()[:_LONGEST_CODE]


def _text(children: _Children, name: str) -> str:
    return _code(children[name][0]) if name in children else ""


def _attribute(element: Element, name: str) -> str:
    return element.get(name, "").strip().upper()[:_LONGEST_CODE]


def _repeat_index(element: Element) -> int:
    index = _attribute(element, "RepeatIndex")
    return int(index) if index.isdecimal() else 0
