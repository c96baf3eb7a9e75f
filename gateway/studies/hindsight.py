"""The cheapest plan, with every stay and the whole load known in advance."""

from collections.abc import Sequence

import numpy as np

from gateway.files.sessions import SessionRow
from gateway.planning.visits import battery_visit, energy_visit, feeder
from gateway.site.model import Site
from gateway.studies.outcome import Outcome
from gateway.studies.scenario import Stage, session_outcome
from optimizer.arrays import Floats
from optimizer.durations import QUARTER_S
from optimizer.planner import PeakCharge, Problem, Visit, solve
from optimizer.planner.terms import peak_charge, periods_between
from optimizer.tariff import bill


def plan_in_hindsight(stage: Stage, sessions: Sequence[SessionRow]) -> Outcome:
    plan = solve(problem_of(stage, sessions))
    courses = list(zip(plan.first_steps.tolist(), plan.powers_kw, strict=True))
    return session_outcome(stage, "hindsight", QUARTER_S, sessions, courses)


def problem_of(stage: Stage, sessions: Sequence[SessionRow]) -> Problem:
    site, edges, load_kw = stage.site, stage.edges(QUARTER_S), stage.load_kw(QUARTER_S)
    visits = [_visit(site, session) for session in sessions]
    outlet_ids = [session.charger for session in sessions]
    return Problem(
        edges,
        load_kw,
        *_prices(stage, edges, load_kw, visits),
        site.site.import_limit_kw,
        site.site.export_limit_kw,
        site.policy.shortfall_cost_per_kwh,
        visits,
        _peaks(stage, edges, load_kw),
        feeders=[
            feeder(
                limit.weights,
                outlet_ids,
                limit.limit_kw - limit.other_load_kw,
                limit.limit_kw,
                len(load_kw),
            )
            for limit in site.limits
        ],
    )


def _visit(site: Site, session: SessionRow) -> Visit:
    outlet, times = site.outlets[session.charger], (session.arrival, session.departure)
    if session.vehicle and session.arrival_soc is not None and session.target_soc is not None:
        vehicle = site.fleet[session.vehicle]
        return battery_visit(site, outlet, vehicle, times, session.arrival_soc, session.target_soc)
    return energy_visit(outlet, *times, session.energy_kwh or 0.0)


def _prices(
    stage: Stage, edges: Floats, load_kw: Floats, visits: Sequence[Visit]
) -> tuple[Floats, Floats]:
    """Each month is priced in the tier that its whole use will reach."""
    buy, sell = np.empty(len(load_kw)), np.empty(len(load_kw))
    for month in bill(stage.tariff, edges[:-1], QUARTER_S, load_kw):
        period = month.period
        within = (period.start <= edges[:-1]) & (edges[:-1] < period.end)
        fleet_kwh = sum(
            max(visit.need_kwh, 0) / visit.efficiency
            for visit in visits
            if period.start <= visit.arrival < period.end
        )
        peak_kw = max(
            month.peak_kw, 2 * (month.kwh + fleet_kwh) / (within.sum() / 4) * (stage.load is None)
        )
        buy[within], sell[within] = stage.tariff.prices(
            edges[:-1][within], QUARTER_S, month_kwh=month.kwh + fleet_kwh, peak_kw=peak_kw
        )
    return buy, sell


def _peaks(stage: Stage, edges: Floats, load_kw: Floats) -> list[PeakCharge]:
    tariff, peaks = stage.tariff, list[PeakCharge]()
    for period in periods_between(tariff, edges[0], edges[-1]):
        for charge in tariff.demand_charges(period):
            floor_kw = tariff.ratchet_floor_kw(charge, period, {})
            likely_kw = float(load_kw.max())
            if peak := peak_charge(charge, period, edges, floor_kw=floor_kw, likely_kw=likely_kw):
                # What share of each earlier peak of this study the ratchet would carry here.
                huge_kw = 1e9
                shares = [
                    tariff.ratchet_floor_kw(charge, period, {old.period: {old.name: huge_kw}})
                    / huge_kw
                    for old in (peaks if charge.ratchet else ())
                ]
                ratchets = [(index, share) for index, share in enumerate(shares) if share > 1e-3]
                peaks.append(peak._replace(ratchets=ratchets))
    return peaks
