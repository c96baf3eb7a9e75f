"""Works a billing period's peaks out from its energy, under the demand charges as they are now.

1. A charge's peak is the highest of the windows that it bills, among those that have ended.
2. A known peak stands if its charge still bills that very window.
3. A known peak whose energy is gone stands too, and counts for any other charge that bills that
   time. So a charge that is renamed keeps it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from gateway.state.energy import SLOT_S
from gateway.state.history import History
from gateway.state.records import PeakRecord
from optimizer.arrays import Floats
from optimizer.durations import DAY_S, QUARTER_S
from optimizer.tariff import BillingPeriod, DemandCharge, Tariff
from optimizer.tariff.metered import ENOUGH_METERED
from optimizer.tariff.metered import window_kw as window_kw

ROUNDING_KW = 1e-6  # the store and the demand tracker add the same amounts in different orders


def periods_in_force(tariff: Tariff, now: float) -> Iterator[BillingPeriod]:
    """The present one, and those that a ratchet looks back on."""
    months = max((c.ratchet.months_back for c in tariff.demand if c.ratchet), default=0)
    for _ in range(months + 1):
        period = tariff.billing_period(now)
        yield period
        now = period.start - 1


def corrections(
    history: History, tariff: Tariff, period: BillingPeriod, now: float
) -> list[PeakRecord]:
    """The peaks that differ from those in the history."""
    charges = tariff.demand_charges(period)
    known = list(_known(history, period, charges))
    bare = [peak for peak in known if not _has_energy(history, peak)]
    names, changed = {charge.name for charge in charges}, []
    for charge in charges:
        starts = charge.window_starts(period, period.start, period.end)
        candidates = [_highest(history, period, charge, starts, now)]
        for peak in known:
            window_s = peak.window_s or charge.window_s
            billed = peak.start in starts
            if peak.charge == charge.name:
                if peak in bare or (billed and window_s == charge.window_s):
                    candidates.append(peak)
            elif peak in bare and (
                billed or (peak.charge not in names and charge.applies([peak.start])[0])
            ):
                # A longer window holds at least the energy of the shorter.
                kw = peak.kw * min(1.0, window_s / charge.window_s)
                candidates.append(
                    PeakRecord(period.label, charge.name, kw, peak.start, charge.window_s)
                )
        best = max(candidates, key=lambda peak: peak.kw)
        held_kw = history.peaks.get(period.label, {}).get(charge.name, 0.0)
        if abs(best.kw - held_kw) > ROUNDING_KW:
            changed.append(replace(best, corrects_kw=held_kw))
    return changed


def _known(
    history: History, period: BillingPeriod, charges: Sequence[DemandCharge]
) -> Iterator[PeakRecord]:
    lengths_s = {charge.name: charge.window_s for charge in charges}
    for name, kw in history.peaks.get(period.label, {}).items():
        start, window_s = history.peak_windows.get((period.label, name), (period.start, None))
        # A change of the billing day moves a period by less than a month. The rest is garbled.
        if abs(start - period.start) > 62 * DAY_S or not 0 <= (window_s or 0) <= DAY_S:
            start, window_s = period.start, None
        window_s = window_s or _window_of(history, start, kw, lengths_s.get(name, QUARTER_S))
        yield PeakRecord(period.label, name, kw, start, window_s)


def _window_of(history: History, start: float, kw: float, present_s: int) -> int:
    """The first release stored no length with a peak. It is the one whose energy gives the peak."""
    first = int(start // SLOT_S) * SLOT_S
    for window_s in (present_s, *range(SLOT_S, 3600 + 1, SLOT_S)):
        kwh, metered_s = history.energy.total(first, first + window_s)
        if metered_s >= ENOUGH_METERED * window_s and abs(kwh * 3600 / metered_s - kw) < 1e-3:
            return window_s
    return present_s


def _has_energy(history: History, peak: PeakRecord) -> bool:
    start, window_s = int(peak.start // SLOT_S) * SLOT_S, peak.window_s or QUARTER_S
    kwh, metered_s = history.energy.total(start, start + window_s)
    return bool(window_kw(kwh, metered_s, window_s) >= peak.kw - ROUNDING_KW)


def _highest(
    history: History, period: BillingPeriod, charge: DemandCharge, starts: Floats, now: float
) -> PeakRecord:
    closed = starts[(starts + charge.window_s <= now) | (starts > now)]
    kw, start = 0.0, period.start
    if closed.size:
        kwh, metered_s = history.energy.totals(closed, charge.window_s)
        means_kw = window_kw(kwh, metered_s, charge.window_s)
        kw, start = max(0.0, float(means_kw.max())), float(closed[means_kw.argmax()])
    return PeakRecord(period.label, charge.name, kw, start, charge.window_s)
