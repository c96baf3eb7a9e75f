"""The live state. Adapters and observers tell it what they learn; it decides nothing."""

from collections.abc import Callable, Sequence

from gateway.common.clock import Clock
from gateway.site.model import Site
from gateway.state.alarms import Alarms
from gateway.state.batteries import Batteries
from gateway.state.chargers import Chargers
from gateway.state.connector import ConnectorState, PowerReading
from gateway.state.habits import Habits
from gateway.state.history import History
from gateway.state.links import Links
from gateway.state.metering import Metering
from gateway.state.meters import MeterRules, slack_kw
from gateway.state.other_load import OtherLoad
from gateway.state.overrides import Overrides
from gateway.state.recent_load import RecentLoad
from gateway.state.records import Recorder, discard
from gateway.state.vehicles import Vehicles
from optimizer.events import EventSignal


class SiteState:
    """The whole live state of the depot, in parts. Adapters write to it; the cycle reads it."""

    def __init__(
        self,
        site: Site,
        clock: Clock,
        *,
        record: Recorder = discard,
        history: History | None = None,
        meters: Sequence[MeterRules] | None = None,
    ) -> None:
        """`meters`, if given, take the place of the site file's."""
        self.site = site
        self.clock = clock
        self.record = record
        self.history = history or History()
        self.habits = Habits(site, self.history)
        self.on_change: Callable[[], None] = lambda: None
        """Called when a cycle is worth running at once."""
        self.on_load_change: Callable[[], None] = lambda: self.on_change()
        """Called instead when the news is a site meter's, as a limit may depend on it."""
        self.awaited_meters: set[int] = set()
        """The site meters that have been asked, and have yet to answer."""
        self.alarms = Alarms(clock, record)
        self.overrides = Overrides(clock, record, lambda: self.on_change())
        self.metering = Metering(site, meters, self._frozen_readings(), self._has_generated())
        self.other_load = OtherLoad()
        self.recent_load = RecentLoad()
        self.chargers = Chargers(
            site,
            clock,
            self.history,
            record,
            self.alarms,
            on_change=lambda: self.on_change(),
            on_resumed=lambda: self.metering.note_restart(),
        )
        self.vehicles = Vehicles(site.fleet, clock, self.chargers)
        self.batteries = Batteries(clock, self.alarms)
        self.links = Links(clock, self.alarms)
        self.event_signals: tuple[EventSignal, ...] = ()
        self.started = clock.monotonic()
        self.store_unread = False
        """The store may hold a stop or a peak that could not be read yet. Meanwhile the chargers
        share the fallback, and none discharges."""
        self._signals_by_source: dict[str, Sequence[EventSignal]] = {}

    @property
    def connectors(self) -> dict[str, ConnectorState]:
        return self.chargers.connectors

    def reconfigure(self, site: Site) -> None:
        """Take a changed site file."""
        self.site, self.vehicles.fleet, before = site, site.fleet, self.metering
        self.metering = Metering(site, None, self._frozen_readings(), self._has_generated())
        self.metering.take_over(before)
        self.chargers.reconfigure(site)
        self.batteries.keep_only(site.fleet)
        self.habits = Habits(site, self.history)
        self.on_change()

    def _frozen_readings(self) -> dict[str, PowerReading]:
        shift = self.clock.monotonic() - self.clock.now()
        return {
            n: PowerReading(s.kw, s.since + shift) for n, s in self.history.frozen_readings.items()
        }

    def _has_generated(self) -> bool:
        lowest_kw = min(self.history.base_load_kw.values(), default=0.0)
        return lowest_kw < -slack_kw(self.site.site.import_limit_kw) or any(
            self.history.solar_kw.values()
        )

    # Meters. None is a reply that held no valid value; silence needs no call.

    def site_meter_read(self, index: int, kw: float | None) -> None:
        """`index` is the meter's place in `site.meters`."""
        if self.metering.read_site(index, kw, self.clock.monotonic()):
            self.on_load_change()

    def solar_read(self, index: int, kw: float | None) -> None:
        """Generation is positive. It only informs the forecast: the meters are net of it."""
        self.metering.read_solar(index, kw, self.clock.monotonic())

    def circuit_read(
        self, circuit_id: str, kw: float | None, amps: Sequence[float | None] | None = None
    ) -> None:
        self.metering.read_circuit(circuit_id, kw, amps, self.clock.monotonic())

    def set_event_signals(self, source: str, signals: Sequence[EventSignal]) -> None:
        """Replace all that this source asks."""
        if tuple(signals) != self._signals_by_source.get(source, ()):
            self._signals_by_source[source] = tuple(signals)
            self.event_signals = tuple(
                signal for held in self._signals_by_source.values() for signal in held
            )
            self.on_change()
