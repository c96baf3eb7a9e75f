"""The demo's vehicles. The tugs work flights and obey orders; the rest keep to their habits."""

import asyncio
import json
import random
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import quote

import aiomqtt

from gateway.demo.simulated_fleet import fleet_peer
from gateway.files.flights import FlightRow
from gateway.site.model import Site
from protocols.cancellation import honour_cancellation
from simulators.chargers import SimulatedCharger
from simulators.fleet.peer import Peer
from simulators.physics import Battery

Connect = Callable[[], aiomqtt.Client]

# The demo's load, flights and vehicles are invented.
BUILDING_KW = 150.0
_FIRST_FLIGHT_S, _BETWEEN_FLIGHTS_S, _FLIGHTS = 48 * 60, 25 * 60, 120
_REPORT_EVERY_S = 5.0  # as often as the simulated fleet reports


class RegularVehicle(NamedTuple):
    """A vehicle that takes no orders: it comes to the same charger, with the same SoC and stay."""

    charger: str
    vehicle: str
    soc: float
    stay_minutes: int


# The pushback tractors have hours to spare, and so can lend energy. The loaders have less.
REGULARS = (
    RegularVehicle("V2G1", "PUSH1", 0.46, 300),
    RegularVehicle("V2G2", "PUSH2", 0.52, 330),
    RegularVehicle("V2G3", "PUSH3", 0.49, 360),
    RegularVehicle("DC1", "CARGO1", 0.32, 100),
    RegularVehicle("DC2", "CARGO2", 0.38, 90),
    RegularVehicle("AC1", "BELT1", 0.40, 180),
    RegularVehicle("AC2", "BELT2", 0.45, 180),
)
TUGS_IN_THE_PAST = (
    RegularVehicle("DC3", "TUG1", 0.35, 80),
    RegularVehicle("DC4", "TUG2", 0.40, 70),
)


def tugs(
    site: Site, chargers: Mapping[str, SimulatedCharger], connect: Connect, now: float
) -> Peer:
    """The fleet simulator, with the vehicles and the chargers that the regulars leave it."""
    taken = {name for regular in REGULARS for name in (regular.charger, regular.vehicle)}
    theirs = site.changed(
        chargers=[group for group in site.chargers if taken.isdisjoint(group.ids)],
        vehicles=[group for group in site.vehicles if taken.isdisjoint(group.ids)],
    )
    chance, flights = random.Random(1), []
    for number in range(_FLIGHTS):
        leaves = now // 60 * 60 + _FIRST_FLIGHT_S + number * _BETWEEN_FLIGHTS_S
        delay_s = 60 * chance.choice((0, 0, 0, 2, 5)) if number else 0
        flights.append(FlightRow("XX", str(101 + number), leaves, leaves + delay_s))
    return fleet_peer(theirs, flights, chargers.values(), connect, now)


async def report_charge(
    connect: Connect, batteries: Mapping[str, Battery], only: Sequence[str] | None = None
) -> None:
    """Publish the vehicles' state of charge, until cancelled."""
    while True:
        with suppress(aiomqtt.MqttError):
            async with connect() as client:
                while True:
                    for vehicle in list(batteries) if only is None else only:
                        topic = f"depot/vehicles/{quote(vehicle, safe='')}/telemetry"
                        await client.publish(topic, json.dumps({"soc": batteries[vehicle].soc}))
                    honour_cancellation()
                    await asyncio.sleep(_REPORT_EVERY_S)
        honour_cancellation()
        await asyncio.sleep(_REPORT_EVERY_S)
