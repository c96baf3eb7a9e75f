"""Describes a vehicle at a charger to the planner."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from gateway.site.model import Site
from gateway.site.wiring import Outlet, Vehicle
from optimizer.arrays import Floats
from optimizer.battery import WearModel
from optimizer.planner import Feeder, Visit

_OVER_1C_COST = 0.2  # per kWh: more than any routine saving, far less than a late duty


def energy_visit(outlet: Outlet, arrival: float, departure: float, need_kwh: float) -> Visit:
    """For a battery of which only the need is known."""
    return Visit(arrival, departure, outlet.max_kw, outlet.efficiency, need_kwh, need_kwh)


def battery_visit(
    site: Site,
    outlet: Outlet,
    vehicle: Vehicle,
    times: tuple[float, float],
    soc: float,
    target_soc: float,
    *,
    ratings_kw: tuple[float, float] | None = None,
    capacity_kwh: float | None = None,
    temperature_c: float | None = None,
) -> Visit:
    group = vehicle.group
    capacity_kwh = capacity_kwh or group.capacity_kwh
    vehicle_gives_kw = math.inf if group.max_discharge_kw is None else group.max_discharge_kw
    max_kw, max_discharge_kw = ratings_kw or (
        min(outlet.max_kw, group.max_kw or math.inf),
        min(outlet.max_discharge_kw, vehicle_gives_kw),
    )
    charge_wear, discharge_wear, holding_cost = _wear_terms(
        group.wear,
        round(max_kw * outlet.efficiency, 1),
        round(max_discharge_kw / outlet.efficiency, 1),
        25 if temperature_c is None else round(temperature_c),
    )
    tapers = group.taper_soc < 1
    return Visit(
        arrival=times[0],
        departure=times[1],
        max_kw=max_kw,
        efficiency=outlet.efficiency,
        need_kwh=(max(target_soc, group.reserve_soc) - soc) * capacity_kwh,
        room_kwh=max(0.0, group.max_soc - soc) * capacity_kwh,
        max_discharge_kw=max_discharge_kw,
        spare_kwh=(soc - group.v2g_floor_soc) * capacity_kwh,
        discharge_ends=times[1] - 60 * site.policy.v2g_guard_minutes,
        knee_kwh=(group.taper_soc - soc) * capacity_kwh if tapers else math.inf,
        full_kwh=(1 - soc) * capacity_kwh if tapers else math.inf,
        charge_wear=charge_wear,
        discharge_wear=discharge_wear,
        holding_cost=holding_cost,
    )


@lru_cache(maxsize=1024)
def _wear_terms(
    wear: WearModel, charge_kw: float, discharge_kw: float, temperature_c: float
) -> tuple[tuple[tuple[float, float], ...], float, float]:
    bands, below_kw = [], 0.0
    for width_kw, cost in wear.segments(max(charge_kw, 0.1), temperature_c):
        over_1c = wear.flat_cost_per_kwh is None and below_kw >= wear.capacity_kwh - 1e-6
        bands.append((width_kw / max(charge_kw, 0.1), cost + _OVER_1C_COST * over_1c))
        below_kw += width_kw
    return (
        tuple(bands),
        wear.cost_per_kwh(discharge_kw, temperature_c),
        wear.holding_cost_per_kwh_hour(temperature_c),
    )


def feeder(
    weights: dict[str, float],
    outlet_ids: Sequence[str | None],
    charge_kw: float,
    discharge_kw: float,
    steps: int,
) -> Feeder:
    """One limit over visits at those outlets. A visit with no outlet is not under it."""
    by_visit: Floats = np.array([weights.get(name or "", 0.0) for name in outlet_ids])
    return Feeder(by_visit, np.full(steps, charge_kw), np.full(steps, discharge_kw))
