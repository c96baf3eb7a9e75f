"""The gateway of a campaign, from each start to its crash, on a store that outlives it."""

import math
import random
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

from benchmarks.faults.disk import Disk
from benchmarks.faults.settings import Settings
from gateway.common.clock import SimulatedClock
from gateway.common.workers import InlineWorkers
from gateway.control.controller import Controller
from gateway.control.policy import Policy, PolicyOutput, PowerRequest
from gateway.control.snapshot import Snapshot
from gateway.planning.rolling_horizon import RollingHorizonPolicy
from gateway.state.setpoints import Setpoint
from gateway.state.site_state import SiteState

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
        self.requests: dict[str, PowerRequest] = {}

    def request_power(self, snapshot: Snapshot) -> PolicyOutput:
        for session in snapshot.sessions:
            if (
                session.connector.id not in self.requests
                or self._rng.random() < snapshot.step_s / 300
            ):
                kw = self._rng.choice([-500, -500, 0, 500, 500, self._rng.uniform(-30, 30)])
                self.requests[session.connector.id] = PowerRequest(
                    kw, urgent=self._rng.random() < 0.3
                )
        return PolicyOutput(self.requests)


class Host:
    """The machine: its disk, its clock, and the gateway when that is running."""

    def __init__(self, began: float, step_s: float) -> None:
        """`began` is the true Unix time at which the run begins."""
        self.began = began
        self.clock = SimulatedClock(began)
        self.disk = Disk()
        self.controller: Controller | None = None
        self.up_since = math.inf
        self._step_s = step_s

    @property
    def clock_error_s(self) -> float:
        return self.clock.started - self.began

    def start(
        self, settings: Settings, workers: MortalWorkers, reckless: Policy | None
    ) -> SiteState:
        state = self.disk.start(settings.site, self.clock)
        policy = reckless or RollingHorizonPolicy(state, settings.tariff, workers)
        self.controller = Controller(state, settings.tariff, policy, step_s=self._step_s)
        self.disk.attach(self.controller)
        self.up_since = self.clock.monotonic()
        return state

    def reload(self, settings: Settings) -> None:
        assert self.controller is not None
        self.controller.state.reconfigure(settings.site)
        self.controller.demand_tracker.use(settings.tariff)
        self._renew_forecasts(self.controller)

    def cycle(self) -> list[Setpoint]:
        assert self.controller is not None
        if self.disk.tend():
            self._renew_forecasts(self.controller)
        return self.controller.cut() + self.controller.cycle()

    def kill(self) -> None:
        self.disk.kill()
        self.controller, self.up_since = None, math.inf

    @staticmethod
    def _renew_forecasts(controller: Controller) -> None:
        if isinstance(controller.policy, RollingHorizonPolicy):
            controller.policy.reconfigure(controller.demand_tracker.tariff)
