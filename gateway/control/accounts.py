"""The books: energy by five-minute slot, the demand windows in progress, and the peaks."""

import logging
from collections.abc import Iterable
from typing import NamedTuple

from gateway.control.clock import Clock
from gateway.control.history import History
from gateway.control.records import SLOT_S, Peak, Recorder, Slot
from gateway.control.snapshot import Demand, Window
from optimizer.durations import QUARTER_S
from optimizer.tariff import BillingPeriod, DemandCharge, Tariff

log = logging.getLogger(__name__)

RECENT_S = 3 * 3600
_FLUSH_S = 5.0
_ENOUGH_METERED = 0.8  # a window metered for this share of its time is taken to be known


class Flows(NamedTuple):
    site_kw: float | None = None
    load_kw: float | None = None
    charging_kw: float = 0.0
    discharging_kw: float = 0.0
    solar_kw: float | None = None
    estimated: bool = False
    """`site_kw` holds an estimate for a charger that does not report."""


class Accounts:
    """Energy is power times monotonic time, so a step of the system clock makes or loses none."""

    def __init__(
        self, tariff: Tariff, clock: Clock, history: History, record: Recorder, step_s: float
    ) -> None:
        self._clock = clock
        self._history = history
        self._record = record
        self._longest_hold_s = max(10.0, 2 * step_s)
        self._flows = Flows()
        self._sampled = self._flushed = clock.monotonic()
        self._slots: dict[int, Slot] = {}
        self._unsaved = Slot(_slot_of(clock.now()))
        self.use(tariff)

    def use(self, tariff: Tariff) -> None:
        self.tariff = tariff
        self._begin_period(tariff.billing_period(self._clock.now()))
        self._open_windows(self._unsaved.start)

    def restore(self, recent: Iterable[Slot]) -> None:
        """Take up the stored slots of the last hours, and close the windows that ended since."""
        self._slots = {slot.start: slot for slot in recent}
        ended = {start + k * SLOT_S for start in self._slots for k in range(3600 // SLOT_S)}
        for start in sorted(start for start in ended if start < self._unsaved.start):
            self._note_peaks(start + SLOT_S)

    def sample(self, flows: Flows) -> None:
        """Book the flows held since the last sample, and hold these from now on."""
        now, moment = self._clock.now(), self._clock.monotonic()
        elapsed_s = moment - self._sampled
        at = now - elapsed_s if elapsed_s <= self._longest_hold_s else now
        while at < now:
            self._enter(_slot_of(at))
            until = min(now, self._unsaved.start + SLOT_S)
            self._book(until - at)
            at = until
        self._enter(_slot_of(now))
        self._flows, self._sampled = flows, moment
        if moment - self._flushed >= _FLUSH_S:
            self.flush()

    @property
    def unsaved_kwh(self) -> float:
        """The site's energy that a crash now would lose."""
        return self._unsaved.site_kwh

    def flush(self) -> None:
        self._flushed = self._clock.monotonic()
        start = self._unsaved.start
        if self._unsaved != Slot(start):
            self._slots.setdefault(start, Slot(start)).add(self._unsaved)
            self._record(self._unsaved)
            self._unsaved = Slot(start)

    def demands(self) -> dict[str, Demand]:
        peaks = self._history.peaks.get(self.period.label, {})
        demands = {}
        for charge in self.charges:
            peak_kw = peaks.get(charge.name, 0.0)
            windows = tuple(self._window(s, s + charge.window_s) for s in self._open[charge.name])
            floor_kw = max(peak_kw, self._ratchets[charge.name])
            demands[charge.name] = Demand(charge.name, peak_kw, floor_kw, windows)
        return demands

    def _book(self, seconds: float) -> None:
        flows, slot, hours = self._flows, self._unsaved, seconds / 3600
        if flows.site_kw is not None and flows.load_kw is not None:
            slot.site_kwh += flows.site_kw * hours
            slot.load_kwh += flows.load_kw * hours
            slot.metered_s += seconds
            self.month_kwh += flows.site_kw * hours
        if flows.solar_kw is not None:
            slot.solar_kwh += flows.solar_kw * hours
            slot.solar_s += seconds
        slot.charged_kwh += flows.charging_kw * hours
        slot.discharged_kwh += flows.discharging_kw * hours

    def _enter(self, start: int) -> None:
        before = self._unsaved.start
        if start == before:
            return
        self.flush()
        self._unsaved = Slot(start)
        self._note_peaks(before + SLOT_S)
        if before // QUARTER_S != start // QUARTER_S:
            self._note_quarter(before - before % QUARTER_S)
        self._slots = {s: slot for s, slot in self._slots.items() if abs(s - start) <= RECENT_S}
        if not self.period.start <= start < self.period.end:
            self._begin_period(self.tariff.billing_period(start))
            self._history.forget_old(min(start, before))
        self._open_windows(start)

    def _begin_period(self, period: BillingPeriod) -> None:
        self.period = period
        self.charges = self.tariff.demand_charges(period)
        self._ratchets = {
            charge.name: self.tariff.ratchet_floor_kw(charge, period, self._history.peaks)
            for charge in self.charges
        }
        quarters = self._history.site_kw.items()
        self.month_kwh = sum(kw / 4 for start, kw in quarters if period.start <= start < period.end)
        self._billed = {charge.name: _billed_starts(charge, period) for charge in self.charges}

    def _open_windows(self, slot_start: int) -> None:
        self._open = {
            charge.name: [
                start
                for start in range(slot_start, slot_start - int(charge.window_s), -SLOT_S)
                if start in self._billed[charge.name]
            ]
            for charge in self.charges
        }

    def _total(self, start: int, end: int) -> Slot:
        total = Slot(start)
        for slot_start in range(start, end, SLOT_S):
            if slot := self._slots.get(slot_start):
                total.add(slot)
        if start <= self._unsaved.start < end:
            total.add(self._unsaved)
        return total

    def _window(self, start: int, end: float) -> Window:
        total = self._total(start, int(end))
        # After the clock steps back, a slot holds more seconds than have passed in it.
        share = min(1.0, max(0.0, self._clock.now() - start) / (total.metered_s or 1.0))
        return Window(start, end, share * total.site_kwh, share * total.metered_s)

    def _note_peaks(self, end: int) -> None:
        """Close the windows that end then."""
        period, charges, billed = self.period, self.charges, self._billed
        if not period.start < end <= period.end:
            period = self.tariff.billing_period(end - 1)
            charges = self.tariff.demand_charges(period)
            billed = {charge.name: _billed_starts(charge, period) for charge in charges}
        for charge in charges:
            start = end - int(charge.window_s)
            if start not in billed[charge.name]:
                continue
            total = self._total(start, end)
            known = total.metered_s >= _ENOUGH_METERED * charge.window_s
            # Of a window with a long gap, only what was metered is certain.
            kw = total.site_kwh * 3600 / (total.metered_s if known else charge.window_s)
            peaks = self._history.peaks.setdefault(period.label, {})
            if kw > peaks.get(charge.name, 0.0):
                if kw > 1.01 * peaks.get(charge.name, 0.0):
                    log.info("New peak for %s (%s): %.1f kW", period.label, charge.name, kw)
                peaks[charge.name] = kw
                self._record(Peak(period.label, charge.name, kw, start))

    def _note_quarter(self, start: int) -> None:
        add_quarter(self._history, self._total(start, start + QUARTER_S))


def add_quarter(history: History, total: Slot) -> None:
    """Enter a quarter hour's energy as mean power, if enough of it was metered."""
    if total.metered_s >= QUARTER_S / 3:
        history.site_kw[total.start] = total.site_kwh * 3600 / total.metered_s
        history.load_kw[total.start] = total.load_kwh * 3600 / total.metered_s
    if total.solar_s >= QUARTER_S / 3:
        history.solar_kw[total.start] = total.solar_kwh * 3600 / total.solar_s


def _slot_of(moment: float) -> int:
    return int(moment // SLOT_S) * SLOT_S


def _billed_starts(charge: DemandCharge, period: BillingPeriod) -> set[int]:
    """The starts of the windows that this charge bills in the period."""
    return set(charge.window_starts(period, period.start, period.end).astype(int).tolist())
