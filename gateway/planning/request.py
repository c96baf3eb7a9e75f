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

# A peak can be raised later but never lowered, so its target comes from a low case of the forecast.
# A high case is priced beside it, and holds stored energy back for a peak that is only likely. Both
# are in standard errors. A judgement, made with the cases of docs/studies.md in view: a single
# cautious forecast sets the month's peak on its first day.
_LOW_CASE_ERRORS, _HIGH_CASE_ERRORS = -0.3, 2.0
_HIGH_CASE_ODDS = 0.025  # about the chance that a normal error is over two standard errors
# Of a charger's rating, for each vehicle that is only forecast. A judgement: less keeps no energy
# for a busy day, and more keeps energy that could have been used.
_FLEET_ERROR = 0.25
# A judgement: about a shift. Beyond it, most of the vehicles that could shave a peak have not come.
_FAR_S = 8 * 3600
# Of the discharge that an event is expected to take. A judgement: with no cap, a large forecast
# error would make a small event look impossible.
_MOST_EVENT_MARGIN = 0.3
# A judgement: the highest penalty factor that peaks get, so that a promise is not outbid by one.
_PROMISE_PENALTY_FACTOR = 8.0
# Energy left above a target is valued just under the cheapest recharge. A judgement: at its full
# cost, vehicles would fill up merely to hold it; much lower, they would be drained. The quantile
# keeps one freak price from setting it.
_SURPLUS_DISCOUNT, _CHEAPEST_QUANTILE = 0.97, 0.02
# Optional energy is worth this many times the dearest price, plus a markup per kWh. A judgement:
# enough to cover losses and wear, so that only a peak or an event makes the plan leave it out.
_OPTIONAL_PRICE_TIMES, _OPTIONAL_MARKUP = 1.5, 0.1
# A judgement: the end of a curtailment or of fail-safe is not known here. Taken to last all day it
# would show false shortfalls, and taken to end at once it would be ignored.
_CURTAILMENT_LASTS_S = 3600


class CircuitHeadroom(NamedTuple):
    """What a circuit leaves for its connectors, and each one's weight on it, by connector id."""

    weights: dict[str, float]
    charge_kw: float
    discharge_kw: float


class StepForecast(NamedTuple):
    """The base load and the prices in each step of a plan."""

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
    """What a worker sends back: the plan, the prices that it saw, and its peak targets."""

    plan: Plan
    buy: Floats
    peaks_kw: dict[tuple[str, str], float]
    """By billing period and demand charge."""


@dataclass(frozen=True)
class PlanRequest:
    """The inputs of one rolling plan, which can be solved under any event signals."""

    now: float
    horizon_s: float
    tariff: Tariff
    forecast: Forecast
    sessions: Sequence[PlanSession]
    connector_ids: Sequence[str | None]
    """By session; None for one that is only a forecast."""
    circuits: Sequence[CircuitHeadroom]
    import_limit_kw: float
    export_limit_kw: float
    curtailed_kw: float
    """The most that the chargers may draw now. It is taken to last for an hour."""
    shortfall_cost_per_kwh: float
    penalty_factor: float
    """How many times its real loss a shortfall counts, as peaks do in `demand_prices`."""
    demands: Mapping[str, DemandStatus]
    demand_prices: Mapping[tuple[str, str], DemandPrice]
    """By billing period and demand charge."""
    month_kwh: float
    """What the whole month is heading for, which picks the energy tier."""
    connector_kw: float
    """The chargers' mean rating."""

    def solve(self, signals: Sequence[EventSignal]) -> Plan:
        return self.result(signals).plan

    def result(self, signals: Sequence[EventSignal]) -> PlanResult:
        problem = self._problem(signals)
        plan = solve(problem)
        peaks_kw: dict[tuple[str, str], float] = {}
        for peak, kw in zip(problem.peaks, plan.peaks_kw, strict=True):
            peaks_kw.setdefault((peak.period, peak.name), kw)  # the low case comes first
        return PlanResult(plan, problem.buy, peaks_kw)

    def _problem(self, signals: Sequence[EventSignal]) -> ChargingProblem:
        period = self.tariff.billing_period(self.now)
        edges = rolling_edges(self.now, self.horizon_s, signals, period.start)
        peak_kw = max((price.floor_kw for price in self.demand_prices.values()), default=None)
        expected = step_forecast(
            self.forecast, self.tariff, edges, signals, self.month_kwh, peak_kw
        )
        expected = _high_case_in_events(expected, signals, edges)
        limits = event_limits(signals, edges, expected.base_load_kw)
        # An event limit that costs over half a shortfall is a promise, to be kept even at a new
        # peak. So it gets the full penalty factor, and so do shortfalls, which must still outrank
        # it.
        promised = any(2 * e.miss_cost_per_kwh > self.shortfall_cost_per_kwh for e in limits)
        penalty_factor = max(self.penalty_factor, _PROMISE_PENALTY_FACTOR * promised)
        problem = ChargingProblem(
            edges=edges,
            base_load_kw=expected.base_load_kw,
            buy=expected.buy,
            sell=expected.sell,
            import_limit_kw=self.import_limit_kw,
            export_limit_kw=self.export_limit_kw,
            shortfall_cost_per_kwh=self.shortfall_cost_per_kwh,
            recurrence=penalty_factor,
            sessions=(),
            peaks=self._peaks(edges, expected),
            event_limits=[
                e._replace(miss_cost_per_kwh=penalty_factor * e.miss_cost_per_kwh) for e in limits
            ],
            circuits=self._circuits(edges, expected.base_load_kw),
        )
        cheapest = max(0.0, float(np.quantile(expected.buy, _CHEAPEST_QUANTILE)))
        dear = _OPTIONAL_PRICE_TIMES * max(0.0, float(expected.buy.max())) + _OPTIONAL_MARKUP
        sessions = (
            s._replace(optional_value=dear + s.last_minute_cost) if s.optional_kwh else s
            for s in self.sessions
        )
        return replace(problem, sessions=[_within(s, edges[-1], cheapest) for s in sessions])

    def _peaks(self, edges: Floats, expected: StepForecast) -> list[PeakCharge]:
        """Each demand charge twice: on the low case of the load, and then on the high case."""
        peaks, likely_kw = [], float(expected.high_kw.max())
        ripple_kw = expected.high_kw - expected.error_kw - expected.base_load_kw
        high_case_kw = _HIGH_CASE_ERRORS * np.hypot(
            expected.error_kw, self._arrivals_error_kw(edges)
        )
        low_case_kw, far = _LOW_CASE_ERRORS * expected.error_kw, edges[:-1] >= self.now + _FAR_S
        for period in periods_between(self.tariff, edges[0], edges[-1]):
            for charge in self.tariff.demand_charges(period):
                demand_price = self.demand_prices[period.label, charge.name]
                demand = self.demands.get(charge.name) if period.start <= self.now else None
                # Time that was not metered is taken to have been like the present.
                used_kwh = {
                    window.start: window.used_kwh
                    + expected.base_load_kw[0]
                    * max(0.0, self.now - window.start - window.metered_s)
                    / 3600
                    for window in (demand.windows if demand else ())
                }
                # A far peak may still be shaved by vehicles that have not arrived, so in the low
                # case it does not raise today's target.
                shaved_kw = demand_price.floor_kw - ripple_kw - expected.base_load_kw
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
        guessed = [s for s, at in zip(self.sessions, self.connector_ids, strict=True) if at is None]
        if not guessed:
            return np.zeros(len(edges) - 1)
        arrival, departure, max_kw = np.array(
            [(s.arrival, s.departure, s.max_kw) for s in guessed]
        ).T
        there = (arrival < edges[1:, None]) & (departure > edges[:-1, None])
        # Vehicles come independently, so the error grows with the root of their number.
        return np.asarray(_FLEET_ERROR * np.sqrt(self.connector_kw * (there @ max_kw)))

    def _circuits(self, edges: Floats, base_load_kw: Floats) -> list[CircuitLimit]:
        steps = len(base_load_kw)
        headroom_kw = self.import_limit_kw - base_load_kw
        headroom_kw = np.where(
            edges[:-1] < self.now + _CURTAILMENT_LASTS_S,
            np.minimum(headroom_kw, self.curtailed_kw),
            headroom_kw,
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
    expected: StepForecast, signals: Sequence[EventSignal], edges: Floats
) -> StepForecast:
    """Raise the load within events that cap the site.

    A plan that stores just enough for an event runs dry whenever the load is above forecast.
    """
    middles, over_kw = (edges[:-1] + edges[1:]) / 2, np.zeros(len(expected.base_load_kw))
    for signal in (signal for signal in signals if signal.kind is SignalKind.SITE_MAX):
        within = (signal.start <= middles) & (middles < signal.end)
        over_kw = np.maximum(over_kw, within * (expected.base_load_kw - signal.value))
    more_kw = np.minimum(_HIGH_CASE_ERRORS * expected.error_kw, _MOST_EVENT_MARGIN * over_kw)
    return expected._replace(
        base_load_kw=expected.base_load_kw + more_kw, high_kw=expected.high_kw + more_kw
    )


def _within(planned: PlanSession, horizon: float, cheapest: float) -> PlanSession:
    """Value the energy that a session is left with, and prorate a need beyond the horizon."""
    refill = cheapest / planned.efficiency + planned.charge_wear[0][1]
    need_kwh = planned.need_kwh
    if planned.departure > horizon and need_kwh > 0:
        need_kwh *= max(0.0, horizon - planned.arrival) / (planned.departure - planned.arrival)
    # The early-charge reward is paid on surplus energy too, so it is taken off the value.
    stay_s = min(planned.departure, horizon) - planned.arrival
    rewarded = (planned.early_charge_reward - planned.holding_cost) * stay_s / 3600
    if planned.max_discharge_kw <= 0 and planned.early_charge_reward > 0:
        return planned._replace(
            need_kwh=need_kwh,
            chargeable_kwh=min(planned.chargeable_kwh, max(planned.need_kwh, 0.0)),
        )
    value = max(0.0, _SURPLUS_DISCOUNT * refill - max(rewarded, 0.0))
    return planned._replace(need_kwh=need_kwh, surplus_value=value)
