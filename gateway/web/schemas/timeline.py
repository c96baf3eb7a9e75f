"""The timeline: a row for each vehicle, with its duties, its charging and its expected charge."""

from gateway.web.schemas.base import Shape, Time
from gateway.web.schemas.fleet import DriverOrder, Hold, TimelineDuty
from gateway.web.schemas.status import Outlook


class Charging(Shape):
    start: Time
    end: Time
    charger: str | None
    """Null until the vehicle is there."""
    kw: float
    """The mean, on the grid side. Negative is V2G."""


class ExpectedSoc(Shape):
    time: Time
    soc: float


class TimelineRow(Shape):
    id: str
    """The vehicle's or, for one that is not in the site file, its connector's."""
    kind: str
    soc: float | None
    charger: str | None
    kw: float | None
    in_service: bool
    out_reason: str | None
    outlook: Outlook | None
    """Null if it is not plugged in and no work counts on it."""
    note: str | None
    """What is wrong, and what to do."""
    order: DriverOrder | None
    duties: list[TimelineDuty]
    charging: list[Charging]
    expected_soc: list[ExpectedSoc]
    """The corners of a line. Empty if its charge has never been known."""


class Timeline(Shape):
    time: Time
    start: Time
    end: Time
    total: int
    """The rows that match, on all pages."""
    has_schedule: bool
    scheduling: bool
    """A new schedule is on its way."""
    kinds: list[str]
    holds: list[Hold]
    """Those in force or to come."""
    unassigned: list[TimelineDuty]
    """The first 200 duties that match and have no vehicle."""
    unassigned_count: int
    duty_count: int
    """Every duty from `start` to `end`, whatever is searched for."""
    rows: list[TimelineRow]
