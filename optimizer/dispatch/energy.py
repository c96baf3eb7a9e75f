"""What a duty takes from a battery, and how much to keep in hand."""

import math
from dataclasses import dataclass
from typing import NamedTuple

Z_99 = 2.33  # the 99th percentile of the standard normal distribution
# A judgement, as assumed in docs/fleet.md and not measured: bad weather makes duties less certain.
# Lower figures risk a stranded vehicle, and higher ones idle part of each battery.
RESERVE_FACTORS = {"clear": 1.0, "rain": 1.15, "snow": 1.25, "cold": 1.30, "heat": 1.10}
_MORE_PER_DEGREE_OF_FROST, _MORE_PER_DEGREE_OF_HEAT, _HEAT_FROM_C = 0.02, 0.01, 40

_GRAVITY = 9.81
_AIR_KG_M3 = 1.225  # the standard atmosphere at sea level
# A judgement: about the last fifty duties count, and the stated figure counts as five. With fewer,
# one odd duty would swing the correction; with many more, it would lag behind the season.
_MEMORY = 0.98
_PRIOR_DUTIES = 5.0
_PLAUSIBLE = (0.25, 4.0)  # A judgement: wide enough to correct a badly stated figure.


class DriveModel(NamedTuple):
    """Turns a duty's distance and payload into energy, by rolling resistance, grade and drag."""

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


# A judgement: typical figures, not measured. `ConsumptionCorrection` makes up for their error.
DRIVES = {
    "baggage_tractor": DriveModel(2500, 0.015, 1.2, 0.88),
    "pushback_tractor": DriveModel(8000, 0.012, 2.0, 0.85),
    "belt_loader": DriveModel(3500, 0.018, 1.5, 0.86),
}


class Weather(NamedTuple):
    """The weather on the ramp, which scales each duty's energy and each vehicle's reserve."""

    condition: str = "clear"
    temperature_c: float | None = None

    @property
    def energy_factor(self) -> float:
        if self.temperature_c is None:
            return 1.0
        frost = _MORE_PER_DEGREE_OF_FROST * max(0.0, -self.temperature_c)
        heat = _MORE_PER_DEGREE_OF_HEAT * max(0.0, self.temperature_c - _HEAT_FROM_C)
        return 1 + frost + heat

    @property
    def reserve_factor(self) -> float:
        return RESERVE_FACTORS[self.condition]


def margin_kwh(variance_kwh2: float) -> float:
    """Covers 99% of outcomes. Variances add, so it grows with the root of the duties."""
    return Z_99 * math.sqrt(variance_kwh2)


@dataclass(slots=True)
class ConsumptionCorrection:
    """Learns the ratio of energy used to energy predicted, for one kind. Old duties fade."""

    used: float = _PRIOR_DUTIES
    predicted: float = _PRIOR_DUTIES

    @property
    def factor(self) -> float:
        return self.used / self.predicted

    def learn(self, predicted_kwh: float, used_kwh: float) -> None:
        """A wild ratio is a charge or a recalibration on the way, and teaches nothing."""
        if predicted_kwh > 0 and _PLAUSIBLE[0] <= used_kwh / predicted_kwh <= _PLAUSIBLE[1]:
            self.used = _MEMORY * self.used + used_kwh / predicted_kwh
            self.predicted = _MEMORY * self.predicted + 1
