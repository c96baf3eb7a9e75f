"""A desk on simulated time, with snapshots made by hand."""

import math
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

from gateway.control.clock import SimulatedClock
from gateway.control.depot import Depot
from gateway.site.model import Site
from gateway.utility.desk import UtilityDesk
from protocols.grid import Event, Interval, Listing, Signal

NOON = datetime(2031, 7, 1, 12, tzinfo=UTC)  # a Tuesday
T0 = NOON.timestamp()


def make_site(programs=(), export_limit_kw=0, **sections):
    return Site.model_validate(
        {
            "site": {
                "name": "Test",
                "timezone": "UTC",
                "tariff": "tariff.json",
                "import_limit_kw": 900,
                "export_limit_kw": export_limit_kw,
            },
            "chargers": [
                {"ids": ["A", "B"], "current": "dc", "max_kw": 50, "max_discharge_kw": 20}
            ],
            "vehicles": [{"ids": ["T1"], "capacity_kwh": 100, "wear_cost_per_kwh": 0.02}],
            "programs": [{"name": "DR", **program} for program in programs],
            **sections,
        }
    )


def call(name="LOAD_DISPATCH", kind="setpoint", values=(150,), *, unit=None, at=1, hours=1, **more):
    """An event that starts `at` hours after noon, with `hours` for each value; None for no end."""
    start = NOON + timedelta(hours=at)
    edges = [start + timedelta(hours=n * (hours or 0)) for n in range(len(values) + 1)]
    edges[-1] = edges[-1] if hours else None
    values = [value if isinstance(value, str) else float(value) for value in values]
    intervals = tuple(Interval(edges[n], edges[n + 1], value) for n, value in enumerate(values))
    signals = (Signal(name, kind, intervals, unit), *more.pop("beside", ()))
    return Event(more.pop("id", "a"), start, edges[-1], signals, **more)


class Yard:
    """The building draws 200 kW, and one half-full 100 kWh vehicle 40 kW."""

    def __init__(self, site=None, *, keeper=None, planning=None, at=0):
        self.clock = SimulatedClock(T0 + 3600 * at)
        self.depot = Depot(site or make_site(), self.clock)
        for name in self.depot.site.outlets:
            self.depot.charger_connected(name, "2.1")
        self.desk = UtilityDesk(self.depot, keeper, planning)
        self.load_kw, self.fleet_kw = 200, 40

    def cycle(self):
        site = self.depot.site
        stay = SimpleNamespace(
            outlet=site.outlets["A"],
            vehicle=site.fleet["T1"],
            kw=self.fleet_kw,
            soc=0.5,
            capacity_kwh=100,
            temperature_c=None,
            obeys=True,
            below_reserve=False,
            rushed=False,
            max_discharge_kw=20,
            spare_kwh=20,
        )
        blind = self.load_kw is None
        site_kw = None if blind else self.load_kw + self.fleet_kw
        self.desk.observe(
            SimpleNamespace(
                now=self.clock.now(),
                step_s=300,
                fail_safe=blind,
                site_kw=site_kw,
                stays=[stay],
                unseen_kw=0,
            )
        )

    def hear(self, *events, complete=True, source="openadr"):
        self.desk.receive(source, Listing(events, complete))
        self.cycle()

    def run_to(self, hour):
        while self.clock.now() < T0 + 3600 * hour:
            if self.load_kw is not None:
                self.meter(self.clock.now() // 900 * 900, self.load_kw, self.fleet_kw)
            self.clock.advance(300)
            self.cycle()

    def meter(self, quarter, load_kw, fleet_kw):
        self.depot.history.load_kw[int(quarter)] = load_kw
        self.depot.history.site_kw[int(quarter)] = load_kw + fleet_kw

    def remember(self, load_kw, fleet_kw):
        for quarter in range(int(T0) - 20 * 86400, int(T0), 900):
            self.meter(quarter, load_kw, fleet_kw)

    def spans(self):
        """As (term, start, end, value), in hours after noon, with equal neighbours joined."""
        rows = []
        for s in sorted(self.depot.spans, key=lambda s: (s.term, s.start)):
            end = None if s.end == math.inf else (s.end - T0) / 3600
            row = (str(s.term), (s.start - T0) / 3600, end, round(s.value, 6))
            if rows and rows[-1][::3] == row[::3] and rows[-1][2] == row[1]:
                row = (row[0], rows.pop()[1], *row[2:])
            rows.append(row)
        return rows

    def shown(self, event_id="a"):
        return next(event for event in self.desk.summary() if event["id"] == event_id)

    def answer(self, event_id="a"):
        return self.desk.answer("openadr", event_id)
