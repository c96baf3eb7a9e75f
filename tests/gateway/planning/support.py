"""A small depot under the rolling planner, whose solver a test can break."""

from concurrent.futures import Future
from datetime import UTC, datetime

from gateway.common.workers import InlineWorkers
from gateway.files.tariff import site_tariff
from gateway.planning.rolling_horizon import RollingHorizonPolicy
from gateway.state.history import History
from gateway.state.session import ChargingNeeds
from gateway.studies.harness import Harness
from optimizer.lp import LinearProgram
from simulators.physics import Battery
from tests.sites import METER, NOON, make_site

HOUR = 3600
FEBRUARY = datetime(2027, 2, 1, tzinfo=UTC).timestamp()
SITE = {
    "meter": METER | {"frozen_seconds": 0},
    "chargers": [{"ids": ["A", "B"], "current": "dc", "max_kw": 50, "efficiency": 1.0}],
    "vehicles": [{"ids": ["TUG1", "TUG2"], "capacity_kwh": 400, "taper_soc": 1.0}],
}


class PlannedDepot(Harness):
    """Two lossless 50 kW chargers beside a building of 100 kW, under a limit of 300 kW."""

    def __init__(
        self, folder, start=NOON, peaks=None, base_load_kw=None, step_s=60, sessions=(), **sections
    ):
        connection = {"import_limit_kw": 300} | sections.pop("site", {})
        site = make_site(folder, connection, **SITE | sections)
        history = History(peaks=peaks or {}, base_load_kw=base_load_kw or {}, sessions=[*sessions])
        self.records = []
        super().__init__(
            site,
            site_tariff(site),
            start,
            step_s=step_s,
            history=history,
            record=self.records.append,
        )
        self.fault = None
        self.planner = RollingHorizonPolicy(self.state, self.tariff, self, self.cadence)
        self.start(self.planner)
        self.short_kwh = {}
        self._due = {}

    def submit(self, function, *arguments):
        future = Future()
        if self.fault == "dead":
            future.set_exception(RuntimeError("it died"))
        return (
            future
            if self.fault in ("dead", "hung")
            else InlineWorkers().submit(function, *arguments)
        )

    def fail(self, fault, monkeypatch):
        self.fault = fault
        if fault == "no optimum":
            monkeypatch.setattr(LinearProgram, "solve", lambda *_: None)
        if fault == "raises":
            monkeypatch.setattr(self.planner, "request_power", lambda _: 1 / 0)

    def arrive(self, name, kwh, hours):
        battery, target_soc = Battery(400, 0.3, taper_soc=1.0), 0.3 + kwh / 400
        needs = ChargingNeeds(
            departure=self.clock.now() + hours * HOUR, soc=0.3, target_soc=target_soc
        )
        self.plug(name, battery, {"A": "TUG1", "B": "TUG2"}[name], needs)
        self._due[name] = (self.clock.elapsed_s + hours * HOUR, battery, target_soc)

    def run(self, hours, base_load_kw=100):
        for _ in range(round(hours * HOUR / self.step_s)):
            self.step(base_load_kw)
            for name, (due, battery, target_soc) in list(self._due.items()):
                if self.clock.elapsed_s >= due:
                    self.short_kwh[name] = max(0.0, target_soc - battery.soc) * 400
                    self.unplug(name)
                    del self._due[name]
        self.finish(base_load_kw)

    def peak_kw(self, month="2027-01"):
        return max(self.state.history.peaks[month].values())

    def ready(self):
        return {name for name, kwh in self.short_kwh.items() if kwh < 0.5}
