"""The equipment as the controller sees it: outlets, their limits and their fallbacks."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from gateway.site.equipment import ChargerGroup, Circuit, VehicleGroup

PHASES = ("L1", "L2", "L3")


@dataclass(frozen=True, slots=True)
class Outlet:
    """One connector, which takes one vehicle."""

    id: str
    charger_id: str
    connector: int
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


@dataclass(frozen=True, slots=True)
class Vehicle:
    id: str
    group: VehicleGroup

    @property
    def tags(self) -> list[str]:
        return self.group.id_tags.get(self.id, [self.id])


@dataclass(frozen=True, slots=True)
class Limit:
    """The sum of each outlet's kW times its weight, plus other load, stays within `limit_kw`."""

    name: str
    limit_kw: float
    weights: dict[str, float]
    other_load_kw: float = 0.0
    circuit_id: str | None = None
    phase: int | None = None
    """Index into PHASES, for the limit of one phase. Its kW are that phase's alone."""

    def load_kw(self, powers_kw: Mapping[str, float]) -> float:
        return self.other_load_kw + sum(w * powers_kw[name] for name, w in self.weights.items())


def outlets_of(groups: Sequence[ChargerGroup]) -> Iterator[Outlet]:
    for group in groups:
        cabinet_kw = group.cabinet_kw or math.inf
        for charger_id in group.ids:
            for connector in range(1, group.connectors + 1):
                yield Outlet(
                    id=charger_id if group.connectors == 1 else f"{charger_id}/{connector}",
                    charger_id=charger_id,
                    connector=connector,
                    group=group,
                    min_kw=group.lowest_kw,
                    max_kw=min(group.max_kw, cabinet_kw),
                    max_discharge_kw=min(group.max_discharge_kw, cabinet_kw),
                    efficiency=group.efficiency,
                )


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


def limits_of(outlets: Sequence[Outlet], circuits: Sequence[Circuit]) -> list[Limit]:
    """Every limit below the site's connection, the innermost first."""
    cabinets: dict[str, Limit] = {}
    for outlet in outlets:
        if outlet.group.cabinet_kw and outlet.group.connectors > 1:
            empty = Limit(f"the cabinet of {outlet.charger_id}", outlet.group.cabinet_kw, {})
            cabinets.setdefault(outlet.charger_id, empty).weights[outlet.id] = 1.0
    limits = list(cabinets.values())
    fed = {name: feeders(name, circuits) for name in {o.group.circuit for o in outlets}}
    for circuit in sorted(circuits, key=lambda c: -len(feeders(c.id, circuits))):
        limits += _circuit_limits(
            circuit, [o for o in outlets if circuit.id in fed[o.group.circuit]]
        )
    return limits


def _circuit_limits(circuit: Circuit, outlets: Sequence[Outlet]) -> Iterator[Limit]:
    if circuit.limit_kw:
        weights = {outlet.id: 1.0 for outlet in outlets}
        name = f"circuit {circuit.id}"
        yield Limit(name, circuit.limit_kw, weights, circuit.other_load_kw, circuit.id)
    if circuit.limit_amps:
        for index, phase in enumerate(PHASES):
            weights = {
                outlet.id: _phase_weight(outlet.group, circuit)
                for outlet in outlets
                if outlet.group.phase in (None, phase)
            }
            limit_kw = circuit.limit_amps * circuit.voltage / 1000
            name = f"{phase} of circuit {circuit.id}"
            yield Limit(name, limit_kw, weights, circuit.other_load_kw / 3, circuit.id, index)


def _phase_weight(group: ChargerGroup, circuit: Circuit) -> float:
    # An AC order may go out in amps, worked out at the charger's own voltage.
    volts = group.voltage if group.current == "ac" else circuit.voltage
    return circuit.voltage / volts / group.phase_count


def with_fallbacks(outlets: Sequence[Outlet], total_kw: float) -> list[Outlet]:
    """Share `total_kw` by rating. Where a share is below a minimum, some get that and some 0."""
    shares = {o.id: o.own_fallback_kw for o in outlets if o.own_fallback_kw is not None}
    left_kw = max(0.0, total_kw - sum(shares.values()))
    sharing = [outlet for outlet in outlets if outlet.id not in shares]
    rating_kw = sum(outlet.max_kw for outlet in sharing)
    # Those with a minimum choose first, so that what they cannot use goes to the rest.
    for outlet in sorted(sharing, key=lambda o: (not o.group.needs_nonzero_fallback, -o.min_kw)):
        share_kw = min(outlet.max_kw, left_kw * outlet.max_kw / rating_kw)
        share_kw = math.floor(share_kw * 1000 + 1e-6) / 1000
        if share_kw < outlet.min_kw:
            rounds_up = outlet.group.needs_nonzero_fallback or 2 * share_kw >= outlet.min_kw
            share_kw = outlet.min_kw if rounds_up and outlet.min_kw <= left_kw + 1e-9 else 0.0
        shares[outlet.id] = share_kw
        left_kw = max(0.0, left_kw - share_kw)
        rating_kw -= outlet.max_kw
    return [replace(outlet, fallback_kw=shares[outlet.id]) for outlet in outlets]


def overloaded(outlets: Sequence[Outlet], limits: Sequence[Limit]) -> tuple[Limit, float] | None:
    """The first limit that the fallbacks do not fit, and what they would put on it."""
    fallbacks = {outlet.id: outlet.fallback_kw for outlet in outlets}
    for limit in limits:
        if (load_kw := limit.load_kw(fallbacks)) > limit.limit_kw + 1e-6:
            return limit, load_kw
    return None
