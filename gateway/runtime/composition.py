"""The running gateway's parts, wired together and restored from the store."""

import asyncio
from functools import partial

from gateway.adapters.flights import FlightFeed
from gateway.adapters.news_order import NewsOrder
from gateway.adapters.ocpp import OcppAdapter
from gateway.common.clock import SystemClock
from gateway.common.process_worker import ProcessWorker
from gateway.control.controller import Controller
from gateway.demand_response.decider import PlannerAccess
from gateway.demand_response.manager import EventManager
from gateway.demand_response.registry import KEPT_S
from gateway.dispatch.dispatcher import Dispatcher
from gateway.planning.rolling_horizon import RollingHorizonPolicy
from gateway.readiness.monitor import ReadinessMonitor
from gateway.runtime.control_loop import ControlLoop
from gateway.site.model import Site
from gateway.store import duty_facts, sent_times
from gateway.store.database import Store
from gateway.store.events import SqliteEventRepository
from gateway.store.maintenance import StoreMaintenance
from optimizer.tariff import Tariff


class Runtime:
    """The composition root: it builds the live state, the controller and all that serves them.

    Build it inside the event loop. Building it opens no socket.
    """

    def __init__(self, site: Site, tariff: Tariff, store: Store) -> None:
        self.store = store
        self.notice: str | None = None
        """A line for the top of the dashboard, such as that its data is simulated."""
        self._maintenance = StoreMaintenance(store, site, SystemClock())
        self.state = state = self._maintenance.state
        wake = partial(asyncio.get_running_loop().call_soon_threadsafe, lambda: state.on_change())
        # A schedule takes seconds, and must not hold up the plan that a new event needs.
        self._planner, self._scheduler = ProcessWorker(on_done=wake), ProcessWorker(on_done=wake)
        self._planner.preload("gateway.planning.request")
        self.policy = RollingHorizonPolicy(state, tariff, self._planner)
        self.dispatcher = Dispatcher(
            state,
            self.policy,
            self._scheduler,
            saved=store.read_or(duty_facts.load, []),
            save=lambda fact: store.submit(partial(duty_facts.save, fact)),
        )
        planning = PlannerAccess(self.dispatcher.what_if, self._planner)
        self.event_manager = EventManager(
            state, SqliteEventRepository(store), planning, tariff=tariff
        )
        self._news_order = NewsOrder(store)
        self.feed = FlightFeed(state, self.dispatcher.duty_registry, self._news_order)
        self.controller = Controller(
            state, tariff, self.policy, [self.event_manager, self.dispatcher]
        )
        self.readiness = ReadinessMonitor(self.controller, self.policy, self.dispatcher)
        self.controller.observers.append(self.readiness)
        self._maintenance.attach(self.controller.demand_tracker)
        self.ocpp = OcppAdapter(site, state, store)
        self.loop = ControlLoop(self.controller, self.ocpp.send)

    @property
    def site(self) -> Site:
        return self.state.site

    @property
    def tariff(self) -> Tariff:
        return self.controller.demand_tracker.tariff

    def reconfigure(self, site: Site, tariff: Tariff) -> None:
        self.state.reconfigure(site)
        self.ocpp.reconfigure(site)
        self.controller.demand_tracker.use(tariff)
        self.policy.reconfigure(tariff)
        self.event_manager.accountant.tariff = tariff

    def close(self) -> None:
        self.controller.measure()
        self.controller.demand_tracker.flush()
        self._planner.close()
        self._scheduler.close()

    async def keep_store(self) -> None:
        while True:
            if self._maintenance.wants_reading():
                await self._read_again()
            self._maintenance.tend()
            await asyncio.sleep(1)

    async def _read_again(self) -> None:
        """After a start at which the store could not be read, and after a step of the clock."""
        missed = self.store.missed is not None
        stored = await asyncio.to_thread(self._maintenance.read)
        if missed:
            await self.ocpp.restore()
            self.dispatcher.duty_registry.restore(
                await asyncio.to_thread(self.store.read_or, duty_facts.load, [])
            )
            self._news_order.restore(
                await asyncio.to_thread(self.store.read_or, sent_times.load, {})
            )
        since = self.state.clock.now() - KEPT_S
        self.event_manager.restore(
            *await asyncio.to_thread(SqliteEventRepository(self.store).load, since)
        )
        self._maintenance.merge(stored)
        if stored.history:
            self.policy.reconfigure(self.tariff)  # its forecasts were made without that history
