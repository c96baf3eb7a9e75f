"""Runs the control cycle on real time, and keeps background tasks alive."""

import asyncio
import logging
import math
import time
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress

from gateway.control.controller import Controller
from gateway.runtime.systemd import notify
from gateway.state.alarms import Alarms
from gateway.state.setpoints import Setpoint

log = logging.getLogger(__name__)

# A judgement: several missed cycles, and well short of the unit's WatchdogSec=15.
_HEALTHY_S = 5.0
# The period while a raise waits for another charger's meter, or this many times a cycle's own
# duration if that is longer. A judgement: the raise follows soon, and polling takes a tenth of a
# core at most.
_WAITING_S = 0.25
_WAITING_CYCLES = 10
# After a cycle the loop rests for twice as long as it took, within these bounds. A judgement: with
# less, news starves the chargers' messages; with more, a slow cycle delays the next cut.
_LEAST_REST_S = 0.02
_LONGEST_REST_S = 0.4
# A cycle waits for a meter for half of its own duration, up to this. A judgement: a meter on the
# site's network answers within it, and a slow one must not hold up other news.
_LONGEST_METER_WAIT_S, _METER_LOOK_S = 0.05, 0.005
# A judgement: a part that keeps failing must not flood the log, and its alarm must not flap.
_RESTART_S = 5.0
_RECOVERED_S = 60


class ControlLoop:
    """Runs a cycle every second, and at once when the live state has news."""

    def __init__(self, controller: Controller, send: Callable[[Sequence[Setpoint]], None]) -> None:
        self.durations_s: deque[float] = deque(maxlen=600)
        self.cycles = 0
        self._controller = controller
        self._send = send
        self._news, self._load_news = asyncio.Event(), asyncio.Event()
        self._finished = self._watchdog_fed = -math.inf
        controller.state.on_change = self._news.set
        controller.state.on_load_change = self._hear_of_load

    def _hear_of_load(self) -> None:
        self._news.set()
        self._load_news.set()

    @property
    def healthy(self) -> bool:
        return time.monotonic() - self._finished < _HEALTHY_S

    async def run(self) -> None:
        while True:
            if cuts := self._controller.cut():
                self._send(cuts)
                await asyncio.sleep(_LEAST_REST_S)
            began = time.monotonic()
            self._news.clear()
            self._load_news.clear()
            self._send(self._controller.cycle())
            self._finished = time.monotonic()
            self.durations_s.append(self._finished - began)
            self.cycles += 1
            if began - self._watchdog_fed >= 1:
                self._watchdog_fed = began
                notify("WATCHDOG=1")
            # However much news there is, the chargers' messages get most of the time. Only a
            # change in load, which comes no faster than the meter is polled, cuts their turn short.
            await asyncio.sleep(_LEAST_REST_S)
            rest_s = min(2 * self.durations_s[-1], _LONGEST_REST_S)
            await _wait(self._load_news, rest_s - _LEAST_REST_S)
            period_s = self._controller.step_s
            if self._controller.leases.waiting:
                period_s = min(period_s, max(_WAITING_S, _WAITING_CYCLES * self.durations_s[-1]))
            await _wait(self._news, began + period_s - time.monotonic())
            await self._await_meters()

    async def _await_meters(self) -> None:
        """A reading that is on its way would otherwise wait for a whole cycle on the old one."""
        ends = time.monotonic() + min(self.durations_s[-1] / 2, _LONGEST_METER_WAIT_S)
        while self._controller.state.awaited_meters and not self._load_news.is_set():
            if (left_s := ends - time.monotonic()) <= 0:
                return
            await _wait(self._load_news, min(left_s, _METER_LOOK_S))


async def _wait(news: asyncio.Event, seconds: float) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await news.wait()


async def keep_running(name: str, run: Callable[[], Awaitable[None]], alarms: Alarms) -> None:
    """Start `run` again whenever it fails, so that one broken part never stops the rest."""
    while True:
        recovered = asyncio.get_running_loop().call_later(
            _RECOVERED_S, alarms.set, "internal", name, None
        )
        try:
            await run()
        except Exception:
            log.exception("Fault in %s", name)
            message = f"A fault in {name}; it is being restarted. Please report it, with the log."
            alarms.set("internal", name, message)
        else:
            return
        finally:
            recovered.cancel()
        await asyncio.sleep(_RESTART_S)
