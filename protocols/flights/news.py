"""What a feed says. None means that it did not say."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import date, datetime
from typing import Literal

from protocols.document import DocumentError

# A judgement: more than a day's flights at a large airport. A message is read in one go, so much
# more would hold up the control cycle.
MOST_ITEMS = 5000

LegStatus = Literal["cancelled", "reinstated", "diverted", "not operating", "operating", "deleted"]
"""A leg that is cancelled or not operating brings no work, nor does an arrival that is diverted
away. "reinstated" undoes all three. "operating" undoes all but a cancellation. A deleted leg
brings none until its scheduled time is told again."""


@dataclass(frozen=True, slots=True)
class LegName:
    """What tells one leg from every other. A sender may leave out all but the first two."""

    carrier: str
    number: str
    suffix: str = ""
    origin: str | None = None
    destination: str | None = None
    """As it was scheduled, which a diversion does not change."""
    origin_date: date | None = None
    """The UTC date on which the flight's first leg was to leave."""
    repeat: int | None = None
    """Which attempt to leave it is: 2 after one return to the stand. The first is 1 or None."""
    local_date: date | None = None
    """The date of its scheduled time at this airport, on this airport's clock."""


@dataclass(frozen=True, slots=True)
class LegNews:
    """An update of one leg at this airport. A leg from here to here makes two."""

    name: LegName
    arrives: bool
    times: Mapping[str, datetime | None] = field(default_factory=dict)
    """The milestones at this airport, by their A-CDM names. None clears one.

    An arrival has SIBT, EIBT, AIBT, ELDT and ALDT, and a departure SOBT, EOBT, TOBT, TSAT and AOBT.
    A departure with an arrival's times speaks for its aircraft's way in, which it does not name.
    """
    status: LegStatus | None = None
    stand: str | None = None
    aircraft: str | None = None
    registration: str | None = None
    """An empty stand, aircraft or registration clears it."""
    linked: LegName | None = None
    """The same aircraft's departure after this arrival, or its arrival before this departure."""
    unlinked: bool = False
    """The link that it had is withdrawn."""
    inbound_cancelled: bool | None = None
    """Of a departure: whether its aircraft's way in is cancelled."""
    arrival_listed: bool = False
    """Of a departure: the sender tells arrivals as legs of their own, so none is to be assumed."""
    stray: str | None = None
    """Why to ignore it, unless a leg between the same two airports is known to come here."""


@dataclass(frozen=True, slots=True)
class DutyNews:
    """A new duty, or one that replaces the duty of the same id."""

    id: str
    start: datetime
    minutes: float
    earliest: datetime | None
    latest: datetime | None
    kind: str | None
    vehicle: str | None
    energy_kwh: float | None
    distance_km: float | None
    payload_kg: float | None
    miss_cost: float | None
    stand: str | None = None
    after: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class DutyCancelled:
    """Word that a duty is withdrawn."""

    id: str


@dataclass(frozen=True, slots=True)
class DemandNews:
    """Vehicles of one kind needed in each quarter hour from `start`."""

    kind: str
    start: datetime
    counts: tuple[int, ...]
    energy_kwh: float
    miss_cost: float | None


@dataclass(frozen=True, slots=True)
class HoldNews:
    """The start, end or release of a ramp hold."""

    start: datetime | None
    end: datetime | None
    released: bool


@dataclass(frozen=True, slots=True)
class WeatherNews:
    """The present weather on the ramp."""

    condition: str
    temperature_c: float | None


News = LegNews | DutyNews | DutyCancelled | DemandNews | HoldNews | WeatherNews


class Ignored(Exception):
    """An item is sound, but changes nothing. The text says why."""


@dataclass(slots=True)
class Bulletin:
    """One feed message: the items that could be read, and why the others could not."""

    time: datetime | None
    items: list[tuple[str, News]] = field(default_factory=list)
    """Each with its place in the message."""
    refused: list[str] = field(default_factory=list)
    ignored: list[str] = field(default_factory=list)
    """The sound items that change nothing, each with its place and the reason."""

    def add(self, place: str, read: Callable[..., News], *arguments: object) -> None:
        """One bad item never costs the others. `read` may raise DocumentError or Ignored."""
        if len(self.items) + len(self.refused) + len(self.ignored) >= MOST_ITEMS:
            raise DocumentError(f"it has more than {MOST_ITEMS} items; send them in parts")
        try:
            self.items.append((place, read(*arguments)))
        except Ignored as reason:
            self.ignored.append(f"{place}: {reason}")
        except DocumentError as error:
            self.refused.append(f"{place}: {error}")


def parse_date(name: str, text: str | None) -> date | None:
    try:
        day = date.fromisoformat(text[:10]) if text else None
    except ValueError:
        day = date.min
    if day and not 1970 < day.year < 2200:
        raise DocumentError(f"{name} is {text!r:.40}; write a date, as 2027-01-13")
    return day
