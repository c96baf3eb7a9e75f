"""The depot at one instant. Nothing that decides sees a value change under it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from gateway.control.utility_limits import ComingLimit, UtilityLimits
from gateway.site.wiring import Connector, Vehicle
from gateway.state.demand_tracker import DemandStatus
from gateway.state.metering import Headroom
from gateway.state.recent_load import Spikes
from gateway.state.vehicles import ScheduledSession
from optimizer.events import EventSignal
from optimizer.forecast.distribution import Distribution
from optimizer.forecast.stays import Source


class SessionSnapshot(NamedTuple):
    """A vehicle that is plugged in at a charger that is online."""

    connector: Connector
    transaction_id: str
    vehicle: Vehicle | None
    arrived: float
    departure: float
    """The best that is known, and an early one where it is only estimated."""
    departure_source: Source
    soc: float | None
    capacity_kwh: float | None
    target_soc: float | None
    need_kwh: float | None
    """What the battery must still gain; None if nothing says, or what it says is in doubt."""
    chargeable_kwh: float | None
    """What the battery may still gain."""
    dischargeable_kwh: float
    """What the battery holds above its V2G floor; 0 if that is not known well enough."""
    temperature_c: float | None
    max_kw: float
    """The most that it may take, by its charger, its own limit and its temperature."""
    accepted_kw: float
    """`max_kw`, or less while the vehicle is seen to take less than it is offered."""
    max_discharge_kw: float
    """The most that it may give while it has spare energy and is outside the V2G guard."""
    below_reserve: bool
    charge_now: bool
    """It is to be charged now, whatever the price: an operator asked, or it is `hurried`."""
    kw: float | None
    setpoint_kw: float | None
    """The last setpoint issued, unless that has expired."""
    compliant: bool
    """False while it ignores, refuses or does not answer setpoints; it is then counted as load."""
    most_kw: float
    """The most that it might draw, now or before its lease ends, until its meter says less."""
    least_kw: float
    excess_kw: float
    """How far past its setpoint it runs, though it is compliant. Negative in a discharge."""
    switched_s: float
    """How long ago its setpoint last went to or from zero; infinite if it never did."""
    pausing: bool
    """It has a minimum power and was stopped too recently to start again."""
    overdue: bool = False
    """Its departure has passed, so it may leave at any moment and never discharges."""
    departures: Distribution | None = None
    """When it may leave, unless that is certain."""
    needs_kwh: Distribution | None = None
    """Where `need_kwh` is None: what the battery may take in all, `gained_kwh` included."""
    gained_kwh: float = 0.0
    probe_kw: float = 0.0
    """It is taken to need no more. This much is offered all the same, to see whether that holds."""
    refused: bool = False
    """It took none of the power that it was last offered."""
    capped: bool = False
    """It is a back end's profile that sets `max_kw`."""
    may_leave_now: bool = False
    """It has said so, and is not believed. Whatever safety needs still allows for it."""
    ends_on_zero: bool = False
    """A limit of zero would end its transaction, so it waits at its minimum where it can."""
    takes_kw: float = math.inf
    """What it was seen to take, while that is less than it is offered."""
    faulted: bool = False
    """Its charger is faulted or unavailable, and no power flows."""
    missed: float | None = None
    """The departure that it was known to have, once that has passed."""
    hurried: bool = False
    """It is dispatch, and no operator, that wants it charged now."""
    limit_soc: float | None = None
    """Where it has been stopping by itself, unless there is a better word or it has gone past."""

    @property
    def departure_known(self) -> bool:
        return self.departure_source.is_known

    @property
    def past_limit_kwh(self) -> float:
        """The part of its need that it is not expected to take."""
        if self.limit_soc is None or not (self.target_soc and self.capacity_kwh and self.need_kwh):
            return 0.0
        return min(self.need_kwh, max(0.0, self.target_soc - self.limit_soc) * self.capacity_kwh)


@dataclass(frozen=True, slots=True)
class Snapshot:
    """The live state, frozen for one cycle."""

    now: float
    step_s: float
    """The time until the next cycle: usually a second."""
    fail_safe: bool
    site_kw: float | None
    base_load_kw: float | None
    """The site's load less the chargers that are online; None in fail-safe."""
    other_kw: float | None
    """The same, less what those that are offline are likely to draw."""
    spikes: Spikes
    """Those of the base load in the last half hour."""
    solar_kw: float | None
    sessions: Sequence[SessionSnapshot]
    headroom: Headroom
    """At the site's connection, within the utility's limits, the EMS's curtailment and any stop."""
    utility_limits: UtilityLimits
    coming_limits: Sequence[ComingLimit]
    headrooms: Sequence[Headroom]
    """At each cabinet and circuit, the innermost first."""
    unseen_kw: float
    """What chargers that are offline may draw and `base_load_kw` does not include."""
    stopped: bool
    curtail_kw: float | None
    """The most that the EMS or a stop lets the chargers draw; `headroom` already allows for it."""
    stop_ends: float | None
    """Of an operator's stop. The EMS renews its own, so that one's end is unknown."""
    open_kw: float
    """The headroom for charging if there were neither a stop nor a curtailment."""
    ems_kw: float
    """What the EMS's curtailment or stop leaves for the sessions; infinite without one."""
    offset_kw: float
    """What the EMS asks the fleet to add to its planned power."""
    event_signals: Sequence[EventSignal]
    scheduled_sessions: Sequence[ScheduledSession] | None
    """None when there is no fleet schedule."""
    demands: Mapping[str, DemandStatus]
    month_kwh: float
