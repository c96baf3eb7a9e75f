"""Plays a scenario to a fleet desk in the same process, on simulated time."""

import math
from collections import deque

from gateway.dispatch.dispatcher import Dispatcher
from gateway.state.site_state import SiteState
from gateway.state.vehicles import Telemetry
from gateway.studies.fleet.scenario import FleetScenario
from simulators.fleet.ramp import Advice, Ramp

_PUBLISHED_AHEAD_S = 2.5 * 86400


class ScenarioRunner:
    """Each step: `tell` the gateway what it could know by now, let it decide, then `follow`."""

    def __init__(
        self,
        scenario: FleetScenario,
        ramp: Ramp,
        state: SiteState,
        desk: Dispatcher | None,
        step_s: float,
    ) -> None:
        self._scenario, self._ramp, self._state, self._desk = scenario, ramp, state, desk
        self._step_s = step_s
        self._schedule = deque(scenario.schedule)
        self._duties = deque(sorted(scenario.duties, key=lambda duty: duty.start))
        self._news = deque(scenario.news(call_s=step_s))
        self._holds = deque(sorted(scenario.holds))

    def tell(self) -> None:
        now = self._state.clock.now()
        self._ramp.advance(now)
        for tug in self._ramp.tugs.values():
            self._state.vehicles.reported(tug.id, Telemetry(soc=tug.battery.soc))
        if self._desk:
            self._report_duties(self._desk)
            self._publish(self._desk, now)

    def follow(self) -> None:
        if self._desk:
            for name, tug in self._ramp.tugs.items():
                order = self._desk.orders.get(name)
                tug.advice = (
                    Advice(order.duty, order.duty_start or -math.inf, order.charger)
                    if order
                    else None
                )
        self._ramp.act(self._state.clock.now(), self._step_s)
        if self._desk:
            self._report_duties(self._desk)

    def _report_duties(self, desk: Dispatcher) -> None:
        for tug in self._ramp.tugs.values():
            desk.duty_reported(tug.id, tug.task.id if tug.task else None)

    def _publish(self, desk: Dispatcher, now: float) -> None:
        duty_registry, ahead = desk.duty_registry, now + _PUBLISHED_AHEAD_S
        while self._schedule and (self._schedule[0].departure or 0.0) <= ahead:
            duty_registry.flight(self._schedule.popleft())
        while self._duties and self._duties[0].start <= ahead:
            duty_registry.duty(self._duties.popleft())
        # Nobody knows how long a hold will last until it is about to be lifted.
        while self._holds and self._holds[0].start < now + self._step_s:
            hold = self._holds[0]
            lifted = hold.end < now + self._step_s
            duty_registry.hold(hold.start, hold.end if lifted else None)
            if not lifted:
                break
            self._holds.popleft()
        while self._news and self._news[0].known_at < now:
            duty_registry.flight(self._scenario.update(self._news.popleft()))
