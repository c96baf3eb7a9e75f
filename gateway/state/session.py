"""One vehicle's time at one connector, and what is known of its battery."""

import math
from collections import deque
from dataclasses import dataclass, field, fields, replace

from gateway.site.wiring import Vehicle
from gateway.state.fullness import Fullness
from gateway.state.history import SessionRecord, habits_name

# A judgement: it rides out a slow feed. Counted energy drifts, so no discharge rests on an older
# SoC.
_SOC_TRUSTED_S = 900.0
_SAME_MOMENT_S = 2.0  # the message that starts a session may carry a reading of its own
# A judgement: it rides out a slow mobile link, and a vehicle does little in that time.
TELEMETRY_MAX_AGE_S = 300.0
_PAST_STATED_KWH = 0.2  # A judgement: more than a charger adds while it is being stopped.
_SOME_KWH = 0.5  # A judgement: more than a vehicle draws to wake up.


@dataclass(frozen=True, slots=True)
class ChargingNeeds:
    """What a vehicle says through its charger. None means that it did not say."""

    bidirectional: bool | None = None
    departure: float | None = None
    energy_kwh: float | None = None
    """What the battery should gain from now on."""
    soc: float | None = None
    target_soc: float | None = None
    capacity_kwh: float | None = None
    max_kw: float | None = None
    max_discharge_kw: float | None = None


@dataclass(slots=True)
class Session:
    """One vehicle's time at one connector: the energy that it has had, and its battery's state."""

    transaction_id: str
    arrived: float
    efficiency: float
    vehicle: Vehicle | None = None
    id_tag: str | None = None
    needs: ChargingNeeds = field(default_factory=ChargingNeeds)
    charged_kwh: float = 0.0
    stored_kwh: float = 0.0
    """The battery's net gain while this process has watched, by the charger's meter."""
    first_need_kwh: float | None = None
    first_soc: float | None = None
    """These two are set once the state of charge and the capacity are both known."""
    fullness: Fullness = field(default_factory=Fullness)
    stopped_soc: float | None = None
    highest_soc: float | None = None
    """For these two, see `SessionRecord`."""
    soc_at: float = -math.inf
    counted_from: float = -math.inf
    """Since when its energy is counted well: the plug-in, the start of this process, or the end of
    a time in which its charger was noncompliant."""
    earlier_kw: float | None = None
    """Its last power before this process began."""
    earlier_kwh: float = 0.0
    """What its battery gained before then."""
    given_departure: float | None = None
    """What an operator has set, until that is withdrawn, or has passed and the need is met."""
    doubts: dict[str, str] = field(default_factory=dict)
    """What it has said that was set aside, in words, by the kind of value."""
    charger_soc: tuple[float, float, float] | None = None
    """The charger's last state of charge, when it first gave that, and `stored_kwh` then."""
    _stored_at_request_kwh: float = 0.0
    _soc: float | None = None
    _stored_at_soc_kwh: float = 0.0
    _trail: deque[tuple[float, float, float]] = field(default_factory=deque)
    """Each recent change of the battery's power: when, `stored_kwh` then, and the new kW."""

    def count(self, kw: float, since: float, now: float) -> None:
        hours = (now - since) / 3600
        battery_kw = kw * self.efficiency if kw > 0 else kw / self.efficiency
        trail = self._trail
        if not trail or trail[-1][2] != battery_kw:
            trail.append((since, self.stored_kwh, battery_kw))
        while len(trail) > 1 and trail[1][0] < now - TELEMETRY_MAX_AGE_S:
            trail.popleft()
        if kw > 0:
            self.charged_kwh += kw * hours
        self.stored_kwh += battery_kw * hours

    def _stored_at_kwh(self, at: float) -> float:
        for since, stored_kwh, battery_kw in reversed(self._trail):
            if since <= at:
                return stored_kwh + battery_kw * (at - since) / 3600
        return self._trail[0][1] if self._trail else self.stored_kwh

    def follow_clock(self, step_s: float) -> None:
        """The host's clock has stepped. A stated departure was dated by it, as the arrival was."""
        self.arrived += step_s
        if self.needs.departure is not None:
            self.needs = replace(self.needs, departure=self.needs.departure + step_s)

    def hear(self, needs: ChargingNeeds) -> None:
        said = {f.name: getattr(needs, f.name) for f in fields(needs)}
        self.needs = replace(self.needs, **{k: v for k, v in said.items() if _usable(k, v)})
        if _usable("energy_kwh", needs.energy_kwh):
            self._stored_at_request_kwh = self.stored_kwh

    def read_soc(self, soc: float, at: float) -> None:
        """`at` is when the battery held that, which may be minutes ago."""
        if 0 <= soc <= 1 and at >= self.soc_at:
            self._soc, self.soc_at, self._stored_at_soc_kwh = soc, at, self._stored_at_kwh(at)

    def revise_soc(self, soc: float, at: float, stored_kwh: float) -> None:
        """That value has been stuck since `at`. A later one from elsewhere stands."""
        if self._soc != soc:
            return
        self._soc, self.soc_at, self._stored_at_soc_kwh = soc, at, stored_kwh
        if soc == 0:
            self._soc = self.first_soc = self.first_need_kwh = None

    def soc(self, capacity_kwh: float | None) -> float | None:
        """The last reading, moved on by the energy metered since."""
        if self._soc is None or capacity_kwh is None:
            return self._soc
        soc = self._soc + (self.stored_kwh - self._stored_at_soc_kwh) / capacity_kwh
        return soc if 0 < soc < 1 else min(1.0, max(0.0, soc))

    def note_level(self, soc: float) -> None:
        """One that has taken nothing may be waiting for a timer of its own."""
        self.highest_soc = max(soc, self.highest_soc or 0.0)
        if self.fullness.full and self.gained_kwh > _SOME_KWH:
            self.stopped_soc = soc

    def soc_is_trusted(self, now: float) -> bool:
        """Since a reading from before the count began, it may have driven or discharged."""
        return self.soc_at >= max(now - _SOC_TRUSTED_S, self.counted_from - _SAME_MOMENT_S)

    def record(self, connector_id: str, departure: float) -> SessionRecord:
        return SessionRecord(
            connector_id,
            self.known_as,
            self.arrived,
            departure,
            max(0.0, self.gained_kwh) if self.first_need_kwh is None else self.first_need_kwh,
            self.first_soc,
            self.fullness.full,
            self.needs.departure,
            self.stated_kwh,
            self.stopped_soc,
            self.highest_soc,
        )

    @property
    def known_as(self) -> str | None:
        return habits_name(self.vehicle.id if self.vehicle else None, self.id_tag)

    @property
    def gained_kwh(self) -> float:
        """Since the plug-in."""
        return self.earlier_kwh + self.stored_kwh

    @property
    def stated_kwh(self) -> float | None:
        """What the vehicle asked for, counted from the start of the session."""
        if self.needs.energy_kwh is None:
            return None
        return self.earlier_kwh + self._stored_at_request_kwh + self.needs.energy_kwh

    @property
    def outgrown(self) -> bool:
        """It has taken more than it asked for."""
        return (self.requested_kwh or 0.0) < -_PAST_STATED_KWH

    @property
    def requested_kwh(self) -> float | None:
        """What is left of the energy that the vehicle asked for."""
        if self.needs.energy_kwh is None:
            return None
        return self.needs.energy_kwh - (self.stored_kwh - self._stored_at_request_kwh)


def _usable(name: str, value: object) -> bool:
    if value is None or isinstance(value, bool):
        return value is not None
    if not isinstance(value, int | float) or not math.isfinite(value):
        return False
    if name.endswith("soc"):
        return 0 <= value <= 1
    return value > 0 if name == "capacity_kwh" else value >= 0 or name == "energy_kwh"
