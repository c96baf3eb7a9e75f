"""The outlook of each vehicle that has work, plugged in or not, and of each duty."""

from collections.abc import Iterator, Mapping

from gateway.control.snapshot import Snapshot
from gateway.dispatch.settings import kind_of
from gateway.dispatch.status import NOTICEABLY_LATE_S, UNSTARTED_S
from gateway.dispatch.vehicle_tracker import usable
from gateway.dispatch.work import Work
from gateway.readiness.assessment import NOTICEABLY_SHORT_KWH, Concern, VehicleOutlook, clock_text
from gateway.readiness.sessions import SessionOutlooks
from gateway.state.session import TELEMETRY_MAX_AGE_S
from gateway.state.site_state import SiteState
from optimizer.dispatch.duties import Duty
from optimizer.dispatch.model import Assignment
from optimizer.forecast.stays import Source

# A judgement: twice as long as a report is believed, so that one lost report is not silence.
_SILENT_S = 2 * TELEMETRY_MAX_AGE_S


class DutyOutlooks:
    """Judges the fleet schedule against what is known of each vehicle now."""

    def __init__(
        self, state: SiteState, snapshot: Snapshot, work: Work, sessions: SessionOutlooks
    ) -> None:
        self._state, self._now, self._work, self._sessions = state, snapshot.now, work, sessions
        site, wanted = state.site, {duty.id for duty in work.duties}
        self._assignments = {a.duty.id: a for a in work.assignments if a.duty.id in wanted}
        self._next = {a.vehicle: a for a in reversed(self._assignments.values())}
        pinned = {duty.vehicle: duty.due for duty in reversed(work.duties)}
        kinds = {kind_of(d, site): d.due for d in reversed(work.duties) if d.vehicle is None}
        self._due = {
            name: due
            for name, vehicle in site.fleet.items()
            if (due := pinned.get(name) or kinds.get(vehicle.group.kind))
            and (name not in work.vehicles or work.vehicles[name].in_service)
        }
        """For each vehicle that has work, when the first duty that it could be given is due."""
        self._gives_orders = site.policy.mode != "shadow"
        working = [c.spec for c in state.connectors.values() if usable(c)]
        self._fastest_kw = {
            kind: max((c.max_kw * c.efficiency for c in working if c.group.fits(kind)), default=0.0)
            for kind in site.kinds
        }

    def vehicles(self, plugged: Mapping[str, VehicleOutlook]) -> dict[str, VehicleOutlook]:
        """Those that have work. `plugged` has what their sessions say, by vehicle."""
        outlooks = {}
        for name in self._due:
            outlook = plugged.get(name)
            if silence := self._silence(name, outlook):
                outlook = (outlook or VehicleOutlook(name, None, "unknown")).with_concern(silence)
            elif outlook is None:
                outlook = self._unplugged(name)
            elif short := self._kept_past_its_duty(outlook):
                outlook = outlook.with_concern(short)
            if outlook:
                outlooks[name] = outlook
        return outlooks

    def duties(self) -> Iterator[Concern]:
        """Those that will be late. One that may be dropped is never late."""
        site, problem = self._state.site, self._work.problem
        offered = {duty.id for duty in problem.open_duties} if problem else set()
        unread = {name for name in self._due if self._soc(name) is None}
        unread_kinds = {site.fleet[name].group.kind for name in unread}
        unread_kinds -= {site.fleet[name].group.kind for name in self._due.keys() - unread}
        unscheduled = []
        for duty in (duty for duty in self._work.duties if duty.miss_cost is None):
            if assignment := self._assignments.get(duty.id):
                if late := self._late(assignment):
                    yield late
            elif duty.vehicle in unread or kind_of(duty, site) in unread_kinds:
                continue  # it hangs on silent vehicles, which have concerns of their own
            elif duty.id in offered or not self._due:
                yield self._unassigned(duty)
            elif problem is None or duty.start < problem.horizon:
                unscheduled.append(duty)
        if unscheduled:
            first = unscheduled[0]
            text = f"Duty {first.id} at {self._clock(first.due)} has yet to be scheduled."
            yield Concern("unknown", text, "Wait a moment.", duty=first.id, needed_at=first.due)

    def _soc(self, name: str) -> float | None:
        tracked = self._work.vehicles.get(name)
        return tracked.soc if tracked else None

    def _silence(self, name: str, plugged: VehicleOutlook | None) -> Concern | None:
        """A vehicle with no feed of its own is not silent: its trips are taken off its charge."""
        if plugged and (plugged.needed_soc is not None or plugged.needed_at is None):
            return None  # its charger speaks for it, or is itself what is out of sight
        said = self._state.vehicles.last_said(name, "soc")
        if self._soc(name) is None:
            text = "its charge is unknown, so it is given no duty"
        elif said and (age_s := self._now - self._work.vehicles[name].soc_at) > _SILENT_S:
            text = f"it has not reported its charge since {self._clock(self._now - age_s)}"
        else:
            return None
        assignment = self._next.get(name)
        due = assignment.duty.due if assignment else self._due[name]
        return Concern(
            "silent",
            f"{name} has work from {self._clock(due)}, and {text}.",
            "Check its telemetry, plug it in at a DC charger, or take it out of service.",
            name,
            plugged.charger if plugged else None,
            assignment.duty.id if assignment else None,
            due,
        )

    def _needs(self, name: str) -> tuple[Assignment, float, float] | None:
        """Its next duty, the state of charge that it must set off with, and the kWh it lacks."""
        assignment, problem = self._next.get(name), self._work.problem
        if not assignment or not problem or name not in problem.index:
            return None
        vehicle, error = problem.vehicles[problem.index[name]], self._state.site.dispatch
        held_kwh = self._work.vehicles[name].energy_kwh(self._now, error.consumption_error) or 0.0
        needs_kwh = assignment.needs_kwh(vehicle)
        return assignment, needs_kwh / vehicle.capacity_kwh, max(0.0, needs_kwh - held_kwh)

    def _unplugged(self, name: str) -> VehicleOutlook | None:
        """None for one that is too low to work, and that no duty is counting on."""
        group = self._state.site.fleet[name].group
        if (needs := self._needs(name)) is None:
            is_fit = (self._soc(name) or 0.0) >= group.reserve_soc
            return VehicleOutlook(name, None, "ready", 0.0) if is_fit else None
        assignment, needed_soc, lacks_kwh = needs
        has_it = lacks_kwh <= NOTICEABLY_SHORT_KWH
        outlook = VehicleOutlook(
            name, None, "ready" if has_it else "on_track", 0.0, assignment.sets_off, needed_soc
        )
        resumes = self._sessions.resumes
        start = max(resumes, self._work.vehicles[name].free_at(self._now))
        fastest_kw = self._fastest_kw[group.kind]
        kw = min(fastest_kw, group.max_kw or fastest_kw)
        short_kwh = lacks_kwh - kw * max(0.0, assignment.sets_off - start) / 3600
        if short_kwh <= NOTICEABLY_SHORT_KWH:
            return outlook
        cause, remedy = "it is not plugged in", "Plug it in"
        if resumes > self._now:
            cause, remedy = f"charging is stopped until {self._clock(resumes)}", "Resume charging"
        return outlook.with_concern(self._short(outlook, assignment, short_kwh, cause, remedy))

    def _kept_past_its_duty(self, outlook: VehicleOutlook) -> Concern | None:
        """An operator's departure outranks the schedule's, so the plan may charge it too late."""
        session = self._sessions.sessions.get(outlook.charger or "")
        if not session or session.departure_source is not Source.OPERATOR:
            return None
        if (needs := self._needs(outlook.name)) is None or session.departure <= needs[0].sets_off:
            return None
        assignment, _, lacks_kwh = needs
        short_kwh = lacks_kwh - self._sessions.gain_kwh(session, assignment.sets_off)
        if short_kwh <= NOTICEABLY_SHORT_KWH:
            return None
        cause = f"an operator has set its departure to {self._clock(session.departure)}"
        return self._short(outlook, assignment, short_kwh, cause, "Undo that departure")

    def _short(
        self, outlook: VehicleOutlook, assignment: Assignment, kwh: float, cause: str, remedy: str
    ) -> Concern:
        duty = assignment.duty.id
        return Concern(
            "short",
            f"{outlook.name} will be {max(kwh, 1):.0f} kWh short for duty {duty} at "
            f"{self._clock(assignment.start)}: {cause}.",
            f"{remedy}, or give the duty to another vehicle.",
            outlook.vehicle,
            outlook.charger,
            duty,
            assignment.sets_off,
            kwh,
        )

    def _late(self, assignment: Assignment) -> Concern | None:
        duty, name, now = assignment.duty, assignment.vehicle, self._now
        minutes, due = (assignment.start - duty.due) / 60, self._clock(duty.due)
        if assignment.start > max(duty.due, now + assignment.drive.seconds) + NOTICEABLY_LATE_S:
            text = f"Duty {duty.id}, due at {due}, will start {minutes:.0f} min late with {name}."
            remedy = "Plug in idle vehicles, give it to another vehicle, or move it."
            if self._sessions.resumes > now:
                until = self._clock(self._sessions.resumes)
                remedy = f"Charging is stopped until {until}: resume it, or move the duty."
        elif assignment.start > duty.due + UNSTARTED_S and self._gives_orders:
            text = f"Duty {duty.id} was due at {due}, and {name} has not started it."
            remedy = "Call its driver, or cancel the duty."
        else:
            return None
        return Concern("late", text, remedy, name, None, duty.id, duty.due, late_minutes=minutes)

    def _unassigned(self, duty: Duty) -> Concern:
        if duty.vehicle:
            who, remedy = f"{duty.vehicle} will not be", "Give it to another vehicle, or move it."
        else:
            who = f"no {kind_of(duty, self._state.site)} will be"
            remedy = "Plug in idle vehicles, return one to service, or move the duty."
        if self._sessions.resumes > self._now:
            remedy = f"Charging is stopped until {self._clock(self._sessions.resumes)}. {remedy}"
        text = f"Duty {duty.id} is due at {self._clock(duty.due)}, and {who} free and charged."
        return Concern("late", text, remedy, duty.vehicle, None, duty.id, duty.due)

    def _clock(self, moment: float) -> str:
        return clock_text(moment, self._now, self._state.site.zone)
