"""Plays a scenario to a fleet desk in the same process, on simulated time."""

import math
from collections import deque

from gateway.control.depot import Depot
from gateway.control.values import Telemetry
from gateway.fleet.desk import FleetDesk
from gateway.fleet.scenario import Scenario
from simulators.fleet.ramp import Advice, Ramp

_PUBLISHED_AHEAD_S = 2.5 * 86400


class Player:
    """Each step: `tell` the gateway what it could know by now, let it decide, then `follow`."""

    def __init__(
        self, scenario: Scenario, ramp: Ramp, depot: Depot, desk: FleetDesk | None, step_s: float
    ) -> None:
        self._scenario, self._ramp, self._depot, self._desk = scenario, ramp, depot, desk
        self._step_s = step_s
        self._schedule = deque(scenario.schedule)
        self._duties = deque(sorted(scenario.duties, key=lambda duty: duty.start))
        self._news = deque(scenario.news(call_s=step_s))
        self._holds = deque(sorted(scenario.holds))

    def tell(self) -> None:
        now = self._depot.clock.now()
        self._ramp.advance(now)
        for tug in self._ramp.tugs.values():
            self._depot.vehicle_reported(tug.id, Telemetry(soc=tug.battery.soc))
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
        self._ramp.act(self._depot.clock.now(), self._step_s)
        if self._desk:
            self._report_duties(self._desk)

    def _report_duties(self, desk: FleetDesk) -> None:
        for tug in self._ramp.tugs.values():
            desk.duty_reported(tug.id, tug.task.id if tug.task else None)

    def _publish(self, desk: FleetDesk, now: float) -> None:
        agenda, ahead = desk.agenda, now + _PUBLISHED_AHEAD_S
        while self._schedule and (self._schedule[0].departure or 0.0) <= ahead:
            agenda.flight(self._schedule.popleft())
        while self._duties and self._duties[0].start <= ahead:
            agenda.duty(self._duties.popleft())
        # Nobody knows how long a hold will last until it is about to be lifted.
        while self._holds and self._holds[0].start < now + self._step_s:
            hold = self._holds[0]
            lifted = hold.end < now + self._step_s
            agenda.hold(hold.start, hold.end if lifted else None)
            if not lifted:
                break
            self._holds.popleft()
        while self._news and self._news[0].known_at < now:
            agenda.flight(self._scenario.update(self._news.popleft()))
