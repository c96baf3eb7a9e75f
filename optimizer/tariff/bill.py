"""The utility's bill for interval data."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from optimizer.arrays import Floats
from optimizer.tariff.calendar import BillingPeriod
from optimizer.tariff.model import Peaks, Tariff, tiered_cost


@dataclass(frozen=True, slots=True)
class MonthBill:
    period: BillingPeriod
    kwh: float
    """Imported."""
    export_kwh: float
    peak_kw: float
    peaks_kw: dict[str, float]
    """As metered, by demand charge."""
    energy: float
    """Net of the credit for export."""
    demand_costs: dict[str, float]
    fixed: float
    minimum_topup: float

    @property
    def demand(self) -> float:
        return sum(self.demand_costs.values())

    @property
    def total(self) -> float:
        return self.energy + self.demand + self.fixed + self.minimum_topup


class _Meter:
    """Energy between any two moments. Time with no data holds none."""

    def __init__(self, starts: Floats, step_s: float, kw: Floats) -> None:
        self._edges = np.column_stack([starts, starts + step_s]).ravel()
        self._step_s = step_s
        self._kw = kw

    def kwh(self, kw: Floats, begins: Floats, ends: Floats) -> Floats:
        after = np.cumsum(kw) * self._step_s / 3600
        register = np.column_stack([np.r_[0.0, after[:-1]], after]).ravel()
        return np.interp(ends, self._edges, register) - np.interp(begins, self._edges, register)

    def peak_kw(self, begins: Floats, window_s: float) -> float:
        kwh = self.kwh(np.maximum(self._kw, 0), begins, begins + window_s)
        return float(kwh.max(initial=0.0)) * 3600 / window_s


def bill(
    tariff: Tariff,
    starts: ArrayLike,
    step_s: float,
    kw: ArrayLike,
    earlier_peaks: Peaks | None = None,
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
        bills.append(_month(tariff, period, times[inside], step_s, power[inside], peaks))
        peaks[period.label] = bills[-1].peaks_kw
        at = period.end
    return bills


def _month(
    tariff: Tariff, period: BillingPeriod, starts: Floats, step_s: float, kw: Floats, peaks: Peaks
) -> MonthBill:
    meter = _Meter(starts, step_s, kw)
    quarters = np.arange(period.start, period.end, 900.0)
    charges = tariff.demand_charges(period)
    peaks_kw = {
        c.name: meter.peak_kw(c.window_starts(period, period.start, period.end), c.window_s)
        for c in charges
    }
    billed_kw = {
        c.name: max(peaks_kw[c.name], tariff.ratchet_floor_kw(c, period, peaks)) for c in charges
    }
    demand_costs = {c.name: c.cost(billed_kw[c.name]) for c in charges}
    any_time = [c.name for c in charges if c.schedule is None]
    peak_kw = peaks_kw[any_time[0]] if any_time else meter.peak_kw(quarters, 900)
    # Prices may change more often than the data does, and the other way round.
    slice_s = 300.0 if tariff.series else 900.0
    slices = np.arange(period.start, period.end, slice_s)
    bought = meter.kwh(np.maximum(kw, 0), slices, slices + slice_s)
    sold = meter.kwh(np.maximum(-kw, 0), slices, slices + slice_s)
    kwh = float(bought.sum())
    # Tiers count the month's whole use, and each time-of-use rate takes its share of every tier.
    tier_kw = billed_kw[any_time[0]] if any_time else peak_kw
    rates = [
        tiered_cost(tiers, kwh, period.days, tier_kw) / kwh if kwh else tiers[0].rate
        for tiers in tariff.energy_rates
    ]
    buy, sell = tariff.priced(slices, rates, [tiers[0].export for tiers in tariff.energy_rates])
    energy = float(bought @ buy - sold @ sell)
    fixed = tariff.fixed_per_month + tariff.fixed_per_day * period.days
    minimum = tariff.minimum_per_month + tariff.minimum_per_day * period.days
    topup = max(0.0, minimum - energy - sum(demand_costs.values()) - fixed) if minimum else 0.0
    return MonthBill(
        period, kwh, float(sold.sum()), peak_kw, peaks_kw, energy, demand_costs, fixed, topup
    )
