"""Turns all that is known of a plugged-in vehicle into one `SessionSnapshot`."""

from dataclasses import replace
from typing import NamedTuple

from gateway.control.snapshot import SessionSnapshot
from gateway.site.wiring import Connector
from gateway.state.charge_limit import PAST_SOC
from gateway.state.connector import READING_MAX_AGE_S, ConnectorState
from gateway.state.doubts import review_need
from gateway.state.overrides import EMS, OverrideKind
from gateway.state.session import TELEMETRY_MAX_AGE_S, Session
from gateway.state.site_state import SiteState
from gateway.state.vehicles import DepartureTarget
from optimizer.battery import power_derating
from optimizer.forecast.distribution import BAND_MIDDLES, EARLY_BAND, Distribution
from optimizer.forecast.stays import Estimate, Source

_OVERDUE_S = 900.0  # an overdue vehicle is taken to leave after one more step of the plan
_SOC_RESOLUTION = 0.01  # vehicles report whole percent
_STILL_HOT_S = 1800.0  # a battery that was too hot and went quiet is not assumed to have cooled
_LAPSES_EARLY_S = 2.0  # an override ends by the monotonic clock, which may be a little ahead
_MET_KWH = 1e-6  # what rounding may leave of a stated need


class _Departure(NamedTuple):
    time: float
    source: Source
    overdue: bool
    outcomes: Distribution | None = None
    missed: float | None = None


class SessionSnapshotBuilder:
    """Builds the `SessionSnapshot` of each session, all at one instant."""

    def __init__(self, state: SiteState) -> None:
        self._state = state
        self._now = state.clock.now()
        self._moment = state.clock.monotonic()
        state.habits.review(self._now)
        active = state.overrides.active()
        self._charge_now = {o.target: o.value for o in active if o.kind == OverrideKind.CHARGE_NOW}
        self._departures = {o.target: o.value for o in active if o.kind == OverrideKind.DEPARTURE}
        stops = [override for override in active if override.kind == OverrideKind.STOP]
        self.stopped = bool(stops)
        self.stop_ends = max((stop.expires for stop in stops if stop.target != EMS), default=None)
        self._no_v2g = self.stopped or any(
            override.kind == OverrideKind.PAUSE_V2G for override in active
        )

    def read(self, connector: ConnectorState, session: Session) -> SessionSnapshot:
        moment, spec, tracker = self._moment, _spec(connector), connector.tracker
        group = session.vehicle.group if session.vehicle else None
        target = (
            self._state.vehicles.departure_targets.get(session.vehicle.id)
            if session.vehicle
            else None
        )
        connector.count_energy(moment)
        capacity_kwh, soc = self._battery(session)
        review_need(session, soc, capacity_kwh)
        if soc is not None:
            session.note_level(soc)
        target_soc, need_kwh, chargeable_kwh = _energy(session, target, soc, capacity_kwh)
        at_once = bool(target and target.at_once and need_kwh)
        charge_now = _given(self._charge_now, connector, session) is not None
        estimate, probe_kw = self._state.habits.of_session(spec, session), 0.0
        if need_kwh is None:
            need_kwh = _need_without_soc(session, estimate.need_kwh.source)
            if need_kwh == 0 and session.fullness.offer_due(moment):
                probe_kw = max(connector.probe_kw, spec.min_kw)
        elif session.first_need_kwh is None and soc is not None and capacity_kwh:
            session.first_need_kwh = need_kwh + session.gained_kwh
            session.first_soc = max(0.0, soc - session.gained_kwh / capacity_kwh)
        temperature_c, share = self._heat(session)
        max_kw = _least(spec.max_kw, session.needs.max_kw, group.max_kw if group else None) * share
        if 0 < max_kw < spec.min_kw:
            max_kw = spec.min_kw
        if capped := connector.cap_kw < max_kw:
            max_kw = connector.cap_kw if connector.cap_kw >= spec.min_kw else 0.0
        kw = connector.kw(moment)
        dischargeable_kwh = max_discharge_kw = 0.0
        departure = self._departure(connector, session, target, estimate.departure, need_kwh)
        may_leave_now = "departure" in session.doubts
        barred = departure.overdue or may_leave_now or connector.needs_restart
        may_discharge = not barred and self._may_discharge(session, target)
        if group and soc is not None and capacity_kwh and may_discharge:
            most_kw = _least(
                spec.max_discharge_kw, session.needs.max_discharge_kw, group.max_discharge_kw
            )
            max_discharge_kw = min(most_kw * share, connector.discharge_cap_kw)
            # Something must show what a discharge does: the charger's meter, or the battery.
            watched = kw is not None or moment - session.soc_at <= READING_MAX_AGE_S
            if watched and session.soc_is_trusted(moment):
                dischargeable_kwh = (
                    max(0.0, soc - group.v2g_floor_soc - _SOC_RESOLUTION) * capacity_kwh
                )
        (least_kw, most_kw), held = connector.bounds(moment), tracker.latest
        return SessionSnapshot(
            connector=spec,
            transaction_id=session.transaction_id,
            vehicle=session.vehicle,
            arrived=session.arrived,
            departure=departure.time,
            departure_source=departure.source,
            soc=soc,
            capacity_kwh=capacity_kwh,
            target_soc=target_soc,
            need_kwh=need_kwh,
            chargeable_kwh=need_kwh if at_once and not charge_now else chargeable_kwh,
            dischargeable_kwh=dischargeable_kwh,
            temperature_c=temperature_c,
            max_kw=max_kw,
            accepted_kw=min(max_kw, max(connector.accepted_kw, spec.min_kw)),
            max_discharge_kw=max_discharge_kw,
            below_reserve=group is not None and soc is not None and soc < group.reserve_soc,
            charge_now=charge_now or at_once,
            kw=kw,
            setpoint_kw=held.kw if held and moment < held.expires else None,
            compliant=not connector.noncompliant and not tracker.stuck(moment),
            most_kw=most_kw,
            least_kw=least_kw,
            excess_kw=connector.excess_kw,
            switched_s=moment - tracker.switched,
            pausing=spec.min_kw > 0 and tracker.pausing(moment),
            overdue=departure.overdue,
            departures=departure.outcomes,
            needs_kwh=estimate.need_kwh.outcomes if need_kwh is None else None,
            gained_kwh=session.gained_kwh,
            probe_kw=probe_kw,
            refused=session.fullness.full,
            capped=capped,
            may_leave_now=may_leave_now,
            ends_on_zero=connector.ends_on_zero,
            takes_kw=connector.takes_kw,
            faulted=connector.is_out_of_order and (kw or 0.0) <= connector.tolerance_kw,
            missed=departure.missed,
            hurried=at_once and not charge_now,
            limit_soc=None if charge_now or target else self._limit_soc(session),
        )

    def _limit_soc(self, session: Session) -> float | None:
        """A vehicle that states its target as a state of charge knows its own limit."""
        limit_soc = self._state.habits.charge_limits_soc.get(session.known_as)
        if limit_soc is None or session.highest_soc is None or session.needs.target_soc is not None:
            return None
        return limit_soc if session.highest_soc <= limit_soc + PAST_SOC else None

    def _said(self, session: Session, name: str, max_age_s: float) -> tuple[float, float] | None:
        said = self._state.vehicles.last_said(session.vehicle.id, name) if session.vehicle else None
        if said is None or self._moment - said[1] > max_age_s:
            return None
        return (float(said[0]), said[1]) if isinstance(said[0], int | float) else None

    def _battery(self, session: Session) -> tuple[float | None, float | None]:
        if session.vehicle is None:
            return session.needs.capacity_kwh, session.soc(session.needs.capacity_kwh)
        capacity_kwh = self._state.vehicles.capacity_kwh(session.vehicle)
        if (soc := self._said(session, "soc", TELEMETRY_MAX_AGE_S)) and soc[1] > session.soc_at:
            session.read_soc(*soc)
        return capacity_kwh, session.soc(capacity_kwh)

    def _heat(self, session: Session) -> tuple[float | None, float]:
        """The battery's temperature, and the share of full power that its condition allows."""
        said = self._said(session, "temperature_c", _STILL_HOT_S)
        if session.vehicle and self._state.batteries.bars_power(session.vehicle.id):
            return said[0] if said else None, 0.0
        if said is None or session.vehicle is None:
            return None, 1.0
        if said[0] > session.vehicle.group.max_temperature_c:
            return said[0], 0.0
        return said[0], float(power_derating(said[0]))

    def _may_discharge(self, session: Session, target: DepartureTarget | None) -> bool:
        if self._no_v2g or not session.needs.bidirectional or (target and target.assigned):
            return False
        on_duty = self._said(session, "on_duty", TELEMETRY_MAX_AGE_S)
        return not (on_duty and on_duty[0])

    def _departure(
        self,
        connector: ConnectorState,
        session: Session,
        target: DepartureTarget | None,
        estimate: Estimate,
        need_kwh: float | None,
    ) -> _Departure:
        """An operator's word, then the schedule, then the estimate. A vehicle that is believed may
        bring the schedule's time forward."""
        overridden = _given(self._departures, connector, session)
        if overridden is None and (given := session.given_departure) is not None:
            # The override lapses at its time. A vehicle that is short then is still waited for.
            lapsed = given <= self._now + _LAPSES_EARLY_S
            overridden = given if lapsed and need_kwh else None
        session.given_departure = overridden
        if overridden is not None:
            return self._certain(overridden, Source.OPERATOR)
        (outcomes, source), said = estimate, session.needs.departure
        if target and target.departure:
            if said and source is Source.VEHICLE and said < target.departure:
                return self._certain(said, source)
            return self._certain(target.departure, Source.SCHEDULE)
        early = outcomes.quantile(BAND_MIDDLES[EARLY_BAND], above=self._now)
        if early is None:
            missed = said if said and said <= self._now and source.is_known else None
            return _Departure(self._now + _OVERDUE_S, source, overdue=True, missed=missed)
        if source is Source.SITE_FILE:
            usual = session.arrived + self._state.habits.usual_stay_s(session.vehicle)
            return self._certain(usual, source, outcomes)
        if said and said <= self._now:
            return self._certain(said, source, outcomes)
        varies = outcomes.values[0] < outcomes.values[-1]
        return _Departure(min(early, said or early), source, False, outcomes if varies else None)

    def _certain(
        self, time: float, source: Source, outcomes: Distribution | None = None
    ) -> _Departure:
        if time > self._now:
            return _Departure(time, source, False, outcomes)
        missed = time if source in (Source.OPERATOR, Source.VEHICLE) else None
        return _Departure(self._now + _OVERDUE_S, source, True, outcomes, missed)


def _given(values: dict[str, float], connector: ConnectorState, session: Session) -> float | None:
    """An override's value for the vehicle, or else for its connector."""
    if not values:
        return None
    at_connector = values.get(connector.spec.id)
    return values.get(session.vehicle.id, at_connector) if session.vehicle else at_connector


def _spec(connector: ConnectorState) -> Connector:
    """With a higher minimum where a zero limit ends transactions.

    A trickle may count as zero there. And a new transaction may begin on the fallback, so none is
    started until that fits.
    """
    spec = connector.spec
    if not (connector.ends_on_zero or connector.needs_restart):
        return spec
    start_kw = connector.default_kw if connector.needs_restart else 0.0
    return replace(spec, min_kw=min(max(spec.min_kw, connector.probe_kw, start_kw), spec.max_kw))


def _need_without_soc(session: Session, source: Source) -> float | None:
    """Nothing once it stops taking power, and else what is left of a statement that is believed."""
    if session.fullness.full:
        return 0.0
    if source is not Source.VEHICLE or (left_kwh := session.requested_kwh) is None:
        return None
    return left_kwh if left_kwh > _MET_KWH else 0.0


def _least(least_kw: float, *others_kw: float | None) -> float:
    for kw in others_kw:
        if kw is not None and kw < least_kw:
            least_kw = kw
    return least_kw


def _energy(
    session: Session,
    target: DepartureTarget | None,
    soc: float | None,
    capacity_kwh: float | None,
) -> tuple[float | None, float | None, float | None]:
    """The target state of charge, and what the battery must and may still gain."""
    if soc is None or capacity_kwh is None:
        return None, None, None
    group = session.vehicle.group if session.vehicle else None
    if target and target.target_soc is not None:
        target_soc = target.target_soc
    elif session.needs.target_soc is not None:
        target_soc = session.needs.target_soc
    elif (requested_kwh := session.requested_kwh) is not None:
        target_soc = soc + requested_kwh / capacity_kwh
    else:
        target_soc = group.usual_target_soc if group else 1.0
    max_soc = group.max_soc if group else 1.0
    target_soc = min(max(target_soc, group.reserve_soc if group else 0.0), max_soc)
    return (
        target_soc,
        (target_soc - soc) * capacity_kwh if target_soc > soc else 0.0,
        (max_soc - soc) * capacity_kwh if max_soc > soc else 0.0,
    )
