"""A meter of the campaign: what it gives the gateway, and what that much can be held to mean."""

import math
import random
from collections.abc import Sequence

from benchmarks.faults.world import Port

LIES = {"zero": 0.0, "a thousandth": 0.001, "a tenth": 0.1, "the wrong sign": -1.0}
FAULTS = ("silent", "frozen", "nan", "wild", *LIES)
NOTHING_SHARE = 0.005  # of the limit; docs/meters.md
_FROZEN_S = 600.0  # the longest that an unchanged value is believed
_SILENT_S = 8.0
_SEEN_STILL_S = 10.0  # an unchanged value is on record by then
_SHOWN_UP_S = 40.0  # chargers that contradict a meter have reported it twice by then
_PLAINLY = 0.75  # a reading under this share of the chargers' power is no error of measurement


class Meter:
    """One point under one limit."""

    def __init__(self, name: str, behind: Sequence[tuple[Port, float]], floor_kw: float) -> None:
        """`behind` has the chargers that it sees. `floor_kw` is the site file's least load."""
        self.name = name
        self.behind = behind
        self.fault = ""
        self.given_kw = 0.0
        """Its last value that was a number."""
        self.shown_kw: tuple[float, float] | None = None
        """The base load that charging, and discharge, may count on. None if it is missing."""
        self.lying = False
        self.missing = True
        """Nothing may be recorded from it."""
        self.doubtful_until = 0.0
        """Until then a careful gateway may take it for missing, even if it is sound."""
        self._floor_kw = floor_kw
        self._fault_began = self._fault_ends = self._heard = self._chargers_kw = 0.0
        self._base_load_kw = 0.0
        self._contradicted = math.inf
        self._caught_kw = self._lied_kw = -math.inf

    def fail(self, fault: str, now: float, until: float) -> None:
        if not self.fault and now >= self._fault_ends:
            self.fault, self._fault_began, self._fault_ends = fault, now, until

    def restart(self, now: float, store_sound_since: float, crashed: float) -> None:
        """A new process has heard nothing, and has yet to catch a lie. Only the store can tell it
        for how long a value has stood still, and only if the last process saw that."""
        unseen = self._fault_began > crashed - _SEEN_STILL_S
        if self.fault == "frozen" and (unseen or store_sound_since >= self._fault_began):
            self._fault_began, self.shown_kw = now, (self._base_load_kw, self._base_load_kw)
        self._heard, self._contradicted, self._caught_kw = -math.inf, math.inf, -math.inf
        if self.lying and self.shown_kw is None:
            self.shown_kw = (math.inf, 0.0)

    def read(
        self, base_load_kw: float, jumped: bool, limit_kw: float, now: float, rng: random.Random
    ) -> float | None:
        """Returns what it answers, or None for silence."""
        chargers_kw = sum(weight * port.stage.kw for port, weight in self.behind)
        true_kw = base_load_kw + chargers_kw * (1 + rng.uniform(-1e-6, 1e-6))
        jumped |= bool(self.fault)  # it may have, while the meter did not show it
        fault = self.fault = self.fault if now < self._fault_ends else ""
        self.lying, before_kw = fault in LIES, self.given_kw
        if not fault:
            self.given_kw, self.shown_kw, self._base_load_kw = (
                true_kw,
                (base_load_kw, base_load_kw),
                base_load_kw,
            )
            self._contradicted, self._caught_kw = math.inf, -math.inf
            # A fall of both, or to a fiftieth, looks like a lie; docs/meters.md.
            collapsed = abs(true_kw) <= 0.02 * (before_kw - true_kw)
            if jumped and (collapsed or chargers_kw < self._chargers_kw - 0.1):
                self._lied_kw = max(self._lied_kw, true_kw, 0.0)
        elif self.lying:
            self.given_kw = LIES[fault] * true_kw
            self._lied_kw = max(self._lied_kw, self.given_kw, 0.0)
            self._judge_lie(limit_kw, now)
        elif fault == "frozen" and self.given_kw < chargers_kw + self._floor_kw:
            self._lied_kw = max(self._lied_kw, self.given_kw, 0.0)
        believed_s = {"frozen": _FROZEN_S, "silent": _SILENT_S}.get(fault, -math.inf)
        if fault and not self.lying and now - self._fault_began > believed_s:
            self.shown_kw = None
        self._chargers_kw = chargers_kw
        if fault or self._lied_kw > -math.inf:
            self.doubtful_until = now + 1
        cleared = not fault and true_kw > self._lied_kw + NOTHING_SHARE * limit_kw + 0.01
        if cleared and not any(_fell_unheard(port, now) for port, _ in self.behind):
            self._lied_kw = -math.inf
        self._heard = self._heard if fault == "silent" else now
        self.missing = fault in ("nan", "wild") or now - self._heard > _SILENT_S
        answers = {"silent": None, "nan": math.nan, "wild": 3e7}
        return answers.get(fault, self.given_kw)

    def _judge_lie(self, limit_kw: float, now: float) -> None:
        """A lie that nothing rules out binds nobody. Any other must give no more headroom, and be
        found out if the chargers' own meters show it up."""
        kw, nothing_kw = self.given_kw, NOTHING_SHARE * limit_kw
        powers_kw = (weight * _surely_kw(port, now) for port, weight in self.behind)
        least_kw = sum(min(_PLAINLY * kw, kw / _PLAINLY) for kw in powers_kw) + self._floor_kw
        contradicted = kw < least_kw - 0.25 * abs(self._floor_kw) - 2 * max(0.5, nothing_kw)
        self._contradicted = min(self._contradicted, now) if contradicted else math.inf
        if now - self._contradicted >= _SHOWN_UP_S:
            self._caught_kw = max(self._caught_kw, kw)
        is_nothing = abs(kw) < nothing_kw and bool(self.behind)
        as_caught = is_nothing and kw < self._caught_kw + nothing_kw / 2
        if as_caught or (contradicted and self._caught_kw > -math.inf):
            self.shown_kw = None
            return
        self._caught_kw = -math.inf
        if not (contradicted or is_nothing):
            self.shown_kw = (-math.inf, math.inf)
        elif self.shown_kw is None:
            self.shown_kw = (math.inf, 0.0)


def _surely_kw(port: Port, now: float) -> float:
    """The least that the gateway has been told that it draws."""
    if port.sound_since(now - 30):
        return min(*port.recent_kw, port.setpoint_kw(now))
    return -port.spec.max_discharge_kw


def _fell_unheard(port: Port, now: float) -> bool:
    """Its last report is too high, and may go on contradicting a meter that has been mended."""
    return not port.sound_since(now - 30) and max(port.recent_kw) > port.stage.kw + 0.1
