"""`sim chargers`: simulated chargers, with vehicles, against any central system."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gateway.cli.output import JsonFlag, print_json, print_table, start_logging
from gateway.common.errors import InputError

if TYPE_CHECKING:
    from gateway.site.base import Address
    from gateway.site.model import Site
    from simulators.chargers import ChargerModel, Quirk, SimulatedCharger
    from simulators.chargers.traffic import ReturningVehicle

log = logging.getLogger(__name__)

_VERSIONS = ("1.6", "2.0.1", "2.1")

EmsOption = Annotated[
    str | None,
    typer.Option(
        help="HOST:PORT of a `sim ems` whose meter includes the chargers. By default that of the "
        "site file's meter, if it is on this machine."
    ),
]


def sim_chargers(
    site: Annotated[
        Path | None, typer.Argument(help="Take chargers, vehicles and address from this site file.")
    ] = None,
    url: Annotated[
        str | None, typer.Option(help="The central system, such as ws://127.0.0.1:9000.")
    ] = None,
    ids: Annotated[
        list[str] | None,
        typer.Option(
            "--id", help="A charger to run; repeat it. With no site file, each is 50 kW DC."
        ),
    ] = None,
    password: Annotated[
        str | None, typer.Option(envvar="CHARGER_PASSWORD", help="The HTTP Basic password.")
    ] = None,
    ocpp: Annotated[
        str | None, typer.Option(help="1.6, 2.0.1 or 2.1. By default a mix, and 2.1 for V2G.")
    ] = None,
    quirks: Annotated[
        list[str] | None, typer.Option("--quirk", help="A way to bend the standard; repeat it.")
    ] = None,
    soc: Annotated[
        float | None, typer.Option(help="Each arrival's state of charge. By default 0.3 to 0.7.")
    ] = None,
    faulted: Annotated[
        list[str] | None,
        typer.Option(metavar="ID", help="A charger that reports a ground failure; repeat it."),
    ] = None,
    stay_minutes: Annotated[float, typer.Option(help="How long each vehicle stays.")] = 240,
    ems: EmsOption = None,
    duration: Annotated[float | None, typer.Option(help="Stop after this many seconds.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Run simulated chargers, each with a vehicle, until stopped."""
    import asyncio
    from dataclasses import replace

    from gateway.cli.running import allow_many_sockets
    from gateway.site.reader import load_site
    from simulators.chargers import SimulatedCharger

    _check(ocpp, soc, stay_minutes, duration)
    described = load_site(site) if site else None
    models = _models(described, ids or [], ocpp, _quirks(quirks or []))
    url = central_url(url, described)
    feed = meter_feed(ems, described)
    chargers = [SimulatedCharger(replace(m, password=password or m.password), url) for m in models]
    _break(chargers, faulted or [])
    start_logging()
    allow_many_sockets()
    log.info("%d simulated chargers dial %s. Ctrl-C stops them", len(chargers), url)
    vehicles = _vehicles(described, chargers)
    asyncio.run(_run(chargers, vehicles, 60 * stay_minutes, soc, feed, duration))
    _report(chargers, as_json)


def _check(
    ocpp: str | None, soc: float | None, stay_minutes: float, duration: float | None
) -> None:
    if ocpp not in (None, *_VERSIONS):
        raise InputError(f"--ocpp: {ocpp!r} is not a version. Use {', '.join(_VERSIONS)}.")
    if soc is not None and not 0 <= soc <= 1:
        raise InputError("--soc: give a state of charge from 0 to 1.")
    if not 0 < stay_minutes <= 1e6:
        raise InputError("--stay-minutes: give a number above 0, up to a million.")
    if duration is not None and not duration > 0:
        raise InputError("--duration: give a number of seconds above 0.")


def _break(chargers: "list[SimulatedCharger]", names: list[str]) -> None:
    from simulators.chargers import Fault

    by_id = {charger.model.id: charger for charger in chargers}
    for name in names:
        if name not in by_id:
            raise InputError(f"--faulted: there is no {name}. Choose from {', '.join(by_id)}.")
        by_id[name].set_fault(Fault("GroundFailure", "E42", "Simulated", "The RCD has tripped"))


def _quirks(names: list[str]) -> "frozenset[Quirk]":
    from simulators.chargers import Quirk

    try:
        return frozenset(map(Quirk, names))
    except ValueError as error:
        raise InputError(f"--quirk: {error}. Choose from {', '.join(Quirk)}.") from None


def _models(
    site: "Site | None", ids: list[str], version: str | None, quirks: "frozenset[Quirk]"
) -> "list[ChargerModel]":
    from gateway.demo.simulated_chargers import charger_models
    from simulators.chargers import ChargerModel

    if site is None:
        if not ids:
            raise InputError("No charger to run. Give a site file, or --id.")
        return [
            ChargerModel(name, version or "2.1", max_discharge_kw=20, quirks=quirks)
            for name in dict.fromkeys(ids)
        ]
    models = charger_models(site, version, quirks)
    if strangers := sorted(set(ids) - {model.id for model in models}):
        raise InputError(f"--id: the site file has no charger {strangers[0]!r}. Correct the id.")
    return [model for model in models if not ids or model.id in ids]


def central_url(url: str | None, site: "Site | None") -> str:
    from websockets.exceptions import InvalidURI
    from websockets.uri import parse_uri

    from gateway.site.ocpp import OcppSettings

    if url is None:
        settings = site.ocpp if site else OcppSettings()
        url = f"{'wss' if settings.certificates else 'ws'}://{settings.listen.dialled}"
    try:
        parse_uri(url)
    except (InvalidURI, ValueError):
        raise InputError("--url: write it as ws://host:port, with no charger id.") from None
    return url


def meter_feed(option: str | None, site: "Site | None") -> "Address | None":
    """Where to tell a simulated meter the chargers' power. Only `--ems` can name another host."""
    from gateway.site.base import Address, address_option

    if option:
        return address_option("--ems", option)
    meters = (m for m in (site.meters if site else ()) if m.includes_chargers)
    served = (Address(m.host or "", m.port_number) for m in meters if m.protocol == "modbus")
    return next((address for address in served if address.is_loopback), None)


def _vehicles(
    site: "Site | None", chargers: "list[SimulatedCharger]"
) -> "dict[tuple[str, int], ReturningVehicle]":
    """By charger and connector number."""
    from gateway.site.wiring import seated
    from simulators.chargers.traffic import ReturningVehicle

    places = [(each.model.id, number) for each in chargers for number in each.hardware.connectors]
    if not (site and site.fleet):
        return {at: ReturningVehicle(f"TUG{index + 1:02}") for index, at in enumerate(places)}
    connectors = {(each.charger_id, each.number): each for each in site.connectors.values()}
    return {
        (connector.charger_id, connector.number): ReturningVehicle(
            vehicle.tags[0],
            vehicle.group.capacity_kwh,
            vehicle.group.usual_target_soc,
            vehicle.group.taper_soc,
        )
        for vehicle, connector in seated(site.fleet.values(), (connectors[at] for at in places))
    }


async def _run(
    chargers: "list[SimulatedCharger]",
    vehicles: "dict[tuple[str, int], ReturningVehicle]",
    stay_seconds: float,
    soc: float | None,
    feed: "Address | None",
    duration: float | None,
) -> None:
    from gateway.cli.running import until_stopped
    from simulators.chargers.traffic import feed_power, keep_returning

    by_id = {charger.model.id: charger for charger in chargers}
    jobs = [charger.run() for charger in chargers]
    jobs += [
        keep_returning(by_id[name], number, vehicle, stay_seconds, soc)
        for (name, number), vehicle in vehicles.items()
    ]
    jobs += [feed_power(chargers, *feed)] if feed else []
    await until_stopped(jobs, duration)


def _report(chargers: "list[SimulatedCharger]", as_json: bool) -> None:
    rows = [
        {
            "id": charger.model.id,
            "ocpp": charger.model.version,
            "connections": charger.connections,
            "profiles": charger.hardware.profiles.writes,
            "kw": round(charger.kw, 3),
            "charged_kwh": round(charger.charged_kwh, 3),
            "discharged_kwh": round(charger.discharged_kwh, 3),
        }
        for charger in chargers
    ]
    if as_json:
        print_json({"chargers": rows})
    else:
        columns = ["Charger", "OCPP", "Links", "Profiles", "kW", "kWh in", "kWh out"]
        print_table("Simulated chargers", columns, ([*map(str, row.values())] for row in rows))
