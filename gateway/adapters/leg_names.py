"""Finds the known leg that a message means, or the id for a new one.

An id holds the local date of the leg's schedule, which a delay past midnight does not move. A
message may give that date, or the origin date, or only a time, or nothing but the flight number.
"""

from collections.abc import Iterator
from datetime import UTC, date, datetime, timedelta, tzinfo
from itertools import chain, count
from typing import NamedTuple

from gateway.dispatch.leg_book import SAME_FLIGHT_S, LegBook
from optimizer.dispatch.legs import Leg, leg_id, numbered
from protocols.flights.codes import airline_codes
from protocols.flights.news import LegName

# A judgement: the last leg of a through flight may arrive two local days after its origin date.
_DAYS_AROUND = range(-2, 3)


class Found(NamedTuple):
    """Where news of a leg belongs."""

    id: str
    undated: Leg | None = None
    """What was told of the same leg before its id could be settled."""


class LegFinder:
    """For one leg's name."""

    def __init__(self, book: LegBook, zone: tzinfo, name: LegName, arrives: bool) -> None:
        self._book, self._zone, self._name, self._arrives = book, zone, name, arrives

    def find(self, scheduled: float | None, moment: float | None) -> Found | None:
        """`moment` is any time that is told of it. None if there is no date to go by."""
        name = self._name
        day = self._local(scheduled) if scheduled else name.local_date
        around = day or name.origin_date or (self._local(moment) if moment else None)
        if around is None:
            return None
        moment = scheduled or moment
        known = {leg: its for its in _around(around) for leg in self._legs(its)}
        leg = self._match(known, day, scheduled, moment)
        begun = name.origin_date or (_utc(moment) if moment else None)
        undated = next(self._legs(begun, undated=True), None) if begun else None
        if leg:
            return Found(leg.id, undated)
        if day := day or (self._local(moment) if moment else None):
            return Found(self._unused(day), undated)
        return Found(undated.id if undated else self._unused(around, undated=True))

    def nearest(self, moment: float) -> Leg | None:
        name, today = self._name, self._local(moment)
        number = name.number + name.suffix
        found = (
            self._book.nearest(carrier, number, today, moment, arrives=self._arrives)
            for carrier in airline_codes(name.carrier)
        )
        return next(filter(None, found), None)

    def is_known(self) -> bool:
        """Whether a leg has been told with this very origin date and both these airports."""
        name = self._name
        days = _around(name.origin_date) if name.origin_date else ()
        return any(
            leg.origin_date and (leg.origin, leg.destination) == (name.origin, name.destination)
            for day in days
            for leg in self._legs(day)
        )

    def _match(
        self, known: dict[Leg, date], day: date | None, scheduled: float | None, at: float | None
    ) -> Leg | None:
        origin_date = self._name.origin_date
        times = {leg: leg.scheduled or self._book.time(leg) or 0.0 for leg in known}
        legs = sorted(known, key=lambda leg: abs(times[leg] - at) if at else 0.0)
        near = [leg for leg in legs if at and abs(times[leg] - at) < SAME_FLIGHT_S]
        same = [leg for leg in legs if origin_date and leg.origin_date]
        if day:
            same += [leg for leg in legs if known[leg] == day]
            same += [leg for leg in near if leg.scheduled and self._local(leg.scheduled) == day]
            same += [leg for leg in near if scheduled and not leg.scheduled]
        else:
            same += [leg for leg in (near if at else legs) if _utc(times[leg]) == origin_date]
            same += near
        return next(iter(same), None)

    def _legs(self, day: date, *, undated: bool = False) -> Iterator[Leg]:
        """Those of that day and flight number of which nothing known tells against the name."""
        name = self._name
        begun = name.origin_date.isoformat() if name.origin_date else None
        ids = (self._id(carrier, day, undated) for carrier in airline_codes(name.carrier))
        for leg in chain.from_iterable(map(self._book.of_name, ids)):
            said = zip(
                (leg.origin, leg.destination, leg.origin_date),
                (name.origin, name.destination, begun),
                strict=True,
            )
            # An airport's IATA and ICAO codes differ in length, and cannot be compared.
            if not any(a and b and len(a) == len(b) and a != b for a, b in said):
                yield leg

    def _unused(self, day: date, *, undated: bool = False) -> str:
        first = self._id(self._name.carrier, day, undated)
        names = (numbered(first, place) for place in count(1))
        return next(name for name in names if not self._book.get(name))

    def _id(self, carrier: str, day: date, undated: bool) -> str:
        name, number = self._name, self._name.number + self._name.suffix
        return leg_id(
            carrier, number, day, arrives=self._arrives, repeat=name.repeat, undated=undated
        )

    def _local(self, moment: float) -> date:
        return datetime.fromtimestamp(moment, self._zone).date()


def _around(day: date) -> Iterator[date]:
    return (day + timedelta(days) for days in _DAYS_AROUND)


def _utc(moment: float) -> date:
    return datetime.fromtimestamp(moment, UTC).date()
