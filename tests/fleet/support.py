"""A fleet desk on simulated time, and a judge of schedules that trusts none of the solver."""

from collections import Counter
from itertools import pairwise

from benchmarks.fleet_sites import MIDNIGHT, chargers, names, site_in, work
from gateway.control.values import Needs, Telemetry
from gateway.control.workers import InlineWorkers
from gateway.files.tariff import site_tariff
from gateway.fleet.desk import FleetDesk, Pace
from gateway.planning.optimal import Optimal
from gateway.studies.rig import Rig
from simulators.physics import Battery

HOUR = 3600.0
MORNING = MIDNIGHT + 7 * HOUR


class CountingWorkers(InlineWorkers):
    def __init__(self):
        self.jobs = 0

    def submit(self, job, /, *args):
        self.jobs += 1
        return super().submit(job, *args)


class Apron(Rig):
    """Tugs that report their charge and do nothing else unless the test moves them."""

    def __init__(self, folder, socs=(0.7, 0.6, 0.5), workers=None, saved=(), load_kw=0.0, **tables):
        tugs = names("TUG", len(socs))
        usual = {
            "chargers": chargers(2, 1),
            "vehicles": [{"ids": tugs, "kind": "tug", "capacity_kwh": 60}],
            "duties": [work("tug", 1, 45, 38, 7.7)],
        }
        site = site_in(folder, **(usual | tables))
        super().__init__(site, site_tariff(site), MORNING, step_s=15)
        self.batteries = {name: Battery(60, soc) for name, soc in zip(tugs, socs, strict=True)}
        self.load_kw, self.entries = load_kw, []
        self.workers = workers or CountingWorkers()
        planner = Optimal(self.depot, self.tariff, InlineWorkers())
        self.desk = FleetDesk(
            self.depot, planner, self.workers, saved, self.entries.append, pace=Pace(groups=0)
        )
        self.agenda = self.desk.agenda
        self.start(planner, [self.desk])

    def run(self, steps=2):
        for _ in range(steps):
            for name, battery in self.batteries.items():
                self.depot.vehicle_reported(name, Telemetry(soc=battery.soc))
            kw = self.step(self.load_kw)
        assert not [key for key in self.depot.alarms.active if key[0] == "internal"]
        return kw

    def connect(self, outlet, name):
        self.plug(outlet, self.batteries[name], name, Needs(bidirectional=True))

    @property
    def told(self):
        return {order.duty: name for name, order in self.desk.orders.items() if order.duty}

    @property
    def alarms(self):
        return {kind for kind, _ in self.depot.alarms.active}


def assert_sound(problem, schedule):
    assert len({b.job.id for b in schedule.bookings}) == len(schedule.bookings)
    for unit in problem.units:
        duties = sorted(
            (b for b in schedule.bookings if b.vehicle == unit.id), key=lambda b: b.start
        )
        stops = [stop for stop in schedule.stops if stop.vehicle == unit.id]
        for duty in duties:
            assert duty.job.vehicle in (None, unit.id) and duty.job.kind == unit.kind
            assert duty.start >= max(duty.job.earliest, unit.free_at)
        for one, other in pairwise(duties):
            assert one.end <= other.start + 1e-6
        gaps = [sum(duty.start <= stop.start for duty in duties) for stop in stops]
        assert len(set(gaps)) == len(gaps), "two plug-ins in one stop"
        for stop, gap in zip(stops, gaps, strict=True):
            free = duties[gap - 1].end if gap else problem.now
            assert stop.start >= free + problem.terms.drive_s - 1e-6
            assert all(stop.end <= duty.start + 1e-6 for duty in duties[gap:])
            pool = problem.pools[stop.pool]
            most_kwh = pool.max_kw * pool.efficiency * (stop.end - stop.start) / HOUR
            assert sum(stop.stored_kwh) <= most_kwh + 1e-3
        level_kwh = unit.energy_kwh
        changes = [(s.start, sum(s.stored_kwh)) for s in stops]
        for _, kwh in sorted(changes + [(d.start, -d.job.energy_kwh) for d in duties]):
            level_kwh += kwh
            assert unit.reserve_kwh - 1e-3 <= level_kwh <= unit.top_kwh + 1e-3
    held, drawn_kwh = Counter(), Counter()
    for stop in schedule.stops:
        for slot, kwh in enumerate(stop.stored_kwh, stop.first_slot):
            held[stop.pool, slot] += 1
            drawn_kwh[slot] += kwh / problem.pools[stop.pool].efficiency
    assert all(count <= problem.pools[pool].places for (pool, _), count in held.items())
    grid = problem.grid
    assert all(kwh <= grid.most_kw[s] * grid.hours[s] + 1e-3 for s, kwh in drawn_kwh.items())
