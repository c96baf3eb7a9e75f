"""The bill for the gateway's own metering, in which any five minutes may be only partly metered.

The dashboard, the API and `bill` on an intervals export all come here.

1. Only energy that was metered is billed.
2. A demand window counts as `window_kw` says, which is also how the controller counts it.
3. A peak that is known from elsewhere is billed if the energy shows none as high.
4. Each line is rounded to the cent, so the lines add up to the total.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from optimizer.arrays import Floats
from optimizer.events import EventSignal
from optimizer.tariff.bill import (
    IntervalMeter,
    MonthBill,
    month_bill,
    step_prices,
    with_minimum_and_taxes,
)
from optimizer.tariff.calendar import BillingPeriod
from optimizer.tariff.model import MOVING_STEP_S, Peaks, Tariff

SLOT_S = MOVING_STEP_S
ENOUGH_METERED = 0.8  # a window metered for this share of its time is taken to be known
# A judgement: far above the rounding of an export, and far below what any meter can tell.
SAME_PEAK_KW = 1e-3


def window_kw(kwh: ArrayLike, metered_s: ArrayLike, window_s: float) -> Floats:
    """Of a window with a long gap, only what was metered is certain."""
    known = np.greater_equal(metered_s, ENOUGH_METERED * window_s)
    return np.asarray(np.multiply(kwh, 3600) / np.where(known, metered_s, window_s))


def window_sums(slot_starts: Floats, values: Floats, begins: Floats, window_s: float) -> Floats:
    """The sum of the slots' values in each window."""
    wanted = begins[:, None] + np.arange(0, window_s, SLOT_S)
    places = np.searchsorted(slot_starts, wanted)
    found = np.r_[slot_starts, np.inf][places] == wanted
    return np.asarray((np.r_[values, 0.0][places] * found).sum(axis=1))


class Metering(NamedTuple):
    """The site's energy, as arrays with one value for each five-minute slot, in rising order."""

    starts: Floats
    kwh: Floats
    seconds: Floats
    """How much of each was metered."""

    def windows_kw(self, begins: Floats, window_s: float) -> Floats:
        kwh, seconds = (window_sums(self.starts, v, begins, window_s) for v in self[1:])
        return window_kw(kwh, seconds, window_s)


class _SlotMeter(IntervalMeter):
    def __init__(self, metering: Metering) -> None:
        super().__init__(metering.starts, SLOT_S, metering.kwh * 3600 / SLOT_S)
        self._metering = metering

    def peak_kw(self, begins: Floats, window_s: float) -> float:
        return float(self._metering.windows_kw(begins, window_s).max(initial=0.0))

    def seconds_in(self, period: BillingPeriod) -> float:
        return float(self._metering.seconds.sum())


def cents(amount: float) -> float:
    """Half a cent goes the same way in whatever order its parts were added up."""
    return round(round(amount, 7), 2) + 0.0


def metered_bill(
    tariff: Tariff, period: BillingPeriod, metering: Metering, known_peaks: Peaks
) -> MonthBill:
    """At the tariff's prices, and not yet rounded. The metering is that period's, and not empty."""
    meter = _SlotMeter(metering)
    month = month_bill(tariff, period, meter, known_peaks)
    higher_kw = {
        name: kw
        for name, kw in known_peaks.get(period.label, {}).items()
        if kw > month.billed_kw.get(name, np.inf) + SAME_PEAK_KW
    }
    return month_bill(tariff, period, meter, known_peaks, (), higher_kw) if higher_kw else month


def slot_prices(
    tariff: Tariff, month: MonthBill, starts: Floats, signals: Sequence[EventSignal] = ()
) -> tuple[Floats, Floats]:
    """The mean energy prices of those slots before tax, in the tiers that the month has reached."""
    first, last = starts[0], starts[-1] + SLOT_S
    slots = np.arange(first, last, SLOT_S)
    edges, buy, sell = step_prices(tariff, month.rates, np.r_[slots, last], signals)
    of_slot, wanted = (((at - first) // SLOT_S).astype(int) for at in (edges[:-1], starts))
    shares = np.diff(edges) / SLOT_S
    return np.bincount(of_slot, buy * shares)[wanted], np.bincount(of_slot, sell * shares)[wanted]


def event_price_costs(
    tariff: Tariff, month: MonthBill, metering: Metering, signals: Sequence[EventSignal]
) -> Floats:
    """What the prices that events sent add to the cost of each slot's energy."""
    if not signals:
        return np.zeros(len(metering.starts))
    usual, sent = (slot_prices(tariff, month, metering.starts, given) for given in ((), signals))
    return metering.kwh * np.where(metering.kwh > 0, sent[0] - usual[0], sent[1] - usual[1])


def finished(tariff: Tariff, month: MonthBill, event_price_cost: float) -> MonthBill:
    """With the events' prices, and each line in whole cents."""
    month = _charges_in_cents(replace(month, energy=month.energy + event_price_cost))
    month = with_minimum_and_taxes(tariff, month)
    taxes = {name: cents(cost) for name, cost in month.taxes.items()}
    return replace(month, minimum_topup=cents(month.minimum_topup), taxes=taxes)


def in_cents(tariff: Tariff, month: MonthBill) -> MonthBill:
    """Lines in whole cents that add up to the total. The last tax, or else the energy, takes up
    the rounding. A plain tariff's lines stay exact, as they are checked against reference bills."""
    if not (tariff.taxes or tariff.coincident or any(c.yearly or c.kva for c in tariff.demand)):
        return month
    rounded = replace(
        _charges_in_cents(month),
        minimum_topup=cents(month.minimum_topup),
        taxes={name: cents(cost) for name, cost in month.taxes.items()},
    )
    rest = cents(month.total) - rounded.total
    if not month.taxes:
        return replace(rounded, energy=cents(rounded.energy + rest))
    *_, last = month.taxes
    return replace(rounded, taxes=rounded.taxes | {last: cents(rounded.taxes[last] + rest)})


def _charges_in_cents(month: MonthBill) -> MonthBill:
    return replace(
        month,
        energy=cents(month.energy),
        demand_costs={name: cents(cost) for name, cost in month.demand_costs.items()},
        coincident={name: c._replace(cost=cents(c.cost)) for name, c in month.coincident.items()},
        fixed=cents(month.fixed),
    )


def metered_bills(
    tariff: Tariff, metering: Metering, price_costs: Floats, known_peaks: Peaks
) -> list[MonthBill]:
    """A finished bill for each period that has metering. `price_costs` has one for each slot."""
    bills: list[MonthBill] = []
    peaks, at = dict(known_peaks), -np.inf
    while (later := (metering.starts >= at) & (metering.seconds > 0)).any():
        period = tariff.billing_period(float(metering.starts[later][0]))
        inside = later & (metering.starts < period.end)
        month = metered_bill(tariff, period, Metering(*(v[inside] for v in metering)), peaks)
        bills.append(finished(tariff, month, float(price_costs[inside].sum())))
        known_kw = peaks.get(period.label, {})
        peaks[period.label] = dict(known_kw) | {
            name: kw
            for name, kw in month.peaks_kw.items()
            if kw > known_kw.get(name, -np.inf) + SAME_PEAK_KW
        }
        at = period.end
    return bills
