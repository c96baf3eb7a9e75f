"""The site file's duties, and how the fleet is dispatched."""

from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from gateway.site.base import Fraction, Name, NonNegative, Positive, Section, SitePath
from optimizer.dispatch.ranking import MOST_WEIGHT, Ranking

Minutes = Annotated[float, Field(ge=-1440, le=1440, strict=True)]


class DutyTemplate(Section):
    """The work that each flight brings for one kind of vehicle."""

    kind: Name
    """The kind of vehicle that does it."""
    name: Name | None = None
    """For `after`, where a kind has several tables."""
    after: list[Name] = []
    """The work on the same flight that must end first, by its `name` or its `kind`."""
    count: Annotated[int, Field(ge=1, le=20, strict=True)] = 1
    """Vehicles needed at once."""
    aircraft: Literal["any", "narrow", "wide"] = "any"
    """The aircraft that bring it. A flight of unknown size counts as narrow."""
    starts_minutes_before_departure: Minutes | None = None
    """When it starts, counted back from off-block."""
    starts_minutes_after_arrival: Minutes | None = None
    """Or when it starts, counted from in-block. A departure with no known arrival is taken to
    arrive 60 minutes before it leaves, or 110 if it is wide."""
    minutes: Annotated[float, Field(gt=0, le=1440, strict=True)]
    """How long it keeps the vehicle. That includes the drive there and back, unless the flight's
    stand is among the `[[places]]`; then the times and energy are those of the work alone."""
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


def forerunners(templates: Sequence[DutyTemplate]) -> dict[int, list[int]]:
    """For each table, those that it waits for. Raises ValueError, with the remedy."""
    earlier: dict[int, list[int]] = {number: [] for number in range(len(templates))}
    for number, template in enumerate(templates):
        for name in template.after:
            found = [n for n, t in enumerate(templates) if name in (t.name, t.kind) and n != number]
            if not found:
                raise ValueError(
                    f"[[duties]] number {number + 1}: no other table has the name or kind "
                    f"{name!r}; correct after"
                )
            earlier[number] += found
    try:
        TopologicalSorter(earlier).prepare()
    except CycleError as error:
        circle = " and ".join(str(number + 1) for number in sorted(set(error.args[1])))
        raise ValueError(f"[[duties]] number {circle} wait for each other; correct after") from None
    return earlier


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
    """This airport's code as AIDX messages and flights files write it, so that its arrivals and
    departures are told from other legs. Without it every leg of an AIDX feed is taken to depart
    here."""
    airport_icao: Annotated[str, Field(pattern=r"^[A-Za-z0-9]{4}$")] | None = None
    """Its four-letter ICAO code, for an AIDX feed or a flights file that uses those."""
    aircraft_types: dict[str, Literal["narrow", "wide"]] = {}
    """The size of each aircraft type that the gateway does not know, or takes for the other."""
    assume_arrivals: bool = True
    """Whether a departure with no known arrival brings an arrival's work too. Turn it off for a
    feed that tells every arrival, but does not say which departure follows it."""
    drive_minutes: Annotated[float, Field(ge=0, le=120, strict=True)] | None = None
    """The drive to a charger, with plugging in; by default 5. With `[[places]]` the way itself
    comes on top, and the default is 1."""
    depot: Name | None = None
    """The place of the chargers that name none."""
    drive_cost_per_km: NonNegative = 2.0
    """What driving between places costs in labour and upkeep."""
    plug_cost: NonNegative = 0.25
    """What one plug-in costs in labour and connector wear."""
    late_cost_per_minute: Positive = 100
    """What a duty costs for each minute that it starts late, unless it names its own cost."""
    move_cost_per_minute: NonNegative = 0.06
    """What it costs to start a movable duty away from its preferred time."""
    consumption_error: Fraction = 0.15
    """The standard deviation of a duty's energy, as a share of it. Reserves cover 2.33 of them."""
    overrun_minutes: Annotated[float, Field(ge=0, le=60, strict=True)] = 0
    """The standard deviation of a duty's length. Schedules allow for it, and studies play it."""
    delay_minutes: Annotated[float, Field(ge=0, le=240, strict=True)] = 15
    """How far a flight's work may come from its expected time. Enough vehicles stay ready."""
    replan_soc: Fraction = 0.18
    """A vehicle that falls below this causes a new schedule at once."""
    ranking: Literal["hand-written", "learned"] = "hand-written"
    """The weights by which the greedy rule picks a duty's vehicle."""
    weights: dict[Name, Annotated[float, Field(ge=-MOST_WEIGHT, le=MOST_WEIGHT, strict=True)]] = {}
    """In place of some of those, as `depot-gateway train` prints them."""
    drives: dict[Name, DriveSettings] = {}
    """By vehicle kind, for distances and the ways between places. `baggage_tractor`,
    `pushback_tractor` and `belt_loader` are built in; any other kind is taken to drive like a
    baggage tractor."""

    @property
    def airport_codes(self) -> tuple[str, ...]:
        return tuple(filter(None, (self.airport, self.airport_icao)))

    @field_validator("aircraft_types")
    @classmethod
    def _in_capitals(cls, types: dict[str, str]) -> dict[str, str]:
        return {name.strip().upper(): body for name, body in types.items()}

    @field_validator("weights")
    @classmethod
    def _known_terms(cls, weights: dict[str, float]) -> dict[str, float]:
        if strangers := sorted(set(weights) - set(Ranking._fields)):
            raise ValueError(f"{strangers[0]!r} is no weight; use {', '.join(Ranking._fields)}")
        return weights
