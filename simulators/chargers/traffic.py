"""Chargers on their own: vehicles that come and go, and a feed of the true total power."""

import asyncio
import random
import socket
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from simulators.chargers.charger import SimulatedCharger
from simulators.physics import Battery

# A judgement: a vehicle is away for long enough to be seen to leave, and the chargers stay busy.
_AWAY_SHARE = 0.1
# A judgement: several times a cycle, so that the simulated meter hardly lags.
_FEED_SECONDS = 0.2


class ReturningVehicle(NamedTuple):
    """A vehicle that always comes back to the same connector."""

    id_tag: str
    capacity_kwh: float = 60.0
    target_soc: float = 0.8
    taper_soc: float = 0.8


async def keep_returning(
    charger: SimulatedCharger,
    connector: int,
    vehicle: ReturningVehicle,
    stay_seconds: float,
    soc: float | None,
) -> None:
    """Without `soc`, each arrival draws its own, the same in every run."""
    dice = random.Random(vehicle.id_tag)
    while True:
        arrival_soc = dice.uniform(0.3, 0.7) if soc is None else soc
        charger.plug(
            Battery(vehicle.capacity_kwh, arrival_soc, vehicle.taper_soc),
            vehicle.id_tag,
            connector=connector,
            departure=time.time() + stay_seconds,
            target_soc=vehicle.target_soc,
        )
        await asyncio.sleep(stay_seconds)
        charger.unplug(connector)
        await asyncio.sleep(_AWAY_SHARE * stay_seconds)


async def feed_power(chargers: Sequence[SimulatedCharger], host: str, port: int) -> None:
    """Send the total kW as text in UDP datagrams, for a simulated meter in another process."""
    with socket.socket(
        socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM
    ) as udp:
        udp.setblocking(False)
        while True:
            with suppress(OSError):  # The meter may start later.
                udp.sendto(f"{sum(charger.kw for charger in chargers):.3f}".encode(), (host, port))
            await asyncio.sleep(_FEED_SECONDS)
