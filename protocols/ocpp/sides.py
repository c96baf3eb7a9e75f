"""Between the grid side of a charger and the side on which it limits and meters."""

from typing import Literal, NamedTuple


class PowerSide(NamedTuple):
    """Converts between the grid side and the side on which a station limits and meters.

    `charging` and `discharging` are the station's own figure for each kW or kWh on the grid side.
    """

    charging: float = 1.0
    discharging: float = 1.0
    least_kw: float = 0.0
    """No setpoint of this much or more is converted to less, since the station might then stop."""

    def to_station(self, grid_kw: float) -> float:
        if grid_kw < 0:
            return grid_kw * self.discharging
        return max(grid_kw * self.charging, min(grid_kw, self.least_kw))

    def to_grid(self, station_kw: float) -> float:
        """A power or an energy, negative for discharge."""
        return station_kw / (self.discharging if station_kw < 0 else self.charging)


GRID = PowerSide()


def side_of(
    stated: Literal["grid", "vehicle"] | None, efficiency: float, min_kw: float
) -> PowerSide:
    """With the side unknown, each direction takes the one that puts more on the grid side.

    The grid side then carries no more than its setpoint, and no more than was read.
    """
    if stated is None:
        return PowerSide(efficiency, 1.0, min_kw)
    return PowerSide(efficiency, 1 / efficiency) if stated == "vehicle" else GRID
