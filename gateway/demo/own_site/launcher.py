"""Starts a simulator for each device of the user's site, and the service on a stand-in for it."""

import time
from collections.abc import Iterator
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import aiomqtt
from rich.console import Console

from gateway.demo.own_site.building import Building, building_of, peak_so_far
from gateway.demo.own_site.depot import SimulatedDepot
from gateway.demo.own_site.meters import circuit_meters, site_meters
from gateway.demo.own_site.stand_in import Peers, left_out, write_stand_in
from gateway.demo.own_site.work import Work, work_of
from gateway.demo.simulated_chargers import charger_models, metered
from gateway.demo.site import reserve
from gateway.demo.stage import own_folder, play, stop_on_signal, warm_up
from gateway.demo.view import TerminalView
from gateway.files.options import FileOptions
from gateway.files.tariff import site_tariff
from gateway.service.lifecycle import running
from gateway.site.base import Address
from gateway.site.model import Site
from gateway.site.reader import load_site
from gateway.store.imports import save_history
from simulators.backend import SimulatedBackEnd
from simulators.broker import Broker
from simulators.chargers import SimulatedCharger
from simulators.ems import Ems
from simulators.vtn.server import Server


class Setting(NamedTuple):
    """The user's site, and what goes on around it."""

    site: Site
    building: Building | None
    work: Work | None
    peak_kw: dict[str, float]
    """Made up, by billing period."""
    shadow: bool

    @classmethod
    def read(
        cls, path: Path, flights: Path | None, load: Path | None, files: FileOptions, shadow: bool
    ) -> "Setting":
        """No secret and no certificate is read, so they need not exist yet."""
        site, now = load_site(path), time.time()
        building, work = building_of(site, load, files, now), work_of(site, flights, files, now)
        return cls(
            site, building, work, peak_so_far(site, site_tariff(site), building, now), shadow
        )


async def run_own_site(
    setting: Setting, duration_s: float | None, port: int | None, console: Console
) -> dict[str, Any]:
    """Run until the time is up or a signal comes. Returns what the simulators measured."""
    stop, (theirs, building, work, peak_kw, shadow) = stop_on_signal(), setting
    async with AsyncExitStack() as stack:
        folder = stack.enter_context(own_folder())
        chargers: dict[str, SimulatedCharger] = {}
        with reserve(port) as web, reserve(0) as ocpp:
            ports = Address(*web.getsockname()), Address(*ocpp.getsockname())
            peers, vtn = await _start_peers(stack, setting, chargers, *ports)
        path = write_stand_in(theirs, peers, folder, peak_kw, shadow=shadow)
        site = load_site(path)
        for model in charger_models(site):
            chargers[model.id] = SimulatedCharger(model, f"ws://{peers.ocpp}")
        if building:
            save_history(folder / "state.db", {"load": building.past_kw}, [])
        for line in _replacements(setting):
            console.print(line, soft_wrap=True)
        runtime = (await stack.enter_async_context(running(path))).runtime
        runtime.notice = "Demo: your site, with every device simulated"
        if work:
            runtime.dispatcher.duty_registry.load(duties=work.duties)
        connect = partial(aiomqtt.Client, *peers.broker) if peers.broker else None
        depot = SimulatedDepot(site, chargers, building, work, connect, vtn)
        view = TerminalView(runtime, console)
        async with play(stop, duration_s) as start:
            start(view.follow(depot), *(charger.run() for charger in chargers.values()))
            await warm_up(runtime, stop)
            start(*depot.jobs(view.say))
        # OpenADR 3 has no answer to an event, so the gateway's own record is asked.
        events = runtime.event_manager.summary()
        return {
            "events": sum(event["decision"] == "opt_in" for event in events),
            **metered(chargers.values()),
            "load_jump_answered_seconds": None,
            "fleet_orders": depot.orders_heard,
        }


async def _start_peers(
    stack: AsyncExitStack,
    setting: Setting,
    chargers: dict[str, SimulatedCharger],
    web: Address,
    ocpp: Address,
) -> tuple[Peers, Server | None]:
    """Each takes a free port on loopback."""
    site, building, enter = setting.site, setting.building, stack.enter_async_context

    async def served(meter: Ems) -> Address:
        await enter(meter)
        assert meter.modbus is not None
        return Address(*meter.modbus)

    meters = site_meters(site, building.kw, chargers) if building else []
    vtn = await enter(_vtn(site)) if site.openadr or site.ieee2030_5 else None
    broker = await enter(Broker()) if site.mqtt or setting.work else None
    back_end = await enter(SimulatedBackEnd()) if site.ocpp.upstream else None
    peers = Peers(
        web,
        ocpp,
        [await served(meter) for meter in meters],
        {name: await served(meter) for name, meter in circuit_meters(site, chargers).items()},
        vtn.url if vtn else None,
        Address(broker.host, broker.port) if broker else None,
        back_end.url if back_end else None,
    )
    return peers, vtn


def _vtn(site: Site) -> Server:
    if site.openadr and site.openadr.version != "2.0b":
        from simulators.vtn.v3 import Vtn3

        return Vtn3(version=site.openadr.version)
    from simulators.vtn.v2 import Vtn

    return Vtn()


def _replacements(setting: Setting) -> Iterator[str]:
    site, building, work, peak_kw, shadow = setting
    yield "No real device, address, secret or store of yours is used. In their place:"
    yield f"  Chargers: {sum(len(group.ids) for group in site.chargers)} simulated."
    if work:
        yield f"  Vehicles: {len(site.fleet)} simulated, which obey orders and work {work.source}."
    else:
        count = len(site.regulars)
        yield f"  Vehicles: {count} simulated, which come and go, as the site has no [[duties]]."
    if count := max(len(site.meters), bool(building)) + sum(bool(c.meter) for c in site.circuits):
        yield f"  Meters: {count} simulated on Modbus TCP, whatever the real ones speak."
    yield f"  Building: {building.source if building else 'none, as the site has no [meter]'}."
    for kw in peak_kw.values():
        yield f"  This month's peak: a made-up {kw:.0f} kW ([billing] earlier_peaks_kw sets it)."
    if site.openadr or site.ieee2030_5:
        version = site.openadr.version if site.openadr else "2.0b"
        also = ", which stands for IEEE 2030.5" if site.ieee2030_5 else ""
        yield f"  Utility: a simulated OpenADR {version} server{also}."
    if site.mqtt or work:
        yield "  Broker: the demo's own."
    if site.ocpp.upstream:
        yield "  Back end: a simulated one, which accepts every id tag."
    yield "  Store, passwords and tokens: new ones, deleted at the end."
    if site.policy.mode == "shadow" and not shadow:
        yield "  Mode: control, where your file says shadow (--shadow keeps that)."
    if missing := ", ".join(left_out(site)):
        yield f"  Left out: {missing}."
