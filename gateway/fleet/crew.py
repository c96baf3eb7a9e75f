"""Where each vehicle is, what it is doing and what its battery holds, as far as can be told."""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from gateway.control.depot import Depot
from gateway.control.outlet import OutletState
from gateway.control.snapshot import Snapshot
from gateway.fleet.agenda import Agenda, Begun, Outage
from gateway.fleet.templates import kind_of, stated_kwh
from optimizer.fleet.energy import Correction, margin_kwh
from optimizer.fleet.work import Duty

log = logging.getLogger(__name__)

_FRESH_S = 120.0
_OVERRUN_S = 120.0  # a duty that runs over is taken to end this soon
_UNKNOWN_DUTY_S = 1800.0
_EARLY_S = 300.0
_NO_SHOW_S = 900.0
_LEFT_ALONE_S = 1800.0
_OUT_OF_SERVICE = {"fault", "maintenance", "offline"}


class Trip(NamedTuple):
    duty_id: str
    start: float
    end: float
    energy_kwh: float

    def share_after(self, moment: float) -> float:
        return min(1.0, max(0.0, (self.end - moment) / (self.end - self.start)))


@dataclass(slots=True)
class Member:
    """One vehicle. Its state of charge is the last reading, less the trips since."""

    soc: float | None = None
    soc_at: float = -math.inf
    capacity_kwh: float = 0.0
    temperature_c: float | None = None
    in_service: bool = True
    returned_at: float = -math.inf
    """When an operator last returned it to service, by the monotonic clock."""
    outlet_id: str | None = None
    heading: str | None = None
    """The outlet that it has been told to go to."""
    arrives: float = -math.inf
    left_alone_until: float = -math.inf
    """It was just unplugged, or did not go where it was told, so it gets no new charger."""
    names_duties: bool = False
    trip: Trip | None = None
    unread: list[Trip] = field(default_factory=list)
    lesson: tuple[str, float, float] | None = None
    """The trip's kind, the energy foretold and the state of charge that it set off with."""
    _counted: tuple[str, float] = ("", 0.0)

    def free_at(self, now: float) -> float:
        if self.trip is None:
            return -math.inf
        return self.trip.end if self.trip.end > now else now + _OVERRUN_S

    def energy_kwh(self, now: float, error: float) -> float | None:
        """What it will hold when it is free, less a margin for the trips that no reading shows."""
        if self.soc is None:
            return None
        used_kwh = variance = 0.0
        for trip in self.unread:
            share = trip.share_after(self.soc_at)
            used_kwh += trip.energy_kwh * share
            variance += (error * trip.energy_kwh * (share - trip.share_after(now))) ** 2
        return max(0.0, self.soc * self.capacity_kwh - used_kwh - margin_kwh(variance))

    def read(self, soc: float, at: float) -> None:
        if at >= self.soc_at and 0 <= soc <= 1:
            self.soc, self.soc_at = soc, at
            if self.unread:
                self.unread = [trip for trip in self.unread if trip.end > at]

    def count(self, transaction_id: str, stored_kwh: float) -> None:
        """Add what a charger that tells no state of charge has metered."""
        before_kwh = self._counted[1] if self._counted[0] == transaction_id else 0.0
        self._counted = (transaction_id, stored_kwh)
        if self.soc is not None:
            self.soc += (stored_kwh - before_kwh) / self.capacity_kwh


class Crew:
    def __init__(self, depot: Depot, agenda: Agenda) -> None:
        self.members: dict[str, Member] = {}
        self.corrections: dict[str, Correction] = {}
        self._depot, self._agenda = depot, agenda
        now = depot.clock.now()
        for duty in agenda.duties(now - 86400, now + _EARLY_S):
            begun = agenda.begun.get(duty.id)
            if begun and begun.end > now and begun.vehicle in depot.site.fleet:
                self._set_off(begun.vehicle, duty, begun.start)

    def member(self, name: str) -> Member:
        if name not in self.members:
            self.members[name] = Member(
                capacity_kwh=self._depot.site.fleet[name].group.capacity_kwh
            )
        return self.members[name]

    def expected_kwh(self, duty: Duty) -> float:
        correction = self.corrections.get(kind_of(duty, self._depot.site))
        return self._foretold_kwh(duty) * (correction.factor if correction else 1.0)

    def look(self, snapshot: Snapshot, next_duties: Mapping[str, tuple[Duty, float]]) -> None:
        """`next_duties` are the orders standing: each vehicle's duty, and when to start it."""
        depot, now = self._depot, snapshot.now
        for name in self.members.keys() - depot.site.fleet.keys():
            del self.members[name]
        plugged = {
            state.session.vehicle.id: state
            for state in depot.outlets.values()
            if state.session and state.session.vehicle and usable(state)
        }
        socs = {stay.outlet.id: stay.soc for stay in snapshot.stays}
        for name in depot.site.fleet:
            member, state = self.member(name), plugged.get(name)
            on_duty = self._listen(name, member, now)
            if state and state.session:
                if (soc := socs.get(state.spec.id)) is not None:
                    member.read(soc, now)
                else:
                    member.count(state.session.transaction_id, state.session.stored_kwh)
            self._place(member, state.spec.id if state else None, now)
            if not member.names_duties:
                self._presume(name, member, on_duty, next_duties.get(name), now)

    def reported(self, name: str, duty_id: str | None) -> None:
        """The vehicle's own word on which duty it is doing."""
        member, now = self.member(name), self._depot.clock.now()
        member.names_duties = True
        if duty_id == (member.trip and member.trip.duty_id):
            return
        self._listen(name, member, now)
        self._come_back(member, now)
        if duty := self._agenda.find(duty_id or ""):
            self._begin(name, duty, duty.start if 0 < duty.start - now <= _EARLY_S else now)
        elif duty_id:
            member.trip = Trip(duty_id, now, now + _UNKNOWN_DUTY_S, 0.0)

    def _listen(self, name: str, member: Member, now: float) -> bool | None:
        """Take in its telemetry. Returns whether it says that it is on duty."""
        depot = self._depot
        if (said := depot.last_said(name, "soc")) and isinstance(said[0], int | float):
            member.read(said[0], now - (depot.clock.monotonic() - said[1]))
        member.capacity_kwh = depot.capacity_kwh(depot.site.fleet[name])
        heard = depot.telemetry(name)
        member.temperature_c = heard.temperature_c
        self._follow_state(name, member, now)
        return heard.on_duty

    def _follow_state(self, name: str, member: Member, now: float) -> None:
        """The last word on its state stands however old it is: a broken vehicle may fall silent."""
        depot, outage = self._depot, self._agenda.outages.get(name)
        if said := depot.last_said(name, "state"):
            state, at = said
            when = now - (depot.clock.monotonic() - at)
            if state in _OUT_OF_SERVICE and at > member.returned_at:
                if outage is None:
                    log.warning("%s reports %s, and is out of service", name, state)
                    self._agenda.set_outage(name, Outage(when))
            # A broker may repeat a report from before this process began, and before the fault.
            elif outage and (at >= depot.started or when > outage.since):
                log.info("%s is back in service", name)
                self._agenda.set_outage(name, None)
        member.in_service = name not in self._agenda.outages

    def return_to_service(self, name: str) -> bool:
        """An operator overrules all that it has said so far. Returns whether it was out."""
        member, clock = self.member(name), self._depot.clock
        self._follow_state(name, member, clock.now())
        if member.in_service:
            return False
        member.in_service, member.returned_at = True, clock.monotonic()
        self._agenda.set_outage(name, None)
        return True

    def _place(self, member: Member, outlet_id: str | None, now: float) -> None:
        if outlet_id and not member.outlet_id:
            self._come_back(member, now)
        member.outlet_id = outlet_id
        if member.heading:
            state = self._depot.outlets.get(member.heading)
            if now > member.arrives + _NO_SHOW_S:
                member.heading, member.left_alone_until = None, now + _LEFT_ALONE_S
            elif outlet_id or member.trip or not state or not usable(state):
                member.heading = None

    def _presume(
        self,
        name: str,
        member: Member,
        on_duty: bool | None,
        ordered: tuple[Duty, float] | None,
        now: float,
    ) -> None:
        """A vehicle that does not name its duty is taken to follow orders, unless seen not to."""
        if member.trip and (on_duty is False or (not on_duty and now >= member.trip.end)):
            self._come_back(member, now)
        overran = member.trip is not None and now >= member.trip.end
        if member.outlet_id or on_duty is False or (member.trip and not overran):
            return
        early_s = 3 * _EARLY_S if on_duty and not overran else 0.0
        if ordered and ordered[0].id not in self._agenda.begun and now >= ordered[1] - early_s:
            self._begin(name, ordered[0], now)
        if on_duty and member.trip is None:
            member.trip = Trip("", now, now + _UNKNOWN_DUTY_S, 0.0)

    def _begin(self, name: str, duty: Duty, start: float) -> None:
        member = self._set_off(name, duty, start)
        self._agenda.begin(duty.id, Begun(name, start, start + 60 * duty.minutes))
        if member.soc is not None and start - member.soc_at <= _FRESH_S + _EARLY_S:
            member.lesson = (kind_of(duty, self._depot.site), self._foretold_kwh(duty), member.soc)

    def _set_off(self, name: str, duty: Duty, start: float) -> Member:
        member = self.member(name)
        member.trip = Trip(duty.id, start, start + 60 * duty.minutes, self.expected_kwh(duty))
        member.unread.append(member.trip)
        member.heading, member.left_alone_until = None, -math.inf
        return member

    def _come_back(self, member: Member, now: float) -> None:
        if member.trip and member.soc is not None and now - member.soc_at <= _FRESH_S:
            member.unread = []
            if member.lesson:
                kind, foretold_kwh, soc = member.lesson
                used_kwh = (soc - member.soc) * member.capacity_kwh
                self.corrections.setdefault(kind, Correction()).learn(foretold_kwh, used_kwh)
        member.trip = member.lesson = None

    def _foretold_kwh(self, duty: Duty) -> float:
        return stated_kwh(duty, self._depot.site) * self._agenda.conditions.energy_factor


def usable(state: OutletState) -> bool:
    return state.online and state.status not in ("Faulted", "Unavailable")
