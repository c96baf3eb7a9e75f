"""What a duty takes from a battery, and how much to keep in hand."""

import math
from dataclasses import dataclass
from typing import NamedTuple

Z_99 = 2.33
RESERVE_FACTORS = {"clear": 1.0, "rain": 1.15, "snow": 1.25, "cold": 1.30, "heat": 1.10}

_GRAVITY = 9.81
_AIR_KG_M3 = 1.225
_MEMORY = 0.98  # about the last fifty duties count
_PRIOR_DUTIES = 5.0
_PLAUSIBLE = (0.25, 4.0)


class DriveModel(NamedTuple):
    mass_kg: float
    rolling_coefficient: float
    drag_area_m2: float
    efficiency: float
    speed_kmh: float = 20.0
    grade: float = 0.0

    def energy_kwh(self, distance_km: float, payload_kg: float) -> float:
        weight_n = (self.mass_kg + payload_kg) * _GRAVITY
        drag_n = _AIR_KG_M3 * self.drag_area_m2 * (self.speed_kmh / 3.6) ** 2 / 2
        force_n = weight_n * (self.rolling_coefficient + self.grade) + drag_n
        return force_n * distance_km / 3600 / self.efficiency


DRIVES = {
    "baggage_tractor": DriveModel(2500, 0.015, 1.2, 0.88),
    "pushback_tractor": DriveModel(8000, 0.012, 2.0, 0.85),
    "belt_loader": DriveModel(3500, 0.018, 1.5, 0.86),
}


class Weather(NamedTuple):
    condition: str = "clear"
    temperature_c: float | None = None

    @property
    def energy_factor(self) -> float:
        if self.temperature_c is None:
            return 1.0
        return 1 + 0.02 * max(0.0, -self.temperature_c) + 0.01 * max(0.0, self.temperature_c - 40)

    @property
    def reserve_factor(self) -> float:
        return RESERVE_FACTORS[self.condition]


def margin_kwh(variance_kwh2: float) -> float:
    """Covers 99% of outcomes. Variances add, so it grows with the root of the duties."""
    return Z_99 * math.sqrt(variance_kwh2)


@dataclass(slots=True)
class ConsumptionCorrection:
    """Energy used over energy foretold, for one kind, with the old slowly forgotten."""

    used: float = _PRIOR_DUTIES
    predicted: float = _PRIOR_DUTIES

    @property
    def factor(self) -> float:
        return self.used / self.predicted

    def learn(self, foretold_kwh: float, used_kwh: float) -> None:
        """A wild ratio is a charge or a recalibration on the way, and teaches nothing."""
        if foretold_kwh > 0 and _PLAUSIBLE[0] <= used_kwh / foretold_kwh <= _PLAUSIBLE[1]:
            self.used = _MEMORY * self.used + used_kwh / foretold_kwh
            self.predicted = _MEMORY * self.predicted + 1
