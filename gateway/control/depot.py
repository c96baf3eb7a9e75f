"""The live state. Adapters and desks tell it what they learn; it decides nothing."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace

from gateway.control.alarms import Alarms
from gateway.control.clock import Clock, StepWatch
from gateway.control.commands import Commands
from gateway.control.history import History, PastStay
from gateway.control.loads import Loads
from gateway.control.meters import MeterRules, slack_kw
from gateway.control.outlet import READING_MAX_AGE_S, OutletState, Reading
from gateway.control.records import Recorder, discard
from gateway.control.session import TELEMETRY_MAX_AGE_S, Session
from gateway.control.terms import StoredTerms
from gateway.control.values import Answer, ExpectedStay, Intent, Needs, Order, Telemetry
from gateway.site.model import Site
from gateway.site.wiring import Vehicle
from optimizer.events import Span

log = logging.getLogger(__name__)

_LEAST_HEALTH = 0.3  # less is taken for a faulty report
_MAY_HAVE_A_SESSION = {"charging", "suspendedev", "suspendedevse", "occupied"}  # OCPP statuses


@dataclass(frozen=True, slots=True)
class Link:
    up: bool
    detail: str
    since: float


class Depot:
    """`age_s` is how old a report already is when it arrives; old ones change nothing live."""

    def __init__(
        self,
        site: Site,
        clock: Clock,
        *,
        record: Recorder = discard,
        history: History | None = None,
        meters: Sequence[MeterRules] | None = None,
    ) -> None:
        """A study passes `meters` in place of the site file's."""
        self.site = site
        self.clock = clock
        self.record = record
        self.history = history or History()
        self.on_change: Callable[[], None] = lambda: None
        """Called when a cycle is worth running at once."""
        self.on_load_change: Callable[[], None] = lambda: self.on_change()
        """Called instead when the news is a site meter's, as a limit may depend on it."""
        self.alarms = Alarms(clock, record)
        self.commands = Commands(clock, record, lambda: self.on_change())
        self.loads = Loads(site, meters, self._standstills(), self._has_generated())
        self.outlets = {name: OutletState(spec) for name, spec in site.outlets.items()}
        self.versions: dict[str, str] = {}
        self.links: dict[str, Link] = {}
        self.intents: dict[str, Intent] = {}
        self.expected: Sequence[ExpectedStay] | None = None
        self.spans: tuple[Span, ...] = ()
        self.started = clock.monotonic()
        self.store_unread = False
        """The store may hold a stop or a peak that could not be read yet. Meanwhile the chargers
        share the fallback, and none discharges."""
        self._steps = StepWatch(clock)
        self._terms = StoredTerms(self.history, record, self.started)
        self.review_terms()
        self._spans_by_source: dict[str, Sequence[Span]] = {}
        self._telemetry: dict[str, dict[str, tuple[object, float]]] = {}
        self._by_charger = self._index()

    def _index(self) -> dict[str, list[OutletState]]:
        index: dict[str, list[OutletState]] = {}
        for outlet in self.outlets.values():
            index.setdefault(outlet.spec.charger_id, []).append(outlet)
        return index

    def _standstills(self) -> dict[str, Reading]:
        shift = self.clock.monotonic() - self.clock.now()
        return {n: Reading(s.kw, s.since + shift) for n, s in self.history.standstills.items()}

    def _has_generated(self) -> bool:
        lowest_kw = min(self.history.load_kw.values(), default=0.0)
        return lowest_kw < -slack_kw(self.site.site.import_limit_kw) or any(
            self.history.solar_kw.values()
        )

    def follow_clock(self) -> None:
        """Move the sessions' dates with a step of the clock. Call it before a new one is dated."""
        if step_s := self._steps.step_s():
            for outlet in self.outlets.values():
                if outlet.session:
                    outlet.session.follow_clock(step_s)

    def review_terms(self) -> None:
        lease_s = self.site.policy.lease_seconds
        self._terms.review(self.outlets.values(), lease_s, self.clock.monotonic())

    def assume_leases(self, at_least_s: float) -> None:
        """The stored terms may be lost, so any charger may hold full power for that long."""
        lease_s = max(at_least_s, self.site.policy.lease_seconds)
        self._terms.assume_the_worst(self.outlets.values(), lease_s, self.clock.monotonic())

    def reconfigure(self, site: Site) -> None:
        """Take a changed site file, keeping what is known of the outlets that remain."""
        moment = self.clock.monotonic()
        for outlet in self.outlets.values():
            self._terms.retire(outlet, moment)
        self.site = site
        before, self.loads = (
            self.loads,
            Loads(site, None, self._standstills(), self._has_generated()),
        )
        self.loads.take_over(before)
        self.outlets = {
            name: self.outlets.get(name) or OutletState(spec) for name, spec in site.outlets.items()
        }
        for name, outlet in self.outlets.items():
            outlet.spec = site.outlets[name]
            outlet.ledger.default_kw = outlet.default_kw
            outlet.ledger.resend = True
            self._terms.store(outlet, site.policy.lease_seconds, moment)
            if outlet.session and outlet.session.vehicle:
                outlet.session.vehicle = site.fleet.get(outlet.session.vehicle.id)
        self._by_charger = self._index()
        self.on_change()

    # Chargers

    def charger_connected(self, charger_id: str, version: str) -> None:
        """Also call this when it boots: either way, it may have lost its profiles."""
        self.versions[charger_id] = version
        for outlet in self._by_charger.get(charger_id, ()):
            outlet.rejoin(self.clock.monotonic())
        self.on_change()

    def charger_lost(self, charger_id: str) -> None:
        for outlet in self._by_charger.get(charger_id, ()):
            outlet.online = False
        self.on_change()

    def charger_quiet(self, charger_id: str) -> None:
        """Its link looks open, and does not answer. Repeat it for as long as that lasts."""
        for outlet in self._by_charger.get(charger_id, ()):
            outlet.quiet_at = self.clock.monotonic()

    def fallback_answered(self, outlet_id: str, stored: bool) -> None:
        """An outlet that would not store its fallback counts at full power without a lease."""
        if outlet := self.outlets.get(outlet_id):
            outlet.fallback_stored, outlet.held_fallback_kw = stored, 0.0
            outlet.ledger.default_kw = outlet.default_kw
            self._terms.store(outlet, self.site.policy.lease_seconds, self.clock.monotonic())
            message = (
                f"{outlet_id} has not stored its fallback profile, so it may run at full power "
                "if the gateway is lost. Check that smart charging is enabled on it."
            )
            self.alarms.set("no_fallback", outlet_id, None if stored else message)

    def outlet_status(self, outlet_id: str, status: str) -> None:
        """The charger's own word: Available, Charging, Faulted and so on."""
        if outlet := self.outlets.get(outlet_id):
            outlet.status = status
            if status.lower() not in _MAY_HAVE_A_SESSION:
                outlet.untold_until = -math.inf
            if status == "Available" and outlet.session is None:
                outlet.disinherit()
            message = f"{outlet_id} reports a fault. Have it looked at, and use another charger."
            self.alarms.set("charger_fault", outlet_id, message if status == "Faulted" else None)

    def session_started(
        self,
        outlet_id: str,
        transaction_id: str,
        id_tag: str | None = None,
        arrived: float | None = None,
        *,
        resumed: bool = False,
    ) -> None:
        """Repeating it is harmless, and adds an id tag that came late.

        `resumed` is for one that began before this process did, and so may hold any old lease.
        """
        outlet = self.outlets.get(outlet_id)
        if outlet is None:
            return
        self.follow_clock()
        now, moment = self.clock.now(), self.clock.monotonic()
        if outlet.session is None or outlet.session.transaction_id != transaction_id:
            self.session_ended(outlet_id)
            arrived = now if arrived is None else min(arrived, now)
            session = Session(transaction_id, arrived, outlet.spec.efficiency)
            outlet.begin(session, moment)
            if resumed:
                # With no terms in the store, the present ones are all that is known.
                until = self.started + self.site.policy.lease_seconds
                powers_kw = (outlet.spec.max_kw, -outlet.spec.max_discharge_kw)
                outlet.ledger.inherit(*outlet.inherited or (powers_kw, until), moment)
                self.loads.note_restart()
            still = "is still " if resumed else ""
            log.info("%s: %s %splugged in", outlet_id, self._name(id_tag), still)
        self._identify(outlet, id_tag)
        self.on_change()

    def session_ended(self, outlet_id: str, transaction_id: str | None = None) -> None:
        outlet = self.outlets.get(outlet_id)
        session = outlet and outlet.session
        if not outlet or not session or transaction_id not in (None, session.transaction_id):
            return
        outlet.count_energy(self.clock.monotonic())
        stay = PastStay(
            outlet_id,
            session.vehicle.id if session.vehicle else None,
            session.arrived,
            self.clock.now(),
            max(0.0, session.stored_kwh)
            if session.first_need_kwh is None
            else session.first_need_kwh,
            session.first_soc,
        )
        self.history.stays.append(stay)
        self.record(stay)
        log.info("%s: unplugged after %.1f kWh", outlet_id, session.charged_kwh)
        outlet.begin(None, self.clock.monotonic())
        self.on_change()

    def needs_reported(self, outlet_id: str, needs: Needs) -> None:
        """Call it after `session_started`. Fields that are None keep their earlier value."""
        outlet = self.outlets.get(outlet_id)
        if outlet and outlet.session:
            self.follow_clock()
            outlet.count_energy(self.clock.monotonic())
            outlet.session.hear(needs, self.clock.monotonic())
            self.on_change()

    def metered(
        self, outlet_id: str, kw: float | None, soc: float | None = None, age_s: float = 0.0
    ) -> None:
        outlet = self.outlets.get(outlet_id)
        if outlet is None or age_s > READING_MAX_AGE_S:
            return
        now = self.clock.monotonic()
        at = now - max(age_s, 0.0)
        outlet.count_energy(now)
        # NaN fails this comparison too.
        if kw is not None and abs(kw) <= 10 * max(outlet.spec.max_kw, outlet.spec.max_discharge_kw):
            outlet.meter(kw, at, now)
        if soc is not None and outlet.session:
            outlet.session.read_soc(soc, at)

    def last_metered(self, outlet_id: str, kw: float) -> None:
        """What a session drew before this process began. It serves only for the books."""
        if (outlet := self.outlets.get(outlet_id)) and outlet.session:
            outlet.session.earlier_kw = kw

    def order_answered(self, order: Order, answer: Answer) -> None:
        """An order that a newer one replaced before it was sent needs no answer."""
        if outlet := self.outlets.get(order.outlet_id):
            outlet.ledger.answer(order.serial, answer, self.clock.monotonic())

    def _name(self, id_tag: str | None) -> str:
        vehicle = self.site.vehicle_for(id_tag)
        return vehicle.id if vehicle else "a vehicle"

    def _identify(self, outlet: OutletState, id_tag: str | None) -> None:
        if outlet.session and (vehicle := self.site.vehicle_for(id_tag)):
            outlet.session.vehicle = vehicle

    # Meters. None is a reply that held no valid value; silence needs no call.

    def site_meter_read(self, index: int, kw: float | None) -> None:
        """`index` is the meter's place in `site.meters`."""
        if self.loads.read_site(index, kw, self.clock.monotonic()):
            self.on_load_change()

    def solar_read(self, index: int, kw: float | None) -> None:
        """Generation is positive. It only informs the forecast: the meters are net of it."""
        self.loads.read_solar(index, kw, self.clock.monotonic())

    def circuit_read(
        self, circuit_id: str, kw: float | None, amps: Sequence[float | None] | None = None
    ) -> None:
        self.loads.read_circuit(circuit_id, kw, amps, self.clock.monotonic())

    # Vehicles

    def vehicle_reported(self, vehicle_id: str, report: Telemetry, age_s: float = 0.0) -> None:
        vehicle = self.site.fleet.get(vehicle_id)
        if vehicle is None or age_s > TELEMETRY_MAX_AGE_S:
            return
        now = self.clock.monotonic()
        at = now - max(age_s, 0.0)
        known = self._telemetry.setdefault(vehicle_id, {})
        for name in (field.name for field in fields(report)):
            value = getattr(report, name)
            valid = math.isfinite(value) if isinstance(value, float) else value is not None
            if valid and at >= known.get(name, (None, at))[1]:
                known[name] = (value, at)
        outlet = self.outlets.get(report.outlet_id or "")
        if outlet and outlet.session and outlet.session.vehicle is None:
            outlet.session.vehicle = vehicle

    def telemetry(self, vehicle_id: str) -> Telemetry:
        """What the vehicle has said recently enough to believe."""
        oldest = self.clock.monotonic() - TELEMETRY_MAX_AGE_S
        known = self._telemetry.get(vehicle_id, {})
        fresh = {name: value for name, (value, at) in known.items() if at >= oldest}
        return replace(Telemetry(), **fresh)  # type: ignore[arg-type]

    def last_said(self, vehicle_id: str, name: str) -> tuple[object, float] | None:
        """One field of Telemetry, however old, with its monotonic time."""
        known = self._telemetry.get(vehicle_id)
        return known.get(name) if known else None

    def capacity_kwh(self, vehicle: Vehicle) -> float:
        """Its rating, less what it last said that it has lost."""
        health = (self.last_said(vehicle.id, "health") or (1.0,))[0]
        share = health if isinstance(health, float) and _LEAST_HEALTH <= health <= 1 else 1.0
        return share * vehicle.group.capacity_kwh

    def set_intent(self, vehicle_id: str, intent: Intent | None) -> None:
        if intent is None:
            self.intents.pop(vehicle_id, None)
        else:
            self.intents[vehicle_id] = intent

    def set_expected(self, stays: Sequence[ExpectedStay] | None) -> None:
        self.expected = None if stays is None else tuple(stays)

    # The utility, and the health of links

    def set_spans(self, source: str, spans: Sequence[Span]) -> None:
        """Replace all that this source asks."""
        if tuple(spans) != self._spans_by_source.get(source, ()):
            self._spans_by_source[source] = tuple(spans)
            self.spans = tuple(span for held in self._spans_by_source.values() for span in held)
            self.on_change()

    def link_changed(self, name: str, up: bool, detail: str = "") -> None:
        """While it is down, `detail` names the cause and the remedy. Repeats are harmless."""
        before = self.links.get(name)
        since = before.since if before and before.up == up else self.clock.now()
        self.links[name] = Link(up, detail, since)
        self.alarms.set("link_down", name, None if up else f"{name}: {detail}")

    def forget_link(self, name: str) -> None:
        """For an adapter that ends: after a reload there may be nobody to clear its alarm."""
        self.links.pop(name, None)
        self.alarms.set("link_down", name, None)
