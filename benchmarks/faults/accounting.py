"""The site's energy, added up apart, against the gateway's energy, peaks and ratchet floors."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, tzinfo

from benchmarks.faults.disk import State
from benchmarks.faults.host import Host
from benchmarks.faults.invariants import RESPONSE_S, BrokenInvariantError
from benchmarks.faults.meter import Meter
from benchmarks.faults.settings import RATCHET_SHARE, Charge, Settings
from benchmarks.faults.world import Port

_SLOT_S = 300
_FLUSH_S = 5.0  # docs/failures.md: what a crash may lose
_ROUNDING_KW = 1e-3
_KNOWN_SHARE = 0.8  # docs/failures.md: a window metered for this long is taken to be known


@dataclass(slots=True)
class _Entry:
    ends: float
    """In the run's own time."""
    kw: float
    clock_error_s: float


class Accounting:
    def __init__(self, host: Host, meter: Meter, ports: Sequence[Port], step_s: float) -> None:
        self._host = host
        self._meter = meter
        self._outside = [] if meter.behind else ports
        self._step_s = step_s
        self._entries: list[_Entry] = []
        self._first_of_process = 0
        self._allowed_kw: tuple[float, float] | None = None
        self._may_be_missing = True
        self._recorded_kwh = self._written_at = self._written_error_s = self._highest_kw = 0.0
        self._lowest_kw = 0.0
        self._unread_at: list[float] = []
        self._disturbed = False
        """Energy has been moved or destroyed, so a peak may stand that it no longer shows."""
        self._kept: dict[tuple[str, Charge], float] = {}

    def check_energy(self, now: float) -> None:
        """Call it after each cycle. That records the reading of the cycle before."""
        host, meter = self._host, self._meter
        assert host.controller is not None
        recorded_kwh = host.disk.recorded_kwh + host.controller.demand_tracker.unsaved_kwh
        kw = (recorded_kwh - self._recorded_kwh) * 3600 / self._step_s
        self._recorded_kwh = recorded_kwh
        low_kw, high_kw = self._allowed_kw or (math.inf, -math.inf)
        if low_kw - _ROUNDING_KW <= kw <= high_kw + _ROUNDING_KW:
            # A zero that may have been missing is left out, which can only raise a window's mean.
            if abs(kw) > 1e-7 or not self._may_be_missing:
                self._entries.append(_Entry(now, kw, host.clock_error_s))
            else:
                self._entries.append(_Entry(now, math.nan, host.clock_error_s))
            self._lowest_kw, self._highest_kw = min(self._lowest_kw, kw), max(self._highest_kw, kw)
        elif abs(kw) > _ROUNDING_KW or not self._may_be_missing:
            gave = f"{low_kw:.3f} to {high_kw:.3f} kW" if self._allowed_kw else "nothing"
            raise BrokenInvariantError(f"the store holds {kw:.3f} kW and the meter gave {gave}")
        ranges_kw = [_reported_kw(port, now) for port in self._outside]
        self._allowed_kw = (
            meter.given_kw + sum(low for low, _ in ranges_kw),
            meter.given_kw + sum(high for _, high in ranges_kw),
        )
        self._allowed_kw = None if meter.missing else self._allowed_kw
        self._may_be_missing = meter.missing or meter.doubtful_until > now
        if host.disk.state is State.SOUND:
            self._written_at, self._written_error_s = now, host.clock_error_s

    def clock_stepped(self) -> None:
        """What the running process has recorded moves with its clock."""
        self._disturbed = True
        self._kept.clear()
        for entry in self._entries[self._first_of_process :]:
            entry.clock_error_s = self._host.clock_error_s

    def crashed(self) -> None:
        """A crash loses what a failing disk had not taken and the last seconds, and no more."""
        stored_kwh = self._stored_kwh()
        held_kwh = sum(e.kw for e in self._entries if not math.isnan(e.kw)) * self._step_s / 3600
        lost_since = self._written_at - _FLUSH_S - 2 * self._step_s
        slack_kwh = 1e-8
        while abs(held_kwh - stored_kwh) > slack_kwh:
            if len(self._entries) == self._first_of_process or self._entries[-1].ends < lost_since:
                raise BrokenInvariantError(f"the store holds {stored_kwh - held_kwh:+.3f} kWh more")
            entry = self._entries.pop()
            entry_kwh = 0.0 if math.isnan(entry.kw) else entry.kw * self._step_s / 3600
            held_kwh -= entry_kwh
        for entry in self._entries[self._first_of_process :]:
            entry.clock_error_s = self._written_error_s
        self._first_of_process = len(self._entries)
        self._recorded_kwh = self._host.disk.recorded_kwh
        self._allowed_kw, self._may_be_missing = None, True

    def zero_page(self, index: int, settings: Settings) -> None:
        """Destroy a page of the store. It held the peaks or some energy, and not both."""
        disk, closed = self._host.disk, self._entries[-1].ends - _FLUSH_S if self._entries else 0.0
        rows = disk.query(
            lambda store: store.execute("SELECT period, charge, kw FROM peaks").fetchall()
        )
        stored_kw = {(month, name): kw for month, name, kw in rows}
        self._kept.clear()  # their energy is gone, and this may be their page
        for charge in settings.charges:
            for month, low_kw, _ in self._windows(charge, settings, closed):
                kept_kw = min(low_kw, stored_kw.get((month, charge.name), 0.0))
                self._kept[month, charge] = max(kept_kw, self._kept.get((month, charge), 0.0))
        disk.zero_page(index)
        self._disturbed = True
        # What is left of the energy is unknown, so it counts for the total and for no window.
        self._entries = [replace(entry, kw=math.nan) for entry in self._entries]
        self._entries.insert(0, _Entry(-math.inf, self._stored_kwh() * 3600 / self._step_s, 0.0))
        self._first_of_process = len(self._entries)

    def started_unread(self) -> None:
        """The window in progress may be closed on this process's part of it alone."""
        self._unread_at.append(self._host.clock.now())

    def settings_changed(self) -> None:
        self._kept.clear()

    def check_peaks(self, settings: Settings, now: float) -> None:
        assert self._host.controller is not None
        demands = self._host.controller.snapshot.demands
        this_month = _month(self._host.clock.now(), settings.site.zone)
        for charge in settings.charges:
            low = defaultdict(float, {m: kw for (m, c), kw in self._kept.items() if c == charge})
            high: dict[str, float] = defaultdict(float)
            for month, low_kw, high_kw in self._windows(charge, settings, now):
                low[month], high[month] = max(low[month], low_kw), max(high[month], high_kw)
            demand = demands[charge.name]
            peaks_kw = (low[this_month], high[this_month])
            floors_kw = (_floor_kw(low, this_month), _floor_kw(high, this_month))
            for what, kw, (low_kw, high_kw) in (
                ("peak", demand.peak_kw, peaks_kw),
                ("ratchet floor", demand.floor_kw, floors_kw),
            ):
                most_kw = self._highest_kw if self._disturbed else high_kw
                if not low_kw - _ROUNDING_KW <= kw <= most_kw + _ROUNDING_KW:
                    raise BrokenInvariantError(
                        f"the {what} of {charge.name!r} is {kw:.2f} kW, and the meter's energy "
                        f"gives {low_kw:.2f} to {most_kw:.2f}"
                    )

    def _windows(
        self, charge: Charge, settings: Settings, closed: float
    ) -> Iterator[tuple[str, float, float]]:
        """The month, and the least and the most mean power, of each window that has ended."""
        slots: dict[int, list[float]] = defaultdict(lambda: [0.0, 0.0, 0.0])
        for entry in (entry for entry in self._entries if entry.ends > -math.inf):
            ends = self._host.began + entry.ends + entry.clock_error_s
            slot = slots[int((ends - self._step_s / 2) // _SLOT_S) * _SLOT_S]
            if math.isnan(entry.kw):
                slot[2] += self._step_s
            else:
                slot[0] += entry.kw * self._step_s
                slot[1] += self._step_s
        stride_s, zone = _SLOT_S if charge.moving else charge.window_s, settings.site.zone
        starts = {s - s % stride_s - k for s in slots for k in range(0, charge.window_s, stride_s)}
        # Energy that a step of the clock has moved is off by a flush at each edge of a window.
        blur_s = 2 * (_FLUSH_S + self._step_s) if self._disturbed else 0.0
        for start in starts:
            end, month = start + charge.window_s, _month(start, zone)
            if end > self._host.clock.started + closed or _month(end - 1, zone) != month:
                continue
            held = [slots[s] for s in range(start, end, _SLOT_S) if s in slots]
            kws, metered_s, unsure_s = (sum(slot[n] for slot in held) for n in range(3))
            known_s = _KNOWN_SHARE * charge.window_s
            longest_s = metered_s + unsure_s + blur_s
            longest_s = (
                max(longest_s, charge.window_s) if metered_s - blur_s < known_s else longest_s
            )
            shortest_s = max(metered_s, known_s) if metered_s + unsure_s >= known_s else longest_s
            blurred_kws = blur_s * self._highest_kw - (blur_s + unsure_s) * self._lowest_kw
            split = any(start < at < end for at in self._unread_at)
            most_kw = self._highest_kw if split else kws / shortest_s
            yield month, (kws - blurred_kws) / longest_s, most_kw

    def _stored_kwh(self) -> float:
        query = "SELECT total(site_kwh) FROM slots"
        return float(self._host.disk.query(lambda store: store.execute(query).fetchone()[0]))


def _month(moment: float, zone: tzinfo) -> str:
    return f"{datetime.fromtimestamp(moment, zone):%Y-%m}"


def _floor_kw(peaks_kw: dict[str, float], month: str) -> float:
    def number(label: str) -> int:
        return 12 * int(label[:4]) + int(label[5:])

    earlier = (kw for label, kw in peaks_kw.items() if 0 < number(month) - number(label) <= 2)
    return max(peaks_kw[month], RATCHET_SHARE * max(earlier, default=0.0))


def _reported_kw(port: Port, now: float) -> tuple[float, float]:
    """What may be recorded for a charger that the meter leaves out."""
    spec = port.spec
    if not port.sound_since(now - RESPONSE_S) or now - port.plugged_at < RESPONSE_S:
        low_kw, high_kw = -spec.max_discharge_kw, spec.max_kw
    else:
        low_kw, high_kw = min(port.recent_kw), max(port.recent_kw)
        low_kw, high_kw = min(low_kw, port.stage.kw), max(high_kw, port.stage.kw)
    error = 1 / spec.efficiency - 1 + 1e-3  # it may meter on either side of its losses
    return low_kw - error * abs(low_kw), high_kw + error * abs(high_kw)
