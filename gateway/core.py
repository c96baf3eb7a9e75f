"""The running gateway's parts, wired together and restored from the store."""

import asyncio
from functools import partial

from gateway.adapters.flights import Feed
from gateway.adapters.ocpp import OcppAdapter
from gateway.control.clock import SystemClock
from gateway.control.controller import Controller
from gateway.control.depot import Depot
from gateway.control.history import History
from gateway.control.records import Record
from gateway.fleet.desk import FleetDesk
from gateway.loop import ControlLoop
from gateway.planning.optimal import Optimal
from gateway.site.model import Site
from gateway.store import agenda, books
from gateway.store.database import Store
from gateway.store.events import EventKeeper
from gateway.utility.desk import Planning, UtilityDesk
from gateway.worker import ProcessWorker
from optimizer.tariff import Tariff


class Core:
    """Build it inside the event loop. Building it opens no socket."""

    def __init__(self, site: Site, tariff: Tariff, store: Store) -> None:
        self.store = store
        self.notice: str | None = None
        """A line for the top of the dashboard, such as that its data is simulated."""
        clock = SystemClock()
        now = clock.now()
        history = store.read_or(partial(books.history, now=now), History())
        self.depot = depot = Depot(site, clock, record=self._record, history=history)
        depot.commands.restore(store.read_or(books.latest_commands, []))
        store.submit(partial(books.close_alarms, now=now))
        wake = partial(asyncio.get_running_loop().call_soon_threadsafe, lambda: depot.on_change())
        # A schedule takes seconds, and must not hold up the plan that a new event needs.
        self._planner, self._scheduler = ProcessWorker(on_done=wake), ProcessWorker(on_done=wake)
        self._planner.preload("gateway.planning.request")
        self.policy = Optimal(depot, tariff, self._planner)
        planning = Planning(self.policy.what_if, self._planner)
        self.utility = UtilityDesk(depot, EventKeeper(store), planning, tariff=tariff)
        self.fleet = FleetDesk(
            depot,
            self.policy,
            self._scheduler,
            saved=store.read_or(agenda.load, []),
            save=lambda entry: store.submit(partial(agenda.save, entry)),
        )
        self.feed = Feed(depot, self.fleet.agenda)
        self.controller = Controller(depot, tariff, self.policy, [self.utility, self.fleet])
        self.controller.accounts.restore(store.read_or(partial(books.last_slots, now=now), []))
        self.ocpp = OcppAdapter(site, depot, store)
        self.loop = ControlLoop(self.controller, self.ocpp.send)

    @property
    def site(self) -> Site:
        return self.depot.site

    @property
    def tariff(self) -> Tariff:
        return self.controller.accounts.tariff

    def reconfigure(self, site: Site, tariff: Tariff) -> None:
        self.depot.reconfigure(site)
        self.ocpp.reconfigure(site)
        self.controller.accounts.use(tariff)
        self.policy.reconfigure(tariff)
        self.utility.tariff = tariff

    def close(self) -> None:
        self.controller.measure()
        self.controller.accounts.flush()
        self._planner.close()
        self._scheduler.close()

    def _record(self, record: Record) -> None:
        self.store.submit(partial(books.save, record))
