"""The depot now."""

from typing import Literal

from gateway.web.schemas.alarms import Alarm
from gateway.web.schemas.base import Shape, Time
from gateway.web.schemas.events import Event
from gateway.web.schemas.fleet import Hold

Outlook = Literal["ready", "on_track", "at_risk", "unknown"]
DepartureSource = Literal[
    "operator", "schedule", "vehicle", "vehicle_doubted", "own_habits", "site_habits", "site_file"
]
PeakState = Literal["below", "near", "planned_rise", "over", "not_billed", "unknown"]


class Session(Shape):
    id: str
    """Its transaction's, for `session` in a charger command."""
    vehicle: str | None
    """Null for one that is not in the site file."""
    soc: float | None
    target_soc: float | None
    needed_soc: float | None
    """What its coming work needs, which may be less than the target."""
    departure: Time | None
    """The one in force. It is in the past for a vehicle that has overstayed a known one."""
    departure_known: bool
    """False while the departure is an estimate. It leaves earlier about one time in ten."""
    departure_source: DepartureSource | None
    """What the departure rests on."""
    outlook: Outlook
    shortfall_kwh: float | None
    reason: str
    """Why it is charging, waiting or discharging, and why it is at risk if it is."""
    remedy: str | None
    """What to do, if it is at risk or its outlook is unknown."""


class Fault(Shape):
    """As the charger gave it."""

    error_code: str
    """On OCPP 2.x, the component and its variable. `Faulted` if it gave none."""
    vendor_error_code: str | None
    vendor_id: str | None
    info: str | None
    since: Time | None
    text: str
    """All of it, in one phrase."""


class Upstream(Shape):
    """A charger's link to the back end."""

    up: bool
    trouble: str | None
    """Why it is down, or why its messages do not get through, with the remedy."""
    held: int
    """Messages that are waiting on disk."""
    refused: int
    """Transaction messages that the back end would not take."""
    limit_kw: float | None
    """What the back end's profiles allow this connector now."""


class Charger(Shape):
    """One connector."""

    id: str
    online: bool
    status: str | None
    """The charger's own word; null while it is offline."""
    kw: float | None
    """As metered; negative for discharge."""
    kw_age_seconds: float | None
    setpoint_kw: float | None
    """The last order sent."""
    decided_kw: float | None
    """What the last cycle decided. In shadow mode it is never sent."""
    fault: Fault | None
    session: Session | None
    upstream: Upstream | None
    """Null without a back end."""


class OutlookCounts(Shape):
    ready: int
    on_track: int
    at_risk: int
    unknown: int


class Concern(Shape):
    """A vehicle that is short or silent, a late duty, or a lack of evidence."""

    vehicle: str | None
    charger: str | None
    duty: str | None
    kind: Literal["short", "late", "silent", "unknown"]
    outlook: Literal["at_risk", "unknown"]
    needed_at: Time | None
    shortfall_kwh: float | None
    late_minutes: float | None
    """Null for a duty that no vehicle can take."""
    text: str
    remedy: str


class Readiness(OutlookCounts):
    """Whether the vehicles will be ready. Its own four counts are of those that are plugged in."""

    verdict: Literal["yes", "no", "unknown", "no_work"]
    summary: str
    vehicles: OutlookCounts
    """Of every vehicle that is plugged in or has work."""
    concern_count: int
    concerns: list[Concern]
    """The worst and soonest first, and at most 50."""


class Demand(Shape):
    """One demand charge in this billing period."""

    name: str
    state: PeakState
    peak_kw: float
    """The highest window so far; 0 before the first is complete."""
    billed_kw: float
    """That peak, or a ratchet's or contract's floor."""
    target_kw: float | None
    """The peak that the plan holds the site to."""
    planned_peak_kw: float | None
    """The highest window in the plan. It is above the target where the plan foresees load, more
    than eight hours ahead, that vehicles yet to arrive may shave."""
    projected_kw: float | None
    """The mean of the window in progress, if the site stays at its present power. Time that was
    not metered counts at that power, or at the target if that is lower."""
    window_end: Time | None
    added_cost: float | None
    """What that window would add to the bill."""


class Link(Shape):
    name: str
    up: bool
    detail: str
    since: Time | None


class Override(Shape):
    kind: str
    target: str | None
    departure: Time | None
    kw: float | None
    by: str
    from_ems: bool
    """Only the EMS can withdraw its own."""
    issued: Time | None
    expires: Time | None


class Status(Shape):
    name: str
    timezone: str
    currency: str
    time: Time | None
    mode: Literal["normal", "fail-safe"]
    shadow: bool
    stopped: bool
    notice: str | None
    cycle_age_seconds: float
    plan_age_seconds: float | None
    site_kw: float | None
    site_kw_age_seconds: float | None
    """Of the oldest site meter's last valid reading."""
    chargers_kw: float | None
    """Of the chargers that are online; null if one with a vehicle has no reading."""
    other_kw: float | None
    """The base load, without what chargers that are offline are likely to draw."""
    import_limit_kw: float
    readiness: Readiness
    demand: list[Demand]
    alarms: list[Alarm]
    links: list[Link]
    overrides: list[Override]
    holds: list[Hold]
    """Ramp holds that have not ended."""
    events: list[Event]
    """Those that have not ended."""
    chargers: list[Charger]
