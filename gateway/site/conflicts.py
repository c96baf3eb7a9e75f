"""Entries of a site file that are each well formed, and cannot both be meant."""

import ipaddress
from collections.abc import Iterator
from itertools import combinations

from gateway.site.base import Address
from gateway.site.ems import MeterSettings
from gateway.site.model import Site
from gateway.site.wiring import feeders
from protocols.bacnet.names import parse_object


def conflicts(site: Site) -> Iterator[str]:
    for first, second in _same_points(_site_meters(site), "power"):
        yield (
            f"{second}: it reads the same power point as {first}, so that load would count twice. "
            "Remove it, or correct its host, device_id or point."
        )
    for (first, one), (second, other) in combinations(tcp_listeners(site).items(), 2):
        if _overlap(one, other):
            yield f"{second}: {first} uses port {one.port} too. Give each its own port."


def doubts(site: Site) -> Iterator[str]:
    """Repeats that a rare site may mean."""
    for first, second in _same_points(_site_meters(site), "solar"):
        yield f"{second} reads the same solar point as {first}, so it counts twice. Keep one."
    meters = {circuit.id: circuit.meter for circuit in site.circuits if circuit.meter}
    pairs = (pair for role in ("power", "amps L1") for pair in _same_points(meters, role))
    for one, other in dict.fromkeys(pairs):
        if one not in feeders(other, site.circuits) and other not in feeders(one, site.circuits):
            yield (
                f"The circuits {one!r} and {other!r} read the same meter, and neither feeds the "
                "other. Check each one's host and device_id."
            )


def tcp_listeners(site: Site) -> dict[str, Address]:
    """BACnet is the only listener on UDP, and the metrics share the port of `[web]`."""
    listeners = {
        "[ocpp] listen": site.ocpp.listen,
        "[web] listen": site.web.listen,
        "[ems] modbus_listen": site.ems.modbus_listen,
    }
    return {key: address for key, address in listeners.items() if address}


def _site_meters(site: Site) -> dict[str, MeterSettings]:
    return {
        f"[[extra_meters]] number {place}" if place else "[meter]": meter
        for place, meter in enumerate(site.meters)
    }


def _same_points(meters: dict[str, MeterSettings], role: str) -> Iterator[tuple[str, str]]:
    seen: dict[object, str] = {}
    for name, meter in meters.items():
        if role in meter.points and (first := seen.setdefault(_place(meter, role), name)) != name:
            yield first, name


def _place(meter: MeterSettings, role: str) -> object:
    """Where a point is, whatever its spelling, scale or type."""
    point = meter.points[role]
    device = (_plain(point.host or meter.host), point.port or meter.port_number)
    if point.object:
        return device, parse_object(point.object)
    unit = meter.device_id if point.device_id is None else point.device_id
    return device, unit, point.sunspec or (point.function, point.address)


def _plain(host: str) -> str:
    try:
        return str(ipaddress.ip_address(host))
    except ValueError:
        name = host.casefold().rstrip(".")
        return "127.0.0.1" if name == "localhost" else name


def _overlap(one: Address, other: Address) -> bool:
    hosts = {_plain(one.host), _plain(other.host)}
    one_family = len({":" in host for host in hosts}) == 1
    everywhere = one_family and bool(hosts & {"0.0.0.0", "::"})
    return one.port == other.port and (len(hosts) == 1 or everywhere)
