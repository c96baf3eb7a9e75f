"""All that one rolling plan needs, in a form that goes to a worker process."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gateway.planning.demand_pricing import DemandPrice
from gateway.planning.session_inputs import circuit_limit
from gateway.state.demand_tracker import DemandStatus
from optimizer.arrays import Floats
from optimizer.durations import QUARTER_S
from optimizer.events import EventSignal, SignalKind
from optimizer.forecast.load import Forecast
from optimizer.planner import ChargingProblem, CircuitLimit, PeakCharge, Plan, PlanSession, solve
from optimizer.planner.tariff_terms import (
    event_limits,
    peak_charge,
    periods_between,
    rolling_edges,
    with_event_prices,
)
from optimizer.tariff import Tariff

# A peak can be raised later but never lowered, so its target comes from a hopeful forecast. A
# wary one is priced beside it, and holds stored energy back for a peak that is only likely.
_LOW_CASE_ERRORS, _HIGH_CASE_ERRORS = -0.3, 2.0
_HIGH_CASE_ODDS = 0.025
_FLEET_ERROR = 0.25  # of a charger's rating, for each vehicle that is only forecast
_FAR_S = 8 * 3600
_MOST_EVENT_MARGIN = 0.3  # of the discharge that the event is expected to take
_PROMISE_PENALTY_FACTOR = 8.0
_SURPLUS_DISCOUNT = 0.97  # so that no vehicle charges past its target merely to hold the energy
_OPTIONAL_MARKUP = 0.1  # per kWh, to cover wear


class CircuitHeadroom(NamedTuple):
    weights: dict[str, float]
    charge_kw: float
    discharge_kw: float


class StepForecast(NamedTuple):
    """By step."""

    base_load_kw: Floats
    high_kw: Floats
    """A cautious figure for the highest quarter hour of the step."""
    error_kw: Floats
    """The standard error by which it is cautious."""
    buy: Floats
    sell: Floats


def step_forecast(
    forecast: Forecast,
    tariff: Tariff,
    edges: Floats,
    signals: Sequence[EventSignal],
    month_kwh: float | None = None,
    peak_kw: float | None = None,
) -> StepForecast:
    last = len(forecast.kw) - 1
    first = ((edges[:-1] - forecast.starts[0]) // QUARTER_S).astype(int).clip(0, last)
    after = (
        np.ceil((edges[1:] - forecast.starts[0]) / QUARTER_S).astype(int).clip(first + 1, last + 1)
    )
    quarters = np.minimum(first[:, None] + np.arange((after - first).max()), after[:, None] - 1)
    totals = np.r_[0.0, np.cumsum(forecast.kw)]
    base_load_kw = (totals[after] - totals[first]) / (after - first)
    error_kw = forecast.error_kw[quarters].max(axis=1)
    high_kw = forecast.kw[quarters].max(axis=1) + error_kw
    prices = tariff.prices(edges[:-1], np.diff(edges), month_kwh=month_kwh, peak_kw=peak_kw)
    return StepForecast(
        base_load_kw, high_kw, error_kw, *with_event_prices(*prices, signals, edges)
    )


class PlanResult(NamedTuple):
    plan: Plan
    buy: Floats
    peaks_kw: dict[tuple[str, str], float]
    """By billing period and demand charge."""


@dataclass(frozen=True)
class PlanRequest:
    now: float
    horizon_s: float
    tariff: Tariff
    forecast: Forecast
    sessions: Sequence[PlanSession]
    connector_ids: Sequence[str | None]
    """By visit; None for one that is only a forecast."""
    circuits: Sequence[CircuitHeadroom]
    import_limit_kw: float
    export_limit_kw: float
    curtailed_kw: float
    """The most that the chargers may draw now. It is taken to last for an hour."""
    shortfall_cost_per_kwh: float
    penalty_factor: float
    """How many times its real loss a shortfall counts, as the peaks of the outlooks do."""
    demands: Mapping[str, DemandStatus]
    demand_prices: Mapping[tuple[str, str], DemandPrice]
    """By billing period and demand charge."""
    month_kwh: float
    """What the whole month is heading for, which picks the energy tier."""
    connector_kw: float
    """The chargers' mean rating."""

    def solve(self, signals: Sequence[EventSignal]) -> Plan:
        return self.answer(signals).plan

    def answer(self, signals: Sequence[EventSignal]) -> PlanResult:
        problem = self._problem(signals)
        plan = solve(problem)
        peaks_kw: dict[tuple[str, str], float] = {}
        for peak, kw in zip(problem.peaks, plan.peaks_kw, strict=True):
            peaks_kw.setdefault((peak.period, peak.name), kw)  # the hopeful one comes first
        return PlanResult(plan, problem.buy, peaks_kw)

    def _problem(self, signals: Sequence[EventSignal]) -> ChargingProblem:
        period = self.tariff.billing_period(self.now)
        edges = rolling_edges(self.now, self.horizon_s, signals, period.start)
        peak_kw = max(
            (demand_price.floor_kw for demand_price in self.demand_prices.values()), default=None
        )
        seen = step_forecast(self.forecast, self.tariff, edges, signals, self.month_kwh, peak_kw)
        seen = _high_case_in_events(seen, signals, edges)
        held = event_limits(signals, edges, seen.base_load_kw)
        # Limits and paid events are priced near a shortfall. They are promises, kept even at a new
        # peak, and readiness has to stay above them.
        promised = any(2 * c.miss_cost_per_kwh > self.shortfall_cost_per_kwh for c in held)
        penalty_factor = max(self.penalty_factor, _PROMISE_PENALTY_FACTOR * promised)
        loss = max(0.0, self.shortfall_cost_per_kwh - float(seen.buy.mean()))
        problem = ChargingProblem(
            edges=edges,
            base_load_kw=seen.base_load_kw,
            buy=seen.buy,
            sell=seen.sell,
            import_limit_kw=self.import_limit_kw,
            export_limit_kw=self.export_limit_kw,
            shortfall_cost_per_kwh=self.shortfall_cost_per_kwh + (penalty_factor - 1) * loss,
            sessions=(),
            peaks=self._peaks(edges, seen),
            event_limits=[
                c._replace(miss_cost_per_kwh=penalty_factor * c.miss_cost_per_kwh) for c in held
            ],
            circuits=self._circuits(edges, seen.base_load_kw),
        )
        cheapest = max(0.0, float(np.quantile(seen.buy, 0.02)))
        # Above any price, so that only a peak or an event makes the plan leave optional energy out.
        dear = 1.5 * max(0.0, float(seen.buy.max())) + _OPTIONAL_MARKUP
        plan_sessions = (
            v._replace(optional_value=dear + v.last_minute_cost) if v.optional_kwh else v
            for v in self.sessions
        )
        return replace(problem, sessions=[_within(v, edges[-1], cheapest) for v in plan_sessions])

    def _peaks(self, edges: Floats, seen: StepForecast) -> list[PeakCharge]:
        peaks, likely_kw = [], float(seen.high_kw.max())
        ripple_kw = seen.high_kw - seen.error_kw - seen.base_load_kw
        high_case_kw = _HIGH_CASE_ERRORS * np.hypot(seen.error_kw, self._arrivals_error_kw(edges))
        low_case_kw, far = _LOW_CASE_ERRORS * seen.error_kw, edges[:-1] >= self.now + _FAR_S
        for period in periods_between(self.tariff, edges[0], edges[-1]):
            for charge in self.tariff.demand_charges(period):
                demand_price = self.demand_prices[period.label, charge.name]
                demand = self.demands.get(charge.name) if period.start <= self.now else None
                # Time that was not metered is taken to have been like the present.
                used_kwh = {
                    window.start: window.used_kwh
                    + seen.base_load_kw[0]
                    * max(0.0, self.now - window.start - window.metered_s)
                    / 3600
                    for window in (demand.windows if demand else ())
                }
                # Vehicles not yet heard of may shave a far peak, so it is no licence for one now.
                shaved_kw = demand_price.floor_kw - ripple_kw - seen.base_load_kw
                cases = [
                    (
                        1 - _HIGH_CASE_ODDS,
                        np.where(far, np.minimum(low_case_kw, shaved_kw), low_case_kw),
                    ),
                    (_HIGH_CASE_ODDS, high_case_kw),
                ]
                peaks += [
                    peak_charge(
                        charge,
                        period,
                        edges,
                        floor_kw=demand_price.floor_kw,
                        likely_kw=likely_kw,
                        weight=odds * demand_price.weight,
                        extra_kw=ripple_kw + margin_kw,
                        used_kwh=used_kwh,
                    )
                    for odds, margin_kw in cases
                ]
        return [peak for peak in peaks if peak]

    def _arrivals_error_kw(self, edges: Floats) -> Floats:
        """By step, how far the vehicles that are only forecast may need more than expected."""
        guessed = [v for v, at in zip(self.sessions, self.connector_ids, strict=True) if at is None]
        if not guessed:
            return np.zeros(len(edges) - 1)
        arrival, departure, max_kw = np.array(
            [(v.arrival, v.departure, v.max_kw) for v in guessed]
        ).T
        there = (arrival < edges[1:, None]) & (departure > edges[:-1, None])
        # Vehicles come independently, so the error grows with the root of their number.
        return np.asarray(_FLEET_ERROR * np.sqrt(self.connector_kw * (there @ max_kw)))

    def _circuits(self, edges: Floats, base_load_kw: Floats) -> list[CircuitLimit]:
        steps = len(base_load_kw)
        headroom_kw = self.import_limit_kw - base_load_kw
        headroom_kw = np.where(
            edges[:-1] < self.now + 3600, np.minimum(headroom_kw, self.curtailed_kw), headroom_kw
        )
        # The allocator gives discharge no credit against the site's limit, so nor does this plan.
        site = CircuitLimit(np.ones(len(self.sessions)), headroom_kw, np.full(steps, np.inf))
        return [site] + [
            circuit_limit(
                headroom.weights,
                self.connector_ids,
                headroom.charge_kw,
                headroom.discharge_kw,
                steps,
            )
            for headroom in self.circuits
        ]


def _high_case_in_events(
    seen: StepForecast, signals: Sequence[EventSignal], edges: Floats
) -> StepForecast:
    """A plan that stores just enough for an event runs dry whenever the load is above forecast."""
    middles, over_kw = (edges[:-1] + edges[1:]) / 2, np.zeros(len(seen.base_load_kw))
    for signal in (signal for signal in signals if signal.kind is SignalKind.SITE_MAX):
        within = (signal.start <= middles) & (middles < signal.end)
        over_kw = np.maximum(over_kw, within * (seen.base_load_kw - signal.value))
    more_kw = np.minimum(_HIGH_CASE_ERRORS * seen.error_kw, _MOST_EVENT_MARGIN * over_kw)
    return seen._replace(base_load_kw=seen.base_load_kw + more_kw, high_kw=seen.high_kw + more_kw)


def _within(planned: PlanSession, horizon: float, cheapest: float) -> PlanSession:
    """Value the energy that a visit is left with, and cut one that outlasts the horizon."""
    refill = cheapest / planned.efficiency + planned.charge_wear[0][1]
    need_kwh = planned.need_kwh
    if planned.departure > horizon and need_kwh > 0:
        need_kwh *= max(0.0, horizon - planned.arrival) / (planned.departure - planned.arrival)
    # A hurry rewards every stored kWh, so it takes the place of that much of the value.
    rewarded = (
        (planned.early_charge_reward - planned.holding_cost)
        * (min(planned.departure, horizon) - planned.arrival)
        / 3600
    )
    if planned.max_discharge_kw <= 0 and planned.early_charge_reward > 0:
        return planned._replace(
            need_kwh=need_kwh,
            chargeable_kwh=min(planned.chargeable_kwh, max(planned.need_kwh, 0.0)),
        )
    value = max(0.0, _SURPLUS_DISCOUNT * refill - max(rewarded, 0.0))
    return planned._replace(need_kwh=need_kwh, surplus_value=value)
