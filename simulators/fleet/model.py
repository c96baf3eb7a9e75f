"""What the simulated ramp is made of: duties, vehicles, their drivers' ways, and the tally."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from simulators.physics import Battery


class SimulatedDuty(NamedTuple):
    """A duty as it really turns out on the simulated ramp."""

    id: str
    kind: str
    earliest: float
    usual: float
    """When a driver left alone would start it."""
    due: float
    seconds: float
    energy_kwh: float
    """On average. What it really takes is drawn around this."""
    vehicle: str | None = None
    optional: bool = False
    """It lapses instead of starting late."""
    stand: str | None = None
    """Without one, the drive is part of the duty."""
    after: tuple[str, ...] = ()
    """The duties that must end first."""


class HeardOrder(NamedTuple):
    """A driver order, as the simulated driver understands it."""

    duty: str | None = None
    duty_start: float = -math.inf
    charger: str | None = None
    """Where to be plugged in now; None for nowhere."""
    stand: str | None = None
    set_off: float = math.inf
    """From then on, the driver goes to the stand and waits there."""


class Habit(NamedTuple):
    """What drivers do without orders.

    The longest-idle vehicle takes each duty, and a low one goes to the fastest free charger
    that fits it.
    """

    plug_below_soc: float = 0.2
    leave_at_soc: float = 0.8
    work_above_soc: float = 0.2
    raids: bool = False
    """With nobody idle, the fullest vehicle is taken off its charger."""


class Sockets(Protocol):
    """The chargers, as the drivers meet them."""

    def plug(self, charger: str, vehicle: str, battery: Battery) -> None: ...
    def unplug(self, charger: str) -> None: ...
    def set_broken(self, charger: str, broken: bool) -> None: ...


@dataclass(slots=True)
class SimulatedVehicle:
    """A simulated vehicle of any kind, with its driver."""

    id: str
    kind: str
    battery: Battery
    reserve_soc: float = 0.15
    max_soc: float = 1.0
    advice: HeardOrder | None = None
    willing: bool = True
    charger: str | None = None
    """Where it is plugged in, or is driving to."""
    arrives: float | None = None
    task: SimulatedDuty | None = None
    free_at: float = -math.inf
    drain_kw: float = 0.0
    drained_until: float = -math.inf
    place: str | None = None
    """Where it is, or is driving to."""
    speed_kmh: float = 20.0
    kwh_per_km: float = 0.0
    cut_off_soc: float = 0.05
    """Where its battery's management would stop it."""
    plug_ins: int = 0
    reserve_breaches: int = 0
    lowest_soc: float = 1.0
    """At the end of a duty."""

    @property
    def heeds(self) -> bool:
        return self.willing and self.advice is not None

    @property
    def plugged(self) -> bool:
        return self.charger is not None and self.arrives is None

    def kwh_at(self, moment: float) -> float:
        """What it holds then, as far as its present duty drains it."""
        left_s = max(0.0, min(moment, self.free_at) - self.drained_until) if self.task else 0.0
        return self.battery.energy_kwh - self.drain_kw * left_s / 3600


class FinishedDuty(NamedTuple):
    """A duty that was carried out: by which vehicle, when, and with how much energy."""

    task: SimulatedDuty
    vehicle: str
    start: float
    end: float
    energy_kwh: float


@dataclass(slots=True)
class Tally:
    """How well the fleet has served its duties so far."""

    done: list[FinishedDuty] = field(default_factory=list)
    lapsed: list[SimulatedDuty] = field(default_factory=list)
    reserve_breaches: int = 0
    """Duties that ended below the vehicle's reserve."""
    below_reserve_kwh: float = 0.0
    stranded: int = 0
    """Duties that ran the battery down to its cut-off."""
    lowest_soc: float = 1.0
    plug_ins: int = 0
    wrong_plugs: int = 0
    """How often a driver came to a charger whose plug did not go in."""
    km: float = 0.0
    """Driven between places."""
    vehicle_s: float = 0.0
    available_s: float = 0.0
    """On duty, or free to leave with enough for its kind's average duty above the reserve."""


class RampConditions(NamedTuple):
    """How the simulated drivers behave, and the ways that they drive, and how far duties stray."""

    habit: Habit = Habit(raids=True)
    obedience: float = 1.0
    """The chance that a driver follows orders, drawn afresh after each duty."""
    consumption_error: float = 0.15
    drive_s: float = 300.0
    seed: int = 0
    overrun_s: float = 0.0
    """The standard deviation of a duty's length."""
    km: Mapping[tuple[str | None, str | None], float] = {}
    """From each place to each other."""
    hubs: Mapping[str, str | None] = {}
    """The place of each charger."""
    plugs: Mapping[str, Collection[str]] = {}
    """The kinds of vehicle that each charger fits. One that is not named fits all."""
