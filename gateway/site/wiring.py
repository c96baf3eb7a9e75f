"""The equipment as the controller sees it: connectors, their limits and their fallbacks."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from gateway.site.equipment import ChargerGroup, Circuit, VehicleGroup

PHASES = ("L1", "L2", "L3")


@dataclass(frozen=True, slots=True)
class Connector:
    """One connector, which takes one vehicle."""

    id: str
    charger_id: str
    number: int
    group: ChargerGroup
    min_kw: float
    max_kw: float
    max_discharge_kw: float
    efficiency: float
    fallback_kw: float = 0.0

    @property
    def own_fallback_kw(self) -> float | None:
        """None if it takes a share of the site's."""
        return self.max_kw if self.group.unlimited_after_reboot else self.group.fallback_kw

    def fits(self, vehicle: "Vehicle") -> bool:
        return self.group.fits(vehicle.group.kind)


@dataclass(frozen=True, slots=True)
class Vehicle:
    """One vehicle of the site file, with the settings of its group."""

    id: str
    group: VehicleGroup

    @property
    def tags(self) -> list[str]:
        return self.group.id_tags.get(self.id, [self.id])


@dataclass(frozen=True, slots=True)
class Limit:
    """A hard limit below the site's connection: a cabinet, a circuit, or one phase of a circuit.

    The sum of each connector's kW times its weight, plus the base load, stays within `limit_kw`.
    """

    name: str
    limit_kw: float
    weights: dict[str, float]
    other_load_kw: float = 0.0
    circuit_id: str | None = None
    phase: int | None = None
    """Index into PHASES, for the limit of one phase. Its kW are that phase's alone."""

    def total_kw(self, powers_kw: Mapping[str, float]) -> float:
        return self.other_load_kw + sum(w * powers_kw[name] for name, w in self.weights.items())


def connectors_of(groups: Sequence[ChargerGroup]) -> Iterator[Connector]:
    for group in groups:
        cabinet_kw, min_kw = group.cabinet_kw or math.inf, group.lowest_kw
        for charger_id in group.ids:
            for number in range(1, group.connectors + 1):
                yield Connector(
                    id=charger_id if group.connectors == 1 else f"{charger_id}/{number}",
                    charger_id=charger_id,
                    number=number,
                    group=group,
                    min_kw=min_kw,
                    max_kw=min(group.max_kw, cabinet_kw),
                    max_discharge_kw=min(group.max_discharge_kw, cabinet_kw),
                    efficiency=group.efficiency,
                )


def seated(
    vehicles: Iterable[Vehicle], connectors: Iterable[Connector]
) -> Iterator[tuple[Vehicle, Connector]]:
    """Each in turn takes the first free connector that fits it, or goes without."""
    free = list(connectors)
    for vehicle in vehicles:
        place = next((n for n, connector in enumerate(free) if connector.fits(vehicle)), None)
        if place is not None:
            yield vehicle, free.pop(place)


def feeders(circuit_id: str | None, circuits: Sequence[Circuit]) -> list[str]:
    """That circuit and every one above it."""
    parents = {circuit.id: circuit.parent for circuit in circuits}
    path: list[str] = []
    while circuit_id is not None:
        if circuit_id not in parents:
            known = ", ".join(parents) or "none"
            raise ValueError(
                f"no circuit has the id {circuit_id!r} (there are: {known}); "
                "add it under [[circuits]] or correct the name"
            )
        if circuit_id in path:
            raise ValueError(f"circuit {circuit_id!r} feeds itself; correct its parent")
        path.append(circuit_id)
        circuit_id = parents[circuit_id]
    return path


def limits_of(connectors: Sequence[Connector], circuits: Sequence[Circuit]) -> list[Limit]:
    """Every limit below the site's connection, the innermost first."""
    cabinets: dict[str, Limit] = {}
    for connector in connectors:
        if connector.group.cabinet_kw and connector.group.connectors > 1:
            empty = Limit(f"the cabinet of {connector.charger_id}", connector.group.cabinet_kw, {})
            cabinets.setdefault(connector.charger_id, empty).weights[connector.id] = 1.0
    limits = list(cabinets.values())
    fed = {name: feeders(name, circuits) for name in {c.group.circuit for c in connectors}}
    for circuit in sorted(circuits, key=lambda c: -len(feeders(c.id, circuits))):
        below = [c for c in connectors if circuit.id in fed[c.group.circuit]]
        limits += _circuit_limits(circuit, below)
    return limits


def _circuit_limits(circuit: Circuit, connectors: Sequence[Connector]) -> Iterator[Limit]:
    if circuit.limit_kw:
        weights = {connector.id: 1.0 for connector in connectors}
        name = f"circuit {circuit.id}"
        yield Limit(name, circuit.limit_kw, weights, circuit.other_load_kw, circuit.id)
    if circuit.limit_amps:
        for index, phase in enumerate(PHASES):
            weights = {
                connector.id: _phase_weight(connector.group, circuit)
                for connector in connectors
                if connector.group.phase in (None, phase)
            }
            limit_kw = circuit.limit_amps * circuit.voltage / 1000
            name = f"{phase} of circuit {circuit.id}"
            yield Limit(name, limit_kw, weights, circuit.other_load_kw / 3, circuit.id, index)


def _phase_weight(group: ChargerGroup, circuit: Circuit) -> float:
    # An AC setpoint may go out in amps, worked out at the charger's own voltage.
    volts = group.voltage if group.current == "ac" else circuit.voltage
    return circuit.voltage / volts / group.phase_count


def with_fallbacks(connectors: Sequence[Connector], total_kw: float) -> list[Connector]:
    """Share `total_kw` by rating. Where a share is below a minimum, some get that and some 0."""
    shares = {c.id: c.own_fallback_kw for c in connectors if c.own_fallback_kw is not None}
    left_kw = max(0.0, total_kw - sum(shares.values()))
    sharing = [connector for connector in connectors if connector.id not in shares]
    rating_kw = sum(connector.max_kw for connector in sharing)
    # Those with a minimum choose first, so that what they cannot use goes to the rest.
    for connector in sorted(sharing, key=lambda c: (not c.group.needs_nonzero_fallback, -c.min_kw)):
        share_kw = min(connector.max_kw, left_kw * connector.max_kw / rating_kw)
        share_kw = math.floor(share_kw * 1000 + 1e-6) / 1000
        if share_kw < connector.min_kw:
            rounds_up = connector.group.needs_nonzero_fallback or 2 * share_kw >= connector.min_kw
            share_kw = connector.min_kw if rounds_up and connector.min_kw <= left_kw + 1e-9 else 0.0
        shares[connector.id] = share_kw
        left_kw = max(0.0, left_kw - share_kw)
        rating_kw -= connector.max_kw
    return [replace(connector, fallback_kw=shares[connector.id]) for connector in connectors]


def overloaded(
    connectors: Sequence[Connector], limits: Sequence[Limit]
) -> tuple[Limit, float] | None:
    """The first limit that the fallbacks do not fit, and what they would put on it."""
    fallbacks = {connector.id: connector.fallback_kw for connector in connectors}
    for limit in limits:
        if (load_kw := limit.total_kw(fallbacks)) > limit.limit_kw + 1e-6:
            return limit, load_kw
    return None
