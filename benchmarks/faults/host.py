"""One life of the gateway in a campaign, from a start to a crash, on a store that outlives it."""

import random
import sqlite3
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

from gateway.control.clock import SimulatedClock
from gateway.control.controller import Controller
from gateway.control.depot import Depot
from gateway.control.guidance import Guidance, Policy, Wish
from gateway.control.records import Record, Slot
from gateway.control.snapshot import Snapshot
from gateway.control.workers import InlineWorkers
from gateway.planning.policies import make_policy
from gateway.site.model import Site
from gateway.store import books, schema
from optimizer.tariff import Tariff

T = TypeVar("T")


class MortalWorkers:
    """Solves at once, unless the solver is dead: a job then fails or never ends."""

    def __init__(self, rng: random.Random) -> None:
        self.dead = False
        self._rng = rng

    def submit(self, job: Callable[..., T], /, *args: Any) -> Future[T]:
        if not self.dead:
            return InlineWorkers().submit(job, *args)
        future: Future[T] = Future()
        if self._rng.random() < 0.7:
            future.set_exception(RuntimeError("the solver process died"))
        return future


class Reckless:
    """A policy that asks for anything. Safety must not rest on the planner's good sense."""

    def __init__(self, rng: random.Random) -> None:
        self._rng = rng
        self._wishes: dict[str, Wish] = {}

    def guide(self, snapshot: Snapshot) -> Guidance:
        for stay in snapshot.stays:
            if stay.outlet.id not in self._wishes or self._rng.random() < snapshot.step_s / 300:
                kw = self._rng.choice([-500, -500, 0, 500, 500, self._rng.uniform(-30, 30)])
                self._wishes[stay.outlet.id] = Wish(kw, urgent=self._rng.random() < 0.3)
        return Guidance(self._wishes)


class Host:
    def __init__(self, site: Site, tariff: Tariff, clock: SimulatedClock, step_s: float) -> None:
        self.site = site
        self.clock = clock
        self.controller: Controller | None = None
        self.up_since = 0.0
        self.saved_kwh = 0.0
        self.database: sqlite3.Connection = schema.open_for_writing(":memory:")
        self._tariff = tariff
        self._step_s = step_s

    def start(self, workers: MortalWorkers, reckless: Policy | None) -> Depot:
        now = self.clock.now()
        history = books.history(self.database, now)
        depot = Depot(self.site, self.clock, record=self._save, history=history)
        policy = reckless or make_policy("optimal", depot, self._tariff, workers)
        self.controller = Controller(depot, self._tariff, policy, step_s=self._step_s)
        self.controller.accounts.restore(books.last_slots(self.database, now))
        self.up_since = self.clock.monotonic()
        return depot

    def _save(self, record: Record) -> None:
        books.save(record, self.database)
        if isinstance(record, Slot):
            self.saved_kwh += record.site_kwh
