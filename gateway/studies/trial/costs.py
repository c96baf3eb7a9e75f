"""What a trial cost as it was metered, and what a replay of it costs, by billing period."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gateway.state.records import SLOT_S
from gateway.studies.result import StudyResult
from gateway.studies.trial.inputs import Trial
from gateway.studies.trial.metering import SLOT_H
from optimizer.arrays import Floats
from optimizer.tariff import MonthBill, bill

_MET_KWH = 1e-3  # as in every study: less is rounding


@dataclass(frozen=True)
class MonthCost:
    """One side's cost in one billing period, over the time that was metered."""

    bill: MonthBill
    wear: float
    evened_kwh: float = 0.0
    """What the vehicles really took in that time, and here take outside it."""
    evened_cost: float = 0.0
    shortfall_kwh: float = 0.0
    shortfall_cost: float = 0.0

    @property
    def cost(self) -> float:
        return self.bill.total + self.wear + self.evened_cost + self.shortfall_cost


def figures(months: Sequence[MonthCost]) -> dict[str, Any]:
    """Of those periods together, ready for JSON."""
    sums = {
        "bill": sum(month.bill.total for month in months),
        "energy": sum(month.bill.energy for month in months),
        "demand": sum(month.bill.demand for month in months),
        "fixed": sum(month.bill.fixed + month.bill.minimum_topup for month in months),
        "tax": sum(month.bill.tax for month in months),
        "peak_kw": max(month.bill.peak_kw for month in months),
        "kwh": sum(month.bill.kwh - month.bill.export_kwh for month in months),
    }
    for name in ("evened_kwh", "evened_cost", "shortfall_kwh", "shortfall_cost", "wear", "cost"):
        sums[name] = sum(getattr(month, name) for month in months)
    return {name: round(amount, 2) + 0.0 for name, amount in sums.items()}


def saving(metered: Sequence[MonthCost], replayed: Sequence[MonthCost]) -> float:
    return round(sum(m.cost for m in metered) - sum(m.cost for m in replayed), 2) + 0.0


def metered_costs(trial: Trial, wear: float) -> list[MonthCost]:
    return [MonthCost(month, wear * _share(trial, month)) for month in _bills(trial, trial.site_kw)]


def replay_costs(trial: Trial, result: StudyResult) -> list[MonthCost]:
    """Energy that is missing from the metered time is no saving. What was moved into a gap or
    past the end is added at the price that the sessions really paid. What was never delivered costs
    the site's price of a shortfall, but never less than buying it did."""
    site, starts, lacking_kwh = trial.inputs.site, result.starts, shortfalls_kwh(trial, result)
    # V2G's losses are a real cost, so only what a battery keeps counts as taken.
    taken_kw = sum(
        np.where(kw > 0, kw, kw / site.connectors[name].efficiency ** 2)
        for name, kw in result.powers_kw.items()
    )
    bills, costs = _bills(trial, result.site_kw), []
    # A vehicle that leaves in a period with no metering counts in the next that has some.
    ends = [month.period.end for month in bills[:-1]]
    month_of = np.searchsorted(ends, [session.departure for session in trial.sessions])
    efficiencies = [site.connectors[session.charger].efficiency for session in trial.sessions]
    for index, month in enumerate(bills):
        slots = _slots_of(trial, month)
        prices, _ = trial.inputs.tariff.prices(
            starts[slots], SLOT_S, month_kwh=month.kwh, peak_kw=month.peak_kw
        )
        drawn_kw = trial.sessions_kw[slots]
        price = float(np.average(prices, weights=drawn_kw if drawn_kw.any() else None))
        short_kwh = float(lacking_kwh[month_of == index].sum())
        unbought_kwh = float((lacking_kwh / efficiencies)[month_of == index].sum())
        short_cost = max(short_kwh * site.policy.shortfall_cost_per_kwh, unbought_kwh * price)
        evened_kwh = float((trial.sessions_kw - taken_kw)[slots].sum()) * SLOT_H - unbought_kwh
        wear = result.wear * _share(trial, month)
        costs.append(MonthCost(month, wear, evened_kwh, evened_kwh * price, short_kwh, short_cost))
    return costs


def shortfalls_kwh(trial: Trial, result: StudyResult) -> Floats:
    """By session. A vehicle that has not left yet is not short."""
    site, start, lacking_kwh = trial.inputs.site, result.start, np.zeros(len(trial.sessions))
    for session in trial.sessions:
        if session.line not in trial.unfinished:
            first, end = (int(t - start) // SLOT_S for t in (session.arrival, session.departure))
            kw = result.powers_kw[session.charger][first:end]
            efficiency = site.connectors[session.charger].efficiency
            gained_kwh = np.where(kw > 0, kw * efficiency, kw / efficiency).sum() * SLOT_H
            lacking_kwh[session.line] = session.need_kwh(site) - gained_kwh
    return np.where(lacking_kwh > _MET_KWH, lacking_kwh, 0.0)


def _bills(trial: Trial, site_kw: Floats) -> list[MonthBill]:
    inputs = trial.inputs
    metered_kw = np.where(trial.metered, site_kw, np.nan)
    return bill(inputs.tariff, inputs.edges(SLOT_S)[:-1], SLOT_S, metered_kw, inputs.past.peaks)


def _slots_of(trial: Trial, month: MonthBill) -> np.ndarray:
    starts = trial.inputs.edges(SLOT_S)[:-1]
    return np.asarray(trial.metered & (month.period.start <= starts) & (starts < month.period.end))


def _share(trial: Trial, month: MonthBill) -> float:
    """Its share of the sessions' energy, by which wear is divided."""
    drawn_kw = trial.sessions_kw
    return float(drawn_kw[_slots_of(trial, month)].sum() / drawn_kw[trial.metered].sum())
