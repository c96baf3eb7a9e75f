"""Entries of a site file that are each well formed, and cannot both be meant."""

import ipaddress
from collections.abc import Iterator
from itertools import combinations

from gateway.site.base import Address
from gateway.site.ems import MeterSettings
from gateway.site.model import Site
from gateway.site.wiring import feeders
from protocols.bacnet.names import parse_object
from protocols.modbus.line import Line

_LOAD_ROLES = ("power", "power L1", "energy")


def conflicts(site: Site) -> Iterator[str]:
    pairs = (p for role in _LOAD_ROLES for p in _same_points(_site_meters(site), role))
    for first, second in pairs:
        yield (
            f"{second}: it reads the same power point as {first}, so that load would count twice. "
            "Remove it, or correct its host, device_id or point."
        )
    yield from _line_conflicts(site)
    yield from _source_port_conflicts(site)
    for (first, one), (second, other) in combinations(tcp_listeners(site).items(), 2):
        if _overlap(one, other):
            yield f"{second}: {first} uses port {one.port} too. Give each its own port."


def doubts(site: Site) -> Iterator[str]:
    """Repeats that a rare site may mean."""
    for first, second in _same_points(_site_meters(site), "solar"):
        yield f"{second} reads the same solar point as {first}, so it counts twice. Keep one."
    meters = {circuit.id: circuit.meter for circuit in site.circuits if circuit.meter}
    pairs = (pair for role in (*_LOAD_ROLES, "amps L1") for pair in _same_points(meters, role))
    for one, other in dict.fromkeys(pairs):
        if one not in feeders(other, site.circuits) and other not in feeders(one, site.circuits):
            yield (
                f"The circuits {one!r} and {other!r} read the same meter, and neither feeds the "
                "other. Check each one's host and device_id."
            )


def unplugged_kinds(site: Site) -> Iterator[str]:
    """Allowed, since such vehicles may charge elsewhere and report their charge."""
    for kind in site.kinds:
        if not any(group.fits(kind) for group in site.chargers):
            yield (
                f"No charger fits the kind {kind!r}, so those vehicles never charge here. Add it "
                "to the kinds of some [[chargers]]."
            )


def tcp_listeners(site: Site) -> dict[str, Address]:
    """BACnet is the only listener on UDP, and the metrics share the port of `[web]`."""
    listeners = {
        "[ocpp] listen": site.ocpp.listen,
        "[web] listen": site.web.listen,
        "[ems] modbus_listen": site.ems.modbus_listen,
    }
    return {key: address for key, address in listeners.items() if address}


def all_meters(site: Site) -> dict[str, MeterSettings]:
    """By their place in the site file."""
    circuits = {f"The meter of circuit {c.id!r}": c.meter for c in site.circuits if c.meter}
    return _site_meters(site) | circuits


def _line_conflicts(site: Site) -> Iterator[str]:
    seen: dict[str, tuple[str, Line]] = {}
    for name, meter in all_meters(site).items():
        for line in {meter.line_of(p) for p in meter.points.values() if not p.object}:
            first, theirs = seen.setdefault(str(line), (name, line))
            if theirs != line:
                yield (
                    f"{name}: {first} uses {line} too. Give both the same settings: framing, or "
                    "baud, parity and stop_bits."
                )


def _source_port_conflicts(site: Site) -> Iterator[str]:
    """Meters with one source port share one BACnet stack, and the served device has its own."""
    fixed = {name: meter for name, meter in all_meters(site).items() if meter.source_port}
    for name, meter in fixed.items():
        if site.ems.bacnet_listen and site.ems.bacnet_listen.port == meter.source_port:
            yield (
                f"{name}: [ems] bacnet_listen uses port {meter.source_port} too. Serve the EMS on "
                "another port, or remove source_port."
            )
    for (first, one), (second, other) in combinations(fixed.items(), 2):
        if one.source_port != other.source_port:
            continue
        if one.bbmd != other.bbmd:
            yield f"{second}: it shares its source_port with {first}. Give both the same bbmd."
        routers = {(_plain(meter.host or ""), meter.port_number) for meter in (one, other)}
        if one.network and one.network == other.network and len(routers) > 1:
            yield (
                f"{second}: {first} reaches network {one.network} through another router. Correct "
                "host or network."
            )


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
    host, port = meter.address_of(point)
    device = (_plain(host), port) if host else meter.serial_port
    if point.object:
        return device, meter.station_of(point).route, parse_object(point.object)
    if point.sunspec:
        return device, meter.unit_id_of(point), point.sunspec, meter.sunspec_index_of(point) or 1
    return device, meter.unit_id_of(point), point.function, point.address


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
