"""Lays a tariff and a utility's events over a plan's steps."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from optimizer.arrays import Floats
from optimizer.events import CEILINGS, EventSignal, SignalKind, covered
from optimizer.planner.problem import EventLimit, PeakCharge
from optimizer.tariff import BillingPeriod, DemandCharge, Tariff

# Fine steps where the plan will be acted on, and long ones where it will be made again.
# Each is (up to how far ahead, step). A judgement: quarter hours throughout would make the LP about
# three times as large, for detail that the forecasts do not have.
_STEPS_S = ((2 * 3600, 900), (6 * 3600, 1800), (math.inf, 3600))
# A judgement: a sliver of a step would be over before the plan arrived, so it joins the next.
_SHORTEST_STEP_S = 5


def rolling_edges(
    now: float,
    horizon_s: float,
    signals: Iterable[EventSignal],
    origin: float,
    stop_ends: float | None = None,
) -> Floats:
    """Steps that lie on the demand windows, which count from `origin`, and break at events and
    at the end of a stop."""
    edges = [now]
    while edges[-1] < now + horizon_s:
        step_s = next(step_s for until_s, step_s in _STEPS_S if edges[-1] - now < until_s)
        edges.append(
            origin + (math.floor((edges[-1] + _SHORTEST_STEP_S - origin) / step_s) + 1) * step_s
        )
    breaks = {moment for signal in signals for moment in (signal.start, signal.end)}
    breaks.add(stop_ends or now)
    for moment in sorted(moment for moment in breaks if now < moment < edges[-1]):
        if min(abs(moment - edge) for edge in edges) >= 1:
            edges.append(moment)
    return np.array(sorted(edges))


def event_limits(
    signals: Sequence[EventSignal], edges: Floats, base_load_kw: Floats
) -> list[EventLimit]:
    """Each power signal as a bound on the site's import, in the steps that it mostly covers."""
    limits = []
    for signal in signals:
        steps = np.flatnonzero(covered(signal, edges) > 0.5)
        on_fleet = signal.kind in (SignalKind.FLEET_MAX, SignalKind.FLEET_MIN)
        if len(steps) and (on_fleet or signal.kind in (SignalKind.SITE_MAX, SignalKind.SITE_MIN)):
            is_ceiling = signal.kind in CEILINGS
            kw = signal.value + base_load_kw[steps] * on_fleet
            cost = signal.miss_cost_per_kwh
            limits.append(EventLimit(steps, kw, is_ceiling, cost, on_fleet, signal.by_value))
    return limits


def hard_bounds_kw(
    signals: Sequence[EventSignal], edges: Floats, base_load_kw: Floats
) -> tuple[Floats, Floats]:
    """By step, the most that the utility's hard limits let the fleet draw, and give."""
    charge_kw, discharge_kw = np.full((2, len(base_load_kw)), np.inf)
    for limit in event_limits([signal for signal in signals if signal.hard], edges, base_load_kw):
        steps, room_kw = limit.steps, limit.kw - base_load_kw[limit.steps]
        most_kw, sign = (charge_kw, 1) if limit.is_ceiling else (discharge_kw, -1)
        most_kw[steps] = np.minimum(most_kw[steps], sign * room_kw).clip(0)
    return charge_kw, discharge_kw


def periods_between(tariff: Tariff, start: float, end: float) -> list[BillingPeriod]:
    periods = [tariff.billing_period(start)]
    while periods[-1].end < end:
        periods.append(tariff.billing_period(periods[-1].end))
    return periods


def billed_peaks(
    tariff: Tariff, start: float, end: float
) -> Iterator[tuple[BillingPeriod, DemandCharge, float]]:
    """Each peak that the bills of that time pay for: its period, its charge and its floor in kW.

    The months of a yearly peak are one period. Together they pay for their highest window, at the
    rates of as many months as the last of them has billed.
    """
    periods = periods_between(tariff, start, end)
    for period in periods:
        for charge in tariff.demand_charges(period):
            floor_kw = tariff.ratchet_floor_kw(charge, period, {})
            if charge.ratchet is None or not charge.yearly:
                yield period, charge, floor_kw
                continue
            before = charge.ratchet.reach(period)
            if before == 11 or period == periods[-1]:
                year = [each for each in periods if each.start <= period.start][-1 - before :]
                measured = {
                    each.label: {charge.name: 1.0}
                    for each in year
                    if charge.window_starts(each, start, end).size
                }
                months = 1 + tariff.months_caught_up(charge, period, measured)
                yield period._replace(start=year[0].start), charge.times(months), floor_kw


def peak_charge(
    charge: DemandCharge,
    period: BillingPeriod,
    edges: Floats,
    *,
    floor_kw: float,
    likely_kw: float,
    extra_kw: Floats | None = None,
    used_kwh: dict[float, float] | None = None,
) -> PeakCharge | None:
    """The charge's windows over these steps, or None if it has none there.

    `likely_kw` picks the tier where tiers get cheaper, which a linear program cannot follow.
    `extra_kw` is by step. `used_kwh` is what each window in progress holds, by its start.
    """
    starts = charge.window_starts(period, edges[0], edges[-1])
    first = np.searchsorted(edges, starts, side="right").clip(1) - 1
    last = (
        np.searchsorted(edges, starts + charge.window_s, side="left").clip(max=len(edges) - 1) - 1
    )
    # Windows that lie within one long step are all the same row.
    inside = (first == last) & (starts >= edges[0])
    repeats = np.r_[False, inside[1:] & inside[:-1] & (first[1:] == first[:-1])][: len(starts)]
    starts, first, last = starts[~repeats], first[~repeats], last[~repeats]
    if not len(starts):
        return None
    counts = last - first + 1
    rows = np.repeat(np.arange(len(starts)), counts)
    steps = first[rows] + np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
    ends = np.minimum(edges[steps + 1], starts[rows] + charge.window_s)
    shares = (ends - np.maximum(edges[steps], starts[rows])) / charge.window_s
    offsets_kw = np.zeros(len(starts))
    if extra_kw is not None:
        offsets_kw += np.bincount(rows, shares * extra_kw[steps], len(starts))
    for start, energy_kwh in (used_kwh or {}).items():
        offsets_kw[starts == start] += energy_kwh * 3600 / charge.window_s
    tiers = _rising_tiers(charge, floor_kw, max(floor_kw, likely_kw))
    return PeakCharge(charge.name, period.label, floor_kw, tiers, rows, steps, shares, offsets_kw)


def _rising_tiers(
    charge: DemandCharge, floor_kw: float, likely_kw: float
) -> list[tuple[float, float]]:
    bands: list[tuple[float, float]] = []
    below_kw, rate = floor_kw, min(charge.rate_at(floor_kw), charge.rate_at(likely_kw))
    for tier in charge.tiers[:-1]:
        if tier.up_to > below_kw and charge.rate_at(tier.up_to) > rate:
            bands.append((tier.up_to - below_kw, max(rate, 0.0)))
            below_kw, rate = tier.up_to, charge.rate_at(tier.up_to)
    return [*bands, (math.inf, max(rate, 1e-6))]
