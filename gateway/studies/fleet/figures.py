"""Scores a finished fleet study, the same way for every policy."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gateway.site.model import Site
from gateway.studies.fleet.breakdown import breakdown
from gateway.studies.fleet_outcome import LateDuty
from gateway.studies.pack_life import pack_lives
from gateway.studies.result import StudyResult
from optimizer.arrays import Floats
from optimizer.dispatch.dayplan import least_cost
from optimizer.dispatch.model import (
    ChargerPool,
    DispatchProblem,
    DispatchVehicle,
    ScheduledDuty,
)
from optimizer.dispatch.profile import SiteProfile, SlotDemandCharge
from optimizer.durations import QUARTER_S
from optimizer.planner.tariff_terms import billed_peaks
from optimizer.tariff import Tariff
from simulators.fleet.ramp import Ramp


def fleet_result(
    result: StudyResult, site: Site, ramp: Ramp, soc: Floats, late: Sequence[LateDuty]
) -> StudyResult:
    """`soc` is by vehicle, at the start of each step and after the last duty."""
    tally, groups = ramp.tally, [site.fleet[name].group for name in ramp.tugs]
    late_s = [duty.start - duty.due for duty in late if duty.start is not None]
    moves_s = [abs(min(done.start, done.task.due) - done.task.usual) for done in tally.done]
    drawn_down_kwh = float((soc[:, 0] - soc[:, -1]) @ [group.capacity_kwh for group in groups])
    efficiency = min(connector.efficiency for connector in site.connectors.values())
    tariff, steps = result.tariff, (result.starts, result.step_s)
    prices = tariff.prices(*steps)[0] - tariff.coincident_prices(*steps)
    dearest = float(prices.max())
    bound = _lower_bound(result, site, ramp, soc)
    # One price both ways and for every policy, so that no saving comes of ending emptier.
    mean_price = float(prices[result.counted].mean()) * tariff.tax_factor + tariff.tax_per_kwh
    ending_cost = drawn_down_kwh * max(0.0, mean_price) / efficiency
    paths = soc[:, np.append(result.counted, True)]
    return replace(
        result,
        soc=np.where(result.counted, soc[:, 1:].mean(axis=0), np.nan),
        ending_charge_cost=ending_cost,
        wear=result.wear
        + sum(
            g.wear.trajectory_cost(path, result.step_s)
            for g, path in zip(groups, paths, strict=True)
        ),
        packs=pack_lives(site, dict(zip(ramp.tugs, paths, strict=True)), result.step_s),
        fleet=breakdown(ramp, soc, late),
        shortfall_kwh=tally.below_reserve_kwh,
        extras={
            **result.extras,
            "duties": len(tally.done) + len(tally.lapsed) + len(ramp.undone),
            "late_duties": len(late),
            "late_minutes": round(sum(late_s) / 60, 1),
            "undone_duties": len(tally.lapsed) + len(ramp.undone),
            "undone_minutes": round(sum(t.seconds for t in (*tally.lapsed, *ramp.undone)) / 60, 1),
            "moved_minutes": round(sum(moves_s) / 60, 1),
            "reserve_breaches": tally.reserve_breaches,
            "stranded": tally.stranded,
            "lowest_soc": round(tally.lowest_soc, 3),
            "availability": round(tally.available_s / tally.vehicle_s, 4),
            "plug_ins": tally.plug_ins,
            **({"driven_km": round(tally.km, 1)} if tally.km else {}),
            "drawn_down_kwh": round(drawn_down_kwh, 1),
            "refill_cost": round(max(0.0, drawn_down_kwh) * max(0.0, dearest) / efficiency, 2),
            "ending_charge_cost": round(ending_cost, 2) + 0.0,
            "lower_bound": round(bound, 2),
            "gap": round(result.bill / bound - 1, 4) if bound > 0 else None,
        },
    )


def _lower_bound(result: StudyResult, site: Site, ramp: Ramp, soc: Floats) -> float:
    """The least bill for the duties as they were played, from and to the same energy."""
    vehicles, terminal_kwh = [], dict.fromkeys((tug.kind for tug in ramp.tugs.values()), 0.0)
    for tug, path in zip(ramp.tugs.values(), soc, strict=True):
        battery = tug.battery
        floor, top = min(tug.reserve_soc, path.min()), max(tug.max_soc, path.max())
        kwh = battery.capacity_kwh * np.array([1.0, path[0], floor, top])
        vehicle = DispatchVehicle(tug.id, tug.kind, kwh[0], kwh[1], kwh[2], kwh[3])
        vehicles.append(
            vehicle._replace(max_kw=battery.max_kw, max_discharge_kw=battery.max_discharge_kw)
        )
        terminal_kwh[tug.kind] += battery.energy_kwh
    profile = _cheapest_profile(result, site)
    duties = []
    for task, _, start, end, used_kwh in sorted(ramp.tally.done, key=lambda done: done.start):
        at = min(start, profile.edges[-1] - 1)
        duties.append(
            ScheduledDuty(
                task.id, at, at, at, (end - start) * (at == start), used_kwh, 0.0, task.kind
            )
        )
    pools = [
        ChargerPool(1, c.max_kw, c.efficiency, c.max_discharge_kw, kinds=site.kinds_at(c.group))
        for c in site.connectors.values()
    ]
    tariff, first = result.tariff, result.months[0].period
    fixed = tariff.tax_factor * sum(month.fixed for month in result.months)
    # A yearly peak is priced for all its months, and bills before the study have paid for some.
    fixed -= sum(
        tariff.months_caught_up(charge, first, {})
        * charge.cost(tariff.carried_kw(charge, first, {}))
        for charge in tariff.demand_charges(first)
    )
    return least_cost(DispatchProblem(vehicles, pools, duties, profile), terminal_kwh) + fixed


def _cheapest_profile(result: StudyResult, site: Site) -> SiteProfile:
    """Whatever an LP cannot follow is rounded in the depot's favour: each tier is the cheapest."""
    tariff, base_load_kw = result.tariff, result.by_quarter(result.base_load_kw)
    edges = result.start + QUARTER_S * np.arange(len(base_load_kw) + 1, dtype=float)
    buy, sell = tariff.priced(
        edges[:-1] + QUARTER_S / 2,
        [min(tier.rate for tier in tiers) for tiers in tariff.energy_rates],
        [max(tier.export for tier in tiers) for tiers in tariff.energy_rates],
    )
    drawn_kw = sum(result.by_quarter(kw.clip(0)) for kw in result.powers_kw.values())
    return SiteProfile(
        edges,
        buy,
        sell,
        base_load_kw,
        most_kw=np.maximum(site.site.import_limit_kw - base_load_kw, drawn_kw)
        * result.by_quarter(result.counted.astype(float)),
        least_kw=np.minimum(0.0, -site.site.export_limit_kw - base_load_kw),
        event_kw=np.full(len(buy), np.inf),
        event_cost_per_kwh=np.zeros(len(buy)),
        peaks=_cheapest_peaks(tariff, edges),
    )


def _cheapest_peaks(tariff: Tariff, edges: Floats) -> list[SlotDemandCharge]:
    peaks, begins = [], edges[:-1]
    for period, charge, floor_kw in billed_peaks(tariff, edges[0], edges[-1]):
        window_s = max(charge.window_s, QUARTER_S)
        billed = (begins >= period.start) & (begins < period.end)
        billed &= charge.applies(begins // window_s * window_s)
        rate = max(0.0, min(tier.rate for tier in charge.tiers))
        peaks.append(SlotDemandCharge(rate, floor_kw, billed, window_s))
    return peaks
