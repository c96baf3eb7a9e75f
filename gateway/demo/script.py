"""What happens in the demo, and what the simulators measure of it."""

import asyncio
import time
from collections.abc import Callable, Mapping
from typing import Any

from gateway.demo.simulated_chargers import metered
from gateway.demo.vehicles import BUILDING_KW, REGULARS, Connect, report_charge, tugs
from gateway.site.model import Site
from simulators.chargers import SimulatedCharger
from simulators.ems import Ems
from simulators.physics import Battery
from simulators.vtn.v2 import Vtn

# Chosen on the demo's site: the surge takes it over its limit while vehicles charge, and the
# event's cap is below the building's own load, so that only discharge can meet it.
_SURGE_KW = 330.0
_EVENT_CAP_KW = 90.0
# A judgement: these only pace the story for someone who is watching.
_NOTICEABLE_KW = 5.0
_REPEAT_AFTER_S = 60.0
_LONGEST_EVENT_S = 60.0
_AWAY_S, _PARKING_S = 5.0, 2.0


class DemoScript:
    """Plays the demo's story: arrivals, a jump of the base load, and a utility event.

    It acts only through the simulators, as the world would.
    """

    def __init__(
        self,
        site: Site,
        ems: Ems,
        vtn: Vtn,
        chargers: Mapping[str, SimulatedCharger],
        connect: Connect,
        say: Callable[[str], None],
    ) -> None:
        self.site = site
        self.ems = ems
        self.chargers = chargers
        self.answered_s: list[float] = []
        self._tugs = tugs(site, chargers, connect, time.time())
        self._batteries: dict[str, Battery] = {}
        self._connect = connect
        self._vtn = vtn
        self._say = say

    async def run(self, round_s: float) -> None:
        """The first round fits in `round_s`; it is repeated every few minutes."""
        async with asyncio.TaskGroup() as tasks:
            for regular in REGULARS:
                tasks.create_task(self._come_and_go(*regular))
            tasks.create_task(self._report_charge())
            tasks.create_task(self._work_flights())
            self._say("Vehicles plug in and charge. The tugs get their orders over MQTT.")
            event_s = 0.55 * round_s
            while True:
                await asyncio.sleep(0.2 * round_s)
                await self._surge(0.15 * round_s)
                await asyncio.sleep(0.1 * round_s)
                await self._event(event_s)
                await asyncio.sleep(_REPEAT_AFTER_S)
                event_s = _LONGEST_EVENT_S  # time enough to try opting out

    @property
    def fleet_kw(self) -> float:
        return sum(charger.kw for charger in self.chargers.values())

    @property
    def site_kw(self) -> float:
        return self.ems.site_kw

    def figures(self) -> dict[str, Any]:
        return {
            "events": len({reply.event_id for reply in self._vtn.answers if reply.opt == "optIn"}),
            **metered(self.chargers.values()),
            "load_jump_answered_seconds": max(self.answered_s, default=None),
            "fleet_orders": self._tugs.orders_heard,
        }

    async def _come_and_go(self, name: str, vehicle: str, soc: float, minutes: int) -> None:
        while True:
            battery = Battery(self.site.fleet[vehicle].group.capacity_kwh, soc)
            self._batteries[vehicle] = battery
            departure = time.time() + 60 * minutes
            self.chargers[name].plug(battery, vehicle, departure=departure, target_soc=0.8)
            await asyncio.sleep(60 * minutes)
            self.chargers[name].unplug()
            await asyncio.sleep(_AWAY_S)

    async def _work_flights(self) -> None:
        await asyncio.sleep(_PARKING_S)  # or a tug would be sent to a regular's place
        await self._tugs.run()

    async def _report_charge(self) -> None:
        """An AC charger cannot tell a state of charge, so those vehicles say it themselves."""
        on_ac = [r.vehicle for r in REGULARS if self.chargers[r.charger].model.current == "ac"]
        await report_charge(self._connect, self._batteries, on_ac)

    async def _surge(self, seconds: float) -> None:
        limit_kw, began = self.site.site.import_limit_kw, time.monotonic()
        self.ems.building_kw = _SURGE_KW
        self._say(
            f"The building jumps to {_SURGE_KW:.0f} kW, and the site to {self.ems.site_kw:.0f}."
        )
        if self.ems.site_kw > limit_kw:
            while self.ems.site_kw > limit_kw:
                await asyncio.sleep(0.02)
            self.answered_s.append(round(time.monotonic() - began, 2))
            self._say(f"Throttled: under the {limit_kw:.0f} kW limit in {self.answered_s[-1]} s.")
        await asyncio.sleep(seconds)
        self.ems.building_kw = BUILDING_KW
        self._say("The building settles.")

    async def _event(self, seconds: float) -> None:
        self._vtn.add("LOAD_DISPATCH", "setpoint", [_EVENT_CAP_KW], seconds=round(seconds))
        self._say(f"A utility event asks for {_EVENT_CAP_KW:.0f} kW, less than the building draws.")
        ends = time.monotonic() + seconds
        # The story tells only what the simulators see, whatever an operator does meanwhile.
        while time.monotonic() < ends and self.fleet_kw > -_NOTICEABLE_KW:
            await asyncio.sleep(0.1)
        if self.fleet_kw <= -_NOTICEABLE_KW:
            self._say("Charging pauses, and vehicles with time to spare discharge.")
        await asyncio.sleep(ends - time.monotonic())
        self._say("The event ends.")
