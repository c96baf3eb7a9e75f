"""A dispatcher on simulated time, and a check of schedules that trusts none of the solver."""

from collections import Counter
from itertools import pairwise

from benchmarks.fleet_sites import MIDNIGHT, chargers, names, site_in, work
from gateway.common.workers import InlineWorkers
from gateway.dispatch.dispatcher import Dispatcher
from gateway.dispatch.scheduler import SolveSettings
from gateway.files.tariff import site_tariff
from gateway.planning.rolling_horizon import RollingHorizonPolicy
from gateway.state.session import ChargingNeeds
from gateway.state.vehicles import Telemetry
from gateway.studies.harness import Harness
from simulators.physics import Battery

HOUR = 3600.0
MORNING = MIDNIGHT + 7 * HOUR


class CountingWorkers(InlineWorkers):
    def __init__(self):
        self.solves = 0

    def submit(self, function, /, *args):
        self.solves += 1
        return super().submit(function, *args)


class Apron(Harness):
    """Tugs that report their charge and do nothing else unless the test moves them."""

    def __init__(
        self, folder, socs=(0.7, 0.6, 0.5), workers=None, saved=(), base_load_kw=0.0, **tables
    ):
        tugs = names("TUG", len(socs))
        solve_settings = tables.pop("solve_settings", SolveSettings(groups=0))
        usual = {
            "chargers": chargers(2, 1),
            "vehicles": [{"ids": tugs, "kind": "tug", "capacity_kwh": 60}],
            "duties": [work("tug", 1, 45, 38, 7.7)],
        }
        site = site_in(folder, **(usual | tables))
        super().__init__(site, site_tariff(site), MORNING, step_s=15)
        self.batteries = {name: Battery(60, soc) for name, soc in zip(tugs, socs, strict=True)}
        self.base_load_kw, self.records = base_load_kw, []
        self.workers = workers or CountingWorkers()
        planner = RollingHorizonPolicy(self.state, self.tariff, InlineWorkers())
        self.dispatcher = Dispatcher(
            self.state,
            planner,
            self.workers,
            saved,
            self.records.append,
            solve_settings=solve_settings,
        )
        self.duty_registry = self.dispatcher.duty_registry
        self.start(planner, [self.dispatcher])

    def run(self, steps=2):
        for _ in range(steps):
            for name, battery in self.batteries.items():
                self.state.vehicles.reported(name, Telemetry(soc=battery.soc))
            kw = self.step(self.base_load_kw)
        assert not [key for key in self.state.alarms.active if key[0] == "internal"]
        return kw

    def connect(self, connector, name):
        self.plug(connector, self.batteries[name], name, ChargingNeeds(bidirectional=True))

    @property
    def told(self):
        return {order.duty: name for name, order in self.dispatcher.orders.items() if order.duty}

    @property
    def alarms(self):
        return {kind for kind, _ in self.state.alarms.active}


def assert_sound(problem, schedule):
    assert len({a.duty.id for a in schedule.assignments}) == len(schedule.assignments)
    for vehicle in problem.vehicles:
        duties = sorted(
            (a for a in schedule.assignments if a.vehicle == vehicle.id), key=lambda a: a.start
        )
        stops = [stop for stop in schedule.stops if stop.vehicle == vehicle.id]
        for duty in duties:
            assert duty.duty.vehicle in (None, vehicle.id) and duty.duty.kind == vehicle.kind
            assert duty.start >= max(duty.duty.earliest, vehicle.free_at)
        for one, other in pairwise(duties):
            assert one.end <= other.start + 1e-6
        gaps = [sum(duty.start <= stop.start for duty in duties) for stop in stops]
        assert len(set(gaps)) == len(gaps), "two plug-ins in one stop"
        for stop, gap in zip(stops, gaps, strict=True):
            free = duties[gap - 1].end if gap else problem.now
            assert stop.start >= free + problem.settings.drive_s - 1e-6
            assert all(stop.end <= duty.start + 1e-6 for duty in duties[gap:])
            pool = problem.pools[stop.pool]
            most_kwh = pool.max_kw * pool.efficiency * (stop.end - stop.start) / HOUR
            assert sum(stop.stored_kwh) <= most_kwh + 1e-3
        level_kwh = vehicle.energy_kwh
        changes = [(s.start, sum(s.stored_kwh)) for s in stops]
        for _, kwh in sorted(changes + [(d.start, -d.duty.energy_kwh) for d in duties]):
            level_kwh += kwh
            assert vehicle.reserve_kwh - 1e-3 <= level_kwh <= vehicle.top_kwh + 1e-3
    held, drawn_kwh = Counter(), Counter()
    for stop in schedule.stops:
        for slot, kwh in enumerate(stop.stored_kwh, stop.first_slot):
            held[stop.pool, slot] += 1
            drawn_kwh[slot] += kwh / problem.pools[stop.pool].efficiency
    assert all(count <= problem.pools[pool].places for (pool, _), count in held.items())
    profile = problem.profile
    assert all(kwh <= profile.most_kw[s] * profile.hours[s] + 1e-3 for s, kwh in drawn_kwh.items())
