"""The running gateway's parts, wired together and restored from the store."""

import asyncio
from functools import partial

from gateway.adapters.flights import Feed
from gateway.adapters.ocpp import OcppAdapter
from gateway.control.clock import SystemClock
from gateway.control.controller import Controller
from gateway.fleet.desk import FleetDesk
from gateway.loop import ControlLoop
from gateway.planning.optimal import Optimal
from gateway.site.model import Site
from gateway.store import agenda
from gateway.store.database import Store
from gateway.store.events import EventKeeper
from gateway.store.keeper import Keeper
from gateway.utility.desk import KEPT_S, Planning, UtilityDesk
from gateway.worker import ProcessWorker
from optimizer.tariff import Tariff


class Core:
    """Build it inside the event loop. Building it opens no socket."""

    def __init__(self, site: Site, tariff: Tariff, store: Store) -> None:
        self.store = store
        self.notice: str | None = None
        """A line for the top of the dashboard, such as that its data is simulated."""
        self._keeper = Keeper(store, site, SystemClock())
        self.depot = depot = self._keeper.depot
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
        self._keeper.attach(self.controller.accounts)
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

    async def keep_store(self) -> None:
        while True:
            if self._keeper.wants_reading():
                await self._read_again()
            self._keeper.tend()
            await asyncio.sleep(1)

    async def _read_again(self) -> None:
        """After a start at which the store could not be read, and after a step of the clock."""
        missed = self.store.missed is not None
        stored = await asyncio.to_thread(self._keeper.read)
        if missed:
            await self.ocpp.restore()
            self.fleet.agenda.restore(await asyncio.to_thread(self.store.read_or, agenda.load, []))
        since = self.depot.clock.now() - KEPT_S
        self.utility.restore(*await asyncio.to_thread(EventKeeper(self.store).load, since))
        self._keeper.merge(stored)
        if stored.history:
            self.policy.reconfigure(self.tariff)  # its forecasts were made without that history
