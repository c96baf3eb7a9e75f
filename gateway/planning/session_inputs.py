"""Describes sessions and circuits to the planner."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from gateway.site.model import Site
from gateway.site.wiring import Connector, Vehicle
from optimizer.arrays import Floats
from optimizer.battery import WearModel
from optimizer.forecast.distribution import BAND_ODDS, EARLY_BAND
from optimizer.planner import CircuitLimit, PlanSession

# Per kWh charged above 1C. A judgement: more than any routine saving, far less than a late duty.
_OVER_1C_COST = 0.2
# For having a kWh an hour sooner. A judgement: it decides between hours of like price, and a much
# larger one would outbid the tariff.
GENTLE_REWARD = 0.0005


def energy_session(
    connector: Connector, arrival: float, departure: float, need_kwh: float
) -> PlanSession:
    """For a battery of which only the need is known."""
    return PlanSession(
        arrival, departure, connector.max_kw, connector.efficiency, need_kwh, need_kwh
    )


def battery_session(
    site: Site,
    connector: Connector,
    vehicle: Vehicle,
    times: tuple[float, float],
    soc: float,
    target_soc: float,
    *,
    ratings_kw: tuple[float, float] | None = None,
    capacity_kwh: float | None = None,
    temperature_c: float | None = None,
) -> PlanSession:
    group = vehicle.group
    capacity_kwh = capacity_kwh or group.capacity_kwh
    vehicle_discharge_kw = math.inf if group.max_discharge_kw is None else group.max_discharge_kw
    max_kw, max_discharge_kw = ratings_kw or (
        min(connector.max_kw, group.max_kw or math.inf),
        min(connector.max_discharge_kw, vehicle_discharge_kw),
    )
    charge_wear, discharge_wear, holding_cost = _wear_terms(
        group.wear,
        round(max_kw * connector.efficiency, 1),
        round(max_discharge_kw / connector.efficiency, 1),
        25 if temperature_c is None else round(temperature_c),
    )
    tapers = group.taper_soc < 1
    return PlanSession(
        arrival=times[0],
        departure=times[1],
        max_kw=max_kw,
        efficiency=connector.efficiency,
        need_kwh=(max(target_soc, group.reserve_soc) - soc) * capacity_kwh,
        chargeable_kwh=max(0.0, group.max_soc - soc) * capacity_kwh,
        max_discharge_kw=max_discharge_kw,
        dischargeable_kwh=(soc - group.v2g_floor_soc) * capacity_kwh,
        discharge_ends=times[1] - 60 * site.policy.v2g_guard_minutes,
        knee_kwh=(group.taper_soc - soc) * capacity_kwh if tapers else math.inf,
        full_kwh=(1 - soc) * capacity_kwh if tapers else math.inf,
        charge_wear=charge_wear,
        discharge_wear=discharge_wear,
        holding_cost=holding_cost,
    )


def partly_optional(
    planned: PlanSession, least_soc: float | None, target_soc: float | None, capacity_kwh: float
) -> PlanSession:
    """Mark the energy above `least_soc`, on which no duty depends, as optional."""
    if least_soc is None or target_soc is None:
        return planned
    # The schedule counts on all the headroom under the peak, so power that goes unused is lost.
    early_charge_reward = max(planned.early_charge_reward, planned.holding_cost + GENTLE_REWARD)
    return planned._replace(
        optional_kwh=max(0.0, target_soc - least_soc) * capacity_kwh,
        early_charge_reward=early_charge_reward,
    )


def leaving_at(planned: PlanSession, times: Sequence[float]) -> PlanSession:
    """With a departure in each of the bands of `BAND_ODDS`. The last is the end of its plan."""
    if times[0] == times[-1]:
        return planned._replace(departure=times[-1])
    early = tuple(zip(times[:-1], BAND_ODDS, strict=False))
    ready_by = min(planned.departure, times[EARLY_BAND])
    return planned._replace(departure=times[-1], early_departures=early, ready_by=ready_by)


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


def circuit_limit(
    weights: dict[str, float],
    connector_ids: Sequence[str | None],
    charge_kw: float,
    discharge_kw: float,
    steps: int,
) -> CircuitLimit:
    """One limit over sessions at those connectors. One with no connector is not under it."""
    by_session: Floats = np.array([weights.get(name or "", 0.0) for name in connector_ids])
    return CircuitLimit(by_session, np.full(steps, charge_kw), np.full(steps, discharge_kw))
