"""What a tariff charges for.

`prices`, `priced` and `demand_charges` give what one more kWh or kW adds to the bill's total, with
taxes and coincident charges. So whatever plans by them prices what is billed. Only the bill takes
them apart again, into its lines.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from optimizer.arrays import Bools, Floats
from optimizer.events import EventSignal, with_event_prices
from optimizer.tariff.calendar import ALL_YEAR, BillingPeriod, RateSchedule, TariffCalendar
from optimizer.tariff.coincident import CoincidentCharge
from optimizer.tariff.eligibility import Eligibility

# A moving demand window advances by one slot of stored energy, the finest that is on record.
MOVING_STEP_S = 300
ANY_CHARGE = "*"
Peaks = Mapping[str, Mapping[str, float]]
"""kW by billing period and demand charge. ANY_CHARGE is the peak at any time of day."""


class Tier(NamedTuple):
    """One block of a tiered rate: its price, and the amount up to which that applies."""

    rate: float
    up_to: float = math.inf
    per: Literal["month", "day", "kw", "kw_day"] = "month"
    """For energy: `up_to` is kWh a month, or a day, or for each kW of the peak, or both."""
    export: float = 0.0
    block: tuple[float, float] = (0.0, math.inf)
    """For a step within a block of energy: the kWh for each kW of the peak at which the block
    starts and ends. `up_to` counts from that start."""

    def limit(self, days: int, peak_kw: float) -> float:
        scale = {"month": 1, "day": days, "kw": peak_kw, "kw_day": days * peak_kw}[self.per]
        own = self.up_to if math.isinf(self.up_to) else self.up_to * scale
        start, end = self.block
        # Zero times infinity is no number, and either may be the peak.
        return min(own + (start and start * peak_kw), end if math.isinf(end) else end * peak_kw)


def tiered_cost(tiers: Sequence[Tier], amount: float, days: int = 1, peak_kw: float = 1) -> float:
    """The last tier has no end."""
    cost = below = 0.0
    for tier in tiers[:-1]:
        top = min(amount, max(below, tier.limit(days, peak_kw)))
        cost, below = cost + tier.rate * (top - below), top
    return cost + tiers[-1].rate * (amount - below)


def tier_at(tiers: Sequence[Tier], amount: float, days: int = 1, peak_kw: float = 1) -> Tier:
    return next((tier for tier in tiers if amount < tier.limit(days, peak_kw)), tiers[-1])


class Ratchet(NamedTuple):
    """The billed demand is at least `share` of the highest peak of some earlier months."""

    share: float
    months_back: int
    months: frozenset[int] = frozenset(range(1, 13))
    year_starts: int | None = None
    """For a yearly peak, the month from 1 before which it does not look."""

    @classmethod
    def yearly(cls, first_month: int = 1) -> "Ratchet":
        """Each month bills the year's peak so far, and a rise for the earlier months too."""
        return cls(1.0, 11, year_starts=first_month)

    def reach(self, period: BillingPeriod) -> int:
        """How many months it looks back from that period."""
        return (period.month - self.year_starts) % 12 if self.year_starts else self.months_back


class Tax(NamedTuple):
    """A line of the bill that is a price on each imported kWh, or a share of other lines."""

    name: str
    per_kwh: float = 0.0
    share: float = 0.0
    on_taxes: bool = False
    """Its share is also of the taxes before it, as VAT's is."""


def tax_lines(taxes: Sequence[Tax], charged: float, kwh: float) -> dict[str, float]:
    lines: dict[str, float] = {}
    for tax in taxes:
        taxed = charged + tax.on_taxes * sum(lines.values())
        lines[tax.name] = tax.per_kwh * kwh + tax.share * taxed
    return lines


@dataclass(frozen=True, eq=False)
class DemandCharge:
    """A price on each kW of a billing period's peak, with the windows in which that is measured."""

    name: str
    tiers: tuple[Tier, ...]
    calendar: TariffCalendar
    schedule: RateSchedule | None = None
    """It bills the windows that start when this gives `rate_number`. None is any time."""
    rate_number: int = 1
    season: Bools = field(default_factory=ALL_YEAR.copy)
    window_s: int = 900
    moving: bool = False
    ratchet: Ratchet | None = None
    minimum_kw: float = 0.0
    daily: bool = False
    """Its rates are for each day of the billing period."""
    kva: bool = False
    """The utility states it in kVA. `at_power_factor` turns its figures into kW."""
    power_factor: float = 1.0

    @property
    def yearly(self) -> bool:
        """It bills the year's peak. Its rates are those of one month, a twelfth of the year's."""
        return self.ratchet is not None and self.ratchet.year_starts is not None

    def times(self, factor: float) -> "DemandCharge":
        return replace(self, tiers=tuple(t._replace(rate=t.rate * factor) for t in self.tiers))

    def at_power_factor(self, power_factor: float) -> "DemandCharge":
        if not self.kva:
            return self
        scale = power_factor / self.power_factor
        tiers = tuple(Tier(tier.rate / scale, tier.up_to * scale) for tier in self.tiers)
        minimum_kw = self.minimum_kw * scale
        return replace(self, tiers=tiers, minimum_kw=minimum_kw, power_factor=power_factor)

    @property
    def stride_s(self) -> int:
        return MOVING_STEP_S if self.moving else self.window_s

    def cost(self, kw: float) -> float:
        return tiered_cost(self.tiers, max(kw, 0.0))

    def rate_at(self, kw: float) -> float:
        return tier_at(self.tiers, kw).rate

    def applies(self, starts: ArrayLike) -> Bools:
        if self.schedule is None:
            return np.ones(np.shape(starts), dtype=bool)
        # A moving window that runs out of the charge's hours would bill off-peak load.
        reach_s = (0, self.window_s - 1) if self.moving else (0,)
        numbers = [self.schedule.at(self.calendar.local(np.add(starts, s))) for s in reach_s]
        return np.asarray(np.all(np.equal(numbers, self.rate_number), axis=0))

    def window_starts(self, period: BillingPeriod, start: float, end: float) -> Floats:
        """The billed windows of that period that overlap the time from `start` to `end`."""
        skipped = max(0, math.floor((start - self.window_s - period.start) / self.stride_s) + 1)
        last = min(end, period.end - self.window_s + 1)
        starts = np.arange(period.start + skipped * self.stride_s, last, self.stride_s, dtype=float)
        return starts[self.applies(starts)]


def _blended(parts: Sequence[tuple[float, DemandCharge]]) -> DemandCharge:
    """One charge that costs the weighted sum of the parts."""
    ends = sorted({tier.up_to for _, part in parts for tier in part.tiers[:-1]})
    tiers = tuple(
        Tier(sum(weight * part.rate_at(start) for weight, part in parts), end)
        for start, end in zip([0.0, *ends], [*ends, math.inf], strict=True)
    )
    _, main = max(parts, key=lambda pair: pair[0])
    return replace(main, tiers=tiers, daily=False)


@dataclass(frozen=True, eq=False)
class PriceSeries:
    """Prices per kWh by time. Where it has none, the tariff's own rates apply."""

    starts: Floats
    ends: Floats
    prices: Floats
    adds: bool = False
    """It comes on top of the tariff's rates, not in their place."""
    pays_export: bool = False

    def at(self, moments: Floats) -> Floats:
        """NaN where there is no price."""
        index = np.maximum(np.searchsorted(self.starts, moments, side="right") - 1, 0)
        covered = (self.starts[index] <= moments) & (moments < self.ends[index])
        return np.where(covered, self.prices[index], np.nan)


@dataclass(frozen=True, eq=False)
class Tariff:
    """All that the utility charges for: energy by time and tier, demand, and fixed sums."""

    name: str
    calendar: TariffCalendar
    energy_rates: tuple[tuple[Tier, ...], ...]
    energy_schedule: RateSchedule
    demand: tuple[DemandCharge, ...] = ()
    """Those of one name are one charge in its several seasons. Use `demand_charges`."""
    fixed_per_month: float = 0.0
    fixed_per_day: float = 0.0
    minimum_per_month: float = 0.0
    minimum_per_day: float = 0.0
    net_metering: bool = False
    """An exported kWh cancels an imported one, so tiers count the difference."""
    series: PriceSeries | None = None
    earlier_peaks: Peaks = field(default_factory=dict)
    currency: str = "USD"
    eligibility: Eligibility = field(default_factory=Eligibility)
    warnings: tuple[str, ...] = ()
    """Each names a field that affects the bill and is not modelled, or looks mistyped."""
    coincident: tuple[CoincidentCharge, ...] = ()
    taxes: tuple[Tax, ...] = ()
    _charges: dict[BillingPeriod, tuple[DemandCharge, ...]] = field(
        default_factory=dict, init=False, repr=False
    )

    @property
    def zone(self) -> tzinfo:
        return self.calendar.zone

    @cached_property
    def tax_factor(self) -> float:
        """What each unit of money that is charged comes to with taxes."""
        return 1 + sum(tax_lines(self.taxes, 1.0, 0.0).values())

    @cached_property
    def tax_per_kwh(self) -> float:
        return sum(tax_lines(self.taxes, 0.0, 1.0).values())

    def billing_period(self, at: float) -> BillingPeriod:
        return self.calendar.billing_period(at)

    def demand_charges(self, period: BillingPeriod) -> tuple[DemandCharge, ...]:
        """With taxes. When a season changes within the period, rates are prorated by days."""
        if period not in self._charges:
            parts: dict[str, list[tuple[float, DemandCharge]]] = {}
            for charge in self.demand:
                if share := self.calendar.share_in(charge.season, period):
                    weight = share * period.days if charge.daily else share
                    parts.setdefault(charge.name, []).append((weight * self.tax_factor, charge))
            self._charges[period] = tuple(map(_blended, parts.values()))
        return self._charges[period]

    @property
    def price_step_s(self) -> float:
        """Prices hold for at least this long."""
        return 300.0 if self.series else 900.0

    def prices(
        self,
        starts: ArrayLike,
        step_s: ArrayLike,
        *,
        month_kwh: float | None = None,
        peak_kw: float | None = None,
    ) -> tuple[Floats, Floats]:
        """The mean import and export price of each step, in the tier of that monthly use."""
        moments, parts = self._moments(starts, step_s)
        tiers = [tier_at(t, month_kwh or 0.0, 30, peak_kw or math.inf) for t in self.energy_rates]
        buy, sell = self.priced(moments, [t.rate for t in tiers], [t.export for t in tiers])
        return buy.reshape(-1, parts).mean(axis=1), sell.reshape(-1, parts).mean(axis=1)

    def coincident_prices(self, starts: ArrayLike, step_s: ArrayLike) -> Floats:
        """The part of each step's import price that is for the grid's peaks."""
        moments, parts = self._moments(starts, step_s)
        return np.asarray(self._coincident_at(moments).reshape(-1, parts).mean(axis=1))

    def with_events(
        self, buy: Floats, sell: Floats, signals: Sequence[EventSignal], edges: Floats
    ) -> tuple[Floats, Floats]:
        """Events change the energy rates within those `prices`, and leave the rest of them."""
        if not signals or not (self.taxes or self.coincident):
            return with_event_prices(buy, sell, signals, edges)
        on_buy = self.tax_per_kwh + self.coincident_prices(edges[:-1], np.diff(edges))
        on_sell, factor = self.tax_per_kwh * self.net_metering, self.tax_factor
        buy, sell = with_event_prices(
            (buy - on_buy) / factor, (sell - on_sell) / factor, signals, edges
        )
        return factor * buy + on_buy, factor * sell + on_sell

    def _moments(self, starts: ArrayLike, step_s: ArrayLike) -> tuple[Floats, int]:
        """The middles of equal parts of each step, and how many a step has."""
        begins = np.asarray(starts, dtype=float)
        lengths = np.broadcast_to(np.asarray(step_s, dtype=float), begins.shape)
        parts = max(1, math.ceil(lengths.max(initial=0) / self.price_step_s))
        middles = begins[:, None] + lengths[:, None] * (np.arange(parts) + 0.5) / parts
        return middles.ravel(), parts

    def _coincident_at(self, moments: Floats) -> Floats:
        prices = (self.tax_factor * charge.prices(moments) for charge in self.coincident)
        return sum(prices, np.zeros(len(moments)))

    def priced(
        self, moments: Floats, rates: Sequence[float], export_rates: Sequence[float]
    ) -> tuple[Floats, Floats]:
        """Import and export prices at some moments, given the price of each numbered rate."""
        buy, sell = self.energy_prices(moments, rates, export_rates)
        return (
            self.tax_factor * buy + self.tax_per_kwh + self._coincident_at(moments),
            self.tax_factor * sell + self.tax_per_kwh * self.net_metering,
        )

    def energy_prices(
        self, moments: Floats, rates: Sequence[float], export_rates: Sequence[float]
    ) -> tuple[Floats, Floats]:
        """The part of `priced` that the bill shows as energy."""
        number = self.energy_schedule.at(self.calendar.local(moments))
        buy, sell = (
            np.array(rates, dtype=float)[number],
            np.array(export_rates, dtype=float)[number],
        )
        if self.series is None:
            return buy, sell
        listed = self.series.at(moments)
        missing = np.isnan(listed)
        buy = np.where(missing, buy, listed + buy * self.series.adds)
        return buy, np.where(missing, sell, listed) if self.series.pays_export else sell

    def ratchet_floor_kw(
        self, charge: DemandCharge, period: BillingPeriod, earlier_peaks: Peaks | None
    ) -> float:
        """The least that this charge will bill: by ratchet, contract or a peak entered by hand."""
        entered_kw = _peak_kw(self.earlier_peaks, period.label, charge)
        return max(entered_kw, self.carried_kw(charge, period, earlier_peaks))

    def carried_kw(self, charge: DemandCharge, period: BillingPeriod, peaks: Peaks | None) -> float:
        """The least that the contract and the earlier months make it bill."""
        return max([charge.minimum_kw, *self._looked_back_kw(charge, period, peaks or {})])

    def months_caught_up(self, charge: DemandCharge, period: BillingPeriod, peaks: Peaks) -> int:
        """For how many earlier months a rise of a yearly peak is billed too.

        They count from the year's first known peak: before it, the site may not have been supplied.
        But if no month before it has any of the charge's hours, they count from the year's start.
        """
        if not charge.yearly:
            return 0
        peaks_kw = self._looked_back_kw(charge, period, peaks)
        known = max((back for back, kw in enumerate(peaks_kw, 1) if kw > 0), default=0)
        for back in range(1, len(peaks_kw) + 1):
            period = self.billing_period(period.start - 1)
            if back > known and charge.window_starts(period, period.start, period.end).size:
                return known
        return len(peaks_kw)

    def _looked_back_kw(
        self, charge: DemandCharge, period: BillingPeriod, peaks: Peaks
    ) -> list[float]:
        """What its ratchet carries over from each earlier month, the latest first."""
        if (ratchet := charge.ratchet) is None:
            return []
        now, carried_kw = 12 * int(period.label[:4]) + period.month - 1, []
        for month in range(now - 1, now - 1 - ratchet.reach(period), -1):
            label = f"{month // 12:04d}-{month % 12 + 1:02d}"
            kw = max(_peak_kw(self.earlier_peaks, label, charge), _peak_kw(peaks, label, charge))
            carried_kw.append(ratchet.share * kw * (month % 12 + 1 in ratchet.months))
        return carried_kw


def _peak_kw(source: Peaks, label: str, charge: DemandCharge) -> float:
    peaks = source.get(label, {})
    # The peak of the whole day says nothing of the peak within certain hours.
    overall_kw = peaks.get(ANY_CHARGE, 0.0) if charge.schedule is None else 0.0
    return peaks.get(charge.name, overall_kw)
