"""The duties that a leg brings.

1. Work that starts after arrival follows the arrival, and work that starts before departure follows
   the departure. A leg that is called off brings none, and leaves the other leg's alone.
2. A departure of whose arrival nothing is known brings the arrival's work too, a turnaround ahead.
3. An arrival brings no departure's work. Only an unnamed one, which is told under the departure's
   own flight number, puts a departure with no time a turnaround after it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from optimizer.dispatch.aircraft import Body, aircraft_body
from optimizer.dispatch.duties import Duty, DutyPattern
from optimizer.dispatch.legs import Leg

# From arrival to departure, narrow-body and wide-body, where only one of the two is known. A
# judgement: it fits NREL's Athena ground equipment model, whose pushback starts 45 and 90 minutes
# after arrival.
_TURNAROUND_S = {False: 3600.0, True: 6600.0}


@dataclass(frozen=True, slots=True)
class DutyRules:
    """How a site turns legs into duties. `other` is the leg that `leg` is linked to, if known."""

    patterns: Sequence[DutyPattern]
    bodies: Mapping[str, Body] = field(default_factory=dict)
    """The site's own word on aircraft types, in capitals."""
    assume_arrivals: bool = True

    def duties(self, leg: Leg, other: Leg | None = None) -> list[Duty]:
        if leg.unnamed and (not leg.linked or (other and other.linked != leg.id)):
            return []  # a named arrival has taken its place
        other = other if other and other.linked == leg.id else None
        anchors = self._anchors(leg, other)
        if not anchors:
            return []
        ids = self._ids(leg, other)
        awaited = (self._ids(other, leg) if other else {}) | ids
        flight = leg.duties_under if leg.unnamed or leg.undated else None
        return [
            replace(
                each.pattern,
                id=name,
                start=anchors[each.from_arrival] + each.pattern.start,
                flight=flight or leg.id,
                stand=leg.stand or (other and other.stand) or None,
                after=tuple(n for first in each.pattern.after for n in awaited.get(first, ())),
            )
            for each in self.patterns
            for name in ids.get(each.pattern.id, ())
        ]

    def time(self, leg: Leg, other: Leg | None) -> float | None:
        """Its own, or what rule 3 gives."""
        if leg.time is None and other and other.unnamed and (arrival := other.time):
            return arrival + _TURNAROUND_S[self._wide(leg, other)]
        return leg.time

    def body(self, aircraft: str | None) -> Body:
        return self.bodies.get((aircraft or "").strip().upper()) or aircraft_body(aircraft)

    def is_unknown(self, aircraft: str | None) -> bool:
        """Whether a type is given whose size matters here, and is not known."""
        sized = any(each.wide is not None for each in self.patterns)
        return bool(aircraft) and sized and self.body(aircraft) is Body.UNKNOWN

    def assumes_arrival(self, leg: Leg, other: Leg | None) -> bool:
        """Whether rule 2 applies."""
        return self.assume_arrivals and not (
            leg.arrives or leg.arrival_listed or (other and other.time)
        )

    def _wide(self, leg: Leg, other: Leg | None) -> bool:
        """An unnamed arrival is flown by whatever the departure is."""
        types = (leg.aircraft, other.aircraft if other else None)
        first, second = reversed(types) if leg.unnamed else types
        return self.body(first or second) is Body.WIDE

    def _anchors(self, leg: Leg, other: Leg | None) -> dict[bool, float]:
        """The times from which its work is counted, by `from_arrival`."""
        time = self.time(leg, other)
        if time is None or leg.called_off:
            return {}
        if not self.assumes_arrival(leg, other):
            return {leg.arrives: time}
        return {False: time, True: time - _TURNAROUND_S[self._wide(leg, other)]}

    def _ids(self, leg: Leg, other: Leg | None) -> dict[str, list[str]]:
        """Those of its duties, by pattern."""
        anchors, wide = self._anchors(leg, other), self._wide(leg, other)
        stem = leg.duties_under or leg.id
        return {
            each.pattern.id: [f"{stem}/{each.pattern.id}.{n + 1}" for n in range(each.count)]
            for each in self.patterns
            if each.from_arrival in anchors and each.wide in (None, wide)
        }
