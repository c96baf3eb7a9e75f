"""What is kept about each event. It is stored as it stands, so new fields need defaults."""

import math
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Literal

from gateway.site.programs import ProgramSettings
from optimizer.settlement import Baseline, Delivery, EventPerformance
from protocols.demand_response.values import Event, ResponseCode

# A judgement: a power or an extra shortfall below these is the solver's noise.
TOLERANCE_KW, _TOLERANCE_KWH = 0.5, 0.5


@dataclass(frozen=True, slots=True)
class OptDecision:
    """Whether the depot takes part in an event, why, and who decided."""

    opt_in: bool
    reason: str
    by: str = ""
    """The operator who decided; empty if the gateway did."""
    code: ResponseCode = ResponseCode.OK


@dataclass(frozen=True, slots=True)
class ReferenceLevels:
    """What relative signals are measured from. It is updated until the event starts."""

    site_kw: float | None = None
    fleet_kw: float = 0.0
    stored_kwh: float = 0.0
    capacity_kwh: float = 0.0
    demand_rate_per_kw: float = 0.0
    usual_site: Baseline | None = None
    usual_fleet: Baseline | None = None
    measured: float = 0.0
    final: bool = False


@dataclass(frozen=True, slots=True)
class Offer:
    """What the fleet gives in place of what an event asks."""

    steps: tuple[tuple[float, float, float], ...] = ()
    """From when and until when it draws at most that kW."""
    value_per_kwh: float | None = None
    """What a kWh of it earns. None if it is to be kept even at a new peak."""


@dataclass(frozen=True, slots=True)
class EventEvaluation:
    """What the plans with and without the event showed."""

    unshed_site_kw: dict[int, float]
    unshed_fleet_kw: dict[int, float]
    """The plan without it, by quarter hour."""
    missed_kw: float
    """How far the plan with it misses a firm signal, in its worst step."""
    extra_shortfall_kwh: float
    delivered_kw: float
    payment: float
    wear: float
    bill_change: float
    penalty: float = 0.0
    asked_kw: float | None = None
    shed_kw: float | None = None
    """How much of `delivered_kw` is the fleet's doing, and not the baseline's."""
    offer: Offer | None = None
    """None if it gives all that is asked."""
    plugged_in: int = 0
    billed_kw: float = 0.0
    """As it was made: how many vehicles were there, and the month's demands added up."""
    spent: float = 0.0
    """What charging ahead has put on the bill already. `bill_change` is what is still to come."""

    @property
    def pays(self) -> bool:
        return round(self.net, 2) > 0 and self.delivered_kw >= TOLERANCE_KW

    @property
    def in_full(self) -> bool:
        return self.missed_kw <= TOLERANCE_KW

    @property
    def in_time(self) -> bool:
        """No vehicle leaves with less for it."""
        return self.extra_shortfall_kwh <= _TOLERANCE_KWH

    @property
    def net(self) -> float:
        return self.payment - self.penalty - self.wear - self.bill_change

    def later(self, seconds: int) -> "EventEvaluation":
        """The same for an event that much later."""
        site_kw, fleet_kw = (
            {start + seconds: kw for start, kw in series.items()}
            for series in (self.unshed_site_kw, self.unshed_fleet_kw)
        )
        offer = self.offer and replace(
            self.offer, steps=tuple((a + seconds, b + seconds, kw) for a, b, kw in self.offer.steps)
        )
        return replace(self, unshed_site_kw=site_kw, unshed_fleet_kw=fleet_kw, offer=offer)


@dataclass(frozen=True, slots=True)
class Statement:
    """An event's baseline and load by quarter hour, whether the depot took part or not."""

    rows: tuple[Delivery, ...]
    note: str
    baseline_days: tuple[date, ...] = ()


@dataclass(frozen=True, slots=True)
class EventSettlement:
    """What an event delivered and earned against its baseline, and what it cost."""

    performance: EventPerformance | None
    note: str
    wear: float
    bill_change: float | None = None
    """As planned: the recharge, less the energy not bought."""


@dataclass(slots=True)
class EventRecord:
    """One event, with all that the gateway has decided and measured of it."""

    source: str
    event: Event
    received: float
    shift_s: float = 0.0
    """The random delay of its start and end."""
    stopped: float | None = None
    """When a cancellation ends it."""
    missing: bool = False
    """It was cancelled only by being left out of a list."""
    verdict: OptDecision | None = None
    weigh_after: float | None = None
    """When to evaluate it next; None once that is needless."""
    answer_held: bool = False
    """The utility gets no answer until the evaluation ends."""
    basis: ReferenceLevels = field(default_factory=ReferenceLevels)
    evidence: EventEvaluation | None = None
    took_part: bool = False
    """It asked for less load, and was accepted while it ran."""
    wear: float = 0.0
    settlement: EventSettlement | None = None
    statement: Statement | None = None
    called: bool = False
    """It asked for a change of load, whatever the answer was."""
    forecast: EventSettlement | None = None
    """What it should come to, if it began and then ended, was left or was overruled."""

    @property
    def start(self) -> float:
        return self.event.start.timestamp() + self.shift_s if self.event.start else self.received

    @property
    def end(self) -> float:
        if self.event.end:
            planned = self.event.end.timestamp() + self.shift_s
        else:
            # An unreadable event may have no times. It stays in view for a day.
            planned = self.received + 86400 if self.event.problem else math.inf
        return planned if self.stopped is None else min(planned, self.stopped)

    @property
    def accepted(self) -> bool:
        return self.verdict is not None and self.verdict.opt_in

    def is_bound(self, program: ProgramSettings) -> bool:
        """It is followed whether it pays or not."""
        return program.participation == "always" or bool(self.verdict and self.verdict.by)

    def state(self, now: float) -> Literal["scheduled", "active", "completed", "cancelled"]:
        if now < self.end:
            return "active" if now >= self.start else "scheduled"
        cut_short = self.end == self.stopped and self.event.status != "completed"
        return "cancelled" if cut_short else "completed"


@dataclass(frozen=True, slots=True)
class OptOutPeriod:
    """A time in which an operator keeps the depot out of voluntary events."""

    id: str
    start: float
    end: float
    by: str
