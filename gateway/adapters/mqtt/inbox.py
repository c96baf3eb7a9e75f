"""What arrives from the broker."""

import logging
import math
from collections.abc import Callable
from urllib.parse import unquote

from gateway.adapters.feeds.silence import MQTT_FEED, note_message
from gateway.adapters.flights import FlightFeed
from gateway.common.errors import InputError
from gateway.site.feeds import MqttSettings
from gateway.state.session import TELEMETRY_MAX_AGE_S
from gateway.state.site_state import SiteState
from gateway.state.vehicles import Telemetry
from protocols.document import DocumentError
from protocols.mqtt.telemetry import VehicleReport, read_report
from protocols.mqtt.topics import VEHICLE, subscription, vehicle_in

log = logging.getLogger(__name__)

ALARM = "bad_message"
# A judgement: long enough to be seen, and to bridge the messages of a sender that is half right.
_ALARM_LASTS_S = 300.0
# How far ahead a report's time may be. A judgement: it passes drift, but not a wrong time zone.
_CLOCK_SLACK_S = 60.0
# A judgement: after this long, another vehicle may be at that charger.
_WHEREABOUTS_MAX_AGE_S = 30.0
# A judgement: it bounds the log and memory on a broker that carries other fleets.
_MOST_UNKNOWN_NAMES = 100


class Inbox:
    """Routes each MQTT message to the live state or the flight feed, and alarms on bad ones."""

    def __init__(
        self,
        settings: MqttSettings,
        state: SiteState,
        feed: FlightFeed,
        duty_reported: Callable[[str, str | None], None],
    ) -> None:
        self._settings, self._state = settings, state
        self._feed, self._duty_reported = feed, duty_reported
        self._feed_topic = f"{settings.prefix}/feed"
        own = f"{settings.prefix}/vehicles/{VEHICLE}/telemetry"
        self._patterns = list(dict.fromkeys([own, *settings.vehicle_topics]))
        self._newest: dict[str, tuple[float, float]] = {}
        self._complaints: dict[str, float] = {}
        self._unknown_names: set[str] = set()

    @property
    def subscriptions(self) -> list[tuple[str, int]]:
        """Telemetry is at QoS 0, so that none is queued to arrive later as if it were live."""
        return [(f"{self._feed_topic}/#", 1), *((subscription(p), 0) for p in self._patterns)]

    async def received(self, topic: str, payload: bytes, retained: bool) -> None:
        """A persistent MQTT session may hold old subscriptions, so every topic is checked."""
        if not payload:  # somebody cleared a retained message
            return
        try:
            if f"{topic}/".startswith(f"{self._feed_topic}/"):
                await self._take_feed(topic, payload, retained)
            elif vehicle_id := self._vehicle(topic):
                self._take_telemetry(vehicle_id, payload, retained)
        except Exception:  # one message must not cost the connection
            if "gateway" not in self._complaints:
                log.exception("Fault in taking a message on %.200s", topic)
            self._complain("gateway", "A fault in taking an MQTT message. Please report it.")

    def clear_alarms(self, *, everything: bool = False) -> None:
        oldest = self._state.clock.monotonic() - _ALARM_LASTS_S
        for subject in [s for s, at in self._complaints.items() if everything or at < oldest]:
            del self._complaints[subject]
            self._state.alarms.set(ALARM, subject, None)

    def _complain(self, subject: str, message: str) -> None:
        """The alarm outlasts good messages, so that a sender that is half right does not flap."""
        self._complaints[subject] = self._state.clock.monotonic()
        self._state.alarms.set(ALARM, subject, message)

    async def _take_feed(self, topic: str, payload: bytes, retained: bool) -> None:
        try:
            result = await self._feed.take(payload, retained=retained)
        except InputError as error:
            self._complain("feed", f"{topic:.200}: {error}")
            return
        if not retained:
            note_message(self._state, MQTT_FEED, result)
        if refused := result.refused:
            more = f" ({len(refused) - 1} more refused)" if len(refused) > 1 else ""
            self._complain("feed", f"{topic:.200}: {refused[0]}{more}.")

    def _vehicle(self, topic: str) -> str | None:
        level = next(filter(None, (vehicle_in(topic, p) for p in self._patterns)), None)
        if level is None:
            return None
        for name in (self._settings.vehicle_names.get(level, level), unquote(level)):
            if name in self._state.site.fleet:
                return name
        if level not in self._unknown_names and len(self._unknown_names) < _MOST_UNKNOWN_NAMES:
            self._unknown_names.add(level)
            log.warning("No vehicle is called %.80r; add it, or list it in vehicle_names", level)
        return None

    def _take_telemetry(self, vehicle_id: str, payload: bytes, retained: bool) -> None:
        try:
            report = read_report(payload, 100 if self._settings.ros_percentage == "percent" else 1)
        except DocumentError as error:
            self._complain(vehicle_id, f"The telemetry of {vehicle_id} is left out: {error}.")
            return
        age_s = self._age_s(report, retained)
        if report.charger and report.charger not in self._state.connectors:
            report.problems.append(f"no connector is called {report.charger!r}; correct charger")
        site = self._state.site
        if site.places and report.place and site.apron.number(report.place) < 0:
            report.problems.append(f"no place is called {report.place!r}; add it under [[places]]")
            report.place = None
        if site.places and not report.place:
            report.place = site.apron.nearest(report.on_map, report.on_earth)
        if report.problems:
            self._complain(vehicle_id, f"The telemetry of {vehicle_id}: {report.problems[0]}.")
        if age_s is not None:
            self._record(vehicle_id, report, age_s)
        elif report.condition not in (None, "good") and not retained:
            # A wrong clock must not keep the power on a battery that is failing.
            self._record_condition(vehicle_id, report, 0.0)

    def _age_s(self, report: VehicleReport, retained: bool) -> float | None:
        """None if it is too old, or of unknown age."""
        if report.time is None:
            return None if retained else 0.0
        age_s = self._state.clock.now() - report.time.timestamp()
        if -_CLOCK_SLACK_S <= age_s <= TELEMETRY_MAX_AGE_S:
            return max(age_s, 0.0)
        if not retained:
            way = "old, so it is left out" if age_s > 0 else "ahead"
            report.problems.append(
                f"its time is {abs(age_s) / 60:.0f} minutes {way}; set its clock"
            )
        # What arrives live cannot be from the future, so it is from now.
        return None if retained or age_s > 0 else 0.0

    def _record(self, vehicle_id: str, report: VehicleReport, age_s: float) -> None:
        state, clock = self._state, self._state.clock
        sent = min(clock.now(), report.time.timestamp() if report.time else math.inf)
        last_sent, last_at = self._newest.get(vehicle_id, (-math.inf, -math.inf))
        if sent >= last_sent:
            # Of two reports with one time stamp the second stands, whatever the clocks' jitter.
            age_s = min(age_s, clock.monotonic() - last_at)
        was_on_duty = state.vehicles.last_said(vehicle_id, "on_duty")
        telemetry = Telemetry(
            soc=report.soc,
            temperature_c=report.temperature_c,
            health=report.health,
            state=report.state,
            connector_id=report.charger if age_s <= _WHEREABOUTS_MAX_AGE_S else None,
            on_duty=report.on_duty,
            place=report.place,
        )
        state.vehicles.reported(vehicle_id, telemetry, age_s)
        self._record_condition(vehicle_id, report, age_s)
        # After the clock is set back, the newest report seems to lie in the future.
        if sent >= last_sent or last_sent > clock.now():
            self._newest[vehicle_id] = (sent, clock.monotonic() - age_s)
            if report.names_duty:
                self._duty_reported(vehicle_id, report.duty)
        if report.on_duty and not (was_on_duty and was_on_duty[0]):
            state.on_change()

    def _record_condition(self, vehicle_id: str, report: VehicleReport, age_s: float) -> None:
        if report.condition:
            batteries = self._state.batteries
            was_barred = batteries.bars_power(vehicle_id)
            batteries.reported(vehicle_id, report.condition, age_s)
            if batteries.bars_power(vehicle_id) != was_barred:
                self._state.on_change()
