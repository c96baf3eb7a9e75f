"""The few figures of the present that events are measured from."""

from dataclasses import replace

from gateway.control.snapshot import SessionSnapshot, Snapshot
from gateway.demand_response.records import ReferenceLevels
from gateway.state.site_state import SiteState
from optimizer.tariff import Tariff

# A judgement: well beyond the 5.5 s in which 2,000 simulated chargers reconnect
# (docs/performance.md), yet one dead charger does not hold up an answer for long.
_SETTLING_IN_S = 20.0
# The wear model's reference temperature, for a battery that reports none.
_USUAL_TEMPERATURE_C = 25.0


def fleet_kw(snapshot: Snapshot) -> float:
    return sum(
        (session.setpoint_kw or 0.0) if session.kw is None else session.kw
        for session in snapshot.sessions
    )


def present_levels(
    levels: ReferenceLevels, snapshot: Snapshot | None, start: float
) -> ReferenceLevels:
    if snapshot is None:
        return levels
    packs = [
        (s.soc, s.capacity_kwh) for s in snapshot.sessions if s.soc is not None and s.capacity_kwh
    ]
    kw = fleet_kw(snapshot)
    # Measured again after the start, the event's own shed would lower its reference each time.
    shed_kw = max(0.0, levels.fleet_kw - kw) if levels.measured >= start else 0.0
    return replace(
        levels,
        site_kw=None if snapshot.site_kw is None else snapshot.site_kw + shed_kw,
        fleet_kw=kw + shed_kw,
        stored_kwh=sum(soc * kwh for soc, kwh in packs),
        capacity_kwh=sum(kwh for _, kwh in packs),
        measured=snapshot.now,
    )


def demand_rate_per_kw(tariff: Tariff, at: float, kw: float) -> float:
    """Before tax, as an event's prices are."""
    charges = tariff.demand_charges(tariff.billing_period(at))
    return sum(c.rate_at(kw) for c in charges if c.applies([at])[0]) / tariff.tax_factor


def wear_per_hour(snapshot: Snapshot) -> float:
    """Of the discharge now flowing, and of putting that energy back."""
    return sum(discharge_wear_per_hour(session, session.kw or 0.0) for session in snapshot.sessions)


def discharge_wear_per_hour(session: SessionSnapshot, kw: float) -> float:
    if session.vehicle is None or kw >= 0:
        return 0.0
    given_kw = -kw / session.connector.efficiency
    temperature_c = _USUAL_TEMPERATURE_C if session.temperature_c is None else session.temperature_c
    return 2 * given_kw * session.vehicle.group.wear.cost_per_kwh(given_kw, temperature_c)


def is_settled(state: SiteState, snapshot: Snapshot) -> bool:
    """Whether the snapshot can be trusted: until chargers reconnect, the depot looks empty."""
    waited = state.clock.monotonic() - state.started >= _SETTLING_IN_S
    online = all(connector.online for connector in state.connectors.values())
    return not snapshot.fail_safe and (waited or online)
