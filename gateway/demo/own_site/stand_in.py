"""The site file that the demo runs in place of the user's.

It is built from lists of what is kept, and never by removing what is known to be real. So a table
or key that is added to the site file later stays out of the demo until it is listed here, and no
address, secret or store of the user's can be reached.
"""

import secrets
from collections.abc import Iterator, Mapping
from itertools import zip_longest
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import BaseModel

from gateway.common.toml_text import toml_value
from gateway.site.base import Address
from gateway.site.duties import DispatchSettings
from gateway.site.ems import MeterSettings
from gateway.site.equipment import ChargerGroup, Circuit
from gateway.site.model import Site
from gateway.site.ocpp import ChargerOcppSettings
from simulators.ems.meter import POINTS

Table = dict[str, Any]

# These describe the depot and its contracts, and name no device.
_WHOLE_TABLES = ("site", "billing", "vehicles", "duties", "places", "programs", "regulation")
_METER_KEYS = {
    *("includes_chargers", "solar_kw", "min_load_kw"),
    *("poll_seconds", "max_age_seconds", "frozen_seconds"),
}
KEPT: dict[str, set[str] | bool] = {
    **dict.fromkeys(_WHOLE_TABLES, True),
    "policy": {
        *("shortfall_cost_per_kwh", "v2g_guard_minutes", "lease_seconds"),
        *("turn_minutes", "usual_stay_minutes"),
    },
    "chargers": {
        *(ChargerGroup.model_fields.keys() - ChargerOcppSettings.model_fields.keys()),
        *("ocpp_version", "negative_limit_discharge", "unlimited_after_reboot"),
        *("loses_profile_offline", "needs_nonzero_fallback"),
    },
    "circuits": Circuit.model_fields.keys() - {"meter"},
    "meter": _METER_KEYS,
    "extra_meters": _METER_KEYS,
    "ocpp": {"unknown_id_tags", "meter_interval_seconds", "heartbeat_seconds"},
    "openadr": {"version", "resource_id"},
    "dispatch": DispatchSettings.model_fields.keys() - {"schedule", "duties"},
}
"""By table: its keys that are kept, or True for all."""
# What the demo has its own of. Any other table that is not kept is named as left out.
_REPLACED = ("ieee2030_5", "mqtt", "web", "store")
_REGISTERS = {point.name: {"address": point.address, "type": "float32"} for point in POINTS}


class Peers(NamedTuple):
    """Where the simulators listen, and where the gateway is to. All are on loopback."""

    web: Address
    ocpp: Address
    site_meters: list[Address]
    circuit_meters: Mapping[str, Address]
    vtn_url: str | None = None
    broker: Address | None = None
    back_end_url: str | None = None


def write_stand_in(
    site: Site, peers: Peers, folder: Path, peak_kw: Mapping[str, float], *, shadow: bool
) -> Path:
    """`peak_kw` is added to its earlier peaks."""
    tables = _tables(site, peers)
    tables["policy"]["mode"] = "shadow" if shadow else "control"
    tables["billing"]["earlier_peaks_kw"] = {**site.billing.earlier_peaks_kw, **peak_kw}
    lines = (f"{name} = {toml_value(table)}\n" for name, table in tables.items())
    path = folder / "site.toml"
    path.write_text("".join(lines), encoding="utf-8")
    return path


def left_out(site: Site) -> Iterator[str]:
    """What the user's file has, and the demo has nothing in place of."""
    for name in sorted(site.model_fields_set - {*KEPT, *_REPLACED}):
        yield f"[[{name}]]" if isinstance(getattr(site, name), list) else f"[{name}]"
    for key in sorted(site.web.model_fields_set - {"listen", "tokens", "certificate", "key"}):
        yield f"[web] {key}"
    if site.policy.load_forecast:
        yield "[policy] load_forecast"
    for role in ("solar", "price", "level"):
        if any(role in meter.points for meter in site.meters):
            yield f"the meter's {role} point"


def _tables(site: Site, peers: Peers) -> Table:
    tables: Table = {}
    for name, keys in KEPT.items():
        given = getattr(site, name)
        if isinstance(given, list):
            tables[name] = [_kept(each, keys) for each in given]
        elif given is not None:
            tables[name] = _kept(given, keys)
    tables["store"] = {"path": "state.db"}
    token = {"name": "demo operator", "role": "operator", "token": secrets.token_hex(8)}
    tables["web"] = {"listen": str(peers.web), "tokens": [token]}
    tables["ocpp"] |= {"listen": str(peers.ocpp), "upstream": peers.back_end_url}
    for group in tables["chargers"]:
        group["password"] = secrets.token_hex(10)
    if peers.site_meters:
        pairs = zip_longest(site.meters, peers.site_meters)  # a load with no [meter] gets one
        tables["meter"], *tables["extra_meters"] = (_meter(*pair) for pair in pairs)
    for circuit, table in zip(site.circuits, tables["circuits"], strict=True):
        if circuit.meter:
            table["meter"] = _meter(circuit.meter, peers.circuit_meters[circuit.id])
    if peers.vtn_url:
        link = {"url": peers.vtn_url, "ven_name": "demo-depot"}
        tables["openadr"] = tables.get("openadr", {}) | link
    if peers.broker:
        tables["mqtt"] = peers.broker._asdict()
    return tables


def _kept(section: BaseModel, keys: set[str] | bool) -> Table:
    return section.model_dump(include=keys if isinstance(keys, set) else None, exclude_unset=True)


def _meter(real: MeterSettings | None, address: Address) -> Table:
    """The same quantities, at the simulator's own registers."""
    table = _kept(real, _METER_KEYS) if real else {}
    table |= {"protocol": "modbus", **address._asdict()}
    if real is None or real.power_roles:
        table["power"] = _REGISTERS["power"] | {"unit": "kW"}
    if real and real.amps:
        table["amps"] = [_REGISTERS[f"amps L{phase}"] for phase in (1, 2, 3)]
    return table
