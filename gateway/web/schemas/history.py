"""A past day or billing period."""

from typing import Literal

from gateway.web.schemas.base import Shape, Time
from gateway.web.schemas.energy import Step
from gateway.web.schemas.events import Event


class MeteredStep(Step):
    """A quarter hour. Its power is null if less than four fifths of it was metered."""

    metered_share: float


class Bill(Shape):
    """The first five add up to the total."""

    energy: float
    demand: float
    fixed: float
    minimum_topup: float
    """What brings it up to the tariff's minimum."""
    tax: float
    """Taxes and VAT. The lines above are before tax."""
    total: float
    coincident: float
    """The part of `demand` that is for the grid's peaks. Until those are known it is an
    estimate."""


class PluggedIn(Shape):
    vehicle: str | None
    charger: str
    kw: float | None
    """Known only if no other vehicle was plugged in."""


class Peak(Shape):
    """The highest window that one demand charge bills."""

    name: str
    kw: float
    start: Time | None
    end: Time | None
    """Both are null if nothing was metered in the charge's hours."""
    billed_kw: float | None
    """For the whole billing period, after any ratchet, contract or peak entered by hand."""
    cost: float | None
    """For a day, it is null unless this is the peak that is billed."""
    other_kw: float | None
    chargers_kw: float | None
    text: str
    """What set it."""
    vehicle_count: int
    vehicles: list[PluggedIn]
    """Up to 50 of those that were plugged in, the largest sessions first."""


class VehicleTotal(Shape):
    """The sessions that began in that time, each counted whole."""

    vehicle: str | None
    """Null for all those that the site file does not list."""
    sessions: int
    charged_kwh: float
    discharged_kwh: float
    energy_cost: float | None
    """An estimate, net of what it gave back and without demand charges."""
    wear: float | None


class PastSession(Shape):
    charger: str
    vehicle: str | None
    start: Time | None
    end: Time | None
    """Null while it runs."""
    charged_kwh: float | None
    discharged_kwh: float | None
    start_soc: float | None
    end_soc: float | None
    """Worked out from the start and the energy."""


class History(Shape):
    kind: Literal["day", "month"]
    label: str
    """The value of `day` or `month` that gives this answer."""
    start: Time | None
    end: Time | None
    previous: str | None
    """Null before the first record."""
    next: str | None
    """Null if it has not begun."""
    currency: str
    computed: Time | None
    metered_share: float
    """Of the time that has passed."""
    steps: list[MeteredStep]
    """Every quarter hour that has begun."""
    site_kwh: float | None
    """Import less export."""
    charged_kwh: float
    discharged_kwh: float
    """By all chargers within that time, whenever their sessions began."""
    wear: float | None
    bill: Bill | None
    """Null for a day, and if nothing was metered."""
    peaks: list[Peak]
    vehicle_count: int
    vehicles: list[VehicleTotal]
    session_count: int
    sessions: list[PastSession]
    """Newest first."""
    events: list[Event]
    """Those that began in that time, newest first."""
