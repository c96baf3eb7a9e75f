"""The depot at one instant. Nothing that decides sees a value change under it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from gateway.control.values import ExpectedStay
from gateway.site.wiring import Limit, Outlet, Vehicle
from optimizer.events import Span


class Stay(NamedTuple):
    """A vehicle that is plugged in at a charger that is online."""

    outlet: Outlet
    transaction_id: str
    vehicle: Vehicle | None
    arrived: float
    departure: float
    """The best that is known. A vehicle that is overdue is taken to leave in a quarter hour."""
    departure_known: bool
    soc: float | None
    capacity_kwh: float | None
    target_soc: float | None
    need_kwh: float | None
    """What the battery must still gain; None if nothing says."""
    room_kwh: float | None
    """What the battery may still gain."""
    spare_kwh: float
    """What the battery holds above its V2G floor; 0 if that is not known well enough."""
    charged_kwh: float
    temperature_c: float | None
    max_kw: float
    """The most that it may take, by its charger, its own limit and its temperature."""
    takes_kw: float
    """`max_kw`, or less while the vehicle is seen to take less than it is offered."""
    max_discharge_kw: float
    """The most that it may give while it has spare energy and is outside the V2G guard."""
    below_reserve: bool
    rushed: bool
    """An operator asked for it to be charged now."""
    kw: float | None
    order_kw: float | None
    """The last order issued, unless that has expired."""
    obeys: bool
    """False while it ignores, refuses or does not answer orders; it is then counted as load."""
    most_kw: float
    """The most that it might draw, now or before its lease ends, until its meter says less."""
    least_kw: float
    excess_kw: float
    """How far past its order it runs, though it obeys. Negative in a discharge."""
    switched_s: float
    """How long ago its order last went to or from zero; infinite if it never did."""
    pausing: bool
    """It has a minimum power and was stopped too recently to start again."""
    overdue: bool = False
    """Its departure has passed, so it may leave at any moment and never discharges."""


class Room(NamedTuple):
    """What one limit leaves for the stays, after other load and chargers that are offline."""

    limit: Limit | None
    """None for the site's own connection, where every outlet weighs 1."""
    charge_kw: float
    discharge_kw: float
    """How far below zero the stays together may go. Negative when the site already exports."""
    blind: bool
    """Its meter is missing, so the room is the fallback and nothing under it discharges."""


class Demand(NamedTuple):
    """One demand charge, as it stands."""

    name: str
    peak_kw: float
    """The highest of this billing period so far; 0 before the first full window."""
    floor_kw: float
    """What will be billed in any case: that peak, or the ratchet's floor."""
    windows: tuple["Window", ...]
    """The windows in progress that it bills: one block, or several of a moving window."""


class Window(NamedTuple):
    start: float
    end: float
    used_kwh: float
    metered_s: float
    """How much of the time since `start` the meter covered."""


@dataclass(frozen=True, slots=True)
class Snapshot:
    now: float
    step_s: float
    """The time until the next cycle: a second live, longer in a simulation."""
    fail_safe: bool
    site_kw: float | None
    base_kw: float | None
    """The site's load less the chargers that are online; None in fail-safe."""
    solar_kw: float | None
    stays: Sequence[Stay]
    room: Room
    """At the site's connection, and within the EMS's curtailment and any emergency stop."""
    rooms: Sequence[Room]
    """At each cabinet and circuit, the innermost first."""
    unseen_kw: float
    """What chargers that are offline may draw and `base_kw` does not include."""
    stopped: bool
    curtail_kw: float | None
    """The most that the EMS or a stop lets the chargers draw; `room` already allows for it."""
    offset_kw: float
    """What the EMS asks the fleet to add to its planned power."""
    spans: Sequence[Span]
    expected: Sequence[ExpectedStay] | None
    """None when there is no fleet schedule."""
    demands: Mapping[str, Demand]
    month_kwh: float
