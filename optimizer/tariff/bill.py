"""The utility's bill for interval data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from optimizer.arrays import Floats
from optimizer.events import EventSignal, with_event_prices
from optimizer.tariff.calendar import BillingPeriod
from optimizer.tariff.model import DemandCharge, Peaks, Tariff, tax_lines, tiered_cost

Rates = tuple[list[float], list[float]]
"""The import and the export price of each numbered energy rate."""


class CoincidentLine(NamedTuple):
    """What a coincident charge costs for the grid's peaks of one billing period."""

    kw: float
    """The mean load at those peaks."""
    cost: float


@dataclass(frozen=True, slots=True)
class MonthBill:
    """One billing period's bill, with the energy and the peaks behind it."""

    period: BillingPeriod
    kwh: float
    """Imported."""
    export_kwh: float
    peak_kw: float
    peaks_kw: dict[str, float]
    """As metered, by demand charge."""
    energy: float
    """Net of the credit for export."""
    billed_kw: dict[str, float]
    """After ratchets and contract minimums."""
    demand_costs: dict[str, float]
    fixed: float
    minimum_topup: float
    covered: float
    """The share of the period that has data."""
    rates: Rates
    """As the period's tiers average out."""
    coincident: dict[str, CoincidentLine] = field(default_factory=dict)
    caught_up: float = 0.0
    """The part of `demand` that bills a yearly peak's rise for earlier months."""
    taxes: dict[str, float] = field(default_factory=dict)
    """Every other line is before tax."""

    @property
    def demand(self) -> float:
        return sum(self.demand_costs.values()) + self.coincident_cost

    @property
    def coincident_cost(self) -> float:
        return sum((line.cost for line in self.coincident.values()), 0.0)

    @property
    def tax(self) -> float:
        return sum(self.taxes.values(), 0.0)

    @property
    def total(self) -> float:
        return self.energy + self.demand + self.fixed + self.minimum_topup + self.tax


class IntervalMeter:
    """Energy between any two moments. Time with no data holds none."""

    def __init__(self, starts: Floats, step_s: float, kw: Floats) -> None:
        self._edges = np.column_stack([starts, starts + step_s]).ravel()
        self._step_s = step_s
        self.kw = kw

    def kwh(self, kw: Floats, begins: Floats, ends: Floats) -> Floats:
        after = np.cumsum(kw) * self._step_s / 3600
        register = np.column_stack([np.r_[0.0, after[:-1]], after]).ravel()
        return np.interp(ends, self._edges, register) - np.interp(begins, self._edges, register)

    def peak_kw(self, begins: Floats, window_s: float) -> float:
        kwh = self.kwh(np.maximum(self.kw, 0), begins, begins + window_s)
        return float(kwh.max(initial=0.0)) * 3600 / window_s

    def seconds_in(self, period: BillingPeriod) -> float:
        """How much of it has data."""
        edges = self._edges.clip(period.start, period.end)
        return float((edges[1::2] - edges[::2]).sum())


def bill(
    tariff: Tariff,
    starts: ArrayLike,
    step_s: float,
    kw: ArrayLike,
    earlier_peaks: Peaks | None = None,
    event_prices: Sequence[EventSignal] = (),
) -> list[MonthBill]:
    """One bill for each period that the data touches, at the full demand and fixed rates.

    `starts` rise. An interval that is absent, or NaN, adds no energy and no demand.
    """
    times, power = np.asarray(starts, dtype=float), np.asarray(kw, dtype=float)
    times, power = times[~np.isnan(power)], power[~np.isnan(power)]
    peaks = {label: dict(held) for label, held in (earlier_peaks or {}).items()}
    bills: list[MonthBill] = []
    at = -np.inf
    while (later := times + step_s > at).any():
        period = tariff.billing_period(max(at, float(times[later][0])))
        inside = later & (times < period.end)
        meter = IntervalMeter(times[inside], step_s, power[inside])
        bills.append(month_bill(tariff, period, meter, peaks, event_prices))
        peaks[period.label] = bills[-1].peaks_kw
        at = period.end
    return bills


def month_bill(
    tariff: Tariff,
    period: BillingPeriod,
    meter: IntervalMeter,
    peaks: Peaks,
    event_prices: Sequence[EventSignal] = (),
    least_kw: Mapping[str, float] | None = None,
) -> MonthBill:
    """`peaks` are the earlier ones for a ratchet. No charge bills less than its `least_kw`."""
    kw = meter.kw
    quarters = np.arange(period.start, period.end, 900.0)
    charges = tariff.demand_charges(period)
    peaks_kw = {
        c.name: meter.peak_kw(c.window_starts(period, period.start, period.end), c.window_s)
        for c in charges
    }
    billed_kw = {
        c.name: max(
            peaks_kw[c.name],
            tariff.ratchet_floor_kw(c, period, peaks),
            (least_kw or {}).get(c.name, 0.0),
        )
        for c in charges
    }
    caught_up = {c.name: _caught_up(tariff, c, period, peaks, billed_kw[c.name]) for c in charges}
    demand_costs = {
        c.name: c.cost(billed_kw[c.name]) / tariff.tax_factor + caught_up[c.name] for c in charges
    }
    any_time = [c.name for c in charges if c.schedule is None]
    peak_kw = peaks_kw[any_time[0]] if any_time else meter.peak_kw(quarters, 900)
    # Prices may change more often than the data does, and the other way round.
    slices = np.arange(period.start, period.end, tariff.price_step_s)
    bought = meter.kwh(np.maximum(kw, 0), slices, slices + tariff.price_step_s)
    sold = meter.kwh(np.maximum(-kw, 0), slices, slices + tariff.price_step_s)
    tier_kwh = float(bought.sum() - tariff.net_metering * sold.sum())
    tier_kw = billed_kw[any_time[0]] if any_time else peak_kw
    rates = _mean_rates(tariff, tier_kwh, period.days, tier_kw)
    buy, sell = tariff.energy_prices(slices, *rates)
    energy = float(bought @ buy - sold @ sell)
    if any(s.start < period.end and s.end > period.start for s in event_prices):
        edges, *prices = step_prices(tariff, rates, np.r_[slices, period.end], event_prices)
        energy = sum(
            sign * float(meter.kwh(np.maximum(sign * kw, 0), edges[:-1], edges[1:]) @ price)
            for sign, price in zip((1, -1), prices, strict=True)
        )
    fixed = tariff.fixed_per_month + tariff.fixed_per_day * period.days
    month = MonthBill(
        period=period,
        kwh=float(bought.sum()),
        export_kwh=float(sold.sum()),
        peak_kw=peak_kw,
        peaks_kw=peaks_kw,
        energy=energy,
        billed_kw=billed_kw,
        demand_costs=demand_costs,
        fixed=fixed,
        minimum_topup=0.0,
        covered=meter.seconds_in(period) / (period.end - period.start),
        rates=rates,
        coincident=_coincident_lines(tariff, slices, bought),
        caught_up=sum(caught_up.values()),
    )
    return with_minimum_and_taxes(tariff, month)


def with_minimum_and_taxes(tariff: Tariff, month: MonthBill) -> MonthBill:
    """Works out the lines that follow from the others. A minimum is before tax."""
    charged = month.energy + month.demand + month.fixed
    minimum = tariff.minimum_per_month + tariff.minimum_per_day * month.period.days
    topup = max(0.0, minimum - charged) if minimum else 0.0
    kwh = month.kwh - tariff.net_metering * month.export_kwh
    return replace(month, minimum_topup=topup, taxes=tax_lines(tariff.taxes, charged + topup, kwh))


def _caught_up(
    tariff: Tariff, charge: DemandCharge, period: BillingPeriod, peaks: Peaks, billed_kw: float
) -> float:
    if not (months := tariff.months_caught_up(charge, period, peaks)):
        return 0.0
    rise = charge.cost(billed_kw) - charge.cost(tariff.carried_kw(charge, period, peaks))
    return months * rise / tariff.tax_factor


def _coincident_lines(tariff: Tariff, slices: Floats, kwh: Floats) -> dict[str, CoincidentLine]:
    lines = {}
    for charge in tariff.coincident:
        peaks_an_hour = charge.peaks_an_hour(slices)
        if peaks := float(peaks_an_hour.sum()) * tariff.price_step_s / 3600:
            summed_kw = float(kwh @ peaks_an_hour)
            lines[charge.name] = CoincidentLine(summed_kw / peaks, charge.cost_per_kw * summed_kw)
    return lines


def step_prices(
    tariff: Tariff, rates: Rates, steps: Floats, signals: Sequence[EventSignal]
) -> tuple[Floats, Floats, Floats]:
    """Those edges with the events' own among them, and the import and export prices between."""
    signals = [s for s in signals if s.start < steps[-1] and s.end > steps[0]]
    edges = np.union1d(steps, np.clip([(s.start, s.end) for s in signals], steps[0], steps[-1]))
    of_step = np.searchsorted(steps, edges[:-1], side="right") - 1
    buy, sell = tariff.energy_prices(steps[:-1], *rates)
    return edges, *with_event_prices(buy[of_step], sell[of_step], signals, edges)


def _mean_rates(tariff: Tariff, kwh: float, days: int, peak_kw: float) -> Rates:
    """Tiers count the month's whole use, and each time-of-use rate takes its share of each."""
    rates = [
        tiered_cost(tiers, kwh, days, peak_kw) / kwh if kwh > 0 else tiers[0].rate
        for tiers in tariff.energy_rates
    ]
    exports = [tiers[0].export for tiers in tariff.energy_rates]
    return rates, rates if tariff.net_metering else exports
