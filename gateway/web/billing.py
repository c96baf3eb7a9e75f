"""The month's money, from the gateway's own metering. The utility's bill is the one that counts."""

import sqlite3
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from gateway.demand_response import earnings
from gateway.files.zones import clock_text
from gateway.runtime.composition import Runtime
from gateway.site.model import Site
from gateway.state.records import SLOT_S
from gateway.store import events, trial_saving
from gateway.store.trial_saving import TrialSaving
from gateway.web.period_bill import Slots, read_period, read_slots
from gateway.web.programs import YEAR_S
from gateway.web.schemas.energy import Figure, Money
from gateway.web.usage import LONGEST_STAY_S, TransactionUsage, at_once_kwh, read_usage
from gateway.web.values import Reader, rounded, stamp
from optimizer.arrays import Floats
from optimizer.durations import DAY_S
from optimizer.events import EventSignal
from optimizer.tariff import BillingPeriod, MonthBill, Tariff
from optimizer.tariff.metered import Metering, cents, event_price_costs, finished, metered_bill

# A judgement: four of each weekday, and still the present season.
_LOOK_BACK_S = 28 * DAY_S
# Of a day's 96. A judgement: up to two hours that were never metered may be interpolated.
_QUARTERS_FOR_A_FORECAST = 88
# A judgement: with more of the chargers' energy outside known transactions, a saving is a guess.
_MOST_UNEXPLAINED = 0.5


@dataclass(frozen=True)
class MonthToDate:
    """What the month's figures need of the live state, copied so that a thread can use it."""

    site: Site
    tariff: Tariff
    period: BillingPeriod
    now: float
    peaks: dict[str, dict[str, float]]
    floors_kw: dict[str, float]
    targets_kw: dict[str, float]
    event_payments: list[float]
    event_prices: Sequence[EventSignal] = ()
    store: Path | None = None

    def cost(self, metering: Metering, least_kw: dict[str, float]) -> float:
        """The bill for other energy than was metered, with no demand charge below `least_kw`."""
        peaks = self.peaks | {self.period.label: least_kw}
        month = metered_bill(self.tariff, self.period, metering, peaks)
        costs = event_price_costs(self.tariff, month, metering, self.event_prices)
        return finished(self.tariff, month, float(costs.sum())).total


async def money(runtime: Runtime, read: Reader) -> Money:
    now, controller = runtime.state.clock.now(), runtime.controller
    period = runtime.tariff.billing_period(now)
    current = controller.demand_tracker.period == period
    floors_kw = {name: d.floor_kw for name, d in controller.snapshot.demands.items() if current}
    payments = [
        result.payment - result.penalty
        for record in runtime.event_manager.registry.records.values()
        if record.settlement
        and (result := record.settlement.performance)
        and period.start <= record.start < period.end
    ]
    planned = runtime.policy.current.peaks_kw if runtime.policy.current else {}
    targets_kw = floors_kw | {
        name: max(min(kw, runtime.site.site.import_limit_kw), floors_kw.get(name, 0.0))
        for (label, name), kw in planned.items()
        if label == period.label
    }
    peaks = {label: dict(held) for label, held in runtime.state.history.peaks.items()}
    month = MonthToDate(
        runtime.site, runtime.tariff, period, now, peaks, floors_kw, targets_kw, payments
    )
    return await read(partial(count, replace(month, store=runtime.store.path)))


def count(month: MonthToDate, connection: sqlite3.Connection) -> Money:
    period, now = month.period, month.now
    stored = read_period(connection, month.site, month.tariff, period, month.floors_kw)
    month = replace(_with_capacity(month, connection), event_prices=stored.event_prices)
    recent = read_slots(connection, min(period.start, now - _LOOK_BACK_S), now).metered()
    metered = stored.slots.metered()
    usage = read_usage(connection, month.site, period.start - LONGEST_STAY_S, now, period.end)
    share = min(1.0, float(metered.seconds.sum()) / max(1.0, now - period.start))
    shadow = month.site.policy.mode == "shadow"
    trial = _trial(month) if shadow else None
    return {
        "month": period.label,
        "start": stamp(period.start, month.site.zone),
        "end": stamp(period.end, month.site.zone),
        "currency": month.tariff.currency,
        "computed": stamp(now, month.site.zone),
        "metered_share": round(share, 3),
        "bill_so_far": _bill_so_far(stored.bill),
        "bill_forecast": _bill_forecast(month, recent, metered),
        "wear": _wear(month, usage),
        "v2g_income": _income(month, metered),
        "saving": _trial_saving(month, trial) if shadow else _saving(month, metered, usage),
        "saving_until": stamp(trial.end, month.site.zone) if trial else None,
    }


def _with_capacity(month: MonthToDate, connection: sqlite3.Connection) -> MonthToDate:
    """Adds the capacity payments of the calendar month."""
    site, now = month.site, month.now
    if not any(program.pays_for_capacity for program in site.programs):
        return month
    records = events.events(connection, now - YEAR_S)
    capacity = earnings.capacity_income(earnings.program_months(records, site, now, now + 1, now))
    return replace(month, event_payments=[*month.event_payments, capacity])


def _figure(amount: float | None, method: str) -> Figure:
    return {"amount": rounded(amount, 2), "method": method}


def _bill_so_far(bill: MonthBill | None) -> Figure:
    if bill is None:
        return _figure(None, "Nothing has been metered in this billing period yet.")
    return _figure(
        cents(bill.total),
        "The whole site's metered energy, at any event's prices, with the period's full demand and "
        "fixed charges.",
    )


def _bill_forecast(month: MonthToDate, recent: Slots, metered: Slots) -> Figure:
    calendar, period = month.tariff.calendar, month.period
    starts = np.arange(period.start, period.end, SLOT_S)

    def cells(moments: Floats) -> np.ndarray:
        """The quarter hour of the day: 0 to 95 on weekdays, and 96 to 191 on other days."""
        local = calendar.local(moments)
        return local.quarter + 96 * (local.day_type >= 5)

    seen = cells(recent.starts) if recent.starts.size else np.zeros(0, dtype=int)
    kwh = np.bincount(seen, recent.site_kwh, 192).reshape(2, 96)
    seconds = np.bincount(seen, recent.seconds, 192).reshape(2, 96)
    known = seconds.sum(axis=0) > 0
    if known.sum() < _QUARTERS_FOR_A_FORECAST:
        return _figure(None, "It needs a day of metering first.")
    any_day = kwh.sum(axis=0)[known] / seconds.sum(axis=0)[known]
    any_day = np.interp(np.arange(96), np.flatnonzero(known), any_day)
    per_s = np.where(seconds > 0, kwh / np.maximum(seconds, 1e-9), any_day).ravel()[cells(starts)]
    expected_kwh = per_s * SLOT_S
    index = ((metered.starts - period.start) // SLOT_S).astype(int)
    expected_kwh[index] = metered.site_kwh + per_s[index] * (SLOT_S - metered.seconds).clip(0)
    return _figure(
        month.cost(Metering(starts, expected_kwh, np.full(len(starts), SLOT_S)), month.targets_kw),
        "The rest of the period, and any gap, like the recent weekdays and weekends; with the "
        "peak that the plan expects.",
    )


def _wear(month: MonthToDate, usage: TransactionUsage) -> Figure:
    if not month.site.vehicles:
        return _figure(None, "The site file lists no vehicles, so their batteries are unknown.")
    return _figure(
        float(usage.wear[usage.started >= month.period.start].sum()),
        "Of the energy into and out of the batteries at the chargers; not of driving or of age.",
    )


def _income(month: MonthToDate, metered: Slots) -> Figure:
    credit = 0.0
    exported_kwh = np.minimum(metered.discharged_kwh, -metered.site_kwh).clip(0)
    if exported_kwh.any():
        credit = float(exported_kwh @ month.tariff.prices(metered.starts, SLOT_S)[1])
    return _figure(
        sum(month.event_payments) + credit,
        "Payments for settled events and for this month's capacity, less penalties, plus the "
        "credit for what vehicles exported.",
    )


def _trial(month: MonthToDate) -> TrialSaving | None:
    """The last replay, if it is of this billing period."""
    trial, period = trial_saving.load(month.store) if month.store else None, month.period
    if trial and period.start <= trial.start < period.end:
        return trial if trial.currency == month.tariff.currency else None
    return None


def _trial_saving(month: MonthToDate, trial: TrialSaving | None) -> Figure:
    command = "`depot-gateway savings SITE`"
    if trial is None:
        return _figure(
            None,
            "In shadow mode the gateway controls nothing. To see here what it would have saved in "
            f"this billing period, run {command} on its host.",
        )
    start, end = (clock_text(moment, month.site.zone) for moment in (trial.start, trial.end))
    return _figure(
        trial.saving,
        f"What control would have saved from {start} up to {end}: the metered bill less that of a "
        "replay of the same sessions, each with the period's full demand charge. It is after any "
        f"added wear, and after {trial.shortfall_cost:,.2f} {trial.currency} for "
        f"{trial.shortfall_kwh:,.1f} kWh that vehicles would have left without. Run {command} to "
        "bring it up to date.",
    )


def _saving(month: MonthToDate, metered: Slots, usage: TransactionUsage) -> Figure:
    if not (metered.starts.size and (usage.charged_kwh + usage.discharged_kwh).any()):
        return _figure(None, "It needs metered charging in this billing period.")
    limit_kwh = month.site.site.import_limit_kw * metered.seconds / 3600
    at_once = at_once_kwh(usage, metered.starts, metered.seconds, limit_kwh - metered.base_load_kwh)
    # A session may straddle the period's start or a gap in metering. Energy that only one side
    # has is no saving, so it is priced at what the chargers paid on average.
    fleet_kwh = metered.site_kwh - metered.base_load_kwh
    ours = usage.started >= month.period.start
    unexplained_kwh = float(fleet_kwh.sum() - usage.lost_kwh[ours].sum() - at_once.sum())
    drawn_kwh = fleet_kwh.clip(0)
    if not drawn_kwh.any() or abs(unexplained_kwh) > _MOST_UNEXPLAINED * drawn_kwh.sum():
        return _figure(None, "Too little of the chargers' energy belongs to known transactions.")
    prices = month.tariff.prices(metered.starts, SLOT_S)[0]
    evened = unexplained_kwh * float(drawn_kwh @ prices / drawn_kwh.sum())
    uncontrolled = month.cost(metered.metering._replace(kwh=metered.base_load_kwh + at_once), {})
    actual = month.cost(metered.metering, {})
    return _figure(
        uncontrolled + evened - actual - float(usage.v2g_wear[ours].sum()),
        "The bill if each vehicle had taken the same energy at full power on plugging in, within "
        "the site limit; less the real bill and the wear of V2G. Event payments are not in it.",
    )
