"""The site file's duties, and how the fleet is dispatched."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from gateway.site.base import Fraction, Name, NonNegative, Positive, Section, SitePath

Minutes = Annotated[float, Field(ge=-1440, le=1440, strict=True)]


class DutyTemplate(Section):
    """The work that each flight brings for one kind of vehicle."""

    kind: Name
    """The kind of vehicle that does it."""
    count: Annotated[int, Field(ge=1, le=20, strict=True)] = 1
    """Vehicles needed at once."""
    aircraft: Literal["any", "narrow", "wide"] = "any"
    """The aircraft that bring it. A flight of unknown size counts as narrow."""
    starts_minutes_before_departure: Minutes | None = None
    """When the vehicle sets off, counted back from off-block."""
    starts_minutes_after_arrival: Minutes | None = None
    """Or when it sets off, counted from in-block. A flight with no arrival time is taken to
    arrive 60 minutes before it leaves, or 110 if it is wide."""
    minutes: Annotated[float, Field(gt=0, le=1440, strict=True)]
    """How long it keeps the vehicle, with the drive there and back."""
    energy_kwh: NonNegative | None = None
    """What it takes from the battery. Telemetry corrects this as duties are done."""
    distance_km: Positive | None = None
    """In place of `energy_kwh`: the distance driven, there and back."""
    payload_kg: NonNegative = 0
    """What is carried or towed over that distance."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if (self.starts_minutes_before_departure is None) == (
            self.starts_minutes_after_arrival is None
        ):
            raise ValueError(
                "give one of starts_minutes_before_departure and starts_minutes_after_arrival"
            )
        if (self.energy_kwh is None) == (self.distance_km is None):
            raise ValueError("give one of energy_kwh and distance_km")
        return self


class DriveSettings(Section):
    """How one kind of vehicle turns distance into energy."""

    mass_kg: Positive
    """Its mass when empty."""
    rolling_coefficient: Positive = 0.015
    """Rolling resistance as a share of weight."""
    drag_area_m2: NonNegative = 1.2
    """Drag coefficient times frontal area."""
    efficiency: Annotated[float, Field(ge=0.1, le=1, strict=True)] = 0.88
    """From battery to wheel."""
    speed_kmh: Positive = 20
    """Its usual speed."""
    grade: Annotated[float, Field(ge=0, le=0.3, strict=True)] = 0.0
    """Height climbed for each unit of distance, over a whole duty."""


class DispatchSettings(Section):
    """Who works and who plugs in where."""

    schedule: SitePath | None = None
    """A flights file, read at start and on reload. Its actual times are ignored."""
    duties: SitePath | None = None
    """A duties file, read at start and on reload."""
    airport: Name | None = None
    """This airport's code as AIDX messages write it, so that arriving legs are told from departing
    ones. Without it every leg is taken to depart here."""
    drive_minutes: Annotated[float, Field(ge=0, le=120, strict=True)] = 5
    """The drive to a charger, with plugging in."""
    plug_cost: NonNegative = 0.25
    """What one plug-in costs in labour and connector wear."""
    late_cost_per_minute: Positive = 100
    """What a duty costs for each minute that it starts late, unless it names its own cost."""
    move_cost_per_minute: NonNegative = 0.06
    """What it costs to start a movable duty away from its preferred time."""
    consumption_error: Fraction = 0.15
    """The standard deviation of a duty's energy, as a share of it. Reserves cover 2.33 of them."""
    delay_minutes: Annotated[float, Field(ge=0, le=240, strict=True)] = 15
    """How far a flight's work may come from its expected time. Enough vehicles stay ready."""
    replan_soc: Fraction = 0.18
    """A vehicle that falls below this causes a new schedule at once."""
    drives: dict[Name, DriveSettings] = {}
    """By vehicle kind, for duties given as a distance. `baggage_tractor`, `pushback_tractor` and
    `belt_loader` are built in; any other kind is taken to drive like a baggage tractor."""
