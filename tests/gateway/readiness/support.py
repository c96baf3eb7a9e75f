"""A depot on simulated time with the planner, dispatch and readiness, as the service joins them."""

from gateway.common.workers import InlineWorkers
from gateway.dispatch.dispatcher import Dispatcher
from gateway.dispatch.scheduler import SolveSettings
from gateway.files.tariff import site_tariff
from gateway.planning.rolling_horizon import RollingHorizonPolicy
from gateway.readiness.monitor import ReadinessMonitor
from gateway.state.history import History
from gateway.state.overrides import OverrideKind
from gateway.state.session import ChargingNeeds
from gateway.state.vehicles import Telemetry
from gateway.studies.harness import Harness
from optimizer.dispatch.duties import Duty
from simulators.physics import Battery
from tests.sites import METER, NOON, make_site

TUGS = {"A": "TUG1", "B": "TUG2", "C": "TUG3", "D": "TUG4"}
CHARGERS = {"ids": list(TUGS), "current": "dc", "max_kw": 50, "efficiency": 1.0}
VEHICLES = {"ids": list(TUGS.values()), "kind": "tug", "capacity_kwh": 100, "taper_soc": 1.0}


class Depot(Harness):
    """Four lossless 50 kW chargers beside a building of 100 kW. A peak is no object by default."""

    def __init__(self, folder, free_kw=200, peak_kw=300, **sections):
        usual = {
            "meter": METER | {"frozen_seconds": 0},
            "chargers": [CHARGERS],
            "vehicles": [VEHICLES],
        }
        site = make_site(folder, {"import_limit_kw": 100 + free_kw}, **usual | sections)
        tariff = site_tariff(site)
        period = tariff.billing_period(NOON)
        peaks = {period.label: {charge.name: peak_kw for charge in tariff.demand_charges(period)}}
        self.records = []
        history = History(peaks=peaks)
        super().__init__(site, tariff, NOON, step_s=15, history=history, record=self.records.append)
        self.planner = RollingHorizonPolicy(self.state, tariff, InlineWorkers())
        self.dispatcher = Dispatcher(
            self.state, self.planner, InlineWorkers(), solve_settings=SolveSettings(groups=0)
        )
        self.start(self.planner, [self.dispatcher])
        self.readiness = ReadinessMonitor(self.controller, self.planner, self.dispatcher)
        self.controller.observers.append(self.readiness)
        self.reporting = {}

    def arrive(self, name, kwh, minutes, **battery):
        soc = 0.8 - kwh / 100
        needs = ChargingNeeds(departure=self.at(minutes), soc=soc, target_soc=0.8)
        self.plug(name, Battery(100, soc, taper_soc=1.0, **battery), TUGS[name], needs)

    def at(self, minutes):
        return self.clock.now() + 60 * minutes

    def duty(self, name, minutes, kwh=10, vehicle=None):
        duty = Duty(name, self.at(minutes), 30, kwh, kind="tug", vehicle=vehicle)
        self.dispatcher.duty_registry.add(duty)

    def stop(self, minutes):
        self.state.overrides.give(OverrideKind.STOP, by="test", seconds=60 * minutes)

    def resume(self):
        self.state.overrides.withdraw(OverrideKind.STOP, by="test")

    def leaves(self, vehicle, minutes):
        self.state.overrides.give(
            OverrideKind.DEPARTURE,
            by="test",
            seconds=60 * minutes,
            target=vehicle,
            value=self.at(minutes),
        )

    def run(self, seconds=15, base_load_kw=100, step_s=15):
        """Returns the assessment at the end. `kw` is then each charger's power."""
        for _ in range(round(seconds / step_s)):
            for name, soc in self.reporting.items():
                self.state.vehicles.reported(name, Telemetry(soc=soc))
            self.kw = self.step(base_load_kw, step_s)
        assert not self.alarms("internal")
        return self.readiness.current()

    def alarms(self, kind):
        active = self.state.alarms.active
        return {subject: active[k, subject].message for k, subject in active if k == kind}
