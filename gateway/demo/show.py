"""What happens in the demo, and what the simulators measure of it."""

import asyncio
import time
from collections.abc import Callable, Mapping
from typing import Any

from gateway.demo.cast import CAST
from gateway.demo.past import BUILDING_KW
from gateway.site.model import Site
from simulators.chargers import SimulatedCharger
from simulators.ems import Ems
from simulators.physics import Battery
from simulators.vtn.v2 import Vtn

_SURGE_KW = 330.0
_EVENT_CAP_KW = 90.0
_ENCORE_AFTER_S = 120.0
_AWAY_S = 120.0


class Show:
    """It acts only through the simulators, as the world would."""

    def __init__(
        self,
        site: Site,
        ems: Ems,
        vtn: Vtn,
        chargers: Mapping[str, SimulatedCharger],
        say: Callable[[str], None],
    ) -> None:
        self.site = site
        self.ems = ems
        self.chargers = chargers
        self.answered_s: list[float] = []
        self._vtn = vtn
        self._say = say

    async def run(self, act_s: float) -> None:
        """The first performance fits in `act_s`; it is repeated every few minutes."""
        async with asyncio.TaskGroup() as tasks:
            for regular in CAST:
                tasks.create_task(self._come_and_go(*regular))
            self._say("Seven vehicles plug in, on OCPP 1.6, 2.0.1 and 2.1. Power is cheap.")
            while True:
                await asyncio.sleep(0.2 * act_s)
                await self._surge(0.2 * act_s)
                await asyncio.sleep(0.1 * act_s)
                await self._event(0.4 * act_s)
                await asyncio.sleep(_ENCORE_AFTER_S)

    def figures(self) -> dict[str, Any]:
        chargers = self.chargers.values()
        return {
            "events": len({reply.event_id for reply in self._vtn.answers if reply.opt == "optIn"}),
            "charged_kwh": round(sum(charger.charged_kwh for charger in chargers), 3),
            "discharged_kwh": round(sum(charger.discharged_kwh for charger in chargers), 3),
            "load_jump_answered_seconds": max(self.answered_s, default=None),
        }

    async def _come_and_go(self, name: str, vehicle: str, soc: float, minutes: int) -> None:
        while True:
            battery = Battery(self.site.fleet[vehicle].group.capacity_kwh, soc)
            departure = time.time() + 60 * minutes
            self.chargers[name].plug(battery, vehicle, departure=departure, target_soc=0.8)
            await asyncio.sleep(60 * minutes)
            self.chargers[name].unplug()
            await asyncio.sleep(_AWAY_S)

    async def _surge(self, seconds: float) -> None:
        limit_kw, began = self.site.site.import_limit_kw, time.monotonic()
        self.ems.building_kw = _SURGE_KW
        self._say(
            f"The building jumps to {_SURGE_KW:.0f} kW, and the site to {self.ems.site_kw:.0f}."
        )
        while self.ems.site_kw > limit_kw:
            await asyncio.sleep(0.02)
        self.answered_s.append(round(time.monotonic() - began, 2))
        self._say(f"Throttled: back under the {limit_kw:.0f} kW limit in {self.answered_s[-1]} s.")
        await asyncio.sleep(seconds)
        self.ems.building_kw = BUILDING_KW
        self._say("The building settles, and charging picks up again.")

    async def _event(self, seconds: float) -> None:
        self._vtn.add("LOAD_DISPATCH", "setpoint", [_EVENT_CAP_KW], seconds=round(seconds))
        self._say(
            f"A utility event caps the site at {_EVENT_CAP_KW:.0f} kW. The building alone draws "
            f"{BUILDING_KW:.0f}, so vehicles with time to spare discharge."
        )
        await asyncio.sleep(seconds)
        self._say("The event ends, and the vehicles charge again.")
