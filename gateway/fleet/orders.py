"""Turns a schedule into what each driver is told, and when each vehicle is next needed."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from enum import StrEnum

from gateway.control.depot import Depot
from gateway.control.values import Intent
from gateway.fleet.crew import Crew, Member, usable
from gateway.fleet.roster import Roster, Visit
from gateway.fleet.survey import FORESEEN, Survey
from optimizer.fleet.model import Booking

_PROMPT_S = 60.0
_JUST_UNPLUGGED_S = 1800.0
_TARGET_STEP = 0.05  # drivers are shown a round figure, so that their order seldom changes


class Action(StrEnum):
    WORK = "work"
    FINISH = "finish"
    PLUG = "plug"
    STAY = "stay"
    UNPLUG = "unplug"
    WAIT = "wait"


@dataclass(frozen=True, slots=True)
class VehicleOrder:
    """Advice for one driver: what to do now, and the next duty."""

    action: Action
    text: str
    charger: str | None = None
    duty: str | None = None
    duty_start: float | None = None
    duty_end: float | None = None
    target_soc: float | None = None

    def as_json(self) -> dict[str, object]:
        return {
            "action": self.action.value,
            "charger": self.charger,
            "duty": self.duty,
            "duty_start": stamp(self.duty_start),
            "duty_end": stamp(self.duty_end),
            "target_soc": self.target_soc,
            "text": self.text,
        }


def stamp(moment: float | None) -> str | None:
    if moment is None or math.isinf(moment):
        return None
    return datetime.fromtimestamp(round(moment), UTC).isoformat()


class Marshal:
    """Gives out the orders of one moment."""

    def __init__(
        self,
        depot: Depot,
        crew: Crew,
        survey: Survey,
        roster: Roster,
        bookings: Sequence[Booking],
        now: float,
    ) -> None:
        self._depot, self._members, self._survey = depot, crew.members, survey
        self._roster, self._now = roster, now
        self._pending = {booking.job.id for booking in bookings}
        self.next = {b.vehicle: b for b in reversed(bookings) if not b.job.id.startswith(FORESEEN)}
        self.visits = {
            name: visit
            for name, visits in roster.visits.items()
            if name in crew.members and (visit := self._present_visit(name, visits))
        }
        self._send_to_chargers()
        self._claimed = {member.heading for member in self._members.values() if member.heading}

    def _present_visit(self, name: str, visits: Sequence[Visit]) -> Visit | None:
        member, terms = self._members[name], self._roster.problem.terms
        if member.trip or not member.in_service:
            return None
        for visit in visits:
            if visit.stop.end > self._now:
                time_to_go = visit.stop.start - terms.drive_s <= self._now + _PROMPT_S
                next_duty = self.next.get(name)
                worth_it = not next_duty or next_duty.start > self._now + terms.drive_s
                worth_it = worth_it or bool(member.outlet_id or member.heading)
                turn = visit.after_duty not in self._pending
                return visit if time_to_go and turn and worth_it else None
        return None

    def _send_to_chargers(self) -> None:
        members = self._members
        for name, member in members.items():
            taken = member.heading and self._hindrance(member.heading) == math.inf
            if name not in self.visits or taken:
                member.heading = None
        claimed = {member.heading for member in members.values()}
        for name, visit in self.visits.items():
            member = members[name]
            if member.outlet_id or member.heading or self._now < member.left_alone_until:
                continue
            unclaimed = (o for o in self._survey.outlets[visit.stop.pool] if o not in claimed)
            wait_for, outlet_id = min(
                ((self._hindrance(o), o) for o in unclaimed), default=(math.inf, "")
            )
            if wait_for < math.inf:
                member.heading = outlet_id
                member.arrives = self._now + self._roster.problem.terms.drive_s
                claimed.add(outlet_id)

    def _hindrance(self, outlet_id: str) -> float:
        """0 for a free outlet, 1 for one whose vehicle has had its turn, else infinite."""
        state = self._depot.outlets[outlet_id]
        if not usable(state) or not state.session:
            return 0.0 if usable(state) else math.inf
        name = state.session.vehicle.id if state.session.vehicle else ""
        finished = name in self._roster.problem.index and name not in self.visits
        return 1.0 if finished else math.inf

    def intent(self, name: str) -> Intent | None:
        """None leaves the vehicle to the site file's usual stay and target."""
        member, booking, visit = self._members[name], self.next.get(name), self.visits.get(name)
        roster, terms = self._roster, self._roster.problem.terms
        called = booking is not None and booking.start - self._now <= terms.guard_s
        assigned = called or member.trip is not None
        if name not in roster.problem.index:
            return Intent(booking.start, None, assigned) if booking else None
        departure = booking.start if booking else roster.problem.horizon
        if visit is None:
            # Nothing is planned for it here, so it is asked for no more than its next duty needs.
            unit = roster.problem.units[roster.problem.index[name]]
            needs_kwh = booking.job.needs_kwh(unit) if booking and called else 0.0
            held_soc = min(member.soc or 0.0, self._planned_soc(name))
            return Intent(departure, max(held_soc, needs_kwh / unit.capacity_kwh), assigned)
        stop = visit.stop
        departure = departure if departure < stop.end - terms.unplug_s else stop.end
        leaves = roster.leaves(stop.start, departure)
        target_soc = roster.soc(visit, departure)
        return Intent(leaves, target_soc, assigned, roster.least_soc(visit))

    def _planned_soc(self, name: str) -> float:
        ended = [v for v in self._roster.visits.get(name, ()) if v.stop.end <= self._now]
        unit = self._roster.problem.units[self._roster.problem.index[name]]
        return (
            self._roster.soc(ended[-1], math.inf) if ended else unit.energy_kwh / unit.capacity_kwh
        )

    def order(self, name: str, intent: Intent | None) -> VehicleOrder:
        member, booking = self._members[name], self.next.get(name)
        action, charger, text = self._action(name, member, booking)
        if booking and action is not Action.WORK:
            at = datetime.fromtimestamp(booking.start, self._depot.site.zone)
            text += f" Next duty: {booking.job.id} at {at:%H:%M}."
        target_soc = intent.target_soc if intent and charger else None
        return VehicleOrder(
            action,
            text,
            charger,
            booking.job.id if booking else None,
            booking.start if booking else None,
            booking.end if booking else None,
            target_soc and round(round(target_soc / _TARGET_STEP) * _TARGET_STEP, 2),
        )

    def _action(
        self, name: str, member: Member, booking: Booking | None
    ) -> tuple[Action, str | None, str]:
        if member.trip:
            return Action.FINISH, None, "Finish the present duty."
        if booking and booking.start <= self._now + _PROMPT_S:
            return Action.WORK, None, f"Start duty {booking.job.id} now."
        if member.outlet_id in self._claimed:
            member.left_alone_until = self._now + _JUST_UNPLUGGED_S
            return Action.UNPLUG, None, f"Unplug from {member.outlet_id}; another vehicle needs it."
        if member.outlet_id:
            return Action.STAY, member.outlet_id, f"Stay plugged in at {member.outlet_id}."
        if member.heading:
            return Action.PLUG, member.heading, f"Plug in at {member.heading}."
        if not member.in_service:
            return Action.WAIT, None, "Out of service."
        if member.soc is None:
            return Action.WAIT, None, "Its charge is unknown. Plug in at a DC charger if it is low."
        return Action.WAIT, None, "Wait."


def standing(orders: Mapping[str, VehicleOrder]) -> dict[str, str]:
    return {order.duty: name for name, order in orders.items() if order.duty}
