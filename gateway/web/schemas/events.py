"""Utility events and programs."""

from typing import Literal

from gateway.web.schemas.base import Shape, Time


class Interval(Shape):
    start: Time
    end: Time | None
    value: float | None


class Signal(Shape):
    name: str
    type: str
    unit: str | None
    intervals: list[Interval]


class Expected(Shape):
    """What the plans with and without the event showed."""

    asked_kw: float | None
    delivered_kw: float
    """What the gateway offers or, if it declines, what the fleet could give."""
    missed_kw: float
    """How far the plan is from the target, at its worst."""
    payment: float
    """With what it adds to its month's capacity payment, and saves of that month's penalty."""
    penalty: float
    wear: float
    bill_change: float
    net_value: float


class Settlement(Shape):
    baseline_kw: float | None
    promised_kw: float | None
    delivered_kw: float | None
    payment: float | None
    penalty: float | None
    wear: float
    bill_change: float | None
    net_value: float | None
    note: str


class Line(Shape):
    label: str
    amount: float
    """Positive is a gain."""


class Event(Shape):
    id: str
    source: str
    program: str | None
    revision: int
    state: Literal["scheduled", "active", "completed", "cancelled"]
    start: Time
    end: Time | None
    test: bool
    decision: Literal["pending", "opt_in", "opt_out"]
    decided_by: str | None
    """Null if the gateway decided."""
    reason: str
    notes: list[str]
    signals: list[Signal]
    expected: Expected | None
    """Of taking part, whatever was decided."""
    expected_in_force: Expected | None
    """Of the decision in force, with what an event that was left has cost so far."""
    settlement: Settlement | None
    lines: list[Line]
    """The settlement's money or, until there is one, that of `expected_in_force`."""
    net: float | None
    """The sum of the lines. Null if there are none, or if the payment could not be measured."""
    has_statement: bool


class StandDown(Shape):
    id: str
    start: Time | None
    end: Time | None
    by: str


class Events(Shape):
    events: list[Event]
    """The next 100 that have not ended, then the last 100 that have; each part newest first."""
    stand_downs: list[StandDown]


class ProgramMonth(Shape):
    """What one program earned in one calendar month."""

    program: str
    month: str
    final: bool
    """False while later events of its season could change it."""
    events: int
    nominated_kw: float | None
    delivered_kw: float | None
    """The mean of its events, each up to the nomination."""
    performance_factor: float | None
    event_payment: float
    event_penalty: float
    capacity_payment: float
    """For the month, and its share of the season's."""
    capacity_penalty: float


class Nomination(Shape):
    program: str
    month: str
    days: int
    kw: float | None
    """The suggestion; null while there is too little history."""
    median_kw: float | None
    method: str


class Programs(Shape):
    months: list[ProgramMonth]
    nominations: list[Nomination]


class RegulationHour(Shape):
    start: Time | None
    able_kw: float | None
    """What the fleet could hold either way."""
    offered_kw: float
    price_per_kw_hour: float
    wear: float | None
    """Expected, with the losses: of the offer or, if there is none, of `able_kw`."""


class Regulation(Shape):
    hours: list[RegulationHour]
