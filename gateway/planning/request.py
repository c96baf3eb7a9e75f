"""All that one rolling plan needs, in a form that goes to a worker process."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gateway.control.snapshot import Demand
from gateway.planning.outlook import PeakOutlook
from gateway.planning.visits import feeder
from optimizer.arrays import Floats
from optimizer.durations import QUARTER_S
from optimizer.events import Span, Term
from optimizer.forecast.load import Forecast
from optimizer.planner import Feeder, PeakCharge, Plan, Problem, Visit, solve
from optimizer.planner.terms import (
    commitments,
    peak_charge,
    periods_between,
    rolling_edges,
    with_event_prices,
)
from optimizer.tariff import Tariff

# A peak can be raised later but never lowered, so its target comes from a hopeful forecast. A
# wary one is priced beside it, and holds stored energy back for a peak that is only likely.
_HOPEFUL_ERRORS, _WARY_ERRORS = -0.3, 2.0
_WARY_ODDS = 0.025
_FLEET_ERROR = 0.25  # of a charger's rating, for each vehicle that is only forecast
_FAR_S = 8 * 3600
_MOST_EVENT_MARGIN = 0.3  # of the discharge that the event is expected to take
_PROMISE_CAUTION = 8.0
_SURPLUS_DISCOUNT = 0.97  # so that no vehicle charges past its target merely to hold the energy
_OPTIONAL_MARKUP = 0.1  # per kWh, to cover wear


class CircuitRoom(NamedTuple):
    weights: dict[str, float]
    charge_kw: float
    discharge_kw: float


class Conditions(NamedTuple):
    """By step."""

    base_kw: Floats
    high_kw: Floats
    """A cautious figure for the highest quarter hour of the step."""
    error_kw: Floats
    """The standard error by which it is cautious."""
    buy: Floats
    sell: Floats


def conditions(
    forecast: Forecast,
    tariff: Tariff,
    edges: Floats,
    spans: Sequence[Span],
    month_kwh: float | None = None,
    peak_kw: float | None = None,
) -> Conditions:
    last = len(forecast.kw) - 1
    first = ((edges[:-1] - forecast.starts[0]) // QUARTER_S).astype(int).clip(0, last)
    after = (
        np.ceil((edges[1:] - forecast.starts[0]) / QUARTER_S).astype(int).clip(first + 1, last + 1)
    )
    quarters = np.minimum(first[:, None] + np.arange((after - first).max()), after[:, None] - 1)
    totals = np.r_[0.0, np.cumsum(forecast.kw)]
    base_kw = (totals[after] - totals[first]) / (after - first)
    error_kw = forecast.error_kw[quarters].max(axis=1)
    high_kw = forecast.kw[quarters].max(axis=1) + error_kw
    prices = tariff.prices(edges[:-1], np.diff(edges), month_kwh=month_kwh, peak_kw=peak_kw)
    return Conditions(base_kw, high_kw, error_kw, *with_event_prices(*prices, spans, edges))


class Answer(NamedTuple):
    plan: Plan
    buy: Floats
    peaks_kw: dict[tuple[str, str], float]
    """By billing period and demand charge."""


@dataclass(frozen=True)
class Request:
    now: float
    horizon_s: float
    tariff: Tariff
    forecast: Forecast
    visits: Sequence[Visit]
    outlet_ids: Sequence[str | None]
    """By visit; None for one that is only a forecast."""
    circuits: Sequence[CircuitRoom]
    import_limit_kw: float
    export_limit_kw: float
    curtailed_kw: float
    """The most that the chargers may draw now. It is taken to last for an hour."""
    shortfall_cost_per_kwh: float
    caution: float
    """How many times its real loss a shortfall counts, as the peaks of the outlooks do."""
    demands: Mapping[str, Demand]
    outlooks: Mapping[tuple[str, str], PeakOutlook]
    """By billing period and demand charge."""
    month_kwh: float
    """What the whole month is heading for, which picks the energy tier."""
    outlet_kw: float
    """The chargers' mean rating."""

    def solve(self, spans: Sequence[Span]) -> Plan:
        return self.answer(spans).plan

    def answer(self, spans: Sequence[Span]) -> Answer:
        problem = self._problem(spans)
        plan = solve(problem)
        peaks_kw: dict[tuple[str, str], float] = {}
        for peak, kw in zip(problem.peaks, plan.peaks_kw, strict=True):
            peaks_kw.setdefault((peak.period, peak.name), kw)  # the hopeful one comes first
        return Answer(plan, problem.buy, peaks_kw)

    def _problem(self, spans: Sequence[Span]) -> Problem:
        period = self.tariff.billing_period(self.now)
        edges = rolling_edges(self.now, self.horizon_s, spans, period.start)
        peak_kw = max((outlook.floor_kw for outlook in self.outlooks.values()), default=None)
        seen = conditions(self.forecast, self.tariff, edges, spans, self.month_kwh, peak_kw)
        seen = _wary_in_events(seen, spans, edges)
        held = commitments(spans, edges, seen.base_kw)
        # Limits and paid events are priced near a shortfall. They are promises, kept even at a new
        # peak, and readiness has to stay above them.
        promised = any(2 * c.miss_cost_per_kwh > self.shortfall_cost_per_kwh for c in held)
        caution = max(self.caution, _PROMISE_CAUTION * promised)
        loss = max(0.0, self.shortfall_cost_per_kwh - float(seen.buy.mean()))
        problem = Problem(
            edges=edges,
            base_kw=seen.base_kw,
            buy=seen.buy,
            sell=seen.sell,
            import_limit_kw=self.import_limit_kw,
            export_limit_kw=self.export_limit_kw,
            shortfall_cost_per_kwh=self.shortfall_cost_per_kwh + (caution - 1) * loss,
            visits=(),
            peaks=self._peaks(edges, seen),
            commitments=[c._replace(miss_cost_per_kwh=caution * c.miss_cost_per_kwh) for c in held],
            feeders=self._feeders(edges, seen.base_kw),
        )
        cheapest = max(0.0, float(np.quantile(seen.buy, 0.02)))
        # Above any price, so that only a peak or an event makes the plan leave optional energy out.
        dear = 1.5 * max(0.0, float(seen.buy.max())) + _OPTIONAL_MARKUP
        visits = (
            v._replace(optional_value=dear + v.last_minute_cost) if v.optional_kwh else v
            for v in self.visits
        )
        return replace(problem, visits=[_within(v, edges[-1], cheapest) for v in visits])

    def _peaks(self, edges: Floats, seen: Conditions) -> list[PeakCharge]:
        peaks, likely_kw = [], float(seen.high_kw.max())
        ripple_kw = seen.high_kw - seen.error_kw - seen.base_kw
        wary_kw = _WARY_ERRORS * np.hypot(seen.error_kw, self._arrivals_error_kw(edges))
        hopeful_kw, far = _HOPEFUL_ERRORS * seen.error_kw, edges[:-1] >= self.now + _FAR_S
        for period in periods_between(self.tariff, edges[0], edges[-1]):
            for charge in self.tariff.demand_charges(period):
                outlook = self.outlooks[period.label, charge.name]
                demand = self.demands.get(charge.name) if period.start <= self.now else None
                # Time that was not metered is taken to have been like the present.
                used_kwh = {
                    window.start: window.used_kwh
                    + seen.base_kw[0] * max(0.0, self.now - window.start - window.metered_s) / 3600
                    for window in (demand.windows if demand else ())
                }
                # Vehicles not yet heard of may shave a far peak, so it is no licence for one now.
                shaved_kw = outlook.floor_kw - ripple_kw - seen.base_kw
                cases = [
                    (1 - _WARY_ODDS, np.where(far, np.minimum(hopeful_kw, shaved_kw), hopeful_kw)),
                    (_WARY_ODDS, wary_kw),
                ]
                peaks += [
                    peak_charge(
                        charge,
                        period,
                        edges,
                        floor_kw=outlook.floor_kw,
                        likely_kw=likely_kw,
                        weight=odds * outlook.weight,
                        extra_kw=ripple_kw + margin_kw,
                        used_kwh=used_kwh,
                    )
                    for odds, margin_kw in cases
                ]
        return [peak for peak in peaks if peak]

    def _arrivals_error_kw(self, edges: Floats) -> Floats:
        """By step, how far the vehicles that are only forecast may need more than expected."""
        guessed = [v for v, at in zip(self.visits, self.outlet_ids, strict=True) if at is None]
        if not guessed:
            return np.zeros(len(edges) - 1)
        arrival, departure, max_kw = np.array(
            [(v.arrival, v.departure, v.max_kw) for v in guessed]
        ).T
        there = (arrival < edges[1:, None]) & (departure > edges[:-1, None])
        # Vehicles come independently, so the error grows with the root of their number.
        return np.asarray(_FLEET_ERROR * np.sqrt(self.outlet_kw * (there @ max_kw)))

    def _feeders(self, edges: Floats, base_kw: Floats) -> list[Feeder]:
        steps = len(base_kw)
        room_kw = self.import_limit_kw - base_kw
        room_kw = np.where(
            edges[:-1] < self.now + 3600, np.minimum(room_kw, self.curtailed_kw), room_kw
        )
        # The allocator gives discharge no credit against the site's limit, so nor does this plan.
        site = Feeder(np.ones(len(self.visits)), room_kw, np.full(steps, np.inf))
        return [site] + [
            feeder(room.weights, self.outlet_ids, room.charge_kw, room.discharge_kw, steps)
            for room in self.circuits
        ]


def _wary_in_events(seen: Conditions, spans: Sequence[Span], edges: Floats) -> Conditions:
    """A plan that stores just enough for an event runs dry whenever the load is above forecast."""
    middles, over_kw = (edges[:-1] + edges[1:]) / 2, np.zeros(len(seen.base_kw))
    for span in (span for span in spans if span.term is Term.SITE_MAX):
        within = (span.start <= middles) & (middles < span.end)
        over_kw = np.maximum(over_kw, within * (seen.base_kw - span.value))
    more_kw = np.minimum(_WARY_ERRORS * seen.error_kw, _MOST_EVENT_MARGIN * over_kw)
    return seen._replace(base_kw=seen.base_kw + more_kw, high_kw=seen.high_kw + more_kw)


def _within(visit: Visit, horizon: float, cheapest: float) -> Visit:
    """Value the energy that a visit is left with, and cut one that outlasts the horizon."""
    refill = cheapest / visit.efficiency + visit.charge_wear[0][1]
    need_kwh = visit.need_kwh
    if visit.departure > horizon and need_kwh > 0:
        need_kwh *= max(0.0, horizon - visit.arrival) / (visit.departure - visit.arrival)
    # A hurry rewards every stored kWh, so it takes the place of that much of the value.
    rewarded = (
        (visit.hurry - visit.holding_cost) * (min(visit.departure, horizon) - visit.arrival) / 3600
    )
    if visit.max_discharge_kw <= 0 and visit.hurry > 0:
        return visit._replace(
            need_kwh=need_kwh, room_kwh=min(visit.room_kwh, max(visit.need_kwh, 0.0))
        )
    value = max(0.0, _SURPLUS_DISCOUNT * refill - max(rewarded, 0.0))
    return visit._replace(need_kwh=need_kwh, surplus_value=value)
