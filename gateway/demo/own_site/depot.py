"""What happens at the user's simulated depot, and what the simulators measure of it."""

import asyncio
import random
import time
from collections.abc import Callable, Coroutine, Iterator, Mapping
from typing import Any

from gateway.demo.own_site.building import Building
from gateway.demo.own_site.work import Work
from gateway.demo.simulated_fleet import fleet_peer, park_the_emptiest, urgent_soc
from gateway.demo.vehicles import Connect, report_charge
from gateway.site.model import Site
from gateway.site.wiring import Connector, Vehicle
from simulators.chargers import SimulatedCharger
from simulators.fleet.peer import Peer
from simulators.physics import Battery
from simulators.vtn.server import Call, Server

Job = Coroutine[Any, Any, None]

# Judgements that pace the demo for someone who is watching.
_EVENT_IN_S, _EVENT_S, _EVENT_EVERY_S = 600, 1800, 3 * 3600
_AWAY_S, _TELL_EVERY_S = 600.0, 60.0
_NOTICEABLE_KW = 0.5
# Of vehicles with no duties, as in the example study. A judgement.
_ARRIVAL_SOC, _STAY_SHARES = (0.3, 0.55), (1.0, 1.25)
_UNKNOWN_BATTERY_KWH, _UNKNOWN_TARGET_SOC = 60.0, 0.8
# A judgement: vehicles need no more than this share of the site's limit gives them in a usual stay,
# nor more than half of what their chargers do. So an ordinary day leaves none short.
_LIMIT_SHARE = 0.2


class SimulatedDepot:
    """Vehicles that work or come and go, a building, and a utility that calls events.

    It acts only through the simulators, as the world would.
    """

    def __init__(
        self,
        site: Site,
        chargers: Mapping[str, SimulatedCharger],
        building: Building | None,
        work: Work | None,
        connect: Connect | None,
        vtn: Server | None,
    ) -> None:
        self.site, self.chargers = site, chargers
        self._building, self._connect, self._vtn = building, connect, vtn
        self._batteries: dict[str, Battery] = {}
        self._fleet: Peer | None = None
        if work and connect:
            self._fleet = fleet_peer(
                site, work.flights, chargers.values(), connect, time.time(), duties=work.duties
            )

    @property
    def fleet_kw(self) -> float:
        return sum(charger.kw for charger in self.chargers.values())

    @property
    def site_kw(self) -> float:
        return self.fleet_kw + (self._building.kw() if self._building else 0.0)

    @property
    def orders_heard(self) -> int:
        return self._fleet.orders_heard if self._fleet else 0

    def jobs(self, say: Callable[[str], None]) -> Iterator[Job]:
        """Each runs until it is cancelled."""
        yield self._tell(say)
        if self._vtn:
            yield self._call_events(self._vtn, say)
        if self._fleet:
            park_the_emptiest(self.site, self._fleet)
            yield self._fleet.run()
            return
        for number, (vehicle, connector) in enumerate(self.site.regulars):
            yield self._come_and_go(number, connector, vehicle)
        if self._connect:
            yield report_charge(self._connect, self._batteries)

    async def _come_and_go(self, number: int, at: Connector, vehicle: Vehicle | None) -> None:
        charger, chance = self.chargers[at.charger_id], random.Random(number)
        usual_s = 60 * (vehicle.group if vehicle else self.site.policy).usual_stay_minutes
        target_soc = vehicle.group.usual_target_soc if vehicle else _UNKNOWN_TARGET_SOC
        soc = urgent_soc(vehicle) if vehicle and not number else None
        easy_kw = _LIMIT_SHARE * self.site.site.import_limit_kw / len(self.site.connectors)
        while True:
            stay_s = usual_s * chance.uniform(*_STAY_SHARES)
            battery = _battery(vehicle, soc or chance.uniform(*_ARRIVAL_SOC))
            if soc is None:
                most_kwh = min(easy_kw, at.max_kw / 2, battery.max_kw / 2) * usual_s / 3600
                battery.soc = max(battery.soc, target_soc - most_kwh / battery.capacity_kwh)
            if vehicle:
                self._batteries[vehicle.id] = battery
            charger.plug(
                battery,
                vehicle.tags[0] if vehicle else f"GUEST{number + 1}",
                connector=at.number,
                departure=time.time() + stay_s,
                target_soc=target_soc,
            )
            await asyncio.sleep(stay_s)
            charger.unplug(at.number)
            await asyncio.sleep(_AWAY_S)
            soc = None

    async def _call_events(self, vtn: Server, say: Callable[[str], None]) -> None:
        """A level means something under every program's terms, where a power might not."""
        program = next((each.match for each in self.site.programs), None) or Call.program
        while True:
            vtn.add(
                "SIMPLE", "level", [1], starts_in_s=_EVENT_IN_S, seconds=_EVENT_S, program=program
            )
            say(
                f"The utility calls an event of level 1. It starts in {_EVENT_IN_S // 60} minutes "
                f"and lasts {_EVENT_S // 60}."
            )
            await asyncio.sleep(_EVENT_EVERY_S)

    async def _tell(self, say: Callable[[str], None]) -> None:
        while not self._charging():
            await asyncio.sleep(0.2)
        say("Vehicles are charging.")
        while True:
            await asyncio.sleep(_TELL_EVERY_S)
            say(
                f"{self._charging()} of {len(self.site.connectors)} connectors are charging. "
                f"The chargers draw {self.fleet_kw:.0f} kW, and the site {self.site_kw:.0f} kW."
            )

    def _charging(self) -> int:
        return sum(
            self.chargers[connector.charger_id].connector_kw(connector.number) > _NOTICEABLE_KW
            for connector in self.site.connectors.values()
        )


def _battery(vehicle: Vehicle | None, soc: float) -> Battery:
    if vehicle is None:
        return Battery(_UNKNOWN_BATTERY_KWH, soc, stops_at_soc=_UNKNOWN_TARGET_SOC)
    battery = Battery(vehicle.group.capacity_kwh, soc, vehicle.group.taper_soc)
    battery.max_kw = vehicle.group.max_kw or battery.max_kw
    return battery
