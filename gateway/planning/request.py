"""All that one rolling plan needs, in a form that goes to a worker process."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gateway.control.snapshot import Demand
from gateway.planning.visits import feeder
from optimizer.arrays import Floats
from optimizer.events import Span
from optimizer.forecast.load import QUARTER_S, Forecast
from optimizer.planner import Feeder, PeakCharge, Plan, Problem, Visit, solve
from optimizer.planner.terms import (
    commitments,
    peak_charge,
    periods_between,
    rolling_edges,
    with_event_prices,
)
from optimizer.tariff import Tariff

# Peaks are planned against this many standard errors over the forecast. That is what holds
# stored energy back for a peak that is likely but not certain.
CAUTION = 1.0
_SURPLUS_DISCOUNT = 0.97  # so that no vehicle charges past its target merely to hold the energy


class PeakOutlook(NamedTuple):
    floor_kw: float
    """Demand up to here will be billed anyway."""
    weight: float
    """The share of the demand rate that today has to earn; the days to come earn the rest."""


class CircuitRoom(NamedTuple):
    weights: dict[str, float]
    charge_kw: float
    discharge_kw: float


class Conditions(NamedTuple):
    """By step."""

    base_kw: Floats
    high_kw: Floats
    """A cautious figure for the highest quarter hour of the step."""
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
    high_kw = (forecast.kw + CAUTION * forecast.error_kw)[quarters].max(axis=1)
    prices = tariff.prices(edges[:-1], np.diff(edges), month_kwh=month_kwh, peak_kw=peak_kw)
    return Conditions(base_kw, high_kw, *with_event_prices(*prices, spans, edges))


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
    demands: Mapping[str, Demand]
    outlooks: Mapping[tuple[str, str], PeakOutlook]
    """By billing period and demand charge."""
    month_kwh: float
    """What the whole month is heading for, which picks the energy tier."""

    def solve(self, spans: Sequence[Span]) -> Plan:
        return self.answer(spans).plan

    def answer(self, spans: Sequence[Span]) -> Answer:
        problem = self._problem(spans)
        plan = solve(problem)
        keys = [(peak.period, peak.name) for peak in problem.peaks]
        return Answer(plan, problem.buy, dict(zip(keys, plan.peaks_kw, strict=True)))

    def _problem(self, spans: Sequence[Span]) -> Problem:
        period = self.tariff.billing_period(self.now)
        edges = rolling_edges(self.now, self.horizon_s, spans, period.start)
        peak_kw = max((outlook.floor_kw for outlook in self.outlooks.values()), default=None)
        seen = conditions(self.forecast, self.tariff, edges, spans, self.month_kwh, peak_kw)
        problem = Problem(
            edges=edges,
            base_kw=seen.base_kw,
            buy=seen.buy,
            sell=seen.sell,
            import_limit_kw=self.import_limit_kw,
            export_limit_kw=self.export_limit_kw,
            shortfall_cost_per_kwh=self.shortfall_cost_per_kwh,
            visits=(),
            peaks=self._peaks(edges, seen),
            commitments=commitments(spans, edges, seen.base_kw),
            feeders=self._feeders(edges, seen.base_kw),
        )
        cheapest = max(0.0, float(np.quantile(seen.buy, 0.02)))
        return replace(problem, visits=[_within(v, edges[-1], cheapest) for v in self.visits])

    def _peaks(self, edges: Floats, seen: Conditions) -> list[PeakCharge]:
        peaks = []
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
                peaks.append(
                    peak_charge(
                        charge,
                        period,
                        edges,
                        floor_kw=outlook.floor_kw,
                        likely_kw=float(seen.high_kw.max()),
                        weight=outlook.weight,
                        extra_kw=seen.high_kw - seen.base_kw,
                        used_kwh=used_kwh,
                    )
                )
        return [peak for peak in peaks if peak]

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
