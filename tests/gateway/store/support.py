"""A gateway on simulated time and a disk that can fail, and the store of the first release."""

import sqlite3
from contextlib import closing
from pathlib import Path

from benchmarks.faults.disk import PAGE_BYTES
from gateway.common.clock import SimulatedClock
from gateway.control.controller import Controller
from gateway.control.policy import PolicyOutput, PowerRequest
from gateway.files.tariff import site_tariff
from gateway.state.setpoints import SetpointResult

RELEASED = Path(__file__).parent / "releases" / "schema-6.sqlite"
"""Release 2b6bd12 wrote it, with simulated chargers. Never write it again: add another."""
RELEASED_AT = 1_798_142_700
"""Just after it was closed. Its month's peak is 310 kW, and a stop and two sessions run."""


class Life:
    """From a start to a kill. One charger is online, and its vehicle wants all that it can get."""

    def __init__(self, disk, site, now):
        self.disk, self.clock = disk, SimulatedClock(now)
        self.state = disk.start(site, self.clock)
        self.controller = Controller(self.state, site_tariff(site), self, step_s=5)
        disk.attach(self.controller)
        self.state.chargers.connected("A", "2.1")
        self.state.chargers.fallback_answered("A", stored=True)
        self.run(5)

    def request_power(self, snapshot):
        return PolicyOutput(
            {session.connector.id: PowerRequest(session.max_kw) for session in snapshot.sessions}
        )

    def run(self, seconds, base_load_kw=100.0):
        for _ in range(0, seconds, 5):
            self.state.site_meter_read(0, base_load_kw + self.clock.elapsed_s % 10 / 1000)
            self.disk.tend()
            for setpoint in self.controller.cycle():
                self.state.chargers.setpoint_answered(setpoint, SetpointResult.ACCEPTED)
            self.clock.advance(5)

    @property
    def peak_kw(self):
        (demand,) = self.controller.snapshot.demands.values()
        return round(demand.peak_kw, 1)

    @property
    def stopped(self):
        return self.controller.snapshot.stopped

    @property
    def alarms(self):
        return {subject for kind, subject in self.state.alarms.active if kind == "store"}


def rows(path):
    """Every row by table. The file is left as it is."""
    with closing(sqlite3.connect(f"file:{path}?immutable=1", uri=True)) as connection:
        names = connection.execute("SELECT name FROM sqlite_schema WHERE type = 'table'").fetchall()
        return {name: connection.execute(f"SELECT * FROM {name}").fetchall() for (name,) in names}


def root_page(path, table):
    with closing(sqlite3.connect(f"file:{path}?immutable=1", uri=True)) as connection:
        query = "SELECT rootpage - 1 FROM sqlite_schema WHERE name = ?"
        return connection.execute(query, (table,)).fetchone()[0]


def with_page(data, index, page=bytes(PAGE_BYTES)):
    return data[: index * PAGE_BYTES] + page + data[(index + 1) * PAGE_BYTES :]
