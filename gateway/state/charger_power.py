"""Bounds on the chargers' part of one meter reading."""

from collections.abc import Sequence
from typing import NamedTuple

from gateway.state.connector import ConnectorState

Behind = Sequence[tuple[ConnectorState, float]]
"""Connectors, each with the share of its power that the meter sees."""


class ChargerPowerBounds(NamedTuple):
    """The least and most that the chargers may add to one meter reading, and why it is a range."""

    low_kw: float = 0.0
    high_kw: float = 0.0
    """By their last reports, and by the setpoints that they have had since."""
    least_kw: float = 0.0
    """If every vehicle had just stopped charging, or begun its whole discharge."""
    most_kw: float = 0.0
    """If every vehicle had just stopped discharging, or begun to take its whole setpoint."""
    quiet_kw: float = 0.0
    """The part of the range that no report will settle: all of an offline charger's, and what
    one that has gone quiet was set to beyond its last report."""
    unmetered_kw: float = 0.0
    """The part from those that have not reported yet."""
    rising_kw: float = 0.0
    falling_kw: float = 0.0
    """How far they may still move to follow recent setpoints."""
    offline_low_kw: float = 0.0
    """The part of `low_kw` that comes from chargers that are offline."""
    overdue_charge_kw: float = 0.0
    overdue_discharge_kw: float = 0.0
    """What those that have not reported in time were last doing. It may have stopped."""

    def mirrored(self) -> "ChargerPowerBounds":
        """With export positive, so that the rules for the highest load give the lowest.

        One that has not reported then counts as quiet. Against charging it cannot, as its own
        setpoint would be taken off its headroom.
        """
        return ChargerPowerBounds(
            -self.high_kw,
            -self.low_kw,
            -self.most_kw,
            -self.least_kw,
            quiet_kw=self.quiet_kw + self.unmetered_kw,
            rising_kw=self.falling_kw,
            falling_kw=self.rising_kw,
            overdue_charge_kw=self.overdue_discharge_kw,
            overdue_discharge_kw=self.overdue_charge_kw,
        )


def charger_power(behind: Behind, at: float, now: float) -> ChargerPowerBounds:
    """In a reading taken at `at`."""
    low_kw = high_kw = least_kw = most_kw = 0.0
    quiet_kw = unmetered_kw = rising_kw = falling_kw = offline_low_kw = 0.0
    overdue_charge_kw = overdue_discharge_kw = 0.0
    for connector, weight in behind:
        known = connector.is_known(now)
        low, high = connector.drawing(at, now) if known else connector.bounds(now)
        range_kw = weight * (high - low)
        if not known:
            quiet_kw += range_kw
            offline_low_kw += weight * low
        elif range_kw:
            if connector.has_gone_quiet(at) or connector.tracker.stuck(now):
                quiet_kw += range_kw
            elif connector.reading is None:
                unmetered_kw += range_kw
            raised_kw, lowered_kw = connector.recent_change_kw(now)
            rising_kw += min(range_kw, weight * raised_kw)
            falling_kw += min(range_kw, weight * lowered_kw)
        if connector.overdue(at):
            overdue_charge_kw += weight * max(low, 0.0)
            overdue_discharge_kw -= weight * min(high, 0.0)
            low, high = min(low, 0.0), max(high, 0.0)
        low_kw += weight * low
        high_kw += weight * high
        if connector.session:
            lowest_setpoint, highest_setpoint = connector.tracker.bounds_kw(now, now)
            low = lowest_setpoint if lowest_setpoint < low else low
            high = highest_setpoint if highest_setpoint > high else high
        if low < 0:
            least_kw += weight * low
        if high > 0:
            most_kw += weight * high
    return ChargerPowerBounds(
        low_kw,
        high_kw,
        least_kw,
        most_kw,
        quiet_kw,
        unmetered_kw,
        rising_kw,
        falling_kw,
        offline_low_kw,
        overdue_charge_kw,
        overdue_discharge_kw,
    )
