"""Plays a scenario to a dispatcher in the same process, on simulated time."""

import math
from collections import deque

from gateway.dispatch.dispatcher import Dispatcher
from gateway.dispatch.driver_orders import DriverOrder
from gateway.state.site_state import SiteState
from gateway.state.vehicles import Telemetry
from gateway.studies.fleet.scenario import FleetScenario
from simulators.fleet.model import HeardOrder
from simulators.fleet.ramp import Ramp

# Beyond the day plan's 48 hours, so that it never runs out of known work.
_PUBLISHED_AHEAD_S = 2.5 * 86400
# A judgement: an estimate is good to about this, so a smaller change is no surprise.
_NOTABLY_SOONER_S = 300.0


class ScenarioRunner:
    """Carries news from the simulated ramp to the gateway, and orders back to its drivers.

    Each step: `tell` the gateway what it could know by now, let it decide, then `follow`.
    """

    def __init__(
        self,
        scenario: FleetScenario,
        ramp: Ramp,
        state: SiteState,
        dispatcher: Dispatcher | None,
        step_s: float,
    ) -> None:
        self._scenario, self._ramp, self._state = scenario, ramp, state
        self._dispatcher, self._step_s = dispatcher, step_s
        self._schedule = deque(scenario.schedule)
        self._duties = deque(sorted(scenario.duties, key=lambda duty: duty.start))
        self._news = deque(scenario.news(call_s=step_s))
        self._holds = deque(sorted(scenario.holds))
        self._expected = {leg.id: leg.time for leg in scenario.schedule}
        self.moved_up: dict[str, float] = {}
        """By flight: when the gateway last heard that it comes sooner than it had been told."""

    def tell(self) -> None:
        now = self._state.clock.now()
        self._ramp.advance(now)
        for tug in self._ramp.tugs.values():
            self._state.vehicles.reported(tug.id, Telemetry(soc=tug.battery.soc, place=tug.place))
        if self._dispatcher:
            self._report_duties(self._dispatcher)
            self._publish(self._dispatcher, now)

    def follow(self) -> None:
        if self._dispatcher:
            for name, tug in self._ramp.tugs.items():
                tug.advice = _heard(self._dispatcher.orders.get(name))
        self._ramp.act(self._state.clock.now(), self._step_s)
        if self._dispatcher:
            self._report_duties(self._dispatcher)

    def _report_duties(self, dispatcher: Dispatcher) -> None:
        for tug in self._ramp.tugs.values():
            dispatcher.duty_reported(tug.id, tug.task.id if tug.task else None)

    def _publish(self, dispatcher: Dispatcher, now: float) -> None:
        registry, ahead = dispatcher.duty_registry, now + _PUBLISHED_AHEAD_S
        while self._schedule and (self._schedule[0].time or 0.0) <= ahead:
            registry.flight(self._schedule.popleft())
        while self._duties and self._duties[0].start <= ahead:
            registry.duty(self._duties.popleft())
        # Nobody knows how long a hold will last until it is about to be lifted.
        while self._holds and self._holds[0].start < now + self._step_s:
            hold = self._holds[0]
            lifted = hold.end < now + self._step_s
            registry.hold(hold.start, hold.end if lifted else None)
            if not lifted:
                break
            self._holds.popleft()
        while self._news and self._news[0].known_at < now:
            news = self._news.popleft()
            registry.flight(self._scenario.update(news))
            if news.time and news.time < (self._expected[news.flight] or 0.0) - _NOTABLY_SOONER_S:
                self.moved_up[news.flight] = now
            self._expected[news.flight] = news.time


def _heard(order: DriverOrder | None) -> HeardOrder | None:
    if order is None:
        return None
    start, set_off = order.duty_start or -math.inf, order.set_off or math.inf
    return HeardOrder(order.duty, start, order.charger, order.stand, set_off)
