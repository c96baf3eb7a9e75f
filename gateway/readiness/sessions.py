"""The outlook of each vehicle that is plugged in.

1. A session can have no more than its charger gives and its vehicle is seen to take, from the end
   of any stop until it leaves.
2. The plan knows the limits, the others' claims and what it has chosen to leave out. Its shortfall
   counts while it was made for this departure and this stop.
3. Together they lack at least what the projection under the limits leaves unmet. That stands in
   where there is no such plan, and corrects one whose long steps hide a departure. It also knows
   that Charge now goes first for as long as it lasts, even beyond that vehicle's need.
4. One that has been stopping by itself will lack what lies past that limit.
"""

from collections.abc import Mapping
from functools import cached_property

from gateway.control.snapshot import SessionSnapshot, Snapshot
from gateway.planning.plan_tracker import PlanTracker
from gateway.readiness.assessment import (
    NOTICEABLY_SHORT_KWH,
    Concern,
    Outlook,
    VehicleOutlook,
    clock_text,
)
from gateway.readiness.projection import LoadAhead, Need, unmet_kwh
from gateway.state.connector import ConnectorState
from gateway.state.site_state import SiteState
from optimizer.events import CEILINGS

_FULL_KWH = 0.05  # a judgement: a smaller need is rounding, and would make the outlook flicker
_ANOTHER = "send another vehicle"


class SessionOutlooks:
    """Judges the sessions of one snapshot."""

    def __init__(
        self,
        state: SiteState,
        snapshot: Snapshot,
        plan: PlanTracker | None,
        charge_now_ends: Mapping[str, float],
    ) -> None:
        """`charge_now_ends` is by the vehicle or connector that each such override names."""
        self._state, self._snapshot, self._plan = state, snapshot, plan
        self._charge_now_ends = charge_now_ends
        self._shadow = state.site.policy.mode == "shadow"
        stop_ends = None if self._shadow else snapshot.stop_ends
        self.resumes = max(snapshot.now, stop_ends or 0.0)
        self.sessions = {
            session.connector.id: session
            for session in snapshot.sessions
            if (connector := state.connectors.get(session.connector.id))
            and connector.online
            and connector.session
            and connector.session.transaction_id == session.transaction_id
        }

    def by_connector(self) -> dict[str, VehicleOutlook]:
        return {
            name: self._outlook(session)
            if (session := self.sessions.get(name))
            else _unseen(connector)
            for name, connector in self._state.connectors.items()
            if connector.session
        }

    def gain_kwh(self, session: SessionSnapshot, until: float) -> float:
        """What its battery can be counted on to gain by a time before its departure."""
        most_kwh = self._most_kwh(session, self.resumes, until)
        if session.charge_now or self._shadow:
            return most_kwh
        if self._plan is None or not self._plan.is_for(session, self._snapshot):
            return 0.0
        return min(most_kwh, self._plan.gain_kwh(session, self._snapshot.now, until))

    def _outlook(self, session: SessionSnapshot) -> VehicleOutlook:
        name, vehicle = session.connector.id, session.vehicle.id if session.vehicle else None
        needed_soc, need_kwh = self._required(session)
        outlook: Outlook = "ready"
        concern, shortfall_kwh = None, 0.0
        if need_kwh is not None and need_kwh > _FULL_KWH:
            outlook, shortfall_kwh = "on_track", self._shortfalls_kwh[name]
        if need_kwh is not None and shortfall_kwh > NOTICEABLY_SHORT_KWH:
            concern = self._short(session, need_kwh, shortfall_kwh)
        elif (outlook == "on_track" or session.target_soc is None) and (
            doubt := self._doubt(session, need_kwh)
        ):
            text = f"{_called(vehicle, name)} {doubt[0]}"
            concern = Concern("unknown", text, doubt[1], vehicle, name, None, session.departure)
        return VehicleOutlook(
            vehicle,
            name,
            concern.outlook if concern else outlook,
            None if concern and concern.kind == "unknown" else shortfall_kwh,
            session.departure,
            needed_soc,
            concern,
        )

    def _required(self, session: SessionSnapshot) -> tuple[float | None, float | None]:
        """Its target and need, less what the schedule adds only because energy is cheap now."""
        targets = self._state.vehicles.departure_targets
        target = targets.get(session.vehicle.id) if session.vehicle else None
        soc, kwh = session.target_soc, session.need_kwh
        if target and target.least_soc is not None and soc and kwh is not None and session.vehicle:
            least_soc = min(soc, max(target.least_soc, session.vehicle.group.reserve_soc))
            return least_soc, max(0.0, kwh - (soc - least_soc) * (session.capacity_kwh or 0.0))
        return soc, kwh

    def _doubt(self, session: SessionSnapshot, need_kwh: float | None) -> tuple[str, str] | None:
        """Why there is no evidence that it will be ready, and the remedy."""
        if need_kwh is None:
            return (
                "states neither its charge nor its need.",
                "Look at its gauge, or give it a telemetry feed.",
            )
        if need_kwh == 0 and session.target_soc is None and session.gained_kwh <= _FULL_KWH:
            return "has taken no power, and may not be full.", "Check its gauge and its own timer."
        if need_kwh <= _FULL_KWH:
            return None
        if self._shadow and not self._takes_power(session):
            return (
                "is not charging, and in shadow mode the gateway sends no orders.",
                "Check whatever controls its charger.",
            )
        if session.takes_kw == 0:
            return "is offered power, and has not begun to take it.", "Check its plug and timer."
        return None

    def _takes_power(self, session: SessionSnapshot) -> bool:
        return (session.kw or 0.0) > self._state.connectors[session.connector.id].tolerance_kw

    def _rate_kw(self, session: SessionSnapshot) -> float:
        """Rule 1. One that has only just been slow to start has the benefit of the doubt."""
        if session.faulted or session.refused:
            return 0.0
        if not session.compliant or (self._shadow and self._takes_power(session)):
            return max(0.0, session.kw or 0.0)
        return min(session.max_kw, session.takes_kw or session.max_kw)

    def _leaves(self, session: SessionSnapshot) -> float:
        return self._snapshot.now if session.missed else session.departure

    def _most_kwh(self, session: SessionSnapshot, start: float, end: float) -> float:
        return self._rate_kw(session) * session.connector.efficiency * max(0.0, end - start) / 3600

    @cached_property
    def _shortfalls_kwh(self) -> Mapping[str, float]:
        """By connector id, of the sessions whose need is known."""
        shortfalls_kwh, plan = {}, None if self._shadow else self._plan
        for name, session in self.sessions.items():
            if (need_kwh := self._required(session)[1]) is None:
                continue
            kwh = need_kwh - self._most_kwh(session, self.resumes, self._leaves(session))
            if plan and not session.charge_now and plan.is_for(session, self._snapshot):
                kwh = max(kwh, min(plan.schedules[name].shortfall_kwh, need_kwh))
            shortfalls_kwh[name] = max(session.past_limit_kwh, kwh)
        if self._shadow:
            return shortfalls_kwh
        # The plan and the projection may leave different vehicles short of the same energy.
        gaps = [(self._limited_kwh[name] - kwh, name) for name, kwh in shortfalls_kwh.items()]
        unexplained_kwh = sum(gap_kwh for gap_kwh, _ in gaps)
        for gap_kwh, name in sorted(gaps, reverse=True):
            if min(gap_kwh, unexplained_kwh) <= 0:
                break
            shortfalls_kwh[name] += min(gap_kwh, unexplained_kwh)
            unexplained_kwh -= gap_kwh
        return shortfalls_kwh

    @cached_property
    def _limited_kwh(self) -> Mapping[str, float]:
        """What the limits leave each battery short. The plan has weighed any need that is unknown,
        and without a plan that claims half of its charger."""
        needs, sessions, plan = [], self.sessions.values(), self._plan
        surplus_kwh = self._surplus_kwh
        for session in sessions:
            kwh = self._required(session)[1]
            if kwh is None:
                kwh = 0.0 if plan else self._most_kwh(session, self.resumes, session.departure) / 2
            kwh += surplus_kwh.get(session.connector.id, 0.0)
            first = session.charge_now or session.below_reserve or not session.compliant
            kwh, kw = kwh / session.connector.efficiency, self._rate_kw(session)
            needs.append(Need(session.connector.id, kwh, kw, session.departure, first))
        load = None
        if plan and not self._snapshot.fail_safe:
            limit_kw = self._state.site.site.import_limit_kw - self._state.metering.margin_kw
            load = LoadAhead(plan.plan.edges, plan.plan.base_load_kw, limit_kw)
        unmet = zip(sessions, unmet_kwh(self._snapshot, needs, self.resumes, load), strict=True)
        unmet_by_id = {s.connector.id: kwh * s.connector.efficiency for s, kwh in unmet}
        return {n: max(0.0, kwh - surplus_kwh.get(n, 0.0)) for n, kwh in unmet_by_id.items()}

    @cached_property
    def _surplus_kwh(self) -> Mapping[str, float]:
        """By connector id: what Charge now will put into a battery beyond its need."""
        surplus_kwh, ends = {}, self._charge_now_ends
        for name, session in self.sessions.items() if ends else ():
            until = max(ends.get(name, 0.0), ends.get(_name(session), 0.0))
            kwh = self._most_kwh(session, self.resumes, min(until, session.departure))
            if session.chargeable_kwh is not None:
                kwh = min(kwh, session.chargeable_kwh)
            if (kwh := kwh - (self._required(session)[1] or 0.0)) > _FULL_KWH:
                surplus_kwh[name] = kwh
        return surplus_kwh

    def _short(self, session: SessionSnapshot, need_kwh: float, kwh: float) -> Concern:
        name, vehicle = session.connector.id, session.vehicle.id if session.vehicle else None
        needed_at = session.missed or session.departure
        cause, remedy = self._cause(session, need_kwh, kwh)
        short, at = f"{max(kwh, 1):.0f} kWh short", self._clock(needed_at)
        if session.missed:
            text = f"was needed at {at}, and is still {short}"
        else:
            text = f"will be {short} at {'' if session.departure_known else 'about '}{at}"
        text = f"{_called(vehicle, name)} {text}{f': {cause}' if cause else ''}."
        return Concern("short", text, remedy, vehicle, name, None, needed_at, kwh)

    def _cause(self, session: SessionSnapshot, need_kwh: float, kwh: float) -> tuple[str, str]:
        """What keeps it short, and the remedy."""
        snapshot, kw = self._snapshot, self._rate_kw(session)
        if session.faulted:
            return "its charger is out of order", "Move it to another charger."
        if session.max_kw == 0 and not session.capped:
            return "its battery is too hot, or takes no power", f"Check it, or {_ANOTHER}."
        if session.past_limit_kwh > kwh / 2:
            cause = f"it has been stopping by itself at {session.limit_soc:.0%}"
            return cause, "Raise its own charge limit and use Charge now, or lower its target."
        if session.refused:
            return "it takes no power", f"Check its plug and its own timer, or {_ANOTHER}."
        if not session.compliant:
            return "its charger is not following setpoints", "Reset that, or use another charger."
        alone_kwh = need_kwh - self._most_kwh(session, snapshot.now, self._leaves(session))
        time_is_all = alone_kwh > kwh - NOTICEABLY_SHORT_KWH
        if self.resumes > snapshot.now and (session.missed or not time_is_all):
            until = self._clock(self.resumes)
            return f"charging is stopped until {until}", f"Resume charging, or {_ANOTHER}."
        if session.missed:
            return "", f"Give it a new departure, or {_ANOTHER}."
        if time_is_all and session.capped:
            return f"the back end allows it {kw:.0f} kW", "Lift that limit at the back end."
        if time_is_all:
            only = "takes only" if kw < session.max_kw else "cannot charge faster than"
            return f"it {only} {kw:.0f} kW", f"Let it leave later, or {_ANOTHER}."
        if self._is_limited(session, kwh):
            return self._limit(session)
        during = (s for s in snapshot.event_signals if s.start < session.departure)
        if any(signal.kind in CEILINGS and signal.end > snapshot.now for signal in during):
            return "the plan holds it back for a utility event", "Use Charge now, or opt out."
        return (
            "the plan finds more power, or a higher peak, dearer than the shortfall",
            "Use Charge now. If this recurs, raise shortfall_cost_per_kwh in the site file.",
        )

    def _is_limited(self, session: SessionSnapshot, kwh: float) -> bool:
        """The plan may leave this one short in place of another that the projection would."""
        return self._limited_kwh[session.connector.id] > NOTICEABLY_SHORT_KWH or (
            self._contested_kwh > kwh / 2
        )

    @cached_property
    def _contested_kwh(self) -> float:
        """What the limits alone cost the fleet, beyond what each would lack by itself."""
        return sum(
            min(self._limited_kwh[name], self._limited_kwh[name] - need_kwh + most_kwh)
            for name, session in self.sessions.items()
            if (need_kwh := self._required(session)[1])
            and (most_kwh := self._most_kwh(session, self.resumes, session.departure))
        )

    def _limit(self, session: SessionSnapshot) -> tuple[str, str]:
        snapshot = self._snapshot
        if snapshot.fail_safe:
            return "site load is unknown, so the chargers share the fallback", "Check the meter."
        if snapshot.ems_kw < snapshot.open_kw:
            return "the EMS is holding the chargers back", "Ask for its curtailment to be lifted."
        limit = min(
            (h for h in snapshot.headrooms if h.limit and session.connector.id in h.limit.weights),
            key=lambda headroom: headroom.charge_kw,
            default=None,
        )
        name, rivals = "the site's limit", iter(self._surplus_kwh)
        if limit and limit.limit and limit.charge_kw < snapshot.open_kw:
            name, rivals = limit.limit.name, filter(limit.limit.weights.__contains__, rivals)
        if not session.charge_now and (rival := next(rivals, None)):
            cause = f"Charge now gives the power to {_name(self.sessions[rival])}"
            return cause, f"Undo that, or {_ANOTHER}."
        first = "" if session.charge_now else "Use Charge now to put it first, or "
        remedy = f"{first}let another vehicle leave later."
        return f"{name} leaves too little power for it", remedy[0].upper() + remedy[1:]

    def _clock(self, moment: float) -> str:
        return clock_text(moment, self._snapshot.now, self._state.site.zone)


def _name(session: SessionSnapshot) -> str:
    return session.vehicle.id if session.vehicle else session.connector.id


def _called(vehicle: str | None, connector_id: str) -> str:
    return f"{vehicle} at {connector_id}" if vehicle else f"The vehicle at {connector_id}"


def _unseen(connector: ConnectorState) -> VehicleOutlook:
    name, session = connector.spec.id, connector.session
    vehicle = session.vehicle.id if session and session.vehicle else None
    text, remedy = "has just plugged in.", "Wait a moment."
    if not connector.online:
        text, remedy = "is out of sight: its charger is offline.", "Check that, or use another."
    concern = Concern("unknown", f"{_called(vehicle, name)} {text}", remedy, vehicle, name)
    return VehicleOutlook(vehicle, name, "unknown", concern=concern)
