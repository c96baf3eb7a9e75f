"""What the chargers report: links, statuses, sessions, meter values and replies to setpoints."""

import logging
import math
from collections.abc import Callable

from gateway.common.clock import Clock, ClockStepDetector
from gateway.site.model import Site
from gateway.state.alarms import Alarms
from gateway.state.connector import READING_MAX_AGE_S, ConnectorState
from gateway.state.doubts import hear_soc, screen_needs
from gateway.state.faults import Fault, FaultState
from gateway.state.history import History
from gateway.state.lease_terms import LeaseTermsTracker
from gateway.state.records import Recorder
from gateway.state.session import ChargingNeeds, Session
from gateway.state.setpoints import Setpoint, SetpointResult

log = logging.getLogger(__name__)

_MAY_HAVE_A_SESSION = {"charging", "suspendedev", "suspendedevse", "occupied"}  # OCPP statuses
_STATION_FAULT = "charger_station_fault"


class Chargers:
    """Holds the state of every connector, and applies each report of a charger to it.

    `age_s` is how old a report already is when it arrives. An old one changes nothing.
    """

    def __init__(
        self,
        site: Site,
        clock: Clock,
        history: History,
        record: Recorder,
        alarms: Alarms,
        *,
        on_change: Callable[[], None],
        on_resumed: Callable[[], None],
    ) -> None:
        """`on_resumed` is called for a session that began before this process did."""
        self.connectors = {name: ConnectorState(spec) for name, spec in site.connectors.items()}
        self.versions: dict[str, str] = {}
        """The OCPP version of each charger that has connected."""
        self._station_faults: dict[str, FaultState] = {}
        self._site, self._clock, self._history = site, clock, history
        self._record, self._alarms = record, alarms
        self._on_change, self._on_resumed = on_change, on_resumed
        self._started = clock.monotonic()
        self._steps = ClockStepDetector(clock)
        self._terms = LeaseTermsTracker(history, record, self._started)
        self._by_charger = self._index()
        self.review_lease_terms()

    def reconfigure(self, site: Site) -> None:
        """Take a changed site file, keeping what is known of the connectors that remain."""
        moment = self._clock.monotonic()
        for name, connector in self.connectors.items():
            self._terms.retire(connector, moment)
            if name not in site.connectors:
                self._alarms.set("charger_fault", name, None)
        self._site = site
        self.connectors = {
            name: self.connectors.get(name) or ConnectorState(spec)
            for name, spec in site.connectors.items()
        }
        for name, connector in self.connectors.items():
            connector.spec = site.connectors[name]
            connector.tracker.default_kw = connector.default_kw
            connector.tracker.resend = True
            self._terms.store(connector, site.policy.lease_seconds, moment)
            if connector.session and connector.session.vehicle:
                connector.session.vehicle = site.fleet.get(connector.session.vehicle.id)
        self._by_charger = self._index()
        for name in self._station_faults.keys() - self._by_charger.keys():
            del self._station_faults[name]

    def follow_clock(self) -> None:
        """Move the sessions' dates with a step of the clock. Call it before a new one is dated."""
        if step_s := self._steps.step_s():
            for connector in self.connectors.values():
                if connector.session:
                    connector.session.follow_clock(step_s)

    def review_lease_terms(self) -> None:
        lease_s = self._site.policy.lease_seconds
        self._terms.review(self.connectors.values(), lease_s, self._clock.monotonic())

    def assume_leases(self, at_least_s: float) -> None:
        """The stored terms may be lost, so any charger may hold full power for that long."""
        lease_s = max(at_least_s, self._site.policy.lease_seconds)
        self._terms.assume_the_worst(self.connectors.values(), lease_s, self._clock.monotonic())

    def connected(self, charger_id: str, version: str) -> None:
        """Also call this when it boots: either way, it may have lost its profiles."""
        self.versions[charger_id] = version
        for connector in self._by_charger.get(charger_id, ()):
            connector.rejoin(self._clock.monotonic())
        self._on_change()

    def lost(self, charger_id: str) -> None:
        for connector in self._by_charger.get(charger_id, ()):
            connector.hear_status("", self._clock.monotonic())
            connector.online = False
        self._on_change()

    def quiet(self, charger_id: str) -> None:
        """Its link looks open, and does not answer. Repeat it for as long as that lasts."""
        for connector in self._by_charger.get(charger_id, ()):
            connector.quiet_at = self._clock.monotonic()

    def fallback_answered(self, connector_id: str, stored: bool) -> None:
        """A connector that would not store its fallback counts at full power without a lease."""
        if connector := self.connectors.get(connector_id):
            connector.fallback_stored, connector.held_fallback_kw = stored, 0.0
            connector.tracker.default_kw = connector.default_kw
            self._terms.store(connector, self._site.policy.lease_seconds, self._clock.monotonic())
            message = (
                f"{connector_id} has not stored its fallback profile, so it may run at full power "
                "if the gateway is lost. Check that smart charging is enabled on it."
            )
            self._alarms.set("no_fallback", connector_id, None if stored else message)

    def capped(self, connector_id: str, charge_kw: float, discharge_kw: float) -> None:
        """A back end's profiles allow this much now. Infinity lifts a cap."""
        connector = self.connectors.get(connector_id)
        if connector and (connector.cap_kw, connector.discharge_cap_kw) != (
            charge_kw,
            discharge_kw,
        ):
            connector.cap_kw, connector.discharge_cap_kw = charge_kw, discharge_kw
            self._on_change()

    def lease_outlasts(self, connector_id: str, outlasts: bool) -> None:
        """Whether it may hold a lease that would pass to its next transaction."""
        connector = self.connectors.get(connector_id)
        if connector and connector.lease_outlasts != outlasts:
            connector.lease_outlasts = outlasts
            if outlasts and not connector.online and connector.inherited is None:
                until = self._started + self._site.policy.lease_seconds
                connector.inherit(connector.spec.max_kw, 0.0, until, self._clock.monotonic())
            if connector.session is None and connector.status == "Available":
                connector.disinherit()
            self._on_change()

    def status_reported(self, connector_id: str, status: str) -> None:
        """The charger's own word: Available, Charging, Faulted and so on."""
        if connector := self.connectors.get(connector_id):
            connector.hear_status(status, self._clock.monotonic())
            if status.lower() not in _MAY_HAVE_A_SESSION:
                connector.untold_until = -math.inf
            if status == "Available" and connector.session is None:
                connector.disinherit()
            connector.faults.hear_status(is_faulted=status == "Faulted")
            self._raise_fault("charger_fault", connector_id, connector.faults)

    def fault_reported(self, connector_id: str, cause: Fault | None) -> None:
        """What it says is wrong, or None if it says that nothing is."""
        if connector := self.connectors.get(connector_id):
            connector.faults.hear_cause(cause)
            self._raise_fault("charger_fault", connector_id, connector.faults)

    def station_status_reported(self, charger_id: str, is_faulted: bool) -> None:
        """This and the next are of the charger as a whole."""
        faults = self._station_faults.setdefault(charger_id, FaultState())
        faults.hear_status(is_faulted=is_faulted)
        self._raise_fault(_STATION_FAULT, charger_id, faults)

    def station_fault_reported(self, charger_id: str, cause: Fault | None) -> None:
        faults = self._station_faults.setdefault(charger_id, FaultState())
        faults.hear_cause(cause)
        self._raise_fault(_STATION_FAULT, charger_id, faults)

    def fault_at(self, connector: ConnectorState) -> tuple[Fault, float | None] | None:
        """Its own fault or its station's, whichever says more, and since when."""
        spec, own = connector.spec, connector.faults.fault
        station = self._station_faults.get(spec.charger_id)
        if station and station.fault and own in (None, Fault()):
            fault, key = station.fault, (_STATION_FAULT, spec.charger_id)
        elif own:
            fault, key = own, ("charger_fault", spec.id)
        else:
            return None
        alarm = self._alarms.active.get(key)
        return fault, alarm.since if alarm else None

    def _raise_fault(self, kind: str, name: str, faults: FaultState) -> None:
        self._alarms.set(kind, name, f"{name} {faults.fault.message}" if faults.fault else None)

    def session_started(
        self,
        connector_id: str,
        transaction_id: str,
        id_tag: str | None = None,
        arrived: float | None = None,
        *,
        resumed: bool = False,
    ) -> None:
        """Repeating it is harmless, and adds an id tag that came late.

        `resumed` is for one that began before this process did, and so may hold any old lease.
        """
        connector = self.connectors.get(connector_id)
        if connector is None:
            return
        self.follow_clock()
        now, moment = self._clock.now(), self._clock.monotonic()
        if connector.session is None or connector.session.transaction_id != transaction_id:
            self.session_ended(connector_id)
            arrived = now if arrived is None else min(arrived, now)
            session = Session(transaction_id, arrived, connector.spec.efficiency)
            connector.begin(session, moment)
            if resumed:
                # With no terms in the store, the present ones are all that is known.
                until = self._started + self._site.policy.lease_seconds
                powers_kw = (connector.spec.max_kw, -connector.spec.max_discharge_kw)
                connector.tracker.inherit(*connector.inherited or (powers_kw, until), moment)
                self._on_resumed()
            still = "is still " if resumed else ""
            log.info("%s: %s %splugged in", connector_id, self._name(id_tag), still)
        self._identify(connector, id_tag)
        self._on_change()

    def session_ended(self, connector_id: str, transaction_id: str | None = None) -> None:
        connector = self.connectors.get(connector_id)
        live_session = connector and connector.session
        if (
            not connector
            or not live_session
            or transaction_id not in (None, live_session.transaction_id)
        ):
            return
        connector.count_energy(self._clock.monotonic())
        session = live_session.record(connector_id, self._clock.now())
        self._history.sessions.append(session)
        self._record(session)
        log.info("%s: unplugged after %.1f kWh", connector_id, live_session.charged_kwh)
        connector.begin(None, self._clock.monotonic())
        self._on_change()

    def needs_reported(self, connector_id: str, needs: ChargingNeeds) -> None:
        """Call it after `session_started`. Fields that are None keep their earlier value."""
        connector = self.connectors.get(connector_id)
        if connector and connector.session:
            self.follow_clock()
            connector.count_energy(self._clock.monotonic())
            connector.session.hear(screen_needs(connector.session, needs))
            if needs.soc is not None:
                hear_soc(connector.session, needs.soc, self._clock.monotonic())
            self._on_change()

    def metered(
        self, connector_id: str, kw: float | None, soc: float | None = None, age_s: float = 0.0
    ) -> None:
        connector = self.connectors.get(connector_id)
        if connector is None or age_s > READING_MAX_AGE_S:
            return
        now = self._clock.monotonic()
        at = now - max(age_s, 0.0)
        connector.count_energy(now)
        # NaN fails this comparison too.
        if kw is not None and abs(kw) <= 10 * max(
            connector.spec.max_kw, connector.spec.max_discharge_kw
        ):
            connector.meter(kw, at, now)
        if soc is not None and connector.session:
            hear_soc(connector.session, soc, at)

    def last_metered(self, connector_id: str, kw: float | None, net_kwh: float = 0.0) -> None:
        """What a session last drew before this process began, and its energy so far.

        They serve only to estimate energy and to learn needs.
        """
        if (connector := self.connectors.get(connector_id)) and (session := connector.session):
            session.earlier_kw = kw
            session.earlier_kwh = net_kwh * session.efficiency - session.stored_kwh

    def setpoint_answered(self, setpoint: Setpoint, answer: SetpointResult) -> None:
        """A setpoint that a newer one replaced before it was sent needs no answer."""
        if connector := self.connectors.get(setpoint.connector_id):
            connector.tracker.answer(setpoint.serial, answer, self._clock.monotonic())

    def _index(self) -> dict[str, list[ConnectorState]]:
        index: dict[str, list[ConnectorState]] = {}
        for connector in self.connectors.values():
            index.setdefault(connector.spec.charger_id, []).append(connector)
        return index

    def _name(self, id_tag: str | None) -> str:
        vehicle = self._site.vehicle_for(id_tag)
        return vehicle.id if vehicle else "a vehicle"

    def _identify(self, connector: ConnectorState, id_tag: str | None) -> None:
        if (session := connector.session) and id_tag:
            session.id_tag = id_tag
            session.vehicle = self._site.vehicle_for(id_tag) or session.vehicle
