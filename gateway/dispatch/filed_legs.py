"""Turns the rows of a flights file into legs, and links those that one aircraft flies."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime

from gateway.files.flights import FlightRow
from gateway.site.model import Site
from optimizer.dispatch.leg_links import ClueIndex
from optimizer.dispatch.legs import Leg, leg_id, numbered, unnamed_arrival


def flights_of(rows: Sequence[FlightRow], site: Site) -> list[Leg]:
    """With their actual times and cancellations."""
    legs = {leg.id: leg for leg, _ in legs_with_rows(rows, site)}
    clues = ClueIndex()
    # What really happens is not known in advance, so it has no say in the links.
    lone = {leg.id: leg.as_scheduled() for leg in legs.values() if not leg.linked}
    for leg in lone.values():
        clues.add(leg)
    for leg in lone.values():
        other = clues.likely_link(leg, lambda name: lone.get(name or "")) if leg.arrives else None
        if other and not legs[other.id].linked:
            legs[leg.id] = replace(legs[leg.id], linked=other.id, link_guessed=True)
            legs[other.id] = replace(legs[other.id], linked=leg.id, link_guessed=True)
    return list(legs.values())


def legs_with_rows(rows: Sequence[FlightRow], site: Site) -> Iterator[tuple[Leg, FlightRow]]:
    """A file that gives arrivals rows of their own is taken to list them all."""
    listed, seen = any(row.scheduled_departure is None for row in rows), Counter[str]()
    for row in rows:
        arrives = row.scheduled_departure is None
        day = datetime.fromtimestamp(row.scheduled, site.zone).date()
        name = leg_id(row.carrier, row.flight, day, arrives=arrives)
        seen[name] += 1
        leg = Leg(
            numbered(name, seen[name]),
            stand=row.stand,
            aircraft=row.aircraft,
            registration=row.registration,
        )
        arrival = replace(
            leg,
            arrives=True,
            scheduled=row.scheduled_arrival,
            actual=row.actual_arrival,
            cancelled=row.arrival_cancelled,
        )
        if arrives:
            yield arrival, row
            continue
        if row.scheduled_arrival:
            arrival = unnamed_arrival(leg.id).updated(arrival)
            leg = replace(leg, linked=arrival.id)
            yield arrival, row
        departure = replace(
            leg,
            scheduled=row.scheduled_departure,
            actual=row.actual_departure,
            cancelled=row.cancelled,
            arrival_listed=listed or bool(leg.linked),
        )
        yield departure, row
