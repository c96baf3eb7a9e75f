"""The cheapest plan, with every session and the whole load known in advance."""

from collections.abc import Sequence

import numpy as np

from gateway.files.sessions import SessionRow
from gateway.planning.session_inputs import battery_session, circuit_limit, energy_session
from gateway.site.model import Site
from gateway.studies.inputs import StudyInputs, session_result
from gateway.studies.result import StudyResult
from optimizer.arrays import Floats
from optimizer.durations import QUARTER_S
from optimizer.planner import ChargingProblem, PeakCharge, PlanSession, solve
from optimizer.planner.tariff_terms import billed_peaks, peak_charge
from optimizer.tariff import bill


def plan_in_hindsight(inputs: StudyInputs, sessions: Sequence[SessionRow]) -> StudyResult:
    plan = solve(problem_of(inputs, sessions))
    schedules = list(zip(plan.first_steps.tolist(), plan.powers_kw, strict=True))
    return session_result(inputs, "hindsight", QUARTER_S, sessions, schedules)


def problem_of(inputs: StudyInputs, sessions: Sequence[SessionRow]) -> ChargingProblem:
    site, edges, base_load_kw = inputs.site, inputs.edges(QUARTER_S), inputs.base_load_kw(QUARTER_S)
    plan_sessions = [_plan_session(site, session) for session in sessions]
    connector_ids = [session.charger for session in sessions]
    return ChargingProblem(
        edges,
        base_load_kw,
        *_prices(inputs, edges, base_load_kw, plan_sessions),
        site.site.import_limit_kw,
        site.site.export_limit_kw,
        site.policy.shortfall_cost_per_kwh,
        plan_sessions,
        _peaks(inputs, edges, base_load_kw),
        circuits=[
            circuit_limit(
                limit.weights,
                connector_ids,
                limit.limit_kw - limit.other_load_kw,
                limit.limit_kw,
                len(base_load_kw),
            )
            for limit in site.limits
        ],
    )


def _plan_session(site: Site, session: SessionRow) -> PlanSession:
    connector, times = site.connectors[session.charger], (session.arrival, session.departure)
    if session.vehicle and session.arrival_soc is not None and session.target_soc is not None:
        vehicle = site.fleet[session.vehicle]
        return battery_session(
            site, connector, vehicle, times, session.arrival_soc, session.target_soc
        )
    return energy_session(connector, *times, session.energy_kwh or 0.0)


def _prices(
    inputs: StudyInputs, edges: Floats, base_load_kw: Floats, plan_sessions: Sequence[PlanSession]
) -> tuple[Floats, Floats]:
    """Each month is priced in the tier that its whole use will reach."""
    buy, sell = np.empty(len(base_load_kw)), np.empty(len(base_load_kw))
    for month in bill(inputs.tariff, edges[:-1], QUARTER_S, base_load_kw):
        period = month.period
        within = (period.start <= edges[:-1]) & (edges[:-1] < period.end)
        fleet_kwh = sum(
            max(planned.need_kwh, 0) / planned.efficiency
            for planned in plan_sessions
            if period.start <= planned.arrival < period.end
        )
        # With no load file there is no peak to go by. A judgement: it is twice the mean power.
        peak_kw = max(
            month.peak_kw, 2 * (month.kwh + fleet_kwh) / (within.sum() / 4) * (inputs.load is None)
        )
        buy[within], sell[within] = inputs.tariff.prices(
            edges[:-1][within], QUARTER_S, month_kwh=month.kwh + fleet_kwh, peak_kw=peak_kw
        )
    return inputs.tariff.with_events(buy, sell, inputs.event_prices, edges)


def _peaks(inputs: StudyInputs, edges: Floats, base_load_kw: Floats) -> list[PeakCharge]:
    tariff, peaks = inputs.tariff, list[PeakCharge]()
    likely_kw = float(base_load_kw.max())
    for period, charge, floor_kw in billed_peaks(tariff, edges[0], edges[-1]):
        if peak := peak_charge(charge, period, edges, floor_kw=floor_kw, likely_kw=likely_kw):
            # What share of each earlier peak of this study the ratchet would carry here.
            huge_kw = 1e9
            shares = [
                tariff.ratchet_floor_kw(charge, period, {old.period: {old.name: huge_kw}}) / huge_kw
                for old in (peaks if charge.ratchet else ())
            ]
            ratchets = [(index, share) for index, share in enumerate(shares) if share > 1e-3]
            peaks.append(peak._replace(ratchets=ratchets))
    return peaks
