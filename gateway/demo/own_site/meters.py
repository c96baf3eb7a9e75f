"""A simulated meter for each one of the site file, which sees what the real one would."""

from collections.abc import Callable, Mapping
from functools import partial

from gateway.site.equipment import Circuit
from gateway.site.model import Site
from gateway.site.wiring import Connector, feeders
from simulators.chargers import SimulatedCharger
from simulators.ems import Ems

Chargers = Mapping[str, SimulatedCharger]

# Of a circuit's `other_load_kw`, which is the most that it ever draws. A judgement.
_USUAL_SHARE = 0.5


def site_meters(site: Site, building_kw: Callable[[], float], chargers: Chargers) -> list[Ems]:
    """They share the building. The chargers are behind the first that says it includes them."""
    floors_kw = [meter.min_load_kw for meter in site.meters] or [0.0]
    including = [meter.includes_chargers for meter in site.meters] or [True]

    def share_kw(floor_kw: float) -> float:
        return floor_kw + (building_kw() - sum(floors_kw)) / len(floors_kw)

    meters = [Ems(partial(share_kw, floor_kw)) for floor_kw in floors_kw]
    if any(including):
        meters[including.index(True)].chargers_kw = lambda: sum(c.kw for c in chargers.values())
    return meters


def circuit_meters(site: Site, chargers: Chargers) -> dict[str, Ems]:
    return {c.id: _circuit_meter(site, c, chargers) for c in site.circuits if c.meter}


def _circuit_meter(site: Site, circuit: Circuit, chargers: Chargers) -> Ems:
    assert circuit.meter is not None
    other_kw = max(circuit.meter.min_load_kw, _USUAL_SHARE * circuit.other_load_kw)
    behind = [
        connector
        for connector in site.connectors.values()
        if circuit.meter.includes_chargers
        and circuit.id in feeders(connector.group.circuit, site.circuits)
    ]

    def kw_of(connector: Connector) -> float:
        return chargers[connector.charger_id].connector_kw(connector.number)

    def amps(phase: str) -> float:
        # A single-phase charger whose phase is not stated has to be on one of them.
        drawn_kw = sum(
            kw_of(connector) / connector.group.phase_count
            for connector in behind
            if connector.group.phase_count == 3 or (connector.group.phase or "L1") == phase
        )
        return 1000 * abs(other_kw / 3 + drawn_kw) / circuit.voltage

    meter = Ems(other_kw, lambda: sum(map(kw_of, behind)))
    meter.phase_amps = lambda: [amps(phase) for phase in ("L1", "L2", "L3")]
    return meter
