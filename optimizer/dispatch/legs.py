"""A flight as this airport sees it: a leg that arrives or a leg that departs.

Each has its own times, stand and cancellation. An arrival may be linked to the departure that its
aircraft flies next. A source that knows a whole turnaround by its departing flight gives an
*unnamed* arrival, which stands until one with a flight number of its own is linked in its place.
"""

from dataclasses import dataclass, fields, replace
from datetime import date

# From landing to the stand, where only the landing is given. A judgement: with none, an arrival's
# duties would start before the aircraft is there.
_TAXI_IN_S = 480.0
_UNNAMED, _UNDATED = "-IN", "-UTC"


@dataclass(frozen=True, slots=True)
class Leg:
    """What is known of one leg. In an update, None leaves a field as it was, and 0 or "" clears it.

    Its times are off-block for a departure and in-block for an arrival.
    """

    id: str
    scheduled: float | None = None
    estimated: float | None = None
    actual: float | None = None
    arrives: bool = False
    target: float | None = None
    start_up: float | None = None
    """A departure's TOBT and TSAT."""
    estimated_landing: float | None = None
    actual_landing: float | None = None
    cancelled: bool | None = None
    withdrawn: bool | None = None
    """It is not operating, or is diverted away."""
    deleted: bool | None = None
    """Its sender made it in error."""
    stand: str | None = None
    aircraft: str | None = None
    registration: str | None = None
    origin: str | None = None
    destination: str | None = None
    origin_date: str | None = None
    repeat: int | None = None
    linked: str | None = None
    """The id of its aircraft's other leg here."""
    link_guessed: bool | None = None
    arrival_listed: bool | None = None
    """Of a departure: its aircraft's arrival is told as a leg, so none is assumed."""
    duties_under: str | None = None
    """Of an arrival: the departure whose assumed arrival it replaced. The duties keep their ids."""
    returned: float | None = None
    """Of a departure: when word came that it is back on its stand."""

    def updated(self, news: "Leg") -> "Leg":
        said = {name: value for name in _FACTS if (value := getattr(news, name)) is not None}
        return replace(self, **said)

    @property
    def time(self) -> float | None:
        """The best that is known."""
        landing = self.actual_landing or self.estimated_landing
        stated = self.actual or self.start_up or self.target or self.estimated
        return stated or (landing and landing + _TAXI_IN_S) or self.scheduled or None

    @property
    def called_off(self) -> bool:
        return bool(self.cancelled or self.withdrawn or self.deleted)

    @property
    def unnamed(self) -> bool:
        return self.id.endswith(_UNNAMED)

    @property
    def undated(self) -> bool:
        """Only its origin date has been told, so its id is still to be settled."""
        return _UNDATED in self.id

    def as_scheduled(self) -> "Leg":
        """A leg of a flights file, as it is known in advance."""
        return replace(self, actual=None, cancelled=None)


_FACTS = tuple(field.name for field in fields(Leg) if field.name not in ("id", "arrives"))


def leg_id(
    carrier: str,
    number: str | int,
    day: date,
    *,
    arrives: bool = False,
    repeat: int | None = None,
    undated: bool = False,
) -> str:
    """The name that a schedule and a live feed both arrive at. `day` is local, unless `undated`.

    An arrival is the same one however often its aircraft set out, so it has no repeat number.
    """
    mark = "-ARR" if arrives else f"-R{repeat}" if repeat and repeat > 1 else ""
    flight = f"{carrier.strip()}{str(number).strip().lstrip('0')}"
    return f"{flight}{mark}-{day.isoformat()}{_UNDATED * undated}".upper()


def numbered(name: str, place: int) -> str:
    """For the legs of one day that share a flight number, counted from 1."""
    return name if place == 1 else f"{name}-{place}"


def unnamed_arrival(departure_id: str) -> Leg:
    return Leg(
        departure_id + _UNNAMED, arrives=True, linked=departure_id, duties_under=departure_id
    )
