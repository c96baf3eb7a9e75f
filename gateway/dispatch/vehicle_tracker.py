"""Where each vehicle is, what it is doing and what its battery holds, as far as can be told.

Vehicles differ in what they report, so each fact has a fallback.

1. The SoC is the newest reading, from telemetry or a charger. Trips since then are taken off at
   their expected energy, and what a charger without an SoC has metered is added.
2. A vehicle that has ever named its duty is believed. Any other is taken to follow its orders,
   unless it is plugged in or says that it is not on duty.
3. A trip with a fresh SoC at both ends corrects the expected energy of its kind's duties.
4. A vehicle that reports a fault is out of service until it or an operator says otherwise.
   Silence ends nothing, since a broken vehicle may well fall silent. One that an operator took out
   stays out until an operator returns it.
5. It is where its charger is, or the stand of its duty, or where it last said that it was.
"""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, TypeGuard

from gateway.control.snapshot import Snapshot
from gateway.dispatch.duty_registry import DutyRegistry
from gateway.dispatch.facts import OperatorOutage, StartedDuty, VehicleOutage
from gateway.dispatch.heed import Heed
from gateway.dispatch.settings import kind_of, pace_of, stated_kwh
from gateway.site.wiring import Connector, Vehicle
from gateway.state.connector import ConnectorState
from gateway.state.site_state import SiteState
from optimizer.battery import usable_share
from optimizer.dispatch.duties import Duty
from optimizer.dispatch.energy import ConsumptionCorrection, margin_kwh
from optimizer.dispatch.model import LEFT_ALONE_S, NO_PLACE, Drive
from optimizer.durations import DAY_S

log = logging.getLogger(__name__)

# A judgement: an older SoC may miss part of a trip, and would teach a wrong consumption.
_FRESH_S = 120.0
# A duty that runs over is taken to end this soon. A judgement: at zero, the vehicle would be given
# work while still away; at much more, its next duty would go to another for nothing.
_OVERRUN_S = 120.0
# A judgement: work that the gateway was not told of lasts about as long as a turnaround's duty.
_UNKNOWN_DUTY_S = 1800.0
# A judgement: drivers set off up to this long before a duty. One who reports being on duty, but
# names none, is matched to an order up to three times as far ahead.
_EARLY_S = 300.0
# A judgement: a connector is held this long for an overdue vehicle. The vehicle then gets no other
# for a while, so that a driver who ignores orders does not keep one idle.
_NO_SHOW_S = 900.0
_OUT_OF_SERVICE = {"fault", "maintenance", "offline"}


class Trip(NamedTuple):
    """One vehicle's time away on a duty, and the energy that it is expected to use."""

    duty_id: str
    start: float
    end: float
    energy_kwh: float

    def share_after(self, moment: float) -> float:
        return min(1.0, max(0.0, (self.end - moment) / (self.end - self.start)))


@dataclass(slots=True)
class TrackedVehicle:
    """What dispatch believes of one vehicle: its SoC, where it is and what it is doing."""

    soc: float | None = None
    soc_at: float = -math.inf
    capacity_kwh: float = 0.0
    """What a full battery could give, at its health and temperature."""
    temperature_c: float | None = None
    in_service: bool = True
    returned_at: float = -math.inf
    """When an operator last returned it to service, by the monotonic clock."""
    place: int = NO_PLACE
    """Where it is, or will be when its trip or its drive to a charger ends."""
    placed_at: float = -math.inf
    drives_until: float = -math.inf
    awaits: int | None = None
    """The stand that it was last sent ahead to. If it then reports another place, it did not go."""
    connector_id: str | None = None
    heading: str | None = None
    """The connector that it has been told to go to."""
    arrives: float = -math.inf
    left_alone_until: float = -math.inf
    """It was just unplugged, or did not go where it was told, so it gets no new charger."""
    names_duties: bool = False
    """Its telemetry says which duty it is on."""
    trip: Trip | None = None
    unread: list[Trip] = field(default_factory=list)
    """The trips that its last SoC reading does not wholly cover."""
    consumption_sample: tuple[str, float, float] | None = None
    """The trip's kind, its predicted energy, and the SoC that it set off with."""
    _counted: tuple[str, float] = ("", 0.0)

    def free_at(self, now: float) -> float:
        if self.trip is None:
            return self.drives_until if self.drives_until > now else -math.inf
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

    def count(self, transaction_id: str, stored_kwh: float, capacity_kwh: float) -> None:
        """Add what a charger that tells no state of charge has metered."""
        before_kwh = self._counted[1] if self._counted[0] == transaction_id else 0.0
        self._counted = (transaction_id, stored_kwh)
        if self.soc is not None:
            self.soc += (stored_kwh - before_kwh) / capacity_kwh


class VehicleTracker:
    """Keeps a `TrackedVehicle` for each vehicle, from telemetry, chargers and its orders."""

    def __init__(self, state: SiteState, duty_registry: DutyRegistry) -> None:
        self.vehicles: dict[str, TrackedVehicle] = {}
        self.corrections: dict[str, ConsumptionCorrection] = {}
        self.heed = Heed()
        self.just_ordered: Mapping[str, tuple[Duty, float]] = {}
        """The orders given since the last `look`. A driver may follow these or the ones before."""
        self._state, self._registry = state, duty_registry
        self._ordered: Mapping[str, tuple[Duty, float]] = {}
        now = state.clock.now()
        for duty in duty_registry.duties(now - DAY_S, now + _EARLY_S):
            begun = duty_registry.begun.get(duty.id)
            if begun and begun.end > now and begun.vehicle in state.site.fleet:
                self._set_off(begun.vehicle, duty, begun.start, Drive())

    def tracked(self, name: str) -> TrackedVehicle:
        if name not in self.vehicles:
            self.vehicles[name] = TrackedVehicle(
                capacity_kwh=self._state.site.fleet[name].group.capacity_kwh
            )
        return self.vehicles[name]

    def expected_kwh(self, duty: Duty) -> float:
        correction = self.corrections.get(kind_of(duty, self._state.site))
        return self._predicted_kwh(duty) * (correction.factor if correction else 1.0)

    def drive(self, name: str, place: int) -> Drive:
        """From where the vehicle is, in the present weather."""
        site = self._state.site
        pace = pace_of(site.fleet[name].group.kind, site)
        km = float(site.apron.km[self.tracked(name).place, place])
        return Drive(km, km * pace.seconds, km * pace.kwh * self._registry.conditions.energy_factor)

    def forget_places(self) -> None:
        """Their numbers may have changed with the site file."""
        for tracked in self.vehicles.values():
            duty = self._registry.find(tracked.trip.duty_id) if tracked.trip else None
            tracked.place = self._state.site.apron.number(duty.stand if duty else None)
            tracked.placed_at = -math.inf

    def look(self, snapshot: Snapshot, next_duties: Mapping[str, tuple[Duty, float]]) -> None:
        """`next_duties` are the orders standing: each vehicle's duty, and when to start it."""
        state, now, self._ordered = self._state, snapshot.now, next_duties
        for name in self.vehicles.keys() - state.site.fleet.keys():
            del self.vehicles[name]
        plugged = {
            connector.session.vehicle.id: connector
            for connector in state.connectors.values()
            if connector.session and connector.session.vehicle and usable(connector)
        }
        socs = {session.connector.id: session.soc for session in snapshot.sessions}
        for name, vehicle in state.site.fleet.items():
            tracked, connector = self.tracked(name), plugged.get(name)
            on_duty = self._listen(name, tracked, now)
            if connector and connector.session:
                if (soc := socs.get(connector.spec.id)) is not None:
                    tracked.read(soc, now)
                else:
                    session, held_kwh = connector.session, state.vehicles.capacity_kwh(vehicle)
                    tracked.count(session.transaction_id, session.stored_kwh, held_kwh)
            self._place(vehicle, tracked, connector.spec if connector else None, now)
            if not tracked.names_duties:
                self._presume(name, tracked, on_duty, next_duties.get(name), now)

    def reported(self, name: str, duty_id: str | None) -> None:
        """The vehicle's own word on which duty it is doing."""
        tracked, now = self.tracked(name), self._state.clock.now()
        tracked.names_duties = True
        if duty_id == (tracked.trip and tracked.trip.duty_id):
            return
        self._listen(name, tracked, now)
        self._come_back(tracked, now)
        if duty := self._registry.find(duty_id or ""):
            ordered, start = self._ordered.get(name, (None, duty.start))
            heeded = ordered is not None and ordered.id == duty.id
            just_told = name in self.just_ordered and self.just_ordered[name][0].id == duty.id
            self.heed.note(self._state.site.fleet[name].group.kind, heeded=heeded or just_told)
            self._begin(name, duty, start if heeded else duty.start, now)
        elif duty_id:
            tracked.trip = Trip(duty_id, now, now + _UNKNOWN_DUTY_S, 0.0)

    def _listen(self, name: str, tracked: TrackedVehicle, now: float) -> bool | None:
        """Take in its telemetry. Returns whether it says that it is on duty."""
        state = self._state
        if (said := state.vehicles.last_said(name, "soc")) and _is_number(said[0]):
            tracked.read(said[0], now - (state.clock.monotonic() - said[1]))
        heard = state.vehicles.telemetry(name)
        tracked.temperature_c = heard.temperature_c
        tracked.capacity_kwh = state.vehicles.capacity_kwh(state.site.fleet[name])
        # A battery that has gone quiet is not taken to have warmed up.
        if (said := state.vehicles.last_said(name, "temperature_c")) and _is_number(said[0]):
            tracked.capacity_kwh *= usable_share(said[0])
        if (said := state.vehicles.last_said(name, "place")) and isinstance(said[0], str):
            at = now - (state.clock.monotonic() - said[1])
            if at >= tracked.placed_at and not tracked.trip and tracked.drives_until <= now:
                tracked.place, tracked.placed_at = state.site.apron.number(said[0]), at
        self._follow_state(name, tracked, now)
        return heard.on_duty

    def _follow_state(self, name: str, tracked: TrackedVehicle, now: float) -> None:
        """Begin or end its outage by the last state that it reported, however old (rule 4)."""
        state, outage = self._state, self._registry.outages.get(name)
        said = state.vehicles.last_said(name, "state")
        if name in state.batteries.faulty:
            said = "fault", state.clock.monotonic()
        if said and not isinstance(outage, OperatorOutage):
            reported, at = said
            when = now - (state.clock.monotonic() - at)
            if reported in _OUT_OF_SERVICE and at > tracked.returned_at:
                if outage is None:
                    log.warning("%s reports %s, and is out of service", name, reported)
                    self._registry.set_outage(name, VehicleOutage(when))
            # A broker may repeat a report from before this process began, and before the fault.
            elif outage and (at >= state.started or when > outage.since):
                log.info("%s is back in service", name)
                self._registry.set_outage(name, None)
        tracked.in_service = name not in self._registry.outages

    def return_to_service(self, name: str) -> bool:
        """An operator overrules all that it has said so far. Returns whether it was out."""
        tracked, clock = self.tracked(name), self._state.clock
        self._follow_state(name, tracked, clock.now())
        if tracked.in_service:
            return False
        tracked.in_service, tracked.returned_at = True, clock.monotonic()
        self._state.batteries.overrule(name)
        self._registry.set_outage(name, None)
        return True

    def _place(
        self, vehicle: Vehicle, tracked: TrackedVehicle, at: Connector | None, now: float
    ) -> None:
        if at and at.id != tracked.connector_id:
            self._come_back(tracked, now)
            if tracked.heading:
                self.heed.note(vehicle.group.kind, heeded=True)
            tracked.heading, tracked.drives_until = None, -math.inf
        tracked.connector_id = at.id if at else None
        if at and not tracked.heading:
            tracked.place, tracked.placed_at = self._state.site.place_of(at), now
        if tracked.heading:
            connector = self._state.connectors.get(tracked.heading)
            if now > tracked.arrives + _NO_SHOW_S:
                tracked.heading, tracked.left_alone_until = None, now + LEFT_ALONE_S
                self.heed.note(vehicle.group.kind, heeded=False)
            elif not (connector and usable(connector) and connector.spec.fits(vehicle)):
                tracked.heading = None

    def send(self, name: str, connector_id: str, now: float, plugging_s: float) -> None:
        """It has been told to go to that connector."""
        site, tracked = self._state.site, self.tracked(name)
        place = site.place_of(site.connectors[connector_id])
        drive = self.drive(name, place)
        tracked.heading, tracked.arrives = connector_id, now + drive.seconds + plugging_s
        tracked.place, tracked.placed_at, tracked.drives_until = place, now, now + drive.seconds
        tracked.awaits = None

    def send_ahead(self, name: str, stand: int, now: float) -> None:
        """It has been told to go and wait at the stand of its next duty."""
        tracked = self.tracked(name)
        tracked.heading = None
        if not tracked.connector_id and tracked.awaits != stand:
            tracked.drives_until = max(now, tracked.drives_until) + self.drive(name, stand).seconds
            tracked.place, tracked.placed_at, tracked.awaits = stand, now, stand

    def _presume(
        self,
        name: str,
        tracked: TrackedVehicle,
        on_duty: bool | None,
        ordered: tuple[Duty, float] | None,
        now: float,
    ) -> None:
        """A vehicle that does not name its duty is taken to follow orders, unless seen not to."""
        if tracked.trip and (on_duty is False or (not on_duty and now >= tracked.trip.end)):
            self._come_back(tracked, now)
        overran = tracked.trip is not None and now >= tracked.trip.end
        if tracked.connector_id or on_duty is False or (tracked.trip and not overran):
            return
        early_s = 3 * _EARLY_S if on_duty and not overran else 0.0
        if ordered and ordered[0].id not in self._registry.begun and tracked.in_service:
            drive = self.drive(name, self._state.site.apron.number(ordered[0].stand))
            if now >= ordered[1] - drive.seconds - early_s:
                self._begin(name, ordered[0], now, now)
        if on_duty and tracked.trip is None:
            tracked.trip = Trip("", now, now + _UNKNOWN_DUTY_S, 0.0)

    def _begin(self, name: str, duty: Duty, due: float, now: float) -> None:
        """It sets off now, or so as to be there when it is `due` if that is about now."""
        drive = self.drive(name, self._state.site.apron.number(duty.stand))
        start = due if 0 < due - drive.seconds - now <= _EARLY_S else now + drive.seconds
        tracked = self._set_off(name, duty, start, drive)
        self._registry.begin(duty.id, StartedDuty(name, start, start + 60 * duty.minutes))
        if (
            tracked.soc is not None
            and start - drive.seconds - tracked.soc_at <= _FRESH_S + _EARLY_S
        ):
            kind = kind_of(duty, self._state.site)
            tracked.consumption_sample = (kind, self._predicted_kwh(duty) + drive.kwh, tracked.soc)

    def _set_off(self, name: str, duty: Duty, start: float, drive: Drive) -> TrackedVehicle:
        tracked, kwh = self.tracked(name), self.expected_kwh(duty) + drive.kwh
        tracked.trip = Trip(duty.id, start - drive.seconds, start + 60 * duty.minutes, kwh)
        tracked.place, tracked.drives_until = self._state.site.apron.number(duty.stand), -math.inf
        tracked.placed_at = start - drive.seconds
        tracked.unread.append(tracked.trip)
        tracked.heading, tracked.left_alone_until, tracked.awaits = None, -math.inf, None
        return tracked

    def _come_back(self, tracked: TrackedVehicle, now: float) -> None:
        if tracked.trip and tracked.soc is not None and now - tracked.soc_at <= _FRESH_S:
            tracked.unread = []
            if tracked.consumption_sample:
                kind, predicted_kwh, soc = tracked.consumption_sample
                used_kwh = (soc - tracked.soc) * tracked.capacity_kwh
                correction = self.corrections.setdefault(kind, ConsumptionCorrection())
                correction.learn(predicted_kwh, used_kwh)
        tracked.trip = tracked.consumption_sample = None

    def _predicted_kwh(self, duty: Duty) -> float:
        return stated_kwh(duty, self._state.site) * self._registry.conditions.energy_factor


def _is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, int | float)


def usable(connector: ConnectorState) -> bool:
    return connector.online and connector.status not in ("Faulted", "Unavailable")
