"""The few figures of the present that events are measured from."""

from dataclasses import replace

from gateway.control.snapshot import Snapshot
from gateway.utility.entry import Basis
from optimizer.tariff import Tariff


def fleet_kw(snapshot: Snapshot) -> float:
    return sum((stay.order_kw or 0.0) if stay.kw is None else stay.kw for stay in snapshot.stays)


def present_basis(basis: Basis, snapshot: Snapshot | None, start: float) -> Basis:
    if snapshot is None:
        return basis
    packs = [
        (s.soc, s.capacity_kwh) for s in snapshot.stays if s.soc is not None and s.capacity_kwh
    ]
    kw = fleet_kw(snapshot)
    # Measured again after the start, the event's own shed would lower its reference each time.
    shed_kw = max(0.0, basis.fleet_kw - kw) if basis.measured >= start else 0.0
    return replace(
        basis,
        site_kw=None if snapshot.site_kw is None else snapshot.site_kw + shed_kw,
        fleet_kw=kw + shed_kw,
        stored_kwh=sum(soc * kwh for soc, kwh in packs),
        capacity_kwh=sum(kwh for _, kwh in packs),
        measured=snapshot.now,
    )


def demand_rate_per_kw(tariff: Tariff, at: float, kw: float) -> float:
    charges = tariff.demand_charges(tariff.billing_period(at))
    return sum(charge.rate_at(kw) for charge in charges if charge.applies([at])[0])


def wear_per_hour(snapshot: Snapshot) -> float:
    """Of the discharge now flowing, and of putting that energy back."""
    cost = 0.0
    for stay in snapshot.stays:
        if stay.vehicle and stay.kw is not None and stay.kw < 0:
            kw = -stay.kw / stay.outlet.efficiency
            temperature_c = 25.0 if stay.temperature_c is None else stay.temperature_c
            cost += 2 * kw * stay.vehicle.group.wear.cost_per_kwh(kw, temperature_c)
    return cost
