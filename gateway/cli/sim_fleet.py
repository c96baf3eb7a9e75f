"""`sim fleet`: simulated vehicles, drivers and flights, with their chargers."""

import logging
from collections.abc import Callable, Coroutine, Iterable, Sequence
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gateway.cli.file_options import with_file_options
from gateway.cli.output import JsonFlag, print_json, print_table, start_logging
from gateway.cli.sim_chargers import EmsOption, central_url, meter_feed
from gateway.common.errors import InputError
from gateway.files.options import FileOptions

if TYPE_CHECKING:
    import aiomqtt

    from gateway.files.flights import FlightRow
    from gateway.site.feeds import MqttSettings
    from gateway.site.model import Site
    from simulators.chargers import SimulatedCharger
    from simulators.fleet.peer import Peer
    from simulators.fleet.ramp import Ramp

log = logging.getLogger(__name__)

# A judgement: time for the chargers to connect before the first duty is due.
_LEAD_IN_S = 60.0
_TELL_EVERY_S = 5.0  # a judgement: prompt enough for someone who is watching


@with_file_options
def sim_fleet(
    site: Annotated[Path, typer.Argument(help="The site file, with [mqtt] and [[duties]].")],
    flights: Annotated[
        Path | None,
        typer.Option(help="The flights to play, with their real delays. By default made-up ones."),
    ] = None,
    start: Annotated[
        datetime | None,
        typer.Option(
            formats=["%Y-%m-%dT%H:%M"],
            help="The file's local time that is played now. By default, just before any duty.",
        ),
    ] = None,
    obedience: Annotated[
        float, typer.Option(min=0, max=1, help="The share of drivers who follow orders.")
    ] = 1.0,
    seed: Annotated[int, typer.Option(help="Seeds the noise and the breakdowns.")] = 0,
    ems: EmsOption = None,
    duration: Annotated[float | None, typer.Option(min=0, help="Stop after these seconds.")] = None,
    as_json: JsonFlag = False,
    *,
    files: FileOptions,
) -> None:
    """Play flights in real time over MQTT, with the site's vehicles and chargers.

    If the site's broker is to be on this machine and none runs, it is the broker too.
    """
    import asyncio
    import time

    from gateway.cli.running import allow_many_sockets
    from gateway.demo.own_site.work import made_up_flights
    from gateway.demo.simulated_chargers import charger_models, metered
    from gateway.demo.simulated_fleet import fleet_peer, park_the_emptiest
    from gateway.site.reader import load_site
    from gateway.studies.result import figure_label
    from simulators.chargers import SimulatedCharger
    from simulators.chargers.traffic import feed_power

    depot = load_site(site)
    if depot.mqtt is None:
        raise InputError(
            f'{site}: there is no broker to talk through. Add [mqtt], with host = "127.0.0.1".'
        )
    if not (flights or depot.duties):
        raise InputError(f"{site}: flights bring no work at this site. Add [[duties]].")
    if start and not flights:
        raise InputError("--start is a time in a file of --flights. Give one, or drop it.")
    connect, url, feed = (
        _client_factory(depot.mqtt),
        central_url(None, depot),
        meter_feed(ems, depot),
    )
    now = time.time()
    rows = _moved(depot, flights, start, files, now) if flights else made_up_flights(depot, now)
    chargers = [SimulatedCharger(model, url) for model in charger_models(depot)]
    peer = fleet_peer(depot, rows, chargers, connect, now, obedience=obedience, seed=seed)
    if not flights:
        park_the_emptiest(depot, peer)
    start_logging()
    allow_many_sockets()
    log.info(
        "%d vehicles work %s, and %d chargers dial %s. Ctrl-C stops them",
        *(len(depot.fleet), flights or "made-up flights", len(chargers), url),
    )
    fleet = peer.run() if flights else _once_online(chargers, peer)
    jobs = [fleet, _tell(peer.ramp), *(charger.run() for charger in chargers)]
    jobs += [feed_power(chargers, *feed)] if feed else []
    asyncio.run(_run(depot.mqtt, jobs, duration))
    tally = peer.ramp.tally
    figures = {
        "duties": len(tally.done),
        "late_duties": sum(done.start > done.task.due + 60 for done in tally.done),
        "reserve_breaches": tally.reserve_breaches,
        "plug_ins": tally.plug_ins,
        "orders": peer.orders_heard,
        **metered(chargers),
    }
    if as_json:
        print_json(figures)
    else:
        cells = ([figure_label(key), str(value)] for key, value in figures.items())
        print_table("Simulated fleet", ["", ""], cells)


def _moved(
    site: "Site", flights: Path, start: datetime | None, files: FileOptions, now: float
) -> "list[FlightRow]":
    from gateway.demo.simulated_fleet import shifted
    from gateway.dispatch.filed_legs import flights_of
    from gateway.dispatch.files import read_schedule
    from gateway.studies.fleet.scenario import FleetScenario

    rows = read_schedule(flights, site, files)
    dues = [task.due for task in FleetScenario(site, flights_of(rows, site)).tasks]
    first = start.replace(tzinfo=site.zone).timestamp() if start else min(dues or [0]) - _LEAD_IN_S
    if not dues or first > max(dues):
        raise InputError(f"{flights}: no duty is left to play. Check the file, and --start.")
    return shifted(rows, round(now - first))


async def _run(
    mqtt: "MqttSettings", jobs: Iterable[Coroutine[Any, Any, None]], duration: float | None
) -> None:
    from contextlib import AsyncExitStack, suppress

    from gateway.cli.running import until_stopped
    from simulators.broker.broker import HOST, Broker

    async with AsyncExitStack() as stack:
        if mqtt.host in (HOST, "localhost") and not mqtt.tls:
            with suppress(OSError):  # the port is taken, so the user's own broker runs there
                await stack.enter_async_context(Broker(mqtt.port_number))
                log.info("No broker ran at %s:%d, so this is one", HOST, mqtt.port_number)
        await until_stopped(jobs, duration)


async def _once_online(chargers: "Sequence[SimulatedCharger]", peer: "Peer") -> None:
    """A gateway orders vehicles away from chargers that it has not yet heard from."""
    import asyncio
    from contextlib import suppress

    with suppress(TimeoutError):
        async with asyncio.timeout(_LEAD_IN_S):
            while not all(charger.online for charger in chargers):
                await asyncio.sleep(0.05)
    await peer.run()


async def _tell(ramp: "Ramp") -> None:
    import asyncio

    told = None
    while True:
        await asyncio.sleep(_TELL_EVERY_S if told else 0)
        tugs = ramp.tugs.values()
        counts = (sum(bool(tug.task) for tug in tugs), sum(tug.plugged for tug in tugs))
        if counts != told:
            log.info("Vehicles working: %d. Plugged in: %d", *counts)
        told = counts


def _client_factory(mqtt: "MqttSettings") -> "Callable[[], aiomqtt.Client]":
    from functools import partial

    import aiomqtt

    from gateway.adapters.mqtt.adapter import login_of

    login = login_of(mqtt)
    return partial(
        aiomqtt.Client,
        login.host,
        login.port,
        username=login.username,
        password=login.password,
        tls_context=login.tls,
    )
