"""All that one rolling plan needs, in a form that goes to a worker process."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from gateway.planning.demand_pricing import DemandPrice
from gateway.planning.session_inputs import circuit_limit
from gateway.state.demand_tracker import DemandStatus
from gateway.state.metering import Margin
from optimizer.arrays import Floats, Ints
from optimizer.durations import DAY_S, QUARTER_S
from optimizer.events import EventSignal, SignalKind
from optimizer.forecast.load import Forecast
from optimizer.forecast.scenarios import SCENARIO_ODDS
from optimizer.planner import (
    ChargingProblem,
    CircuitLimit,
    PeakCharge,
    Plan,
    PlanSession,
    Scenario,
    solve,
)
from optimizer.planner.regulation import RegulationRoom, regulation_room
from optimizer.planner.tariff_terms import (
    event_limits,
    hard_bounds_kw,
    peak_charge,
    periods_between,
    rolling_edges,
)
from optimizer.tariff import BillingPeriod, DemandCharge, Tariff

# A judgement: about a shift. Beyond it, most of the vehicles that could shave a peak have not come,
# and there is time to answer any error.
NEAR_S = 8 * 3600
# Energy left above a target is valued just under the cheapest recharge. A judgement: at its full
# cost, vehicles would fill up merely to hold it; much lower, they would be drained. The quantile
# keeps one freak price from setting it.
_SURPLUS_DISCOUNT, _CHEAPEST_QUANTILE = 0.97, 0.02
# Optional energy is worth this many times the dearest price, plus a markup per kWh. A judgement:
# enough to cover losses and wear, so that only a peak or an event makes the plan leave it out.
_OPTIONAL_PRICE_TIMES, _OPTIONAL_MARKUP = 1.5, 0.1
# A judgement: the end of a curtailment or of fail-safe is not known here. Taken to last all day it
# would show false shortfalls, and taken to end at once it would be ignored.
CURTAILMENT_LASTS_S = 3600


class CircuitHeadroom(NamedTuple):
    """What a circuit leaves for its connectors, and each one's weight on it, by connector id."""

    weights: dict[str, float]
    charge_kw: float
    discharge_kw: float


class StepForecast(NamedTuple):
    """The base load and the prices in each step of a plan."""

    base_load_kw: Floats
    highest_kw: Floats
    """That of its highest quarter hour."""
    error_kw: Floats
    """About one standard deviation."""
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
    first, after = _quarters(forecast, edges)
    quarters = np.minimum(first[:, None] + np.arange((after - first).max()), after[:, None] - 1)
    prices = tariff.prices(edges[:-1], np.diff(edges), month_kwh=month_kwh, peak_kw=peak_kw)
    return StepForecast(
        _means(forecast.kw, first, after),
        forecast.kw[quarters].max(axis=1),
        forecast.error_kw[quarters].max(axis=1),
        *tariff.with_events(*prices, signals, edges),
    )


def _quarters(forecast: Forecast, edges: Floats) -> tuple[Ints, Ints]:
    """Of the forecast, each step's first quarter hour and the one after its last."""
    places, last = (edges - forecast.starts[0]) / QUARTER_S, len(forecast.kw) - 1
    first = np.floor(places[:-1]).astype(int).clip(0, last)
    return first, np.ceil(places[1:]).astype(int).clip(first + 1, last + 1)


def _means(kw: Floats, first: Ints, after: Ints) -> Floats:
    totals = np.r_[0.0, np.cumsum(kw)]
    return np.asarray((totals[after] - totals[first]) / (after - first))


class ScenarioErrors(NamedTuple):
    """How far past days strayed, by scenario and quarter hour of the forecast."""

    load_kw: Floats
    arrivals_kw: Floats
    assumed: bool = False
    """There are no past days yet."""


class PlanResult(NamedTuple):
    """What a worker sends back: the plan, the prices that it saw, and its peak targets."""

    plan: Plan
    buy: Floats
    peaks_kw: dict[tuple[str, str], float]
    """By billing period and demand charge."""
    highest_kw: dict[tuple[str, str], float]
    """Likewise, the highest window as planned. A far one may be above the target: see
    `PlanRequest._scenarios`."""
    regulation: RegulationRoom | None = None


class RegulationTerms(NamedTuple):
    """See `regulation_room`."""

    minimums_kw: Sequence[float | None]
    hold_s: float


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
    margin: Margin
    """For a limit of the utility's. The two above have theirs taken off."""
    curtailed_kw: float
    """The most that the chargers may draw now. It is taken to last for an hour."""
    shortfall_cost_per_kwh: float
    recurrence: float
    """How many times its real loss a shortfall counts: see `demand_pricing`."""
    likely_from: float
    """See `ChargingProblem`."""
    demands: Mapping[str, DemandStatus]
    demand_prices: Mapping[tuple[str, str], DemandPrice]
    """By billing period and demand charge."""
    month_kwh: float
    """What the whole month is heading for, which picks the energy tier."""
    errors: ScenarioErrors
    regulation: RegulationTerms | None = None
    stop_ends: float | None = None
    """Nothing charges until then."""
    next_sessions: Mapping[str, int] = field(default_factory=dict)
    """By vehicle id, the index of its first scheduled session."""

    def solve(self, signals: Sequence[EventSignal]) -> Plan:
        return solve(self._problem(signals))

    def result(self, signals: Sequence[EventSignal]) -> PlanResult:
        problem = self._problem(signals)
        plan = solve(problem)
        peaks = zip(problem.peaks, plan.peaks_kw, strict=True)
        peaks_kw = {(peak.period, peak.name): kw for peak, kw in peaks}
        room = regulation_room(problem, plan, *self.regulation) if self.regulation else None
        highest_kw = {
            (peak.period, peak.name): float(peak.means_kw(plan.site_kw).max())
            for peak in problem.peaks
        }
        return PlanResult(plan, problem.buy, peaks_kw, highest_kw, room)

    def _problem(self, signals: Sequence[EventSignal]) -> ChargingProblem:
        period = self.tariff.billing_period(self.now)
        signals = [self._with_margin(signal) for signal in signals]
        edges = rolling_edges(self.now, self.horizon_s, signals, period.start, self.stop_ends)
        peak_kw = max((price.likely_kw for price in self.demand_prices.values()), default=None)
        expected = step_forecast(
            self.forecast, self.tariff, edges, signals, self.month_kwh, peak_kw
        )
        limits = event_limits(signals, edges, expected.base_load_kw)
        # An event limit that costs over half a shortfall is a promise, to be kept even at a new
        # peak. So it counts as if it came every day, and so do shortfalls, which must outrank it.
        promised = any(
            2 * limit.miss_cost_per_kwh > self.shortfall_cost_per_kwh and not limit.by_value
            for limit in limits
        )
        recurrence = max(self.recurrence, promised * (period.end - period.start) / DAY_S)
        problem = ChargingProblem(
            edges=edges,
            base_load_kw=expected.base_load_kw,
            buy=expected.buy,
            sell=expected.sell,
            import_limit_kw=self.import_limit_kw,
            export_limit_kw=self.export_limit_kw,
            shortfall_cost_per_kwh=self.shortfall_cost_per_kwh,
            recurrence=recurrence,
            likely_from=self.likely_from,
            scenarios=self._scenarios(edges, expected),
            sessions=(),
            peaks=self._peaks(edges, expected),
            event_limits=[
                e if e.by_value else e._replace(miss_cost_per_kwh=recurrence * e.miss_cost_per_kwh)
                for e in limits
            ],
            circuits=self._circuits(edges, expected.base_load_kw, signals),
        )
        cheapest = max(0.0, float(np.quantile(expected.buy, _CHEAPEST_QUANTILE)))
        # Optional energy is not worth a peak, be it the site's or the grid's.
        usual = expected.buy - self.tariff.coincident_prices(edges[:-1], np.diff(edges))
        dear = _OPTIONAL_PRICE_TIMES * max(0.0, float(usual.max())) + _OPTIONAL_MARKUP
        sessions = (
            s._replace(optional_value=dear + s.last_minute_cost) if s.optional_kwh else s
            for s in self.sessions
        )
        return replace(problem, sessions=[_within(s, edges[-1], cheapest) for s in sessions])

    def _with_margin(self, signal: EventSignal) -> EventSignal:
        if signal.hard and signal.kind is SignalKind.SITE_MAX:
            return replace(signal, value=self.margin.usable_kw(signal.value))
        return signal

    def _scenarios(self, edges: Floats, expected: StepForecast) -> list[Scenario]:
        """A far peak may still be shaved by vehicles that have not arrived. So it raises today's
        target in no scenario but the heaviest, which keeps energy for it.

        A fall that is only assumed lowers no peak, since each new plan would wait for it again.
        """
        far, quarters = edges[:-1] >= self.now + NEAR_S, _quarters(self.forecast, edges)
        floor_kw = np.full(len(far), np.inf)
        for period, charge in self._charges(edges):
            billed = (
                (period.start <= edges[:-1])
                & (edges[:-1] < period.end)
                & charge.applies(edges[:-1])
            )
            free_kw = self.demand_prices[period.label, charge.name].floor_kw
            floor_kw[billed] = np.minimum(floor_kw[billed], free_kw)
        shaved_kw = far * (expected.highest_kw - floor_kw).clip(0)
        scenarios = []
        for number, odds in enumerate(SCENARIO_ODDS):
            load_kw, arrivals_kw = (
                np.r_[0.0, (_means(kw[number], *quarters) * ~far)[1:]]
                for kw in (self.errors.load_kw, self.errors.arrivals_kw)
            )
            unbilled_kw = shaved_kw * (number < len(SCENARIO_ODDS) - 1)
            unbilled_kw += load_kw.clip(max=0) * self.errors.assumed
            scenarios.append(Scenario(odds, load_kw + arrivals_kw, unbilled_kw, arrivals_kw))
        return scenarios

    def _charges(self, edges: Floats) -> Iterator[tuple[BillingPeriod, DemandCharge]]:
        for period in periods_between(self.tariff, edges[0], edges[-1]):
            yield from ((period, charge) for charge in self.tariff.demand_charges(period))

    def _peaks(self, edges: Floats, expected: StepForecast) -> list[PeakCharge]:
        peaks = []
        for period, charge in self._charges(edges):
            price = self.demand_prices[period.label, charge.name]
            demand = self.demands.get(charge.name) if period.start <= self.now else None
            # Time that was not metered is taken to have been like the present.
            used_kwh = {
                window.start: window.used_kwh
                + expected.base_load_kw[0]
                * max(0.0, self.now - window.start - window.metered_s)
                / 3600
                for window in (demand.windows if demand else ())
            }
            peak = peak_charge(
                charge,
                period,
                edges,
                floor_kw=price.floor_kw,
                likely_kw=float(expected.highest_kw.max()),
                extra_kw=expected.highest_kw - expected.base_load_kw,
                used_kwh=used_kwh,
            )
            peaks += [price.applied_to(peak)] if peak else []
        return peaks

    def _circuits(
        self, edges: Floats, base_load_kw: Floats, signals: Sequence[EventSignal]
    ) -> list[CircuitLimit]:
        steps = len(base_load_kw)
        charge_kw, discharge_kw = hard_bounds_kw(signals, edges, base_load_kw)
        headroom_kw = np.minimum(self.import_limit_kw - base_load_kw, charge_kw)
        headroom_kw = np.where(
            edges[:-1] < self.now + CURTAILMENT_LASTS_S,
            np.minimum(headroom_kw, self.curtailed_kw),
            headroom_kw,
        )
        if self.stop_ends is not None:
            stopped = edges[:-1] + np.diff(edges) / 2 < self.stop_ends
            headroom_kw = np.where(stopped, np.minimum(headroom_kw, 0.0), headroom_kw)
        # The allocator gives discharge no credit against the site's limit, so nor does this plan.
        site = CircuitLimit(np.ones(len(self.sessions)), headroom_kw, discharge_kw)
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
