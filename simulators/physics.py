"""Batteries and the power electronics in front of them. Power is on the grid side."""

import math
from dataclasses import dataclass

# The taper ends at this share of full power. A judgement: with none, a battery would never fill.
_TRICKLE_SHARE = 0.02
# The share of its power that a cold or hot battery allows. Assumed figures, not measured on a pack.
_COLD_C, _COLD_SHARE = 5, 0.5
_HOT_C, _HOT_SHARE = 45, 0.7
# A judgement: the SoC moves under 2% in this time at 2C, so the taper is followed closely.
_TAPER_STEP_S = 30.0


@dataclass(slots=True)
class Battery:
    """A vehicle's battery: its true SoC, and the power that it will take."""

    capacity_kwh: float
    soc: float
    taper_soc: float = 0.8
    max_kw: float = math.inf
    max_discharge_kw: float = math.inf
    temperature_c: float = 25.0
    stops_at_soc: float = 1.0
    """The vehicle's own charge limit."""

    @property
    def energy_kwh(self) -> float:
        return self.soc * self.capacity_kwh

    @property
    def chargeable_kwh(self) -> float:
        return max(0.0, self.stops_at_soc - self.soc) * self.capacity_kwh

    @property
    def power_share(self) -> float:
        """What the battery's own management allows at its temperature."""
        if self.temperature_c < _COLD_C:
            return _COLD_SHARE
        return _HOT_SHARE if self.temperature_c > _HOT_C else 1.0

    def accepts_kw(self, rated_kw: float) -> float:
        """Constant power up to the knee, then a straight line down to full."""
        if self.soc >= self.stops_at_soc - 1e-12:
            return 0.0
        full_kw = min(rated_kw, self.max_kw) * self.power_share
        if self.soc <= self.taper_soc:
            return full_kw
        return full_kw * max(_TRICKLE_SHARE, (1 - self.soc) / (1 - self.taper_soc))

    def use(self, energy_kwh: float) -> float:
        """Take energy for driving. Returns how much of it the battery lacked."""
        lacking_kwh = max(0.0, energy_kwh - self.energy_kwh)
        self.soc = max(0.0, self.soc - energy_kwh / self.capacity_kwh)
        return lacking_kwh


@dataclass(slots=True)
class PowerStage:
    """One connector's power electronics, which follow a setpoint as far as the battery allows."""

    max_kw: float
    max_discharge_kw: float = 0.0
    min_kw: float = 0.0
    efficiency: float = 0.95
    ramp_kw_per_s: float = math.inf
    battery: Battery | None = None
    kw: float = 0.0
    imported_kwh: float = 0.0
    exported_kwh: float = 0.0

    def plug(self, battery: Battery) -> None:
        self.battery = battery

    def unplug(self) -> None:
        self.battery = None
        self.kw = 0.0

    def settles_at_kw(self, setpoint_kw: float) -> float:
        """Where the power ends up under that setpoint. An infinite one means flat out."""
        battery = self.battery
        if battery is None or abs(setpoint_kw) < self.min_kw - 1e-9:
            return 0.0
        if setpoint_kw >= 0:
            return min(setpoint_kw, battery.accepts_kw(self.max_kw))
        if battery.soc <= 0:
            return 0.0
        most_kw = min(self.max_discharge_kw, battery.max_discharge_kw) * battery.power_share
        return max(setpoint_kw, -most_kw)

    def step(self, setpoint_kw: float, seconds: float) -> float:
        """Run under a setpoint for a while. Returns the kWh drawn, negative for discharge."""
        energy_kwh = 0.0
        while seconds > 0 and self.battery is not None:
            # The taper moves with the state of charge, so long steps are cut up there.
            tapers = setpoint_kw > 0 and self.battery.taper_soc < 1
            part_s = min(seconds, _TAPER_STEP_S) if tapers else seconds
            energy_kwh += self._flow(self.battery, setpoint_kw, part_s)
            seconds -= part_s
        return energy_kwh

    def _flow(self, battery: Battery, setpoint_kw: float, seconds: float) -> float:
        gap_kw = self.settles_at_kw(setpoint_kw) - self.kw
        ramp_s = min(seconds, abs(gap_kw) / self.ramp_kw_per_s)
        moved_kw = gap_kw
        if ramp_s == seconds:
            moved_kw = math.copysign(self.ramp_kw_per_s * seconds, gap_kw)
        energy_kwh = ((self.kw + moved_kw) * seconds - moved_kw * ramp_s / 2) / 3600
        self.kw += moved_kw
        if energy_kwh >= 0:
            energy_kwh = min(energy_kwh, battery.chargeable_kwh / self.efficiency)
            self.imported_kwh += energy_kwh
            stored_kwh = energy_kwh * self.efficiency
        else:
            energy_kwh = max(energy_kwh, -battery.energy_kwh * self.efficiency)
            self.exported_kwh -= energy_kwh
            stored_kwh = energy_kwh / self.efficiency
        battery.soc = min(1.0, max(0.0, battery.soc + stored_kwh / battery.capacity_kwh))
        return energy_kwh
