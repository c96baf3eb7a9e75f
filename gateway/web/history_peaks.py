"""The peaks of a day or a billing period, and what set them."""

import sqlite3

from gateway.site.model import Site
from gateway.store import reports
from gateway.web.period_bill import PeriodBill, Slots
from gateway.web.schemas.history import Peak, PluggedIn
from gateway.web.usage import connector_id
from gateway.web.values import rounded, stamp
from optimizer.durations import DAY_S
from optimizer.tariff import DemandCharge, Tariff
from optimizer.tariff.metered import ENOUGH_METERED, SAME_PEAK_KW, window_kw

# A judgement: as many as a person would read through.
_MOST_VEHICLES = 50
# A judgement: a vehicle that was plugged in for longer than this had stopped taking power.
_LONGEST_CHARGE_S = 7 * DAY_S


def peaks(
    connection: sqlite3.Connection,
    site: Site,
    tariff: Tariff,
    month: PeriodBill,
    day: tuple[float, float] | None,
) -> list[Peak]:
    """One for each demand charge. A tariff with none still has a highest quarter hour."""
    charges = tariff.demand_charges(month.period)
    found = (
        _peak(connection, site, charge, month, day)
        for charge in charges or [DemandCharge("any time", (), tariff.calendar)]
    )
    return [peak for peak in found if peak["start"] or (peak["cost"] and not day)]


def _peak(
    connection: sqlite3.Connection,
    site: Site,
    charge: DemandCharge,
    month: PeriodBill,
    day: tuple[float, float] | None,
) -> Peak:
    start, end = day or month.period[1:]
    kw, began = _highest(charge, month, start, end)
    lost = month.stored_peaks.get(charge.name)
    if lost := lost if lost and start <= lost.start < end else None:
        kw, began = lost.kw, lost.start
    billed_kw = month.bill.billed_kw.get(charge.name) if month.bill else None
    is_billed = billed_kw is not None and abs(billed_kw - kw) <= SAME_PEAK_KW
    if day and is_billed and not lost:  # of equal peaks, the first is the one that cost money
        is_billed = began == _highest(charge, month, *month.period[1:])[1]
    cost = month.bill.demand_costs.get(charge.name) if month.bill else None
    peak: Peak = {
        "name": charge.name,
        "kw": round(kw, 3),
        "start": stamp(began, site.zone),
        "end": stamp(began and began + charge.window_s, site.zone),
        "billed_kw": rounded(billed_kw),
        "cost": cost if is_billed or not day else None,
        "other_kw": None,
        "chargers_kw": None,
        "text": "Nothing was metered in the hours of this charge.",
        "vehicle_count": 0,
        "vehicles": [],
    }
    if began is not None:
        peak["vehicle_count"], peak["vehicles"] = _plugged_in(connection, site, began, charge)
        if lost:
            peak["text"] = "The gateway recorded this peak, but no longer has its energy."
        else:
            _explain(peak, month.slots.between(began, began + charge.window_s), charge.window_s)
    if billed_kw is not None and billed_kw > kw + SAME_PEAK_KW:
        peak["text"] += (
            f" The billing period is billed for {billed_kw:,.0f} kW."
            if day
            else f" It is billed as {billed_kw:,.0f} kW, because of a ratchet, a yearly peak, a "
            "contract's minimum or a peak in the site file."
        )
    return peak


def _highest(
    charge: DemandCharge, month: PeriodBill, start: float, end: float
) -> tuple[float, float | None]:
    """The kW and the start of the highest window that begins in that time, if one was metered."""
    begins = charge.window_starts(month.period, start, end)
    begins, metering = begins[begins >= start], month.slots.metering
    means_kw = metering.windows_kw(begins, charge.window_s)
    if means_kw.max(initial=0.0) <= 0:
        return 0.0, None
    return float(means_kw.max()), float(begins[means_kw.argmax()])


def _plugged_in(
    connection: sqlite3.Connection, site: Site, start: float, charge: DemandCharge
) -> tuple[int, list[PluggedIn]]:
    rows = reports.running(connection, start - _LONGEST_CHARGE_S, start, start + charge.window_s)
    return len(rows), [
        {
            "vehicle": vehicle.id if (vehicle := site.vehicle_for(id_tag)) else None,
            "charger": connector_id(site, charger, number),
            "kw": None,
        }
        for charger, number, id_tag in rows[:_MOST_VEHICLES]
    ]


def _explain(peak: Peak, slots: Slots, window_s: int) -> None:
    """Splits it between the chargers and the rest of the site."""
    seconds, count = float(slots.seconds.sum()), peak["vehicle_count"]
    other_kw = round(float(window_kw(slots.base_load_kwh.sum(), seconds, window_s)), 3) + 0.0
    chargers_kw = round(peak["kw"] - other_kw, 3) + 0.0
    peak["other_kw"], peak["chargers_kw"] = other_kw, chargers_kw
    if count == 1:
        peak["vehicles"][0]["kw"] = chargers_kw
    plugged = f", with {count:,} vehicle{'s' * (count > 1)} plugged in" if count else ""
    # The two figures in the sentence add up to the peak as it is shown.
    shown_kw = round(peak["kw"]) - round(other_kw)
    if shown_kw > 0:
        chargers = f"the chargers {shown_kw:,} kW{plugged}"
    else:
        chargers = f"vehicles gave back {-shown_kw:,} kW" if shown_kw else "the chargers nothing"
    peak["text"] = f"The rest of the site drew {other_kw:z,.0f} kW, and {chargers}."
    if seconds < ENOUGH_METERED * window_s:
        peak["text"] += f" Only {seconds / window_s:.0%} of this window is metered."
