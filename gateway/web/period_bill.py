"""One billing period's energy, peaks and bill, read from the store for every route."""

import sqlite3
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gateway.demand_response import earnings
from gateway.files.intervals_export import DECIMALS
from gateway.site.model import Site
from gateway.state import peaks
from gateway.state.history import History
from gateway.state.records import PeakRecord
from gateway.store import events, reports
from optimizer.arrays import Floats
from optimizer.events import EventSignal
from optimizer.tariff import BillingPeriod, MonthBill, Tariff
from optimizer.tariff.metered import (
    SAME_PEAK_KW,
    Metering,
    event_price_costs,
    finished,
    metered_bill,
)
from optimizer.tariff.model import ANY_CHARGE, Peaks


class Slots(NamedTuple):
    """The stored energy, as arrays with one value for each five-minute slot."""

    starts: Floats
    site_kwh: Floats
    base_load_kwh: Floats
    seconds: Floats
    """How much of each the site meter covered."""
    charged_kwh: Floats
    discharged_kwh: Floats
    estimated_s: Floats

    def between(self, start: float, end: float) -> "Slots":
        inside = (self.starts >= start) & (self.starts < end)
        return Slots(*(column[inside] for column in self))

    def metered(self) -> "Slots":
        return Slots(*(column[self.seconds > 0] for column in self))

    @property
    def metering(self) -> Metering:
        return Metering(self.starts, self.site_kwh, self.seconds)


@dataclass(frozen=True)
class PeriodBill:
    """A billing period as the store has it."""

    period: BillingPeriod
    slots: Slots
    event_prices: Sequence[EventSignal]
    price_costs: Floats
    """What those prices add to the cost of each slot."""
    known_peaks: Peaks
    """Those that bear on the bill, and that the period's energy does not show."""
    stored_peaks: dict[str, PeakRecord]
    """The period's own among them: their energy is gone."""
    bill: MonthBill | None
    """None if nothing was metered."""


def read_slots(connection: sqlite3.Connection, start: float, end: float) -> Slots:
    """Rounded as the export is, so that a bill from either comes to the same cent."""
    return Slots(*_table(connection, start, end).round(DECIMALS))


def _table(connection: sqlite3.Connection, start: float, end: float) -> Floats:
    rows = reports.slot_rows(connection, start, end)
    table: Floats = np.array(rows, dtype=float).reshape(-1, len(Slots._fields)).T
    return np.nan_to_num(table)


def read_period(
    connection: sqlite3.Connection,
    site: Site,
    tariff: Tariff,
    period: BillingPeriod,
    least_kw: dict[str, float] | None = None,
) -> PeriodBill:
    """`least_kw` is what the controller knows will be billed, which a full disk may have missed."""
    exact = Slots(*_table(connection, period.start, period.end))
    slots = Slots(*(column.round(DECIMALS) for column in exact))
    history = reports.peak_history(connection)
    stored = _peaks_without_energy(history, tariff, period, exact)
    known = _known_peaks(history, tariff, period)
    own_kw = known.setdefault(period.label, {})
    for name, kw in [*((p.charge, p.kw) for p in stored.values()), *(least_kw or {}).items()]:
        own_kw[name] = max(kw, own_kw.get(name, 0.0))
    known = {label: by_charge for label, by_charge in known.items() if by_charge}
    records = (r for r in events.events(connection, period.start) if r.start < period.end)
    prices = earnings.event_prices(records, site)
    metering, costs, bill = slots.metered().metering, np.zeros(len(slots.starts)), None
    if metering.starts.size:
        bill = metered_bill(tariff, period, metering, known)
        costs[slots.seconds > 0] = event_price_costs(tariff, bill, metering, prices).round(DECIMALS)
        bill = finished(tariff, bill, float(costs.sum()))
    return PeriodBill(period, slots, prices, costs, known, stored, bill)


def _peaks_without_energy(
    history: History, tariff: Tariff, period: BillingPeriod, slots: Slots
) -> dict[str, PeakRecord]:
    """By the controller's own rules, so one that a changed tariff no longer bills is left out."""
    history.energy.fill(zip(*(column.tolist() for column in slots.metering), strict=True))
    corrected = {p.charge: p for p in peaks.corrections(history, tariff, period, period.end)}
    found = {}
    for charge in tariff.demand_charges(period):
        kw = history.peaks.get(period.label, {}).get(charge.name, 0.0)
        start, _ = history.peak_windows.get((period.label, charge.name), (period.start, None))
        start = start if period.start <= start < period.end else period.start
        peak = corrected.get(charge.name) or PeakRecord(period.label, charge.name, kw, start)
        begins = charge.window_starts(period, period.start, period.end)
        shown_kw = slots.metering.windows_kw(begins, charge.window_s).max(initial=0.0)
        if peak.kw > shown_kw + SAME_PEAK_KW:
            found[charge.name] = peak
    return found


def _known_peaks(
    history: History, tariff: Tariff, period: BillingPeriod
) -> dict[str, dict[str, float]]:
    """Those that the site file gives, and the stored ones that a ratchet looks back on."""
    known: dict[str, dict[str, float]] = {}
    for label, *_ in peaks.periods_in_force(tariff, period.start):
        entered = tariff.earlier_peaks.get(label, {})
        stored = history.peaks.get(label, {}) if label != period.label else {}
        for charge in tariff.demand_charges(period):
            overall_kw = entered.get(ANY_CHARGE, 0.0) if charge.schedule is None else 0.0
            if kw := max(entered.get(charge.name, overall_kw), stored.get(charge.name, 0.0)):
                known.setdefault(label, {})[charge.name] = kw
    return known
