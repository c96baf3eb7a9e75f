"""The live controller, wired straight to the simulators' physics, on simulated time."""

import logging
import math
from collections.abc import Callable, Sequence

from gateway.common.clock import SimulatedClock
from gateway.control.controller import Controller
from gateway.control.policy import CycleObserver, Policy
from gateway.planning.rolling_horizon import DEFAULT_CADENCE, PlanCadence
from gateway.site.model import Site
from gateway.state.history import History
from gateway.state.meters import MeterRules
from gateway.state.records import Recorder, discard
from gateway.state.session import ChargingNeeds
from gateway.state.setpoints import Setpoint, SetpointResult
from gateway.state.site_state import SiteState
from optimizer.durations import QUARTER_S
from optimizer.tariff import Tariff
from simulators.physics import Battery, PowerStage

# A judgement: enough for news, a cut and the raise that waits on it to settle within one step.
_MOST_CYCLES_A_STEP = 4
_REPORT_S = 60.0  # a judgement: a slow charger's interval between meter values

# A judgement, for steps of a minute or more: a plan between quarter hours would learn nothing new,
# and letting a cut go first would delay the plan by a whole step.
_LONG_STEPS = PlanCadence(period_s=QUARTER_S, idle_s=3600.0, cuts_first=False, load_only=True)


class Harness:
    """Runs the controller against simulated chargers, step by step, with no protocol between.

    Links are perfect: setpoints arrive at once and meters are read together. Build the policy and
    the observers on `state`, hand them to `start`, then call `plug`, `unplug` and `step` as the
    scenario goes. The controller learns only what a charger would tell it.
    """

    controller: Controller

    def __init__(
        self,
        site: Site,
        tariff: Tariff,
        start: float,
        *,
        step_s: float = 300.0,
        has_load: bool = True,
        history: History | None = None,
        record: Recorder = discard,
    ) -> None:
        if site.policy.mode == "shadow":
            site = site.changed(policy=site.policy.model_copy(update={"mode": "control"}))
        self.tariff = tariff
        self.step_s = step_s
        self.cadence = _LONG_STEPS if step_s >= 60 else DEFAULT_CADENCE
        self.clock = SimulatedClock(start)
        meters = [MeterRules("The site meter")] if has_load else []
        self.state = SiteState(site, self.clock, meters=meters, history=history, record=record)
        self.power_stages = {
            name: PowerStage(spec.max_kw, spec.max_discharge_kw, spec.min_kw, spec.efficiency)
            for name, spec in site.connectors.items()
        }
        self._setpoints: dict[str, Setpoint] = {}
        self._plugged: dict[str, bool] = {}
        self._sessions = 0
        for charger_id in {spec.charger_id for spec in site.connectors.values()}:
            self.state.chargers.connected(charger_id, "2.1")
        for name in site.connectors:
            self.state.chargers.status_reported(name, "Available")
            self.state.chargers.fallback_answered(name, stored=True)

    def start(self, policy: Policy, observers: Sequence[CycleObserver] = ()) -> None:
        self.controller = Controller(self.state, self.tariff, policy, observers, step_s=self.step_s)

    def plug(
        self,
        connector_id: str,
        battery: Battery,
        id_tag: str | None = None,
        needs: ChargingNeeds | None = None,
        *,
        reports_soc: bool = True,
    ) -> None:
        """Without `reports_soc` the charger tells no state of charge, as on AC."""
        self._sessions += 1
        self.power_stages[connector_id].plug(battery)
        self._plugged[connector_id] = reports_soc
        self._setpoints.pop(connector_id, None)
        self.state.chargers.session_started(connector_id, str(self._sessions), id_tag)
        self.state.chargers.needs_reported(connector_id, needs or ChargingNeeds())

    def unplug(self, connector_id: str) -> None:
        self.power_stages[connector_id].unplug()
        self._plugged.pop(connector_id, None)
        self.state.chargers.session_ended(connector_id)

    def step(self, base_load_kw: float = 0.0, step_s: float | None = None) -> dict[str, float]:
        """Run one step behind that base load. Returns each occupied connector's mean kW."""
        step_s = step_s or self.step_s
        mean_kw, left_s = dict.fromkeys(self._plugged, 0.0), step_s
        while left_s > 0:
            self.controller.step_s = left_s
            self._decide(base_load_kw)
            seconds = min(left_s, self._until_a_vehicle_stops_s())
            part_kw = {name: self._run(name, seconds) * 3600 / seconds for name in self._plugged}
            # The demand tracker must count the mean power. No setpoint is made from it.
            self._meter(base_load_kw, part_kw.__getitem__, with_soc=False)
            self.controller.measure()
            self.clock.advance(seconds)
            left_s -= seconds
            for name, kw in part_kw.items():
                mean_kw[name] += kw * (seconds / step_s)
        return mean_kw

    def _until_a_vehicle_stops_s(self) -> float:
        """Until the report after one has stopped by itself. Its power is handed on from then."""
        hours = math.inf
        for name in (name for name, reports_soc in self._plugged.items() if not reports_soc):
            stage = self.power_stages[name]
            if stage.battery and (kw := stage.settles_at_kw(self._setpoint_kw(name))) > 0:
                hours = min(hours, stage.battery.chargeable_kwh / (kw * stage.efficiency))
        return _REPORT_S * (3600 * hours // _REPORT_S + 1) if hours < 1 else math.inf

    def _decide(self, base_load_kw: float) -> None:
        for _ in range(_MOST_CYCLES_A_STEP):
            self._meter(
                base_load_kw,
                lambda name: self.power_stages[name].settles_at_kw(self._setpoint_kw(name)),
            )
            signals, vehicles = self.state.event_signals, self.state.vehicles
            targets = dict(vehicles.departure_targets)
            setpoints = self.controller.cycle()
            for setpoint in setpoints:
                self._setpoints[setpoint.connector_id] = setpoint
                self.state.chargers.setpoint_answered(setpoint, SetpointResult.ACCEPTED)
            # Live, the next cycle is a second away; here it would be a whole step.
            news = self.state.event_signals != signals or vehicles.departure_targets != targets
            if not news and not (setpoints and self.controller.leases.waiting):
                break

    def finish(self, base_load_kw: float) -> None:
        """One last cycle, which records the last step and settles what ended with it."""
        self._meter(base_load_kw, lambda name: self.power_stages[name].kw)
        self.controller.cycle()

    def _setpoint_kw(self, name: str) -> float:
        setpoint, now = self._setpoints.get(name), self.clock.now()
        if setpoint is None or now >= setpoint.expires:
            return self.state.site.connectors[name].fallback_kw
        return setpoint.kw if now < setpoint.zero_at else 0.0

    def _run(self, name: str, seconds: float) -> float:
        stage, setpoint, kw = (
            self.power_stages[name],
            self._setpoints.get(name),
            self._setpoint_kw(name),
        )
        held_s = setpoint.zero_at - self.clock.now() if setpoint and kw else math.inf
        if not 0 < held_s < seconds:
            return stage.step(kw, seconds)
        return stage.step(kw, held_s) + stage.step(0.0, seconds - held_s)

    def _meter(
        self, base_load_kw: float, kw_of: Callable[[str], float], with_soc: bool = True
    ) -> None:
        site_kw = base_load_kw
        for name, reports_soc in self._plugged.items():
            battery, kw = self.power_stages[name].battery, kw_of(name)
            self.state.chargers.metered(
                name, kw, battery.soc if battery and reports_soc and with_soc else None
            )
            site_kw += kw
        self.state.site_meter_read(0, site_kw)


def quiet_controller_log() -> None:
    """Keep a study's plug-ins and alarms, which are simulated, out of the log."""
    for name in ("gateway.control", "gateway.state"):
        logging.getLogger(name).setLevel(logging.ERROR)
