"""What a battery can take, and what using it costs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from optimizer.arrays import Floats
from optimizer.soc_paths import SocPaths

Chemistry = Literal["lfp", "nmc"]

_GAS_CONSTANT = 8.314  # J/(mol K)
# The wear model of docs/battery.md. Its figures are typical ones, and no pack was measured.
# Together they give a life within a factor of two of the range of four cell models in NREL's
# BLAST-Lite, which tests/optimizer/test_battery.py checks.
_CYCLE_ACTIVATION = 31_000.0  # J/mol
_CALENDAR_ACTIVATION = {"lfp": 24_500.0, "nmc": 33_000.0}
_CYCLE_LIFE = {"lfp": 5000.0, "nmc": 4500.0}
_RATED_DEPTH = 0.8
_LIFE_ENDS_AT_LOSS = 0.2
_CALENDAR_LOSS_A_YEAR = 0.018  # at 25 °C and the usual state of charge
_USUAL_SOC = 0.6
_CALENDAR_SOC_SLOPE = {"lfp": 1.2, "nmc": 1.65}  # 1.55 and 1.8 times as fast at 90% as at 50%
# The last point only carries the line on past 2C, at 1 more for each C.
_C_RATES, _C_FACTORS = (0.0, 0.5, 1.0, 2.0, 102.0), (1.0, 1.0, 1.15, 1.6, 101.6)
_SHALLOW_FACTOR, _FACTOR_PER_DEPTH = 0.8, 0.4  # 1 at half depth

# A judgement: lithium plating makes cycling about twice as dear at -5 °C. Without this, the plan
# would favour cold batteries for V2G.
_PLATING_BELOW_C, _PLATING_DOUBLES_IN_C = 10, 15
# A judgement: typical of how a vehicle protects a cold or hot pack. Much higher shares would count
# on power that it refuses, and much lower ones would hold it back.
_COLD_C, _COLD_POWER_SHARE = 5, 0.5
_HOT_C, _HOT_POWER_SHARE = 45, 0.7
# By °C, in straight lines. 80% at -10 and 95% at 50 are typical of lithium cells. The other
# points are a judgement.
_USABLE_SHARES = {-30: 0.6, -10: 0.8, 15: 1.0, 40: 1.0, 50: 0.95}


def power_derating(temperature_c: float) -> float:
    """The share of full power that a battery takes at this temperature."""
    return (
        _COLD_POWER_SHARE
        if temperature_c < _COLD_C
        else _HOT_POWER_SHARE
        if temperature_c > _HOT_C
        else 1.0
    )


def usable_share(temperature_c: float) -> float:
    """The share of its capacity that a battery can give at this temperature."""
    return float(np.interp(temperature_c, list(_USABLE_SHARES), list(_USABLE_SHARES.values())))


def _arrhenius(activation: float, temperature_c: float) -> float:
    return math.exp(activation / _GAS_CONSTANT * (1 / 298.15 - 1 / (temperature_c + 273.15)))


def _cycle_heat_factor(temperature_c: float) -> float:
    """The Arrhenius law would make cold cycling cheap, where lithium plating makes it dear."""
    if temperature_c >= 25:
        return _arrhenius(_CYCLE_ACTIVATION, temperature_c)
    return 1 + max(0.0, _PLATING_BELOW_C - temperature_c) / _PLATING_DOUBLES_IN_C


class LifeUsed(NamedTuple):
    """By path, shares of a battery's life, which ends at 80% of its capacity."""

    by_cycles: Floats
    by_age: Floats


@dataclass(frozen=True, slots=True)
class WearModel:
    """What cycling and holding a battery cost of its life, in money.

    Power and energy are at the battery. Wear is paid on each kWh in and on each kWh out.
    """

    capacity_kwh: float
    pack_cost: float
    resale_value: float = 0.0
    cycle_life: float | None = None
    chemistry: Chemistry = "lfp"
    flat_cost_per_kwh: float | None = None

    @property
    def base_cost_per_kwh(self) -> float:
        cycles = self.cycle_life or _CYCLE_LIFE[self.chemistry]
        throughput_kwh = 2 * cycles * _RATED_DEPTH * self.capacity_kwh
        return (self.pack_cost - self.resale_value) / throughput_kwh

    def cost_per_kwh(self, kw: float, temperature_c: float = 25.0, depth: float = 0.5) -> float:
        if self.flat_cost_per_kwh is not None:
            return self.flat_cost_per_kwh
        c_factor = float(np.interp(abs(kw) / self.capacity_kwh, _C_RATES, _C_FACTORS))
        depth_factor = _SHALLOW_FACTOR + _FACTOR_PER_DEPTH * depth
        factors = c_factor * depth_factor * _cycle_heat_factor(temperature_c)
        return self.base_cost_per_kwh * factors

    def segments(
        self, max_kw: float, temperature_c: float = 25.0, depth: float = 0.5
    ) -> list[tuple[float, float]]:
        """Power up to `max_kw` as bands of (width in kW, cost per kWh), cheapest first."""
        if self.flat_cost_per_kwh is not None or max_kw <= 0:
            return [(max(max_kw, 0.0), self.cost_per_kwh(0, temperature_c, depth))]
        knees = [c * self.capacity_kwh for c in _C_RATES if c * self.capacity_kwh < max_kw]
        points = [(kw, kw * self.cost_per_kwh(kw, temperature_c, depth)) for kw in [*knees, max_kw]]
        return [
            (kw - last_kw, (cost - last_cost) / (kw - last_kw))
            for (last_kw, last_cost), (kw, cost) in pairwise(points)
        ]

    def calendar_cost_per_hour(self, soc: float, temperature_c: float = 25.0) -> float:
        """Linear in the state of charge. A flat cost stands for this too."""
        if self.flat_cost_per_kwh is not None:
            return 0.0
        heat = _arrhenius(_CALENDAR_ACTIVATION[self.chemistry], temperature_c)
        fullness = 1 + _CALENDAR_SOC_SLOPE[self.chemistry] * (soc - _USUAL_SOC)
        share_of_life = _CALENDAR_LOSS_A_YEAR * heat * fullness / _LIFE_ENDS_AT_LOSS / 8760
        return (self.pack_cost - self.resale_value) * share_of_life

    def holding_cost_per_kwh_hour(self, temperature_c: float = 25.0) -> float:
        """What each stored kWh adds to calendar ageing."""
        full, empty = (self.calendar_cost_per_hour(soc, temperature_c) for soc in (1.0, 0.0))
        return (full - empty) / self.capacity_kwh

    def life_used(self, socs: Sequence[Floats], step_s: float) -> LifeUsed:
        """Over paths of states of charge. A flat cost says nothing of life, and is set aside."""
        cells, paths = replace(self, flat_cost_per_kwh=None), SocPaths(socs, step_s)
        ageing = cells.calendar_cost_per_hour(0.0) * paths.hours + cells._holding_costs(paths)
        value = self.pack_cost - self.resale_value
        return LifeUsed(cells._cycling_costs(paths) / value, ageing / value)

    def trajectory_cost(self, soc: Floats, step_s: float, temperature_c: float = 25.0) -> float:
        return self.cost_of_paths([soc], step_s, temperature_c)

    def cost_of_paths(
        self, socs: Sequence[Floats], step_s: float, temperature_c: float = 25.0
    ) -> float:
        """The wear of paths of states of charge. Of ageing, only what charge adds is counted."""
        paths = SocPaths(socs, step_s)
        if self.flat_cost_per_kwh is not None:
            return float(paths.moved.sum()) * self.capacity_kwh * self.flat_cost_per_kwh
        cycling = self._cycling_costs(paths, temperature_c)
        return float((cycling + self._holding_costs(paths, temperature_c)).sum())

    def _cycling_costs(self, paths: SocPaths, temperature_c: float = 25.0) -> Floats:
        c_factors = np.interp(paths.moved * 3600 / paths.step_s, _C_RATES, _C_FACTORS)
        depth_factors = _SHALLOW_FACTOR + _FACTOR_PER_DEPTH * paths.mean_depths()
        full_cost = self.capacity_kwh * self.base_cost_per_kwh * _cycle_heat_factor(temperature_c)
        return full_cost * depth_factors * paths.by_path(paths.moved * c_factors)

    def _holding_costs(self, paths: SocPaths, temperature_c: float = 25.0) -> Floats:
        return paths.soc_hours() * self.capacity_kwh * self.holding_cost_per_kwh_hour(temperature_c)
